"""Batched iterations in which every problem stops by its own criterion."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor

State = TypeVar("State", bound=tuple[Tensor, ...])
Constants = TypeVar("Constants", bound=tuple[Tensor, ...])


def iterate(
    advance: Callable[[int, State, Constants], tuple[State, Tensor]],
    state: State,
    constants: Constants,
    *,
    limit: int,
    stride: int,
    results: int,
    first: Sequence[int] = (),
) -> list[Tensor]:
    """Advance each problem until it is done, or for ``limit`` steps.

    Finished problems leave the working set, so they cost nothing more and do not depend on the
    others. The host waits for the device once in ``stride`` steps.

    Args:
        advance: Takes a number of steps, the state and the constants. Returns the new state, and
            which problems go on.
        state: A named tuple of tensors with one row a problem.
        constants: Likewise, but never changed.
        limit: The most steps for a problem.
        stride: The steps in one call of ``advance``.
        results: How many of the state's first tensors to return.
        first: The steps after which the first calls end, if not after each ``stride``.
    """
    final, rows = list(state[:results]), None
    ends = [0, *first, *range(max(first, default=0) + stride, limit, stride)]
    for taken, end in pairwise([*(end for end in ends if end < limit), limit]):
        state, unfinished = advance(end - taken, state, constants)
        going = unfinished.nonzero().view(-1) if end < limit else unfinished[:0]
        if 0 < going.shape[0] == unfinished.shape[0]:
            continue
        if rows is None:
            final = list(state[:results])
        else:
            for whole, part in zip(final, state, strict=False):
                whole.index_copy_(0, rows, part)
        if going.shape[0] == 0:
            break
        rows = going if rows is None else rows[going]
        state, constants = select(going, state), select(going, constants)
    return final


def select(rows: Tensor, tensors: Any) -> Any:
    """The same rows of each tensor of a tuple, which may be named."""
    parts = [tensor.index_select(0, rows) for tensor in tensors]
    return tensors._make(parts) if hasattr(tensors, "_make") else tuple(parts)


def keep_better(
    candidate: Tensor, error: Tensor, best: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Of two batches of matrices, the one with the smaller error in each row, and that error.

    A candidate whose error is NaN never wins.
    """
    better = error < least
    return torch.where(better[:, None, None], candidate, best), torch.where(better, error, least)
