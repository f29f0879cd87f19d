"""Correlated Gaussian errors: checking a covariance, and taking it apart."""

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.linalg import cholesky, diagonal, identity, is_spelled_out
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like, to_linalg_device

_ASYMMETRY = 1e-4  # Of a correlation: more than rounding, even in float32.


def standardised(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Standard deviations and correlations. A component with no variance counts as N(0, 1)."""
    covariance = at_least_float32(covariance)
    known = diagonal(covariance) > 0
    covariance = among(known, covariance)
    deviation = diagonal(covariance).sqrt()
    return deviation, covariance / deviation[..., None] / deviation[..., None, :]


def among(kept: Tensor, matrices: Tensor) -> Tensor:
    """``matrices`` with the identity in the rows and columns that are not ``kept``."""
    return matrices.where(kept[..., None] & kept[..., None, :], identity(kept.shape[-1], matrices))


def correlation_root(correlation: Tensor) -> Tensor:
    """The lower Cholesky factor."""
    symmetric = (correlation + correlation.mT) / 2
    if is_spelled_out(symmetric):  # It has NaN where it fails.
        return cholesky(symmetric)
    root, failure = torch.linalg.cholesky_ex(to_linalg_device(symmetric))
    if traced():
        root = root.masked_fill(failure[..., None, None] > 0, torch.nan)
    elif failure.any():
        raise ValueError(
            f"covariance is not positive definite in {correlation.dtype} (from its leading "
            f"{int(failure.max())} rows on); check it, or add a small number to its diagonal"
        )
    return cast_like(root, correlation)


def check_covariance(covariance: Tensor) -> None:
    _, correlation = standardised(covariance)
    asymmetry = (correlation - correlation.mT).abs()
    if not (asymmetry <= _ASYMMETRY).all():
        raise ValueError(
            f"covariance is not symmetric and finite: its correlations differ from their mirror "
            f"images by up to {asymmetry.max().item():g}; pass the covariance, not a factor of it"
        )
    correlation_root(correlation)
