"""The Kalman update for rows of any ratio of sizes, whose Gram matrix would lose the small ones.

With A = √c Y and e = √c E, everything follows from A = L Q, where Q has orthonormal rows and the
columns of L fall in size. The factors have no usable derivative, so each result is its value plus
its first-order change in δA and δe, which are zero but carry the gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import (
    cholesky,
    diagonal,
    from_coordinates,
    identity,
    magnitude,
    solve_lower,
    svd,
    to_coordinates,
)
from torch_letf.core.modes import needs_grad
from torch_letf.core.tracing import Tensors, constant


class Factors(NamedTuple):
    """Of H = I + AᵀA, for n problems with k rows, M members and r = min(k, M − 1)."""

    vectors: Tensor  # V, (n, M, r): H's eigenvectors in the span of the rows, or zeros.
    shrink: Tensor  # t, (n, 1, r): the eigenvalues of H^(-1/2).
    gain: Tensor  # A H⁻¹ V, (n, k, r).
    weights: Tensor  # w = H⁻¹ Aᵀ e, (n, M, q).
    residual: Tensor  # e − A w, (n, k, q).
    log_root: Tensor  # log det H / 2, (n,).


def factors(rows: Tensor, right: Tensor, eps: float) -> Factors:
    """Factorise A. ``eps`` is the precision that its rows were computed in."""
    return Factors(*constant(_factorise, rows, right, eps))


def update(a: Tensor, e: Tensor, values: Tensor, eps: float) -> Tensors:
    """X w, and X (H^(-1/2) − I), for ``values`` X."""
    v, t, gain, w, residual, _ = factors(a, e, eps)
    along = values @ v
    change = (along * (t - 1)) @ v.mT
    if needs_grad(a, e):
        da, de = a - a.detach(), e - e.detach()
        pull = da.mT @ residual
        w = w + pull + v @ ((t * t - 1).mT * (v.mT @ pull) + gain.mT @ (de - da @ w))
        # T dT + dT T = d(H⁻¹) gives dT = −(U Vᵀ + V Uᵀ).
        b = da.mT @ gain
        inside = v.mT @ b
        u = v @ (inside * (t * t).mT / (t + t.mT).clamp_min(1e-300)) + (b - v @ inside) / (1 + t)
        change = change - (values @ u) @ v.mT - along @ u.mT
    return values @ w, change


def negative_log_likelihood(a: Tensor, e: Tensor, eps: float) -> Tensor:
    """(|e − A w|² + |w|² + log det H) / 2, ``(n,)``."""
    v, _, gain, w, residual, log_root = factors(a, e, eps)
    value = (residual.square().sum((1, 2)) + w.square().sum((1, 2))) / 2 + log_root
    da, de = a - a.detach(), e - e.detach()
    return value + (residual * (de - da @ w)).sum((1, 2)) + (gain * (da @ v)).sum((1, 2))


def _factorise(a: Tensor, e: Tensor, eps: float) -> Tensors:
    lower, basis, pivots = _pivoted(to_coordinates(a.mT).mT, eps)
    # H = I + LᵀL is well conditioned once its columns are scaled.
    unit = magnitude(lower, 1).clamp_min(1)
    scaled, eye = lower / unit, identity(lower.shape[2], lower)
    root = cholesky(scaled.mT @ scaled + eye / unit / unit)
    inverse = solve_lower(root, eye.expand_as(root))
    gain = (scaled @ inverse.mT) @ inverse / unit
    w = gain.mT @ e

    # The residual of a precise row cancels. Lᵀ residual = w gives it instead.
    square = lower.gather(1, pivots.expand_as(root))
    exact_rows = (diagonal(square) > 1)[..., None].cummin(1).values
    flags = torch.zeros_like(e[..., :1]).scatter_add(1, pivots, exact_rows.to(e.dtype))
    residual = (e - lower @ w).masked_fill(flags > 0, 0.0)
    square = square.where(exact_rows & exact_rows.mT, eye)
    right = (w - lower.mT @ residual).where(exact_rows, 0.0)
    found = torch.linalg.solve_triangular(square.mT, right, upper=True)
    residual = residual.scatter_add(1, pivots.expand_as(found), found)

    _, shrink, turn = svd(inverse / unit)
    basis = from_coordinates(basis.mT)
    log_root = (diagonal(root).log() + unit[:, 0].log()).sum(1)
    return basis @ turn.mT, shrink, gain @ turn.mT, basis @ w, residual, log_root


def _pivoted(rows: Tensor, eps: float) -> Tensors:
    """L, Q and the pivots ``(n, r, 1)``, by Gram and Schmidt's process, largest remainder first.

    What is left of a row below its own rounding is dropped. It would pass for a precise
    observation of something else.
    """
    size = magnitude(rows, 2)
    left = rows / size
    noise = 32 * eps * torch.linalg.vector_norm(left, dim=2, keepdim=True)
    columns, basis, pivots = [], rows[:, :0], []
    for _ in range(min(rows.shape[1:])):
        length = torch.linalg.vector_norm(left, dim=2, keepdim=True)
        left = left * (length > noise)
        pivot = (length * (length > noise) * size).argmax(1, keepdim=True)
        direction = left.gather(1, pivot.expand(-1, 1, rows.shape[2]))
        direction = direction - (direction @ basis.mT) @ basis
        direction = torch.nn.functional.normalize(direction, dim=2, eps=1e-300)
        along = left @ direction.mT
        left = torch.addcmul(left, along, direction, value=-1)
        columns.append(along * size)
        pivots.append(pivot)
        basis = torch.cat([basis, direction], 1)
    return torch.cat(columns, 2), basis, torch.cat(pivots, 1)
