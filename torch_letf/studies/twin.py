"""Scoring one method on a block of twin experiments."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.faults import affected
from torch_letf.core.progress import progress_bar
from torch_letf.cycling.loop import Loop
from torch_letf.cycling.smoothing.smoothers import smoothed
from torch_letf.cycling.statistics import Cycle
from torch_letf.montecarlo import ranks
from torch_letf.montecarlo.checkpoints import Checkpoint, Settings
from torch_letf.studies.names import named_filter
from torch_letf.studies.setups import SetUp, Twin


@dataclass(frozen=True)
class Method:
    """A filter and how it is run.

    Attributes:
        filter: Its name on the command line.
        alpha: Makes a particle filter a hybrid with the ESRF.
        steps: Tempers it in so many shares, each ``growth`` times the one before.
        lag: Scores smoothed states. None is the backward pass.
        step_inflation: When it is tempered, the inflation after each share.
    """

    filter: str
    alpha: Any = None
    radius: Any = None
    steps: int = 1
    growth: float = 1.0
    inflation: Any = 1.0
    rejuvenation: Any = 0.0
    jitter: Any = 0.0
    lookback: int = 0
    lag: int | None = 0
    step_inflation: float = 1.0

    def build(self, set_up: SetUp) -> tl.EnsembleFilter:
        options = {name: getattr(self, name) for name in ("inflation", "rejuvenation", "jitter")}
        if self.radius is not None:
            options["localization"] = set_up.localization(self.radius)
        own = options if self.steps == 1 else {"inflation": self.step_inflation}
        if self.alpha is None:
            letf = named_filter(self.filter, **own)
        else:
            letf = tl.Hybrid(named_filter(self.filter), alpha=self.alpha, **own)
        if self.steps == 1:
            return letf
        shares = [self.growth**index for index in range(self.steps)]
        return tl.Tempered(letf, [x / sum(shares) for x in shares], progress=False, **options)

    def model_runs(self) -> int:
        """For each member and cycle."""
        evaluations = self.steps * (1 if self.alpha is None else 2)
        return 1 + self.lookback * evaluations


def cycles_bar(flags: Settings, methods: int = 1, **style: Any) -> Any:
    """A bar on the first rank, for the cycles that it takes to `repeat` so many methods."""
    rank, world = ranks.position()
    blocks = len(range(0, flags["repeats"], flags["block"] * world))
    total = methods * blocks * (flags["spin_up"] + flags["cycles"])
    return progress_bar(None if rank == 0 else False, total, "cycle", **style)


def repeat(
    method: Method,
    letf: tl.EnsembleFilter,
    set_up: SetUp,
    members: int,
    flags: Settings,
    folder: Path,
    settings: Settings,
    tick: Callable[[], object],
    later: tuple[str, ...] = (),
) -> dict[str, Tensor]:
    """`scores` of new twins, ``(repeats, alphas)``, as the command line's ``flags`` ask for them.

    The blocks' folder serves any repeats from those in its ``settings`` on. The ``later`` results
    are left out in a folder from before release 0.4, whose blocks lack them.
    """
    letf = letf.to(ranks.own_device(flags["device"]))
    own = {name: flags[name] for name in ("block", "seed", "device")}
    begun = {"repeats": settings["repeats"], **own, "device": torch.device(own["device"]).type}
    absent = () if Checkpoint(folder, begun, settings).signed else later
    options = {"spin_up": flags["spin_up"], "fused": flags["fused"], "tick": tick}

    @torch.inference_mode()
    def experiment(count: int, generator: torch.Generator) -> dict[str, Tensor]:
        twin = set_up.twin(count, members, flags["spin_up"] + flags["cycles"], generator)
        ensemble = twin.ensemble.expand(-1, np.size(method.alpha), -1, -1)
        twin = twin._replace(ensemble=ensemble.to(getattr(torch, flags["dtype"])))
        found = scores(method, letf, set_up, twin, generator=generator, **options)
        return {name: x for name, x in found.items() if name not in absent}

    return tl.monte_carlo(
        experiment, flags["repeats"], checkpoint=folder, settings=settings, progress=False, **own
    )


@torch.no_grad()
def scores(
    method: Method,
    letf: tl.EnsembleFilter,
    set_up: SetUp,
    twin: Twin,
    *,
    spin_up: int,
    generator: torch.Generator,
    fused: bool = False,
    tick: Callable[[], object] = lambda: None,
) -> dict[str, Tensor]:
    """The time means, the flagged analyses and the alarms of each entry of the twin's batch."""
    model = set_up.model()
    for part in (letf, model):
        if hasattr(part, "fused"):
            part.fused = fused
    given = letf, model, twin.ensemble, twin.observations
    loop = Loop(*given, lookback=method.lookback, lag=method.lag, generator=generator)
    rmse, crps, unconverged = twin.truths.new_zeros(3, *twin.ensemble.shape[:-2])

    def cycles() -> Iterator[Cycle]:
        for time, found in enumerate(loop.cycles()):
            if time >= spin_up and (flagged := affected(found.diagnostics.faults)) is not None:
                unconverged.add_(flagged.view(unconverged.shape))
            yield found
            tick()

    times, observed = range(len(twin.truths)), list(set_up.observed) or slice(None)
    ordered = times[::-1] if method.lag is None else times
    timed = zip(ordered, smoothed(loop, cycles(), False), strict=True)
    with warnings.catch_warnings():
        for counted in (tl.ConvergenceWarning, tl.DivergenceWarning):
            warnings.simplefilter("ignore", counted)
        for time, members in timed:
            if time >= spin_up:
                truth = twin.truths[time]
                rmse += tl.metrics.rmse(members.mean(-2), truth)
                crps += tl.metrics.crps(members[..., observed], truth[..., observed]).mean(-1)
    means = {"rmse": rmse / (len(times) - spin_up), "crps": crps / (len(times) - spin_up)}
    assert loop.state.health is not None
    return means | {"unconverged": unconverged, "alarmed": loop.state.health.alarmed}
