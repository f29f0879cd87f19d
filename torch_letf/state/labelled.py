"""A user's arrays in one form, whichever library labelled them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core import cf
from torch_letf.core.arrays import as_tensor
from torch_letf.core.labels import is_numbering, is_pandas, is_xarray
from torch_letf.core.warnings import require
from torch_letf.state.fields import Coordinates

# Attributes that name other variables. xarray may have moved them to the encoding.
_LINKS = ("bounds", "grid_mapping", "cell_measures", "coordinates")


class Array(NamedTuple):
    """Numbers with what is known about them. A ``plain`` array has no ``dims`` at first."""

    values: Tensor
    dims: tuple[str, ...] | None = None
    coordinates: Coordinates = {}
    attrs: Mapping[str, Any] = {}
    plain: bool = False

    def labels(self, dim: str) -> np.ndarray | None:
        return self.coordinates[dim][1] if dim in self.coordinates else None

    def taken(self, dim: str, order: np.ndarray | None) -> "Array":
        """With one dimension in another order."""
        if order is None or self.dims is None:
            return self
        coordinates = {
            name: (dims, x.take(order, dims.index(dim)) if dim in dims else x, attrs)
            for name, (dims, x, attrs) in self.coordinates.items()
        }
        index = torch.from_numpy(order).to(self.values.device)
        values = self.values.index_select(self.dims.index(dim), index)
        return self._replace(values=values, coordinates=coordinates)

    def arranged(self, dims: Sequence[str]) -> Tensor:
        """The numbers along these dimensions, with a length of 1 in those that it lacks."""
        assert self.dims is not None
        values = self.values.permute([self.dims.index(dim) for dim in dims if dim in self.dims])
        return values[tuple(slice(None) if dim in self.dims else None for dim in dims)]


def as_array(given: Any, name: str, member: str, dims: Sequence[str]) -> Array:
    """pandas does not name its axes, so they are taken for the last of ``member`` and ``dims``."""
    if cf.is_netcdf(given) and set(dims) <= set(given.dimensions):  # Or the user has renamed them.
        given = opened(given)
    values = as_tensor(given, name)
    if is_xarray(given):
        own = {key: (x.dims, _labels(x, key), _attrs(x)) for key, x in given.coords.items()}
        return Array(values, given.dims, own, _attrs(given))
    if not is_pandas(given) or given.ndim > 1 + len(dims):
        return Array(values, plain=True)
    names = (member, *dims)[-given.ndim :]
    found: Coordinates = {
        dim: ((dim,), axis.to_numpy(copy=True), {})
        for dim, axis in zip(names, given.axes, strict=True)
        if dim == member or not is_numbering(axis)
    }
    return Array(values, names, found)


def opened(given: Any) -> Any:
    """What netCDF4 has open, as xarray's. Anything else stays as it is."""
    if not cf.is_netcdf(given):
        return given
    xarray = require("xarray", "xarray")
    if not cf.is_stored(given):
        return cf.as_dataset(given, xarray)
    return cf.as_dataset(given.group(), xarray, given.name)[given.name]


def by_column(table: Any, member: str) -> Any:
    """A DataFrame's columns as fields. Without names they are one array, as anything else is."""
    if not is_pandas(table) or table.ndim != 2 or is_numbering(table.columns):
        return table
    for name in table.columns[table.columns.duplicated()]:
        raise ValueError(f"the table has two columns {name!r}; give each field its own name")
    table = table.set_index(member) if member in table.columns else table
    return {name: table[name] for name in table.columns}


def _labels(coordinate: Any, name: str) -> np.ndarray:
    if not isinstance(coordinate.dtype, np.dtype) and coordinate.ndim == 1:  # One of pandas'.
        return coordinate.to_index().to_numpy(copy=True)
    return cf.unmasked(coordinate, f"coordinate {name!r}")


def _attrs(array: Any) -> dict[str, Any]:
    links = {key: array.encoding[key] for key in _LINKS if array.encoding.get(key)}
    return {key: x for key, x in (links | array.attrs).items() if key not in cf.OF_STORED_NUMBERS}
