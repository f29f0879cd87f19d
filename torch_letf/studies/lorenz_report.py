"""The table and the figure of a Lorenz study."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch_letf.studies.lorenz import LATER_FLAGS, Score, Study
from torch_letf.studies.names import is_kalman, label_of
from torch_letf.studies.output import report_table, write_figure

_LABELS = {"rmse": "RMSE", "crps": "CRPS of the observed components"}


def report(study: Study, scores: Sequence[Score], folder: Path) -> None:
    title = f"{study.set_up.title}: {study.repeats:,} repeats of {study.cycles:,} cycles"
    flags = [f"{name} {x:g}" for name, x in study.settings().items() if name in LATER_FLAGS]
    title += f" ({', '.join(flags)})" if flags else ""
    print(f"{title}, with standard errors. Lost: RMSE above {study.set_up.lost_above:g}.\n")
    report_table(folder, list(map(vars, scores)), shown=list(map(_row, scores)))
    write_figure(folder / "scores.png", partial(_draw, study, scores, title))


def _row(score: Score) -> dict[str, object]:
    return {
        "filter": score.filter,
        "members": score.members,
        "alpha": f"{score.alpha:g}",
        "RMSE": f"{score.rmse:.3f} +/- {score.rmse_se:.3f}",
        "CRPS": f"{score.crps:.3f} +/- {score.crps_se:.3f}",
        "lost": score.lost,
        "blown up": score.blown_up,
        "unconverged": score.unconverged,
        "diverged": score.diverged,
    }


def _draw(study: Study, scores: Sequence[Score], title: str, figure: Any) -> None:
    """RMSE and CRPS against M or, if there are several alphas, against alpha for each filter."""
    hybrids = [name for name in study.filters if not is_kalman(name) and len(study.alpha) > 1]
    if hybrids:
        figure.set_size_inches(max(8, 3.6 * len(hybrids)), 7.5)
        grid = figure.subplots(2, len(hybrids), sharex=True, sharey="row", squeeze=False)
    else:
        figure.set_size_inches(11, 5.5)
        grid = figure.subplots(1, 2)[:, None]
    for row, metric in zip(grid, _LABELS, strict=True):
        for axes, name in zip(row, hybrids, strict=False):
            _against_alpha(axes, study, scores, metric, name)
        if not hybrids:
            _against_members(row[0], study, scores, metric)
        for axes in row:
            _finish(axes, study, scores, metric)
        row[0].set_ylabel(_LABELS[metric])
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(
        f"{title}\nBars are standard errors, numbers count the repeats that lost track or blew up",
        fontsize=11,
    )


def _against_members(axes: Any, study: Study, scores: Sequence[Score], metric: str) -> None:
    for name in study.filters:
        line = [s for s in scores if s.filter == name and s.members in study.members]
        hybrid = f", α = {line[0].alpha:g}" if 0 < line[0].alpha < 1 else ""
        _line(axes, line, "members", metric, label_of(name) + hybrid)
    axes.set(xlabel="members", xticks=study.members)


def _against_alpha(
    axes: Any, study: Study, scores: Sequence[Score], metric: str, name: str
) -> None:
    for members in study.members:
        line = [s for s in scores if s.filter in (name, "esrf") and s.members == members]
        _line(axes, line, "alpha", metric, f"M = {members}")
    axes.set(xlabel="α", title=label_of(name))


def _line(axes: Any, line: Sequence[Score], along: str, metric: str, label: str) -> None:
    line = sorted(line, key=lambda score: getattr(score, along))
    x, y, error = ([getattr(s, name) for s in line] for name in (along, metric, f"{metric}_se"))
    y = [value if math.isfinite(value) else math.nan for value in y]
    colour = axes.errorbar(x, y, error, marker="o", ms=3, capsize=2, label=label)[0].get_color()
    style = {"color": colour, "size": 7}
    for score, *place in zip(line, x, y, strict=True):
        if score.blown_up:  # Its mean is infinite, so it is marked at the top edge.
            edge, count = axes.get_xaxis_transform(), score.lost + score.blown_up
            axes.plot(place[0], 0.96, "^", color=colour, transform=edge)
            axes.annotate(count, (place[0], 0.96), (5, -3), edge, "offset points", **style)
        elif score.lost and metric == "rmse":
            axes.annotate(score.lost, place, (3, 3), "data", "offset points", **style)


def _finish(axes: Any, study: Study, scores: Sequence[Score], metric: str) -> None:
    """The SIR line, and a logarithmic scale, on which a lost filter does not flatten the rest."""
    for score in scores:
        if (score.filter, score.members, score.alpha) == ("sir", study.sir_baseline, 1):
            label = f"sir, M = {score.members:,}"
            axes.axhline(getattr(score, metric), color="black", linestyle="--", label=label)
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.grid(which="both", alpha=0.25)
