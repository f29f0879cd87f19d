"""From a long table of stations and profiles to a record of observations."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_letf.core.labels import plain_name
from torch_letf.core.spans import Span
from torch_letf.core.units import object_to, same_units
from torch_letf.core.warnings import warn
from torch_letf.state import axes
from torch_letf.state.brackets import as_numbers
from torch_letf.state.dates import may_be_dates, read_times
from torch_letf.state.fields import Field
from torch_letf.state.interpolation import stencil_of
from torch_letf.state.record import Contents, Readings, Record, windows
from torch_letf.state.table import EMPTY, Table

_ROLES = ("time", "variable", "value", "error", "variance", "units")
# The names of columns that may hold a part of the time.
_DAY = r"(obs_?|sample_?)?dat(e|um)([_(].*)?|day|dd|doy|jday|yday|day_?of_?year|yyyymmdd|ymd"
_YEAR_OR_MONTH = r"year|yr|yy|yyyy|month|mon|mo"
_CLOCK = r"time(_?(utc|gmt|local|of_?day)|\(.*)?|hour|hr|hh|minute|hh:?mm(:?ss)?|utc|clock"


def record_of(
    fields: Sequence[Field],
    frame: Any,
    columns: Mapping[Any, Any] | None,
    every: Span | None,
    drop: bool,
    gate: float | None,
    periods: Mapping[str, float],
) -> Record:
    """`StateLayout.observations`."""
    names = [role for f in fields for name in f.coordinates for role in _roles(f, name)]
    table = Table(frame, columns, [*_ROLES, *names])
    time, value = table.need("time"), table.need("value")
    times, reasons = read_times(table.cells(time))
    missing = table.blank(value)
    table.leave(missing & table.blank(time), None)
    table.leave(missing, "no value")
    for reason in set(reasons) - {""}:
        table.fault(reasons == reason, [time], reason.replace("empty", EMPTY))
    if times.dtype.kind == "f":
        table.check_thousands(time, table.open)
    if not (table.is_mapped("time") and plain_name(table.cells(time).name) == "time"):
        _check_whole_times(table, times[table.open], names)
    values, variances = table.numbers(value, table.open), _variances(table)
    owners = _owners(table, fields)
    known = {field.name: _coordinate_columns(table, field) for field in fields}
    present = [n for n in range(len(fields)) if (table.open & (owners == n)).any()]
    readings = [_readings(table, fields[n], owners == n, known) for n in present]
    if not drop:
        table.raise_first('With outside="drop", such rows are left out and listed in dropped.')
    if not table.open.any():
        table.raise_first("No usable row is left.")

    # A time at which all values are missing is still a step of the record.
    dated = table.open | (missing & (reasons == ""))
    when = np.zeros(len(dated), int)
    when[dated], times = table.pandas.factorize(times[dated], sort=True)
    if every is not None and len(times):
        numbers, times = windows(times, every)
        when = numbers[when]
    starts = []
    for n, (field, rows, stencil) in enumerate(readings):
        used = np.flatnonzero(table.open[rows])
        used = used[np.argsort(when[rows[used]], kind="stable")]
        readings[n] = Readings(field, rows[used], stencil.of(used))
        starts.append(np.searchsorted(when[rows[used]], np.arange(len(times) + 1)))
    contents = Contents(
        readings, starts, table.index, values.copy(), variances, fields[-1].stop, gate, periods
    )
    times = times if times.dtype.kind in "Mm" else np.asarray(times)
    return Record(contents, range(len(times)), times, table.dropped())


def _check_whole_times(table: Table, times: Any, coordinates: Sequence[str]) -> None:
    """Notice a time of which other columns hold a part, and dates that pass for numbers."""
    join = "join the two with pandas.to_datetime, or drop the column that is not meant"
    if times.dtype.kind == "f" and may_be_dates(np.asarray(times)):
        raise ValueError(
            f"the table's times, such as {times[0]:.15g}, look like dates in digits; convert them "
            "with pandas.to_datetime(..., format=...), or if they are plain numbers, call the "
            "column 'time' and pass columns={'time': 'time'}"
        )
    undated = times.dtype.kind in "fm"
    if not undated and any(x.hour or x.minute or x.second for x in times.unique()):
        return
    # Dates that are all the first of a month may be months alone.
    coarse = undated or all(x.day == 1 for x in times.unique())
    pattern = f"{_DAY}|{_YEAR_OR_MONTH}|{_CLOCK}" if coarse else _CLOCK
    for name, column in table.unread(pattern, ["time", *coordinates]).items():
        cells = table.cells(column)[table.open].set_axis(times)[~table.blank(column)[table.open]]
        if (cells.groupby(level=0).nunique() > 1).any():
            raise ValueError(f"rows of the table have one time but differ in {name!r}; {join}")
        adds = bool(re.fullmatch(_DAY, plain_name(name)))
        if not undated and re.fullmatch(_CLOCK, plain_name(name)):
            adds = cells.astype(str).str.contains("[1-9]").any()
        elif not undated:  # It may only repeat what the dates say.
            numbers = table.pandas.to_numeric(cells.astype(str), errors="coerce").items()
            adds = any(n <= 366 and n not in _parts_of(date) for date, n in numbers)
        if adds:
            warn(f"the table's column {name!r} may be a part of its times, but is not read; {join}")


def _parts_of(date: Any) -> tuple[int, ...]:
    return date.day, date.month, date.year % 100, date.year, date.timetuple().tm_yday


def _variances(table: Table) -> np.ndarray:
    roles = [role for role in ("error", "variance") if table.find(role) is not None]
    roles = [role for role in roles if table.is_mapped(role)] or roles or ["error"]
    if len(roles) > 1:
        raise ValueError("the table has both an error and a variance; drop one of the two columns")
    column = table.need(roles[0])
    found = table.numbers(column, table.open)
    with np.errstate(over="ignore"):
        variances = found ** (2 if roles == ["error"] else 1)
    usable = (found > 0) & (variances > 0) & (variances < np.inf)
    table.fault(~usable, [column], "not a positive size; use a small one for a precise value")
    return variances


def _owners(table: Table, fields: Sequence[Field]) -> np.ndarray:
    """The number of each row's field."""
    column = table.need("variable") if len(fields) > 1 else table.find("variable")
    if column is None:
        return np.zeros(len(table.open), int)
    names = [str(field.name) for field in fields]
    plain = ["".join(name.casefold().split()) for name in names]
    known = {name: n for n, name in enumerate(plain) if plain.count(name) == 1}
    codes, texts = table.texts(column)
    known |= {name: names.index(name) for name in names}
    owners = [known.get(x, known.get(x.casefold().replace(" ", ""), -1)) for x in texts]
    found = np.array(owners)[codes]
    table.fault(found < 0, [column], f"no field of the layout; use one of {names}")
    return found


def _roles(field: Field, name: str) -> list[str]:
    """What a column for this coordinate may be called."""
    return [name, *filter(None, [axes.meaning(field, name)])]


def _coordinate_columns(table: Table, field: Field) -> dict[str, int]:
    found = {name: table.find(*_roles(field, name)) for name in field.coordinates}
    return {name: column for name, column in found.items() if column is not None}


def _readings(
    table: Table, field: Field, mine: np.ndarray, known: Mapping[Any, Mapping[str, int]]
) -> Readings:
    columns = _one_for_each_dimension(table, field, known[field.name])
    others = {n for found in known.values() for n in found.values()} - {table.find("time")}
    for column in sorted(others - set(known[field.name].values())):
        reason = f"a coordinate that {field.name!r} does not have; leave it empty for this variable"
        table.fault(mine & ~table.blank(column), [column], reason)
    if (given := table.find("units", "unit")) is not None:
        _check_units(table, field, given, mine)
    _check_scalars(table, field, mine)
    points = {name: _points(table, field, name, column, mine) for name, column in columns.items()}
    rows = np.flatnonzero(mine & table.open)
    stencil, misses = stencil_of(field, {name: x[rows] for name, x in points.items()}, len(rows))
    for miss in misses:
        missed = np.zeros_like(mine)
        missed[rows] = miss.points
        blamed = [columns[name] for name in miss.names] or [table.need("value")]
        table.fault(missed, blamed, f"{miss.reason}; check the place and its unit")
    return Readings(field, rows, stencil)


def _check_units(table: Table, field: Field, column: int, mine: np.ndarray) -> None:
    """The rows must have the field's unit, and if it has none, at least all the same."""
    (codes, texts), units = table.texts(column), field.attrs.get("units")
    differs = np.array([not same_units(text, units) for text in texts])[codes]
    table.fault(mine & differs, [column], f"not the field's unit, {units!r}; convert the row")
    used = [texts[code] for code in np.unique(codes[mine & table.open]) if texts[code]]
    if not all(same_units(text, used[0]) for text in used):
        object_to(used, f"the table has {field.name!r} in the units {used}; convert them to one")


def _check_scalars(table: Table, field: Field, mine: np.ndarray) -> None:
    """Warn of rows from elsewhere than a field that was cut out at one depth, or the like."""
    for name, at in (field.scalars or {}).items():
        if at.dtype.kind in "iuf" and name != "time" and (column := table.find(name)) is not None:
            found = np.array(table.pandas.to_numeric(table.cells(column), errors="coerce"), float)
            if (np.abs(found - at)[mine & table.open] > 1e-6 * abs(at)).any():
                warn(
                    f"the table has rows at another {name} than field {field.name!r}, which lies "
                    f"at {at}; they are taken to be there, so drop those rows or that column"
                )


def _one_for_each_dimension(table: Table, field: Field, found: Mapping[str, int]) -> dict[str, int]:
    """A dimension's own coordinate if there is a column for it, and else another along it."""
    chosen = {}
    for dim, size in zip(field.dims, field.shape, strict=True):
        along = [dim, *[name for name, x in field.coordinates.items() if x[0] == (dim,)]]
        name = next((name for name in along if name in found), None)
        if name is not None:
            chosen[name] = found[name]
        elif size > 1:
            if any(dim in field.coordinates[name][0] for name in found):
                raise ValueError(
                    f"field {field.name!r} is on a curvilinear grid, whose points are given as "
                    f"indices; add the columns {field.dims} to the table"
                )
            table.need(next((x for x in along if axes.meaning(field, x)), dim))
    return chosen


def _points(table: Table, field: Field, name: str, column: int, mine: np.ndarray) -> np.ndarray:
    """A whole column as `as_numbers` gives it."""
    kind = axes.kind_of(field.coordinates[name][1])
    if kind == "numbers":
        return table.numbers(column, mine)
    codes, cells = table.pandas.factorize(table.cells(column))
    found = np.append(as_numbers(field, name, np.asarray(cells, object)), np.nan)[codes]
    table.fault(mine & np.isnan(found) & table.blank(column), [column], EMPTY)
    if kind != "labels":
        reason = f"none of the {kind} that {name} holds; use those"
        table.fault(mine & np.isnan(found), [column], reason)
    return found
