"""The bootstrap particle filter."""

import torch
from torch import Tensor

from torch_letf.core.deterministic import running_total
from torch_letf.core.linalg import identity
from torch_letf.core.precision import product, to_float64
from torch_letf.core.scope import Scope, scope_for
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.particle import Route, Weighted
from torch_letf.step.variants import call_matrix


class SIR(EnsembleFilter):
    """Sequential importance resampling, systematic: the baseline for large ensembles.

    It takes the options of `EnsembleFilter`, but cannot be localized. Resampling is not
    differentiable, so the weights' gradient goes on in `Analysis.log_weights` and not in the
    members. Runs pass those to the next cycle, and a loop of your own has to.
    """

    def matrix(
        self, anomalies: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        parents = _draw_parents(weights, scope_for(anomalies, generator))
        return identity(weights.shape[1], weights)[parents].mT

    def _route(self) -> Route:
        if self._has_own_matrix():
            return Route(self._change_by_own_matrix)
        return Route(_copy, lambda _: 1, copies=True)

    def _change_by_own_matrix(self, problem: Weighted, rows: Tensor) -> Tensor:
        matrix = call_matrix(self.matrix, problem)
        if not matrix.requires_grad:  # It has resampled, perhaps in a way of its own.
            problem.scope.parents = matrix.argmax(1)
        return product(rows, matrix) - rows

    def _check_localization(self, localization: Localization | None) -> None:
        if localization is not None:
            raise ValueError(
                "SIR cannot take a localization, because resampling each site apart tears the "
                "members; use ETPF, SecondOrderETPF or NETF, or drop the localization"
            )


def _copy(problem: Weighted, rows: Tensor) -> Tensor:
    parents = _draw_parents(problem.log_weights.softmax(1), problem.scope)
    return rows.gather(2, parents[:, None].expand_as(rows))


def _draw_parents(weights: Tensor, scope: Scope) -> Tensor:
    """The member that each new one is a copy of, ``(n, M)``."""
    members, offset = weights.shape[1], scope.draw_once("u", lambda x: x.random(torch.rand, 1))
    edges = running_total(to_float64(weights.detach()))
    ticks = torch.arange(members, device=edges.device) + to_float64(offset)
    # Ticks stay below the last edge, so a member of zero weight is never drawn.
    ticks = ticks / members * edges[:, -1:] * (1 - 1e-15)
    parents = torch.searchsorted(edges, ticks, right=True).clamp_max(members - 1)
    scope.parents = parents.to(weights.device)
    return scope.parents
