"""The second-order correction.

With B = D − w1ᵀ and S = M (W − wwᵀ), the paper's Riccati equation asks for the symmetric Δ with
which X = B + Δ solves X Xᵀ = S. The code works with X, called the root, and S, the target.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.arrays import ArrayLike, as_count
from torch_letf.options import positive_number
from torch_letf.solvers.base import Solution, Solver, as_transform
from torch_letf.solvers.iteration import Tensors, iterate
from torch_letf.solvers.matrices import diagonal, exact_backward, magnitude, norm
from torch_letf.solvers.roots import find_root, solve_adjoint

# The covariance of the state may be off by this many times `tol`. The residual as a whole does not
# bound it, since members of little weight can lie far out.
_COVARIANCE_SLACK = 5.0


class Correction(Solver):
    """A solver for the Δ that makes a first-order transform second-order accurate."""

    def __init__(self, tol: float, max_iter: int) -> None:
        super().__init__()
        self.tol = positive_number(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def forward(self, D: ArrayLike, weights: ArrayLike) -> Tensor:
        """Correct a transform.

        Args:
            D: ``(..., M, M)``, with unit column sums. `first_order` is applied to it.
            weights: Non-negative, ``(..., M)``. They are normalised here.

        Returns:
            D + Δ, ``(..., M, M)``. NaN where the input is not finite.
        """
        return self._solve_batch(as_transform(D), weights)

    def _solve(self, plan: Tensor, weights: Tensor, points: Tensor | None = None) -> Solution:
        """Correct ``plan``. ``points`` are the members whose covariance is wanted, if known."""
        with torch.no_grad():
            # Units in which the target is at most about 1. Below eps² it is lost in rounding.
            variances = weights.shape[1] * weights * _others(weights)
            unit = (variances.amax(1, keepdim=True) + torch.finfo(plan.dtype).eps ** 2).sqrt()
        start, target = _centred(plan, weights, unit), _target(weights, unit)
        with torch.no_grad():
            root, converged = self._root(start.detach(), target.detach(), unit, weights, points)
        root = _Root.apply(root, start, target, self.tol)
        return torch.addcmul(weights[..., None], root, unit[..., None]), converged

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
        """X from B / unit and S / unit², in that unit."""
        raise NotImplementedError


class Riccati(Correction):
    """Solves the paper's Riccati equation, and never returns a diverged result.

    Euler steps, scaled entry by entry for the weights, solve most problems in a handful of matrix
    products. The doubling algorithm solves those on which they stall. If both reach their limit,
    the result is the best that was found, and is flagged.

    Args:
        tol: Stop when ‖S − X Xᵀ‖ ≤ tol ‖S‖, where S = M (W − wwᵀ) and X = D + Δ − w1ᵀ. Inside a
            filter the covariance of the members, each component in units of its own spread, must
            also be within 5 tol.
        max_iter: The most steps of each of the two iterations.
    """

    _shown = ("tol", "max_iter")

    def __init__(self, tol: float = 1e-3, max_iter: int = 60) -> None:
        super().__init__(tol, max_iter)

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
        size = norm(target)
        rounding = (torch.finfo(unit.dtype).eps / unit[:, 0]).square() + 1e-14 * size
        allowed = self.tol * size + rounding
        probes = target[..., :0]
        if points is not None:
            probes = _covariance_probes(points, weights, target, rounding, self.tol)
        return find_root(start, target, allowed, probes, self.max_iter)


class EulerRiccati(Correction):
    """The published recipe: explicit Euler steps of a fixed size from Δ = 0.

    Its stop is absolute, so the covariance can be far off when the weights are sharp, and it can
    diverge in large ensembles, which is flagged. Prefer `Riccati` unless you reproduce the paper.

    Args:
        step: The step size Δτ.
        tol: Stop when a step changes Δ by at most this, in the largest absolute row sum.
        max_iter: The most steps.
    """

    _shown = ("step", "tol", "max_iter")

    def __init__(self, step: float = 0.1, tol: float = 1e-3, max_iter: int = 10_000) -> None:
        super().__init__(tol, max_iter)
        self.step = positive_number(step, "step")

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
        unit = unit[..., None]
        state = start * unit, torch.full_like(unit[:, 0, 0], torch.inf)
        advance = partial(_euler_steps, self.step, self.tol)
        constants = (target * unit.square(),)
        root, change = iterate(advance, state, constants, limit=self.max_iter, stride=8, results=2)
        return root / unit, change <= self.tol


def _euler_steps(
    step: float, tol: float, steps: int, state: Tensors, constants: Tensors
) -> tuple[Tensors, Tensor]:
    (root, change), (target,) = state, constants
    for _ in range(steps):
        going = change > tol
        increment = torch.baddbmm(target, root, root.mT, beta=step, alpha=-step)
        change = increment.abs().sum(2).amax(1).where(going, change)
        root = torch.addcmul(root, increment, going[:, None, None].to(root.dtype))
    return (root, change), ~(change > tol)


def _others(weights: Tensor) -> Tensor:
    """1 − wᵢ. For a weight near 1 that would cancel, so there it is the sum of the others."""
    heavy = weights > 0.75
    return torch.where(heavy, weights.masked_fill(heavy, 0).sum(1, keepdim=True), 1 - weights)


def _target(weights: Tensor, unit: Tensor) -> Tensor:
    """M (W − wwᵀ) / unit²."""
    scaled = weights * (weights.shape[1] / unit.square())
    target = -scaled[:, :, None] * weights[:, None]
    diagonal(target).copy_(scaled * _others(weights))
    return target


def _centred(plan: Tensor, weights: Tensor, unit: Tensor) -> Tensor:
    """(D − w1ᵀ) / unit, with row and column sums that vanish to the precision of its own size."""
    rows = (plan - plan.mean(2, keepdim=True)) / unit[..., None]
    return torch.addcmul(rows, weights[..., None], rows.sum(1, keepdim=True), value=-1)


def _covariance_probes(
    points: Tensor, weights: Tensor, target: Tensor, rounding: Tensor, tol: float
) -> Tensor:
    """P such that ‖Pᵀ (S − X Xᵀ) P‖ ≤ 1 when the members' covariance is close enough."""
    rows = points.mT - (points.mT * weights[:, None]).sum(2, keepdim=True)
    rows = rows / magnitude(rows, 2)
    variances = ((rows @ target) * rows).sum(2, keepdim=True).clamp_min(0)
    floor = (rounding / tol)[:, None, None] * rows.square().sum(2, keepdim=True).clamp_min(1)
    rows = rows * (variances + floor).rsqrt()
    if rows.shape[1] > rows.shape[2]:
        rows = torch.linalg.qr(rows, mode="r").R
    size = norm(rows @ target @ rows.mT).clamp_min(1)
    return rows.mT * (_COVARIANCE_SLACK * tol * size).rsqrt()[:, None, None]


class _Root(torch.autograd.Function):
    """Gives X the derivative of the equation: X dΔ + dΔ Xᵀ = dS − X dBᵀ − dB Xᵀ."""

    @staticmethod
    def forward(ctx: Any, root: Tensor, start: Tensor, target: Tensor, tol: float) -> Tensor:
        ctx.save_for_backward(root)
        ctx.tol = tol
        return root.view_as(root)

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor, None]:
        (root,) = ctx.saved_tensors
        adjoint = solve_adjoint(root, (grad + grad.mT).mul_(0.5), ctx.tol)
        return None, torch.baddbmm(grad, adjoint, root, alpha=-2), adjoint, None
