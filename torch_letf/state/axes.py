"""What a coordinate's name, attributes and values say about it."""

import datetime
import re
from typing import Any

import numpy as np

from torch_letf.core.labels import plain_name
from torch_letf.core.units import DEGREES, plain_unit
from torch_letf.state.fields import Field

_NOT_DEGREES = ("m", "km", "rad")
_MEASURES = ("depth", "height", "altitude", "elevation", "plev", "pressure")
_NOT_HORIZONTAL = (*_MEASURES, "layer", "sigma", "time")


def meaning(field: Field, name: str) -> str | None:
    """Whether a coordinate is a "latitude" or a "longitude", in degrees."""
    _, values, attrs = field.coordinates[name]
    if values.dtype.kind not in "iuf" or not may_be_degrees(field, name):
        return None
    words = str(name).split("_")  # As in lon_u and nav_lon.
    said = DEGREES.get(plain_unit(attrs.get("units"))), attrs.get("standard_name")
    for found in (*said, plain_name(words[0]), plain_name(words[-1])):
        if found == "latitude" or (found == "longitude" and _extent(values) <= 360):
            return str(found)
    return None


def is_longitude(field: Field, name: str) -> bool:
    return meaning(field, name) == "longitude"


def shortest(field: Field, name: str, gaps: np.ndarray) -> np.ndarray:
    """Differences of a coordinate, which for a longitude take the short way round."""
    return (gaps + 180) % 360 - 180 if is_longitude(field, name) else gaps


def may_be_degrees(field: Field, name: str) -> bool:
    return plain_unit(field.coordinates[name][2].get("units")) not in _NOT_DEGREES


def ends_at_zero(field: Field, name: str) -> bool:
    """Whether it is a depth, a height or a pressure, of which 0 is the natural end."""
    attrs = field.coordinates[name][2]
    names = plain_name(name), str(attrs.get("standard_name"))
    named = any(x == "z" or x.startswith(("depth", "height", "lev", "plev", "pres")) for x in names)
    named |= plain_unit(attrs.get("units")) in ("pa", "hpa")
    return named or "positive" in attrs or attrs.get("axis") == "Z"


def horizontal_dims(field: Field) -> list[str]:
    """Those that say so, or else the last two that are not known to be something else."""
    said: list[str] = []
    others = set()
    for name, (dims, values, attrs) in field.coordinates.items():
        if meaning(field, name) or str(attrs.get("axis", name)).lower().split("_")[0] in ("x", "y"):
            said += dims
        vertical = ends_at_zero(field, name) or plain_name(name).startswith(_NOT_HORIZONTAL)
        if vertical or (name in field.dims and kind_of(values) != "numbers"):
            others.add(dims)
    return said or [dim for dim in field.dims if (dim,) not in others][-2:]


def check_measured(field: Field, name: str, units: Any = None) -> None:
    """Refuse to take indices for a measure, which a dimension's name or some ``units`` imply."""
    named = not field.plain and (plain_name(name).startswith(_MEASURES) or meaning(field, name))
    if name in field.numbered and (named or plain_unit(units) not in ("", "1")):
        raise ValueError(
            f"field {field.name!r} has no coordinate along {name!r}, only the indices 0, 1, ...; "
            f"give it one with assign_coords({name}=...), even if those indices are meant"
        )


def look_alike(one: tuple[Field, str], other: tuple[Field, str]) -> bool:
    """Whether two fields' coordinates seem to be one axis on staggered grids, as x and x_u do."""
    a, b = (field.coordinates[name][2] for field, name in (one, other))
    short, long = sorted((str(one[1]), str(other[1])), key=len)
    said = any(key in a and a[key] == b.get(key) for key in ("axis", "standard_name"))
    stems = {re.sub(r"(?<=.)_?[tuvwfcg]$", "", name) for name in (short, long)}  # As in depthw.
    return said or long.startswith(f"{short}_") or len(stems) == 1 or long[:-1] == short


def is_identifier(field: Field, name: str) -> bool:
    """Whether its numbers are names, such as those of stations, with nothing between them."""
    _, values, attrs = field.coordinates[name]
    words = set(str(name).lower().split("_")) & {"station", "well", "id"}
    return "cf_role" in attrs or (bool(words) and values.dtype.kind in "iu")


def kind_of(labels: np.ndarray) -> str:
    """What an axis holds: "numbers", "dates", "time spans", "cftime dates" or "labels"."""
    if labels.dtype != object:
        kinds = dict.fromkeys("biuf", "numbers") | {"M": "dates", "m": "time spans"}
        return kinds.get(labels.dtype.kind, "labels")
    first = labels.flat[0]
    if isinstance(first, datetime.date | datetime.timedelta):
        return "dates" if isinstance(first, datetime.date) else "time spans"
    return "cftime dates" if hasattr(first, "calendar") else "labels"


def _extent(values: np.ndarray) -> float:
    return float(np.fmax.reduce(values, None)) - float(np.fmin.reduce(values, None))
