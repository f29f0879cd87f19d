"""Collecting a run's statistics. Small ensembles are stacked first, which saves many calls."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import widened
from torch_letf.core.linalg import all_finite
from torch_letf.cycling.cycles import Cycle

_CYCLES_A_STACK = 100
_BYTES_A_STACK = 2**20


class Stack(NamedTuple):
    """The statistics of some cycles, time first, named as in `Run`. ``rejected`` is a count."""

    mean: Tensor
    spread: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    forecast_mean: Tensor
    forecast_spread: Tensor
    misfit: Tensor
    rejected: Tensor


def stack_size(ensemble: Tensor) -> int:
    """How many such ensembles to gather before their moments are taken."""
    return max(1, min(_CYCLES_A_STACK, _BYTES_A_STACK // max(1, ensemble.nbytes)))


def moments(ensembles: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The means and the spreads of ensembles ``(..., M, Nz)``, as ``(K, ..., Nz)``."""
    parts = [ensemble.mT for ensemble in ensembles]
    rows = widened(torch.stack(parts) if len(parts) > 1 else parts[0].contiguous()[None])
    sound = None
    if rows.requires_grad and not all_finite(rows):  # Keep 0 × NaN out of the others' gradients.
        sound = rows.isfinite().all(-1)
        rows = rows.where(sound[..., None], 0.0)
    shifted = rows - rows[..., :1]
    offset = shifted.mean(-1, keepdim=True)
    spread = torch.linalg.vector_norm(shifted - offset, dim=-1) / (rows.shape[-1] - 1) ** 0.5
    found = [rows[..., 0] + offset[..., 0], spread]
    mean, spread = (x if sound is None else x.where(sound, torch.nan) for x in found)
    return mean.to(ensembles[0].dtype), spread.to(ensembles[0].dtype)


def stacked(cycles: list[Cycle], gated: bool) -> Stack:
    analyses = [cycle.analysis for cycle in cycles]
    ess, score, converged = (
        torch.stack([getattr(analysis, name) for analysis in analyses])
        for name in ("ess", "log_likelihood", "converged")
    )
    unknown = torch.full_like(score[0].detach(), torch.nan)  # A subclass's analyse may give none.
    misfit = torch.stack([unknown if a.misfit is None else a.misfit for a in analyses])
    rejected = torch.zeros_like(misfit.detach())
    if gated:
        counts = [rejected[0] if a.rejected is None else a.rejected.sum(-1) for a in analyses]
        rejected = torch.stack([count.to(misfit.dtype) for count in counts])
    after, before = moments([a.ensemble for a in analyses]), moments([c.forecast for c in cycles])
    return Stack(*after, ess, score, converged, *before, misfit, rejected)


def joined(stacks: list[Stack]) -> Stack:
    return stacks[0] if len(stacks) == 1 else Stack(*map(torch.cat, zip(*stacks, strict=True)))
