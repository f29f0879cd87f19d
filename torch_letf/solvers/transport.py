"""What the transport solvers share: the cost, the mean's repair and the plan's derivative."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble, at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.checks import as_transform, as_weights
from torch_letf.core.linalg import anomalies_of, diagonal, finite_part, magnitude, solve_positive
from torch_letf.core.modes import capturing, needs_grad
from torch_letf.core.precision import cast_like, own_dtype, product, to_float64
from torch_letf.core.tracing import Tensors, routine, with_derivative
from torch_letf.solvers.base import Solver

# Far above float64's rounding, and far below the smallest eigenvalue of a connected plan.
_RIDGE = 1e-11

Cost = Callable[[Tensor], Tensor]


class Transport(Solver):
    """A solver for the plan that moves weighted members to equally weighted ones."""

    _shown: ClassVar[tuple[str, ...]] = ("cost",)

    def __init__(self, cost: Cost | None = None) -> None:
        super().__init__()
        if cost is not None and (not callable(cost) or isinstance(cost, type)):
            raise TypeError(
                f"cost is {cost!r:.60}; pass a function or a module from anomalies (n, M, d) to "
                "costs (n, M, M)"
            )
        self.cost = cost

    def forward(self, ensemble: ArrayLike, weights: ArrayLike) -> Tensor:
        """Solve for the plan.

        Args:
            ensemble: ``(..., M, Nz)``.
            weights: Non-negative, ``(..., M)``. They are normalised here.

        Returns:
            D, ``(..., M, M)``, with Dᵀ1 = 1 and D1 = Mw. NaN where the input is not finite.
        """
        ensemble = as_ensemble(ensemble)
        # With the members last in memory, as in a filter, sums over the components are far faster.
        anomalies = anomalies_of(at_least_float32(ensemble).mT.contiguous(), -1).mT
        return self._solve_batch(anomalies, weights).to(ensemble.dtype)

    def _own_costs(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The user's costs over the largest, and the problems in which all of them are finite."""
        assert self.cost is not None
        shape = (*points.shape[:2], points.shape[1])
        costs = self.cost(points.to(own_dtype(self.cost) or points.dtype, copy=True))
        if not isinstance(costs, Tensor) or costs.shape != shape:
            found = tuple(costs.shape) if isinstance(costs, Tensor) else type(costs).__name__
            raise ValueError(f"cost returned {found}; return one for each pair of members, {shape}")
        costs = cast_like(costs if costs.is_floating_point() else costs.float(), points)
        finite, costs = costs.isfinite().all((1, 2)), finite_part(costs)
        costs = costs - costs.amin((1, 2), keepdim=True).clamp_max(0)
        largest = costs.amax((1, 2), keepdim=True)
        return costs / largest.where(largest > 0, 1.0), finite

    def _why_unsolved(self, given: Tensor, weights: Tensor) -> str:
        if self.cost is not None and not self._own_costs(given)[1]:
            return "the transport cost is not finite; give every pair of members a finite one"
        return f"{type(self).__name__} hit its {self._limit()}; raise that, or its tol"


def as_transport(transport: object, default: type[Transport]) -> Transport:
    if not isinstance(transport, Transport | None):
        raise TypeError(
            f"transport is {transport!r:.60}; pass Exact(), Sinkhorn(lam) or GeomLoss(lam)"
        )
    return default() if transport is None else transport


def first_order(D: ArrayLike, weights: ArrayLike) -> Tensor:
    """Shift the rows of a transform so that it gives the weighted mean: D − (D1 / M − w) 1ᵀ.

    Args:
        D: ``(..., M, M)``, with unit column sums.
        weights: Non-negative, ``(..., M)``. They are normalised here.

    Returns:
        ``(..., M, M)``, with the same anomalies as ``D``, unit column sums and row sums Mw.
    """
    given = as_transform(D)
    matrix = at_least_float32(given)
    batch = Batch(matrix)
    weights = batch.unflatten(as_weights(weights, batch))
    return match_mean(matrix, weights / weights.sum(-1, keepdim=True)).to(given.dtype)


def match_mean(plan: Tensor, weights: Tensor) -> Tensor:
    """`first_order` for input that is known to be right: equation 54, with its sign corrected."""
    return plan - (plan.mean(-1) - weights).unsqueeze(-1)


def cost_matrix(points: Tensor, largest: Tensor | None = None) -> Tensor:
    """Equation 8's ‖zᵢ − zⱼ‖² for centred points, scaled to at most ``largest`` or 1."""
    points = points / magnitude(points)
    squares = (points * points).sum(2, keepdim=True)
    # |a|² + |b|² − 2 a·b, in one product.
    ones = squares.new_ones(()).expand_as(squares)
    left, right = torch.cat([-2 * points, squares, ones], 2), torch.cat([points, ones, squares], 2)
    cost = product(left, right.mT)
    # The largest is at least 1, unless all members coincide.
    most = cost.amax((1, 2)).clamp_min(0.5)
    factor = ((1 if largest is None else largest) / most).view(-1, 1, 1)
    return cost * factor if capturing() or needs_grad(cost, factor) else cost.mul_(factor)


def differentiable(plan: Tensor, weights: Tensor, log_kernel: Tensor | None = None) -> Tensor:
    """Give a plan that was solved without autograd the derivative of the exact solution.

    An entropic plan changes by dᵢⱼ (fᵢ + gⱼ + d log kᵢⱼ), and an exact one, which has no
    ``log_kernel``, by fᵢ + gⱼ on its support. The two marginals determine f and g.
    """
    inputs = [weights] if log_kernel is None else [weights, log_kernel]
    value = match_mean(plan, weights.detach())
    return with_derivative(value, inputs, plan_derivative, [plan], float(len(inputs) - 1))


@routine
def plan_derivative(grad: Tensor, plan: Tensor, entropic: float) -> Tensors:
    # The row means pass through match_mean, whatever the plan.
    mean = grad.mean(-1, keepdim=True)
    grad = grad - mean
    links = to_float64(plan if entropic else plan.sign())
    f, g = (cast_like(part, grad) for part in _fit_potentials(to_float64(grad), links))
    of_weights = (f + mean)[..., 0] * plan.shape[-1]
    return [of_weights, grad.sub_(f).sub_(g).mul_(plan)] if entropic else [of_weights]


def _fit_potentials(target: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
    """The column f and the row g that minimise Σ linksᵢⱼ (targetᵢⱼ − fᵢ − gⱼ)²."""
    weighted = target * links
    columns = links.sum(1, keepdim=True).clamp_min(1e-200)
    free = weighted.sum(1, keepdim=True) / columns
    # Eliminate g, and scale the system for f to a unit diagonal.
    scale = links.sum(2, keepdim=True).clamp_min(1e-200).rsqrt()
    right = (weighted.sum(2, keepdim=True) - (free @ links.mT).mT) * scale
    scaled = (links * scale).mul_(columns.rsqrt())
    system = (scaled @ scaled.mT).neg_()
    diagonal(system).add_(1 + _RIDGE)
    f = solve_positive(system, right) * scale
    return f, free - (f.mT @ links) / columns
