"""Scores of an estimate or an ensemble against the truth."""

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor, fits, widened

__all__ = ["crps", "rank_histogram", "rmse"]


def rmse(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """The root mean square error over the last dimension.

    Args:
        estimate: ``(..., Nz)``.
        truth: ``(..., Nz)``. Either one may be broadcast to the other.

    Returns:
        ``(...)``.
    """
    estimate = widened(as_tensor(estimate, "estimate"))
    error = estimate - _as_truth(truth, estimate, "estimate")
    return torch.linalg.vector_norm(error, dim=-1) / error.shape[-1] ** 0.5


def crps(ensemble: ArrayLike, truth: ArrayLike) -> Tensor:
    """The continuous ranked probability score of the members' empirical distribution.

    It is mean |zᵢ − y| − mean |zᵢ − zⱼ| / 2, found by sorting.

    Args:
        ensemble: ``(..., M, Nz)``.
        truth: ``(..., Nz)``. Either batch may be broadcast to the other.

    Returns:
        ``(..., Nz)``.
    """
    errors = _errors(ensemble, truth)
    members = errors.shape[-1]
    odd = torch.arange(1 - members, members, 2, device=errors.device)
    return errors.abs().mean(-1) - (errors.sort().values * odd).sum(-1) / members**2


def rank_histogram(ensemble: ArrayLike, truth: ArrayLike) -> Tensor:
    """How often 0, 1, ..., M members lie below the truth. It is flat if the spread is right.

    Members equal to the truth count half, rounded down. Cases with a NaN are left out.

    Args:
        ensemble: ``(..., M, Nz)``.
        truth: ``(..., Nz)``. Either batch may be broadcast to the other.

    Returns:
        Counts over all entries and components, ``(M + 1,)``.
    """
    errors = _errors(ensemble, truth)
    ranks = (errors < 0).sum(-1) + (errors == 0).sum(-1) // 2
    return ranks[~errors.isnan().any(-1)].bincount(minlength=errors.shape[-1] + 1)


def _errors(ensemble: ArrayLike, truth: ArrayLike) -> Tensor:
    """Members minus truth, ``(..., Nz, M)``."""
    members = widened(as_tensor(ensemble, "ensemble"))
    if members.ndim < 2 or members.shape[-2] == 0:
        raise ValueError(f"ensemble has shape {tuple(members.shape)}; pass (..., M, Nz)")
    return members.mT - _as_truth(truth, members[..., 0, :], "one member")[..., None]


def _as_truth(truth: ArrayLike, like: Tensor, other: str) -> Tensor:
    truth = as_tensor(truth, "truth")
    # Never both ways at once, which would compare every estimate with every truth.
    nested = fits(truth.shape, like.shape) or fits(like.shape, truth.shape)
    if like.ndim == 0 or truth.shape[-1:] != like.shape[-1:] or not nested:
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} but {other} has {tuple(like.shape)}; give both "
            "the shape (..., Nz), with ones in the leading dimensions of the one that is shared"
        )
    return truth.to(like)
