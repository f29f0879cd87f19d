"""Entropic transport by Sinkhorn's scaling, finished by Newton's method where that crawls."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_letf.core.arrays import as_count
from torch_letf.core.linalg import diagonal, norm, solve_positive
from torch_letf.core.options import POSITIVE, Option, positive_number
from torch_letf.solvers.base import Solution
from torch_letf.solvers.iteration import Tensors, iterate, select
from torch_letf.solvers.transport import Transport, cost_matrix, differentiable

_SWEEPS = 96  # A Newton step costs about as much as 40 sweeps, and a few finish any plan.
_SLOWEST_RATE = 0.99  # Caps the over-relaxation at 1.82.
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
        with torch.inference_mode():
            plan, error = self._scale(log_kernel, members * weights, lam, tol)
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
        fits = lam < math.log(torch.finfo(rows.dtype).tiny) / -2
        all_fit = bool(fits.all())
        kernel = (log_kernel if all_fit else log_kernel * fits[:, None, None]).exp()
        sweeps = min(self.max_iter, _SWEEPS + rows.shape[1])
        u, v, error = _sinkhorn(kernel, rows, sweeps, tol)
        plan = kernel.mul_(u.mT).mul_(v)
        if all_fit and (error <= tol).all():
            return plan, error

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
    rows = rows.unsqueeze(1)
    state = rows, torch.ones_like(rows)
    return iterate(partial(_sweeps, tol), state, (kernel, rows), limit=limit, stride=8, results=3)


def _sweeps(tol: float, steps: int, state: Tensors, constants: Tensors) -> tuple[Tensors, Tensor]:
    """u ← Mw / Kv and v ← 1 / Ku, over-relaxed once the first call has measured their rate.

    K is symmetric, so a row times K serves both, which is the faster product.
    """
    (u, v, *history), (kernel, rows) = state, constants
    relaxation = None
    if history:
        _, v, *measured = history
        relaxation = _best_relaxation(*measured)
    changes = []
    for step in range(steps):
        exact_u = rows / torch.bmm(v, kernel)
        u = exact_u if relaxation is None else u.lerp_(exact_u, relaxation).abs_()
        exact_v = torch.bmm(u, kernel).reciprocal_()
        if step in (steps - 3, steps - 1):
            changes.append(norm((v / exact_v).log_(), keepdim=True))
        v = exact_v if relaxation is None else v.lerp(exact_v, relaxation).abs_()
    error = norm(torch.bmm(exact_v, kernel).mul_(u).sub_(rows))
    used = torch.ones_like(changes[0]) if relaxation is None else relaxation
    return (u, exact_v, error, v, changes[-1] / changes[0], used), error > tol


def _best_relaxation(decay: Tensor, used: Tensor) -> Tensor:
    """Young's optimal factor, from the ``decay`` over two sweeps at the factor ``used``."""
    rate, excess = decay.sqrt(), used - 1
    plain_rate = (rate + excess).div_(used).square_().div_(rate).clamp_(max=_SLOWEST_RATE)
    best = plain_rate.neg_().add_(1).sqrt_().add_(1).reciprocal_()
    return torch.where(rate > excess, best + best, used)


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
    return (plan, error, shape, gap), error > tol
