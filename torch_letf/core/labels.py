"""Lining up pandas and xarray objects by their labels. Other arrays have none, and pass through."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_letf.core.warnings import warn

_SPELLINGS = {
    "latitude": {"lat", "lats", "latitude", "latitudes", "xlat"},
    "longitude": {"lon", "lons", "long", "lng", "longitude", "longitudes", "xlon", "xlong"},
}
_ASIDE = {"deg", "degree", "degrees", "dd", "n", "north", "e", "east"}  # As in "Lat (deg N)".


Read = Callable[[Any], Any]
"""Lines a function's result up with what it is meant for, by its labels."""


class Axis(NamedTuple):
    """One dimension: xarray's name for it, and a pandas Index of its labels. Either may be None."""

    name: Any
    labels: Any


def is_pandas(x: object) -> bool:
    return hasattr(type(x), "iloc")


def is_xarray(x: object) -> bool:
    return hasattr(type(x), "coords") and hasattr(type(x), "dims")


def axes_of(x: Any) -> list[Axis]:
    """Of a pandas object or a DataArray. Anything else has none."""
    if x is None or isinstance(x, Tensor | float | int | list | tuple | np.ndarray):
        return []
    if is_pandas(x):
        return [Axis(None, labels) for labels in x.axes]
    return [Axis(dim, x.indexes.get(dim)) for dim in x.dims] if is_xarray(x) else []


def is_numbering(labels: Any) -> bool:
    """Whether these are the row numbers that pandas gives where there are no labels."""
    ranged = type(labels).__name__ == "RangeIndex" and labels.name is None
    return ranged and (labels.start, labels.step) == (0, 1)


def are_dates(labels: Any) -> bool:
    kinds = ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex", "CFTimeIndex")
    return type(labels).__name__ in kinds


def positions(wanted: Any, found: Any, name: str, other: str) -> np.ndarray | None:
    """Where the ``wanted`` labels are among those ``found``. None if nothing is to be moved."""
    if wanted is None or found is None:
        return None
    if len(set(wanted.names)) == found.nlevels > 1 and set(wanted.names) == set(found.names):
        found = found.reorder_levels(wanted.names)
    if wanted.equals(found):
        return None
    numbered, shared = is_numbering(wanted) or is_numbering(found), wanted.isin(found)
    if numbered and not (shared.all() and len(wanted) == len(found)):
        return None
    if not shared.any():
        if len(wanted) == len(found) > 1:
            warn(
                f"labels differ between {name} ({_some(found)}) and {other} ({_some(wanted)}), so "
                f"they are paired by position; relabel one, or pass {name}.to_numpy()"
            )
        return None
    if numbered or not (shared.all() and found.is_unique):
        raise ValueError(
            f"{name} has the labels {_some(found)} but {other} has {_some(wanted)}; give both the "
            f"same, in one order, or pass {name}.to_numpy() to pair them by position"
        )
    return found.get_indexer(wanted)


def along(x: Any, axis: int, wanted: Any, name: str, other: str) -> Any:
    """``x`` with one axis in the order of the labels ``wanted``."""
    axes = axes_of(x)
    if not -len(axes) <= axis < len(axes):
        return x
    order = positions(wanted, axes[axis].labels, name, other)
    if order is None:
        return x
    return x.take(order, axis=axis % x.ndim) if is_pandas(x) else x.isel({x.dims[axis]: order})


def lined_up(x: Any, target: Sequence[Axis], name: str, other: str) -> Any:
    """``x`` such that it broadcasts by position as it would by its names and labels."""
    names = [axis.name for axis in target]
    if is_xarray(x) and set(x.dims) & set(names):
        if set(x.dims) != set(names[-x.ndim :]):
            x = x.expand_dims([dim for dim in names if dim not in x.dims])
        x = x.transpose(..., *[dim for dim in names if dim in x.dims])
    for axis in range(-min(len(axes_of(x)), len(target)), 0):
        x = along(x, axis, target[axis].labels, name, other)
    return x


def call_and_read(function: Callable[..., Any], read: Read, *arguments: Any) -> Any:
    """``read`` of a function's result. One that makes a tensor of that has to read it first."""
    own = getattr(function, "call_and_read", None)
    return read(function(*arguments)) if own is None else own(read, *arguments)


def first_labels(*candidates: tuple[Any, int]) -> Any:
    """Those of the first array that has any along the axis given with it."""
    found = [axes_of(x)[axis].labels for x, axis in candidates if axes_of(x)]
    return next((labels for labels in found if labels is not None), None)


def plain_name(name: object) -> str:
    """A name in lower case without its spaces, and with one spelling of latitude and longitude."""
    text = str(name).replace("\ufeff", "").casefold()
    words = re.findall(r"[^\W_]+", text)
    for meaning, spellings in _SPELLINGS.items():
        if words and set(words) - _ASIDE and set(words) - _ASIDE <= spellings:
            return meaning
    return "".join(text.split())


def column_names(x: Any) -> tuple[str, ...]:
    """The `plain_name` of each column of a labelled table of locations."""
    labels = axes_of(x)[-1].labels if len(axes_of(x)) > 1 else None
    return () if labels is None else tuple(map(plain_name, labels))


def _some(labels: Any) -> str:
    return ", ".join([*map(str, labels[:4]), *["..."] * (len(labels) > 4)])
