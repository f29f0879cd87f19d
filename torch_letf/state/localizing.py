"""A localization from the names of a layout's coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_letf.core.options import Option
from torch_letf.core.units import object_to, same_units
from torch_letf.core.warnings import warn
from torch_letf.localization import Localization
from torch_letf.localization.places import Axes, Grid
from torch_letf.state.axes import check_measured, look_alike, may_be_degrees, meaning
from torch_letf.state.fields import Field


def localization_of(
    fields: Sequence[Field], radius: Option, dims: Any, vertical: Any, keywords: dict[str, Any]
) -> Localization:
    """`StateLayout.localization`."""
    axes = [_names(fields, axis) for axis in ([dims] if isinstance(dims, str) else dims)]
    height: Axes = ()
    if vertical is not None:
        if not isinstance(vertical, tuple | list) or len(vertical) != 2:
            raise TypeError(
                f"vertical is {vertical!r:.60}; pass a dimension and its radius, as in "
                'vertical=("level", 200)'
            )
        height, vertical = (_names(fields, vertical[0]),), vertical[1]
        axes = axes[:-1] if axes and set(axes[-1]) == set(height[0]) else axes
    names = [name for axis in (*axes, *height) for name in axis]
    if not axes or len(set(names)) < len(names):
        raise ValueError(f"dims is {dims!r}; name each horizontal axis once, and not the vertical")
    axes = [_own_names_first(fields, axis, names) for axis in axes]
    height = tuple(_own_names_first(fields, axis, names) for axis in height)
    meanings = [_meaning(fields, axis) for axis in axes]
    axes = [_with_others(fields, *pair) for pair in zip(axes, meanings, strict=True)]
    swapped = keywords.get("sphere") is not None and _is_swapped(fields, axes, meanings)
    if all(keywords.get(name) is None for name in ("period", "sphere", "distance")):
        keywords["period"] = [360 if x == "longitude" else None for x in meanings]
    every = (*axes, *height)
    points = np.concatenate([field.places(every, field.cells(free=True)) for field in fields])
    for axis in every:
        _check_units(_users(fields, axis))
        _check_numbered(_users(fields, axis))
        _check_left_out(fields, axis, every)
    grid = Grid(points, every, swapped, frozenset(field.arrangement for field in fields))
    return Localization(radius, grid, vertical=vertical, **keywords)


def _names(fields: Sequence[Field], axis: Any) -> tuple[str, ...]:
    names = (axis,) if isinstance(axis, str) else tuple(axis)
    known = list(dict.fromkeys(name for field in fields for name in field.coordinates))
    for name in set(names) - set(known):
        raise ValueError(
            f"{name!r} is an axis which no field has; choose from {known}. A coordinate must be "
            "the same for all members, and a Dataset's variable becomes one by set_coords"
        )
    return names


def _own_names_first(
    fields: Sequence[Field], axis: tuple[str, ...], every: Sequence[str]
) -> tuple[str, ...]:
    """An axis's names in an order in which the first that a field has is its own.

    Of a height and the terrain below it, that is the one which the other axes leave free.
    """
    choices, last = [], set()
    for field in fields:
        dims = {name: set(x[0]) for name, x in field.coordinates.items() if name in every}
        taken = {dim for name in dims if name not in axis for dim in dims[name]}
        names = [name for name in axis if name in dims]
        choices.append([name for name in names if dims[name] - taken] or names)
        last |= set(names) - set(choices[-1])
    axis = tuple(sorted(axis, key=lambda name: (name in last, str(name))))
    for field, names in zip(fields, choices, strict=True):
        for name in set(names) - {field.named(axis)}:
            used, other = field.places([axis, [name]], field.cells()).T
            if not np.array_equal(used, other, equal_nan=True):
                raise ValueError(
                    f"field {field.name!r} has both {field.named(axis)!r} and {name!r} for one "
                    "axis; list its own coordinates in its attribute 'coordinates', or name one"
                )
    return axis


def _users(fields: Sequence[Field], axis: Sequence[str]) -> list[tuple[Field, str]]:
    """The fields that have an axis, each with its own name for it."""
    return [(field, name) for field in fields if (name := field.named(axis)) is not None]


def _meaning(fields: Sequence[Field], axis: Sequence[str]) -> str | None:
    return next(filter(None, (meaning(*user) for user in _users(fields, axis))), None)


def _with_others(fields: Sequence[Field], axis: tuple[str, ...], what: Any) -> tuple[str, ...]:
    """A latitude or longitude with the names that fields on other grids have for theirs."""
    for field in fields if what is not None else ():
        own = [name for name in field.coordinates if meaning(field, name) == what]
        axis += (own[0],) if len(own) == 1 and field.named(axis) is None else ()
    return axis


def _is_swapped(fields: Sequence[Field], axes: Sequence[Any], meanings: list[Any]) -> bool:
    """Whether the axes of a sphere are its longitude and then its latitude."""
    if len(axes) != 2 or (meanings[0] is not None and meanings[0] == meanings[1]):
        raise ValueError(
            f"dims has {[axis[0] for axis in axes]}, but a sphere has one latitude and one "
            'longitude; name those, and give a height its own radius, as in vertical=("level", 200)'
        )
    for field, name in (user for axis in axes for user in _users(fields, axis)):
        if not may_be_degrees(field, name):
            units = field.coordinates[name][2]["units"]
            raise ValueError(f"{name!r} is in {units}; convert it to degrees, or leave out sphere")
    return meanings[0] == "longitude" or meanings[1] == "latitude"


def _check_left_out(fields: Sequence[Field], axis: Sequence[str], every: Axes) -> None:
    """Warn of fields that are near everything along an axis, though their labels say otherwise."""
    taken, users = {name for names in every for name in names}, _users(fields, axis)
    for field in (field for field in fields if field.named(axis) is None):
        for name in set(axis) & set(field.scalars or ()):
            warn(
                f"field {field.name!r} has no dimension {name!r}, so it is near every {name} in "
                f"spite of its scalar coordinate; tie it there with expand_dims({name!r}), or drop "
                "that coordinate"
            )
        for name in (name for name in field.dims if name not in taken):
            if any(look_alike((field, name), user) for user in users):
                warn(
                    f"field {field.name!r} is not localized along {axis[0]!r}, though its {name!r} "
                    f"looks like that axis; give the axis both names, as in {(*axis, name)}"
                )


def _check_numbered(users: Sequence[tuple[Field, str]]) -> None:
    """A dimension that has only indices cannot share an axis with a coordinate that measures."""
    steps = [np.diff(f.coordinates[n][1].astype(float).ravel()) for f, n in users]
    units = next(filter(None, (f.coordinates[n][2].get("units") for f, n in users)), None)
    units = units or any((np.abs(step) != 1).any() for step in steps)
    for field, name in users:
        if units and name in field.numbered and len(field.coordinates[name][1]) == 1:
            warn(f"field {field.name!r} is taken to lie at {name} = 0; give it that coordinate")
        else:
            check_measured(field, name, units)


def _check_units(users: Sequence[tuple[Field, str]]) -> None:
    attrs = [(name, f.coordinates[name][2]) for f, name in users if not meaning(f, name)]
    units = {name: x["units"] for name, x in attrs if x.get("units")}
    if not all(same_units(x, other) for x in units.values() for other in units.values()):
        object_to(units.values(), f"one axis has several units, {units}; convert them to one")
    signs = {name: str(x["positive"]).lower() for name, x in attrs if x.get("positive")}
    if len(set(signs.values())) > 1:
        raise ValueError(f"one axis is positive both ways, {signs}; change the sign of one")
