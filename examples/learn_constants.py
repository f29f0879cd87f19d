"""Recover Lorenz-63's constants from noisy observations, by gradient ascent on log_likelihood."""

import matplotlib.pyplot as plt
import torch

import torch_letf as tl
from torch_letf.models import Lorenz63

TRUE = torch.tensor([10.0, 28.0, 8 / 3])
VARIANCE = 2.0


def lorenz(constants, steps=4):
    sigma, rho, beta = constants
    return Lorenz63(dt=0.025, steps=steps, sigma=sigma, rho=rho, beta=beta)


def main(iterations=100, records=384):
    torch.manual_seed(0)
    start = lorenz(TRUE, steps=400)(10 * torch.randn(records, 3))
    _, observations = tl.simulate(lorenz(TRUE), start, 21, variance=VARIANCE)

    # From here on only the observations are used. The first one starts the ensemble.
    ensemble = observations[0].value[:, None] + VARIANCE**0.5 * torch.randn(records, 20, 3)
    logs = (TRUE * torch.tensor([1.3, 0.7, 1.3])).log().requires_grad_()
    optimiser = torch.optim.Adam([logs], lr=0.03, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    errors = [logs.detach().exp() / TRUE - 1]
    for _ in range(iterations):
        run = tl.assimilate(
            tl.ESRF(), lorenz(logs.exp()), ensemble, observations[1:], progress=False
        )
        optimiser.zero_grad()
        (-run.log_likelihood.mean()).backward()
        optimiser.step()
        schedule.step()
        errors.append(logs.detach().exp() / TRUE - 1)

    for name, value, error in zip(["sigma", "rho", "beta"], logs.exp(), errors[-1], strict=True):
        print(f"{name} = {value.item():.3f} ({error:+.1%})")
    _, axes = plt.subplots(layout="constrained")
    axes.axhspan(-3, 3, color="0.9")
    axes.plot(100 * torch.stack(errors), label=["σ", "ρ", "β"])
    axes.set(xlabel="iteration", ylabel="error (%)")
    axes.legend()
    plt.savefig("learn_constants.png")
    return errors[-1]


if __name__ == "__main__":
    main()
