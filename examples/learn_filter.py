"""Train a network to correct a filter of six members, for a model of your own."""

import warnings

import matplotlib.pyplot as plt
import torch

import torch_letf as tl

MEMBERS, WINDOW = 6, 5
SENSOR = {"variance": 0.1**2, "operator": [0]}


def model(z):
    """Ikeda's map of a laser's light. Any model in torch operations will do."""
    x, y = z.unbind(-1)
    angle = 0.4 - 6 / (1 + x**2 + y**2)
    turned = x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos()
    return torch.stack([1 + 0.8 * turned[0], 0.8 * turned[1]], -1)


def twin(records, cycles):
    """Simulated truths, their observations, and a first ensemble for each."""
    start = 0.1 * torch.randn(records, 2)
    truth, observations = tl.simulate(model, start, 20 + cycles, **SENSOR)
    ensemble = truth[19, :, None] + 0.2 * torch.randn(records, MEMBERS, 2)
    return truth[20:], observations[20:], ensemble


def train(steps):
    truth, observations, ensemble = twin(64, steps * WINDOW)
    letf = tl.Learned(tl.ESRF(), tl.networks.Perceptron(truth))
    optimiser = torch.optim.Adam(letf.parameters(), lr=2e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    for first in range(0, len(truth), WINDOW):
        window = slice(first, first + WINDOW)
        run = tl.assimilate(letf, model, ensemble, observations[window], keep=True, progress=False)
        crps = tl.metrics.crps(run.ensembles, truth[window], fair=True)
        optimiser.zero_grad()
        (tl.metrics.rmse(run.mean, truth[window]).mean() + crps.mean() / 2).backward()
        torch.nn.utils.clip_grad_norm_(letf.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        ensemble = run.ensemble.detach()  # The next window goes on from this one.
    return letf


def main(steps=800, cycles=200):
    torch.manual_seed(0)
    rivals = {f"inflation {x}": tl.ESRF(inflation=x) for x in (1.0, 1.1, 1.2, 1.4)}
    # Filters this small lose the truth now and then, and above all before they are trained.
    with warnings.catch_warnings(action="ignore", category=tl.DivergenceWarning):
        rivals["learned"] = train(steps).requires_grad_(False)
        truth, observations, ensemble = twin(64, cycles)
        runs = [tl.assimilate(letf, model, ensemble, observations) for letf in rivals.values()]
    scores = [tl.metrics.rmse(run.mean, truth).mean().item() for run in runs]

    for name, score in zip(rivals, scores, strict=True):
        print(f"{name}: RMSE {score:.3f}")
    _, axes = plt.subplots(layout="constrained")
    axes.bar(list(rivals), scores)
    axes.set(ylabel="analysis RMSE on fresh data")
    plt.savefig("learn_filter.png")
    return scores


if __name__ == "__main__":
    main()
