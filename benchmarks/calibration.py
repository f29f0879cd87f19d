"""Calibration against iterative_ensemble_smoother's ES-MDA."""

from functools import partial

import numpy as np
import torch
from iterative_ensemble_smoother import ESMDA
from timing import figure, race, row, table

import torch_letf as tl


def theirs(prior, simulator, y, variance, steps, seed=0):
    smoother, members = ESMDA(np.full(len(y), variance), y, alpha=steps, seed=seed), prior.T
    for _ in range(steps):
        smoother.prepare_assimilation(Y=simulator(members.T).T)
        members = smoother.assimilate_batch(X=members)
    return members.T


def ours(prior, simulator, y, variance, steps, seed=0):
    observation = tl.Observation(y, variance, operator=lambda z: simulator(z.numpy()))
    return tl.Tempered(tl.ESRF(), steps)(prior, observation).numpy()


def against_esmda():
    table(
        "Calibration: 20 parameters, 200 values and 100 members, against the posterior",
        *("simulator runs", "ES-MDA's mean", "ours", "ES-MDA's spread", "ours"),
    )
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(20, 200)) / 20**0.5

    def simulator(z):
        return np.sinh(0.5 * z @ matrix)

    y = simulator(rng.normal(size=20)) + 0.05 * rng.normal(size=200)
    mean, deviation = _posterior(simulator, y, 0.05**2, rng)
    priors = rng.normal(size=(10, 100, 20))
    for steps in (4, 8, 16):
        found = [
            np.array([way(x, simulator, y, 0.05**2, steps, k) for k, x in enumerate(priors)])
            for way in (theirs, ours)
        ]
        errors = [np.sqrt((((x.mean(1) - mean) / deviation) ** 2).mean()) for x in found]
        spreads = [(x.std(1, ddof=1) / deviation).mean() for x in found]
        row(f"{100 * steps:,}", *(f"{x:.2f}" for x in (*errors, *spreads)))

    table("Four steps on 100,000 parameters, in seconds", "ES-MDA", "ours", "ratio")
    problem = rng.normal(size=(100, 100_000)), lambda z: z[:, ::500].copy(), y, 1.0, 4
    slow, fast = race({way: partial(way, *problem) for way in (theirs, ours)}).values()
    row(figure(slow), figure(fast), f"{figure(slow / fast)}×")


def _posterior(simulator, y, variance, rng):
    """By importance sampling about the mode, which Gauss and Newton's method finds."""
    mode = np.zeros(20)
    for _ in range(30):
        slopes = (simulator(mode + 1e-6 * np.eye(20)) - simulator(mode)) / 1e-6
        covariance = np.linalg.inv(np.eye(20) + slopes @ slopes.T / variance)
        mode = mode + covariance @ (slopes @ (y - simulator(mode)) / variance - mode)
    noise = rng.normal(size=(50_000, 20))
    z = mode + noise @ np.linalg.cholesky(covariance).T
    energy = ((simulator(z) - y) ** 2).sum(1) / variance + (z**2).sum(1) - (noise**2).sum(1)
    weights = torch.from_numpy(-energy / 2).softmax(0).numpy()
    return weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)
