"""The adjoint of the Riccati equation: scaled steps, then Smith's doubling in float64."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import identity, magnitude, norm, solve
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.solvers.iteration import iterate, keep_better, select
from torch_letf.solvers.riccati_steps import (
    DAMPING,
    FLOOR,
    PROGRESS,
    SHIFT,
    STRIDE,
    Equation,
    double,
    without_means,
)

_LIMIT = 45
_SHARPER = 1e-2  # Of the tolerance, for the roots that a gradient is sensitive to.


class _Adjoint(NamedTuple):
    adjoint: Tensor
    error: Tensor
    residual: Tensor


class _Series(NamedTuple):
    best: Tensor
    least: Tensor
    total: Tensor
    cayley: Tensor


def solve_adjoint(
    root: Tensor, right: Tensor, tol: float, target_of: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The symmetric Λ with Xᵀ Λ + Λ X = right, up to terms 1eᵀ + e1ᵀ, which change no gradient.

    Row i reaches the gradient in proportion to sᵢ, so errors are weighted by it. The equation is
    singular in the rows of zero weights, which therefore never hold the iteration up.

    Where scaled steps fail, X has small eigenvalues. A loose tolerance leaves those unresolved, and
    Λ depends on their inverses, so X is solved further there, towards ``target_of(rows)``. It is
    returned beside Λ.
    """
    precision = torch.finfo(root.dtype)
    tol = max(tol, 10 * precision.eps)
    spread = torch.linalg.vector_norm(root, dim=2, keepdim=True) + precision.tiny**0.25
    share = spread / spread.sum(1, keepdim=True)
    size = magnitude(right)
    right = drop_gauge(right / size, share)
    allowed = 3 * tol * norm(right * spread) + precision.tiny
    inverse_step = (spread + spread.mT).add_(FLOOR)

    state = _Adjoint(torch.zeros_like(right), torch.full_like(allowed, torch.inf), right.clone())
    constants = root, right, allowed, spread, share, inverse_step
    adjoint, error = iterate(_relax, state, constants, limit=_LIMIT, stride=STRIDE, results=2)
    left = (~(error <= 1)).nonzero()[:, 0]
    if len(left):
        rough, *problem = map(to_float64, select(left, (root, right, spread, share)))
        target = target_of(left)
        allowed = norm(target) * max(tol * _SHARPER, 1e-12)
        sharp = double(without_means(rough), Equation(target, allowed, target[:, :0]), _LIMIT)[0]
        adjoint[left] = cast_like(_smith(tol, sharp, *problem), root)
        root = root.index_copy(0, left, cast_like(sharp, root))
    return adjoint.mul_(size), root


def drop_gauge(matrices: Tensor, share: Tensor) -> Tensor:
    """(I − 1pᵀ) matrices (I − p1ᵀ) in place: the adjoint of the steps' projection."""
    means = share.mT @ matrices
    means = means - (means @ share) / 2
    return matrices.sub_(means).sub_(means.mT)


def _relax(steps: int, state: _Adjoint, constants: tuple[Tensor, ...]) -> tuple[_Adjoint, Tensor]:
    """The adjoint of the scaled Euler step."""
    adjoint, before, residual = state
    root, right, allowed, spread, share, inverse_step = constants
    for _ in range(steps):
        product = adjoint.addcdiv_(residual, inverse_step, value=DAMPING) @ root
        residual = drop_gauge(torch.sub(right, product, out=residual).sub_(product.mT), share)
    error = norm(residual * spread) / allowed
    return _Adjoint(adjoint, error, residual), (error > 1) & (error < PROGRESS * before)


def _smith(tol: float, root: Tensor, right: Tensor, spread: Tensor, share: Tensor) -> Tensor:
    """Smith's doubling of the series Λ = Σ (Cᵀ)ᵏ Λ₀ Cᵏ, where C is the Cayley transform of X."""
    eye = identity(root.shape[1], root)
    # The rank-one term removes the null vector, and picks the solution with Λp = 0.
    inverse = solve(root + (share - root @ share) + SHIFT * eye, eye)
    first = 2 * SHIFT * inverse.mT @ right @ inverse
    never = torch.full_like(first[:, 0, 0], torch.inf)
    state = _Series(first.clone(), never, first, eye - 2 * SHIFT * inverse)
    advance, constants = partial(_smith_steps, tol), (spread.square(),)
    return iterate(advance, state, constants, limit=_LIMIT, stride=2, results=1)[0]


def _smith_steps(
    tol: float, steps: int, state: _Series, constants: tuple[Tensor]
) -> tuple[_Series, Tensor]:
    (best, least, total, cayley), (weight,) = state, constants
    for _ in range(steps):
        term = cayley.mT @ total @ cayley
        total, cayley = total + term, cayley @ cayley
    # An X that is only within `tol` can have slightly negative eigenvalues, for which the series
    # diverges in the end. It is then cut at its smallest term.
    change = norm(term * weight) / norm(total * weight)
    best, least = keep_better(total, change, best, least)
    return _Series(best, least, total, cayley), change > tol
