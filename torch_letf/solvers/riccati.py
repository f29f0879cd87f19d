"""The second-order correction.

With B = D − w1ᵀ and S = M (W − wwᵀ), the paper's Riccati equation asks for the symmetric Δ with
which X = B + Δ solves X Xᵀ = S. The code works with X, called the root, and S, the target.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.core.linalg import diagonal, magnitude, norm
from torch_letf.core.modes import exact_backward
from torch_letf.core.options import positive_number
from torch_letf.solvers.base import Solution, Solver, as_transform
from torch_letf.solvers.iteration import Tensors, iterate
from torch_letf.solvers.riccati_steps import drop_gauge, find_root, solve_adjoint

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
        with torch.inference_mode():
            column = weights.unsqueeze(2)
            target, unit = _target(column)
            root, converged = self._root(_centred(plan, column, unit), target, unit, column, points)
        if plan.requires_grad or weights.requires_grad:
            return _Corrected.apply(plan, weights, root.clone(), unit.clone(), self.tol), converged
        return torch.addcmul(column, root, unit), converged

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
        """X / unit from B / unit and S / unit². ``weights`` is a column, ``(n, M, 1)``."""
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
        rounding = unit.view(-1).square().reciprocal_().mul_(torch.finfo(unit.dtype).eps ** 2)
        rounding.add_(size, alpha=1e-14)
        allowed = rounding.add(size, alpha=self.tol)
        if points is None:
            probes = target[:, :0]
        else:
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

    def __init__(self, step: float = 0.1, tol: float = 1e-3, max_iter: int = 2000) -> None:
        super().__init__(tol, max_iter)
        self.step = positive_number(step, "step")

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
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
    return (root, change), change > tol


def _target(weights: Tensor) -> tuple[Tensor, Tensor]:
    """M (W − wwᵀ) / unit², and the unit in which its diagonal is at most 1, ``(n, 1, 1)``."""
    target = weights * weights.mT
    # wᵢ (1 − wᵢ) would cancel for a weight near 1, so it is formed as Σ wᵢ wⱼ over j ≠ i.
    middle = diagonal(target).zero_()
    variances = target.sum(1, keepdim=True)
    middle.sub_(variances.squeeze(1))
    # A target below eps² is lost in the rounding of D.
    members, lost = weights.shape[1], torch.finfo(weights.dtype).eps ** 2
    largest = variances.amax(2, keepdim=True).clamp_min_(lost / members)
    return target.div_(-largest), largest.mul_(members).sqrt_()


def _centred(plan: Tensor, weights: Tensor, unit: Tensor) -> Tensor:
    """(D − w1ᵀ) / unit, with row and column sums that vanish to the precision of its own size."""
    rows = (plan - plan.mean(2, keepdim=True)).div_(unit)
    return rows.addcmul_(weights, rows.sum(1, keepdim=True), value=-1)


def _covariance_probes(
    points: Tensor, weights: Tensor, target: Tensor, rounding: Tensor, tol: float
) -> Tensor:
    """P such that ‖P (S − X Xᵀ) Pᵀ‖ ≤ 1 when the members' correlations are close enough."""
    members, components = points.shape[1:]
    rows = points.mT
    rows = rows - rows.bmm(weights)
    rows /= magnitude(rows, 2)
    variances = rows.bmm(target).mul_(rows).sum(2, keepdim=True).relu_()
    variances.add_(rounding.view(-1, 1, 1), alpha=members / tol)
    # No correlation matrix of this size and rank has a smaller norm.
    size = max(components**0.5, components / members**0.5)
    rows *= variances.mul_(_COVARIANCE_SLACK * tol * size).rsqrt_()
    return rows if components <= members else torch.linalg.qr(rows, mode="r").R


class _Corrected(torch.autograd.Function):
    """w1ᵀ + X, with the derivative of the equation: X dΔ + dΔ Xᵀ = dS − X dBᵀ − dB Xᵀ."""

    @staticmethod
    def forward(
        ctx: Any, plan: Tensor, weights: Tensor, root: Tensor, unit: Tensor, tol: float
    ) -> Tensor:
        ctx.save_for_backward(weights, root, unit)
        ctx.tol = tol
        return torch.addcmul(weights[..., None], root, unit)

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        weights, root, unit = ctx.saved_tensors

        def target_of(rows: Tensor) -> Tensor:
            target, own_unit = _target(weights[rows, :, None].double())
            return target * (own_unit / unit[rows]).square()

        adjoint, root = solve_adjoint(root, grad + grad.mT, ctx.tol, target_of)
        # With Λw = 0, the gradient of S = M (W − wwᵀ) is M diag(Λ), which does not cancel.
        adjoint = drop_gauge(adjoint, weights[..., None])
        grad_weights = grad.sum(2) + diagonal(adjoint) * (weights.shape[1] / 2 / unit[:, 0])
        grad_plan = (grad - weights[:, None] @ grad).baddbmm_(adjoint, root, alpha=-1)
        return grad_plan.sub_(grad_plan.mean(2, keepdim=True)), grad_weights, None, None, None
