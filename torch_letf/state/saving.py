"""A layout's contents as the plain values that ``torch.load`` opens without running any code."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_letf.core.warnings import require
from torch_letf.cycling.time import dates
from torch_letf.state.fields import Field, transform_to_field


def encoded(x: Any) -> Any:
    """``x`` itself if it is plain or unknown, and else a tuple of its kind and its parts."""
    if isinstance(x, np.ndarray | np.generic):
        return "array" if isinstance(x, np.ndarray) else "scalar", *_array_parts(np.asarray(x))
    if isinstance(x, np.dtype):
        return "dtype", x.str
    if isinstance(x, Field):
        parts = {part.name: getattr(x, part.name) for part in dataclasses.fields(x)}
        return "field", encoded(parts | {"transform": None})
    if type(x).__module__ == constraints.__name__:
        return "constraint", type(x).__name__, encoded(vars(x))
    if hasattr(x, "data_vars"):
        parts = {n: (v.dims, v.values, v.attrs, v.encoding) for n, v in x.variables.items()}
        return "dataset", encoded(parts), encoded(list(x.coords)), encoded(x.attrs)
    if isinstance(x, Mapping):
        return "dict", [(encoded(key), encoded(part)) for key, part in x.items()]
    if isinstance(x, list | tuple):
        return "list" if isinstance(x, list) else "tuple", [encoded(part) for part in x]
    if isinstance(x, datetime.date | datetime.timedelta) or _is_date(x):
        return "date", dates.encoded(np.array([x], dtype=object))
    if type(x).__name__ == "Interval":
        return "interval", encoded((x.left, x.right, x.closed))
    return ("bytes", list(x)) if isinstance(x, bytes) else x


def decoded(x: Any) -> Any:
    return _DECODERS[x[0]](*x[1:]) if isinstance(x, tuple) else x


def _is_date(x: Any) -> bool:
    return type(x).__module__.startswith("cftime") or type(x).__name__ == "Period"


def _array_parts(array: np.ndarray) -> tuple[Any, ...]:
    if array.dtype.kind in "OT":
        return "O", array.shape, [encoded(item) for item in array.ravel().tolist()]
    return array.dtype.str, array.shape, torch.from_numpy(array.flatten().view(np.uint8))


def _array(dtype: str, shape: tuple[int, ...], items: Any) -> np.ndarray:
    if isinstance(items, Tensor):
        return np.frombuffer(items.cpu().numpy().tobytes(), dtype).reshape(shape).copy()
    return np.fromiter(map(decoded, items), object, len(items)).reshape(shape)


def _field(stored: Any) -> Field:
    parts = decoded(stored)
    parts["transform"] = transform_to_field(parts["constraint"], parts["name"])
    parts["kept"] = None if parts["kept"] is None else parts["kept"].cpu()
    return Field(**parts)


def _constraint(name: str, stored: Any) -> constraints.Constraint:
    kind = getattr(constraints, name)
    if not issubclass(kind, constraints.Constraint):
        raise TypeError(f"the saved layout names {name!r}, which is no constraint")
    constraint = object.__new__(kind)
    vars(constraint).update(decoded(stored))
    return constraint


def _dataset(variables: Any, coordinates: Any, attrs: Any) -> Any:
    dataset = require("xarray", "xarray").Dataset(decoded(variables), attrs=decoded(attrs))
    return dataset.set_coords(decoded(coordinates))


_DECODERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "scalar": lambda *parts: _array(*parts)[()],
    "dtype": np.dtype,
    "field": _field,
    "constraint": _constraint,
    "dataset": _dataset,
    "dict": lambda items: {decoded(key): decoded(part) for key, part in items},
    "list": lambda parts: [decoded(part) for part in parts],
    "tuple": lambda parts: tuple(decoded(part) for part in parts),
    "date": lambda stored: dates.decoded(stored)[0],
    "interval": lambda parts: require("pandas", "xarray").Interval(*decoded(parts)),
    "bytes": bytes,
}
