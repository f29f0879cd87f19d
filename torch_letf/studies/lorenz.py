"""Twin experiments on the two Lorenz models, with their table and their figure."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_letf.montecarlo import ranks
from torch_letf.montecarlo.checkpoints import Settings
from torch_letf.studies import twin
from torch_letf.studies.names import is_kalman, label_of
from torch_letf.studies.output import open_folder, report_table, write_figure
from torch_letf.studies.setups import SET_UPS, SetUp

_LABELS = {"rmse": "RMSE", "crps": "CRPS of the observed components"}


@dataclass(frozen=True)
class Score:
    """A row of the results. Means and standard errors are over all repeats.

    Attributes:
        lost: The repeats that stayed finite but lost track.
        blown_up: Those that did not stay finite. Each scores inf, and so then does the mean.
        unconverged: The scored analyses that were flagged.
        diverged: The repeats that raised an alarm. None in a folder from before release 0.4.
    """

    filter: str
    members: int
    alpha: float
    rmse: float
    rmse_se: float
    crps: float
    crps_se: float
    rmse_median: float
    repeats: int
    lost: int
    blown_up: int
    unconverged: int
    diverged: int | None = None


@dataclass(frozen=True)
class Point:
    """What runs as one batch: a filter and an ensemble size, at every alpha."""

    name: str
    members: int
    alphas: tuple[float, ...]


@dataclass(frozen=True)
class Study:
    """A sweep. The fields are the command line's flags."""

    study: str
    filters: Sequence[str]
    members: Sequence[int]
    alpha: Sequence[float]
    sir_baseline: int | None
    repeats: int
    cycles: int
    spin_up: int
    block: int
    seed: int
    dtype: str
    device: str
    rejuvenation: float = 0.2
    jitter: float = 0.0
    inflation: float = 1.0
    steps: int = 1
    lookback: int = 0
    lag: int = 0

    def __post_init__(self) -> None:
        for point in self.points():
            self.method(point).build(self.set_up)  # A mistake shows now, and not hours later.

    @property
    def set_up(self) -> SetUp:
        return SET_UPS[self.study]

    def settings(self) -> dict[str, Any]:
        """What defines the results."""
        return {name: x for name, x in vars(self).items() if LATER_FLAGS.get(name, ()) != x}

    def points(self) -> list[Point]:
        points = [
            Point(name, members, (0.0,) if is_kalman(name) else tuple(self.alpha))
            for name in self.filters
            for members in self.members
        ]
        if self.sir_baseline is not None:
            points.append(Point("sir", self.sir_baseline, (1.0,)))
        return list(dict.fromkeys(points))

    def method(self, point: Point) -> twin.Method:
        pure = is_kalman(point.name) or point.alphas == (1,)
        flags = {name: getattr(self, name) for name in LATER_FLAGS}
        return twin.Method(point.name, None if pure else point.alphas, self.set_up.radius, **flags)


LATER_FLAGS = {x.name: x.default for x in fields(Study) if x.default is not MISSING}
"""Release 0.1 had none of these. At these defaults they are no part of a folder's settings."""


def run(out: Path | None, flags: Settings) -> None:
    """Score every point, keep its blocks, and report."""
    study = Study(**{field.name: flags[field.name] for field in fields(Study)})
    folder, begun = open_folder(out, study.settings())
    shared = study.settings() | {"device": None, "repeats": begun or study.repeats}
    points, scores = study.points(), []
    with twin.cycles_bar(flags, len(points)) as bar:
        for number, point in enumerate(points, 1):
            bar.set_description(f"{point.name}, M = {point.members}")
            method, settings = study.method(point), shared | vars(point)
            given = method, method.build(study.set_up), study.set_up, point.members
            blocks = folder / "blocks" / f"{number}-{point.name.replace(':', '-')}-{point.members}"
            results = twin.repeat(*given, flags, blocks, settings, bar.update, later=("alarmed",))
            scores += summarise(point, results, study.set_up.lost_above)
            # For the blocks that an earlier run finished.
            bar.update(bar.total * number // len(points) - bar.n)
    if ranks.position()[0] == 0:
        report(study, scores, folder)


def summarise(point: Point, results: dict[str, Tensor], lost_above: float) -> list[Score]:
    """One row for each alpha."""
    scores, alarmed = [], results.get("alarmed")
    for column, alpha in enumerate(point.alphas):
        rmse, crps = (results[name][:, column] for name in ("rmse", "crps"))
        blown_up = ~(rmse + crps).isfinite()
        rmse, crps = (score.masked_fill(blown_up, math.inf) for score in (rmse, crps))
        scores.append(
            Score(
                point.name,
                point.members,
                alpha,
                *mean_and_error(rmse),
                *mean_and_error(crps),
                rmse_median=statistics.median(rmse.tolist()),
                repeats=len(rmse),
                lost=int(((rmse > lost_above) & ~blown_up).sum()),
                blown_up=int(blown_up.sum()),
                unconverged=int(results["unconverged"][:, column].sum()),
                diverged=None if alarmed is None else int(alarmed[:, column].sum()),
            )
        )
    return scores


def mean_and_error(values: Tensor) -> tuple[float, float]:
    """The mean and its standard error, which one value does not have."""
    error = values.std().item() / len(values) ** 0.5 if len(values) > 1 else math.nan
    return values.mean().item(), error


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
