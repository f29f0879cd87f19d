"""Dates of any kind: as instants, as labels, and as plain values for saving."""

import datetime
from typing import Any

import numpy as np
from torch import Tensor

from torch_letf.core import saving
from torch_letf.core.arrays import to_numpy_copy


def instant(time: Any) -> Any:
    """What to compare in place of ``time``. Python compares dates of one zone by their clocks."""
    return time.astimezone(datetime.UTC) if _is_zoned(time) else time


def in_zone_of(time: Any, other: Any) -> Any:
    return time.astimezone(other.tzinfo) if _is_zoned(other) else time


def subtractable(t0: Any, t1: Any) -> tuple[Any, Any]:
    """The same dates, whose difference is the time that passed even if the clocks changed."""
    if not _is_zoned(t0) or t1 - t0 == instant(t1) - instant(t0):
        return t0, t1
    return t0.replace(tzinfo=datetime.timezone(t0.utcoffset())), t1


def of_kind(time: Any, other: Any) -> Any:
    """``time`` as the kind of date that ``other`` is. NumPy's have no zone, and are in UTC."""
    if isinstance(other, np.datetime64 | np.timedelta64):
        time = type(other)(getattr(time, "asm8", time))
        return time.astype(other.dtype) if time.astype(other.dtype) == time else time
    of_numpy = isinstance(time, np.datetime64 | np.timedelta64)
    if hasattr(other, "asm8"):  # Of pandas.
        time = type(other)(time)
    elif of_numpy and hasattr(other, "start_time"):
        return type(other)(str(time), other.freq)
    elif of_numpy:
        unit = "D" if type(other) is datetime.date else "us"
        time = time.astype(f"{time.dtype.kind}8[{unit}]").item()
    if of_numpy and _is_zoned(other):
        time = time.replace(tzinfo=datetime.UTC)
    return in_zone_of(time, other) if _is_zoned(time) else time


def labels(times: Any) -> np.ndarray:
    """A copy that xarray can write. NetCDF has no time zones, so such dates become UTC."""
    if isinstance(times, Tensor):
        return to_numpy_copy(times)
    if times.dtype != object or len(times) == 0:
        return times.copy()
    plain = [getattr(x, "start_time", x) for x in times]  # Of periods.
    plain = [instant(x).replace(tzinfo=None) if _is_zoned(x) else x for x in plain]
    for kind, dtype in ((datetime.date, "datetime64"), (datetime.timedelta, "timedelta64")):
        if all(isinstance(x, kind) for x in plain):
            return np.array([getattr(x, "asm8", x) for x in plain], dtype=dtype)
    return times.copy()


def encoded(times: np.ndarray) -> dict[str, Any]:
    if times.dtype.kind in "mM":
        return {"dtype": str(times.dtype), "values": times.astype(np.int64).tolist()}
    return {"dtype": "object", "values": [saving.encoded(x) for x in times]}


def decoded(stored: dict[str, Any]) -> np.ndarray:
    if stored["dtype"] != "object":
        return np.array(stored["values"], np.int64).astype(stored["dtype"])
    return np.array([saving.decoded(x) for x in stored["values"]], dtype=object)


def _is_zoned(time: Any) -> bool:
    return isinstance(time, datetime.datetime) and time.tzinfo is not None
