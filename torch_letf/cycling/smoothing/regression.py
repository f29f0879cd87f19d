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
from torch_letf.core.linalg import (
    anomalies_of,
    cholesky,
    identity,
    orthonormal_basis,
    polar,
    solve_lower,
    spread_of,
)
from torch_letf.core.modes import needs_grad
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.localization import Localization
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, SiteLayout, map_sites
from torch_letf.observation.observation import Observation
from torch_letf.step.failures.crashes import too_few
from torch_letf.step.innovations import window

_ROUNDINGS = 4  # Of a forecast's size: what differs by less between members tells nothing.
_FLOOR = 0.1  # Of R. With 0.02, a narrow step taper does worse than the filter on Lorenz-96.
_GRADED = 1e-8  # R of a site's own, if k ≥ M. Rows that differ more in weight spoil the gradient.
_TIE = 0.01  # Of A, added to S: where S has no spread, the members keep their order.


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

    def sharpened(self) -> "Fit":
        """Fitted twice. That drops the directions that a singular A has from rounding alone."""
        twice = self.own @ self.left
        return Fit(self.left, twice @ self.own, twice @ self.other)

    def aligned(self) -> Tensor:
        """``own`` for A Q, where the orthogonal Q brings A's members nearest to those of S."""
        basis = orthonormal_basis(self.left)
        own, other = self.own @ basis, anomalies_of(self.other, 2) + _TIE * self.own
        return own @ polar(other.mT @ (self.left.mT @ self.left @ own)).mT


def sites_of(localization: Localization | None, batch: Batch) -> SiteLayout:
    """The sites, with the state's own components for neighbours."""
    if localization is None:
        return ONE_SITE
    return localization.layout(Observation(batch.like.new_zeros(batch.like.shape[-1]), 1.0), batch)


def survivors(ensemble: Tensor, replaced: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of ``(batch, M, Nz)`` without the ``replaced``, and anomalies of its covariance.

    An entry that would have too few members left keeps them all.
    """
    anomalies = anomalies_of(ensemble)
    mean = ensemble[:, :1] - anomalies[:, :1]
    if replaced is None:
        return mean, anomalies
    kept = (~replaced | too_few(replaced)[:, None])[..., None].to(ensemble.dtype)
    count = kept.sum(1, keepdim=True)
    offset = (anomalies * kept).sum(1, keepdim=True) / count
    return mean + offset, (anomalies - offset) * kept * ((kept.shape[1] - 1) / (count - 1)).sqrt()


def regressed(
    use: Callable[[Fit, Tensor], Tensor],
    values: Tensor,
    forecast: tuple[Tensor, Tensor, Tensor],
    layout: SiteLayout,
    ridge: float,
) -> Tensor:
    """What ``use`` makes of each site's fit and its rows of ``values``, ``(batch, Nz, any)``.

    Args:
        use: From a fit and rows ``(n, d, q)`` to ``(n, d, any)``.
        values: ``(batch, Nz, q)``.
        forecast: Its mean ``(batch, 1, Nz)``, and A and S as ``(batch, M, Nz)``.
        layout: From `sites_of`.
        ridge: The least root of R. It is the same for all components, because with k ≥ M it weighs
            them. Only one with far more rounding than most gets a larger one.
    """
    mean, anomalies, other = (x.mT for x in forecast)
    count, spread = anomalies.shape[2], spread_of(anomalies, 2)
    unit = spread.where(spread > 0, 1.0)
    rounding = _ROUNDINGS * torch.finfo(mean.dtype).eps * mean.abs() / unit
    rounding = rounding.detach().where(spread > 0, 0.0)
    usual = rounding.sort(1).values[:, (rounding.shape[1] - 1) // 2, None]
    error = rounding.maximum((4 * usual).clamp_max(50 * ridge)).clamp(ridge, 1e3)
    table = torch.cat([anomalies / unit, other.where(spread > 0, 0.0) / unit, error], 2)

    size = table.shape[1]
    numbers = torch.arange(size, device=table.device).expand(len(table), -1)

    def at(chunk: Chunk) -> list[Tensor]:
        rows = to_float64(chunk.gather(values, chunk.block.components))
        (near,), taper = window(chunk, table)
        if taper is None:
            return [cast_like(use(_fit(near).sharpened(), rows), values)]
        site, seen = (chunk.gather(numbers, x) for x in chunk.block[2:4])
        near = _tapered(near, taper, (seen[:, :, None] == site[:, None]).any(2, True), size)
        return [cast_like(use(_fit(near), rows), values)]

    def elements(block: Block) -> int:
        own, near = (size if x is None else x.shape[1] for x in block[2:4])
        return max(own * values.shape[2], (near + count) * 4 * min(near, count))

    return map_sites(at, layout, table, elements, needs_grad(table, values), by_component=1)[0]


def _tapered(near: Tensor, taper: Tensor, own: Tensor, components: int) -> Tensor:
    """A site's rows of A, S and the root of R, with its taper in that last column.

    Only the whole state determines a forecast. An exact fit to a part of it would magnify what the
    rest adds, from cycle to cycle. So R has a floor, but for the site's ``own`` components.
    """
    variance = (1 / taper.where(taper > 0, 1.0) - 1).clamp_min(_FLOOR)
    variance = variance.masked_fill(own, _GRADED if near.shape[1] >= near.shape[2] // 2 else 0.0)
    variance = variance.masked_fill((taper >= 1).sum(1, keepdim=True) == components, 0.0)
    return torch.cat([near[..., :-1] * (taper > 0), (near[..., -1:] ** 2 + variance).sqrt()], 2)


def _fit(near: Tensor) -> Fit:
    """By QR, since the Gram matrix would lose a small ridge."""
    count = near.shape[2] // 2
    near, error = to_float64(near).split([2 * count, 1], 2)
    anomalies, other = (near / (error * (count - 1) ** 0.5)).split(count, 2)
    size = anomalies.shape[1]
    eye = identity(min(size, count), near).expand(len(near), -1, -1)
    if size < count:
        basis, triangle = _qr(torch.cat([anomalies.mT, eye], 1))
        left = basis[:, :count]
        return Fit(left, left.mT, torch.linalg.solve_triangular(triangle.mT, other, upper=False))
    basis, triangle = _qr(torch.cat([anomalies, eye], 1))
    both = basis[:, :size].mT @ torch.cat([anomalies, other], 2)
    return Fit(eye, *torch.linalg.solve_triangular(triangle, both, upper=True).split(count, 2))


def _qr(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Of full rank. CUDA forms Q one matrix at a time, but R for the whole batch."""
    if columns.is_cpu:
        return torch.linalg.qr(columns)
    rough = torch.linalg.qr(columns.detach(), mode="r").R
    rows = solve_lower(rough.mT, columns.mT)
    # A pass of Cholesky QR restores the orthogonality that this loses, and gives the derivative.
    lower = cholesky(rows @ rows.mT)
    return solve_lower(lower, rows).mT, lower.mT @ rough
