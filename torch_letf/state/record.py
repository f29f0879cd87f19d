"""The observations in a long table, one for each time."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from torch_letf.core.spans import Span
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import has_uneven_steps
from torch_letf.state.fields import Field
from torch_letf.state.interpolation import Interpolation, Stencil

_MOST_WINDOWS = 10**7


class Readings(NamedTuple):
    """One field's part of a table: the rows' positions and times, and where each looks."""

    field: Field
    rows: np.ndarray
    stencil: Stencil


class Contents(NamedTuple):
    """What a record is made from.

    Attributes:
        starts: For each field, where each time's readings begin, ``(K + 1,)``.
        index: The table's. Like the values and variances, it has an item for each of its rows.
    """

    readings: Sequence[Readings]
    starts: Sequence[np.ndarray]
    index: Any
    values: np.ndarray
    variances: np.ndarray
    size: int
    gate: float | None
    periods: Mapping[str, float]

    def parts(self, time: int) -> list[tuple[Readings, slice]]:
        spans = [slice(*starts[time : time + 2]) for starts in self.starts]
        return [(x, s) for x, s in zip(self.readings, spans, strict=True) if s.stop > s.start]

    def rows(self, time: int) -> np.ndarray:
        return np.concatenate([np.empty(0, int), *[x.rows[s] for x, s in self.parts(time)]])


class Record(Sequence[Observation | None]):
    """What `StateLayout.observations` returns. Each observation is made when it is needed.

    Attributes:
        times: One for each observation, rising.
        dropped: A Series of the reasons why rows were left out, indexed like the table.
    """

    def __init__(self, contents: Contents, steps: range, times: Any, dropped: Any) -> None:
        self._contents, self._steps, self.times, self.dropped = contents, steps, times, dropped
        self._rows: list[Any] | None = None

    @property
    def rows(self) -> list[Any]:
        """For each observation, the table's index at its values, in their order."""
        if self._rows is None:
            self._rows = [self._contents.index[self._contents.rows(k)] for k in self._steps]
        return self._rows

    @property
    def uneven(self) -> bool:
        """Whether the steps between its times differ much."""
        return has_uneven_steps(self.times)

    @property
    def dates(self) -> Any:
        """Its times, by the name that a series has for them."""
        return self.times

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, index: int) -> Observation | None: ...
    @overload
    def __getitem__(self, index: slice) -> "Record": ...
    def __getitem__(self, index: int | slice) -> "Observation | Record | None":
        contents, time = self._contents, self._steps[index]
        if isinstance(time, range):
            return Record(contents, time, self.times[index], self.dropped)
        if not len(rows := contents.rows(time)):
            return None
        parts = contents.parts(time)
        operator = [Interpolation(x.field, contents.size, x.stencil.of(s)) for x, s in parts]
        values, variances = contents.values[rows], contents.variances[rows]
        lengths = [contents.periods.get(x.field.name, np.inf) for x, _ in parts]
        counts = [s.stop - s.start for _, s in parts]
        period = np.repeat(lengths, counts) if contents.periods else None
        return Observation(values, variances, operator=operator, gate=contents.gate, period=period)

    def __repr__(self) -> str:
        values = sum(len(self._contents.rows(k)) for k in self._steps)
        return f"<record of {values} values at {len(self)} times; {len(self.dropped)} rows dropped>"


def windows(times: Any, every: Span) -> tuple[np.ndarray, Any]:
    """The window of each of a rising Index of times, and the times of all windows.

    They are the nearest multiples of ``every``, and of two that are equally near the later.
    """
    if every.dated == (times.dtype.kind == "f"):
        raise TypeError(
            "the table's times are numbers but every is a time span; pass a number in their unit, "
            "or convert the column with pandas.to_datetime"
            if every.dated
            else 'the table\'s times are dates but every is a number; pass a span, such as "6h"'
        )
    if every.dated:
        step, origin = datetime.timedelta(seconds=every.length), _origin(times[0])
        times = np.asarray(times) if times.dtype == object else times  # pandas would convert these.
        numbers = np.array((times - origin + step / 2) // step, np.int64)
    else:  # So that 0.25 is halfway between two multiples of 0.1, whatever the rounding.
        ratios = np.asarray(times) / every.length
        numbers = np.floor(ratios + 0.5 + 1e-15 * np.abs(ratios)).astype(np.int64)
    if (count := numbers[-1] - numbers[0] + 1) > _MOST_WINDOWS:
        raise ValueError(
            f"every makes {count} windows from {times[0]} to {times[-1]}; check those two times, "
            "and the unit of every"
        )
    steps = np.arange(numbers[0], numbers[-1] + 1)
    if not every.dated:
        return numbers - numbers[0], np.array([float(f"{x:.15g}") for x in steps * every.length])
    if times.dtype.kind in "Mm":
        return numbers - numbers[0], origin + type(times[:0] - origin)(steps * np.timedelta64(step))
    return numbers - numbers[0], np.array([origin + step * n for n in steps.tolist()])


def _origin(time: Any) -> Any:
    """Whence multiples are counted: for dates from the start of 1970, with a zone in UTC."""
    if isinstance(time, datetime.timedelta):
        return time * 0
    if hasattr(time, "calendar"):
        return time.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return type(time)("1970-01-01", tz="UTC").tz_convert(time.tz).as_unit("us")
