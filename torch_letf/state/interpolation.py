"""Observing a field at points: sparse linear interpolation that knows its locations."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core import cf
from torch_letf.core.arrays import readable
from torch_letf.core.labels import along, axes_of, first_labels, is_numbering, is_xarray, plain_name
from torch_letf.core.units import check_units
from torch_letf.core.uploads import upload_once
from torch_letf.observation.operators import Located
from torch_letf.state.axes import (
    check_measured,
    ends_at_zero,
    horizontal_dims,
    kind_of,
    meaning,
    shortest,
)
from torch_letf.state.brackets import as_numbers, bracket
from torch_letf.state.fields import Field, checked_state


class Stencil(NamedTuple):
    """For each value: the cells around it ``(Ny, 2ᵈ)``, their weights, and its coordinates."""

    cells: np.ndarray
    weights: np.ndarray
    places: dict[str, np.ndarray]

    def of(self, values: Any) -> "Stencil":
        places = {name: x[values] for name, x in self.places.items()}
        return Stencil(self.cells[values], self.weights[values], places)


class Miss(NamedTuple):
    """The points that a field does not have, the coordinates to blame, and why."""

    points: np.ndarray
    names: Sequence[str]
    reason: str


class Interpolation(Located):
    """What `StateLayout.at` returns: an operator from ``(..., Nz)`` to ``(..., Ny)``."""

    _whole: str | None = None  # The dimension that its values run along, if they are a profile.

    def __init__(self, field: Field, size: int, stencil: Stencil) -> None:
        super().__init__()
        self.name = field.name
        self._field, self._size, (cells, weights, self._given) = field, size, stencil
        self._nearest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)[:, 0]
        cells = np.where(weights > 0, cells, self._nearest[:, None])
        self._around: np.ndarray | None = cells
        if field.transform is None:  # The flat state holds the values themselves.
            own = cells if field.kept is None else np.searchsorted(field.cells(), cells)
            cells = field.start + own
        self._cells, self._weights = torch.from_numpy(cells), torch.from_numpy(weights)

    def __call__(self, states: Tensor) -> Tensor:
        states = checked_state(states, self._size)
        if self._field.transform is not None:
            states = self._field.values(states, 0.0).reshape(*states.shape[:-1], -1)
        corners = states[..., upload_once(self._cells, states)]
        # Differences from one corner, so that a constant field is met exactly.
        first = corners[..., :1]
        return first[..., 0] + ((corners - first) * upload_once(self._weights, states)).sum(-1)

    def locations_in(self, axes: Sequence[Any] | None) -> np.ndarray:
        axes = tuple(axes or [(name,) for name in self._given or self._field.dims])
        if not axes:
            return np.full((len(self._nearest), 1), np.nan)
        found = self._field.places(axes, self._nearest)
        for column, names in enumerate(axes):
            if (name := self._field.named(names)) in self._given:
                found[:, column] = self._given[name]
            elif name is not None and self._around is not None:
                found[:, column] += self._offsets(name, self._around, found[:, column])
        return found

    def _offsets(self, name: str, around: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """From the nearest cells, along a coordinate that is interpolated as the values are."""
        gaps = self._field.places([[name]], around.ravel()).reshape(around.shape) - nearest[:, None]
        return np.nansum(shortest(self._field, name, gaps) * readable(self._weights), 1)

    def check_value(self, value: Any) -> None:
        check_units("value", value.attrs if is_xarray(value) else {}, self._field.attrs)
        name, labels = axes_of(value)[-1] if axes_of(value) else (None, None)
        if labels is None or is_numbering(labels):
            return
        for coordinate, cells in self._coordinates().items():
            whole, named = coordinate == self._whole, coordinate in (name, labels.name)
            if not (whole or named):
                continue
            given, own = _comparable(labels.to_numpy()), _comparable(cells)
            if given != own and ((whole and named) or Counter(given) == Counter(own)):
                raise ValueError(
                    f"value has the labels {given!r:.60}, but the operator gives {coordinate} = "
                    f"{own!r:.60}; reindex the value, or give at() its {coordinate} in that order"
                )

    def names(self) -> list[set[str]]:
        columns = [x for x in self._coordinates().values() if len(x) and kind_of(x) == "labels"]
        fields = [self._field.name] * len(self._nearest)
        return [set(map(plain_name, row)) for row in zip(fields, *columns, strict=True)]

    def _coordinates(self) -> dict[str, np.ndarray]:
        """Each coordinate that runs along one dimension, at the cell nearest to each value."""
        field = self._field
        index = np.unravel_index(self._nearest, field.shape or (1,))
        return {
            name: cells[index[field.dims.index(dims[0])]]
            for name, (dims, cells, *_) in field.coordinates.items()
            if len(dims) == 1
        }

    def orders(self) -> list[list[str]]:
        names = self._given or self._field.dims
        return [[meaning(self._field, name) or plain_name(name) for name in names]]

    def arrangements(self) -> set[int]:
        return {self._field.arrangement}

    def __repr__(self) -> str:
        return f"<{self._field.name} at {len(self._nearest)} points>"


def interpolation(field: Field, size: int, coordinates: Mapping[str, Any]) -> Interpolation:
    """`StateLayout.at`."""
    if not coordinates:
        cells = field.cells()[:, None]
        found = Interpolation(field, size, Stencil(cells, np.ones(cells.shape), {}))
        found._whole = field.dims[0] if len(field.dims) == 1 else None
        return found
    coordinates = {_coordinate(field, name, coordinates): x for name, x in coordinates.items()}
    for name, x in coordinates.items():
        if is_xarray(x):
            check_measured(field, name, x.attrs.get("units"))
        if is_xarray(x) and not meaning(field, name):
            check_units(name, x.attrs, field.coordinates[name][2])
    labels, points = _points(coordinates)
    numbers = {name: as_numbers(field, name, x) for name, x in points.items()}
    for name, x in numbers.items():
        kind = kind_of(field.coordinates[name][1])
        for index in np.flatnonzero(np.isnan(x) & (kind not in ("numbers", "labels")))[:1]:
            raise TypeError(
                f"point {index} has {name}={points[name][index]}, but that axis holds {kind}, "
                f"such as {field.coordinates[name][1][0]!r}; pass the point as one of those"
            )
    stencil, misses = stencil_of(field, numbers, len(next(iter(points.values()))))
    for miss in misses:
        for index in np.flatnonzero(miss.points)[:1]:
            where = ", ".join(f"{name}={points[name][index]}" for name in miss.names)
            raise ValueError(
                f"point {index} has {where}, which is {miss.reason}; drop it, or check its unit"
            )
    found = Interpolation(field, size, stencil)
    used = {field.coordinates[name][0][0] for name in points}
    whole = [dim for dim in field.dims if dim not in used]
    found._whole = whole[0] if len(whole) == 1 else None
    found.labels = labels if labels is not None and len(labels) == len(stencil.cells) else None
    return found


def stencil_of(
    field: Field, points: Mapping[str, np.ndarray], count: int
) -> tuple[Stencil, list[Miss]]:
    """For ``count`` points from `as_numbers`. Dimensions not named are taken whole, for each."""
    brackets = {name: bracket(field, name, x) for name, x in points.items()}
    misses = [Miss(b.outside, [name], b.reason) for name, b in brackets.items()]
    strides = {dim: math.prod(field.shape[axis + 1 :]) for axis, dim in enumerate(field.dims)}
    sides = []
    for name, b in brackets.items():
        check_measured(field, name)
        stride = strides.pop(field.coordinates[name][0][0])
        sides.append(((b.below * stride, 1 - b.weight), (b.above * stride, b.weight)))
    whole = np.zeros(1, int)
    for dim, stride in strides.items():
        whole = (whole[:, None] + stride * np.arange(field.shape[field.dims.index(dim)])).ravel()
    corners = list(itertools.product(*sides))
    cells = np.stack([sum((x for x, _ in c), np.zeros(count, int)) for c in corners], 1)
    weights = np.stack([math.prod((w for _, w in c), start=np.ones(count)) for c in corners], 1)
    cells = (cells[:, None] + whole[:, None]).reshape(-1, len(corners))
    weights = weights.repeat(len(whole), 0)
    if field.kept is not None:
        present = weights * np.isin(cells, field.cells())
        masked = (present.sum(1) < 0.5 - 1e-9).reshape(count, len(whole)).any(1)
        reason = f"among mostly or only masked cells of {field.name!r}"
        misses.append(Miss(masked, list(points), reason))
        weights = _make_up_weights(field, list(points), present, weights)
    places = {n: b.place.repeat(len(whole)) for n, b in brackets.items() if b.place is not None}
    return Stencil(cells, weights, places), misses


def _make_up_weights(
    field: Field, names: Sequence[str], present: np.ndarray, full: np.ndarray
) -> np.ndarray:
    """Give the weight of masked corners to those of the same level, if there are any.

    Scaling all corners at once would lift a point that lies beside a shelf.
    """
    flat, shape = horizontal_dims(field), (len(full), *[2] * len(names))
    level = {n for n, name in enumerate(names, 1) if field.coordinates[name][0][0] in flat}
    column = {n for n, name in enumerate(names, 1) if ends_at_zero(field, name)}
    found = present.reshape(shape)
    for group in (level, level | column, range(1, len(shape))):
        wanted, has = (x.sum(tuple(group), keepdims=True) for x in (full.reshape(shape), found))
        found = found * wanted / np.where(has > 0, has, 1)
    return found.reshape(full.shape)


def _comparable(labels: np.ndarray) -> list[Any]:
    """The same for labels of which one set went through float32, or has another unit of time."""
    if labels.dtype.kind in "Mm":
        return labels.astype(f"{labels.dtype.kind}8[us]").tolist()
    return [float(f"{x:.6g}") for x in labels] if labels.dtype.kind == "f" else labels.tolist()


def _coordinate(field: Field, name: str, given: Mapping[str, Any]) -> str:
    """A checked name: of a dimension, or of a coordinate along one that is not named as well."""
    dims = field.coordinates[name][0] if name in field.coordinates else ()
    if len(dims) != 1:
        curved = ", and give a curvilinear grid's points as indices"
        remedy = f"use {field.dims}{curved if dims and meaning(field, name) else ''}"
        raise ValueError(f"field {field.name!r} has no dimension {name!r}; {remedy}")
    for other in given.keys() & field.coordinates.keys() - {name}:
        if field.coordinates[other][0] == dims:
            raise ValueError(f"{name} and {other} both run along {dims[0]!r}; pass one of them")
    return name


def _points(coordinates: Mapping[str, Any]) -> tuple[Any, dict[str, np.ndarray]]:
    """The points' labels, and each coordinate with one value a point, in their order."""
    named = {name: x for name, x in coordinates.items() if is_xarray(x) and x.size > 1}
    if len({frozenset(x.dims) for x in named.values()}) > 1:
        raise ValueError(
            f"the coordinates run along { {name: x.dims for name, x in named.items()} }; give them "
            "one dimension of points, or use xarray.broadcast for every combination"
        )
    lists = [x for x in coordinates.values() if len(axes_of(x)) == 1]
    labels, arrays = first_labels(*[(x, 0) for x in lists]), []
    for name, x in coordinates.items():
        x = x.transpose(*next(iter(named.values())).dims) if name in named else x
        x = along(x, 0, labels, name, "another coordinate") if len(axes_of(x)) == 1 else x
        arrays.append(cf.unmasked(x, name))
    try:
        points = np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = {name: np.shape(x) for name, x in coordinates.items()}
        raise ValueError(f"the coordinates have shapes {shapes}; give one for each point") from None
    return labels, {name: x.ravel() for name, x in zip(coordinates, points, strict=True)}
