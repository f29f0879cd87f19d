"""Iterations for X Xᵀ = S with X − B symmetric, and for the adjoint of that equation.

All matrices have vanishing row and column sums, and S is scaled to a diagonal of at most 1. Each
equation gets cheap scaled steps first, and doubling in float64 for what those leave unsolved.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_letf.core.linalg import diagonal, identity, magnitude, norm, solve
from torch_letf.solvers.base import Solution
from torch_letf.solvers.iteration import Tensors, iterate, keep_better, select

# X is close to diag(s) with sᵢ² = Sᵢᵢ, for which a step of 1 / (sᵢ + sⱼ) would be Newton's. Damping
# and the floor were tuned on Lorenz-63 forecasts. They affect the speed, not the solution.
_DAMPING = 0.9
_FLOOR = 0.06
_STRIDE = 3
_PROGRESS = 0.6  # Scaled steps give up when a stride leaves more than this of the error.
_SHIFT = 0.3  # Of the Cayley transform; doubling is fastest for eigenvalues near it.
_MARGIN = 0.05  # Doubling aims this far inside the tolerance, which its gradients need.
_ADJOINT_LIMIT = 45
_SHARPER = 1e-2  # Of the tolerance, for the roots that a gradient is sensitive to.


def find_root(
    start: Tensor, target: Tensor, allowed: Tensor, probes: Tensor, limit: int
) -> Solution:
    """X, and whether its residual R meets both ‖R‖ ≤ allowed and ‖probes R probesᵀ‖ ≤ 1."""
    root, share, sums = _guess(start, target)
    residual = _residual(root, target)
    state = root, torch.full_like(allowed, torch.inf), residual
    constants = target, allowed, probes, share, sums.add_(_FLOOR)
    root, error = iterate(_euler, state, constants, limit=limit, stride=_STRIDE, results=2)
    converged = error <= 1
    if converged.all():
        return root, converged

    # From the guess, doubling needs fewer steps and gets light members' rows right, on which the
    # gradient depends. From B it is certain to converge.
    for warm in (True, False):
        left = (~(error <= 1)).nonzero()[:, 0]
        if len(left):
            first, goal, *test = (x.double() for x in select(left, start, target, allowed, probes))
            first = _guess(first, goal)[0] if warm else first
            doubled, least = (x.to(root.dtype) for x in _double(limit, first, goal, *test))
            root[left], error[left] = keep_better(root[left], error[left], doubled, least)
    return root, error <= 1


def _guess(start: Tensor, target: Tensor) -> Tensors:
    """The X that solves the equation to first order about diag(s); also s / Σs and sᵢ + sⱼ."""
    spread = diagonal(target).clamp_min(torch.finfo(target.dtype).tiny).sqrt_().unsqueeze(2)
    share, sums = spread / spread.sum(1, keepdim=True), spread + spread.mT
    change = torch.mul(start, spread.mT).addcmul_(start.mT, spread).div_(sums)
    diagonal(change).sub_(spread.squeeze(2))
    return torch.sub(start, _centre(change, share), out=change), share, sums


def _residual(root: Tensor, target: Tensor) -> Tensor:
    return torch.baddbmm(target, root, root.mT, alpha=-1)


def _error(residual: Tensor, allowed: Tensor, probes: Tensor) -> Tensor:
    return torch.maximum(norm(residual) / allowed, norm(probes.bmm(residual).bmm(probes.mT)))


def _centre(step: Tensor, share: Tensor) -> Tensor:
    """(I − p1ᵀ) step (I − 1pᵀ) in place. With p ∝ s, the rows of light members stay small."""
    step.addcmul_(share, step.sum(1, keepdim=True), value=-1)
    return step.addcmul_(step.sum(2, keepdim=True), share.mT, value=-1)


def _euler(steps: int, state: Tensors, constants: Tensors) -> tuple[Tensors, Tensor]:
    """X ← X + h ∘ (S − X Xᵀ): the paper's flow, with a step size for each entry."""
    (root, before, residual), (target, allowed, probes, share, inverse_step) = state, constants
    for _ in range(steps):
        root.add_(_centre(residual.div_(inverse_step), share), alpha=_DAMPING)
        residual.copy_(target).baddbmm_(root, root.mT, alpha=-1)
    error = _error(residual, allowed, probes)
    return (root, error, residual), (error > 1) & (error < _PROGRESS * before)


def _double(limit: int, start: Tensor, target: Tensor, allowed: Tensor, probes: Tensor) -> Tensors:
    """The best X of the structure-preserving doubling algorithm, and its error."""
    members = start.shape[1]
    eye = identity(members, start)
    # Adding 11ᵀ / M to both B and S leaves Δ alone and removes the null vector that they share.
    shifted = start + 1 / members + _SHIFT * eye
    gram = (
        (shifted + shifted.mT).sub_(eye, alpha=_SHIFT).mul_(_SHIFT).add_(target).add_(1 / members)
    )
    dual = solve(gram, eye).mul_(2 * _SHIFT)
    product = dual @ shifted
    flow, delta = eye - product, torch.baddbmm(eye, shifted.mT, product, beta=2 * _SHIFT, alpha=-1)
    state = start.clone(), _error(_residual(start, target), allowed, probes), flow, dual, delta
    constants = start, target, allowed, probes
    return iterate(_doubling, state, constants, limit=limit, stride=2, results=2)


def _doubling(steps: int, state: Tensors, constants: Tensors) -> tuple[Tensors, Tensor]:
    """Each step doubles the time for which the paper's flow has run from the start."""
    (best, least, flow, dual, delta), (start, target, allowed, probes) = state, constants
    eye = identity(flow.shape[1], flow)
    for _ in range(steps):
        damping = solve(torch.baddbmm(eye, dual, delta), eye)
        ahead = flow @ damping
        delta.baddbmm_(flow.mT, delta @ (damping @ flow))
        dual = dual.baddbmm(ahead @ dual, flow.mT)
        flow = ahead @ flow
    root = start + _without_means((delta + delta.mT) / 2)
    error = _error(_residual(root, target), allowed, probes)
    going = (error > 1) & error.isfinite() | (error > _MARGIN) & (error < _PROGRESS * least)
    return (*keep_better(root, error, best, least), flow, dual, delta), going


def _without_means(matrices: Tensor) -> Tensor:
    matrices = matrices - matrices.mean(1, keepdim=True)
    return matrices.sub_(matrices.mean(2, keepdim=True))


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
    inverse_step = (spread + spread.mT).add_(_FLOOR)

    state = torch.zeros_like(right), torch.full_like(allowed, torch.inf), right.clone()
    constants = root, right, allowed, spread, share, inverse_step
    adjoint, error = iterate(
        _relax, state, constants, limit=_ADJOINT_LIMIT, stride=_STRIDE, results=2
    )
    left = (~(error <= 1)).nonzero()[:, 0]
    if len(left):
        rough, *problem = (part.double() for part in select(left, root, right, spread, share))
        target = target_of(left)
        allowed = norm(target) * max(tol * _SHARPER, 1e-12)
        sharp = _double(_ADJOINT_LIMIT, _without_means(rough), target, allowed, target[:, :0])[0]
        adjoint[left] = _smith(tol, sharp, *problem).to(root.dtype)
        root = root.index_copy(0, left, sharp.to(root.dtype))
    return adjoint.mul_(size), root


def drop_gauge(matrices: Tensor, share: Tensor) -> Tensor:
    """(I − 1pᵀ) matrices (I − p1ᵀ) in place: the adjoint of the projection in `_centre`."""
    means = share.mT @ matrices
    means = means - (means @ share) / 2
    return matrices.sub_(means).sub_(means.mT)


def _relax(steps: int, state: Tensors, constants: Tensors) -> tuple[Tensors, Tensor]:
    """The adjoint of `_euler`'s step."""
    adjoint, before, residual = state
    root, right, allowed, spread, share, inverse_step = constants
    for _ in range(steps):
        product = adjoint.addcdiv_(residual, inverse_step, value=_DAMPING) @ root
        residual = drop_gauge(torch.sub(right, product, out=residual).sub_(product.mT), share)
    error = norm(residual * spread) / allowed
    return (adjoint, error, residual), (error > 1) & (error < _PROGRESS * before)


def _smith(tol: float, root: Tensor, right: Tensor, spread: Tensor, share: Tensor) -> Tensor:
    """Smith's doubling of the series Λ = Σ (Cᵀ)ᵏ Λ₀ Cᵏ, where C is the Cayley transform of X."""
    eye = identity(root.shape[1], root)
    # The rank-one term removes the null vector, and picks the solution with Λp = 0.
    inverse = solve(root + (share - root @ share) + _SHIFT * eye, eye)
    first = 2 * _SHIFT * inverse.mT @ right @ inverse
    never = torch.full_like(first[:, 0, 0], torch.inf)
    state = first.clone(), never, first, eye - 2 * _SHIFT * inverse
    advance, constants = partial(_smith_steps, tol), (spread.square(),)
    return iterate(advance, state, constants, limit=_ADJOINT_LIMIT, stride=2, results=1)[0]


def _smith_steps(
    tol: float, steps: int, state: Tensors, constants: Tensors
) -> tuple[Tensors, Tensor]:
    (best, least, total, cayley), (weight,) = state, constants
    for _ in range(steps):
        term = cayley.mT @ total @ cayley
        total, cayley = total + term, cayley @ cayley
    # An X that is only within `tol` can have slightly negative eigenvalues, for which the series
    # diverges in the end. It is then cut at its smallest term.
    change = norm(term * weight) / norm(total * weight)
    best, least = keep_better(total, change, best, least)
    return (best, least, total, cayley), change > tol
