"""Flat results as labelled fields."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import to_numpy_copy, widened
from torch_letf.core.warnings import require
from torch_letf.cycling.run import Run, batch_names
from torch_letf.filters.base import Analysis
from torch_letf.state.fields import Field

_OF_THE_STORED_VALUES = ("actual_range", "valid_range", "valid_min", "valid_max", "standard_name")


class Writer:
    """Makes Datasets. ``rest`` holds what the user's own had besides the fields."""

    def __init__(self, fields: Sequence[Field], member: str, rest: Any) -> None:
        self._fields, self._member, self._rest = fields, member, rest
        self._xarray = require("xarray", "xarray")
        self._taken = {name for field in fields for name in (field.name, *field.coordinates)}

    def state(self, z: Tensor, leading: Sequence[str]) -> Any:
        arrays = {f.name: self._array(f, f.values(z, torch.nan), leading) for f in self._fields}
        return self._dataset(arrays)

    def analysis(self, analysis: Analysis) -> Any:
        batch = batch_names(analysis.ensemble.ndim - 2)
        found = self.state(analysis.ensemble, [*batch, self._member])
        sites = [self._free("site")] * (analysis.ess.ndim - len(batch))
        last = {"weights": [*sites, self._member], "ess": sites, "replaced": [self._member]}
        last["rejected"] = [self._free("value")]
        for name, x in vars(analysis).items():
            if name != "ensemble" and x is not None:
                found[self._free(name)] = [*batch, *last.get(name, [])], to_numpy_copy(x)
        return found

    def run(self, run: Run) -> Any:
        time, batch = self._free("time"), batch_names(run.ensemble.ndim - 2)
        member = self._member if self._member != time else self._free("member")
        series, arrays = [time, *batch], {}
        for field in self._fields:
            for name, (values, attrs) in _statistics(field, run).items():
                arrays[f"{field.name}_{name}"] = self._array(field, values, series, attrs)
            for name, leading in (("ensemble", batch), ("ensembles", series)):
                if (z := getattr(run, name)) is not None:
                    values = field.values(z, torch.nan)
                    arrays[f"{field.name}_{name}"] = self._array(field, values, [*leading, member])
        plain = dataclasses.replace(run, ensembles=None).to_xarray()
        plain = plain.drop_dims("component").rename_dims({"time": time} if time != "time" else {})
        names = {name: self._free(name) for name in plain.variables if name in self._taken}
        return self._dataset(arrays | dict(plain.rename_vars(names).data_vars))

    def _free(self, name: str) -> str:
        return f"filter_{name}" if name in self._taken else name

    def _array(
        self, field: Field, values: Tensor, leading: Sequence[str], attrs: Any = None
    ) -> Any:
        own = values.shape[len(leading) :]
        same = zip(field.dims, own, field.shape, strict=True)
        dims = [dim if now == before else f"{dim}_free" for dim, now, before in same]
        labels = {n: c for n, c in field.coordinates.items() if set(c[0]) <= set(dims)}
        attrs = dict(field.attrs) if attrs is None else attrs
        return self._xarray.DataArray(to_numpy_copy(values), labels, [*leading, *dims], attrs=attrs)

    def _dataset(self, arrays: dict[str, Any]) -> Any:
        # Plain arrays may give one name to axes of different lengths. The shorter are padded.
        aligned = self._xarray.align(*arrays.values(), join="outer", copy=False)
        found = self._xarray.Dataset(dict(zip(arrays, aligned, strict=True)))
        if self._rest is None:
            return found
        clashing = [n for n in self._rest.variables if n in found.variables or n in found.dims]
        rest = self._rest.drop_vars(clashing).copy(deep=True)
        found = found.assign_coords(rest.coords).assign(rest.data_vars)
        return found.assign_attrs(self._rest.attrs)


def _statistics(field: Field, run: Run) -> dict[str, tuple[Tensor, dict[str, Any]]]:
    """The means and spreads of one field, each named for what it is."""
    attrs, found = dict(field.attrs), {}
    of_spread = {key: x for key, x in attrs.items() if key not in _OF_THE_STORED_VALUES}
    for when in ("", "forecast_"):
        mean, spread = getattr(run, f"{when}mean"), getattr(run, f"{when}spread")
        if mean is None:
            continue
        kind = "" if field.transform is None else "unconstrained_"
        found[f"{when}{kind}mean"] = field.shaped(mean, torch.nan), {} if kind else attrs
        found[f"{when}{kind}spread"] = field.shaped(spread, torch.nan), {} if kind else of_spread
        if kind:
            note = {"comment": "the mean of the unconstrained state, mapped to the field's values"}
            found[f"{when}centre"] = field.values(mean, torch.nan), attrs | note
    if field.transform is not None and run.ensembles is not None:
        values, axis = field.values(widened(run.ensembles), torch.nan), run.ensembles.ndim - 2
        found |= {"mean": (values.mean(axis), attrs), "spread": (values.std(axis), of_spread)}
    return found
