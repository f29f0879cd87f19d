"""What the solvers share when they are called by themselves."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor, at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.memory import check_matrices, chunk_size
from torch_letf.core.modes import may_be_true, traced
from torch_letf.core.options import Configurable
from torch_letf.core.precision import without_autocast
from torch_letf.core.tracing import differentiable_once
from torch_letf.core.warnings import ConvergenceWarning, name_entries, warn

Solution = tuple[Tensor, Tensor]
"""Transforms ``(n, M, M)``, and whether each has converged, ``(n,)``."""


class Solver(Configurable):
    """A module whose ``solve`` maps a flat batch of finite problems to a `Solution`."""

    solve: Callable[..., Solution]

    def options(self, batch: Batch) -> list[Tensor]:
        """The numeric options that ``solve`` takes last, each ``(batch,)``."""
        return [batch.option(self, name) for name in self._ranges]

    def _solve_batch(self, given: Tensor, weights: ArrayLike) -> Tensor:
        """Check, flatten and chunk ``(..., M, N)`` and its weights around ``solve``."""
        matrices = at_least_float32(given)
        batch, members = Batch(matrices), given.shape[-2]
        check_matrices(members, matrices, kept=batch.size)
        weights = as_weights(weights, batch, members)
        matrices = batch.flatten(matrices, "the input", 2)

        finite = matrices.isfinite().all((1, 2)) & weights.isfinite().all(1) & weights.any(1)
        finite = finite & (weights >= 0).all(1)  # While tracing, that is not an error.
        matrices = matrices.where(finite[:, None, None], 0.0)
        weights = weights.where(finite[:, None], 1.0)
        weights = weights / weights.sum(1, keepdim=True)

        size = chunk_size(batch.size, members**2, matrices)
        parts = [tensor.split(size) for tensor in (matrices, weights, *self.options(batch))]
        with without_autocast(batch.device):
            solutions = [self.solve(*chunk) for chunk in zip(*parts, strict=True)]
        result, converged = (torch.cat(part) for part in zip(*solutions, strict=True))
        if may_be_true(~finite):
            result = result.where(finite[:, None, None], torch.nan)
        for failed, cause in (
            (~finite, "the input is not finite, or every weight is zero"),
            (~converged, "it needs a larger max_iter or tol"),
        ):
            if not traced() and failed.any():
                where = name_entries(batch.unflatten(failed))
                warn(f"{type(self).__name__} failed in {where}: {cause}", ConvergenceWarning)
                break
        return batch.unflatten(differentiable_once(result)).to(given.dtype)


def as_weights(weights: ArrayLike, batch: Batch, members: int) -> Tensor:
    """Non-negative weights ``(..., M)``, flattened."""
    weights = as_tensor(weights, "weights")
    if weights.shape[-1:] != (members,):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)} but there are {members} members; "
            f"pass (..., {members})"
        )
    if not traced() and (weights < 0).any():
        raise ValueError(
            f"weights has the negative entry {weights[weights < 0][0].item():g}; "
            "for log-weights pass log_weights.softmax(-1)"
        )
    return batch.flatten(weights, "weights", 1)


def as_transform(matrix: ArrayLike) -> Tensor:
    """Square matrices ``(..., M, M)`` with unit column sums."""
    matrix = as_tensor(matrix, "D")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] < 2:
        raise ValueError(f"D has shape {tuple(matrix.shape)}; pass (..., M, M) with M of 2 or more")
    sums = at_least_float32(matrix.detach()).sum(-2)
    wrong = sums.isfinite() & ((sums - 1).abs() > 0.02)
    if not traced() and wrong.any():
        raise ValueError(
            f"D has a column that sums to {sums[wrong][0].item():g}, not 1; "
            "multiply a plan of total mass 1 by M, and put the weights on its rows"
        )
    return matrix
