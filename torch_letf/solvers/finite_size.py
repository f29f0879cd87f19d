"""The inflation of Bocquet's finite-size filter, the EnKF-N, in its dual form.

With x = l² for the inflation l of the forecast's anomalies, and w(x) the Kalman weights of the
inflated members, the dual cost is least where F(x) = c − e / x − |w(x)|² rises through zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import eigh
from torch_letf.core.modes import concrete, needs_grad
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.tracing import Tensors, constant, opaque, patch, routine
from torch_letf.solvers import ill_conditioned, kalman
from torch_letf.solvers.iteration import iterate

_LONGEST_STEP = 0.7  # In log x. Longer ones could pass the nearest of several minima.


def squared_inflation(y: Tensor, d: Tensor, strength: Tensor, certainty: Tensor) -> Tensor:
    """x ``(n, 1, 1)``, for the arguments of `kalman.update` and the certainty xN."""
    x, slope, unexplained, basis = constant(_solve, y, d, strength, certainty)
    if not needs_grad(y, d, strength, certainty):
        return x
    # F stays zero, so dx = −dF / F′. The basis spans the rows of Y, which is all that matters.
    weights = kalman.update(y, d, strength * x, basis).mean(2, keepdim=True)  # T − I has no mean.
    shrunk = basis + kalman.update(y, torch.zeros_like(d), strength, basis)
    kept = shrunk.square().sum((1, 2), keepdim=True)
    members = concrete(y.shape[2])
    e, c = _prior(unexplained + (kept - kept.detach()) / members, certainty, members)
    balance = c - e / x - weights.square().sum(1, keepdim=True) / x
    return x - x * (balance - balance.detach()) / slope


def _prior(unexplained: Tensor, certainty: Tensor, members: int) -> Tensors:
    """e and c, corrected so that nothing is inflated where nothing is observed."""
    e, c = (members + 1) / members, members / (members - 1)
    mode = (e / c) ** (unexplained / 2)
    return certainty * e / mode, certainty * c * mode


def _solve(y: Tensor, d: Tensor, strength: Tensor, certainty: Tensor) -> Tensors:
    like = strength, strength, strength, y[:, : y.shape[2] - 1]
    return opaque(finite_size_root, like, (y, d, strength, certainty), torch.finfo(y.dtype).eps)


class _Search(NamedTuple):
    log_x: Tensor
    slope: Tensor  # dF / d log x
    low: Tensor
    high: Tensor


@routine
def finite_size_root(
    y: Tensor, d: Tensor, strength: Tensor, certainty: Tensor, eps: float
) -> Tensors:
    members, root = y.shape[2], to_float64(strength).sqrt()
    variances, weights, basis = _spectrum(root * to_float64(y), root * to_float64(d), eps)
    unexplained = 1 - (1 - variances).sum(1, keepdim=True) / members
    zero = torch.zeros_like(root)
    constants = variances, weights.square(), *_prior(unexplained, to_float64(certainty), members)
    start = _Search(zero, zero + 1, zero - torch.inf, zero + torch.inf)
    log_x, slope = iterate(_newton, start, constants, limit=400, stride=4, results=2)
    return [cast_like(x, y) for x in (log_x.exp(), slope.clamp_min(1e-3), unexplained, basis)]


def _spectrum(a: Tensor, e: Tensor, eps: float) -> Tensors:
    """The eigenvalues of (I + AᵀA)⁻¹ in the span of A's rows, w along them, and their vectors."""
    products = kalman.gram(a)
    stiff = kalman.beyond(kalman.STIFF, products, a.new_ones(1))

    def common() -> Tensors:
        values, vectors = eigh(products)
        if a.shape[1] < a.shape[2]:
            vectors = a.mT @ (vectors * values.rsqrt().where(values > 1e-12, 0.0))
        else:
            values, vectors = values[..., 1:], vectors[..., 1:]
        variances = 1 / (1 + values.mT)
        return variances, variances * (vectors.mT @ (a.mT @ e)), vectors.mT

    return patch(stiff, common, graded_spectrum, (a, e), eps)


@routine
def graded_spectrum(a: Tensor, e: Tensor, eps: float) -> Tensors:
    found = ill_conditioned.factors(a, e, eps)
    return found.shrink.mT.square(), found.vectors.mT @ found.weights, found.vectors.mT


def _newton(steps: int, state: _Search, constants: Tensors) -> tuple[_Search, Tensor]:
    """Newton's method in log x, downhill, and kept inside the bracket that it has found."""
    (log_x, slope, low, high), (variances, squares, e, c) = state, constants
    for _ in range(steps):
        x = log_x.exp()
        total = torch.lerp(x, torch.ones_like(x), variances)
        terms = squares * x / total.square()
        balance = c - e / x - terms.sum(1, keepdim=True)
        slope = e / x + (terms * (1 - 2 * variances / total)).sum(1, keepdim=True)
        low, high = log_x.where(balance < 0, low), log_x.where(balance > 0, high)
        step = (-balance / slope.clamp_min(1e-3)).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        inside = (log_x + step >= low) & (log_x + step <= high)
        log_x = (log_x + step).where(inside, (low + high) / 2)
    return _Search(log_x, slope, low, high), step.abs().view(-1) > 1e-11
