"""Learn the term that a Lorenz-96 model lacks, from observations alone."""

import warnings

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_letf as tl
from torch_letf.models import Lorenz96

DT, SIZE, MEMBERS = 0.05, 40, 20
PHYSICS = Lorenz96(dt=DT, steps=1)
RING = tl.Localization(4, period=SIZE, local_likelihood=True)


def missing_term(z):
    return 4 * torch.sin(z / 1.5) - 0.4 * z


def model_with(term):
    return lambda z: PHYSICS(z + DT * term(z))


def twin(records, steps):
    """Truths, their observations, and an ensemble about the first observation."""
    nature, start = model_with(missing_term), 3 * torch.randn(records, SIZE)
    for _ in range(200):
        start = nature(start)
    truth, observations = tl.simulate(nature, start, steps + 1, variance=1.0)
    ensemble = observations[0].value[:, None] + torch.randn(records, MEMBERS, SIZE)
    return truth[1:], observations[1:], ensemble


def train(term, parameters, steps):
    _, observations, ensemble = twin(4, steps)
    letf = tl.ESRF(localization=RING, inflation=1.1)
    optimiser = torch.optim.Adam(parameters, lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps // 5)
    for first in range(0, steps, 5):
        window = observations[first : first + 5]
        run = tl.assimilate(letf, model_with(term), ensemble, window, progress=False)
        optimiser.zero_grad()
        (-run.log_likelihood.mean() / SIZE).backward()
        optimiser.step()
        schedule.step()
        ensemble = run.ensemble.detach()  # Gradients reach back five cycles.


@torch.no_grad()
def score(model, truth, observations, ensemble):
    """The analysis RMSE at the inflation that suits this model best. The sweep is one batch."""
    inflation = torch.tensor([1.01, 1.02, 1.04, 1.08, 1.15, 1.25, 1.4])[:, None]
    letf = tl.ESRF(localization=RING, inflation=inflation)
    with warnings.catch_warnings(action="ignore", category=tl.DivergenceWarning):
        # A wrong model loses track at the low end of the sweep.
        run = tl.assimilate(letf, model, ensemble.expand(7, -1, -1, -1), observations)
    return tl.metrics.rmse(run.mean, truth[:, None])[len(truth) // 5 :].mean((0, 2)).min().item()


def main(training=1500, testing=250):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))

    def learned_term(z):
        return 3 * network(z[..., None] / 3)[..., 0]

    train(learned_term, network.parameters(), training)
    fresh = twin(4, testing)
    models = PHYSICS, model_with(learned_term), model_with(missing_term)
    without, learned, true = (score(model, *fresh) for model in models)
    closed = (without - learned) / (without - true)
    print(f"RMSE {without:.3f} without the term, {learned:.3f} learned, {true:.3f} true")
    print(f"The network closes {closed:.0%} of the gap.")

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    z = torch.linspace(*fresh[0].quantile(torch.tensor([0.005, 0.995])), 200)
    left.plot(z, torch.stack([missing_term(z), learned_term(z).detach()], 1))
    left.set(xlabel="z", ylabel="missing term")
    left.legend(["true", "learned"])
    right.bar(["without", "learned", "true"], [without, learned, true])
    right.set(ylabel="analysis RMSE on fresh data")
    plt.savefig("learn_correction.png")
    return closed


if __name__ == "__main__":
    main()
