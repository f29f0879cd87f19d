"""Observation operators: checked once, then applied to states."""

import uuid
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor, ends
from torch_letf.core.labels import Read, call_and_read
from torch_letf.core.modes import traced
from torch_letf.core.precision import cast_like, own_dtype, product, without_autocast
from torch_letf.core.uploads import is_readable, upload_once

Operator: TypeAlias = slice | Tensor | Callable[[Tensor], Tensor] | None
"""The whole state (None), a slice, integer indices, a matrix, or a function."""


class Located:
    """An operator that knows where it observes. Compiled programs know it by its ``key``."""

    known: ClassVar[WeakValueDictionary[str, "Located"]] = WeakValueDictionary()
    name: Any = None  # Of what it observes.
    labels: Any = None  # Of its points, as a pandas Index.

    def __init__(self) -> None:
        self.key = uuid.uuid4().hex
        Located.known[self.key] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Located.__init__(self)

    def __call__(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def locations_in(self, axes: Sequence[Sequence[str]] | None) -> np.ndarray:
        """``(Ny, d)`` along axes that go by these names, or its own. NaN where it has none."""
        raise NotImplementedError

    def check_value(self, value: Any) -> None:
        """Refuse a value whose labels say that it is something else."""

    def names(self) -> list[set[str]] | None:
        """For each value, the plain names of its field and its place. None if they are unknown."""
        return None

    def orders(self) -> list[list[str]]:
        """The plain names of its own axes, for each of its parts."""
        return []

    def arrangements(self) -> set[int]:
        """Checksums of how it takes the fields that it reads to lie in the state."""
        return set()


class _Joined(Located):
    """Several located operators, one after the other."""

    def __init__(self, parts: Sequence[Located]) -> None:
        self.parts = tuple(parts)
        if torch.compiler.is_dynamo_compiling():
            self.key = " ".join([part.key for part in parts])
        else:
            super().__init__()

    def __call__(self, states: Tensor) -> Tensor:
        return torch.cat([part(states) for part in self.parts], -1)

    def locations_in(self, axes: Sequence[Sequence[str]] | None) -> np.ndarray:
        return np.concatenate([part.locations_in(axes) for part in self.parts])

    def orders(self) -> list[list[str]]:
        return [order for part in self.parts for order in part.orders()]

    def arrangements(self) -> set[int]:
        return set().union(*[part.arrangements() for part in self.parts])

    def __repr__(self) -> str:
        return repr(list(self.parts))


def as_operator(operator: ArrayLike) -> Operator:
    """A user's operator, with lists and arrays turned into index tensors or matrices."""
    if isinstance(operator, slice):
        parts = (operator.start, operator.stop, operator.step)
        if operator.step == 0 or not all(isinstance(part, Integral | None) for part in parts):
            raise ValueError(f"operator is {operator}; slice with integers and a non-zero step")
        return operator
    if operator is None or callable(operator):
        return operator
    if isinstance(operator, list | tuple) and any(callable(part) for part in operator):
        if not all(isinstance(part, Located) for part in operator):
            raise TypeError(
                "operator is a list with a function in it; list only results of StateLayout.at, "
                "or pass one function that joins the parts with torch.cat"
            )
        return _Joined(operator)
    numbers = as_tensor(list(operator) if isinstance(operator, range) else operator, "operator")
    if numbers.ndim == 2:
        return numbers
    if isinstance(operator, Tensor):
        integers = not (operator.is_floating_point() or operator.dtype == torch.bool)
    elif isinstance(operator, list | tuple | range) and all(type(x) is int for x in operator):
        integers = True
    elif isinstance(operator, int):
        integers = not isinstance(operator, bool)
    elif isinstance(operator, np.ndarray) and torch.compiler.is_dynamo_compiling():
        integers = not torch.as_tensor(operator).is_floating_point()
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
        chosen = range(size)[operator or slice(None)]
        return chosen.start + chosen.step * torch.arange(len(chosen), device="cpu")
    if not isinstance(operator, Tensor) or operator.ndim == 2:
        return None
    return as_positions(operator, size) if is_readable(operator) or not traced() else operator


def as_positions(indices: Tensor, size: int) -> Tensor:
    """The indices into a state of ``size``, checked, and counted from its start."""
    found = ends(indices) if indices.numel() else [0]
    for index in found:
        if not -size <= index < size:
            raise ValueError(
                f"operator has the index {index} but the state has {size} components; "
                f"use indices from 0 to {size - 1}"
            )
    return indices if min(found) >= 0 else indices % size


def predict(operator: Operator, states: Tensor, read: Read | None = None) -> Tensor:
    """What the operator observes of ``states``: ``(..., Nz)`` to ``(..., Ny)``.

    A function's result is ``read`` before it becomes a tensor.
    """
    if operator is None:
        return states
    if isinstance(operator, slice) and (operator.step or 1) > 0:
        return states[..., operator]
    indices = observed_components(operator, states.shape[-1])
    if indices is not None:
        return states[..., upload_once(indices, states)]
    if isinstance(operator, Tensor):
        if operator.shape[1] != states.shape[-1]:
            raise ValueError(
                f"operator is a matrix of shape {tuple(operator.shape)} but the state has "
                f"{states.shape[-1]} components; pass (Ny, {states.shape[-1]})"
            )
        rows = states.reshape(1, -1, states.shape[-1])
        with without_autocast(states.device):
            flat = product(rows, upload_once(operator, states).mT[None])
        return flat.view(*states.shape[:-1], len(operator))
    assert callable(operator)
    # A user's function may work in place. The library's own make their copies themselves.
    given = states.to(own_dtype(operator) or states.dtype, copy=not isinstance(operator, Located))
    result = operator(given) if read is None else call_and_read(operator, read, given)
    predicted = as_tensor(result, "the operator's result")
    if predicted.ndim != states.ndim or predicted.shape[:-1] != states.shape[:-1]:
        raise ValueError(
            f"operator maps shape {tuple(states.shape)} to {tuple(predicted.shape)}; it must "
            "change only the last dimension, so keep that one with z[..., :1] or keepdim=True"
        )
    return cast_like(predicted, states)
