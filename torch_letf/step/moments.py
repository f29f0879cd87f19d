"""The mean and the spread of ensembles, and their inflation, each by the fastest way."""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, centred, spread_of
from torch_letf.core.modes import needs_grad, traced
from torch_letf.kernels import moments as kernel
from torch_letf.kernels.launch import is_watched

WIDE = 8
"""The components from which on a pass over the members is fast without transposing them."""


def mean_and_spread(values: Tensor, fused: bool) -> tuple[Tensor, Tensor]:
    """Of ``(n, M, d)``, each ``(n, d)``."""
    if needs_grad(values) and not (traced() or is_watched(values)):
        return _RecordedMoments.apply(values, fused)
    if fused and kernel.takes(values):
        return kernel.mean_and_spread(values)
    values, dim = (values, 1) if values.shape[2] >= WIDE else (values.mT.contiguous(), 2)
    mean, anomalies = centred(values, dim)
    return mean.squeeze(dim), spread_of(anomalies, dim).squeeze(dim)


def inflate(values: Tensor, factor: Tensor, fused: bool) -> Tensor:
    """``(n, M, d)`` with its anomalies times a ``factor`` ``(n,)``."""
    if fused and kernel.takes(values, factor):
        return kernel.inflate(values, factor)
    return torch.addcmul(values, anomalies_of(values), (factor - 1).view(-1, 1, 1))


class _RecordedMoments(torch.autograd.Function):
    """Few losses use a run's spreads, so it prepares nothing for their gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, fused: bool) -> Any:
        mean, spread = mean_and_spread(values, fused)
        ctx.shape = values.shape
        ctx.save_for_backward(values, spread)
        ctx.set_materialize_grads(False)
        return mean, spread

    @staticmethod
    def backward(ctx: Any, of_mean: Tensor | None, of_spread: Tensor | None) -> Any:
        members = ctx.shape[1]
        found = None if of_mean is None else (of_mean / members).unsqueeze(1).expand(ctx.shape)
        if of_spread is None:
            return found, None
        values, spread = ctx.saved_tensors
        units = anomalies_of(values) / spread.where(spread > 0, 1.0).unsqueeze(1)
        by_spread = units * (of_spread / (members - 1)).unsqueeze(1)
        return by_spread if found is None else by_spread + found, None
