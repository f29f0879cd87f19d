"""The map between named fields and flat states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core import cf, saving
from torch_letf.core.arrays import ArrayLike
from torch_letf.core.labels import is_pandas, is_xarray
from torch_letf.core.options import Option, choice, positive_number
from torch_letf.core.spans import as_span
from torch_letf.cycling.run import Run, batch_names
from torch_letf.filters.base import Analysis
from torch_letf.localization import Localization
from torch_letf.simulators.per_member import PerMember
from torch_letf.state import aligning, reading
from torch_letf.state.fields import checked_state
from torch_letf.state.interpolation import interpolation
from torch_letf.state.labelled import by_column, opened
from torch_letf.state.localizing import localization_of
from torch_letf.state.measuring import Measuring
from torch_letf.state.record import Record
from torch_letf.state.stations import record_of
from torch_letf.state.wrapped import Wrapped
from torch_letf.state.writing import Writer


class StateLayout:
    """Maps named, shaped and labelled fields to the flat states that filters take, and back.

    Cells that are NaN or masked in every member are left out. A Dataset's bounds, and its variables
    without members, are no part of the state, and come back in `to_xarray`.

    A value outside a labelled array's valid range is missing if it is a code such as −999 or the
    file's own, for which up to 512 MiB are read again. One that arithmetic made is kept, with a
    warning. A plain ``torch.load`` opens a saved layout, unless it has a constraint of your own.

    Args:
        ensemble: An xarray Dataset or DataArray with the members' dimension anywhere, a DataFrame
            with a row for each member and a column for each field, a dict of arrays
            ``(M, *shape)``, or one such array, whose field is called ``"state"``.
        member: The name of that dimension.
        dims: The names of plain arrays' axes, as in ``{"u": ("channel", "y", "x")}``. Their
            coordinates are their indices.
        constraints: Maps names to ``torch.distributions.constraints``. The flat state is then
            unconstrained, and every member's field stays valid.
        incomplete: For cells that only some members have. ``"keep"`` leaves them out of the state
            and gives them back unchanged with the members. With ``"fail"``, a member that lacks one
            has failed. The default is that, with a warning.
            Read a run's means with `to_xarray` if cells are kept, since `unflatten` would take M
            times for M members.
    """

    def __init__(
        self,
        ensemble: Any,
        *,
        member: str = "member",
        dims: Mapping[str, Sequence[str]] | Sequence[str] | None = None,
        constraints: Mapping[str, Any] | None = None,
        incomplete: str | None = None,
    ) -> None:
        if incomplete is not None:
            choice(incomplete, "incomplete", ("keep", "fail"))
        ensemble = by_column(ensemble if cf.is_stored(ensemble) else opened(ensemble), member)
        self._member, self._single = member, not isinstance(ensemble, Mapping)
        if self._single:
            keys = [key for x in (dims, constraints) if isinstance(x, Mapping) for key in x]
            named = ensemble.name if is_xarray(ensemble) else None
            ensemble = {named or next(iter(keys), "state"): ensemble}
        if is_xarray(ensemble):
            given, self._rest = reading.split(ensemble, member)
        else:
            given, self._rest = dict(ensemble), reading.shared_scalars(ensemble)
        if not given:
            raise ValueError("ensemble has no field with members; pass at least one")
        self._names: list[Any] = list(given)
        axes, limits = self._by_name(dims, "dims"), self._by_name(constraints, "constraints")
        arrays = {n: reading.members_first(n, x, member, axes.get(n)) for n, x in given.items()}
        counts = {name: len(array.values) for name, array in arrays.items()}
        if len(set(counts.values())) > 1:
            raise ValueError(
                f"the fields have {counts} members; put the same members first in each"
            )
        arrays = aligning.in_one_order(arrays, member)
        self._members, self._labels = counts[self._names[0]], reading.member_labels(arrays, member)
        self._fields = reading.fields_of(arrays, limits, self._rest, incomplete)
        self._size = self._fields[-1].stop

    def flatten(self, fields: Any) -> Tensor:
        """The flat states ``(..., Nz)`` of fields ``(..., *shape)``.

        For xarray and pandas it goes by names and labels, whatever their order. Members come second
        last, in the order of the layout's own.
        """
        fields = fields if cf.is_stored(fields) else opened(fields)
        if is_pandas(fields) and not self._single:  # A table of members, or one row of it.
            fields = dict(fields) if fields.ndim == 1 else by_column(fields, self._member)
        if not isinstance(fields, Mapping):
            if len(self._fields) > 1:
                raise TypeError(f"fields is one array; pass a dict or a Dataset of {self._names}")
            fields = {self._names[0]: fields}
        labels = self._labels[self._member][1] if self._member in self._labels else None
        tensors, parts = aligning.tensors_of(self._fields, fields, self._member, labels), []
        for field, values in zip(self._fields, tensors, strict=True):
            parts.append(field.flat(values, strict=True))
            field.check_aside(values, torch.nan)
        return aligning.joined(parts)

    def unflatten(self, z: ArrayLike) -> Any:
        """A dict of tensors ``(..., *shape)``, or one if it was made from one array.

        Cells that were left out are NaN.
        """
        states = checked_state(z, self._size)
        found = {field.name: field.members(states, torch.nan) for field in self._fields}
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
            merge: Whether it sees one leading dimension, as ``Conv2d`` needs. Times for each entry
                then have that dimension too.
            noise: Maps names to standard deviations that are added in the flat state at each call,
                from torch's global generator. This is how estimated parameters keep their spread.
                Dimensions before the field's own are the batch's. Parameters are learned.
            per: How long the deviations are for: a number, or a time span such as ``"1D"``. They
                then grow with the root of the interval of a call ``model(z, t0, t1)``.
        """
        function, merge = _checked(function, merge)
        deviations = self._by_name(noise, "noise")
        if per is not None and not deviations:
            raise ValueError("per is given without noise; pass noise={name: deviation} as well")
        span = None if per is None else as_span(per, "per")
        return Wrapped(function, self._fields, self._single, merge, deviations, span)

    def operator(
        self, function: Callable[[Any], Any], *, merge: bool = False, locations: Any = None
    ) -> nn.Module:
        """An operator on flat states, from a function on fields, as `wrap` makes a model.

        Args:
            function: A function or a module that returns the predicted values, ``(..., M, Ny)``.
                Cells that were left out reach it as zeros.
            merge: Whether it sees one leading dimension, and returns ``(n, Ny)``.
            locations: Of the values, for localization: a dict or a DataFrame of coordinates by
                name, or ``(Ny, d)`` in the order of the localization's axes.
        """
        function, merge = _checked(function, merge)
        return Measuring(function, self._fields, self._single, merge, locations)

    def at(
        self, name: str | None = None, /, **coordinates: ArrayLike
    ) -> Callable[[Tensor], Tensor]:
        """An operator that interpolates a field linearly at points, and knows its locations.

        A list of such operators is an operator. Masked cells are left out of the interpolation. A
        point in the outer half of an outermost cell gets that cell's value. A point beyond it, or
        with most of its weight on masked cells, is an error.

        A cell ends at its CF bounds, or else half a step out, or at a pole or surface within one
        step. A point below the last level with water gets that level's value. An axis of dates
        takes dates or text, and one of labels, such as wells' names, takes those. Latitudes and
        longitudes are known by their name, ``standard_name`` or ``units``.

        Args:
            name: The field. It can be left out if there is only one.
            **coordinates: For dimensions of the field, one value a point. Longitudes may be in
                either convention. Other dimensions are taken whole, for each point in turn. With
                none, the operator gives all cells that are in the state, in the order of `flatten`.
        """
        name = self._names[0] if name is None and len(self._names) == 1 else name
        self._by_name({name: None}, "at")
        return interpolation(self._fields[self._names.index(name)], self._size, coordinates)

    def observations(
        self,
        table: Any,
        *,
        columns: Mapping[str, str] | None = None,
        every: Any = None,
        outside: str = "raise",
        gate: float | None = None,
        period: Mapping[str, float] | float | None = None,
    ) -> Record:
        """One observation for each time in a long table, with operators as from `at`.

        The whole time must be in one column. Text such as ``2024-03-01 06:00``, ``1 Mar 2024``,
        ``2024030106`` or ``1 days 06:00:00`` is read. ``01/03/2024`` is read only if a number above
        12 in the column shows the order. Convert two-digit years, ``202403`` and a spreadsheet's
        serial dates with ``pd.to_datetime``. Either all rows have ``Z``, ``UTC`` or an offset, and
        the times are then in UTC, or none has. Text such as ``1.250`` is refused unless other cells
        show that the point is a decimal one. A column ``units`` is compared with the field's.

        Args:
            table: A DataFrame with one row for each value, in any order. Its columns are ``time``,
                ``variable`` if there are several fields, ``value``, ``error`` (a standard
                deviation) or ``variance``, and the fields' coordinates. A row leaves empty those
                that its field lacks.
            columns: Maps the table's names to these, where they differ in more than letter case,
                spaces, and the spelling of latitude and longitude.
            every: A time span such as ``"6h"``, or a number. Times are rounded to its nearest
                multiple since 1970, and a window without values is None.
            outside: ``"raise"`` or ``"drop"``, for a row that is off the grid or cannot be read.
            gate: As in `Observation`.
            period: Likewise, for the fields that are angles, as in ``{"direction": 360}``.

        Returns:
            A sequence for `assimilate`. It has ``times``, the table's index at each observation's
            values as ``rows``, and ``dropped``, a Series of the reasons why rows were left out.
        """
        drop = choice(outside, "outside", ("raise", "drop")) == "drop"
        span = None if every is None else as_span(every, "every")
        gate = None if gate is None else positive_number(gate, "gate")
        periods = {
            n: positive_number(x, "period") for n, x in self._by_name(period, "period").items()
        }
        return record_of(self._fields, table, columns, span, drop, gate, periods)

    def localization(
        self,
        radius: Option,
        dims: str | Sequence[Any],
        *,
        vertical: tuple[Any, float] | None = None,
        **keywords: Any,
    ) -> Localization:
        """A `Localization` over some dimensions or coordinates.

        A field that has only some of them is localized along those, and one with none is global.
        A longitude wraps around, and on a sphere it may come before or after the latitude.
        Without ``sphere``, the radius is in the coordinates' unit. To tie a surface field to one
        height, give it a vertical dimension of length one, and name both in ``vertical``. An
        observation's own ``locations`` are in the order of ``dims``, with the height last.

        Args:
            radius: As in `Localization`.
            dims: One name for each axis. For fields on different grids, give an axis all of its
                names, as in ``[("y", "y_u"), ("x", "x_u")]``.
            vertical: A further axis and its own radius, as in ``("level", 200)``.
            **keywords: The other arguments of `Localization`.
        """
        return localization_of(self._fields, radius, dims, vertical, keywords)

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
        writer = Writer(self._fields, self._member, self._labels, self._rest)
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


def _checked(function: Any, merge: bool) -> tuple[Callable[..., Any], bool]:
    """A function on fields, and whether it takes one leading dimension."""
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"function is {function!r:.60}; pass a function or an instance")
    return function, merge or isinstance(function, PerMember)


torch.serialization.add_safe_globals([StateLayout])  # For a plain torch.load.
