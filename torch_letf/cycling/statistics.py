"""The statistics of cycles. Small ones are stacked first, which saves many calls."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.linalg import all_finite
from torch_letf.step.analysis import analysis_of
from torch_letf.step.moments import mean_and_spread
from torch_letf.step.types import Diagnostics

BYTES_A_STACK = 2**20
LARGE = 2**17
"""The bytes of an ensemble from which on each cycle is `summarised` by itself."""

_SUMMARISED = "log_weights", "log_likelihood", "standardised_innovation", "rejected"


class Cycle(NamedTuple):
    """What one cycle gives.

    Attributes:
        ensemble: Its analysis, in the caller's shape.
        past: The past states as it has moved them, ``(batch, Nz, L, M)``.
        moments: The first four fields of a `Stack` for a flat batch, if it is `summarised`.
    """

    ensemble: Tensor
    diagnostics: Diagnostics
    past: Tensor | None = None
    moments: Sequence[Tensor] = ()


class Stack(NamedTuple):
    """The statistics of some cycles, time first, named as in `Run`.

    Attributes:
        rejected: ``(K, ..., Ny)``, as wide as the widest observation.
        used: Likewise, the values that were assimilated and have a variance.
        worst: The largest standardised innovation among those, ``(K, ...)``.
    """

    mean: Tensor
    spread: Tensor
    forecast_mean: Tensor
    forecast_spread: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    misfit: Tensor
    rejected: Tensor
    used: Tensor
    worst: Tensor


def summarised(cycle: Cycle, fused: bool) -> Cycle:
    """With no components but their moments, so that the next cycle can use its memory again."""
    ensemble, found = cycle.ensemble, cycle.diagnostics
    nothing = ensemble.new_empty(*ensemble.shape[:-1], 0)
    kept = Diagnostics(found.forecast.new_empty(*found.forecast.shape[:2], 0), found.faults)
    kept.analysis = found.analysis and replace(found.analysis, ensemble=nothing)
    for name in _SUMMARISED:
        setattr(kept, name, getattr(found, name))
    return Cycle(nothing, kept, None, _flat_moments_of([cycle], fused))


def bytes_of(cycle: Cycle) -> int:
    """About how much memory a cycle holds until it is `stacked`."""
    ensemble, found, _, known = cycle
    parts = ensemble, found.standardised_innovation, found.log_weights, *known
    return sum([part.nbytes for part in parts if part is not None])


def stacked(cycles: Sequence[Cycle], sites: int | None, fused: bool = False) -> Stack:
    """``sites`` is the number of the weights' sites, if they are localized."""
    known = [x.moments for x in cycles] if cycles[0].moments else [_flat_moments_of(cycles, fused)]
    # Joining also copies them, so that a user may write into a run's statistics.
    joined = [torch.cat(parts) for parts in zip(*known, strict=True)]
    found = [_in_time(x, cycles[0].ensemble, len(cycles)) for x in joined]
    if len(cycles) == 1:
        return Stack(*found, *_scores(cycles, sites))
    parts = [_scores(list(alike), sites) for _, alike in itertools.groupby(cycles, _kind)]
    return Stack(*found, *map(concatenated, zip(*parts, strict=True)))


def moments(ensembles: Sequence[Tensor]) -> list[Tensor]:
    """The means and the spreads of ensembles ``(..., M, Nz)``, as ``(K, ..., Nz)``."""
    return [_in_time(x, ensembles[0], len(ensembles)) for x in _flat_moments(ensembles, False)]


def _flat_moments_of(cycles: Sequence[Cycle], fused: bool) -> list[Tensor]:
    after = _flat_moments([cycle.ensemble for cycle in cycles], fused)
    return [*after, *_flat_moments([cycle.diagnostics.forecast for cycle in cycles], fused)]


def _flat_moments(ensembles: Sequence[Tensor], fused: bool) -> Sequence[Tensor]:
    stack = torch.stack(list(ensembles)) if len(ensembles) > 1 else ensembles[0]
    values = at_least_float32(stack if stack.ndim == 3 else stack[None].flatten(0, -3))
    if not values.requires_grad or all_finite(values):
        found: Sequence[Tensor] = mean_and_spread(values, fused)
    else:  # Keep 0 × NaN out of the others' gradients.
        sound = values.isfinite().all(1)
        found = mean_and_spread(values.where(sound[:, None], 0.0), fused)
        found = [x.where(sound, torch.nan) for x in found]
    return found if values.dtype == stack.dtype else [x.to(stack.dtype) for x in found]


def _in_time(flat: Tensor, ensemble: Tensor, count: int) -> Tensor:
    return flat.reshape(count, *ensemble.shape[:-2], flat.shape[1])


def concatenated(parts: Sequence[Tensor]) -> Tensor:
    """Along time. Masks of values are padded to the widest."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.shape[-1] for part in parts) if parts[0].ndim > 1 else None
    return torch.cat([part if width is None else padded(part, width) for part in parts])


def padded(values: Tensor, width: int) -> Tensor:
    """With zeros, up to this length of the last dimension."""
    missing = width - values.shape[-1]
    return (
        torch.cat([values, values.new_zeros(*values.shape[:-1], missing)], -1)
        if missing
        else values
    )


def _kind(cycle: Cycle) -> object:
    """Equal for cycles whose diagnostics can be joined to one."""
    found = cycle.diagnostics
    if found.faults or found.analysis is not None:
        return object()
    return [None if (x := getattr(found, name)) is None else x.shape for name in _SUMMARISED]


def _scores(alike: Sequence[Cycle], sites: int | None) -> list[Tensor]:
    """The fields of a `Stack` from ``ess`` on. Time is taken for one more batch dimension."""
    (ensemble, joined, *_), count = alike[0], len(alike)
    if count > 1:
        names = [name for name in _SUMMARISED if getattr(joined, name) is not None]
        parts: Any = {name: torch.cat([getattr(x[1], name) for x in alike]) for name in names}
        size, members = joined.forecast.shape[:2]
        joined = Diagnostics(joined.forecast.new_empty(count * size, members, 0), **parts)
    series = ensemble.expand(count, *ensemble.shape)
    found = analysis_of(series, joined, sites)
    fields = [found.ess, found.log_likelihood, found.converged, found.misfit, found.rejected]
    if joined.analysis is not None:  # A user's own has no time, and need not have the last two.
        plain = analysis_of(series, replace(joined, analysis=None), sites)
        others = [None, None, None, plain.misfit, plain.rejected]
        fields = [other if x is None else x[None] for x, other in zip(fields, others, strict=True)]

    innovation = joined.standardised_innovation
    innovation = joined.forecast[:, 0, :0] if innovation is None else innovation
    innovation = Batch(series).unflatten(innovation.detach())
    worst = padded(innovation.abs().nan_to_num(0.0), innovation.shape[-1] + 1).amax(-1)
    return [*fields, ~innovation.isnan(), worst]  # type: ignore[list-item]
