"""Times and inputs: what a model is called with in each interval."""

import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_letf.core.private import uncompiled
from torch_letf.cycling.model import Interval
from torch_letf.cycling.time.inputs import Inputs
from torch_letf.cycling.time.times import Shared, times_of
from torch_letf.observation.labelled import check_order

T = TypeVar("T")


class Schedule:
    """The checked ``times``, ``start`` and ``inputs``, for states ``like`` these in this batch.

    Attributes:
        times: None if there are none.
        lengths: Of all that was given, by its name.
    """

    def __init__(
        self, times: Any, start: Any, inputs: Any, cast: bool, like: Tensor, batch: torch.Size
    ) -> None:
        if times is None and start is not None:
            raise ValueError("start is given without times; pass times, one for each observation")
        if not isinstance(cast, bool):
            raise TypeError(f"cast_inputs is {cast!r:.60}; pass True or False")
        self.times = None if times is None else times_of(times, start, batch, like.device)
        self._inputs, self._cast = None if inputs is None else Inputs(inputs, like, cast), cast
        self.lengths = {} if self.times is None else {"times": len(self.times.kept)}
        if self._inputs is not None:
            self.lengths |= self._inputs.lengths
            for name, dates in self._inputs.dates.items():
                if isinstance(self.times, Shared) and len(dates) == len(self.times.kept) > 0:
                    self.times.check_dates(dates, name)

    def follow_columns(self, earlier: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        """The latest labels of the inputs' columns, which must keep their ``earlier`` order."""
        columns = {} if self._inputs is None else self._inputs.columns
        for name, labels in columns.items():
            check_order(labels, earlier.get(name, ()), "the run's earlier inputs", name)
        return earlier | columns

    def check(self, model: Any, count: int | None, what: str = "observations") -> None:
        """Refuse a model that cannot be called as it will be, and lengths other than ``count``."""
        if not callable(model) or isinstance(model, type):
            raise TypeError(
                f"model is {model!r:.60}; pass a function or an instance, as in Lorenz63()"
            )
        if self._inputs is not None and self._inputs.columns and hasattr(model, "watch_inputs"):
            model.watch_inputs(self._inputs.columns)
        if count is None and self.lengths:
            what, count = next(iter(self.lengths.items()))
        for name, length in self.lengths.items():
            if length != count:
                raise ValueError(
                    f"{name} has length {length} but {what} has {count}; pass one for each "
                    "observation, and the ensemble's own time as start="
                )
        if (signature := signature_of(model)) is None:
            return
        names = ["z"] if self.times is None else ["z", "t0", "t1"]
        if self._inputs is not None:
            names.append("u")
        try:
            signature.bind(*names)
        except TypeError:
            raise TypeError(
                f"model takes ({', '.join(signature.parameters)}) but will be called as "
                f"model({', '.join(names)}); t0 and t1 come with times=, and u with inputs="
            ) from None

    def along(self, items: Iterable[T]) -> Iterator[tuple[Interval, Any, T]]:
        """Each item, after the interval that leads up to it and its time."""
        name, length = next(iter(self.lengths.items()), ("", None))
        spans = itertools.repeat((Interval(), None)) if self.times is None else iter(self.times)
        count = 0
        for count, item in enumerate(items, 1):
            if length is not None and count > length:
                raise ValueError(f"{name} has length {length}, but there are more observations")
            interval, time = next(spans)
            if self._inputs is not None:
                row = self._inputs.row(count - 1, interval.idle)
                interval = interval._replace(inputs=(row,), cast=self._cast)
            yield interval, time, item
        if length is not None and count < length:
            raise ValueError(f"{name} has length {length}, but there were {count} observations")


def length_of(times: Any, inputs: Any) -> int:
    """The number of intervals that these are for."""
    given = inputs if times is None else times
    while isinstance(given, Mapping):
        given = next(iter(given.values()), None)
    if not isinstance(given, Sized) or getattr(given, "ndim", 1) == 0:
        raise TypeError("the number of intervals is not known; pass steps, or a list as times=")
    return len(given)


def signature_of(function: Any) -> inspect.Signature | None:
    """How a function or a module can be called, if that is known."""
    function = uncompiled(function)
    function = uncompiled(getattr(function, "wrapped_function", function))  # Of a StateLayout.
    try:
        target = function.forward if isinstance(function, nn.Module) else function
        return inspect.signature(target, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
