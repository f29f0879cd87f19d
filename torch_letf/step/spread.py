"""Relaxation, inflation, rejuvenation and jitter, on ensembles ``(batch, M, Nz)``."""

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import (
    anomalies_of,
    cholesky,
    diagonal,
    magnitude,
    solve_lower,
    spread_of,
)
from torch_letf.core.precision import cast_like, product, to_float64


def relax(ensemble: Tensor, forecast: Tensor, weight: Tensor) -> Tensor:
    """Make each component's spread (1 − r) σᵃ + r σᶠ, for r = ``weight``, ``(batch,)``."""
    anomalies = anomalies_of(ensemble)
    now, before = spread_of(anomalies), spread_of(anomalies_of(forecast))
    units = anomalies / now.where(now > 0, 1.0)
    return torch.addcmul(ensemble, units, (before - now) * weight[:, None, None])


def inflate(ensemble: Tensor, factor: Tensor) -> Tensor:
    """Multiply the anomalies by ``factor``, ``(batch,)``."""
    return torch.addcmul(ensemble, anomalies_of(ensemble), factor[:, None, None] - 1)


def mixture(rows: Tensor, beta: Tensor, batch: Batch, ridge: float = 1e-13) -> Tensor:
    """Σᵢ rowsᵢ β ξᵢⱼ / √(M − 1) for each member j, with standard normal ξ.

    Its covariance is right to within ``ridge``. Rows of low rank have roundings of eps / √ridge.
    """
    members, components = rows.shape[1:]
    scaled = (_condensed(rows, ridge) if components < members else rows) * beta[:, None, None]
    return product(
        batch.random(torch.randn, members, scaled.shape[1]), scaled / (members - 1) ** 0.5
    )


def _condensed(rows: Tensor, ridge: float) -> Tensor:
    """Qᵀ A, ``(batch, Nz, Nz)``, for an orthonormal basis Q of the columns of A.

    Random combinations of its Nz rows are distributed like those of A's M rows. Q comes from a
    Cholesky factor because that is smooth at any rank, where the derivative of QR is not.
    """
    columns = to_float64(rows.mT.contiguous())
    units = columns / magnitude(columns, 2)
    gram = product(units, units.mT)
    gram = gram + torch.diag_embed(ridge * diagonal(gram).clamp_min(1))
    basis = solve_lower(cholesky(gram), units)
    return cast_like(product(basis, columns.mT), rows)
