"""The nonlinear ensemble transform filter: D = w1ᵀ + Δ Q with Δ = √(M (W − wwᵀ))."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import drop_direction, from_coordinates, magnitude, polar, rotate
from torch_letf.core.options import choice
from torch_letf.filters.base import EnsembleFilter
from torch_letf.step.step import Problem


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

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        mean = (values.mT * problem.weights[:, None]).sum(2)[:, None]
        if self.rotation == "optimal":
            return mean + _optimal(problem, values, mean)
        spread = _symmetric(problem.log_weights, values - mean)
        if self.rotation == "random":
            free = values.shape[1] - 1
            spread = rotate(spread, problem.random(torch.randn, free, free))
        return mean + spread

    def _width(self, members: int, components: int, observations: int) -> int:
        if self.rotation == "optimal":
            return min(members, 2 * components)
        return members if self.rotation == "random" else 100


def _optimal(problem: Problem, values: Tensor, mean: Tensor) -> Tensor:
    """(Δ Q)ᵀ values for the Q of the paper's lemma, worked out on the complement of 1.

    Any square root of M (W − wwᵀ) serves in place of Δ, since Q absorbs the difference.
    """
    anomalies, weights = problem.anomalies, problem.weights
    members, components = anomalies.shape[1:]
    roots = (problem.log_weights / 2).exp()[..., None]

    def factor(deviations: Tensor) -> Tensor:
        return drop_direction(roots * deviations, roots) * members**0.5

    spread = factor(values - mean)
    own = values is anomalies
    target = spread if own else factor(anomalies - weights[:, None] @ anomalies)
    if own and components < members - 1:
        # Only the Nz directions that the weighted members span matter: no M × M matrix.
        target = spread = _basis(target.detach()).mT @ target
    unit = magnitude(anomalies)
    return from_coordinates(polar(drop_direction(anomalies / unit) @ (target / unit).mT) @ spread)


def _basis(columns: Tensor) -> Tensor:
    """An orthonormal basis of the columns, largest first so that it keeps small ones apart."""
    if columns.shape[2] == 1:
        return polar(columns)
    order = columns.abs().amax(1, keepdim=True).argsort(dim=2, descending=True)
    return torch.linalg.qr(columns.gather(2, order.expand_as(columns))).Q


def _symmetric(log_weights: Tensor, values: Tensor) -> Tensor:
    """Δ values, without an eigendecomposition.

    √A = (2 / π) ∫ A (t² + A)⁻¹ dt over t > 0. For A = W − wwᵀ, Sherman and Morrison's formula makes
    the integrand diag(c) − ccᵀ / Σc with cᵢ = wᵢ / (t² + wᵢ). The trapezoidal rule in log t gets
    the integral to rounding, and the result is smooth in the log-weights, equal or −inf.
    """
    digits = -math.log(torch.finfo(values.dtype).eps)
    spacing = 9 / digits
    # log t = u + exp(u − 2) shortens the tail at large t.
    u = torch.arange(
        -digits, 2 + math.log(digits), spacing, dtype=torch.float64, device=values.device
    )
    log_t = u + (u - 2).exp()
    node_weights = (2 / math.pi * spacing * log_t.exp() * (1 + (u - 2).exp())).to(values.dtype)
    c = (log_weights[:, None] - 2 * log_t.to(values.dtype)[:, None]).sigmoid()
    total = c.sum(2, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny ** 0.5)
    means = (c @ values) / total
    integral = (node_weights @ c)[..., None] * values - c.mT @ (node_weights[:, None] * means)
    return integral * values.shape[1] ** 0.5
