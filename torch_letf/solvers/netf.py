"""The NETF's D = w1ᵀ + Δ Q, with Δ = √(M (W − wwᵀ)): equations 33 and 35 to 37.

Each function applies Δ Q to rows ``(n, c, M)`` without forming it. Those rows are *deviations*:
values of the members, less their weighted mean.
"""

import math

import torch
from torch import Tensor

from torch_letf.core.linalg import (
    from_coordinates,
    identity,
    magnitude,
    orthonormal_basis,
    polar,
    solve_positive,
    svd,
    to_coordinates,
)
from torch_letf.core.modes import capturing
from torch_letf.core.precision import cast_like, has_float64, product
from torch_letf.core.products import smallest_resolved
from torch_letf.core.tracing import Tensors, constant
from torch_letf.core.uploads import upload_once

ROTATIONS = "optimal", "symmetric", "random"


def deviations_of(rows: Tensor, log_weights: Tensor) -> Tensor:
    return rows - (rows * log_weights.softmax(1)[:, None]).sum(2, keepdim=True)


def optimal_change(anomalies: Tensor, log_weights: Tensor, rows: Tensor, targets: Tensor) -> Tensor:
    """``rows`` times D − I, for the Q that leaves the ``anomalies`` nearest to the ``targets``.

    Those two are ``(n, d, M)``. The rows may be the anomalies themselves.
    """
    like, own = rows, rows is anomalies
    if capturing() and has_float64(rows.device.type):  # In float32, `_resolvable` is too coarse.
        anomalies, rows, targets = anomalies.double(), rows.double(), targets.double()
        log_weights = log_weights.double().log_softmax(1)
    deviations = deviations_of(rows, log_weights)
    moved = times_optimal_root(deviations, log_weights, anomalies, targets, own)
    return cast_like(moved - deviations, like)


def times_optimal_root(
    deviations: Tensor, log_weights: Tensor, anomalies: Tensor, targets: Tensor, own: bool = False
) -> Tensor:
    """``deviations`` Δ Q, for the Q of equation 35, worked out on the complement of 1.

    ``own`` says that the deviations are those of the ``anomalies`` themselves.
    """
    own = own and not capturing()  # That shortcut is right only to the first derivative.
    spread = _factor(log_weights, deviations)
    source = spread if own else _factor(log_weights, deviations_of(anomalies, log_weights))
    unit = magnitude(anomalies)
    wanted = to_coordinates(targets.mT / unit)
    if source.shape[2] >= source.shape[1]:
        cross = product(wanted, (source / unit).mT)
        if capturing():
            cross = _resolvable(cross, identity(cross.shape[1], cross))
        elif not own:
            cross = cross + constant(_tie_break, cross)[0]
        return from_coordinates(product(polar(cross), spread)).mT
    # Only the Nz directions that the weighted members span matter: no M × M matrix.
    basis = _basis(source.detach()) if own else _span(source / magnitude(source, 1))
    inside = product(basis.mT, spread)
    cross = product(wanted, (inside if own else product(basis.mT, source)).mT / unit)
    image = polar(_resolvable(cross, basis) if capturing() else cross)
    if own:
        return from_coordinates(product(image, inside)).mT
    image = product(image, product(basis.mT, basis))  # It lacks the directions that the basis does.
    rest = _carried(spread - product(basis, inside), basis, image)
    return from_coordinates(product(image, inside) + rest).mT


def _resolvable(cross: Tensor, unmoved: Tensor) -> Tensor:
    """Directions too thin for a fixed number of steps stay ``unmoved``, and keep their spread."""
    cross = cross / magnitude(cross)
    size = (cross * cross).sum((1, 2), keepdim=True).clamp_min(1)
    return torch.add(cross * size.rsqrt(), unmoved, alpha=3 * smallest_resolved(cross))


def _lost(matrices: Tensor) -> Tensors:
    """Projectors on the left and right singular vectors that are rounding, and the least other."""
    u, s, vh = svd(matrices / magnitude(matrices))
    noise = (vh.abs() * magnitude(matrices, -2) / magnitude(matrices)).sum(-1)[:, None]
    empty = (vh.square() * (matrices == 0).all(-2, keepdim=True)).sum(-1)[:, None] > 0.5
    lost = empty | (s <= 8 * torch.finfo(s.dtype).eps * noise)
    least = s.masked_fill(lost, 1.0).amin(-1, keepdim=True) * magnitude(matrices)
    return product(u * lost, u.mT), product(vh.mT * lost, vh), least


def _tie_break(cross: Tensor) -> Tensors:
    """What makes Q nearest to the identity where the present state leaves it free."""
    left, right, least = _lost(cross)
    return [1e-4 * least * product(left, right)]


def _span(columns: Tensor) -> Tensor:
    """The polar factor, without the directions that the columns do not have."""
    basis = polar(columns)
    return basis if capturing() else basis - product(basis, constant(_lost, columns)[1])


def _factor(log_weights: Tensor, deviations: Tensor) -> Tensor:
    """Coordinates ``(n, M - 1, c)`` whose Gram matrix is M times the weighted covariance.

    Any square root of M (W − wwᵀ) serves in place of Δ, since Q absorbs the difference. This one is
    √(M W), followed by the rotation that takes √w straight to the constant direction.
    """
    members, roots = log_weights.shape[1], (log_weights / 2).exp()[..., None]
    scaled, cosine = roots * deviations.mT * members**0.5, roots.sum(1, keepdim=True) / members**0.5
    along = scaled.sum(1, keepdim=True) / (members**0.5 * (1 + cosine))
    return to_coordinates(scaled - (roots + members**-0.5) * along)


def _carried(rest: Tensor, basis: Tensor, image: Tensor) -> Tensor:
    """Q on what the present state leaves free: the least rotation from one span to the other."""
    aligned = product(image, polar(product(image.mT, basis)))
    cosines = product(aligned.mT, basis)
    system = identity(basis.shape[2], basis) + (cosines + cosines.mT) / 2
    return rest - product(basis + aligned, solve_positive(system, product(aligned.mT, rest)))


def _basis(columns: Tensor) -> Tensor:
    """An orthonormal basis of the columns, largest first so that it keeps small ones apart."""
    if columns.shape[2] == 1:
        return polar(columns)
    order = columns.abs().amax(1, keepdim=True).argsort(dim=2, descending=True)
    return orthonormal_basis(columns.gather(2, order.expand_as(columns)))


def times_symmetric_root(rows: Tensor, log_weights: Tensor) -> Tensor:
    """Deviations ``rows`` times Δ, without an eigendecomposition.

    √A = (2 / π) ∫ A (t² + A)⁻¹ dt over t > 0. For A = W − wwᵀ, Sherman and Morrison's formula makes
    the integrand diag(c) − ccᵀ / Σc with cᵢ = wᵢ / (t² + wᵢ). The trapezoidal rule in log t gets
    the integral to rounding, and the result is smooth in the log-weights, equal or −inf.
    """
    digits = -math.log(torch.finfo(rows.dtype).eps)
    spacing = 9 / digits
    # log t = u + exp(u − 2) shortens the tail at large t.
    u = torch.arange(-digits, 2 + math.log(digits), spacing, dtype=torch.float64, device="cpu")
    log_t = u + (u - 2).exp()
    node_weights = upload_once(2 / math.pi * spacing * log_t.exp() * (1 + (u - 2).exp()), rows)
    c = (log_weights[:, None] - 2 * upload_once(log_t, rows)[:, None]).sigmoid()
    total = c.sum(2, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)
    weighted = node_weights.expand(c.shape[0], 1, -1)
    means = product(rows, c.mT) / total.mT
    integral = product(weighted, c) * rows - product(weighted * means, c)
    return integral * rows.shape[2] ** 0.5
