"""Regressing, site by site, an ensemble on the forecast that was made from it.

With anomalies X ``(n, d, M)`` of a site's components and A ``(n, k, M)`` of the forecast's near it,
the regression is J = X Aᵀ (A Aᵀ + (M − 1) R)⁻¹. Each row of A is in units of its own spread. R is
diagonal: a taper ρ gives 1 / ρ − 1, which multiplies a lone component's coefficient by ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of, identity, orthonormal_basis, polar, spread_of
from torch_letf.core.modes import recording
from torch_letf.core.precision import precise, restored
from torch_letf.localization import Localization
from torch_letf.localization.sites import ONE_SITE, Chunk, Layout
from torch_letf.observation.observation import Observation
from torch_letf.step.innovations import window

_ROUNDINGS = 4  # Of a forecast's size: what differs by less between members tells nothing.


class Fit(NamedTuple):
    """J A and J S as weights of the members, in float64, with r the smaller of k and M.

    Attributes:
        left: ``(n, M, r)``.
        own: ``(n, r, M)``, such that J A = X ``left`` ``own``.
        other: Likewise for S, other values of the forecast's components.
    """

    left: Tensor
    own: Tensor
    other: Tensor

    def free(self) -> Tensor:
        """The share of the members' M − 1 degrees of freedom that J leaves, ``(n, 1, 1)``."""
        used = (self.left * self.own.mT).sum((1, 2), keepdim=True)
        return 1 - used / (self.left.shape[1] - 1)

    def aligned(self) -> Tensor:
        """``own`` for A Q, where the orthogonal Q brings A's members nearest to those of S."""
        basis = orthonormal_basis(self.left)
        return self.own @ basis @ polar(self.other.mT @ (self.left.mT @ basis)).mT


def sites_of(localization: Localization | None, batch: Batch) -> Layout:
    """The sites, with the state's own components for neighbours."""
    if localization is None:
        return ONE_SITE
    return localization.layout(Observation(batch.like.new_zeros(batch.like.shape[-1]), 1.0), batch)


def survivors(ensemble: Tensor, replaced: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of ``(batch, M, Nz)`` without the ``replaced``, and anomalies of its covariance."""
    anomalies = anomalies_of(ensemble)
    mean = ensemble[:, :1] - anomalies[:, :1]
    if replaced is None:
        return mean, anomalies
    kept = (~replaced)[..., None].to(ensemble.dtype)
    count = kept.sum(1, keepdim=True)
    offset = (anomalies * kept).sum(1, keepdim=True) / count
    return mean + offset, (anomalies - offset) * kept * ((kept.shape[1] - 1) / (count - 1)).sqrt()


def regressed(
    use: Callable[[Fit, Tensor], Tensor],
    values: Tensor,
    forecast: tuple[Tensor, Tensor, Tensor],
    layout: Layout,
    ridge: float,
) -> Tensor:
    """What ``use`` makes of each site's fit and its rows of ``values``, ``(batch, Nz, any)``.

    Args:
        use: From a fit and rows ``(n, d, q)`` to ``(n, d, any)``.
        values: ``(batch, Nz, q)``.
        forecast: Its mean ``(batch, 1, Nz)``, and A and S as ``(batch, M, Nz)``.
        layout: From `sites_of`.
        ridge: The least root of R. It is the same for all components, because with k ≥ M it weighs
            them. Only a component whose spread is nearly all rounding gets a larger one.
    """
    mean, anomalies, other = (x.mT for x in forecast)
    count, spread = anomalies.shape[2], spread_of(anomalies, 2)
    unit = spread.where(spread > 0, 1.0)
    rounding = _ROUNDINGS * torch.finfo(mean.dtype).eps * mean.abs() / unit
    error = rounding.detach().clamp(ridge, 1e3)
    table = torch.cat([anomalies / unit, other.where(spread > 0, 0.0) / unit, error], 2)

    def at(chunk: Chunk) -> Tensor:
        rows = precise(chunk.gather(values, chunk.block.components))
        return restored(use(_fit(*window(table, chunk), count), rows), values)

    results, recorded = [], recording(table, values)
    for block in layout.blocks:
        own, near = (table.shape[1] if x is None else x.shape[1] for x in block[2:4])
        elements = max(own * values.shape[2], (near + count) * 4 * min(near, count))
        results.append([at(chunk) for chunk in block.chunks(len(table), elements, table, recorded)])
    return layout.by_component(results)


def _fit(near: Tensor, taper: Tensor | None, count: int) -> Fit:
    """By QR, since the Gram matrix would lose a small ridge."""
    near, error = precise(near).split([2 * count, 1], 2)
    if taper is not None:
        taper = precise(taper)
        variance = error.square() + (1 / taper.where(taper > 0, 1.0) - 1).clamp_min(0)
        near, error = near * (taper > 0), variance.sqrt()
    anomalies, other = (near / (error * (count - 1) ** 0.5)).split(count, 2)
    size = anomalies.shape[1]
    eye = identity(min(size, count), near).expand(len(near), -1, -1)
    if size < count:
        basis, triangle = torch.linalg.qr(torch.cat([anomalies.mT, eye], 1))
        left = basis[:, :count]
        return Fit(left, left.mT, torch.linalg.solve_triangular(triangle.mT, other, upper=False))
    basis, triangle = torch.linalg.qr(torch.cat([anomalies, eye], 1))
    both = basis[:, :size].mT @ torch.cat([anomalies, other], 2)
    return Fit(eye, *torch.linalg.solve_triangular(triangle, both, upper=True).split(count, 2))
