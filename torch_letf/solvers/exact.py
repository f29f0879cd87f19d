"""Unregularised transport: POT's network simplex, or a sort when the cost is scalar."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.deterministic import running_total
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.tracing import Routine, Tensors, constant, opaque, routine
from torch_letf.solvers.base import Solution
from torch_letf.solvers.transport import Transport, cost_matrix, differentiable, match_mean

_OPTIMAL = 1  # The result code of POT's solver.
_NO_MOVE = 1e-12  # Less than this in a plan is rounding.
_RESOLVED = 1e-3  # Costs down to this share of the largest are told apart with digits to spare.
_ELEMENTS_A_THREAD = 8000  # Less work than this does not repay starting a thread.


class Exact(Transport):
    """The optimal transport plan for the squared distance between members.

    With one component it is a batched sort. Otherwise POT's network simplex solves each problem on
    the CPU, on as many threads as torch has: the one place where tensors leave their device.

    The plan is piecewise linear in the weights and piecewise constant in the members, so its
    gradient with respect to the members is zero.

    Args:
        cost: In place of the squared distance, a function or a module from anomalies ``(n, M, d)``
            to ``(n, M, M)``. Entry i, j is the cost of moving member i to the place of member j.
            It gets no gradient either; to learn one, use `Sinkhorn`.
    """

    def solve(self, points: Tensor, weights: Tensor) -> Solution:
        if self.cost is not None or points.shape[2] > 1:
            self._refuse_capturing("Sinkhorn()")
        if self.cost is not None:
            costs, finite = self._own_costs(points)
            plan, optimal = constant(partial(_optimal_plans, least_cost_plans), costs, weights)
            return differentiable(plan, weights), optimal & finite
        if points.shape[2] == 1:
            plan = match_mean(_monotone_plan(points[..., 0], weights), weights)
            return plan, torch.ones_like(weights[:, 0], dtype=torch.bool)
        plan, optimal = constant(partial(_optimal_plans, network_simplex), points, weights)
        return differentiable(plan, weights), optimal


def _optimal_plans(solve: Routine, given: Tensor, weights: Tensor) -> Tensors:
    count, members = weights.shape
    like = weights.new_empty(count, members, members), weights.new_empty(count, dtype=torch.bool)
    return opaque(solve, like, (given, weights))


@routine
def network_simplex(points: Tensor, weights: Tensor) -> Tensors:
    cost = cost_matrix(to_float64(points.detach())).nan_to_num_(0.0, 0.0, 0.0)
    return _solve_on_cpu(cost, weights)


@routine
def least_cost_plans(costs: Tensor, weights: Tensor) -> Tensors:
    """Optimal plans for any finite costs, of which some may be huge in order to forbid moves.

    The simplex cannot tell costs apart that are tiny beside the largest. But if some plan needs no
    cost above c, no optimal one needs a cost above M c, so those can be lowered for another try.
    """
    costs = to_float64(costs.detach())
    costs = costs - costs.amin((1, 2), keepdim=True)
    while True:
        costs = costs / costs.amax((1, 2), keepdim=True).clamp(min=torch.finfo(costs.dtype).tiny)
        plans, optimal = _solve_on_cpu(costs, weights)
        used = costs.where(plans.to(costs.device) > _NO_MOVE, 0).amax((1, 2), keepdim=True)
        ceiling = (2 * costs.shape[1] * used).where(used > 0, 1)
        if not (ceiling < _RESOLVED).any():
            return [plans, optimal]
        costs = costs.minimum(ceiling)


def _solve_on_cpu(costs: Tensor, weights: Tensor) -> Tensors:
    found = _simplex(*[x.detach().cpu().double().contiguous().numpy() for x in (costs, weights)])
    return [cast_like(torch.from_numpy(part), weights) for part in found]


def _monotone_plan(points: Tensor, weights: Tensor) -> Tensor:
    """Lay the members on [0, M] in order: dᵢⱼ is the overlap of weight i with unit interval j."""
    order = points.detach().argsort(dim=1, stable=True)
    rank = order.argsort(dim=1)
    edges = torch.nn.functional.pad(running_total(to_float64(weights.gather(1, order))), (1, 0))
    edges = edges / edges[:, -1:] * points.shape[1]
    covered = (edges[:, :, None] - rank[:, None].to(edges.device)).clamp(0, 1).diff(dim=1)
    covered = cast_like(covered, weights)
    return covered.gather(1, rank[:, :, None].expand_as(covered))


def _simplex(costs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # ot.emd is this call inside checks that take as long again and hold the interpreter's lock.
    from ot.lp.emd_wrap import emd_c

    count, members = weights.shape
    rows = np.ascontiguousarray(weights * (members / weights.sum(1, keepdims=True)))
    columns, pivots = np.ones(members), max(100_000, 100 * members**2)
    threads_of_pot = (1,) if _takes_threads(emd_c) else ()
    plans, optimal = np.empty_like(costs), np.empty(count, dtype=bool)

    def solve_some(indices: range) -> None:
        for i in indices:
            plans[i], *_, code = emd_c(rows[i], columns, costs[i], pivots, *threads_of_pot)
            optimal[i] = code == _OPTIMAL

    threads = max(1, min(torch.get_num_threads(), count, costs.size // _ELEMENTS_A_THREAD))
    own, *others = (range(first, count, threads) for first in range(threads))
    with ThreadPoolExecutor(threads) as pool:
        pending = pool.map(solve_some, others)
        solve_some(own)
        list(pending)
    return plans, optimal


@cache
def _takes_threads(emd_c: Callable[..., object]) -> bool:
    """Whether POT's solver still demands its fifth argument, which is deprecated."""
    try:
        emd_c(np.ones(1), np.ones(1), np.ones((1, 1)), 10)
    except TypeError:
        return True
    return False
