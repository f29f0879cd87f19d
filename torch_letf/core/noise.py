"""Noise with the covariance of an ensemble."""

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import cholesky, diagonal, magnitude, solve_lower
from torch_letf.core.precision import cast_like, product, to_float64


def mixture(
    rows: Tensor, beta: Tensor, batch: Batch, ridge: float = 1e-13, least: Tensor | None = None
) -> Tensor:
    """Σᵢ rowsᵢ β ξᵢⱼ / √(M − 1) for each member j, with standard normal ξ: equation 59's noise.

    Its covariance is right to within ``ridge``. Rows of low rank have roundings of eps / √ridge.
    """
    members, components = rows.shape[1:]
    if components < members:
        rows = _condensed(rows, ridge, least)
    scaled = rows * beta[:, None, None] / (members - 1) ** 0.5
    return product(batch.random(torch.randn, members, scaled.shape[1]), scaled)


def _condensed(rows: Tensor, ridge: float, least: Tensor | None) -> Tensor:
    """Qᵀ A, ``(batch, Nz, Nz)``, for an orthonormal basis Q of the columns of A.

    Random combinations of its Nz rows are distributed like those of A's M rows. Q comes from a
    Cholesky factor because that is smooth at any rank, where the derivative of QR is not.
    """
    columns = to_float64(rows.mT.contiguous())
    units = columns / magnitude(columns, 2)
    gram = product(units, units.mT)
    sizes = diagonal(gram).clamp_min(1)
    if least is not None:  # A column far below this size takes no part in the basis.
        sizes = sizes + (to_float64(least.mT) / magnitude(columns, 2)).clamp_max(1e100)[..., 0] ** 2
    gram = gram + torch.diag_embed(ridge * sizes)
    basis = solve_lower(cholesky(gram), units)
    return cast_like(product(basis, columns.mT), rows)
