"""Batched iterations in which every problem stops by its own criterion."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_letf.core.modes import compiling, surely

_FEW = 8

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
    first: int | None = None,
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
        first: The steps in the first call, if they are not ``stride``.
    """
    final, rows = list(state[:results]), None
    for taken, end in pairwise([0, *range(first or stride, limit, stride), limit] if limit else []):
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


def ahead(
    advance: Callable[[int, State, Constants], tuple[State, Tensor]],
    state: State,
    going: Tensor,
    constants: Constants,
    steps: int,
) -> tuple[State, Tensor, int]:
    """Take `iterate`'s first stride inside a compiled program, if it has few problems.

    That costs less than the call which would finish them, and gives the same numbers. Returns the
    state, which problems go on, and the steps that were taken.
    """
    if not (compiling() and steps > 0 and surely(going.shape[0] <= _FEW)):
        return state, going, 0
    new, more = advance(steps, type(state)(*[x.clone() for x in state]), constants)
    pairs = zip(new, state, strict=True)
    kept = [torch.where(going.view(-1, *(1,) * (a.ndim - 1)), a, b) for a, b in pairs]
    return type(state)(*kept), going & more, steps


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
