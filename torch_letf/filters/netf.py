"""The nonlinear ensemble transform filter: D = w1ᵀ + Δ Q with Δ = √(M (W − wwᵀ))."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import (
    from_coordinates,
    identity,
    magnitude,
    orthonormal_basis,
    polar,
    random_rotation,
    rotate,
    solve_positive,
    to_coordinates,
)
from torch_letf.core.modes import needs_grad
from torch_letf.core.options import choice
from torch_letf.core.precision import cast_like, product
from torch_letf.core.tracing import Tensors, routine
from torch_letf.filters.base import EnsembleFilter
from torch_letf.kernels.launch import call, finished, launch, usable
from torch_letf.step.moving import Moved
from torch_letf.step.particle import Weighted

_MOST_FUSED = 9  # Components. From so many on, a library's decompositions are as fast.


class NETF(EnsembleFilter):
    """A particle filter with exactly the importance-sampling mean and covariance.

    Args:
        rotation: The orthogonal Q. ``"optimal"`` moves the members least, ``"symmetric"`` is the
            identity, and ``"random"`` is uniformly distributed and shared by all sites.
        **options: Those of `EnsembleFilter`.
    """

    _shown = ("rotation", *EnsembleFilter._shown)

    def __init__(self, rotation: str = "optimal", **options: Any) -> None:
        super().__init__(**options)
        self.rotation = choice(rotation, "rotation", ("optimal", "symmetric", "random"))

    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]:
        return [random_rotation(batch, members)] if self.rotation == "random" else []

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved:
        if self.rotation != "optimal":
            deviations = _deviations(rows, problem.log_weights)
            spread = _symmetric(problem.log_weights, deviations.mT).mT
            spread = rotate(spread, problem.extras[0]) if self.rotation == "random" else spread
            return Moved(spread - deviations)
        inputs, (components, members) = (rows, problem.log_weights), rows.shape[1:]
        plain = rows is problem.anomalies and components < min(members - 1, _MOST_FUSED)
        if problem.fused and plain and not needs_grad(*inputs) and usable("netf", rows):
            return Moved(*call(fused_netf, lambda rows, _: [rows], inputs))
        return Moved(_optimal_change(problem, rows))

    def working_width(self, members: int, components: int, observations: int) -> int:
        if self.rotation == "optimal":
            return min(members, 2 * components)
        return members if self.rotation == "random" else 100


def _deviations(rows: Tensor, log_weights: Tensor) -> Tensor:
    return rows - (rows * log_weights.softmax(1)[:, None]).sum(2, keepdim=True)


def _optimal_change(problem: Weighted, rows: Tensor) -> Tensor:
    deviations = _deviations(rows, problem.log_weights)
    own = None if rows is problem.anomalies else _deviations(problem.anomalies, problem.log_weights)
    return _optimal(problem, deviations, own) - deviations


@routine
def fused_netf(anomalies: Tensor, log_weights: Tensor) -> Tensors:
    def by_tensors(anomalies: Tensor, log_weights: Tensor) -> Tensors:
        return [_optimal_change(Weighted(anomalies, log_weights, (), False), anomalies)]

    count, components, members = anomalies.shape
    change, solved = torch.empty_like(anomalies), anomalies.new_zeros(count, dtype=torch.bool)
    work = 100 * members * components**2
    launch("netf", count, work, anomalies, log_weights.softmax(1), change, solved)
    return finished(solved, [change], by_tensors, (anomalies, log_weights))


def _optimal(problem: Weighted, deviations: Tensor, own: Tensor | None) -> Tensor:
    """``deviations`` Δ Q for the Q of the paper's lemma, worked out on the complement of 1.

    ``own`` are the anomalies less their weighted mean, unless the ``deviations`` are just those.
    """
    spread = _factor(problem.log_weights, deviations)
    source = spread if own is None else _factor(problem.log_weights, own)
    unit = magnitude(problem.anomalies)
    wanted = to_coordinates(problem.anomalies.mT / unit)
    if source.shape[2] >= source.shape[1]:
        return from_coordinates(product(polar(product(wanted, (source / unit).mT)), spread)).mT
    # Only the Nz directions that the weighted members span matter: no M × M matrix.
    basis = _basis(source.detach()) if own is None else polar(source / magnitude(source, 1))
    inside = product(basis.mT, spread)
    image = polar(product(wanted, (inside if own is None else product(basis.mT, source)).mT / unit))
    moved = product(image, inside)
    if own is not None:
        moved = moved + _carried(spread - product(basis, inside), basis, image)
    return from_coordinates(moved).mT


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


def _symmetric(log_weights: Tensor, values: Tensor) -> Tensor:
    """Δ values, without an eigendecomposition.

    √A = (2 / π) ∫ A (t² + A)⁻¹ dt over t > 0. For A = W − wwᵀ, Sherman and Morrison's formula makes
    the integrand diag(c) − ccᵀ / Σc with cᵢ = wᵢ / (t² + wᵢ). The trapezoidal rule in log t gets
    the integral to rounding, and the result is smooth in the log-weights, equal or −inf.
    """
    digits = -math.log(torch.finfo(values.dtype).eps)
    spacing = 9 / digits
    # log t = u + exp(u − 2) shortens the tail at large t.
    u = torch.arange(-digits, 2 + math.log(digits), spacing, dtype=torch.float64, device="cpu")
    log_t = u + (u - 2).exp()
    node_weights = cast_like(2 / math.pi * spacing * log_t.exp() * (1 + (u - 2).exp()), values)
    c = (log_weights[:, None] - 2 * cast_like(log_t, values)[:, None]).sigmoid()
    total = c.sum(2, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny ** 0.5)
    rows, weighted = values.mT, node_weights.expand(c.shape[0], 1, -1)
    means = product(rows, c.mT) / total.mT
    integral = product(weighted, c) * rows - product(weighted * means, c)
    return integral.mT * values.shape[1] ** 0.5
