"""Estimate a field's decay, model noise and error variance from 100 values, with 20 members.

The field is linear, so the exact Kalman filter says what the estimates should be.
"""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch.distributions import MultivariateNormal

import torch_letf as tl

TRUE = torch.tensor([0.8, 0.6, 0.25], dtype=torch.float64)
SEEN = slice(0, None, 2)


def smoothed(noise, width):
    return sum(noise.roll(shift, -1) for shift in range(width)) / width**0.5


def model(decay, noise, width, z):
    return decay * z.roll(1, -1) + noise * smoothed(torch.randn_like(z), width)


def by_ensemble(values, width, members, radius, local, decay, noise, variance):
    torch.manual_seed(1)  # With the same draws each time, the likelihood is a smooth function.
    records, size = values.shape[1], 2 * values.shape[2]
    letkf = tl.ESRF(localization=tl.Localization(radius, period=size, local_likelihood=local))
    ensemble = torch.randn(records, members, size, dtype=torch.float64)
    series = tl.Observation.series(values, variance, operator=SEEN)
    run = tl.assimilate(
        letkf, partial(model, decay, noise, width), ensemble, series, progress=False
    )
    return run.log_likelihood.sum()


def exactly(values, width, decay, noise, variance):
    eye = torch.eye(2 * values.shape[2], dtype=torch.float64)
    root, mean, covariance, total = noise * smoothed(eye, width), 0 * eye[0], eye, 0
    for value in values:
        mean = decay * mean.roll(1, -1)
        covariance = decay**2 * covariance.roll((1, 1), (0, 1)) + root.T @ root
        predicted = (covariance + variance * eye)[SEEN, SEEN]
        total = total + MultivariateNormal(mean[..., SEEN], predicted).log_prob(value).sum()
        gain = torch.linalg.solve(predicted, covariance[SEEN])
        mean = mean + (value - mean[..., SEEN]) @ gain
        covariance = covariance - covariance[:, SEEN] @ gain
    return total


def maximum(log_likelihood, count, iterations):
    logs = torch.full_like(TRUE, -0.5).requires_grad_()
    optimiser = torch.optim.LBFGS(
        [logs], max_iter=iterations, tolerance_change=1e-6, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        found = -log_likelihood(*logs.exp()) / count
        found.backward()
        return found

    optimiser.step(loss)
    return logs.detach().exp()


def main(width=7, members=20, radius=4, size=200, cycles=40, records=4, iterations=12):
    torch.manual_seed(0)
    nature, start = partial(model, *TRUE[:2], width), torch.randn(records, size).double()
    _, observations = tl.simulate(nature, start, cycles, variance=TRUE[2], operator=SEEN)
    values = torch.stack([observation.value for observation in observations])
    likelihoods = {
        "exact": partial(exactly, values, width),
        "local": partial(by_ensemble, values, width, members, radius, True),
        "all values together": partial(by_ensemble, values, width, members, radius, False),
    }
    with warnings.catch_warnings(action="ignore"):  # The last one warns of its bias.
        found = torch.stack([maximum(x, values.numel(), iterations) for x in likelihoods.values()])

    for name, (decay, noise, variance) in zip(likelihoods, found, strict=True):
        print(f"{name}: decay {decay:.3f}, model noise {noise:.3f}, error variance {variance:.3f}")
    _, axes = plt.subplots(layout="constrained")
    axes.axhline(1, color="0.8")
    axes.plot(["decay", "model noise", "error variance"], (found / TRUE).T, "o")
    axes.set(ylabel="estimate over truth")
    axes.legend(["truth", *likelihoods])
    plt.savefig("learn_noise.png")
    return found


if __name__ == "__main__":
    main()
