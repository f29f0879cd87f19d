"""Inflation and rejuvenation, on ensembles ``(batch, M, Nz)``."""

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of, diagonal, magnitude

_JITTER = 1e-13


def inflate(ensemble: Tensor, factor: Tensor) -> Tensor:
    """Multiply the anomalies by ``factor``, ``(batch,)``."""
    return torch.addcmul(ensemble, anomalies_of(ensemble), factor[:, None, None] - 1)


def rejuvenate(ensemble: Tensor, forecast: Tensor, beta: Tensor, batch: Batch) -> Tensor:
    """Add Σᵢ (zᵢᶠ − z̄ᶠ) β ξᵢⱼ / √(M − 1) to member j, with standard normal ξ."""
    members, components = forecast.shape[1:]
    anomalies = anomalies_of(forecast)
    if components < members:
        anomalies = _condensed(anomalies)
    scaled = anomalies * (beta / (members - 1) ** 0.5)[:, None, None]
    return torch.baddbmm(ensemble, batch.random(torch.randn, members, scaled.shape[1]), scaled)


def _condensed(anomalies: Tensor) -> Tensor:
    """Qᵀ A, ``(batch, Nz, Nz)``, for an orthonormal basis Q of the columns of A.

    Random combinations of its Nz rows are distributed like those of A's M rows. Q comes from a
    Cholesky factor because that is smooth at any rank, where the derivative of QR is not.
    """
    rows = anomalies.mT.contiguous().double()
    units = rows / magnitude(rows, 2)
    gram = units @ units.mT
    gram = gram + torch.diag_embed(_JITTER * diagonal(gram).clamp_min(1))
    basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, units, upper=False)
    return (basis @ rows.mT).to(anomalies.dtype)
