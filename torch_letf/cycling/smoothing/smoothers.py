"""Estimating each state from later observations too: with a lag, or by a backward pass."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch, choose, union
from torch_letf.core.progress import progress_bar
from torch_letf.core.tracing import differentiable_once
from torch_letf.cycling.loop import Loop
from torch_letf.cycling.run import Run, with_results
from torch_letf.cycling.smoothing.backward import backward_pass, row_of
from torch_letf.cycling.smoothing.hindsight import Hindsight
from torch_letf.cycling.statistics import BYTES_A_STACK, Cycle, moments
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import CorrelationLocalization, Localization, localizations_of
from torch_letf.step.bounds import confined_by


def smoothed_run(loop: Loop, keep: bool, progress: bool | None) -> Run:
    """Run the loop, and put the smoothed moments, and ensembles, in place of the filter's."""
    like, order = loop.state.ensemble, -1 if loop.lag is None else 1
    if loop.lag is None and any(map(_by_correlation, localizations_of(loop.letf))):
        raise ValueError(
            "a backward pass needs places, which CorrelationLocalization does not know; pass "
            "lag=, or use a Localization"
        )
    hindsight = Hindsight(loop.letf, _localization_of(loop.letf), loop.lag)

    def cycles() -> Iterator[Cycle]:
        for cycle in loop.recorded(progress):
            if loop.lag != 0:
                hindsight.add(cycle)
            yield cycle

    kept, waiting, parts = [], [], []
    copies = 2 if keep and loop.lag is not None else 0
    ensembles = smoothed(loop, cycles(), progress)
    for ensemble in loop.within_memory(ensembles, copies, "leave out keep=True"):
        kept += [ensemble] * keep
        waiting.append(ensemble)
        if len(waiting) * like.nbytes >= BYTES_A_STACK:
            parts.append(moments(waiting))
            waiting = []
    parts += [moments(waiting)] if waiting else []
    run = loop.run(kept[::order] if keep else None)
    if not parts:
        return run
    mean, spread = (x.flip(0) if order < 0 else x for x in map(torch.cat, zip(*parts, strict=True)))
    result = with_results(run, mean=mean, spread=spread)
    entries = hindsight.examine(run, result)
    if entries is None:
        return result
    return with_results(result, diverged=union(entries, run.diverged))


def smoothed(loop: Loop, cycles: Iterable[Cycle], progress: bool | None) -> Iterator[Tensor]:
    """Each time's ensemble, from the loop's ``cycles``. Without a lag, the last time is first."""
    if loop.lag == 0:
        return (cycle.ensemble for cycle in cycles)
    found = _backward(loop, cycles, progress) if loop.lag is None else _lagged(loop, cycles)
    return (confined_by(loop.letf, ensemble) for ensemble in found)


def _lagged(loop: Loop, cycles: Iterable[Cycle]) -> Iterator[Tensor]:
    """Each analysis, once the transforms of the next ``lag`` have moved it along."""
    lag, count, like, replaces = loop.lag or 0, 0, loop.state.ensemble, loop.letf._replaces()
    past: Any = loop.state.past
    for count, cycle in enumerate(cycles, 1):
        moved: Any = cycle.past
        # A member that is replaced gets a new past to match. In a gap, that is no better estimate.
        moved = choose(cycle.diagnostics.observed, moved, past) if replaces else moved
        if count > lag:
            yield _from_past(moved, 0, like, loop.letf)
        past = loop.state.past
        past = torch.cat([moved[:, :, 1:], past[:, :, -1:]], 2) if replaces else past
    yield from (_from_past(past, -age, like, loop.letf) for age in range(min(lag, count), 0, -1))


def _from_past(past: Tensor, slot: int, like: Tensor, letf: EnsembleFilter) -> Tensor:
    members = past[:, :, slot].mT
    ensemble = Batch(like).unflatten(members if letf._captures() else differentiable_once(members))
    return ensemble.to(like.dtype, memory_format=torch.contiguous_format, copy=True)


def _backward(loop: Loop, cycles: Iterable[Cycle], progress: bool | None) -> Iterator[Tensor]:
    cycles = loop.within_memory(cycles, 3, "pass lag=, which keeps only so many")
    rows = [row_of(cycle, loop.letf) for cycle in cycles]
    with progress_bar(progress, len(rows), "cycle", desc="backward") as bar:
        for ensemble in backward_pass(rows, _localization_of(loop.letf)):
            yield ensemble
            bar.update()


def _localization_of(letf: EnsembleFilter) -> Localization | None:
    """Of a hybrid's the last is the Kalman stage's, which suits a regression."""
    return next((x for x in reversed(localizations_of(letf)) if not _by_correlation(x)), None)


def _by_correlation(localization: Localization) -> bool:
    return isinstance(localization, CorrelationLocalization)
