"""What the solvers share: their failures, and being called by themselves."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, at_least_float32
from torch_letf.core.batch import Batch, keep
from torch_letf.core.checks import as_weights
from torch_letf.core.faults import Faults, describe, fault_if_any
from torch_letf.core.memory import check_matrices, chunk_size
from torch_letf.core.modes import capturing, may_be_true
from torch_letf.core.options import Configurable
from torch_letf.core.precision import without_autocast
from torch_letf.core.private import has_hooks
from torch_letf.core.scope import Scope, active_scope, scope_for
from torch_letf.core.tracing import differentiable_once
from torch_letf.core.warnings import ConvergenceWarning, warn

Solution = tuple[Tensor, Tensor]
"""Transforms ``(n, M, M)``, and whether each has converged, ``(n,)``."""


class Solver(Configurable):
    """A module whose ``solve`` maps a flat batch of finite problems to a `Solution`."""

    solve: Callable[..., Solution]

    def options(self, scope: Scope) -> list[Tensor]:
        """The numeric options that ``solve`` takes last, each ``(n,)``."""
        return [scope.option(self, name) for name in self._ranges]

    def faults(self, converged: Tensor, given: Tensor, weights: Tensor) -> Faults:
        """Those of a solution, for the first two arguments of ``solve``."""
        return fault_if_any(~converged, partial(_explain, self, given, weights), "inexact")

    def is_customised(self) -> bool:
        """Whether a user's hook or ``forward`` has to be called, so that ``solve`` will not do."""
        own = type(self).forward.__module__.startswith("torch_letf.")
        return not own or "forward" in self.__dict__ or has_hooks(self)

    def _limit(self) -> str:
        """The name of the setting that stops the iteration."""
        return "max_iter" if getattr(self, "iterations", None) is None else "iterations"

    def _refuse_capturing(self, instead: str) -> None:
        if capturing():
            raise ValueError(
                f"{type(self).__name__} has no fixed sequence of steps for this problem, so it "
                f"cannot be in a filter with capturable=True; use {instead}"
            )

    def _why_unsolved(self, given: Tensor, weights: Tensor) -> str:
        """The cause and its remedy, for a batch of one problem."""
        raise NotImplementedError

    def _solve_batch(self, given: Tensor, weights: ArrayLike, *more: Tensor) -> Tensor:
        """Check, flatten and chunk ``(..., M, N)``, its weights and any ``more`` for ``solve``."""
        batch, members = Batch(at_least_float32(given)), given.shape[-2]
        check_matrices(members, batch.like, kept=batch.size)
        weights, matrices = as_weights(weights, batch), batch.flatten(batch.like, "the input", 2)

        finite = matrices.isfinite().all((1, 2)) & weights.isfinite().all(1) & weights.any(1)
        finite = finite & (weights >= 0).all(1)  # While tracing, that is not an error.
        matrices, weights = keep(finite, matrices, 0.0), keep(finite, weights, 1.0)
        weights = weights / weights.sum(1, keepdim=True)
        rest = [keep(finite, batch.flatten(x, "ensemble", 2), 0.0) for x in more]

        size = chunk_size(batch.size, members**2, matrices)
        arguments = matrices, weights, *rest, *self.options(scope_for(batch.like))
        with without_autocast(batch.device):
            chunks = zip(*[x.split(size) for x in arguments], strict=True)
            solutions = [self.solve(*chunk) for chunk in chunks]
        result, converged = (torch.cat(part) for part in zip(*solutions, strict=True))
        if may_be_true(~finite):
            result = keep(finite, result, torch.nan)
        faults = fault_if_any(~finite, "the input is not finite, or every weight is zero")
        faults += self.faults(converged, matrices, weights)
        if (scope := active_scope()) is not None:
            scope.note(faults, batch)
        elif faults and not batch.traced:
            warn(describe(faults, self, batch), ConvergenceWarning)
        return batch.unflatten(differentiable_once(result)).to(given.dtype)


def _explain(solver: Solver, given: Tensor, weights: Tensor, index: int) -> str:
    with torch.no_grad(), without_autocast(given.device):
        return solver._why_unsolved(given[index, None], weights[index, None])
