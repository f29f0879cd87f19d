"""Lengths of time, from any kind of date or time span."""

import datetime
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_letf.core.options import positive_number
from torch_letf.core.warnings import require

_SECOND = np.timedelta64(1, "s")


class Span(NamedTuple):
    """A length of time: in seconds if it is ``dated``, and else in the user's own unit."""

    length: Any
    dated: bool


def as_span(value: Any, name: str) -> Span:
    """A positive number, a time span, or text such as ``"6h"``."""
    remedy = 'pass a number, or a time span of fixed length such as "6h" or "30D"'
    if is_number(value):
        return Span(positive_number(value, name, remedy), False)
    unitless = isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] == "generic"
    try:
        length = seconds(value if isinstance(value, _SPANS) else _parsed(value))
    except (TypeError, ValueError):
        length = math.nan
    if unitless or not length > 0:
        raise ValueError(f"{name} is {value!r:.60}; {remedy}")
    return Span(length, True)


def between(start: Any, end: Any) -> Span:
    """The time from one number, date or time span to another. Dates count as instants."""
    if is_number(start) and is_number(end):
        return Span(end - start, False)
    return Span(seconds(_instant(end) - _instant(start)), True)


def seconds(span: Any) -> Any:
    """Of a time span, or of a NumPy array of them."""
    return span.total_seconds() if isinstance(span, datetime.timedelta) else span / _SECOND


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Tensor) and not isinstance(value, np.timedelta64)


def is_uneven(shortest: float, longest: float) -> bool:
    """Whether steps differ by more than the months of a year do."""
    return bool(2 * longest > 3 * shortest)


_SPANS = (datetime.timedelta, np.timedelta64)


def _parsed(text: Any) -> Any:
    if not isinstance(text, str) or not any(letter.isalpha() for letter in text):
        raise ValueError("it has no unit")
    if text.endswith("MS"):
        raise ValueError("pandas' month start would be read as a millisecond")
    return require("pandas", "xarray").Timedelta(text if text[0] in "0123456789.-P" else "1" + text)


def _instant(date: Any) -> Any:
    date = getattr(date, "start_time", date)  # Of a pandas Period.
    if isinstance(date, np.datetime64) and np.datetime_data(date.dtype)[0] in "YM":
        return date.astype("datetime64[D]")
    # Python subtracts two dates of one zone by their clocks, which change twice a year.
    return date.astimezone(datetime.UTC) if getattr(date, "tzinfo", None) else date
