"""Lining up labelled fields with a layout's grids, and their members with each other."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.units import check_units
from torch_letf.core.warnings import warn
from torch_letf.state.axes import is_longitude, shortest
from torch_letf.state.fields import Field
from torch_letf.state.labelled import Array, as_array


def tensors_of(
    fields: Sequence[Field], given: Mapping[str, Any], member: str, labels: np.ndarray | None
) -> list[Tensor]:
    """The fields' values ``(..., *shape)``, with the members in the order of ``labels``."""
    for name in (field.name for field in fields if field.name not in given):
        raise ValueError(f"the field {name!r} is missing; pass all of the layout's fields")
    arrays = {f.name: as_array(given[f.name], f"field {f.name!r}", member, f.dims) for f in fields}
    leading = [dim for f in fields for dim in arrays[f.name].dims or () if dim not in f.dims]
    leading = sorted(dict.fromkeys(leading), key=lambda dim: dim == member)
    for dim in leading:
        arrays = in_one_order(arrays, dim, labels if dim == member else None)
    return [on_grid(field, arrays[field.name], leading) for field in fields]


def in_one_order(
    arrays: Mapping[str, Array], dim: str, preferred: np.ndarray | None = None
) -> dict[str, Array]:
    """With the same labels along ``dim`` in the same places: the ``preferred``, if possible."""
    labelled = {name: x for name, array in arrays.items() if (x := array.labels(dim)) is not None}
    labelled = {name: x for name, x in labelled.items() if x.ndim == 1}
    if not labelled:
        return dict(arrays)
    first, wanted = next(iter(labelled.items()))
    if preferred is not None and len(preferred) == len(wanted):
        if _matching(preferred, wanted) is not None:
            wanted = preferred
        else:
            warn(
                f"field {first!r} has other {dim!r} labels than the layout, whose own to_xarray "
                "will give back; make a layout of this ensemble, or drop its labels"
            )
    found = dict(arrays)
    plain = [
        n for n, x in arrays.items() if n not in labelled and (x.dims is None or dim in x.dims)
    ]
    for name, own in labelled.items():
        if np.array_equal(own, wanted):
            continue
        if (order := _matching(wanted, own)) is None:
            raise ValueError(
                f"the fields {first!r} and {name!r} have different or repeated {dim!r} labels; "
                "give both the same ones, each once"
            )
        if plain:
            raise ValueError(
                f"field {name!r} has its {dim!r} labels in another order, and field {plain[0]!r} "
                "has none to follow it by; label both, or neither"
            )
        found[name] = found[name].taken(dim, order)
    return found


def on_grid(field: Field, array: Array, leading: Sequence[str], whole: bool = True) -> Tensor:
    """``(*leading, *shape)``. Unless ``whole``, it may lack some of the field's dimensions."""
    if array.dims is None:
        return array.values
    check_units(f"field {field.name!r}", array.attrs if whole else {}, field.attrs)
    for dim in field.dims:
        if dim not in array.dims and whole:
            raise ValueError(
                f"field {field.name!r} has no dimension {dim!r}; it needs {field.dims}"
            )
        if dim in array.dims and (labels := array.labels(dim)) is not None:
            array = array.taken(dim, _order(field, dim, labels))
    for name in field.coordinates.keys() & array.coordinates.keys():
        _check_coordinate(field, name, *array.coordinates[name])
    return array.arranged([*leading, *field.dims])


def aligned(field: Field, given: Any, name: str, whole: bool = True) -> Tensor:
    """One array for a field. If it is labelled, other dimensions come first in their order."""
    array = as_array(given, name, "", field.dims)
    return on_grid(field, array, [dim for dim in array.dims or () if dim not in field.dims], whole)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Flat fields ``(..., any)`` as one state, with their leading dimensions broadcast."""
    try:
        leading = torch.broadcast_shapes(*[part.shape[:-1] for part in parts])
    except RuntimeError:
        found = [tuple(part.shape[:-1]) for part in parts]
        raise ValueError(f"the fields have the leading shapes {found}; give them one") from None
    return torch.cat([x.to(parts[0].device).expand(*leading, x.shape[-1]) for x in parts], -1)


def _matching(wanted: np.ndarray, found: np.ndarray) -> np.ndarray | None:
    """Where each label is among the others. None unless both have the same."""
    if np.array_equal(wanted, found):
        return np.arange(len(found))
    places = {label: place for place, label in enumerate(found)}
    order = [places.get(label, -1) for label in wanted]
    return np.array(order, int) if sorted(order) == list(range(len(found))) else None


def _order(field: Field, dim: str, labels: np.ndarray) -> np.ndarray | None:
    """Where the layout's labels are among another array's. None is in the same places."""
    own, order = field.coordinates[dim][1], None
    if np.array_equal(own, labels):
        return None
    if own.dtype.kind not in "iuf" or labels.dtype.kind not in "iuf":
        order = _matching(own, labels)
    elif len(own) == len(labels):
        own, labels = own.astype(float), labels.astype(float)
        own, labels = (own % 360, labels % 360) if is_longitude(field, dim) else (own, labels)
        # One of them may have been stored as float32, but no cell may be mistaken.
        slack = min(1e-6 * np.abs(own).max(), np.diff(np.sort(own)).min(initial=np.inf) / 4)
        ranked = np.argsort(labels, kind="stable")[np.argsort(np.argsort(own, kind="stable"))]
        order = ranked if (np.abs(labels[ranked] - own) <= slack).all() else None
    if order is None:
        raise _other_grid(field, dim)
    return order


def _check_coordinate(
    field: Field, name: str, dims: tuple[str, ...], values: np.ndarray, attrs: Mapping[str, Any]
) -> None:
    """Those that are no dimension's own, such as a curvilinear grid's, must agree too."""
    own_dims, own, own_attrs = field.coordinates[name]
    if not is_longitude(field, name):
        check_units(f"coordinate {name!r}", attrs, own_attrs)
    if name in field.dims or set(dims) != set(own_dims):
        return
    values = values.transpose([dims.index(dim) for dim in own_dims])
    if values.shape != own.shape:
        return  # The field's own shape is wrong, which is said later.
    if own.dtype.kind in "iuf" and values.dtype.kind in "iuf":
        gap = shortest(field, name, values.astype(float) - own)
        differs = np.abs(gap) > 1e-6 * np.abs(np.nan_to_num(own)).max()
    else:
        differs = (values != own) & (own == own)
    if differs.any():
        raise _other_grid(field, name)


def _other_grid(field: Field, name: str) -> ValueError:
    return ValueError(
        f"field {field.name!r} has other {name!r} coordinates than the layout; interpolate it to "
        "the layout's grid"
    )
