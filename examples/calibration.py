"""Calibrate a simulator that sometimes crashes: 600 conductivities, from 60 members.

Each of 60 wells in a leaky aquifer is pumped in turn, and the fall of its water level is measured.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.linalg import solve_banded
from torch.distributions import constraints

import torch_letf as tl

CELLS, LEAK, ERROR = 600, 0.2, 0.05
WELLS = np.arange(5, CELLS, 10)


def drawdowns(fields):
    """The simulator, for one member. It gives up where the ground is very open."""
    conductivity = fields["conductivity"]
    if conductivity.max() > 16:
        raise RuntimeError("the solver did not converge")
    links = np.pad(2 / (1 / conductivity[1:] + 1 / conductivity[:-1]), 1)
    bands = [-links[:-1], links[:-1] + links[1:] + LEAK, -links[1:]]
    return solve_banded((1, 1), bands, np.eye(CELLS)[:, WELLS])[WELLS].diagonal()


def main(members=60):
    torch.manual_seed(0)
    rng, x = np.random.default_rng(0), np.arange(CELLS)
    root = np.linalg.cholesky(0.7 * np.exp(-(((x[:, None] - x) / 9) ** 2)) + 1e-6 * np.eye(CELLS))
    truth, *draws = np.exp(rng.normal(size=(members + 1, CELLS)) @ root.T)
    measured = drawdowns({"conductivity": truth}) + ERROR * rng.normal(size=len(WELLS))
    prior = {"conductivity": np.array(draws)}
    layout = tl.StateLayout(prior, constraints={"conductivity": constraints.positive})

    _, panels = plt.subplots(2, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
    localizations = {"not localized": None, "by correlation": tl.CorrelationLocalization()}
    scores = []
    for axes, (name, localization) in zip(panels, localizations.items(), strict=True):
        letf = tl.Tempered(tl.ESRF(localization=localization), 4, replace_failed=True)
        # Threads suit a program that runs outside Python.
        with (
            ThreadPoolExecutor() as pool,
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            simulator = layout.operator(tl.per_member(drawdowns, executor=pool))
            data = tl.Observation(measured, ERROR**2, operator=simulator)
            posterior = letf(layout.flatten(prior), data)  # The logarithms.

        error = tl.metrics.rmse(posterior.mean(0), np.log(truth)).item()
        covered = tl.metrics.coverage(posterior, np.log(truth)).mean().item()
        print(f"{name}: an error of {error:.2f}; the 90 % band holds {covered:.0%} of the truth")
        for warning in caught:  # Of the crashes, and without a localization, of a poor fit.
            print("   ", str(warning.message).splitlines()[0])
        scores.append((error, covered))
        low, high = np.quantile(layout.unflatten(posterior)["conductivity"], [0.05, 0.95], 0)
        axes.fill_between(x, low, high, alpha=0.5, label="90 % band")
        axes.semilogy(x, truth, "k", label="truth")
        axes.set(title=name, ylabel="conductivity")
    panels[0].legend()
    plt.savefig("calibration.png")
    return np.array(scores)


if __name__ == "__main__":
    main()
