"""The map between named fields and flat states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike
from torch_letf.core.options import Option
from torch_letf.core.spans import as_span
from torch_letf.cycling.run import Run, batch_names
from torch_letf.filters.base import Analysis
from torch_letf.localization import Localization
from torch_letf.localization.places import Grid
from torch_letf.state import reading, saving
from torch_letf.state.fields import Field
from torch_letf.state.interpolation import Interpolation
from torch_letf.state.wrapped import Wrapped, checked_state
from torch_letf.state.writing import Writer


class StateLayout:
    """Maps named, shaped and labelled fields to the flat states that filters take, and back.

    Cells that are NaN or masked in every member are left out. A Dataset's bounds, and its variables
    without members, are no part of the state, and come back in `to_xarray`.

    Args:
        ensemble: An xarray Dataset or DataArray with the members' dimension anywhere, a dict of
            arrays ``(M, *shape)``, or one such array, whose field is called ``"state"``.
        member: The name of that dimension.
        dims: The names of plain arrays' axes, as in ``{"u": ("channel", "y", "x")}``. Their
            coordinates are their indices.
        constraints: Maps names to ``torch.distributions.constraints``. The flat state is then
            unconstrained, and every member's field stays valid.
    """

    def __init__(
        self,
        ensemble: Any,
        *,
        member: str = "member",
        dims: Mapping[str, Sequence[str]] | Sequence[str] | None = None,
        constraints: Mapping[str, Any] | None = None,
    ) -> None:
        self._member, self._rest, self._single = member, None, not isinstance(ensemble, Mapping)
        if self._single:
            keys = [
                key for part in (dims, constraints) if isinstance(part, Mapping) for key in part
            ]
            named = getattr(ensemble, "name", None) if reading.is_labelled(ensemble) else None
            arrays = {named or next(iter(keys), "state"): ensemble}
        elif reading.is_labelled(ensemble):
            arrays, self._rest = reading.split(ensemble, member)
        else:
            arrays = dict(ensemble)
        if not arrays:
            raise ValueError("ensemble has no field with members; pass at least one")
        self._names = list(arrays)
        axes, limits = self._by_name(dims, "dims"), self._by_name(constraints, "constraints")
        self._fields: list[Field] = []
        counts, self._size = {}, 0
        for name, array in arrays.items():
            settings = member, axes.get(name), limits.get(name), self._size
            field, counts[name] = reading.field_of(name, array, *settings)
            self._fields.append(field)
            self._size = field.stop
        if len(set(counts.values())) > 1:
            raise ValueError(
                f"the fields have {counts} members; put the same members first in each"
            )
        self._members = counts[self._names[0]]

    def flatten(self, fields: Any) -> Tensor:
        """The flat states ``(..., Nz)`` of fields ``(..., *shape)``.

        For xarray it goes by names and labels, whatever their order, and members come second last.
        """
        if not isinstance(fields, Mapping):
            if len(self._fields) > 1:
                raise TypeError(f"fields is one array; pass a dict or a Dataset of {self._names}")
            fields = {self._names[0]: fields}
        pairs = zip(
            self._fields, reading.tensors_of(self._fields, fields, self._member), strict=True
        )
        return reading.joined([field.flat(values, strict=True) for field, values in pairs])

    def unflatten(self, z: ArrayLike) -> Any:
        """A dict of tensors ``(..., *shape)``, or one if it was made from one array.

        Cells that were left out are NaN.
        """
        states = checked_state(z, self._size)
        found = {field.name: field.values(states, torch.nan) for field in self._fields}
        return found[self._names[0]] if self._single else found

    def wrap(
        self,
        function: Callable[..., Any],
        *,
        merge: bool = False,
        noise: Mapping[str, ArrayLike] | None = None,
        per: Any = None,
    ) -> nn.Module:
        """A model on flat states, from a function on fields as `unflatten` gives them.

        Further arguments pass through. Fields that the function does not return stay as they are,
        and cells that were left out reach it as zeros.

        Args:
            function: A function or a module.
            merge: Whether it sees one leading dimension, as ``Conv2d`` needs.
            noise: Maps names to standard deviations that are added in the flat state at each call,
                from torch's global generator. This is how estimated parameters keep their spread.
                Dimensions before the field's own are the batch's. Parameters are learned.
            per: How long the deviations are for: a number, or a time span such as ``"1D"``. They
                then grow with the root of the interval of a call ``model(z, t0, t1)``.
        """
        if not callable(function) or isinstance(function, type):
            raise TypeError(f"function is {function!r:.60}; pass a function or an instance")
        deviations = self._by_name(noise, "noise")
        if per is not None and not deviations:
            raise ValueError("per is given without noise; pass noise={name: deviation} as well")
        span = None if per is None else as_span(per, "per")
        return Wrapped(function, self._fields, self._single, merge, deviations, span)

    def at(
        self, name: str | None = None, /, **coordinates: ArrayLike
    ) -> Callable[[Tensor], Tensor]:
        """An operator that interpolates a field linearly at points, and knows its locations.

        A list of such operators is an operator. Masked cells are left out of the interpolation. A
        point outside the grid, or with only masked cells around it, is an error.

        Args:
            name: The field. It can be left out if there is only one.
            **coordinates: For dimensions of the field, one value a point. Longitudes may be in
                either convention. Other dimensions are taken whole, for each point in turn. With
                none, the operator gives all cells that are in the state, in the order of `flatten`.
        """
        name = self._names[0] if name is None and len(self._names) == 1 else name
        self._by_name({name: None}, "at")
        return Interpolation(self._fields[self._names.index(name)], self._size, coordinates)

    def localization(
        self, radius: Option, dims: str | Sequence[Any], **keywords: Any
    ) -> Localization:
        """A `Localization` over some dimensions or coordinates. Fields without them are global.

        Args:
            radius: As in `Localization`.
            dims: One name for each axis. For fields on different grids, give an axis all of its
                names, as in ``[("y", "y_u"), ("x", "x_u")]``.
            **keywords: The other arguments of `Localization`.
        """
        given = [dims] if isinstance(dims, str) else dims
        axes = tuple((axis,) if isinstance(axis, str) else tuple(axis) for axis in given)
        known = list(dict.fromkeys(name for field in self._fields for name in field.coordinates))
        for name in {name for axis in axes for name in axis} - set(known):
            raise ValueError(f"dims has {name!r}, which no field has; choose from {known}")
        places = []
        for field in self._fields:
            cells = field.places(axes).reshape(*field.shape, len(axes))
            cells = cells[tuple(map(slice, field.free_shape))].reshape(-1, len(axes))
            places.append(cells if field.kept is None else cells[field.kept.numpy()])
        locations = np.concatenate(places)
        if np.isnan(locations).all():
            raise ValueError(f"no field has all of {given}; name the dimensions of one grid")
        return Localization(radius, Grid(locations, axes, False), **keywords)

    def to_xarray(self, x: ArrayLike | Analysis | Run, *, dims: Sequence[str] | None = None) -> Any:
        """A flat state, an `Analysis` or a `Run` as a Dataset, with the fields' labels.

        A state's variables are the fields' names. A run's are ``NAME_mean``, ``NAME_spread`` and so
        on. A constrained field has those two only if the run kept its ensembles. It always has
        ``NAME_unconstrained_mean``, ``NAME_unconstrained_spread`` and ``NAME_centre``, which is
        that mean mapped to the field's values.

        Args:
            x: What to label.
            dims: The names of a state's leading dimensions. By default the last is the members', if
                it is as long as theirs, and the others are the batch's.
        """
        writer = Writer(self._fields, self._member, self._rest)
        if isinstance(x, Analysis | Run):
            checked_state(x.ensemble, self._size)
            return writer.run(x) if isinstance(x, Run) else writer.analysis(x)
        states = checked_state(x, self._size)
        if dims is None:
            members = [self._member] * (states.shape[-2:-1] == (self._members,))
            dims = [*batch_names(states.ndim - 1 - len(members)), *members]
        if isinstance(dims, str) or len(dims) != states.ndim - 1:
            raise ValueError(
                f"dims is {dims!r}; list a name for each of {tuple(states.shape[:-1])}"
            )
        return writer.state(states, dims)

    def __repr__(self) -> str:
        parts = (f"{f.name}{f.shape}: {f.start}:{f.stop}" for f in self._fields)
        return f"StateLayout({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "contents": saving.encoded(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2 saved its attributes as they were."""
        vars(self).update(saving.decoded(state["contents"]) if "format" in state else state)

    def _by_name(self, given: Any, what: str) -> Mapping[Any, Any]:
        if given is not None and not isinstance(given, Mapping):
            if len(self._names) > 1:
                raise TypeError(f"{what} is {given!r:.60}; pass a dict for some of {self._names}")
            return {self._names[0]: given}
        for name in set(given or ()) - set(self._names):
            raise ValueError(f"{what} names {name!r}, which is no field; choose from {self._names}")
        return given or {}


torch.serialization.add_safe_globals([StateLayout])  # For a plain torch.load.
