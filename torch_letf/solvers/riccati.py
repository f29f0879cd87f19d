"""The second-order correction: the symmetric Δ with A = BΔ + ΔBᵀ + Δ², which is equation 43.

`residual` is that equation as the paper has it. With X = B + Δ and S = M (W − wwᵀ), the same
residual is S − X Xᵀ, which takes one product in place of three. So the solvers work with X, called
the root, and S, the target.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_ensemble, at_least_float32
from torch_letf.core.checks import as_transform
from torch_letf.core.linalg import (
    anomalies_of,
    cholesky,
    diagonal,
    identity,
    magnitude,
    norm,
    to_coordinates,
)
from torch_letf.core.modes import capturing
from torch_letf.core.options import positive_number
from torch_letf.core.precision import bmm, cast_like, multiply_add, product, to_float64
from torch_letf.core.tracing import Tensors, constant, opaque, routine, with_derivative
from torch_letf.solvers import fixed
from torch_letf.solvers.base import Solution, Solver
from torch_letf.solvers.iteration import iterate
from torch_letf.solvers.riccati_adjoint import drop_gauge, solve_adjoint
from torch_letf.solvers.riccati_steps import riccati_root
from torch_letf.solvers.transport import match_mean

# The covariance of the state may be off by this many times `tol`. The residual as a whole does not
# bound it, since members of little weight can lie far out.
_COVARIANCE_SLACK = 5.0


def coefficients(D: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    """A and B of equation 42, for weights ``(n, M, 1)``."""
    B = D - w
    A = D.shape[-1] * (torch.diag_embed(w[..., 0]) - w @ w.mT) - B @ B.mT
    return A, B


def residual(Delta: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """What Δ leaves of equation 43. It is also the slope dΔ / dτ of equation 44."""
    return A - (B @ Delta + Delta @ B.mT + Delta @ Delta)


def has_solution(A: Tensor, B: Tensor) -> bool:
    """False if the Hamiltonian of equation 45 has imaginary eigenvalues, for one problem."""
    A, B = (to_coordinates(to_coordinates(x).mT).mT[0] for x in (A, B))  # Without the null vector.
    H = torch.cat([torch.cat([B.T, identity(len(B), B)], 1), torch.cat([A, -B], 1)])
    values = torch.linalg.eigvals(H)
    return not ((values.real.abs() < 1e-9) & (values.imag.abs() > 1e-3)).any()


class Correction(Solver):
    """A solver for the Δ that makes a first-order transform second-order accurate."""

    def __init__(self, tol: float, max_iter: int) -> None:
        super().__init__()
        self.tol = positive_number(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def forward(
        self, D: ArrayLike, weights: ArrayLike, *, ensemble: ArrayLike | None = None
    ) -> Tensor:
        """Correct a transform.

        Args:
            D: ``(..., M, M)``, with unit column sums. `first_order` is applied to it.
            weights: Non-negative, ``(..., M)``. They are normalised here.
            ensemble: The members ``(..., M, Nz)``, if their covariance must meet the tolerance too.

        Returns:
            D + Δ, ``(..., M, M)``. NaN where the input is not finite.
        """
        points = [] if ensemble is None else [anomalies_of(at_least_float32(as_ensemble(ensemble)))]
        return self._solve_batch(as_transform(D), weights, *points)

    def solve(self, plan: Tensor, weights: Tensor, points: Tensor | None = None) -> Solution:
        """Correct ``plan``. ``points`` are the members whose covariance is wanted, if known."""
        self._refuse_capturing("Riccati()")
        root, unit, converged = constant(self.scaled_root, plan, weights, points)
        return differentiable_root(plan, weights, root, unit, self.tol), converged

    def scaled_root(self, plan: Tensor, weights: Tensor, points: Tensor | None) -> Tensors:
        """X / unit, the unit ``(n, 1, 1)``, and whether each has converged."""
        column = weights.unsqueeze(2)
        target, unit = _target(column)
        root, converged = self._root(_centred(plan, column, unit), target, unit, column, points)
        return root, unit, converged

    def _root(
        self, start: Tensor, target: Tensor, unit: Tensor, weights: Tensor, points: Tensor | None
    ) -> Solution:
        """X / unit from B / unit and S / unit². ``weights`` is a column, ``(n, M, 1)``."""
        raise NotImplementedError

    def _why_unsolved(self, given: Tensor, weights: Tensor) -> str:
        D, corrected = match_mean(given, weights), self.solve(given, weights)[0]
        D, corrected, w = (x.cpu().double() for x in (D, corrected, weights[..., None]))
        A, B = coefficients(D, w)
        if A.isfinite().all() and not has_solution(A, B):
            return (
                "the Riccati equation has no solution for this D, so more steps cannot help; "
                "correct a D that moves the members less, such as a transport plan"
            )
        left = (norm(residual(corrected - D, A, B)) / norm(A + B @ B.mT)).item()
        name = type(self).__name__
        if not left < 1e3:
            return f"{name} diverged; use a smaller step, or Riccati()"
        return f"{name} hit its {self._limit()} at an error of {left:.1g}; raise that, or its tol"


def as_correction(riccati: object, default: Callable[[], Correction]) -> Correction:
    if not isinstance(riccati, Correction | None):
        raise TypeError(f"riccati is {riccati!r:.60}; pass Riccati() or EulerRiccati()")
    return default() if riccati is None else riccati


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
        iterations: Exactly so many doubling steps, with no early stop, which autograd goes through.
            A capturable filter takes 5 if this is None.
    """

    _shown = ("tol", "max_iter", "iterations")

    def __init__(
        self, tol: float = 1e-3, max_iter: int = 60, *, iterations: int | None = None
    ) -> None:
        super().__init__(tol, max_iter)
        self.iterations = None if iterations is None else as_count(iterations, "iterations")

    def solve(self, plan: Tensor, weights: Tensor, points: Tensor | None = None) -> Solution:
        if self.iterations is None and not capturing():
            return super().solve(plan, weights, points)
        root, target, unit = fixed.riccati(plan, weights, self.iterations or fixed.DOUBLINGS)
        D = torch.addcmul(weights.unsqueeze(2), root, unit)
        if points is None:
            rounding = (torch.finfo(D.dtype).eps / unit.view(-1)).square() * plan.shape[1]
            error = norm(multiply_add(target, root, root.mT, 1, -1))
            return D, error <= self.tol * norm(target) + rounding
        rows, tol = points.mT, _COVARIANCE_SLACK * self.tol
        return D, fixed.has_covariance(rows, product(rows, D), weights, tol)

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
        inputs = start, target, allowed, probes
        root, error = opaque(riccati_root, (start, allowed), inputs, self.max_iter)
        return root, error <= 1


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
        inputs, settings = (start * unit, target * unit.square()), (self.step, self.tol)
        root, change = opaque(euler_flow, (start, unit[:, 0, 0]), inputs, *settings, self.max_iter)
        return root / unit, change <= self.tol


@routine
def euler_flow(start: Tensor, target: Tensor, step: float, tol: float, limit: int) -> Tensors:
    state = start, torch.full_like(start[:, 0, 0], torch.inf)
    advance = partial(_euler_steps, step, tol)
    return iterate(advance, state, (target,), limit=int(limit), stride=8, results=2)


def _euler_steps(
    step: float, tol: float, steps: int, state: tuple[Tensor, Tensor], constants: Tensors
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """X ← X + Δτ (S − X Xᵀ), which is a step along equation 44, with the stop of equation 56."""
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
    rows = plan.sub(plan.sum(2, keepdim=True), alpha=1 / plan.shape[2]).div_(unit)
    return rows.addcmul_(weights, rows.sum(1, keepdim=True), value=-1)


def _covariance_probes(
    points: Tensor, weights: Tensor, target: Tensor, rounding: Tensor, tol: float
) -> Tensor:
    """P such that ‖P (S − X Xᵀ) Pᵀ‖ ≤ 1 when the members' correlations are close enough."""
    members, components = points.shape[1:]
    rows = points.mT
    rows = rows - bmm(rows, weights)
    rows /= magnitude(rows, 2)
    variances = bmm(rows, target).mul_(rows).sum(2, keepdim=True).relu_()
    variances.add_(rounding.view(-1, 1, 1), alpha=members / tol)
    # No correlation matrix of this size and rank has a smaller norm.
    size = max(components**0.5, components / members**0.5)
    rows *= variances.mul_(_COVARIANCE_SLACK * tol * size).rsqrt_()
    if components <= members:
        return rows
    # Any P with the same PᵀP serves. The ridge covers its null vector, and only tightens the test.
    gram = to_float64(rows).mT @ to_float64(rows)
    ridge = (diagonal(gram) * 1e-13 * members + 1e-300)[:, None] * identity(members, gram)
    return cast_like(cholesky(gram + ridge).mT, rows)


def differentiable_root(
    plan: Tensor, weights: Tensor, root: Tensor, unit: Tensor, tol: float
) -> Tensor:
    """w1ᵀ + X, with the derivative of the exact solution."""
    saved = weights.detach(), root, unit
    value = torch.addcmul(saved[0].unsqueeze(2), root, unit)
    return with_derivative(value, (plan, weights), riccati_derivative, saved, tol)


@routine
def riccati_derivative(
    grad: Tensor, weights: Tensor, root: Tensor, unit: Tensor, tol: float
) -> Tensors:
    """The gradients of the plan and the weights, from X dΔ + dΔ Xᵀ = dS − X dBᵀ − dB Xᵀ."""

    def target_of(rows: Tensor) -> Tensor:
        target, own_unit = _target(to_float64(weights[rows, :, None]))
        return target * (own_unit / to_float64(unit[rows])).square()

    adjoint, root = solve_adjoint(root, grad + grad.mT, tol, target_of)
    # With Λw = 0, the gradient of S = M (W − wwᵀ) is M diag(Λ), which does not cancel.
    adjoint = drop_gauge(adjoint, weights[..., None])
    of_weights = grad.sum(2) + diagonal(adjoint) * (weights.shape[1] / 2 / unit[:, 0])
    of_plan = (grad - weights[:, None] @ grad).baddbmm_(adjoint, root, alpha=-1)
    return of_plan.sub_(of_plan.mean(2, keepdim=True)), of_weights
