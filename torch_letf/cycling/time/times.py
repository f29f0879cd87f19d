"""Times that all entries share, and times of each entry's own."""

import itertools
from bisect import bisect, bisect_left
from collections.abc import Iterator, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor, fits
from torch_letf.core.precision import cast_like, has_float64, to_float64
from torch_letf.core.spans import is_number
from torch_letf.core.warnings import warn
from torch_letf.cycling.model import Interval
from torch_letf.cycling.time import dates

_NO_INTERVAL = "has no first interval to go back by; pass start="


def times_of(times: Any, start: Any, batch: torch.Size, device: torch.device) -> "Shared | Own":
    """The checked times, for a batch of this shape."""
    times, start = (x.values[()] if hasattr(x, "dims") else x for x in (times, start))  # Of xarray.
    if not isinstance(times, Sized) or isinstance(times, str) or getattr(times, "ndim", 1) == 0:
        raise TypeError(f"times is {times!r:.60}; pass one number or date for each observation")
    _check_digits(times)
    first = times[0] if isinstance(times, list | tuple) and times else None
    if getattr(times, "ndim", 1) > 1 or _is_array(first) or _is_array(start):
        return Own(times, start, batch, device)
    return Shared(times, start)


class Shared:
    """One number or date for each observation.

    Attributes:
        kept: As a `Run` keeps them: a tensor of numbers, or an array of dates.
        start: The time before the first interval.
    """

    def __init__(self, times: Any, start: Any) -> None:
        self.kept, self._points = _points_of(times)
        try:
            self.start = _start_before(self._points, start) if self._points else start
        except TypeError as error:
            raise TypeError(
                f"times and start cannot be put in order ({error}); make them all numbers, or all "
                "dates of one kind, with or without a time zone"
            ) from None

    def __iter__(self) -> Iterator[tuple[Interval, Any]]:
        """Each interval, and the time after it."""
        for t0, t1 in itertools.pairwise([self.start, *self._points]):
            empty = bool(dates.instant(t0) == dates.instant(t1))
            yield Interval(dates.subtractable(t0, t1), empty=empty), t1

    def check_dates(self, labels: list[Any], name: str) -> None:
        """Rows are taken in order, so each one's date should lie within its interval."""
        if is_number(first := self._points[0]):
            return
        # NumPy's dates convert to every kind, but would be taken for UTC beside a time zone.
        zoned = getattr(first, "tzinfo", None) or labels[0].tzinfo
        try:
            ends = [dates.instant(time) for time in (self.start, *self._points)]
            given = labels if zoned else dates.labels(np.array(labels, dtype=object))
            found = [dates.instant(of_kind(label, first)) for label in given]
            row, once_sorted = (_first_outside(x, ends) for x in (found, sorted(found)))
        except (TypeError, ValueError):  # The times are of a kind that does not compare.
            return
        if row is not None and once_sorted is None:
            raise ValueError(f"{name} has its dates in another order than times; sort it")
        if row is not None:
            warn(
                f"row {row} of {name} is dated {labels[row]}, but is used from {ends[row]} to "
                f"{ends[row + 1]}; select the rows for times, or pass .to_numpy() if that is meant"
            )

    def rows_at(self, time: Any) -> Tensor:
        """Which observations are of this time, ``(K,)`` on the CPU."""
        rows = torch.zeros(len(self._points), dtype=torch.bool, device="cpu")
        with suppress(TypeError, ValueError, RuntimeError, IndexError):  # Another kind of time.
            time = dates.instant(of_kind(time, self._points[0]))
            low, high = (f(self._points, time, key=dates.instant) for f in (bisect_left, bisect))
            rows[low:high] = True
        return rows


class Own:
    """Numbers ``(K, ...)``, in which NaN is padding. It has the attributes of `Shared`."""

    def __init__(self, times: Any, start: Any, batch: torch.Size, device: torch.device) -> None:
        device = device if has_float64(device.type) else torch.device("cpu")
        self._times = times = _for_each_entry(times, "times", 1, batch).to(device)
        self.kept, known = times.detach().clone(), ~times.isnan()
        latest = self.kept.where(known, -torch.inf).cummax(0).values
        _refuse(self.kept < latest, "times runs backwards at index {}; sort it, and pad with NaN")

        later = torch.cat([times.where(known, torch.inf), times.new_full((1, *batch), torch.inf)])
        first = later.amin(0)
        second = later.where(later > first, torch.inf).amin(0)
        default = (first - (second - first)).where(second < torch.inf, torch.nan)
        given = default if start is None else _for_each_entry(start, "start", 0, batch).to(device)
        self.start = given.where(~given.isnan(), default)
        _refuse(self.start.isnan() & known.any(0), f"times of entry {{}} {_NO_INTERVAL}")
        _refuse(self.start > first, "start is after the first time in entry {}; pass an earlier")

    def rows_at(self, time: Any) -> Tensor:
        """Which observations of each entry are of its ``time``, ``(K, ...)`` on the CPU."""
        time = torch.as_tensor(time if is_number(time) else np.nan, dtype=torch.float64)
        return self.kept.cpu() == time.cpu()

    def check_no_pause(self) -> None:
        """A lag and a window count rows, of which padding would use some up."""
        known = ~self.kept.isnan()
        again = known[1:] & ~known[:-1] & (known.cumsum(0)[:-1] > 0)
        _refuse(
            again, "times has padding at index {} and goes on; with a lag or lookback, put it last"
        )

    def __iter__(self) -> Iterator[tuple[Interval, Any]]:
        t0 = self.start
        for row in self._times:
            padded = row.isnan()
            t1 = row.where(~padded, t0)
            idle, span = ~(t1 > t0), [t0, t1]
            some = bool(idle.any())
            if some:  # A model may divide by its interval, so these get that of another entry.
                other = (~idle).flatten().to(torch.int8).argmax()
                span = [t.where(~idle, t.detach().flatten()[other]) for t in span]
            masks = {"idle": idle if some else None, "padded": padded if padded.any() else None}
            yield Interval(tuple(span), empty=bool(idle.all()), **masks), t1  # type: ignore[arg-type]
            t0 = t1


def last_of(times: Any) -> Any:
    """The latest of a `Run`'s times, or each entry's latest."""
    if times is None or len(times) == 0:
        return None
    if not isinstance(times, Tensor):
        return times[-1]
    latest = times.where(~times.isnan(), -torch.inf).amax(0)
    return latest.where(latest > -torch.inf, torch.nan)


def _first_outside(labels: list[Any], ends: list[Any]) -> int | None:
    rows = enumerate(zip(labels, itertools.pairwise(ends), strict=False))
    return next((row for row, (label, (t0, t1)) in rows if not t0 <= label <= t1), None)


def _check_digits(times: Any) -> None:
    if isinstance(times, Tensor):
        large = not times.is_floating_point() and bool((times.abs() > 2**53).any())
    else:
        numbers = np.ravel(times) if hasattr(times, "dtype") else times
        large = any(type(x) in (int, np.int64, np.uint64) and abs(x) > 2**53 for x in numbers)
    if large:
        warn(
            "times has integers too large to be exact as floats; subtract the first, or pass dates"
        )


def _is_array(x: Any) -> bool:
    return isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0


def _for_each_entry(given: Any, name: str, leading: int, batch: torch.Size) -> Tensor:
    try:
        numbers = given if isinstance(given, Tensor) else as_tensor(given, name)
    except TypeError:
        raise TypeError(
            f"{name} is {given!r:.60}, but times for each entry must be numbers; pass the days or "
            "seconds since some date"
        ) from None
    outer, inner = numbers.shape[:leading], numbers.shape[leading:]
    if not fits(inner, batch):
        raise ValueError(
            f"{name} has shape {tuple(numbers.shape)} but the batch has {tuple(batch)}; pass "
            f"{(*outer, *batch)}" + ", with time first" * leading
        )
    _refuse(numbers.isinf(), f"{name} is infinite at index {{}}; pad with NaN")
    numbers = to_float64(numbers).reshape((*outer, *(1,) * (len(batch) - len(inner)), *inner))
    return numbers.expand((*outer, *batch))


def _refuse(wrong: Tensor, message: str) -> None:
    if wrong.any():
        raise ValueError(message.format(wrong.nonzero()[0].tolist()))


def _points_of(times: Any) -> tuple[Any, list[Any]]:
    """For the record, and one by one."""
    if isinstance(times, Tensor):
        times = times.clone() if times.is_floating_point() else to_float64(times)
    points = list(times)
    if all(map(is_number, points)):
        kept: Any = as_tensor(times if isinstance(times, Tensor) else points, "times")
        points = list(kept) if any(isinstance(x, Tensor) for x in points) else kept.tolist()
        kept = kept.detach().clone()
    else:
        zoned = hasattr(times, "dtype") and not isinstance(times.dtype, np.dtype)
        kept = np.array(times, dtype=object if zoned else None)
    for index, point in enumerate(points):
        if isinstance(point, str | bytes | list | tuple) or point is None:
            raise TypeError(
                f"times[{index}] is {point!r:.60}; pass numbers, or dates from pandas.to_datetime"
            )
        if point != point or (isinstance(point, float | Tensor) and abs(point) == np.inf):
            raise ValueError(
                f"times[{index}] is {point}; every observation needs a time, and only times of "
                "shape (K, ...) may be padded"
            )
    return kept, points


def _start_before(points: list[Any], start: Any) -> Any:
    first, instants = points[0], [dates.instant(point) for point in points]
    for index, (before, now) in enumerate(itertools.pairwise(instants), 1):
        if now < before:
            raise ValueError(
                f"times runs backwards at index {index}, from {points[index - 1]} to "
                f"{points[index]}; sort it"
            )
    if start is None:
        later = next((instant for instant in instants if instant > instants[0]), None)
        if later is None:
            raise ValueError(f"times {_NO_INTERVAL}")
        return dates.in_zone_of(instants[0] - (later - instants[0]), first)
    start = of_kind(start, first)
    if not dates.instant(start) <= instants[0]:
        raise ValueError(
            f"start is {start}, after times[0], {first}; pass an earlier one or, to go on from a "
            "Run, only the observations since its last"
        )
    return start


def of_kind(time: Any, other: Any) -> Any:
    """``time`` as the same kind of number or date as ``other``."""
    if isinstance(other, float | Tensor):
        time = as_tensor(time, "start").reshape(())
        return time.item() if isinstance(other, float) else cast_like(time, other)
    if is_number(time):
        raise TypeError("a number is not a date")
    return dates.of_kind(time, other)
