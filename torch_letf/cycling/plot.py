"""The figure of a run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor, to_numpy_copy
from torch_letf.core.warnings import require
from torch_letf.cycling.time import dates

_MOST_BY_DEFAULT = 6


def draw_run(
    run: Any, components: int | Sequence[int] | None, truth: ArrayLike, entry: int | Sequence[int]
) -> Any:
    """`Run.plot`."""
    *batch, members, size = run.ensemble.shape
    chosen = np.arange(min(size, _MOST_BY_DEFAULT)) if components is None else np.ravel(components)
    if chosen.dtype.kind not in "iu" or not ((-size <= chosen) & (chosen < size)).all():
        raise ValueError(f"components is {components!r:.60}; pass indices from 0 to {size - 1}")
    try:
        numbers = np.arange(math.prod(batch))
        places = numbers if np.ndim(entry) == 0 else numbers.reshape(batch)
        index = places[*np.ravel(entry)].item()
    except (IndexError, ValueError):
        raise ValueError(f"entry is {entry!r}, but the batch has shape {tuple(batch)}") from None

    def own(record: Tensor) -> np.ndarray:
        shape = len(record), len(numbers), *record.shape[1 + len(batch) :]
        return to_numpy_copy(record.reshape(shape)[:, index])

    own_times = getattr(run.times, "ndim", 1) > 1
    x, label = (own(run.times), "time") if own_times else _axis(run)
    pyplot = require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(9, 1.7 * len(chosen) + 2), layout="constrained")
    *panels, health = figure.subplots(len(chosen) + 1, sharex=True, squeeze=False)[:, 0]
    mean, spread = own(run.mean), own(run.spread)
    known = None if truth is None else own(_as_truth(truth, run.mean))
    for axes, k in zip(panels, chosen, strict=True):
        band = mean[:, k] - 2 * spread[:, k], mean[:, k] + 2 * spread[:, k]
        axes.fill_between(x, *band, alpha=0.3, linewidth=0, label="± 2 spreads")
        axes.plot(x, mean[:, k], linewidth=1, label="mean")
        if known is not None:
            axes.plot(x, known[:, k], "k.", markersize=2.5, label="truth")
        axes.set_ylabel(f"component {k}")
    for axes in panels[:1]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)

    ess = own(run.ess)
    health.plot(x, (ess if ess.ndim == 1 else ess.mean(1)) / members, "C2", lw=1, label="ESS / M")
    if run.misfit is not None:
        health.plot(x, own(run.misfit), "C1.", markersize=3, label="misfit")
    failed = x[~own(run.converged)]
    if len(failed):
        health.plot(failed, np.ones(len(failed)), "rx", label="not converged")
    health.axhline(1, color="grey", linewidth=0.5)
    health.set(yscale="log", xlabel=label, ylabel="health")
    health.set_ylim(bottom=max(health.get_ylim()[0], 1e-3))
    health.legend(loc="lower right", ncols=3, fontsize="small")
    return figure


def _as_truth(truth: ArrayLike, mean: Tensor) -> Tensor:
    truth = as_tensor(truth, "truth")
    truth = truth[:, None] if truth.ndim == 1 else truth
    try:
        if (len(truth), truth.shape[-1]) == (len(mean), mean.shape[-1]):
            return truth[:, *(None,) * (mean.ndim - truth.ndim)].expand_as(mean)
    except (RuntimeError, TypeError):
        pass
    raise ValueError(
        f"truth has shape {tuple(truth.shape)} but the run's mean has {tuple(mean.shape)}; pass "
        "that shape or (K, Nz), with NaN where it is not known"
    )


def _axis(run: Any) -> tuple[np.ndarray, str]:
    if run.times is None:
        return np.arange(1, len(run.mean) + 1), "cycle"
    x = dates.labels(run.times)
    if x.dtype.kind in "fM":
        return x, "time"
    days = [np.timedelta64(time - x[0]) / np.timedelta64(1, "D") for time in x]
    return np.array(days), f"days since {x[0]}"
