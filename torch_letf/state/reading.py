"""Finding the fields in a user's first ensemble."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_letf.core import cf
from torch_letf.core.labels import is_pandas, is_xarray
from torch_letf.core.warnings import warn
from torch_letf.state.fields import Coordinates, Field, transform_to_field
from torch_letf.state.labelled import Array, as_array, opened


def split(dataset: Any, member: str) -> tuple[dict[str, Any], Any]:
    """A Dataset's fields, and the rest of it: bounds, static fields and attributes."""
    _check_member(dataset.dims, member, "ensemble")
    variables = dataset.variables.values()
    bounds = {x.attrs.get("bounds") or x.encoding.get("bounds") for x in variables}
    mappings = (x.attrs.get("grid_mapping") or x.encoding.get("grid_mapping") for x in variables)
    described = bounds | {name.rstrip(":") for text in mappings for name in str(text).split()}
    fields = {
        name: array
        for name, array in dataset.data_vars.items()
        if member in array.dims and array.dtype.kind in "biuf" and name not in described
    }
    rest = dataset.drop_vars(list(fields))
    # Joining files gives every variable the members' dimension, even where they all agree.
    differing = [
        name
        for name, x in rest.variables.items()
        if member in x.dims and name not in described
        if x.ndim == 1 or not x.broadcast_equals(x.isel({member: 0}))
    ]
    rest = rest.drop_vars(differing).isel({member: 0}, missing_dims="ignore")
    return fields, rest.compute().copy(deep=True)


def shared_scalars(arrays: Mapping[str, Any]) -> Any:
    """The rest of DataArrays: a Dataset of the scalar coordinates on which they do not differ."""
    labelled = [x for x in map(opened, arrays.values()) if is_xarray(x)]
    found = [(name, x.variable) for a in labelled for name, x in a.coords.items() if not x.ndim]
    scalars = dict(found)
    differing = {name for name, x in found if not x.equals(scalars[name])}
    if not scalars.keys() - differing:
        return None
    rest = type(labelled[0].coords.to_dataset())(coords=scalars)
    return rest.drop_vars(differing).compute().copy(deep=True)


def members_first(name: str, given: Any, member: str, dims: Sequence[str] | None) -> Array:
    """One field's array ``(M, *shape)``, with a name for each dimension."""
    what, dims = f"field {name!r}", (dims,) if isinstance(dims, str) else dims
    usual = [f"{name}_dim_0"] if is_pandas(given) and given.ndim == 2 else []
    if cf.is_netcdf(given) and dims is None and member not in given.dimensions:
        given = opened(given).rename(dict.fromkeys(given.dimensions[:1], member))
    array = as_array(given, what, member, dims or usual)
    shape = tuple(array.values.shape)
    if not shape or 0 in shape:
        raise ValueError(f"{what} has shape {shape}; pass (M, *shape)")
    if array.dims is None:
        usual = [f"{name}_dim_{axis}" for axis in range(len(shape) - 1)]
        own = tuple(usual if dims is None else dims)
        if len(own) != len(shape) - 1 or len({member, *own}) <= len(own):
            raise ValueError(
                f"dims gives {own} for {what} of shape {shape}; name each axis after the members' "
                "once"
            )
        return array._replace(values=array.values.detach(), dims=(member, *own))
    _check_member(array.dims, member, what)
    own = tuple(dim for dim in array.dims if dim != member)
    if dims is not None and set(dims) != set(own):
        raise ValueError(f"dims gives {dims} for {what}, which has {own}; leave it out of dims")
    return array._replace(values=array.arranged([member, *own]).detach(), dims=(member, *own))


def member_labels(arrays: Mapping[str, Array], member: str) -> Coordinates:
    """The coordinates that belong to the members."""
    found = (item for array in arrays.values() for item in array.coordinates.items())
    return {name: coordinate for name, coordinate in found if coordinate[0] == (member,)}


def fields_of(
    arrays: Mapping[str, Array], constraints: Mapping[str, Any], rest: Any, incomplete: str | None
) -> list[Field]:
    """One after the other in the flat state."""
    missing = {
        name: x.values.isnan().reshape(len(x.values), -1).cpu() for name, x in arrays.items()
    }
    # A member that has nothing at all has crashed, and says nothing about any cell.
    alive = ~torch.stack([marks.all(1) for marks in missing.values()]).all(0)
    fields, start = [], 0
    for name, array in _with_own_coordinates(arrays).items():
        present = ~missing[name].all(0)
        partial = present & missing[name][alive].any(0)
        if incomplete is None and partial.any():
            warn(
                f"field {name!r} has {int(partial.sum())} cell(s) that only some members have, so "
                'the others count as failed; pass incomplete="keep" to leave those cells as they '
                'are, or incomplete="fail" if the members did fail'
            )
        left = partial & (incomplete == "keep")
        field = _field(name, array, present & ~left, left, constraints.get(name), start)
        fields.append(dataclasses.replace(field, bounds=_bounds(field, rest)))
        start = field.stop
    return fields


def _with_own_coordinates(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """xarray gives a field all coordinates on its dimensions, even those that CF gives another."""
    own = {name: set(str(x.attrs.get("coordinates", "")).split()) for name, x in arrays.items()}
    found = dict(arrays)
    for name, array in arrays.items():
        others = set().union(*own.values()) - own[name] - set(array.dims or ())
        if own[name]:
            kept = {key: x for key, x in array.coordinates.items() if key not in others}
            found[name] = array._replace(coordinates=kept)
    return found


def _field(
    name: str, array: Array, present: torch.Tensor, left: torch.Tensor, constraint: Any, start: int
) -> Field:
    assert array.dims is not None
    (member, *dims), shape = array.dims, tuple(array.values.shape[1:])
    coordinates = {n: x for n, x in array.coordinates.items() if x[0] and member not in x[0]}
    numbered = tuple(dim for dim in dims if dim not in coordinates)
    for dim, size in zip(dims, shape, strict=True):
        coordinates.setdefault(dim, ((dim,), np.arange(size), {}))
    kept = None if present.all() else present.nonzero()[:, 0]
    transform = transform_to_field(constraint, name)
    free = shape if transform is None else tuple(transform.inverse_shape(shape))
    if kept is not None and (not (present | left).any() or free != shape):
        raise ValueError(
            f"field {name!r} is NaN at {int((~present).sum())} of {len(present)} cells, which "
            + ("leaves nothing; drop it" if free == shape else "its constraint forbids")
        )
    stop = start + (math.prod(free) if kept is None else len(kept))
    aside = None
    if left.any():
        aside = left.nonzero()[:, 0], array.values.reshape(-1, len(left)).cpu()[:, left]
    scalars = {name: x[1] for name, x in array.coordinates.items() if not x[0]}
    about = name, tuple(dims), shape, coordinates, array.attrs
    known = aside, None, scalars, numbered, array.plain
    field = Field(*about, kept, constraint, transform, free, start, stop, *known)
    field.flat(array.values, strict=True)
    return field


def _bounds(field: Field, rest: Any) -> dict[str, np.ndarray]:
    found = {}
    for name, (dims, _, attrs) in field.coordinates.items():
        edges = None if rest is None else rest.variables.get(attrs.get("bounds"))
        if edges is not None and edges.ndim == 2 and edges.dtype.kind in "iuf" and len(dims) == 1:
            found[name] = edges.transpose(*dims, ...).values.astype(float)
    return found


def _check_member(dims: Any, member: str, what: str) -> None:
    if member not in dims:
        raise ValueError(
            f"{what} has the dimensions {tuple(dims)} and no {member!r}; name the members' "
            "dimension with member="
        )
