"""The nonlinear ensemble transform filter: D = w1ᵀ + Δ Q with Δ = √(M (W − wwᵀ))."""

from typing import Any

import torch
from torch import Tensor

from torch_letf import functional
from torch_letf.core.faults import Fault
from torch_letf.core.linalg import random_rotation, rotate
from torch_letf.core.modes import capturing
from torch_letf.core.options import choice
from torch_letf.filters.base import EnsembleFilter
from torch_letf.kernels import netf as kernel
from torch_letf.solvers import fixed, netf
from torch_letf.solvers.reach import REACH, WithReach, as_reach, within_reach
from torch_letf.step.particle import Route, Weighted

_NODES = 100  # About so many has the quadrature of the symmetric root.
_TOLERANCE = 5e-3  # Of a capturable filter's covariance, as for the Riccati correction.


class NETF(WithReach, EnsembleFilter):
    """A particle filter with exactly the importance-sampling mean and covariance.

    The optimal rotation maps the members linearly, so they keep the forecast's shape. On a long
    tail or with two modes that biases later analyses at any M, and a `DivergenceWarning` says so.

    Args:
        rotation: The orthogonal Q. ``"optimal"`` moves the members least, ``"symmetric"`` is the
            identity, and ``"random"`` is uniformly distributed and shared by all sites.
        reach: The optimal rotation sees padding, and a member of almost no weight that lies beyond
            so many median distances, at the place of another member. None is the paper as printed.
        **options: Those of `EnsembleFilter`.
    """

    _shown = ("rotation", *EnsembleFilter._shown)

    def __init__(
        self, rotation: str = "optimal", *, reach: float | None = REACH, **options: Any
    ) -> None:
        super().__init__(**options)
        self.rotation = choice(rotation, "rotation", netf.ROTATIONS)
        self.reach = as_reach(reach, rotation)

    def matrix(
        self, anomalies: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        return functional.netf(
            anomalies, weights, self.rotation, reach=self.reach, generator=generator
        )

    def _route(self) -> Route:
        if self._has_own_matrix():
            return super()._route()
        if self.rotation == "optimal":
            return Route(self._optimal_change, lambda components: 2 * components, doubted=True)
        width = None if self.rotation == "random" else lambda _: _NODES
        return Route(self._symmetric_change, width, doubted=True)

    def _symmetric_change(self, problem: Weighted, rows: Tensor) -> Tensor:
        deviations = netf.deviations_of(rows, problem.log_weights)
        spread = netf.times_symmetric_root(deviations, problem.log_weights)
        if self.rotation == "random":
            Q = problem.scope.draw_once("Q", lambda batch: random_rotation(batch, rows.shape[2]))
            spread = rotate(spread, Q)
        return spread - deviations

    def _optimal_change(self, problem: Weighted, rows: Tensor) -> Tensor:
        anomalies, log_weights = problem.anomalies, problem.log_weights
        if problem.fused and rows is anomalies and kernel.takes(anomalies, log_weights):
            return kernel.optimal_change(anomalies, log_weights, self.reach)
        targets = within_reach(anomalies.mT, log_weights.softmax(1), self.reach).mT
        change = netf.optimal_change(anomalies, log_weights, rows, targets)
        if capturing():
            now, moved = (x[:, : anomalies.shape[1]] for x in (rows, rows + change))
            right = fixed.has_covariance(now, moved, log_weights.softmax(1), _TOLERANCE)
            problem.scope.faults += (Fault(~right, "the rotation is not exact", "inexact"),)
        return change
