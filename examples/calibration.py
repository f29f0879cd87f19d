"""Calibrate a NumPy simulator that sometimes crashes: an aquifer's conductivity, from its wells."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch.distributions import constraints

import torch_letf as tl

CELLS, ERROR = 60, 0.02
X = (np.arange(CELLS) + 0.5) / CELLS
WELLS = np.arange(3, CELLS, 4)


def heads(conductivity):
    """Steady flow from the rain to a river at x = 0. It gives up where the ground is very open."""
    found = np.cumsum((1 - X) / conductivity / CELLS, -1)[..., WELLS]
    return np.where(conductivity.max(-1, keepdims=True) < 7, 10 * found, np.nan)


def main(members=200):
    torch.manual_seed(0)
    rng = np.random.default_rng(3)
    covariance = 0.8 * np.exp(-(((X[:, None] - X) / 0.2) ** 2)) + 1e-6 * np.eye(CELLS)
    truth, *prior = np.exp(rng.multivariate_normal(np.zeros(CELLS), covariance, members + 1))
    measured = heads(truth) + ERROR * rng.normal(size=len(WELLS))

    layout = tl.StateLayout(np.array(prior), constraints=constraints.positive)
    observation = tl.Observation(
        measured, ERROR**2, operator=lambda z: heads(layout.unflatten(z).numpy())
    )
    filters = {"one step": tl.ESRF(), "tempered": tl.Tempered(tl.ESRF())}
    _, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    misfits = []
    for axes, (name, letf) in zip(panels, filters.items(), strict=True):
        letf.replace_failed = True
        found = letf.analyse(layout.flatten(np.array(prior)), observation)
        posterior = layout.unflatten(found.ensemble).numpy()
        misfits.append(np.nanmean(((heads(posterior) - measured) / ERROR) ** 2) ** 0.5)
        print(f"{name}: {misfits[-1]:.1f} errors from the wells, {found.replaced.sum()} replaced")
        axes.semilogy(X, posterior[:40].T, "C0", alpha=0.25, linewidth=0.8)
        axes.semilogy(X, truth, "k", label="truth")
        axes.set(title=name, xlabel="distance from the river")
    panels[0].set_ylabel("conductivity")
    panels[0].legend()
    plt.savefig("calibration.png")
    return misfits


if __name__ == "__main__":
    main()
