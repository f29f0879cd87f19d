"""Iterations for X Xᵀ = S with X − B symmetric.

All matrices have vanishing row and column sums, and S is scaled to a diagonal of at most 1. Cheap
scaled steps come first, and doubling in float64 for what those leave unsolved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import diagonal, identity, norm, solve
from torch_letf.core.precision import bmm, cast_like, multiply_add, product, to_float64
from torch_letf.core.tracing import Tensors, patch, routine
from torch_letf.solvers.iteration import iterate, keep_better

# X is close to diag(s) with sᵢ² = Sᵢᵢ, for which a step of 1 / (sᵢ + sⱼ) would be Newton's. Damping
# and the floor were tuned on Lorenz-63 forecasts. They affect the speed, not the solution.
DAMPING = 0.9
FLOOR = 0.06
STRIDE = 3
LONG_STRIDE = 6  # After two strides few problems are left, and checks cost more than their steps.
PROGRESS = 0.6  # Scaled steps give up when a short stride leaves more than this of the error.
SHIFT = 0.3  # Of the Cayley transform; doubling is fastest for eigenvalues near it.
_MARGIN = 0.05  # Doubling aims this far inside the tolerance, which its gradients need.

Invert = Callable[[Tensor], Tensor]


class Equation(NamedTuple):
    """X Xᵀ = target, solved when the residual R has ‖R‖ ≤ allowed and ‖probes R probesᵀ‖ ≤ 1."""

    target: Tensor
    allowed: Tensor
    probes: Tensor

    def residual(self, root: Tensor) -> Tensor:
        return torch.baddbmm(self.target, root, root.mT, alpha=-1)

    def error(self, residual: Tensor) -> Tensor:
        """At most 1 if solved."""
        probed = bmm(bmm(self.probes, residual), self.probes.mT)
        return torch.maximum(norm(residual) / self.allowed, norm(probed))


class _Flow(NamedTuple):
    root: Tensor
    error: Tensor
    residual: Tensor


class _Doubled(NamedTuple):
    best: Tensor
    least: Tensor
    flow: Tensor
    dual: Tensor
    delta: Tensor


def _euler(steps: int, state: _Flow, constants: Tensors) -> tuple[_Flow, Tensor]:
    """X ← X + h ∘ (S − X Xᵀ): the paper's flow, with a step size for each entry."""
    (root, before, residual), (share, inverse_step, *parts) = state, constants
    equation, row, transposed = Equation(*parts), share.mT, root.mT
    for left in reversed(range(steps)):
        # The steps converge as fast without the left factor, so that waits for the last.
        _centre(root.addcdiv_(residual, inverse_step, value=DAMPING), None if left else share, row)
        torch.baddbmm(equation.target, root, transposed, alpha=-1, out=residual)
    error = equation.error(residual)
    progress = PROGRESS ** max(1, steps // STRIDE)
    return _Flow(root, error, residual), (error > 1) & (error < progress * before)


def _centre(root: Tensor, column: Tensor | None, row: Tensor) -> Tensor:
    """(I − p1ᵀ) X (I − 1pᵀ) in place. With p ∝ s, the rows of light members stay small."""
    if column is not None:
        root.addcmul_(column, root.sum(1, keepdim=True), value=-1)
    return root.addcmul_(root.sum(2, keepdim=True), row, value=-1)


def _guess(start: Tensor, target: Tensor) -> Tensors:
    """The X that solves the equation to first order about diag(s); also s / Σs and sᵢ + sⱼ."""
    spread = diagonal(target).clamp_min(torch.finfo(target.dtype).tiny).sqrt_().unsqueeze(2)
    share, sums = spread / spread.sum(1, keepdim=True), spread + spread.mT
    root = (start - start.mT).mul_(spread).div_(sums)
    diagonal(root).add_(spread.squeeze(2))
    return _centre(root, share, share.mT), share, sums


@routine
def riccati_root(
    start: Tensor, target: Tensor, allowed: Tensor, probes: Tensor, limit: int
) -> Tensors:
    """X, and its error."""
    equation, (root, share, sums) = Equation(target, allowed, probes), _guess(start, target)
    state = _Flow(root, torch.full_like(allowed, torch.inf), equation.residual(root))
    root, error = riccati_steps(
        *state, share, sums.add_(FLOOR), *equation, limit, STRIDE, 2 * STRIDE
    )
    # From the guess, doubling needs fewer steps and gets light members' rows right, on which the
    # gradient depends. From B it is certain to converge.
    inputs = root, error, start, *equation
    return patch(~(error <= 1), lambda: inputs[:2], riccati_doubling, inputs, limit, True)


@routine
def riccati_steps(*given: Any) -> Tensors:
    """X and its error, from a `_Flow`, `_euler`'s constants, the limit and the first checks."""
    state, constants, (limit, *first) = _Flow(*given[:3]), given[3:8], map(int, given[8:])
    return iterate(
        _euler, state, constants, limit=limit, stride=LONG_STRIDE, first=first, results=2
    )


@routine
def riccati_doubling(root: Tensor, error: Tensor, start: Tensor, *rest: Any) -> Tensors:
    *parts, limit, warm = rest
    first, equation = to_float64(start), Equation(*map(to_float64, parts))
    first = _guess(first, equation.target)[0] if warm else first
    doubled, least = (cast_like(x, root) for x in double(first, equation, int(limit)))
    found = keep_better(root, error, doubled, least)
    if not warm:
        return found
    inputs = *found, start, *parts
    return patch(~(found[1] <= 1), lambda: found, riccati_doubling, inputs, limit, False)


def double(start: Tensor, equation: Equation, limit: int) -> Tensors:
    """The best X of the structure-preserving doubling algorithm, and its error."""
    first = begin_doubling(start, equation.target, identity(start.shape[1], start), _invert)
    state = _Doubled(start.clone(), equation.error(equation.residual(start)), *first)
    return iterate(_doubling, state, (start, *equation), limit=limit, stride=2, results=2)


def begin_doubling(start: Tensor, target: Tensor, eye: Tensor, invert: Invert) -> Tensors:
    """The flow, its dual and Δ after a first stretch of time, from X = ``start``."""
    # Adding 11ᵀ / M to both B and S leaves Δ alone and removes the null vector that they share.
    members = start.shape[1]
    shifted = start + (SHIFT * eye + 1 / members)
    cross = torch.sub(shifted + shifted.mT, eye, alpha=SHIFT)
    gram = (target + 1 / members).add(cross, alpha=SHIFT)
    dual = invert(gram) * (2 * SHIFT)
    both = product(dual, shifted)
    return eye - both, dual, multiply_add(eye, shifted.mT, both, 2 * SHIFT, -1)


def double_once(
    flow: Tensor, dual: Tensor, delta: Tensor, eye: Tensor, invert: Invert, last: bool = False
) -> Tensors:
    """Double the time for which the paper's flow has run from the start.

    The ``last`` needs only Δ.
    """
    damping = invert(multiply_add(eye, dual, delta))
    delta = multiply_add(delta, flow.mT, product(delta, product(damping, flow)))
    if last:
        return flow, dual, delta
    ahead = product(flow, damping)
    return product(ahead, flow), multiply_add(dual, product(ahead, dual), flow.mT), delta


def _invert(matrices: Tensor) -> Tensor:
    return solve(matrices, identity(matrices.shape[1], matrices))


def _doubling(steps: int, state: _Doubled, constants: Tensors) -> tuple[_Doubled, Tensor]:
    (best, least, flow, dual, delta), (start, *parts) = state, constants
    equation, eye = Equation(*parts), identity(flow.shape[1], flow)
    for _ in range(steps):
        flow, dual, delta = double_once(flow, dual, delta, eye, _invert)
    root = start + without_means((delta + delta.mT) / 2)
    error = equation.error(equation.residual(root))
    going = (error > 1) & (error < torch.inf) | (error > _MARGIN) & (error < PROGRESS * least)
    return _Doubled(*keep_better(root, error, best, least), flow, dual, delta), going


def without_means(matrices: Tensor) -> Tensor:
    matrices = matrices - matrices.mean(1, keepdim=True)
    return matrices - matrices.mean(2, keepdim=True)
