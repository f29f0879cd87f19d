"""Observing a field at points: sparse linear interpolation that knows its locations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor
from torch_letf.core.precision import restored
from torch_letf.observation.operators import Located
from torch_letf.state.fields import Field
from torch_letf.state.reading import is_longitude
from torch_letf.state.wrapped import checked_state

# Of a coordinate's size: a point this near a node is on it, though either went through float32.
_ROUNDING = 2.4e-7


class _Bracket(NamedTuple):
    """For each point on one axis: the nodes on either side, the second's weight, and its place."""

    below: np.ndarray
    above: np.ndarray
    weight: np.ndarray
    place: np.ndarray | None


class Interpolation(Located):
    """What `StateLayout.at` returns: an operator from ``(..., Nz)`` to ``(..., Ny)``."""

    def __init__(self, field: Field, size: int, coordinates: Mapping[str, Any]) -> None:
        super().__init__()
        self._field, self._size = field, size
        if coordinates:
            cells, weights, self._given = _corners(field, coordinates)
        else:
            cells = np.arange(math.prod(field.shape)) if field.kept is None else field.kept.numpy()
            cells, weights, self._given = cells[:, None], np.ones((len(cells), 1)), {}
        self._nearest = np.take_along_axis(cells, weights.argmax(1)[:, None], 1)[:, 0]
        cells = np.where(weights > 0, cells, self._nearest[:, None])
        if field.transform is None:  # The flat state holds the values themselves.
            own = cells if field.kept is None else np.searchsorted(field.kept.numpy(), cells)
            cells = field.start + own
        self._cells, self._weights = torch.from_numpy(cells), torch.from_numpy(weights)

    def __call__(self, states: Tensor) -> Tensor:
        states = checked_state(states, self._size)
        if self._field.transform is not None:
            states = self._field.values(states, 0.0).reshape(*states.shape[:-1], -1)
        corners = states[..., self._cells.to(states.device)]
        # Differences from one corner, so that a constant field is met exactly.
        first = corners[..., :1]
        return first[..., 0] + ((corners - first) * restored(self._weights, states)).sum(-1)

    def locations_in(self, axes: Sequence[Any] | None) -> np.ndarray:
        axes = tuple(axes or [(dim,) for dim in self._given or self._field.dims])
        if not axes:
            return np.full((len(self._nearest), 1), np.nan)
        found = self._field.places(axes)[self._nearest]
        for column, names in enumerate(axes):
            for name in set(names) & set(self._given):
                found[:, column] = np.where(np.isnan(found[:, column]), np.nan, self._given[name])
        return found

    def __repr__(self) -> str:
        return f"<{self._field.name} at {len(self._nearest)} points>"


def _corners(
    field: Field, coordinates: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The cells around each value ``(Ny, 2ᵈ)``, their weights, and the values' coordinates."""
    for name in coordinates.keys() - set(field.dims):
        raise ValueError(f"field {field.name!r} has no dimension {name!r}; use {field.dims}")
    try:
        points = [np.ravel(x) for x in np.broadcast_arrays(*map(np.asarray, coordinates.values()))]
    except ValueError:
        shapes = {name: np.shape(x) for name, x in coordinates.items()}
        raise ValueError(f"the coordinates have shapes {shapes}; give one for each point") from None
    brackets = {n: _bracket(field, n, x) for n, x in zip(coordinates, points, strict=True)}

    # The dimensions that are not named are taken whole, for each point.
    numbers = np.arange(math.prod(field.shape)).reshape(field.shape)
    whole = numbers[tuple(0 if dim in brackets else slice(None) for dim in field.dims)].ravel()
    strides = {dim: math.prod(field.shape[axis + 1 :]) for axis, dim in enumerate(field.dims)}
    sides = [
        ((b.below * strides[dim], 1 - b.weight), (b.above * strides[dim], b.weight))
        for dim, b in brackets.items()
    ]
    corners = list(itertools.product(*sides))
    cells = np.stack([sum(offset for offset, _ in corner) for corner in corners], 1)
    cells = (cells[:, None] + whole[:, None]).reshape(-1, len(corners))
    weights = np.stack([math.prod(weight for _, weight in corner) for corner in corners], 1)
    weights = weights.repeat(len(whole), 0)
    if field.kept is not None:
        weights = weights * np.isin(cells, field.kept.numpy())
    for index in np.flatnonzero(weights.sum(1) == 0)[:1] // len(whole):
        where = ", ".join(f"{n}={x[index]}" for n, x in zip(coordinates, points, strict=True))
        raise ValueError(
            f"point {index} ({where}) has only masked cells of {field.name!r} around it; drop it"
        )
    places = {dim: b.place.repeat(len(whole)) for dim, b in brackets.items() if b.place is not None}
    return cells, weights / weights.sum(1, keepdims=True), places


def _bracket(field: Field, dim: str, points: np.ndarray) -> _Bracket:
    labels = field.coordinates[dim][1]
    if labels.dtype.kind not in "biufMm":
        known = {label: index for index, label in enumerate(labels.tolist())}
        for point in set(points.tolist()) - known.keys():
            raise ValueError(f"{dim} has no label {point!r}; choose from {list(known)!r:.80}")
        index = np.array([known[point] for point in points.tolist()], dtype=int)
        return _Bracket(index, index, np.zeros(len(index)), None)
    if labels.dtype.kind in "Mm":
        grid, x = ((v.astype(labels.dtype) - labels[0]).astype(float) for v in (labels, points))
    else:
        grid, x = labels.astype(float), as_tensor(points, dim).double().numpy()
    circular = is_longitude(field, dim)
    nodes, order = _around(grid) if circular else np.unique(grid, return_index=True)
    if not circular and len(nodes) < len(grid):
        raise ValueError(f"the {dim!r} coordinates of {field.name!r} repeat; make them distinct")
    size = max(np.abs(nodes).max(), 360 * circular)
    slack = min(_ROUNDING * size, np.diff(nodes).min(initial=np.inf) / 10)
    at = (x - nodes[0] + slack) % 360 + nodes[0] - slack if circular else x
    for index in np.flatnonzero(~((at >= nodes[0] - slack) & (at <= nodes[-1] + slack)))[:1]:
        raise ValueError(
            f"point {index} has {dim}={points[index]}, outside the grid of {field.name!r}, which "
            f"runs from {labels[order[0]]} to {labels[order[-1]]}; drop it, or check its unit"
        )
    below = (np.searchsorted(nodes, at + slack, "right") - 1).clip(0, len(nodes) - 1)
    above, offset = np.minimum(below + 1, len(nodes) - 1), at - nodes[below]
    offset = np.where(offset <= slack, 0.0, offset)
    weight = offset / np.where(above > below, nodes[above] - nodes[below], 1.0)
    place = None if labels.dtype.kind in "Mm" else grid[order[below]] + offset
    return _Bracket(order[below], order[above], weight, place)


def _around(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising longitudes from the grid's western edge, closed if it circles the globe."""
    nodes, order = np.unique(longitudes % 360, return_index=True)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    first = (gaps.argmax() + 1) % len(nodes)
    nodes, order = np.append(nodes[first:], nodes[:first] + 360), np.roll(order, -first)
    if len(nodes) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return np.append(nodes, nodes[0] + 360), np.append(order, order[0])
    return nodes, order
