"""Values as the plain data that ``torch.load`` opens without running any code."""

import datetime
import functools
import importlib
import zoneinfo
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torch_letf.core.warnings import require


@functools.singledispatch
def encoded(x: Any) -> Any:
    """``x`` itself if it is plain or unknown, and else a tuple of its kind and its parts."""
    # Bare bytes would lose a mask, or the names of a record's parts.
    if (type(x) is np.ndarray or isinstance(x, np.generic)) and x.dtype.names is None:
        return "array" if isinstance(x, np.ndarray) else "scalar", *_array_parts(np.asarray(x))
    if isinstance(x, np.dtype):
        return "dtype", x.str
    if type(x).__module__ == constraints.__name__:
        return "constraint", type(x).__name__, encoded(vars(x))
    if hasattr(x, "data_vars"):
        parts = {n: (v.dims, v.values, v.attrs, v.encoding) for n, v in x.variables.items()}
        return "dataset", encoded(parts), encoded(list(x.coords)), encoded(x.attrs)
    if type(x) in (dict, OrderedDict):
        return "dict", [(encoded(key), encoded(part)) for key, part in x.items()]
    if type(x) in (list, tuple):
        return type(x).__name__, [encoded(part) for part in x]
    if type(x).__name__ == "Interval" and type(x).__module__.startswith("pandas"):
        return "interval", encoded((x.left, x.right, x.closed))
    return ("bytes", list(x)) if isinstance(x, bytes) else _encode_date(x)


def decoded(x: Any) -> Any:
    return DECODERS[x[0]](*x[1:]) if type(x) is tuple else x


def _encode_date(x: Any) -> Any:
    if isinstance(x, datetime.datetime):
        zone = getattr(x.tzinfo, "key", None) or getattr(x.tzinfo, "zone", None)
        return "timestamp" if hasattr(x, "asm8") else "datetime", x.isoformat(), zone
    if isinstance(x, datetime.date):
        return "date", x.isoformat()
    if isinstance(x, datetime.timedelta) and hasattr(x, "asm8"):
        return "span", int(x.asm8.astype("m8[ns]").astype(np.int64))
    if isinstance(x, datetime.timedelta):
        return "timedelta", x.days, x.seconds, x.microseconds
    if type(x).__module__.startswith("cftime"):
        parts = x.year, x.month, x.day, x.hour, x.minute, x.second, x.microsecond
        return "cftime", type(x).__name__, parts, x.calendar, x.has_year_zero
    return ("period", x.ordinal, x.freqstr) if type(x).__name__ == "Period" else x


def _array_parts(array: np.ndarray) -> tuple[Any, ...]:
    if array.dtype.kind in "OT":
        return "O", array.shape, [encoded(item) for item in array.ravel().tolist()]
    return array.dtype.str, array.shape, torch.from_numpy(array.flatten().view(np.uint8))


def _array(dtype: str, shape: tuple[int, ...], items: Any) -> np.ndarray:
    if isinstance(items, Tensor):
        return np.frombuffer(items.cpu().numpy().tobytes(), dtype).reshape(shape).copy()
    return np.fromiter(map(decoded, items), object, len(items)).reshape(shape)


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


def _date(stored: Any) -> Any:
    """Release 0.3 put every kind of date in a layout under this name, as an array of one."""
    if isinstance(stored, dict):
        return decoded(stored["values"][0])
    return datetime.date.fromisoformat(stored)


def _in_zone(x: Any, zone: str | None) -> Any:
    return x if zone is None else x.astimezone(zoneinfo.ZoneInfo(zone))


def _cftime(name: str, parts: tuple[int, ...], calendar: str, zero: bool) -> Any:
    cftime = importlib.import_module("cftime")
    kinds = {kind.__name__: kind for kind in cftime.datetime.__subclasses__()}
    return kinds.get(name, cftime.datetime)(*parts, calendar=calendar, has_year_zero=zero)


DECODERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "scalar": lambda *parts: _array(*parts)[()],
    "dtype": np.dtype,
    "constraint": _constraint,
    "dataset": _dataset,
    "dict": lambda items: {decoded(key): decoded(part) for key, part in items},
    "list": lambda parts: [decoded(part) for part in parts],
    "tuple": lambda parts: tuple(decoded(part) for part in parts),
    "interval": lambda parts: require("pandas", "xarray").Interval(*decoded(parts)),
    "bytes": bytes,
    "timestamp": lambda text, zone: _in_zone(require("pandas", "xarray").Timestamp(text), zone),
    "datetime": lambda text, zone: _in_zone(datetime.datetime.fromisoformat(text), zone),
    "date": _date,
    "timedelta": datetime.timedelta,
    "span": lambda nanoseconds: require("pandas", "xarray").Timedelta(nanoseconds),
    "cftime": _cftime,
    "period": lambda n, freq: require("pandas", "xarray").Period(ordinal=n, freq=freq),
    "other": lambda x: x,  # Release 0.3 marked the dates that it did not know.
}
