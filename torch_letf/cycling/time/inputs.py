"""A model's forcing or controls, one row for each interval."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor
from torch_letf.core.labels import column_names
from torch_letf.core.precision import cast_like, moved_to, to_float64
from torch_letf.core.private import tree_map_only
from torch_letf.core.warnings import warn


class Inputs:
    """The checked ``inputs`` of a run, on the device of ``like`` and, if ``cast``, of its dtype.

    Attributes:
        lengths: Of each part, by its name.
        dates: Of the rows of each part that pandas or xarray has dated, by its name.
        columns: The labels of each part's columns, by its name.
    """

    def __init__(self, inputs: Any, like: Tensor, cast: bool) -> None:
        self._like, self._cast, self._warned = like, cast, False
        self.lengths: dict[str, int] = {}
        self.dates: dict[str, list[Any]] = {}
        self.columns: dict[str, tuple[str, ...]] = {}
        self._rows = self._split(inputs, "inputs")

    def row(self, index: int, idle: Tensor | None) -> Any:
        """One interval's. Padding that is not finite, in the ``idle`` entries, is filled in."""

        def taken(rows: Any) -> Any:
            if isinstance(rows, dict):
                return {key: taken(part) for key, part in rows.items()}
            return rows[index] if idle is None else _filled(rows[index], idle)

        return tree_map_only(Tensor, Tensor.clone, taken(self._rows))  # A Run may keep them.

    def _split(self, inputs: Any, name: str) -> Any:
        if isinstance(inputs, Mapping):
            return {key: self._split(part, f"{name}[{key!r}]") for key, part in inputs.items()}
        if isinstance(inputs, list | tuple | range):
            rows: Any = [self._item(item, name) for item in inputs]
        else:
            rows = self._converted(_numbers(inputs, name), name)
            if rows.ndim == 0:
                raise ValueError(f"{name} is a single number; pass one for each interval, (K, ...)")
            if hasattr(inputs, "columns") and not self._warned:
                _check_columns(inputs, rows, name)
            labelled = hasattr(inputs, "dims") and inputs.dims[0] in inputs.indexes
            index = inputs.indexes[inputs.dims[0]] if labelled else getattr(inputs, "index", None)
            if hasattr(index, "dtype") and (dates := _dates_in(index)):
                self.dates[name] = dates
            if rows.ndim > 1 and (columns := column_names(inputs)):
                self.columns[name] = columns
        self.lengths[name] = len(rows)
        return rows

    def _item(self, item: Any, name: str) -> Any:
        """An item of a list. Arrays become tensors, and anything else arrives as it is."""
        if isinstance(item, Mapping):
            return {key: self._item(part, name) for key, part in item.items()}
        if isinstance(item, list) or (hasattr(item, "shape") and not isinstance(item, np.generic)):
            try:
                numbers = _numbers(item, name)
            except (TypeError, ValueError):
                return item
            return self._converted(numbers, name)
        return item

    def _converted(self, numbers: Tensor, name: str) -> Tensor:
        like = self._like
        if not self._cast:
            return moved_to(numbers, like.device)
        cast = numbers.to(like.dtype)
        if not (self._warned or cast is numbers) and (loss := _loss(numbers, cast)):
            self._warned = True
            warn(
                f"{name} is cast to the ensemble's {like.dtype}, which {loss}; pass "
                "cast_inputs=False to keep its dtype"
            )
        return cast_like(cast, like)


def _numbers(given: Any, name: str) -> Tensor:
    """`as_tensor`, but integers and booleans stay what they are."""
    if isinstance(given, Tensor) and not given.is_complex():
        return given
    if isinstance(given, list) and given and all(isinstance(item, Tensor) for item in given):
        return as_tensor(given, name).to(given[0].dtype if _whole(given) else None)
    numbers = as_tensor(given, name)
    if numbers.requires_grad or not numbers.is_cpu or numbers.isnan().any():
        return numbers
    array = np.array(given)
    if array.dtype.kind not in "biu":
        return numbers
    wide = array.dtype.kind == "u" and array.itemsize > 1  # torch has few operations for these.
    return torch.from_numpy(array.astype(np.int64 if wide else array.dtype.newbyteorder("=")))


def _dates_in(index: Any) -> list[Any]:
    """The labels, if they are dates, periods or ISO text. A period is dated by its start."""
    if index.dtype.kind != "O":
        return list(index) if index.dtype.kind == "M" else []
    texts = [str(getattr(label, "start_time", label)) for label in index]
    try:  # Digits alone may be a station's number, and a month lacks its day.
        return [datetime.fromisoformat(x + "-01" * (len(x) == 7)) for x in texts if x[4:5] == "-"]
    except ValueError:
        return []


def _whole(tensors: list[Tensor]) -> bool:
    return all(x.dtype == tensors[0].dtype and not x.is_floating_point() for x in tensors)


def _loss(numbers: Tensor, cast: Tensor) -> str | None:
    """What a cast has done to the numbers, if that is more than rounding them."""
    before, after = (to_float64(x.detach()).nan_to_num(0.0) for x in (numbers, cast))
    if not numbers.is_floating_point() and (cast.to(numbers.dtype) != numbers).any():
        return "changes its integers"
    if torch.equal(before, after):
        return None
    if ((before == before.round()) & (before.abs() < 2**53)).all():
        return "changes its integers"
    # Among many numbers some always lie within a rounding. That is no loss beside their steps.
    for axis in range(before.ndim):
        steps = before.diff(dim=axis).abs()
        if ((after.diff(dim=axis) == 0) & (steps > 0.01 * steps[steps > 0].mean())).any():
            return "merges distinct values"
    return None


def _check_columns(table: Any, rows: Tensor, name: str) -> None:
    """A table's columns share one dtype, which may not hold the integers of one of them."""
    for (label, column), kept in zip(table.items(), rows.T, strict=True):
        if column.dtype.kind in "iu" and not column.hasnans and column.tolist() != kept.tolist():
            warn(
                f"{name}[{label!r}] becomes {rows.dtype} with the other columns, which changes its "
                "integers; pass dict(table) and cast_inputs=False"
            )


def _filled(row: Any, idle: Tensor) -> Any:
    """Else the NaN, times the zero gradient of its entry, would reach shared parameters."""
    if isinstance(row, dict):
        return {key: _filled(part, idle) for key, part in row.items()}
    if not isinstance(row, Tensor) or row.shape[: idle.ndim] != idle.shape:
        return row
    flat, idle = row.reshape(idle.numel(), -1), idle.to(row.device).reshape(-1, 1)
    other = flat.detach()[(~idle).to(torch.int8).argmax()]
    return flat.where(flat.isfinite() | ~idle, other).view(row.shape)
