"""Localization by correlation against iterative_ensemble_smoother's adaptive ES-MDA.

The simulator is linear, so the posterior is known. Each value is the mean of a few parameters.
"""

import sys
from functools import partial

import numpy as np
import torch
from iterative_ensemble_smoother import AdaptiveESMDA
from scaling import _in_a_fresh_process, _peak
from timing import figure, race, row, table

import torch_letf as tl


def theirs(prior, simulator, y, error, steps, seed=0, jobs=1):
    smoother = AdaptiveESMDA(np.full(len(y), error**2), y, alpha=steps, seed=seed)
    members = prior.T.copy()
    for _ in range(steps):
        smoother.prepare_assimilation(Y=simulator(members.T).T)
        for part in np.array_split(members, -(-len(members) // 10_000)):
            part[:] = smoother.assimilate_batch(X=part, n_jobs=jobs)
    return members.T


def ours(prior, simulator, y, error, steps, seed=0, make=tl.ESRF, threshold=3):
    local = threshold and tl.CorrelationLocalization(threshold)
    observation = tl.Observation(y, error**2, operator=lambda z: simulator(z.numpy()))
    letf = tl.Tempered(make(localization=local), steps)
    return letf(prior, observation, generator=torch.Generator().manual_seed(seed)).numpy()


def accuracy():
    ways = {
        "No localization": partial(ours, threshold=None),
        "Adaptive ES-MDA": theirs,
        "`ESRF`": ours,
        "`ESRF`, threshold 3.5": partial(ours, threshold=3.5),
        "`EnKF`": partial(ours, make=tl.EnKF),
        "`NETF`, no localization": partial(ours, make=tl.NETF, threshold=None),
        "`NETF`": partial(ours, make=tl.NETF),
    }
    kinds = {"independent": (1, 0), "means of 6": (6, 0), "smooth": (1, 10)}
    for members, error in ((40, 0.3), (40, 0.03), (100, 0.3)):
        table(
            f"400 parameters, 60 values with an error of {error}, M = {members}, four steps: the "
            "mean's error and the spread, in exact spreads",
            *("filter", *kinds),
        )
        for name, way in ways.items():
            row(name, *(_scores(way, members, *kind, error) for kind in kinds.values()))
    _curve(ways)


def _curve(ways):
    table("A curve of 4 parameters through 200 values with an error of 0.1, M = 100", "filter", "")
    t, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    shapes = np.stack([t**0, t, np.sin(6 * t), 0.2 * np.cos(9 * t)])
    covariance = np.linalg.inv(np.eye(4) + shapes @ shapes.T / 0.1**2)
    priors, deviation = rng.normal(size=(20, 100, 4)), covariance.diagonal() ** 0.5
    data = rng.normal(size=(20, 4)) @ shapes + 0.1 * rng.normal(size=(20, 200))
    chosen = [(name, ways[name], 4) for name in ("Adaptive ES-MDA", "`ESRF`", "`EnKF`")]
    for name, way, steps in (*chosen, ("`ESRF`, `steps=None`", ours, None)):
        problems = enumerate(zip(priors, data, strict=True))
        x = np.array([way(z, lambda z: z @ shapes, y, 0.1, steps, k) for k, (z, y) in problems])
        errors = (x.mean(1) - data @ shapes.T @ covariance / 0.1**2) / deviation
        row(name, f"{(errors**2).mean() ** 0.5:.2f}, {(x.std(1, ddof=1) / deviation).mean():.2f}")


def speed(sizes=((400, 60, 40), (2000, 200, 100), (2000, 1000, 100))):
    table("Four steps, in seconds", "parameters", "values", "M", "adaptive ES-MDA", "ours", "ratio")
    for way in (partial(theirs, jobs=-1), ours):  # Start the pool, and load what is needed.
        way(*_problem(*sizes[0]), 1)
    for size in sizes:
        problem = *_problem(*size), 4
        rivals = {jobs: partial(theirs, *problem, jobs=jobs) for jobs in (1, -1)}
        *slow, fast = race(rivals | {"ours": partial(ours, *problem)}).values()
        row(
            *(f"{x:,}" for x in size),
            figure(min(slow)),
            figure(fast),
            f"{figure(min(slow) / fast)}×",
        )


def memory():
    table(
        "One step with 100,000 parameters, 1,000 values and M = 100",
        "input, MiB",
        "peak above it, MiB",
    )
    row(*_in_a_fresh_process(_peaks))


def _peaks():
    ours(*_problem(400, 60, 40), 1)
    problem = _problem(100_000, 1000, 100)
    before = _peak()
    ours(*problem, 1)
    return f"{problem[0].nbytes / 2**20:.0f}", f"{(_peak() - before) / 2**20:.0f}"


def _problem(parameters, values, members, width=1, length=0, error=0.3, seed=0):
    """A prior whose correlations fall by e in ``length``, the simulator, its data and error."""
    rng, kept = np.random.default_rng(seed), np.exp(-1 / length) if length else 0
    fields = rng.normal(size=(members + 1, parameters))
    for i in range(1, parameters if length else 0):
        fields[:, i] = kept * fields[:, i - 1] + np.sqrt(1 - kept**2) * fields[:, i]
    seen = np.arange(values)[:, None] * (parameters // values) + np.arange(width)

    def simulator(z):
        return z[..., seen].mean(-1)

    return fields[1:], simulator, simulator(fields[0]) + error * rng.normal(size=values), error


def _posterior(simulator, y, error, parameters, length):
    lags = np.abs(np.arange(parameters) - np.arange(parameters)[:, None])
    covariance = np.exp(-lags / length) if length else np.eye(parameters)
    cross = simulator(covariance)
    gain = cross @ np.linalg.inv(simulator(cross.T) + error**2 * np.eye(len(y)))
    return gain @ y, np.sqrt(1 - (gain * cross).sum(1))


def _scores(way, members, width, length, error):
    found = []
    for seed in range(5):
        problem = _problem(400, 60, members, width, length, error, seed)
        mean, deviation = _posterior(*problem[1:], 400, length)
        x = way(*problem, 4, seed)
        found.append(
            [(((x.mean(0) - mean) / deviation) ** 2).mean(), (x.std(0, ddof=1) / deviation).mean()]
        )
    squared, spread = np.mean(found, 0)
    return f"{squared**0.5:.2f}, {spread:.2f}"


if __name__ == "__main__":
    for name in sys.argv[1:] or ("accuracy", "speed", "memory"):
        globals()[name]()
