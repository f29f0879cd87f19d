"""The ensemble transform particle filter, and its second-order correction."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf import functional
from torch_letf.core.precision import product
from torch_letf.filters.base import EnsembleFilter
from torch_letf.kernels import transport as kernel
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.riccati import Correction, Riccati, as_correction
from torch_letf.solvers.sinkhorn import Sinkhorn
from torch_letf.solvers.transport import Transport, as_transport
from torch_letf.step.particle import Route, Weighted
from torch_letf.step.variants import call_matrix

_FOR_THE_PAST = Riccati()


class ETPF(EnsembleFilter):
    """The ensemble transform particle filter: D is the optimal transport plan.

    It has the importance-sampling mean and stays in the forecast's convex hull, but a small
    ensemble loses spread. In a smoother, past states get the plan with the Riccati correction.

    The exact plan has no gradient in the members, so an encoder or a model trains badly through
    it. For training use `SecondOrderETPF`, or `Sinkhorn` as the transport.

    Args:
        transport: `Exact` (the default), `Sinkhorn` or `GeomLoss`.
        **options: Those of `EnsembleFilter`.
    """

    _parts = ("transport", *EnsembleFilter._parts)

    def __init__(self, transport: Transport | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.transport = as_transport(transport, Exact)

    def matrix(
        self, anomalies: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        return functional.etpf(anomalies, weights, self.transport)

    def _route(self) -> Route:
        return Route(self._change, doubted=True)

    def _change(self, problem: Weighted, rows: Tensor) -> Tensor:
        points, weights = problem.anomalies.mT, problem.log_weights.softmax(1)
        if self._has_own_matrix() or self.transport.is_customised():
            plan = call_matrix(self.matrix, problem)
            weights = plan.mean(2).clamp_min(0)  # Those that this D gives the members.
        else:
            plan = _plan(self.transport, points, weights, problem)
        if not problem.smoothing:
            return product(rows, plan) - rows
        # The plan averages members that are close now but were not then, however large M is.
        now, past = rows[:, : points.shape[2]], rows[:, points.shape[2] :]
        past = _times_corrected(past, _FOR_THE_PAST, plan, points[..., :0], weights, problem)
        return torch.cat([product(now, plan), past], 1) - rows


class SecondOrderETPF(EnsembleFilter):
    """The ETPF plus the Riccati correction Δ, which gives it the importance-sampling covariance.

    Args:
        transport: `Sinkhorn` with λ = 40 (the default), `Exact` or `GeomLoss`.
        riccati: `Riccati` (the default) or `EulerRiccati`.
        **options: Those of `EnsembleFilter`.
    """

    _parts = ("transport", "riccati", *EnsembleFilter._parts)

    def __init__(
        self, transport: Transport | None = None, riccati: Correction | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.transport = as_transport(transport, Sinkhorn)
        self.riccati = as_correction(riccati, Riccati)

    def matrix(
        self, anomalies: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        return functional.second_order_etpf(anomalies, weights, self.transport, self.riccati)

    def _route(self) -> Route:
        customised = self.transport.is_customised() or self.riccati.is_customised()
        return super()._route() if customised or self._has_own_matrix() else Route(self._change)

    def _change(self, problem: Weighted, rows: Tensor) -> Tensor:
        points, weights = problem.anomalies.mT, problem.log_weights.softmax(1)
        plan = _plan(self.transport, points, weights, problem)
        return _times_corrected(rows, self.riccati, plan, points, weights, problem) - rows


def _plan(solver: Transport, points: Tensor, weights: Tensor, problem: Weighted) -> Tensor:
    """The solver's D, without the checks of a call by the user."""
    fused = problem.fused and kernel.takes_plan(solver, points, weights)
    solve = partial(kernel.plan, solver) if fused else solver.solve
    plan, converged = solve(points, weights, *solver.options(problem.scope))
    problem.scope.faults += solver.faults(converged, points, weights)
    return plan


def _times_corrected(
    rows: Tensor,
    solver: Correction,
    plan: Tensor,
    points: Tensor,
    weights: Tensor,
    problem: Weighted,
) -> Tensor:
    """``rows`` times D + Δ. The covariance of the ``points``, if there are any, is checked."""
    if problem.fused and kernel.takes_correction(solver, points):
        moved, converged = kernel.times_correction(solver, plan, weights, points, rows)
    else:
        matrix, converged = solver.solve(plan, weights, points if points.shape[2] else None)
        moved = product(rows, matrix)
    problem.scope.faults += solver.faults(converged, plan, weights)
    return moved
