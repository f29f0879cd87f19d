"""The kernels of the transport solvers and of the Riccati correction.

A problem that a kernel leaves unsolved goes to the tensor code, which has the last word on it.
"""

import torch
from torch import Tensor

from torch_letf.core.modes import needs_grad
from torch_letf.core.precision import cast_like, product
from torch_letf.core.tracing import Tensors, routine
from torch_letf.kernels.launch import call, finished, launch, usable
from torch_letf.kernels.reach import find_strays
from torch_letf.solvers.base import Solution, Solver
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.reach import within_reach
from torch_letf.solvers.riccati import Correction, Riccati, differentiable_root
from torch_letf.solvers.sinkhorn import Sinkhorn, sinkhorn_plan
from torch_letf.solvers.transport import Transport, cost_matrix, differentiable, match_mean

_LARGEST = 256  # Members, or components. Beyond that, a library's matrix products are as fast.
_DEFAULT_LIMITS = {"sinkhorn": Sinkhorn().max_iter, "riccati": Riccati().max_iter}


def takes_plan(solver: Transport, points: Tensor, weights: Tensor) -> bool:
    if solver.cost is not None:
        return False
    if isinstance(solver, Exact):
        sortable = points.shape[2] == 1 and not needs_grad(points, weights)
        return sortable and _takes("exact", solver, Exact, points)
    return _takes("sinkhorn", solver, Sinkhorn, points)


def plan(solver: Transport, points: Tensor, weights: Tensor, *options: Tensor) -> Solution:
    """``solver.solve``."""
    if not isinstance(solver, Sinkhorn):
        return call(fused_exact, _matrices, (points, weights))  # type: ignore[return-value]
    points = within_reach(points, weights, solver.reach, find_strays)
    recorded = needs_grad(points, weights, *options)
    settings = solver.max_iter, solver.tolerance(weights), not recorded
    found, converged = call(fused_sinkhorn, _matrices, (points, weights, *options), *settings)
    if recorded:
        found = differentiable(found, weights, cost_matrix(points, -options[0]))
    return found, converged


def takes_correction(solver: Correction, points: Tensor) -> bool:
    return _takes("riccati", solver, Riccati, points)


def times_correction(
    solver: Correction, plan: Tensor, weights: Tensor, points: Tensor, rows: Tensor
) -> Solution:
    """``rows`` ``(n, c, M)`` times what ``solver.solve`` gives. ``points`` may be empty."""
    inputs, settings = (plan, weights, points), (solver.max_iter, solver.tol)
    if not needs_grad(plan, weights, rows):
        return call(fused_riccati, _roots, (*inputs, rows), *settings)[:2]  # type: ignore[return-value]
    root, converged, unit = call(fused_riccati, _roots, (*inputs, rows[:, :0]), *settings)
    return product(rows, differentiable_root(plan, weights, root, unit, solver.tol)), converged


def _takes(name: str, solver: Solver, kind: type[Solver], points: Tensor) -> bool:
    """A kernel counts its steps in its own way, so a limit below the default is left to tensors."""
    plain = isinstance(solver, kind) and type(solver).solve is kind.solve
    members = 0 if kind is Exact else points.shape[1]
    patient = getattr(solver, "max_iter", 0) >= _DEFAULT_LIMITS.get(name, 0)
    free = getattr(solver, "iterations", None) is None
    return (
        plain
        and patient
        and free
        and max(points.shape[1:]) <= _LARGEST
        and usable(name, points, members)
    )


def _matrices(_: Tensor, weights: Tensor, *__: Tensor) -> Tensors:
    count, members = weights.shape
    return weights.new_empty(count, members, members), weights.new_zeros(count, dtype=torch.bool)


def _roots(plan: Tensor, weights: Tensor, _: Tensor, rows: Tensor) -> Tensors:
    found, count = plan.new_empty((rows if rows.shape[1] else plan).shape), weights.shape[0]
    return found, weights.new_zeros(count, dtype=torch.bool), weights.new_empty(count, 1, 1)


@routine
def fused_exact(points: Tensor, weights: Tensor) -> Tensors:
    (found, solved), (count, members) = _matrices(points, weights), weights.shape
    if not launch("exact", count, 5 * members**2, points[..., 0], weights, found):
        return Exact().solve(points, weights)
    return found, ~solved


@routine
def fused_sinkhorn(
    points: Tensor, weights: Tensor, lam: Tensor, limit: int, tol: float, matched: bool
) -> Tensors:
    def by_tensors(points: Tensor, weights: Tensor, lam: Tensor) -> Tensors:
        found, error = sinkhorn_plan(cost_matrix(points, -lam), members * weights, lam, limit, tol)
        return match_mean(found, weights) if matched else found, error <= tol

    (count, members), inputs = weights.shape, (points, weights, lam)
    # In float32, K underflows from a λ of 43 on.
    given = [x.double() for x in inputs] if lam.itemsize == 4 and (lam > 40).any() else inputs
    found, solved = _matrices(*given)
    arguments = given[0].mT, *given[1:], found, solved, tol, matched
    launch("sinkhorn", count, 60 * members**2, *arguments, members=members)
    return finished(solved, (cast_like(found, weights), solved), by_tensors, inputs)


@routine
def fused_riccati(
    plan: Tensor, weights: Tensor, points: Tensor, rows: Tensor, limit: int, tol: float
) -> Tensors:
    """The moved rows, or if there are none X / unit; which have converged; and the unit."""

    def by_tensors(plan: Tensor, weights: Tensor, points: Tensor, rows: Tensor) -> Tensors:
        known = points if points.shape[2] else None
        root, unit, converged = Riccati(tol, int(limit)).scaled_root(plan, weights, known)
        return rows @ (weights[..., None] + root * unit) if moving else root, converged, unit

    (count, moving, members), inputs = rows.shape, (plan.contiguous(), weights, points, rows)
    found, solved, unit = _roots(*inputs)
    arguments = inputs[0], weights, points.mT, rows, found, unit, solved, tol
    launch("riccati", count, 3 * members**3, *arguments, members=members)
    return finished(solved, (found if moving else found.mT, solved, unit), by_tensors, inputs)
