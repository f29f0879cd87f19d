"""Reading a column of times as people write them, without guessing."""

import datetime
import functools
import re
from typing import Any

import numpy as np

from torch_letf.core.warnings import require

_ISO = re.compile(
    r"\d{4}(-\d\d$|(-\d\d-\d\d|\d{4})"
    r"([T ]\d\d(:?\d\d(:?\d\d(\.\d+)?)?)?(?P<zone>Z|[+-]\d\d(:?\d\d)?)?)?)"
)
_CLOCK = re.compile(
    r"(?<![\d+])T?(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?\s*([ap]\.?m\b\.?)?\s*"
    r"(z\b|utc|gmt)?\s*(?:([+-])(\d\d?)(?::?(\d\d))?\b)?",
    re.IGNORECASE,
)
_NUMERIC_DAY = re.compile(r"(\d{1,4})[-/. ]+(\d\d?)[-/. ]+(\d{1,4})\.?")
_DIGITS_OF_A_DATE = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_MONTH, _DAY, _YEAR = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])", r"(19|20)\d\d"
_HOUR = r"([01]\d|2[0-4])([0-5]\d){0,2}"  # Perhaps with minutes and seconds.
_DIGITS_OF_OTHER_DATES = (
    _YEAR + _MONTH,
    _YEAR + rf"(?!000)[0-3]\d\d({_HOUR})?",  # The day of the year.
    _YEAR + _MONTH + _DAY + r"(\.\d+)?",
    rf"\d\d{_MONTH}{_DAY}|\d?\d{_MONTH}{_DAY}{_HOUR}",
    r"([1-9]|[12]\d|3[01])" + rf"{_DAY}{_YEAR}({_HOUR})?",  # A number has no leading zero.
)
_SPAN = re.compile(r"-?\d{1,5} days?( \+?\d\d:\d\d:\d\d(\.\d+)?)?")  # As pandas writes them.
_CONVERT = "convert the column with pandas.to_datetime(..., format=...)"
_UNREADABLE = f"not a date, or of another kind than most of its column; correct it, or {_CONVERT}"
_AMBIGUOUS = f"an ambiguous date; write it as 2024-01-31, or {_CONVERT}"
_MIXED = "not like the others in having a time zone or not; give all of them one, or none"


def read_times(column: Any) -> tuple[Any, np.ndarray]:
    """A pandas Index of a Series' times, and for each that is missing there, why, or else "".

    They are numbers, dates, time spans or cftime dates: whichever most of the cells are.
    """
    pandas = require("pandas", "xarray")
    if isinstance(column.dtype, pandas.PeriodDtype):
        column = column.dt.start_time
    codes, cells = pandas.factorize(column)
    if column.dtype.kind in "Mm":
        times, reasons = pandas.Index(cells), np.full(len(cells), "", object)
    else:
        times, reasons = _from_cells(pandas, list(cells), np.bincount(codes[codes >= 0]))
    return times.insert(len(times), None).take(codes), np.append(reasons, "empty")[codes]


def may_be_dates(numbers: np.ndarray) -> bool:
    """Whether they all look like dates in a form that is not read, such as 202401 or 31012024."""
    texts = [f"{x:.15g}" for x in np.unique(numbers[numbers > 0])]
    forms = _DIGITS_OF_OTHER_DATES if len(texts) > 1 else ()
    return any(all(re.fullmatch(form, text) for text in texts) for form in forms)


def _from_cells(pandas: Any, cells: list[Any], counts: np.ndarray) -> tuple[Any, np.ndarray]:
    """Of distinct cells, each of which is in so many rows."""
    texts = np.array([_text(cell) for cell in cells], object)
    numbers = np.array(pandas.to_numeric(texts, errors="coerce"), float)
    is_number = np.isfinite(numbers)
    digits = np.array([bool(_DIGITS_OF_A_DATE.fullmatch(text)) for text in texts], bool)
    if digits.any() and 2 * counts[digits].sum() >= counts[is_number].sum():  # As in 2024013106.
        texts[digits] = [f"{x[:8]}T{x[8:] or '00'}" for x in texts[digits]]
        texts[is_number & ~digits], is_number = "no date", np.zeros_like(is_number)
    cells = [pandas.Timedelta(x) if isinstance(x, str) and _SPAN.fullmatch(x) else x for x in cells]
    is_span = np.array([isinstance(x, datetime.timedelta | np.timedelta64) for x in cells], bool)
    calendars = np.array([getattr(cell, "calendar", "") for cell in cells], object)
    kinds = [calendars == name for name in sorted(set(calendars) - {""})] or [is_span & False]
    is_cftime = max(kinds, key=lambda kind: counts[kind].sum())
    is_text = ~(is_number | is_span) & (calendars == "") & (texts != "")
    times, reasons = _from_texts(pandas, np.where(is_text, texts, ""), counts)
    dated = (reasons != _UNREADABLE) & is_text
    most = max((dated, is_number, is_span, is_cftime), key=lambda kind: counts[kind].sum())
    if most is not dated:
        chosen = [cell if fits else None for cell, fits in zip(cells, most, strict=True)]
        times = pandas.Index(np.where(most, numbers, np.nan) if most is is_number else chosen)
        reasons = np.where(most, "", _UNREADABLE).astype(object)
    reasons[texts == ""] = "empty"
    return times, reasons


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, float) and cell.is_integer():  # An empty row makes a column's type float.
        return str(int(cell))
    cell = getattr(cell, "start_time", cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _from_texts(pandas: Any, texts: np.ndarray, counts: np.ndarray) -> tuple[Any, np.ndarray]:
    readings = [_readings(text) for text in texts]
    # A day above 12 shows the order of day and month, unless another shows the opposite.
    shown = {order for found in readings if len(found) == 1 for order in found} - {"plain"}
    order = shown.pop() if len(shown) == 1 else None
    chosen = [next(iter(x.values())) if len(x) == 1 else x.get(order) for x in readings]
    times = pandas.to_datetime(chosen, format="ISO8601", utc=True, errors="coerce")
    reasons = np.where(times.isna(), _UNREADABLE, "").astype(object)
    undecided = [len(x) > 1 and iso is None for x, iso in zip(readings, chosen, strict=True)]
    reasons[undecided] = _AMBIGUOUS
    zoned = np.array([bool(x and (m := _ISO.fullmatch(x)) and m["zone"]) for x in chosen], bool)
    mostly_zoned = 2 * counts[zoned & times.notna()].sum() >= max(1, counts[times.notna()].sum())
    reasons[times.notna() & (zoned != mostly_zoned)] = _MIXED
    times = times.where(reasons == "")
    return times if mostly_zoned else times.tz_localize(None), reasons


def _readings(text: str) -> dict[Any, str | None]:
    """What the text may mean in ISO 8601, by the order of day and month that each reading takes."""
    if not text or _ISO.fullmatch(text):
        return {"plain": text} if text else {}
    clock = _CLOCK.search(text)
    day = text if clock is None else f"{text[: clock.start()]} {text[clock.end() :]}"
    time = "" if clock is None else _time_of_day(*clock.groups(""))
    return {order: x and x + time for order, x in _days(day.strip(" ,")).items()}


def _time_of_day(*parts: str) -> str:
    hour, minute, second, fraction, half, utc, sign, hours, minutes = parts
    if half and int(hour) <= 12:
        hour = str(int(hour) % 12 + 12 * (half[0] in "pP"))
    zone = f"{sign}{hours:0>2}:{minutes:0>2}" if sign else "Z" * bool(utc)
    return f"T{hour:0>2}:{minute}:{second:0>2}{fraction.replace(',', '.')}{zone}"


@functools.lru_cache(2**16)
def _days(text: str) -> dict[Any, str | None]:
    numeric = _NUMERIC_DAY.fullmatch(text)
    if numeric is None:
        return _named_day(text)
    a, b, c = map(int, numeric.groups())
    if max(len(numeric[1]), len(numeric[3])) < 4:
        return {"year first": None, "year last": None}
    orders = {"day first": (c, b, a), "month first": (c, a, b)}
    orders = {"plain": (a, b, c)} if len(numeric[1]) == 4 else orders
    found = {order: "{:04}-{:02}-{:02}".format(*x) for order, x in orders.items() if x[1] <= 12}
    return {"plain": found["day first"]} if a == b and "day first" in found else dict(found)


def _named_day(text: str) -> dict[Any, str | None]:
    """Such as 5 Jan 2024. What two different defaults would fill in is missing from the text."""
    parse = require("dateutil.parser", "xarray").parse
    try:
        one, other = (parse(text, default=datetime.datetime(n, n, 1)) for n in (4, 8))
    except (ValueError, OverflowError):
        return {}
    if one != other or one.tzinfo is not None or not re.search(r"[^\W\d]{3}", text):
        return {}
    if str(one.year) not in text:
        return {"year first": None, "year last": None}
    return {"plain": one.isoformat() if one.time() != datetime.time() else str(one.date())}
