"""Finding the fields in a user's arrays, labelled or not."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor
from torch_letf.state.fields import Field, transform_to_field


def is_labelled(array: object) -> bool:
    return hasattr(array, "coords") and hasattr(array, "dims")


def split(dataset: Any, member: str) -> tuple[dict[str, Any], Any]:
    """A Dataset's fields, and the rest of it: bounds, static fields and attributes."""
    _check_member(dataset, member, "ensemble")
    variables = dataset.variables.values()
    bounds = {x.attrs.get("bounds") or x.encoding.get("bounds") for x in variables}
    fields = {
        name: array
        for name, array in dataset.data_vars.items()
        if member in array.dims and array.dtype.kind in "biuf" and name not in bounds
    }
    rest = dataset.drop_vars(list(fields))
    # Joining files gives every variable the members' dimension, even where they all agree.
    differing = [
        name
        for name, x in rest.variables.items()
        if member in x.dims and (x.ndim == 1 or not x.broadcast_equals(x.isel({member: 0})))
    ]
    rest = rest.drop_vars(differing).isel({member: 0}, missing_dims="ignore")
    return fields, rest.compute().copy(deep=True)


def field_of(
    name: str, array: Any, member: str, dims: Sequence[str] | None, constraint: Any, start: int
) -> tuple[Field, int]:
    """The field of one array, and its number of members."""
    coordinates, attrs = {}, {}
    if is_labelled(array):
        _check_member(array, member, f"field {name!r}")
        array = array.transpose(member, ...)
        dims, attrs = array.dims[1:], dict(array.attrs)
        own = ((key, x) for key, x in array.coords.items() if member not in x.dims and x.ndim)
        coordinates = {key: (x.dims, x.values.copy(), dict(x.attrs)) for key, x in own}
    values = as_tensor(array, f"field {name!r}").detach()
    if values.ndim == 0 or values.numel() == 0:
        raise ValueError(f"field {name!r} has shape {tuple(values.shape)}; pass (M, *shape)")
    shape = tuple(values.shape[1:])
    dims = (dims,) if isinstance(dims, str) else dims
    dims = (
        tuple(f"{name}_dim_{axis}" for axis in range(len(shape))) if dims is None else tuple(dims)
    )
    if len(dims) != len(shape) or len(set(dims)) < len(dims):
        raise ValueError(
            f"dims gives {dims} for field {name!r} of shape {tuple(values.shape)}; name each axis "
            "after the members' once"
        )
    for dim, size in zip(dims, shape, strict=True):
        coordinates.setdefault(dim, ((dim,), np.arange(size), {}))

    present = ~values.isnan().all(0).flatten().cpu()
    kept = None if present.all() else present.nonzero()[:, 0]
    transform = transform_to_field(constraint, name)
    free = shape if transform is None else tuple(transform.inverse_shape(shape))
    if kept is not None and (len(kept) == 0 or free != shape):
        raise ValueError(
            f"field {name!r} is NaN in every member at {int((~present).sum())} of {len(present)} "
            "cells, which "
            + ("leaves nothing; drop it" if free == shape else "its constraint forbids")
        )
    stop = start + (math.prod(free) if kept is None else len(kept))
    field = Field(
        name, dims, shape, coordinates, attrs, kept, constraint, transform, free, start, stop
    )
    field.flat(values, strict=True)
    return field, len(values)


def tensors_of(fields: Sequence[Field], given: Mapping[str, Any], member: str) -> list[Tensor]:
    """The fields' values ``(..., *shape)``. Labelled ones are lined up by their names."""
    missing = [field.name for field in fields if field.name not in given]
    if missing:
        raise ValueError(f"the field {missing[0]!r} is missing; pass all of the layout's fields")
    arrays = [given[field.name] for field in fields]
    labelled = [(f, x) for f, x in zip(fields, arrays, strict=True) if is_labelled(x)]
    leading = list(dict.fromkeys(dim for f, x in labelled for dim in x.dims if dim not in f.dims))
    leading.sort(key=lambda dim: dim == member)
    return [
        as_tensor(_aligned(f, x, leading) if is_labelled(x) else x, f"field {f.name!r}")
        for f, x in zip(fields, arrays, strict=True)
    ]


def _aligned(field: Field, array: Any, leading: list[str]) -> Any:
    for dim in field.dims:
        if dim not in array.dims:
            raise ValueError(
                f"field {field.name!r} has no dimension {dim!r}; it needs {field.dims}"
            )
        if dim in array.coords:
            array = array.isel({dim: _order(field, dim, array[dim].values)})
    absent = [dim for dim in leading if dim not in array.dims]
    return array.expand_dims(absent).transpose(*leading, *field.dims)


def _order(field: Field, dim: str, labels: np.ndarray) -> Any:
    """Where the layout's labels are among another array's."""
    own = field.coordinates[dim][1]
    if np.array_equal(own, labels):
        return slice(None)
    numeric = own.dtype.kind in "iuf" and labels.dtype.kind in "iuf"
    if numeric and is_longitude(field, dim):
        own, labels = own % 360, labels % 360
    if len(own) == len(labels):
        order = np.argsort(labels, kind="stable")[np.argsort(np.argsort(own, kind="stable"))]
        if numeric:  # One of them may have been stored as float32, but no cell may be mistaken.
            slack = min(1e-6 * np.abs(own).max(), np.diff(np.sort(own)).min(initial=np.inf) / 4)
            if (np.abs(labels[order] - own) <= slack).all():
                return order
        elif np.array_equal(labels[order], own):
            return order
    raise ValueError(
        f"field {field.name!r} has other {dim!r} coordinates than the layout; interpolate it to "
        "the layout's grid"
    )


def is_longitude(field: Field, dim: str) -> bool:
    _, values, attrs = field.coordinates[dim]
    named = str(dim).lower().split("_")[0] in ("lon", "long", "longitude")
    units = str(attrs.get("units", "")).lower().replace("degrees", "degree")
    marked = attrs.get("standard_name") == "longitude" or units in ("degree_east", "degree_e")
    return (named or marked) and values.dtype.kind in "iuf" and np.ptp(values) <= 360


def _check_member(array: Any, member: str, what: str) -> None:
    if member not in array.dims:
        raise ValueError(
            f"{what} has the dimensions {tuple(array.dims)} and no {member!r}; name the members' "
            "dimension with member="
        )


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Flat fields ``(..., any)`` as one state, with their leading dimensions broadcast."""
    try:
        leading = torch.broadcast_shapes(*[part.shape[:-1] for part in parts])
    except RuntimeError:
        found = [tuple(part.shape[:-1]) for part in parts]
        raise ValueError(f"the fields have the leading shapes {found}; give them one") from None
    return torch.cat([part.to(parts[0].device).expand(*leading, -1) for part in parts], -1)
