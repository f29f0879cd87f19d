"""The solvers with a fixed number of steps, as a capturable filter needs them.

Each is a plain sequence of torch's own operators that never looks at a number, and autograd goes
through its steps. So it has derivatives of every order and mode, at the price of keeping the steps.
"""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import (
    cholesky,
    diagonal,
    identity,
    inverse,
    magnitude,
    norm,
    solve_lower,
)
from torch_letf.core.precision import cast_like, multiply_add, product, to_float64
from torch_letf.core.products import orthonormalise
from torch_letf.solvers.riccati_steps import begin_doubling, double_once, without_means

DOUBLINGS = 5
"""On Lorenz-63 forecasts, so many leave the covariance right to about 1e-3 at worst."""

_EASY_LAM = 2.9  # Plain sweeps shrink the error by about 1 − 2.9 / λ each.
_EXACT = 1e10  # The ratio of the spread's variance to the error's at which the error is nothing.
_LIGHTEST = 1e-30  # A weight that is as good as zero, and whose logarithm has a gradient.


def sweeps_for(lam: float) -> int:
    """About as many over-relaxed sweeps as meet the weights to two or three digits."""
    return min(200, max(6, round(lam) - 1))


def sinkhorn(log_kernel: Tensor, weights: Tensor, lam: Tensor | float, sweeps: int) -> Tensor:
    """Equation 51 on the logarithm of the plan, which is stable at any λ. Its columns sum to 1."""
    log_rows = weights.clamp_min(_LIGHTEST).log()[..., None]
    # Young's best over-relaxation.
    if isinstance(lam, Tensor):
        factor: Any = 2 / (1 + (_EASY_LAM / lam).clamp_max(1).sqrt())[:, None, None]
    else:
        factor = 2 / (1 + min(1, _EASY_LAM / lam) ** 0.5)
    logs = log_kernel.log_softmax(2) + log_rows  # log dᵢⱼ, up to a constant.
    for done in range(1, sweeps):
        columns = logs.log_softmax(1)
        logs = columns if done == 1 else logs.lerp(columns, factor)
        logs = logs.lerp(logs.log_softmax(2) + log_rows, factor)
    return logs.softmax(1)


def riccati(plan: Tensor, weights: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """X / unit by doubling from Δ = 0, then S / unit², and that unit ``(n, 1, 1)``."""
    w, members = weights.unsqueeze(2), weights.shape[1]
    # wᵢ (1 − wᵢ) would cancel for a weight near 1, so it is formed as Σ wᵢ wⱼ over j ≠ i.
    eye = identity(members, plan)
    pairs = w * w.mT * (1 - eye)
    variances = pairs.sum(2, keepdim=True)
    largest = variances.amax(1, keepdim=True).clamp_min(torch.finfo(w.dtype).eps ** 2)
    target, unit = (variances * eye - pairs) / largest, (largest * members).sqrt()
    start = (plan - plan.mean(2, keepdim=True)) / unit
    start = start.addcmul(w, start.sum(1, keepdim=True), value=-1)

    flow, dual, delta = begin_doubling(start, target, eye, inverse)
    least: Tensor | float = torch.inf
    for step in range(steps):
        if step >= DOUBLINGS:  # Once the error stops falling, more steps would magnify rounding.
            root = (start + delta).detach()
            error = norm(target.detach() - product(root, root.mT), keepdim=True)
            flow, least = flow * (error < 0.5 * least), error.clamp_max(least)
        flow, dual, delta = double_once(flow, dual, delta, eye, inverse, last=step == steps - 1)
    return start + without_means(delta), target, unit


def has_covariance(rows: Tensor, moved: Tensor, weights: Tensor, tol: float) -> Tensor:
    """Whether ``moved`` has the weighted covariance of ``rows``, ``(n, d, M)`` each.

    Each component counts in units of its own spread. Of very many, only the variances count.
    """
    (components, members), w = rows.shape[1:], weights.detach()[:, None]
    unit = magnitude(rows, 2)
    before, after = rows.detach() / unit, moved.detach() / unit
    mean = (before * w).sum(2, keepdim=True)
    before, after = (before - mean) * w.sqrt(), after - mean
    # What is far narrower than the forecast is lost in the rounding of D.
    lost = 10 * torch.finfo(rows.dtype).eps / tol
    spread = torch.linalg.vector_norm(before, dim=2, keepdim=True) + lost
    before, after = before / spread, after / spread
    if components > 2 * members:
        error = (before * before - after * after / members).sum(2, keepdim=True)
    else:
        error = multiply_add(product(before, before.mT), after, after.mT, 1, -1 / members)
    return error.abs().amax((1, 2)) <= tol


def largest_norm(y: Tensor) -> float:
    """The norm of the Gram matrix up to which `kalman_update` is right."""
    if y.shape[1] == 1:  # Beyond this the other members may be lost in one's rounding.
        return (100 * torch.finfo(y.dtype).eps) ** -2
    return 1e6 if y.dtype == torch.float32 else 1e7


def limit_strength(y: Tensor, c: Tensor, largest: float) -> tuple[Tensor, Tensor]:
    """c, weakened where the Gram matrix would pass ``largest``, and those problems ``(n,)``."""
    most = largest * norm(y.detach(), keepdim=True) ** -2
    return c.minimum(most), (c > most).view(-1)


def kalman_update(y: Tensor, e: Tensor, c: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """X w and X (T − I) of `kalman`, for a Gram matrix G of at most `largest_norm`.

    With orthonormal columns, I above A becomes R = (I + AᵀA)^(-1/2) above A R.
    """
    root = c.where(c > 0, c + 1e-24).sqrt()  # So that a strength of zero has a derivative.
    many, low = y.shape[1] >= y.shape[2], (1 + largest_norm(y)) ** -0.5
    A, side = root * (y if many else y.mT), min(y.shape[1:])
    eye = identity(side, y).expand(y.shape[0], -1, -1)
    R, AR = orthonormalise(low * torch.cat([eye, A], 1), low).split([side, A.shape[1]], 1)
    if many:  # Then T is R.
        spread = product(x, R)
        return product(spread, product(AR.mT, root * e)), spread - x
    along = product(x, AR)  # Otherwise T = I − A R (I + R)⁻¹ R Aᵀ.
    change = product(product(along, inverse(-eye - R)), AR.mT)
    return product(along, product(R, root * e)), change


def negative_log_likelihood(y: Tensor, e: Tensor, c: Tensor) -> Tensor:
    """`kalman.negative_log_likelihood`, right unless nearly exact values depend on each other."""
    like, (y, e, c), free = y, map(to_float64, (y, e, c)), y.shape[2] - 1
    # A larger error, still far below the spread, changes only the unit of a nearly exact value.
    # That is not so if such values outnumber the directions that the members span.
    excess = ((c * y * y).detach().sum(2, keepdim=True) / _EXACT).clamp_min(1)
    unit = excess.sqrt().where((excess > 1).sum(1, keepdim=True) <= free, 1.0)
    y, e = y / unit, e / unit
    held = limit_strength(y, c, 1e13)[0]
    if y.shape[1] <= free:
        root = cholesky(held * (y @ y.mT) + identity(y.shape[1], y))
        misfit = solve_lower(root, e).square().sum((1, 2))
    else:
        root = cholesky(held * (y.mT @ y) + identity(y.shape[2], y))
        lower = solve_lower(root, identity(y.shape[2], y).expand_as(root))
        w = lower.mT @ (lower @ (y.mT @ e))
        misfit = (e - y @ (held * w)).square().sum((1, 2)) + (held * w * w).sum((1, 2))
    log_root = diagonal(root).log().sum(1) + unit.log().sum((1, 2))
    return cast_like(misfit * c.view(-1) * free / 2 + log_root, like)
