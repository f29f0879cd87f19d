"""Finding points on one axis of a field: the nodes on either side, and how near each is."""

import re
from typing import Any, NamedTuple

import numpy as np

from torch_letf.core.arrays import as_tensor, readable
from torch_letf.core.spans import is_number
from torch_letf.core.warnings import require
from torch_letf.state import axes
from torch_letf.state.dates import read_times
from torch_letf.state.fields import Field

# Of a coordinate's size: a point this near a node is on it, though either went through float32.
_ROUNDING = 2.4e-7
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?")


class Bracket(NamedTuple):
    """For each point: the nodes on either side, the second's weight, and whether it is outside.

    Attributes:
        place: The point itself in the grid's convention, on an axis of numbers.
        reason: What a point is that is outside.
    """

    below: np.ndarray
    above: np.ndarray
    weight: np.ndarray
    outside: np.ndarray
    place: np.ndarray | None
    reason: str


def as_numbers(field: Field, name: str, points: np.ndarray) -> np.ndarray:
    """Points as `bracket` takes them, and NaN where one is not of the axis's kind.

    Times become seconds from the first node, and labels the number of their node.
    """
    labels = field.coordinates[name][1]
    kind = axes.kind_of(labels)
    if kind == "numbers":
        units = str(field.coordinates[name][2].get("units"))
        if " since " in units and points.dtype.kind in "UMO":
            raise TypeError(f"{name} holds numbers, in {units}; pass those, or decode its times")
        return readable(as_tensor(points, name).double())
    if kind == "labels":
        known = {_tidy(label): index for index, label in enumerate(labels.tolist())}
        return np.array([known.get(_tidy(point), np.nan) for point in points.tolist()], float)
    if kind == "cftime dates":
        return np.array([_cftime_seconds(point, labels[0]) for point in points], float)
    pandas = require("pandas", "xarray")
    if kind == "time spans":
        plain = [str(x) if isinstance(x, str) else x for x in points]  # Not NumPy's, for pandas 2.
        spans = [x if _has_unit(x) else None for x in plain]
        found = pandas.to_timedelta(spans, errors="coerce") - pandas.Timedelta(labels[0])
    else:
        dates: Any = points
        if points.dtype.kind != "M":
            dates = [None if is_number(x) else x for x in points]
        times, origin = (read_times(pandas.Series(x))[0] for x in (dates, labels[:1]))
        if not isinstance(times, pandas.DatetimeIndex):
            return np.full(len(points), np.nan)
        if origin.tz and not times.tz:
            times = times.tz_localize(origin.tz, ambiguous="NaT", nonexistent="NaT")
        times, origin = (x.tz_convert(None) if x.tz else x for x in (times, origin))  # In UTC.
        found = times - origin[0]
    return np.array(found / pandas.Timedelta(1, "s"), float)


def bracket(field: Field, name: str, x: np.ndarray) -> Bracket:
    """Of points from `as_numbers`. In the outer half of an outermost cell, that has all weight."""
    labels = field.coordinates[name][1]
    kind = axes.kind_of(labels)
    if kind == "labels":
        index = np.nan_to_num(x).astype(int)
        return Bracket(index, index, np.zeros(len(x)), np.isnan(x), None, _no_label(field, labels))
    grid, circular = as_numbers(field, name, labels), axes.is_longitude(field, name)
    nodes, order = _around(grid) if circular else np.unique(grid, return_index=True)
    if np.isnan(grid).any() or (not circular and len(nodes) < len(grid)):
        raise ValueError(
            f"the {name!r} coordinates of {field.name!r} repeat or are NaN; make them distinct"
        )
    low, high, slack = nodes[0], nodes[-1], 1e-6
    if kind == "numbers":
        size = max(np.abs(nodes).max(), 360 * circular)
        slack = min(_ROUNDING * size, np.diff(nodes).min(initial=np.inf) / 10)
        low, high = _edges(field, name, nodes, order)
    at = (x - low + slack) % 360 + low - slack if circular else x
    outside = ~((at >= low - slack) & (at <= high + slack))
    if circular:  # Such as -999, a code for a missing one.
        outside |= (x < min(-360, grid.min())) | (x > max(720, grid.max()))
    first, last = labels[order[[0, -1]]]
    reason = f"outside the grid of {field.name!r}, which runs from {first} to {last}"
    if axes.is_identifier(field, name):
        outside |= ~np.isin(x, grid)
        reason = _no_label(field, labels)
    at = np.where(outside, nodes[0], at)
    below = (np.searchsorted(nodes, at + slack, "right") - 1).clip(0, len(nodes) - 1)
    above, offset = np.minimum(below + 1, len(nodes) - 1), at - nodes[below]
    offset = np.where(np.abs(offset) <= slack, 0.0, offset)
    weight = offset.clip(0) / np.where(above > below, nodes[above] - nodes[below], np.inf)
    place = grid[order[below]] + offset if kind == "numbers" else None
    if place is not None and axes.meaning(field, name) == "latitude" and max(-low, high) <= 90:
        place = place.clip(-90, 90)
    return Bracket(order[below], order[above], weight, outside, place, reason)


def _no_label(field: Field, labels: np.ndarray) -> str:
    return f"no label of {field.name!r}, which has {labels.tolist()!r:.80}"


def _edges(field: Field, name: str, nodes: np.ndarray, order: np.ndarray) -> tuple[float, float]:
    """Where the outermost cells end: at their bounds, or else half a step beyond their nodes."""
    meaning = axes.meaning(field, name)
    if meaning == "longitude" and nodes[-1] - nodes[0] > 360 - 1e-9:
        return nodes[0], nodes[-1]
    if field.bounds and name in field.bounds:
        reach = field.bounds[name] - field.coordinates[name][1][:, None]
        reach = axes.shortest(field, name, reach[order[[0, -1]]])
        return nodes[0] + min(0, reach[0].min()), nodes[-1] + max(0, reach[1].max())
    if len(nodes) == 1:
        return nodes[0], nodes[0]
    first, last = nodes[1] - nodes[0], nodes[-1] - nodes[-2]
    low, high = nodes[0] - first / 2, nodes[-1] + last / 2
    # Where no further node would fit before a pole or the surface, the cell goes all the way.
    if meaning == "latitude" and np.abs(nodes).max() <= 90:
        return -90 if nodes[0] - first < -90 else low, 90 if nodes[-1] + last > 90 else high
    if axes.ends_at_zero(field, name):
        return 0 if 0 <= nodes[0] <= first else low, 0 if 0 <= -nodes[-1] <= last else high
    return low, high


def _around(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising longitudes from the grid's western edge, closed if it circles the globe."""
    nodes, order = np.unique(longitudes % 360, return_index=True)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    first = (gaps.argmax() + 1) % len(nodes)
    nodes, order = np.append(nodes[first:], nodes[:first] + 360), np.roll(order, -first)
    if len(nodes) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return np.append(nodes, nodes[0] + 360), np.append(order, order[0])
    return nodes, order


def _tidy(label: Any) -> Any:
    return label.strip() if isinstance(label, str) else label


def _has_unit(span: Any) -> bool:
    return bool(re.search("[a-zA-Z:]", span)) if isinstance(span, str) else not is_number(span)


def _cftime_seconds(point: Any, origin: Any) -> float:
    """From a date of the same calendar, or from text such as 2000-02-30."""
    try:
        if isinstance(point, str) and (parts := _ISO.fullmatch(point.strip())):
            names = "year", "month", "day", "hour", "minute", "second", "microsecond"
            point = origin.replace(**dict(zip(names, map(int, (*parts.groups(0), 0)), strict=True)))
        return (point - origin).total_seconds()
    except (TypeError, ValueError):
        return np.nan
