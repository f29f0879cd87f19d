"""Observation operators: checked once, then applied to states."""

from collections.abc import Callable
from numbers import Integral
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor

Operator: TypeAlias = slice | Tensor | Callable[[Tensor], Tensor] | None
"""The whole state (None), a slice, integer indices, a matrix, or a function."""


def as_operator(operator: ArrayLike) -> Operator:
    """A user's operator, with lists and arrays turned into index tensors or matrices."""
    if isinstance(operator, slice):
        parts = (operator.start, operator.stop, operator.step)
        if operator.step == 0 or not all(isinstance(part, Integral | None) for part in parts):
            raise ValueError(f"operator is {operator}; slice with integers and a non-zero step")
        return operator
    if operator is None or callable(operator):
        return operator
    numbers = as_tensor(operator, "operator")
    if numbers.ndim == 2:
        return numbers
    if isinstance(operator, Tensor):
        integers = not (operator.is_floating_point() or operator.dtype == torch.bool)
    else:
        integers = np.asarray(operator).dtype.kind in "iu"
    if numbers.ndim > 2 or not (integers or numbers.numel() == 0):
        raise TypeError(
            f"operator is {operator!r:.60}, of shape {tuple(numbers.shape)}; pass integer indices "
            "(for a mask, np.flatnonzero(mask)), a slice, a matrix (Ny, Nz) or a function"
        )
    return numbers.reshape(-1).long()


def observed_components(operator: Operator, size: int) -> Tensor | None:
    """The indices that the operator picks from a state of ``size``; None if it does not pick."""
    if operator is None or isinstance(operator, slice):
        return torch.from_numpy(np.arange(*(operator or slice(None)).indices(size)))
    if not isinstance(operator, Tensor) or operator.ndim == 2:
        return None
    for index in map(int, operator.aminmax() if operator.numel() else ()):
        if not -size <= index < size:
            raise ValueError(
                f"operator has the index {index} but the state has {size} components; "
                f"use indices from 0 to {size - 1}"
            )
    return operator


def predict(operator: Operator, states: Tensor) -> Tensor:
    """What the operator observes of ``states``: ``(..., Nz)`` to ``(..., Ny)``."""
    if operator is None:
        return states
    if isinstance(operator, slice) and (operator.step or 1) > 0:
        return states[..., operator]
    indices = observed_components(operator, states.shape[-1])
    if indices is not None:
        return states[..., indices.to(states.device)]
    if isinstance(operator, Tensor):
        if operator.shape[1] != states.shape[-1]:
            raise ValueError(
                f"operator is a matrix of shape {tuple(operator.shape)} but the state has "
                f"{states.shape[-1]} components; pass (Ny, {states.shape[-1]})"
            )
        return states @ operator.to(states).mT
    assert callable(operator)
    predicted = as_tensor(call_in_own_dtype(operator, states), "the operator's result")
    if predicted.ndim != states.ndim or predicted.shape[:-1] != states.shape[:-1]:
        raise ValueError(
            f"operator maps shape {tuple(states.shape)} to {tuple(predicted.shape)}; it must "
            "change only the last dimension, so keep that one with z[..., :1] or keepdim=True"
        )
    return predicted.to(states)


def call_in_own_dtype(function: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    """Call a user's function. A network whose weights share one dtype gets its input in that."""
    if isinstance(function, nn.Module):
        dtypes = {parameter.dtype for parameter in function.parameters() if parameter.ndim > 1}
        if len(dtypes) == 1:
            states = states.to(dtypes.pop())
    return function(states)
