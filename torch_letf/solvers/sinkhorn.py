"""Entropic transport by Sinkhorn's scaling, finished by Newton's method where that crawls."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import as_count
from torch_letf.core.linalg import norm
from torch_letf.core.modes import capturing
from torch_letf.core.options import POSITIVE, Option, positive_number
from torch_letf.core.precision import bmm
from torch_letf.core.tracing import Tensors, constant, opaque, patch, routine
from torch_letf.solvers import fixed
from torch_letf.solvers.base import Solution
from torch_letf.solvers.iteration import iterate
from torch_letf.solvers.newton import newton
from torch_letf.solvers.reach import REACH, WithReach, within_reach
from torch_letf.solvers.transport import Cost, Transport, cost_matrix, differentiable

_FIRST = 8  # Plain sweeps, which measure the rate.
_SECOND = 12  # Over-relaxed sweeps before the first check, which finish most problems.
_STRIDE = 16
# A Newton step costs about as much as M sweeps, so after M more a few of them finish the plan.
# Beyond this λ they need a better start, which so many further strides give.
_MILD_LAM, _MORE_STRIDES = 50.0, 5
_SLOWEST_RATE = 0.99  # Caps the over-relaxation at 1.82.
_EASY_LAM = 10.0  # Where the continuation in λ starts.


class Entropic(WithReach, Transport):
    """The plan diag(u) K diag(v) with K = exp(−λ C / max C): equations 49 and 50."""

    _ranges = {"lam": POSITIVE}
    _shown: ClassVar[tuple[str, ...]] = ("lam", "tol", "max_iter", "cost")

    def __init__(
        self,
        lam: Option = 40.0,
        tol: float | None = None,
        max_iter: int = 1000,
        *,
        cost: Cost | None = None,
        reach: float | None = REACH,
    ) -> None:
        super().__init__(cost)
        self.lam, self.reach = lam, reach
        self.tol = None if tol is None else positive_number(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def solve(self, points: Tensor, weights: Tensor, lam: Tensor) -> Solution:
        points = within_reach(points, weights, self.reach)
        if self.cost is None:
            return self._solve_kernel(cost_matrix(points, -lam), weights, lam)
        costs, finite = self._own_costs(points)
        plan, converged = self._solve_kernel(costs * -lam[:, None, None], weights, lam)
        return plan, converged & finite

    def _solve_kernel(self, log_kernel: Tensor, weights: Tensor, lam: Tensor) -> Solution:
        self._refuse_capturing("Sinkhorn()")
        tol = self.tolerance(weights)
        plan, error = constant(self._scale, log_kernel, weights.shape[1] * weights, lam, tol)
        return differentiable(plan, weights, log_kernel), error <= tol

    def tolerance(self, weights: Tensor) -> float:
        """For the distance of the row sums from Mw."""
        return weights.shape[1] * (self.tol or (1e-8 if weights.dtype == torch.float64 else 1e-6))

    def _scale(self, log_kernel: Tensor, rows: Tensor, lam: Tensor, tol: float) -> Tensors:
        """Plans with unit column sums, and the distance of their row sums from ``rows``."""
        raise NotImplementedError


class Sinkhorn(Entropic):
    """Entropically regularised transport, as batched tensor operations.

    It finds D = diag(u) K diag(v) with K = exp(−λ C / max C), where C holds the squared distances
    between members. Sinkhorn's scaling does most of the work. Newton's method in the log domain
    takes over where scaling is slow or K would underflow, so any λ is stable. Wherever the
    iteration stops, `first_order` makes both marginals exact.

    Args:
        lam: λ, a numeric option. Larger is closer to `Exact`, and slower.
        tol: Stop when ‖D1 / M − w‖ is at most this. None is 1e-8 in float64 and 1e-6 in float32.
        max_iter: The most iterations, of both kinds together.
        cost: C in place of the squared distances: a function or a module from anomalies
            ``(n, M, d)`` to ``(n, M, M)``, whose parameters can be learned. Entry i, j is the cost
            of moving member i to the place of member j. Negative costs are first shifted to zero.
        reach: The cost sees padding, and a member of almost no weight that lies beyond so many
            median distances, at the place of another member. None is the paper as printed.
        iterations: Exactly so many sweeps, with no early stop, which autograd goes through. Unless
            ``tol`` is given, they count as converged within 0.1 / √M. If this is None, a capturable
            filter takes λ − 1 of them, from 6 to 200, and 39 for a λ that is no plain number.
    """

    _shown = (*Entropic._shown, "iterations")

    def __init__(
        self,
        lam: Option = 40.0,
        tol: float | None = None,
        max_iter: int = 1000,
        *,
        cost: Cost | None = None,
        reach: float | None = REACH,
        iterations: int | None = None,
    ) -> None:
        super().__init__(lam, tol, max_iter, cost=cost, reach=reach)
        self.iterations = None if iterations is None else as_count(iterations, "iterations")

    def _solve_kernel(self, log_kernel: Tensor, weights: Tensor, lam: Tensor) -> Solution:
        if self.iterations is None and not capturing():
            return super()._solve_kernel(log_kernel, weights, lam)
        known = isinstance(self.lam, float)
        sweeps = self.iterations or fixed.sweeps_for(self.lam if known else 40.0)
        plan = fixed.sinkhorn(log_kernel, weights, self.lam if known else lam, sweeps)
        excess, tol = plan.mean(2) - weights, self.tol or 0.1 / weights.shape[1] ** 0.5
        error = torch.linalg.vector_norm(excess.detach(), dim=1)
        return plan - excess.unsqueeze(2), error <= tol  # Equations 54 and 55.

    def _scale(self, log_kernel: Tensor, rows: Tensor, lam: Tensor, tol: float) -> Tensors:
        settings = self.max_iter, tol, self.cost is None
        return opaque(sinkhorn_plan, (log_kernel, lam), (log_kernel, rows, lam), *settings)


def sweep(v: Tensor, K: Tensor, KT: Tensor, Mw: Tensor) -> tuple[Tensor, Tensor]:
    """Sinkhorn's iteration, equation 51: u = Mw / (K v), and then v = 1 / (Kᵀ u).

    The vectors are rows ``(n, 1, M)``, for which these products are fastest.
    """
    u = Mw / bmm(v, KT)
    v = bmm(u, K).reciprocal_()
    return u, v


def relaxed_sweep(
    u: Tensor, v: Tensor, K: Tensor, KT: Tensor, Mw: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`sweep`, with u and v moved ``factor`` times as far. Also returns the v that fits this u.

    That can overshoot zero, and at a large λ a negative scaling would not recover.
    """
    u = u.lerp(Mw / bmm(v, KT), factor).abs_()
    exact = bmm(u, K).reciprocal_()
    return u, v.lerp(exact, factor).abs_(), exact


@routine
def sinkhorn_plan(
    log_kernel: Tensor, rows: Tensor, lam: Tensor, limit: int, tol: float, symmetric: bool = True
) -> Tensors:
    # u and v each span the kernel's range, so it may use up half of the exponent.
    most = math.log(torch.finfo(rows.dtype).tiny) / -2
    fits = lam < most
    kernel = log_kernel.exp() if fits.all() else log_kernel.clamp_min(-most).exp_()
    strides = math.ceil(rows.shape[1] / _STRIDE) + _MORE_STRIDES * (lam > _MILD_LAM)
    allowed = _FIRST + _SECOND + _STRIDE * strides
    allowed = allowed.where(fits, _FIRST).clamp_max(int(limit))
    u, v, error = scalings(kernel, rows[:, None], allowed, tol, symmetric)
    plan, usable = kernel.mul_(u.mT).mul_(v), fits & (error < torch.inf)
    left = ~(usable & ((error <= tol) | (allowed == limit)))
    inputs = log_kernel, rows, lam, v, usable.to(rows.dtype)
    steps = max(1, limit - _FIRST - _SECOND)
    return patch(left, lambda: (plan, error), sinkhorn_by_newton, inputs, steps, tol)


class _Scaling(NamedTuple):
    """Where the iteration stands."""

    u: Tensor
    v: Tensor  # With which the column sums are exact.
    error: Tensor  # Of the row sums.
    relaxed: Tensor  # The v that the next sweep starts from.
    relaxation: Tensor  # Of the last sweeps.
    decay: Tensor  # Of the change in v, over the last two.


def _sweeps(
    steps: int, u: Tensor, v: Tensor, factor: Tensor | None, K: Tensor, KT: Tensor, Mw: Tensor
) -> _Scaling:
    changes = []
    for step in range(steps):
        before = v
        if factor is None:
            u, v = sweep(v, K, KT, Mw)
            exact = v
        else:
            u, v, exact = relaxed_sweep(u, v, K, KT, Mw, factor)
        if step in (steps - 3, steps - 1):
            changes.append(norm((before / exact).log_(), keepdim=True))
    error = norm(bmm(exact, KT).mul_(u).sub_(Mw))  # M times that of equation 55.
    used = torch.ones_like(changes[0]) if factor is None else factor
    return _Scaling(u, exact, error, v, used, changes[-1] / changes[0])


def _best_relaxation(decay: Tensor, used: Tensor) -> Tensor:
    """Young's optimal factor, from the ``decay`` over two sweeps at the factor ``used``."""
    rate, excess = decay.sqrt(), used - 1
    plain_rate = (rate + excess).div_(used).square_().div_(rate).clamp_(max=_SLOWEST_RATE)
    return torch.where(rate > excess, torch.div(2, (1 - plain_rate).sqrt_().add_(1)), used)


def scalings(
    kernel: Tensor, rows: Tensor, allowed: Tensor, tol: float, symmetric: bool = True
) -> Tensors:
    """u, v and the error, after at most the ``allowed`` sweeps of each problem."""
    limit, ones, taken = max(allowed.tolist(), default=1), torch.ones_like(rows), _FIRST

    def matrices(K: Tensor) -> tuple[Tensor, Tensor]:
        return K, K if symmetric else K.mT

    def advance(steps: int, state: _Scaling, problem: Tensors) -> tuple[_Scaling, Tensor]:
        nonlocal taken
        factor, taken = _best_relaxation(state.decay, state.relaxation), taken + steps
        state = _sweeps(steps, state.u, state.relaxed, factor, *matrices(problem[0]), problem[1])
        return state, (state.error > tol) & (problem[2] > taken)

    state = _sweeps(min(limit, _FIRST), ones, ones, None, *matrices(kernel), rows)
    problem = kernel, rows, allowed
    return iterate(
        advance, state, problem, limit=limit - _FIRST, stride=_STRIDE, first=[_SECOND], results=3
    )


@routine
def sinkhorn_by_newton(
    log_kernel: Tensor, rows: Tensor, lam: Tensor, v: Tensor, usable: Tensor, limit: int, tol: float
) -> Tensors:
    gap = torch.where(usable > 0, 1.0, (lam / _EASY_LAM).clamp_min(1))
    start = log_kernel / gap[:, None, None] + v.log().where(usable[:, None, None] > 0, 0.0)
    return newton(start, rows, gap, int(limit), tol)
