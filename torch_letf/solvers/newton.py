"""Entropic transport by damped Newton steps in the log domain, with continuation in λ."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import identity, norm, solve_positive
from torch_letf.core.tracing import Tensors
from torch_letf.solvers.iteration import iterate

_STRIDE = 3
_LAM_FACTOR = 4.0
_REACH = 4.0  # The longest step of the potentials, which are logarithms.


class _State(NamedTuple):
    plan: Tensor
    error: Tensor
    # log(dᵢⱼ / Mwᵢ). It absorbs the potentials, so the entries that carry mass stay near zero and
    # keep their precision at any λ. It is finite for zero weights too.
    shape: Tensor
    gap: Tensor


def newton(start: Tensor, rows: Tensor, gap: Tensor, limit: int, tol: float) -> Tensors:
    """Scale kernels until their columns sum to 1 and their rows to ``rows``.

    Args:
        start: The log kernel at λ / gap plus a guess of log v, ``(n, M, M)``.
        rows: The row sums to reach, ``(n, M)``.
        gap: The factor by which λ has still to grow, ``(n,)``.
        limit: The most steps.
        tol: The distance from ``rows`` at which a value of λ counts as solved.

    Returns:
        Plans with unit column sums, and their distance from ``rows``: infinite short of λ.
    """
    state, column = _State(start, gap, start, gap), rows[..., None]
    advance = partial(_steps, tol)
    return iterate(advance, state, (column, column.log()), limit=limit, stride=_STRIDE, results=2)


def _steps(
    tol: float, steps: int, state: _State, marginal: tuple[Tensor, Tensor]
) -> tuple[_State, Tensor]:
    (rows, log_rows), shape, gap = marginal, state.shape, state.gap
    near, eye = max(tol, 64 * torch.finfo(rows.dtype).eps), identity(rows.shape[1], rows)
    shape = shape.log_softmax(2)
    logs = shape + log_rows
    plan = logs.softmax(1)
    for _ in range(steps):
        # The step acts through the column sums alone, since the rows are scaled again after it.
        columns = logs.add_(_change(plan, rows, eye)).logsumexp(1, keepdim=True)
        shape = (shape - columns).log_softmax(2)
        logs = shape + log_rows
        plan = logs.softmax(1)
    error = norm(rows - plan.sum(2, keepdim=True))
    factor = gap.clamp_max(_LAM_FACTOR).where(error <= near, 1.0)
    shape = (shape - logs.logsumexp(1, keepdim=True)) * factor[:, None, None]
    error = error.where(gap == 1, torch.inf)
    return _State(plan, error, shape, gap / factor), error > tol


def _change(plan: Tensor, rows: Tensor, eye: Tensor) -> Tensor:
    """Newton's step f of the row potentials: (diag(D1) − D Dᵀ) f = rows − D1, damped."""
    precision, reached = torch.finfo(rows.dtype), plan.sum(2, keepdim=True)
    scale = reached.clamp_min(precision.tiny**0.5).rsqrt_()
    slope, scaled = (rows - reached).mul_(scale), plan * scale
    hessian = torch.addcmul(eye, eye, norm(slope, keepdim=True), value=1 / _REACH)
    hessian.baddbmm_(scaled, scaled.mT, beta=1 + 16 * precision.eps, alpha=-1)
    return solve_positive(hessian, slope).mul_(scale).nan_to_num_(0.0).clamp_(-_REACH, _REACH)
