"""Entropic transport by Sinkhorn's scaling, finished by Newton's method where that crawls."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_letf.arrays import as_count
from torch_letf.options import POSITIVE, Option, positive_number
from torch_letf.solvers.base import Solution
from torch_letf.solvers.iteration import Tensors, iterate, select
from torch_letf.solvers.matrices import diagonal, norm, solve_positive
from torch_letf.solvers.transport import Transport, cost_matrix, differentiable

_SWEEPS = 96  # A Newton step costs about as much as 40 sweeps, and a few finish any plan.
_MOST_RELAXATION = 1.8
_EASY_LAM = 10.0  # Where the continuation in λ starts.
_LAM_FACTOR = 4.0
_NEWTON_REACH = 4.0  # The longest step of the potentials, which are logarithms.


class Entropic(Transport):
    """The plan diag(u) K diag(v) with K = exp(−λ C / max C), however it is found."""

    _ranges = {"lam": POSITIVE}
    _shown = ("lam", "tol", "max_iter")

    def __init__(self, lam: Option = 40.0, tol: float | None = None, max_iter: int = 1000) -> None:
        super().__init__()
        self.lam = lam
        self.tol = None if tol is None else positive_number(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def _solve(self, points: Tensor, weights: Tensor, lam: Tensor) -> Solution:
        members = weights.shape[1]
        log_kernel = cost_matrix(points, -lam)
        tol = members * (self.tol or (1e-8 if points.dtype == torch.float64 else 1e-6))
        with torch.no_grad():
            plan, error = self._scale(log_kernel.detach(), members * weights, lam.detach(), tol)
        return differentiable(plan, weights, log_kernel), error <= tol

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
    """

    def _scale(self, log_kernel: Tensor, rows: Tensor, lam: Tensor, tol: float) -> Tensors:
        # u and v each span the kernel's range, so it may use up half of the exponent.
        floor = math.log(torch.finfo(rows.dtype).tiny) / 2
        fits = -lam > floor
        kernel = (log_kernel if fits.all() else log_kernel * fits[:, None, None]).exp()
        sweeps = min(self.max_iter, _SWEEPS + rows.shape[1])
        u, v, error = _sinkhorn(kernel, rows, sweeps, tol)
        plan = kernel.mul_(u.mT).mul_(v)

        usable = fits & error.isfinite()
        left = (~(usable & (error <= tol)) if sweeps < self.max_iter else ~usable).nonzero()[:, 0]
        if len(left):
            log_kernel, rows, lam, v, usable = select(left, log_kernel, rows, lam, v, usable)
            gap = torch.where(usable, 1.0, (lam / _EASY_LAM).clamp_min(1))
            start = log_kernel / gap[:, None, None] + v.log().where(usable[:, None, None], 0.0)
            plan[left], error[left] = newton(start, rows, gap, max(1, self.max_iter - sweeps), tol)
        return plan, error


def _sinkhorn(kernel: Tensor, rows: Tensor, limit: int, tol: float) -> Tensors:
    """The scalings u and v as rows ``(n, 1, M)``, with exact column sums, and the rows' error."""
    rows = rows[:, None]
    u = rows / kernel.sum(1, keepdim=True)
    v = torch.bmm(u, kernel).reciprocal()
    state = u, v, rows.new_zeros(len(rows)), v, torch.ones_like(rows[..., :1])
    return iterate(partial(_sweep, tol), state, (kernel, rows), limit=limit, stride=6, results=3)


def _sweep(tol: float, steps: int, state: Tensors, constants: Tensors) -> tuple[Tensors, Tensor]:
    """Over-relaxed sweeps u ← Mw / Kv, v ← 1 / Ku. K is symmetric, so rows times K serve both."""
    (u, _, _, v, relaxation), (kernel, rows) = state, constants
    for step in range(steps):
        reached = torch.bmm(v, kernel)
        if step == max(0, steps - 3):
            earlier = norm(u * reached - rows)
        if step == steps - 1:
            later = norm(u * reached - rows)
        u = torch.lerp(u, rows / reached, relaxation).abs_()
        exact_v = torch.bmm(u, kernel).reciprocal_()
        v = torch.lerp(v, exact_v, relaxation).abs_()
    error = norm(u * torch.bmm(exact_v, kernel) - rows)

    # Young's theory of over-relaxation gives the best factor from the rate seen at this one.
    rate = (later / earlier).sqrt_().clamp_(max=0.999)[:, None, None]
    plain_rate = ((rate + relaxation - 1) / relaxation).square_().div_(rate).clamp_(max=0.999)
    best = (2 / (1 + (1 - plain_rate).sqrt_())).clamp_(max=_MOST_RELAXATION)
    relaxation = best.where(rate > relaxation - 1, relaxation)
    return (u, exact_v, error, v, relaxation), ~(error > tol)


def newton(start: Tensor, rows: Tensor, gap: Tensor, limit: int, tol: float) -> Tensors:
    """Scale kernels in the log domain by damped Newton steps, with continuation in λ.

    Args:
        start: The log kernel at λ / gap plus a guess of log v, ``(n, M, M)``.
        rows: The row sums to reach, ``(n, M)``.
        gap: The factor by which λ has still to grow, ``(n,)``.
        limit: The most steps.
        tol: The distance from ``rows`` at which a value of λ counts as solved.

    Returns:
        Plans with unit column sums, and their distance from ``rows``: infinite short of λ.
    """
    advance = partial(_newton_steps, tol)
    state = start, gap, start, gap
    return iterate(advance, state, (rows[..., None],), limit=limit, stride=3, results=2)


def _newton_steps(
    tol: float, steps: int, state: Tensors, constants: Tensors
) -> tuple[Tensors, Tensor]:
    # `shape` is log(dᵢⱼ / Mwᵢ). It absorbs the potentials, so the entries that carry mass stay
    # near zero and keep their precision at any λ. It is finite for zero weights too.
    (_, _, shape, gap), (rows,) = state, constants
    precision = torch.finfo(rows.dtype)
    log_rows = rows.log()
    for _ in range(steps):
        shape = shape.log_softmax(2)
        shape = shape - (shape + log_rows).logsumexp(1, keepdim=True)
        plan = (shape + log_rows).exp_()
        reached = plan.sum(2, keepdim=True)
        error, solved = norm(rows - reached), gap == 1

        scale = reached.clamp_min(precision.tiny**0.5).rsqrt()
        slope, scaled = (rows - reached) * scale, plan * scale
        hessian = (scaled @ scaled.mT).neg_()
        damping = norm(slope) / _NEWTON_REACH + 16 * precision.eps
        diagonal(hessian).add_(1 + damping[:, None])
        change = solve_positive(hessian, slope).mul_(scale).nan_to_num_(0.0)
        shape = shape + change.clamp_(-_NEWTON_REACH, _NEWTON_REACH)
        shape = shape - (shape + log_rows).logsumexp(1, keepdim=True)

        factor = gap.clamp_max(_LAM_FACTOR).where(error <= max(tol, 64 * precision.eps), 1.0)
        shape, gap = shape * factor[:, None, None], gap / factor
    error = error.where(solved, torch.inf)
    return (plan, error, shape, gap), error <= tol
