"""Times and inputs: what a model is called with in each interval."""

import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.precision import restored

T = TypeVar("T")

Arguments = tuple[Any, ...] | None
"""What follows the states in a call of the model. None is an empty interval, with no call."""


class Schedule:
    """The checked ``times``, ``start`` and ``inputs`` of a run.

    Attributes:
        times: As a `Run` keeps them: a tensor of numbers, an array of dates, or None.
    """

    def __init__(self, times: Any, start: Any, inputs: Any, like: Tensor) -> None:
        self._lengths: dict[str, int] = {}
        self.times, self._edges = None, None
        if times is not None:
            self.times, points = _as_times(times)
            self._lengths["times"] = len(points)
            self._edges = _with_start(points, start) if points else []
        elif start is not None:
            raise ValueError("start is given without times; pass times, one for each observation")
        self._inputs = None if inputs is None else self._rows(inputs, "inputs", like)

    def is_empty(self) -> bool:
        return not self._lengths

    def check(self, model: Any, count: int | None, what: str = "observations") -> None:
        """Refuse a model that cannot be called as it will be, and lengths other than ``count``."""
        if not callable(model) or isinstance(model, type):
            raise TypeError(
                f"model is {model!r:.60}; pass a function or an instance, as in Lorenz63()"
            )
        if count is None and self._lengths:
            what, count = next(iter(self._lengths.items()))
        for name, length in self._lengths.items():
            if length != count:
                raise ValueError(
                    f"{name} has length {length} but {what} has {count}; pass one for each "
                    "observation, and the ensemble's own time as start="
                )
        names = [
            "z",
            *["t0", "t1"] * (self._edges is not None),
            *["u"] * (self._inputs is not None),
        ]
        signature = signature_of(model)
        try:
            signature is None or signature.bind(*names)
        except TypeError:
            raise TypeError(
                f"model takes ({', '.join(signature.parameters) if signature else ''}) but will be "
                f"called as model({', '.join(names)}); t0 and t1 come with times=, and u with "
                "inputs="
            ) from None

    def along(self, items: Iterable[T]) -> Iterator[tuple[Arguments, T]]:
        """Each item, with the arguments of the interval that leads up to it."""
        name, length = next(iter(self._lengths.items()), ("", None))
        count = 0
        for count, item in enumerate(items, 1):
            if length is not None and count > length:
                raise ValueError(f"{name} has length {length}, but there are more observations")
            span = () if self._edges is None else tuple(self._edges[count - 1 : count + 1])
            given = () if self._inputs is None else (_row(self._inputs, count - 1),)
            yield None if span and span[0] == span[1] else (*span, *given), item
        if length is not None and count < length:
            raise ValueError(f"{name} has length {length}, but there were {count} observations")

    def _rows(self, inputs: Any, name: str, like: Tensor) -> Any:
        if isinstance(inputs, Mapping):
            return {key: self._rows(part, f"{name}[{key!r}]", like) for key, part in inputs.items()}
        if isinstance(inputs, list | tuple | range):
            rows: Any = [_item(item, name, like) for item in inputs]
        else:
            rows = restored(as_tensor(inputs, name), like)
            if rows.ndim == 0:
                raise ValueError(f"{name} is a single number; pass one for each interval, (K, ...)")
        self._lengths[name] = len(rows)
        return rows


def signature_of(function: Any) -> inspect.Signature | None:
    """How a function or a module can be called, if that is known."""
    for inner in ("_orig_mod", "wrapped_function", "_orig_mod"):  # Of compile and of a StateLayout.
        function = getattr(function, inner, function)
    try:
        target = function.forward if isinstance(function, nn.Module) else function
        return inspect.signature(target, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def _row(rows: Any, index: int) -> Any:
    if isinstance(rows, dict):
        return {key: _row(part, index) for key, part in rows.items()}
    row = rows[index]
    return row.clone() if isinstance(row, Tensor) else row  # The model may overwrite it.


def _item(item: Any, name: str, like: Tensor) -> Any:
    """An item of a list. Arrays become tensors, and anything else arrives as it is."""
    if isinstance(item, Mapping):
        return {key: _item(part, name, like) for key, part in item.items()}
    if isinstance(item, list) or (hasattr(item, "shape") and not isinstance(item, np.generic)):
        try:
            return restored(as_tensor(item, name), like)
        except (TypeError, ValueError):
            return item
    return item


def _as_times(times: ArrayLike) -> tuple[Any, list[Any]]:
    """For the record, and one by one."""
    times = times.values if hasattr(times, "dims") else times  # Of xarray.
    if not isinstance(times, Sized) or isinstance(times, str) or getattr(times, "ndim", 1) != 1:
        raise TypeError(f"times is {times!r:.60}; pass one number or date for each observation")
    points = list(times)  # type: ignore[call-overload]
    if all(isinstance(x, Real | Tensor) and not isinstance(x, np.timedelta64) for x in points):
        kept: Any = as_tensor(times if isinstance(times, Tensor) else points, "times")
        points = (
            list(kept.unbind()) if any(isinstance(x, Tensor) for x in points) else kept.tolist()
        )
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
            raise ValueError(f"times[{index}] is {point}; every observation needs a time")
    return kept, points


def _with_start(points: Sequence[Any], start: Any) -> list[Any]:
    first = points[0]
    try:
        for index, (before, now) in enumerate(itertools.pairwise(points), 1):
            if now < before:
                raise ValueError(
                    f"times runs backwards at index {index}, from {before} to {now}; sort it"
                )
        if start is None:
            later = next((point for point in points if point > first), None)
            if later is None:
                raise ValueError("times has no first interval to go back by; pass start=")
            start = first - (later - first)
        elif isinstance(first, float | Tensor):
            start = as_tensor(start, "start").reshape(())
            start = start.item() if isinstance(first, float) else restored(start, first)
        elif isinstance(start, Real) and not isinstance(start, np.timedelta64):
            raise TypeError("a number is not a date")
        elif isinstance(first, np.datetime64) or hasattr(first, "to_datetime64"):
            start = type(first)(start)
        if not start <= first:
            raise ValueError(f"start is {start}, after times[0], {first}; pass an earlier one")
    except TypeError as error:
        raise TypeError(
            f"times and start cannot be put in order ({error}); make them all numbers, or all "
            "dates of one kind, with or without a time zone"
        ) from None
    return [start, *points]
