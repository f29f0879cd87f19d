"""A record of observations, split along time."""

import datetime
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from torch import Tensor

from torch_letf.core import spans
from torch_letf.core.arrays import ArrayLike, as_tensor, fits
from torch_letf.core.options import choice
from torch_letf.core.private import collators
from torch_letf.core.trees import register_attributes
from torch_letf.core.warnings import warn
from torch_letf.observation.collating import collate_series
from torch_letf.observation.operators import as_operator

if TYPE_CHECKING:
    from torch_letf.observation.observation import Observation

_CAN_VARY = ("variance", "covariance", "operator", "locations")


class _Series(Sequence["Observation"]):
    """The times of one checked observation, made one by one as they are needed."""

    def __init__(
        self,
        whole: "Observation",
        split_variance: bool,
        times: range,
        varying: Mapping[str, Any],
        dates: Any,
        labels: tuple[str, ...] = (),
    ) -> None:
        self._whole, self._split_variance, self._times = whole, split_variance, times
        self._varying = dict(varying)
        self._dates = dates  # Of the whole record, if it came with any.
        self.labels = labels  # Of its columns.

    def __len__(self) -> int:
        return len(self._times)

    @overload
    def __getitem__(self, index: int) -> "Observation": ...
    @overload
    def __getitem__(self, index: slice) -> "_Series": ...
    def __getitem__(self, index: int | slice) -> "Observation | _Series":
        time = self._times[index]
        if isinstance(time, range):
            return self._with(self._whole, time, self._varying)
        observation = self._whole.with_numbers(*[record[time] for record in self._records()])
        for name, record in self._varying.items():
            setattr(observation, name, record[time])
        return observation

    def to(self, *arguments: Any, **keywords: Any) -> "_Series":
        """As `Observation.to`."""

        def moved(name: str, record: Any) -> Any:
            if isinstance(record, list):
                return [moved(name, part) for part in record]
            holder = self._whole.with_numbers(self._whole.value[:0])
            vars(holder).update(dict.fromkeys(_CAN_VARY) | {name: record})
            return getattr(holder.to(*arguments, **keywords), name)

        whole = self._whole.to(*arguments, **keywords)
        varying = {name: moved(name, record) for name, record in self._varying.items()}
        return self._with(whole, self._times, varying)

    def _with(self, whole: "Observation", times: range, varying: Any) -> "_Series":
        return _Series(whole, self._split_variance, times, varying, self._dates, self.labels)

    @property
    def dates(self) -> Any:
        """Those that its values came with, if any. Release 0.3 kept them as whole numbers."""
        return np.asarray(self._dates)[list(self._times)] if len(self._dates) else ()

    @property
    def uneven(self) -> bool:
        """Whether its values came with dates whose steps differ much."""
        return has_uneven_steps(self.dates)

    @property
    def steady(self) -> bool:
        """Whether its times differ in nothing but their `numbers`, and no gate has to count."""
        return not self._varying and self._whole.gate is None and self._times.step > 0

    def numbers(self) -> list[Tensor]:
        """The values, and the variances if they change, time first."""
        times = self._times
        return [record[times.start : times.stop : times.step] for record in self._records()]

    def _records(self) -> list[Tensor]:
        value, variance = self._whole.value, self._whole.variance
        return [value, variance] if self._split_variance and variance is not None else [value]

    def __repr__(self) -> str:
        return f"<series of {len(self)} observations>"


register_attributes(_Series, lambda _: ["_whole"])
collators[_Series] = collate_series


def series(
    make: type["Observation"],
    values: ArrayLike,
    variance: ArrayLike | None,
    varying: str | Collection[str],
    keywords: dict[str, Any],
) -> _Series:
    """`Observation.series`."""
    dates, values = _dates_of(values), as_tensor(values, "values")
    if values.ndim == 0:
        raise ValueError("values is a single number; pass (K, ..., Ny) or (K,), time first")
    variance = None if variance is None else as_tensor(variance, "variance")
    names = [varying] if isinstance(varying, str) else list(varying)
    count, split = len(values), variance is not None and variance.ndim == values.ndim
    if "variance" in names:
        variance, split = _record("variance", {"variance": variance}, count), True
        names = [name for name in names if name != "variance"]
    if values.ndim == 1:
        values = values[:, None]
    if variance is not None and split:
        if not fits(variance.shape[:1], (count,)):
            raise ValueError(
                f"variance has {len(variance)} times but values has {count}; "
                "give it one for each time, or drop its first dimension to share it"
            )
        variance = variance[:, *(None,) * (values.ndim - variance.ndim)]
        variance = variance.expand(count, *variance.shape[1:])

    records = {name: _record(choice(name, "varying", _CAN_VARY), keywords, count) for name in names}
    keywords = keywords | {name: record[0] for name, record in records.items() if count}
    if "covariance" in records:  # Checked for all times at once, so lined up with the values.
        whole = records["covariance"]
        keywords["covariance"] = whole[:, *(None,) * (values.ndim + 1 - whole.ndim)]
    elif varying == () and keywords.get("covariance") is not None:
        _check_shared(as_tensor(keywords["covariance"], "covariance"), count)
    return _Series(make(values, variance, **keywords), split, range(count), records, dates)


def has_uneven_steps(dates: Any) -> bool:
    if len(dates) < 3:
        return False
    dates = np.asarray(dates)
    steps = np.abs(_steps(dates) if dates.dtype == object else np.diff(dates).astype(float))
    return spans.is_uneven(steps.min(), steps.max())


def _steps(dates: np.ndarray) -> list[float]:
    return [spans.between(*pair).length for pair in itertools.pairwise(dates)]


def _record(name: str, keywords: dict[str, Any], count: int) -> Any:
    given = keywords.get(name)
    if given is None or callable(given) or isinstance(given, slice):
        raise ValueError(f"varying names {name}, which is {given!r:.60}; pass one for each time")
    given = given.values if hasattr(given, "to_numpy") else given
    record = [*map(as_operator, given)] if name == "operator" else as_tensor(given, name)
    least = {"variance": 1, "covariance": 3, "locations": 2}.get(name, 0)
    if getattr(record, "ndim", 0) < least or len(record) != count:
        found = f"shape {tuple(record.shape)}" if isinstance(record, Tensor) else len(record)
        raise ValueError(
            f"varying names {name}, which has {found} for {count} times; give it time as its "
            "first dimension"
        )
    return record


def _check_shared(covariance: Tensor, count: int) -> None:
    if covariance.ndim > 2 and len(covariance) == count > 1:
        warn(
            f"covariance has a first dimension of {count}, as long as the record, but it is taken "
            'for a batch dimension; pass varying="covariance" if it is time, or else varying=[]'
        )


def _dates_of(values: Any) -> Any:
    """A table's dates or time spans, if its index has any."""
    dims = getattr(values, "dims", None)
    index: Any = values[dims[0]] if dims else getattr(values, "index", None)
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    dates = index.to_numpy() if hasattr(index, "to_numpy") else ()
    if not isinstance(dates, np.ndarray) or not len(dates):
        return ()
    if dates.dtype.kind in "Mm":
        return dates.copy()
    if not (hasattr(dates[0], "year") or isinstance(dates[0], datetime.timedelta)):
        return ()
    try:
        return dates.copy() if np.isfinite(_steps(dates)).all() else ()
    except (TypeError, ValueError):  # Some are missing, or are no dates.
        return ()
