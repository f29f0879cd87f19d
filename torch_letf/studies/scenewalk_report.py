"""The table and the three figures of the SceneWalk study."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_letf.step.weights import effective_size
from torch_letf.studies.names import label_of
from torch_letf.studies.output import report_table, write_figure
from torch_letf.studies.scenewalk import TRUTH, Estimate, Posterior

_LABELS = ("$\\sigma_F$", "$\\omega_F$")


def report(estimate: Estimate, folder: Path) -> None:
    members, ess = len(estimate.prior), effective_size(estimate.weights)
    title = f"{members} prior samples weighted by {estimate.paths} scan paths: ESS {ess:.0f}"
    print(f"SceneWalk, {title}. Outside: members beyond the prior's range.\n")
    weighted = Posterior("importance weights", False, estimate.prior, True)
    rows = [_row(estimate, weighted, estimate.weights)]
    uniform = torch.full_like(estimate.weights, 1 / members)
    rows += [_row(estimate, posterior, uniform) for posterior in estimate.posteriors]
    report_table(folder, rows)
    write_figure(folder / "weights.png", partial(_draw_weights, estimate, title))
    write_figure(folder / "marginals.png", partial(_draw_marginals, estimate))
    write_figure(folder / "samples.png", partial(_draw_samples, estimate))


def _row(estimate: Estimate, posterior: Posterior, weights: Tensor) -> dict[str, object]:
    samples = posterior.samples
    row: dict[str, object] = {
        "filter": posterior.name,
        "bounded": posterior.bounded,
        "outside": int(estimate.outside(samples).sum()),
    }
    for name, values in zip(TRUTH, samples.T, strict=True):
        mean = (weights @ values).item()
        row |= {name: mean, f"{name}_sd": (weights @ (values - mean).square()).sqrt().item()}
    move = (samples - estimate.prior).square().sum(1).mean().sqrt().item()
    return row | {"rms_move": move, "converged": posterior.converged}


def _draw_weights(estimate: Estimate, title: str, figure: Any) -> None:
    axes = figure.subplots()
    dots = axes.scatter(*estimate.prior.T.cpu(), c=estimate.weights.cpu(), s=16, cmap="viridis_r")
    axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1], title=title)
    figure.colorbar(dots, label="importance weight")


def _draw_marginals(estimate: Estimate, figure: Any) -> None:
    """Each member's posterior value against its prior one, a column for each filter."""
    for column, (free, bounded) in _columns(estimate, figure, "row"):
        for component, axes in enumerate(column):
            for edge in (estimate.low, estimate.high):
                axes.axhline(edge[component].item(), color="grey", linewidth=0.8)
            before = estimate.prior[:, component].cpu()
            axes.plot(before, free.samples[:, component].cpu(), ".", ms=5, label="unbounded")
            axes.plot(before, bounded.samples[:, component].cpu(), ".", ms=2, label="bounded")
            axes.set(xlabel=f"prior {_LABELS[component]}", ylabel=f"posterior {_LABELS[component]}")
        column[0].set_title(label_of(free.name))
    figure.axes[0].legend(markerscale=2)


def _draw_samples(estimate: Estimate, figure: Any) -> None:
    """The samples in the plane: unbounded above, bounded below."""
    (left, bottom), (right, top) = estimate.low.tolist(), estimate.high.tolist()
    for column, pair in _columns(estimate, figure, "all"):
        for axes, (name, bounded, samples, _) in zip(column, pair, strict=True):
            outside = estimate.outside(samples)
            axes.fill([left, right, right, left], [bottom, bottom, top, top], color="0.95")
            axes.plot(*estimate.prior.T.cpu(), ".", ms=2, color="0.6", label="prior")
            axes.plot(*samples[~outside].T.cpu(), ".", ms=3, label="posterior")
            axes.plot(*samples[outside].T.cpu(), "x", ms=5, color="red", label="outside")
            title = (
                f"{label_of(name)}{', bounded' if bounded else ''}: {int(outside.sum())} outside"
            )
            axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1], title=title)
    figure.axes[0].legend(markerscale=2)


def _columns(estimate: Estimate, figure: Any, share: str) -> Any:
    """For each filter two axes, and its unbounded and bounded posterior."""
    pairs = list(zip(estimate.posteriors[::2], estimate.posteriors[1::2], strict=True))
    figure.set_size_inches(3.6 * len(pairs), 7)
    grid = figure.subplots(2, len(pairs), sharex=share, sharey=share, squeeze=False)
    return zip(grid.T, pairs, strict=True)
