"""Twin experiments on the two Lorenz models."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.progress import progress_bar
from torch_letf.models import Lorenz63, Lorenz96
from torch_letf.montecarlo import ranks
from torch_letf.studies.compiled import fastest
from torch_letf.studies.names import named_filter

_VARIANCE = 8.0
_REJUVENATION = 0.2
_TRANSIENT = 100  # Observation intervals in which a random state reaches the attractor.


@dataclass(frozen=True)
class SetUp:
    """One of the paper's two experiments.

    Attributes:
        centre: The truths start about this state, before their transient.
        observed: The components that are observed.
        radius: Of the localization on the ring, if there is any.
        lost_above: A repeat with a larger RMSE has lost track. It is about two thirds of the RMSE
            of always guessing the attractor's mean.
    """

    title: str
    model: type[Lorenz63 | Lorenz96]
    centre: tuple[float, ...]
    observed: tuple[int, ...]
    radius: float | None
    lost_above: float


SET_UPS = {
    "lorenz63": SetUp("Lorenz-63", Lorenz63, (1.5, -1.5, 25.5), (0,), None, 5.0),
    "lorenz96": SetUp("Lorenz-96", Lorenz96, (8.0,) * 40, tuple(range(0, 40, 2)), 4.0, 2.5),
}


@dataclass(frozen=True)
class Score:
    """A row of the results. Means and standard errors are over all repeats.

    Attributes:
        lost: The repeats that stayed finite but lost track.
        blown_up: Those that did not stay finite. Each scores inf, and so then does the mean.
        unconverged: The scored analyses that were flagged.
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


@dataclass(frozen=True)
class Point:
    """What runs as one batch: a filter and an ensemble size, at every alpha."""

    name: str
    members: int
    alphas: tuple[float, ...]

    def build(self, set_up: SetUp) -> tl.EnsembleFilter:
        options: dict[str, Any] = {"rejuvenation": _REJUVENATION}
        if set_up.radius is not None:
            options["localization"] = tl.Localization(set_up.radius, period=len(set_up.centre))
        if self.name == "esrf" or self.alphas == (1,):
            return named_filter(self.name, **options)
        return tl.Hybrid(named_filter(self.name), alpha=self.alphas, **options)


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

    def __post_init__(self) -> None:
        for point in self.points():
            point.build(self.set_up)  # A mistake shows now, and not hours into the run.

    @property
    def set_up(self) -> SetUp:
        return SET_UPS[self.study]

    def points(self) -> list[Point]:
        points = [
            Point(name, members, (0.0,) if name == "esrf" else tuple(self.alpha))
            for name in self.filters
            for members in self.members
        ]
        if self.sir_baseline is not None:
            points.append(Point("sir", self.sir_baseline, (1.0,)))
        return list(dict.fromkeys(points))

    def run(self, folder: Path) -> list[Score]:
        """Score every point, and keep the finished blocks in ``folder``."""
        points, steps = self.points(), self.spin_up + self.cycles
        members = self.repeats * sum(point.members * len(point.alphas) for point in points)
        model = fastest(self.set_up.model(), members * len(self.set_up.centre) * steps)
        rank, world = ranks.position()
        cycles = steps * len(range(0, self.repeats, self.block * world))
        scores = []
        with progress_bar(None if rank == 0 else False, cycles * len(points), "cycle") as bar:
            for number, point in enumerate(points, 1):
                bar.set_description(f"{point.name}, M = {point.members}")
                results = tl.monte_carlo(
                    partial(self._experiment, point, model, bar.update),
                    self.repeats,
                    block=self.block,
                    seed=self.seed,
                    device=self.device,
                    checkpoint=folder / f"{number}-{point.name.replace(':', '-')}-{point.members}",
                    progress=False,
                    settings=vars(self) | vars(point) | {"device": None},
                )
                scores += summarise(point, results, self.set_up.lost_above)
                bar.update(number * cycles - bar.n)  # For the blocks that an earlier run finished.
        return scores

    @torch.inference_mode()
    def _experiment(
        self,
        point: Point,
        model: Callable[[Tensor], Tensor],
        tick: Callable[[], object],
        count: int,
        generator: torch.Generator,
    ) -> dict[str, Tensor]:
        """The time-mean scores of ``count`` repeats at each alpha, ``(count, alphas)``."""
        # A block's first draw is the same at every point, so all filters get the same truths.
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        steps, observed = self.spin_up + self.cycles, list(self.set_up.observed)
        start, truths, observations = _twin(self.set_up, seed, count, steps, generator.device)
        ensemble = _perturbed(start[:, :, None].expand(-1, -1, point.members, -1), generator)
        ensemble = ensemble.expand(-1, len(point.alphas), -1, -1).to(getattr(torch, self.dtype))

        letf = point.build(self.set_up).to(generator.device)
        analyses = tl.cycle(letf, model, ensemble, observations, generator=generator)
        rmse, crps, unconverged = start.new_zeros(3, *ensemble.shape[:2])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tl.ConvergenceWarning)  # They are counted instead.
            for time, (analysis, truth) in enumerate(zip(analyses, truths, strict=True)):
                if time >= self.spin_up:
                    members = analysis.ensemble
                    rmse += tl.metrics.rmse(members.mean(-2), truth)
                    crps += tl.metrics.crps(members[..., observed], truth[..., observed]).mean(-1)
                    unconverged += ~analysis.converged
                tick()
        return {"rmse": rmse / self.cycles, "crps": crps / self.cycles, "unconverged": unconverged}


def summarise(point: Point, results: dict[str, Tensor], lost_above: float) -> list[Score]:
    """One row for each alpha."""
    scores = []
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
            )
        )
    return scores


def _mean_and_error(values: Tensor) -> tuple[float, float]:
    error = values.std().item() / len(values) ** 0.5 if len(values) > 1 else math.nan
    return values.mean().item(), error


@lru_cache(maxsize=4)
def _twin(
    set_up: SetUp, seed: int, count: int, steps: int, device: torch.device
) -> tuple[Tensor, Tensor, Sequence[tl.Observation]]:
    """Starts ``(count, 1, Nz)``, the truths after them, and their observations, in float64."""
    model, generator = set_up.model(), torch.Generator(device).manual_seed(seed)
    centre = torch.tensor(set_up.centre, dtype=torch.float64, device=device)
    start = _perturbed(centre.expand(count, 1, -1), generator)
    for _ in range(_TRANSIENT):
        start = model(start)
    return start, *tl.simulate(
        model, start, steps, variance=_VARIANCE, operator=set_up.observed, generator=generator
    )


def _perturbed(states: Tensor, generator: torch.Generator) -> Tensor:
    return states + states.new_empty(states.shape).normal_(generator=generator)
