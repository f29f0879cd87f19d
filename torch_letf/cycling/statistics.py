"""The statistics of cycles. Small ones are stacked first, which saves many calls."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.linalg import all_finite
from torch_letf.step.analysis import analysis_of
from torch_letf.step.types import Outcome

BYTES_A_STACK = 2**20
_SUMMARISED = "log_weights", "log_likelihood", "surprise", "rejected"


class Cycle(NamedTuple):
    """What one cycle gives: its analysis in the caller's shape, and the flat outcome behind it."""

    ensemble: Tensor
    outcome: Outcome


class Stack(NamedTuple):
    """The statistics of some cycles, time first, named as in `Run`.

    Attributes:
        rejected: ``(K, ..., Ny)``, as wide as the widest observation.
        used: Likewise, the values that were assimilated and have a variance.
        worst: The largest surprise among those, ``(K, ...)``.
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


def stacked(cycles: Sequence[Cycle], sites: int | None) -> Stack:
    """``sites`` is the number of the weights' sites, if they are localized."""
    shape = (len(cycles), *cycles[0].ensemble.shape[:-2], cycles[0].ensemble.shape[-1])
    after = moments([cycle.ensemble for cycle in cycles])
    before = [x.view(shape) for x in moments([cycle.outcome.forecast for cycle in cycles])]
    if len(cycles) == 1:
        return Stack(*after, *before, *_scores(cycles, sites))
    parts = [_scores(list(alike), sites) for _, alike in itertools.groupby(cycles, _kind)]
    return Stack(*after, *before, *map(concatenated, zip(*parts, strict=True)))


def moments(ensembles: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The means and the spreads of ensembles ``(..., M, Nz)``, as ``(K, ..., Nz)``."""
    stack = torch.stack(list(ensembles)) if len(ensembles) > 1 else ensembles[0][None]
    rows, sound = at_least_float32(stack.mT.contiguous()), None
    if rows.requires_grad and not all_finite(rows):  # Keep 0 × NaN out of the others' gradients.
        sound = rows.isfinite().all(-1)
        rows = rows.where(sound[..., None], 0.0)
    shifted = rows - rows[..., :1]
    offset = shifted.mean(-1, keepdim=True)
    spread = torch.linalg.vector_norm(shifted - offset, dim=-1) / (rows.shape[-1] - 1) ** 0.5
    found = [rows[..., 0] + offset[..., 0], spread]
    mean, spread = (x if sound is None else x.where(sound, torch.nan) for x in found)
    return mean.to(stack.dtype), spread.to(stack.dtype)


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
    """Equal for cycles whose outcomes can be joined to one."""
    outcome = cycle.outcome
    if outcome.faults or outcome.analysis is not None:
        return object()
    return [None if (x := getattr(outcome, name)) is None else x.shape for name in _SUMMARISED]


def _scores(alike: Sequence[Cycle], sites: int | None) -> list[Tensor]:
    """The fields of a `Stack` from ``ess`` on. Time is taken for one more batch dimension."""
    (ensemble, outcome), count = alike[0], len(alike)
    if count > 1:
        names = [name for name in _SUMMARISED if getattr(outcome, name) is not None]
        parts = {name: torch.cat([getattr(x.outcome, name) for x in alike]) for name in names}
        size, members = outcome.forecast.shape[:2]
        like = outcome.forecast.new_empty(count * size, members, 0)
        outcome = outcome._replace(**parts, forecast=like, replaced=None)  # type: ignore[arg-type]
    series = ensemble.expand(count, *ensemble.shape)
    found = analysis_of(series, outcome, sites)
    fields = [found.ess, found.log_likelihood, found.converged, found.misfit, found.rejected]
    if outcome.analysis is not None:  # A user's own has no time, and need not have the last two.
        plain = analysis_of(series, outcome._replace(analysis=None), sites)
        others = [None, None, None, plain.misfit, plain.rejected]
        fields = [other if x is None else x[None] for x, other in zip(fields, others, strict=True)]

    surprise = outcome.forecast[:, 0, :0] if outcome.surprise is None else outcome.surprise
    surprise = Batch(series).unflatten(surprise.detach())
    worst = padded(surprise.abs().nan_to_num(0.0), surprise.shape[-1] + 1).amax(-1)
    return [*fields, ~surprise.isnan(), worst]  # type: ignore[list-item]
