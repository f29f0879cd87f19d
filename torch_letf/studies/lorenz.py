"""Twin experiments on the two Lorenz models."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.progress import progress_bar
from torch_letf.montecarlo import ranks
from torch_letf.studies import twin
from torch_letf.studies.names import is_kalman
from torch_letf.studies.setups import SET_UPS, SetUp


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

    def run(self, folder: Path, fused: bool = False, begun: int | None = None) -> list[Score]:
        """Score every point, and keep its blocks in ``folder``, ``begun`` with so many repeats."""
        begun = begun or self.repeats
        points, (rank, world) = self.points(), ranks.position()
        steps, scores = self.spin_up + self.cycles, []
        cycles = steps * len(range(0, self.repeats, self.block * world))
        with progress_bar(None if rank == 0 else False, cycles * len(points), "cycle") as bar:
            for number, point in enumerate(points, 1):
                bar.set_description(f"{point.name}, M = {point.members}")
                method = self.method(point)
                letf = method.build(self.set_up).to(ranks.own_device(self.device))
                given = method, self.set_up, point.members, steps, self.dtype
                experiment = twin.as_experiment(
                    *given, letf=letf, spin_up=self.spin_up, fused=fused, tick=bar.update
                )
                blocks = folder / f"{number}-{point.name.replace(':', '-')}-{point.members}"
                settings = self.settings() | vars(point) | {"device": None, "repeats": begun}
                sizes = self.repeats, self.block, self.seed, self.device
                experiment = torch.inference_mode()(experiment)
                results = twin.repeat(experiment, blocks, settings, *sizes, later=("alarmed",))
                scores += summarise(point, results, self.set_up.lost_above)
                bar.update(number * cycles - bar.n)  # For the blocks that an earlier run finished.
        return scores


LATER_FLAGS = {x.name: x.default for x in fields(Study) if x.default is not MISSING}
"""Release 0.1 had none of these. At these defaults they are no part of a folder's settings."""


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
                *_mean_and_error(rmse),
                *_mean_and_error(crps),
                rmse_median=rmse.median().item(),
                repeats=len(rmse),
                lost=int(((rmse > lost_above) & ~blown_up).sum()),
                blown_up=int(blown_up.sum()),
                unconverged=int(results["unconverged"][:, column].sum()),
                diverged=None if alarmed is None else int(alarmed[:, column].sum()),
            )
        )
    return scores


def _mean_and_error(values: Tensor) -> tuple[float, float]:
    error = values.std().item() / len(values) ** 0.5 if len(values) > 1 else math.nan
    return values.mean().item(), error
