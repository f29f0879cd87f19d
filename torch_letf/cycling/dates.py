"""A run's dates as plain values for saving, and as labels."""

import datetime
import importlib
import zoneinfo
from typing import Any

import numpy as np
from torch import Tensor

from torch_letf.core.arrays import to_numpy_copy


def labels(times: Any) -> np.ndarray:
    """A copy that xarray can write. NetCDF has no time zones, so such dates become UTC."""
    if isinstance(times, Tensor):
        return to_numpy_copy(times)
    if times.dtype != object or not all(isinstance(x, datetime.date) for x in times):
        return times.copy()
    zoned = getattr(times[0], "tzinfo", None) is not None
    plain = [x.astimezone(datetime.UTC).replace(tzinfo=None) if zoned else x for x in times]
    return np.array([getattr(x, "asm8", x) for x in plain], dtype="datetime64")


def encoded(times: np.ndarray) -> dict[str, Any]:
    if times.dtype.kind in "mM":
        return {"dtype": str(times.dtype), "values": times.astype(np.int64).tolist()}
    return {"dtype": "object", "values": [_encoded(x) for x in times]}


def decoded(stored: dict[str, Any]) -> np.ndarray:
    if stored["dtype"] != "object":
        return np.array(stored["values"], np.int64).astype(stored["dtype"])
    return np.array([_DECODERS[kind](*parts) for kind, *parts in stored["values"]], dtype=object)


def _encoded(x: Any) -> tuple[Any, ...]:
    if isinstance(x, datetime.datetime):
        zone = getattr(x.tzinfo, "key", None) or getattr(x.tzinfo, "zone", None)
        return "timestamp" if hasattr(x, "asm8") else "datetime", x.isoformat(), zone
    if isinstance(x, datetime.date):
        return "date", x.isoformat()
    if isinstance(x, datetime.timedelta):
        return "timedelta", x.days, x.seconds, x.microseconds
    if type(x).__module__.startswith("cftime"):
        parts = x.year, x.month, x.day, x.hour, x.minute, x.second, x.microsecond
        return "cftime", type(x).__name__, parts, x.calendar, x.has_year_zero
    if type(x).__name__ == "Period":
        return "period", x.ordinal, x.freqstr
    return "other", x


def _in_zone(x: Any, zone: str | None) -> Any:
    return x if zone is None else x.astimezone(zoneinfo.ZoneInfo(zone))


def _cftime(name: str, parts: tuple[int, ...], calendar: str, zero: bool) -> Any:
    cftime = importlib.import_module("cftime")
    kinds = {kind.__name__: kind for kind in cftime.datetime.__subclasses__()}
    return kinds.get(name, cftime.datetime)(*parts, calendar=calendar, has_year_zero=zero)


_DECODERS: dict[str, Any] = {
    "timestamp": lambda text, zone: _in_zone(
        importlib.import_module("pandas").Timestamp(text), zone
    ),
    "datetime": lambda text, zone: _in_zone(datetime.datetime.fromisoformat(text), zone),
    "date": datetime.date.fromisoformat,
    "timedelta": datetime.timedelta,
    "cftime": _cftime,
    "period": lambda n, freq: importlib.import_module("pandas").Period(ordinal=n, freq=freq),
    "other": lambda x: x,
}
