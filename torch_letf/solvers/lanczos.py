"""The Kalman update of many single components, each with its own weights for the same values.

With Y ``(k, M)`` and a component's weights W, its anomalies x need only x A⁻¹ and x A^(-1/2) for
A = I + YᵀWY. Lanczos' method gets both from products with A, which for all components together are
two matrix products with Y. So no component's own M × M matrix is ever formed.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

LARGEST = 1e6
"""The norm of A up to which the root's quadrature holds, and the products keep enough digits."""

_SHIFTS = 24  # The quadrature's relative error is about exp(−2π² × 24 / (ln LARGEST + 3)).


def solve(y: Tensor, weights: Tensor, x: Tensor, tol: float, root: bool) -> tuple[Tensor, ...]:
    """x A⁻¹, x A^(-1/2) if ``root`` and else x A⁻¹ again, and whether each row has converged.

    Args:
        y: ``(batch, k, M)``.
        weights: ``(batch, n, k)``.
        x: ``(batch, n, M)``.
        tol: For the residual, relative to x. Each row stops by itself.
        root: Whether the root is wanted.
    """
    length = x.norm(dim=2, keepdim=True)
    mild = torch.bmm(weights, y.square().sum(2, keepdim=True)) < LARGEST  # By the trace.
    going = mild & (length > 0)
    basis, diagonal, beside = [(x / length).where(going, 0.0)], [], [torch.zeros_like(length)]
    pivot, residual, across = torch.ones_like(length), torch.ones_like(length), y.mT.contiguous()
    for _ in range(2 * x.shape[2]):  # Rounding makes the basis skew, which only costs steps.
        image = torch.bmm(torch.bmm(basis[-1], across).mul_(weights), y)  # Times A − I.
        if len(basis) > 1:
            image.addcmul_(beside[-1], basis[-2], value=-1)
        along = torch.linalg.vecdot(image, basis[-1]).unsqueeze(2)
        rest = image.addcmul_(along, basis[-1], value=-1).norm(dim=2, keepdim=True)
        diagonal.append(1 + along)
        pivot = diagonal[-1] - beside[-1].square() / pivot
        residual = residual * rest / pivot
        going = going & (residual > tol)
        if not going.any():
            break
        beside.append(rest.where(going, 0.0))
        basis.append(image.mul_(rest.reciprocal().where(going, 0.0)))
    steps = len(diagonal)
    shifts, factors = (x.new_tensor(part) for part in _quadrature(root))
    columns = _first_columns(diagonal, beside[:steps], shifts)
    mixtures = [torch.cat([column[..., :1], column @ factors], 2) for column in columns]
    found = length.unsqueeze(3) * (torch.stack(mixtures, 3) @ torch.stack(basis[:steps], 2))
    return found[:, :, 0], found[:, :, 1], (mild & ~going).squeeze(2)


def _first_columns(diagonal: list[Tensor], beside: list[Tensor], shifts: Tensor) -> list[Tensor]:
    """(T + σ I)⁻¹ e₁ for the tridiagonal T and every shift σ, by elimination from the bottom."""
    pivots = [diagonal[-1] + shifts]
    for here, below in zip(diagonal[-2::-1], beside[:0:-1], strict=True):
        pivots.append(here + shifts - below.square() / pivots[-1])
    column = [1 / pivots.pop()]
    for above in beside[1:]:
        column.append(-above * column[-1] / pivots.pop())
    return column


@functools.cache
def _quadrature(root: bool) -> tuple[np.ndarray, np.ndarray]:
    """Shifts σ, of which the first is 0, and factors f ``(shifts, 1)``: Σ f / (λ + σ) = λ^(-1/2).

    It is the midpoint rule for λ^(-1/2) = (2 / π) ∫ dt / (λ + t²), with t = sn u / cn u.
    """
    if not root:
        return np.zeros(1), np.ones((1, 1))
    from scipy.special import ellipj, ellipk

    parameter = 1 - 1 / LARGEST
    step = ellipk(parameter) / _SHIFTS
    sn, cn, dn, _ = ellipj(step * (np.arange(_SHIFTS) + 0.5), parameter)
    return np.append(0, (sn / cn) ** 2), np.append(0, 2 / math.pi * step * dn / cn**2)[:, None]
