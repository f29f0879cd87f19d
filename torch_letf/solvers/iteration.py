"""Batched iterations in which every problem stops by its own criterion."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Tensors = Sequence[Tensor]


def iterate(
    advance: Callable[[int, Tensors, Tensors], tuple[Tensors, Tensor]],
    state: Tensors,
    constants: Tensors,
    *,
    limit: int,
    stride: int,
    results: int,
) -> list[Tensor]:
    """Advance each problem until it is done, or for ``limit`` steps.

    Finished problems leave the working set, so they cost nothing more and do not depend on the
    others. The host waits for the device once in ``stride`` steps.

    Args:
        advance: Takes a number of steps, the state and the constants. Returns the new state,
            which may reuse the old one's memory, and which problems go on.
        state: Tensors with one row a problem.
        constants: Likewise, but never changed.
        limit: The most steps for a problem, at least 1.
        stride: The steps in one call of ``advance``.
        results: How many of the state's first tensors to return.
    """
    final: list[Tensor] = []
    rows = None
    for taken in range(0, limit, stride):
        state, unfinished = advance(min(stride, limit - taken), state, constants)
        going = unfinished.nonzero().squeeze(1)
        last = taken + stride >= limit or going.shape[0] == 0
        if going.shape == unfinished.shape and not last:
            continue
        if rows is None:
            final = list(state[:results])
        else:
            for whole, part in zip(final, state, strict=False):
                whole.index_copy_(0, rows, part)
        if last:
            break
        rows = going if rows is None else rows[going]
        state, constants = select(going, *state), select(going, *constants)
    return final


def select(rows: Tensor, *tensors: Tensor) -> list[Tensor]:
    """The same rows of several tensors."""
    return [tensor.index_select(0, rows) for tensor in tensors]


def keep_better(
    candidate: Tensor, error: Tensor, best: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Of two batches of matrices, the one with the smaller error in each row, and that error.

    A candidate whose error is NaN never wins.
    """
    better = error < least
    return torch.where(better[:, None, None], candidate, best), torch.where(better, error, least)
