"""Turning whatever array a user has into a tensor."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_letf.core import cf
from torch_letf.core.labels import axes_of, lined_up
from torch_letf.core.modes import compiling
from torch_letf.core.precision import has_float64
from torch_letf.core.private import transformed
from torch_letf.core.warnings import warn

ArrayLike: TypeAlias = Any
"""A tensor, a number, a nested list, or a NumPy, pandas or xarray object."""

_MEMBER_NAMES = ("member", "members", "ensemble", "realization", "realisation")


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """A floating-point tensor with the numbers of ``value``, and NaN where they are masked.

    A floating-point tensor is returned as it is. Anything else is copied, and becomes float64
    unless it has a narrower floating-point type.
    """
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return _stack([as_tensor(item, name) for item in value], name)
    if not isinstance(value, Tensor):
        if not (compiling() and isinstance(value, int | float | list | tuple | np.ndarray)):
            return torch.from_numpy(_as_array(value, name))
        value = _as_traced(value)
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(
            f"{name} is a {value.dtype} tensor with layout {value.layout}; pass a real, dense one"
        )
    if value.is_floating_point():
        return value
    return value.double() if has_float64(value.device.type) else value.float()


def as_members(value: ArrayLike, name: str = "ensemble") -> Tensor:
    """`as_tensor`, checked to be ``(..., M, Nz)``."""
    if not isinstance(value, Tensor):
        _check_labels(value, name)
    ensemble = as_tensor(value, name)
    if ensemble.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(ensemble.shape)} but must be (..., M, Nz), one row a member; "
            f"for a scalar state pass {name}[:, None]"
        )
    return ensemble


def as_ensemble(value: ArrayLike, name: str = "ensemble") -> Tensor:
    """`as_members`, of which there are at least two."""
    ensemble = as_members(value, name)
    shape = tuple(ensemble.shape)
    if shape[-2] < 2 or shape[-1] < 1:
        raise ValueError(
            f"{name} has shape {shape}: {shape[-2]} member(s) of {shape[-1]} component(s); "
            "pass (..., M, Nz) with at least 2 members and 1 component"
        )
    return ensemble


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}; pass a whole number")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; pass at least {least}")
    return int(value)


def at_least_float32(tensor: Tensor) -> Tensor:
    """The tensor in the precision that it is computed in: half precision becomes float32."""
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def to_numpy_copy(tensor: Tensor) -> np.ndarray:
    """The numbers in an array of their own, with half precision as float32."""
    numbers = at_least_float32(tensor) if tensor.is_floating_point() else tensor
    return numbers.numpy(force=True).copy()


def readable(tensor: Tensor) -> np.ndarray:
    """A constant on the CPU as NumPy's. Inside ``torch.func.grad`` it has no storage to share."""
    if not transformed():
        return tensor.numpy()
    return np.array(tensor.tolist(), str(tensor.dtype).removeprefix("torch.")).reshape(tensor.shape)


def ends(numbers: Tensor) -> list[Any]:
    """Some of a number or a vector, among them its least and its largest."""
    few = numbers if numbers.numel() <= 8 else torch.stack(numbers.aminmax())
    return few.tolist() if few.ndim else [few.tolist()]


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether ``shape`` broadcasts to ``target`` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _check_labels(value: ArrayLike, name: str) -> None:
    if isinstance(value, Mapping):
        raise TypeError(
            f"{name} is a {type(value).__name__} of fields; make a StateLayout of it, and pass "
            "layout.flatten(fields)"
        )
    dims = tuple(getattr(value, "dims", None) or getattr(value, "dimensions", ()))
    named = [dim for dim in dims if str(dim).lower() in _MEMBER_NAMES]
    if named and len(dims) > 1 and dims[-2] not in named:
        warn(
            f"{name} has the dimensions {dims}, so its members are taken to lie along "
            f"{dims[-2]!r} and not {named[0]!r}; transpose it, or flatten it with a StateLayout"
        )


def _as_traced(value: Any) -> Tensor:
    """The compiler cannot follow `_as_array`."""
    if isinstance(value, np.ndarray):
        return torch.as_tensor(value, device="cpu")
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _stack(items: list[Tensor], name: str) -> Tensor:
    shapes = {tuple(item.shape) for item in items}
    if len(shapes) > 1:
        raise ValueError(f"{name} has items of shapes {sorted(shapes)}; give them one shape")
    return torch.stack([item.to(items[0].device) for item in items])


def _as_array(value: ArrayLike, name: str) -> np.ndarray:
    value = _by_its_labels(value, name)
    try:
        # np.ma also finds the masks inside a list, but looks at every item to do so.
        array = np.ma.asarray(value) if _has_mask(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; give every row the same length") from error
    mask, array = np.ma.getmask(array), np.asarray(array)
    if array.dtype == object and value is not None:
        # None and pandas' NA, which comes with its nullable types, mean missing.
        items = [np.nan if type(x).__name__ in ("NoneType", "NAType") else x for x in array.flat]
        if all(isinstance(item, Real | np.bool_) for item in items):
            array = np.array(items, dtype=float).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold real numbers, found {type(value).__name__} {value!r:.60}; "
            "pass a tensor, an array or a list of numbers"
        )
    narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    array = np.array(array, dtype=array.dtype.newbyteorder("=") if narrow else float, order="C")
    if mask is not np.ma.nomask:
        array[mask] = np.nan
    return array


def _by_its_labels(value: ArrayLike, name: str) -> ArrayLike:
    """With what attributes say about its numbers applied, and a list's rows in one order."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        if axes := axes_of(value[0]):
            value = [lined_up(row, axes, f"a row of {name}", "its first") for row in value]
        if cf.is_stored(value[0]):
            return [_by_its_labels(row, name) for row in value]
    return cf.numbers(value, name) if cf.is_stored(value) else value


def _has_mask(value: ArrayLike) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, np.ma.MaskedArray) for item in items)
