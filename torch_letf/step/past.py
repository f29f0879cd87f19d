"""Keeping past states tied to the present one, so that later observations still reach them."""

from torch import Tensor

from torch_letf.core.linalg import anomalies_of, magnitude


def follow_clipping(past: Tensor, free: Tensor, clipped: Tensor) -> Tensor:
    """Move each component's past ``(batch, Nz, L, M)`` by its regression on the ``free`` one."""
    before, after = (anomalies_of(x).mT[:, :, None] for x in (free, clipped))
    unit = magnitude(before, 3)
    before, change = before / unit, (after - before) / unit
    variance = before.square().sum(3, keepdim=True)
    covariance = (anomalies_of(past, 3) * before).sum(3, keepdim=True)
    return past + covariance / variance.where(variance > 0, 1.0) * change
