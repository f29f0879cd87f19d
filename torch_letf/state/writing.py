"""Flat results as labelled fields."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_letf.core import cf
from torch_letf.core.arrays import at_least_float32, to_numpy_copy
from torch_letf.core.warnings import require
from torch_letf.cycling.run import Run, batch_names
from torch_letf.filters.base import Analysis
from torch_letf.state.fields import Coordinates, Field

_LINKS = ("bounds", "grid_mapping", "cell_measures", "ancillary_variables", "coordinates")


class Writer:
    """Makes Datasets. ``rest`` holds what the user's own had besides the fields."""

    def __init__(
        self, fields: Sequence[Field], member: str, labels: Coordinates, rest: Any
    ) -> None:
        self._fields, self._member, self._labels, self._rest = fields, member, labels, rest
        self._xarray = require("xarray", "xarray")
        self._taken = {name for field in fields for name in (field.name, *field.coordinates)}

    def state(self, z: Tensor, leading: Sequence[str]) -> Any:
        shaped = Field.members if list(leading[-1:]) == [self._member] else Field.values
        arrays = {f.name: self._array(f, shaped(f, z, torch.nan), leading) for f in self._fields}
        return self._dataset(arrays, self._member)

    def analysis(self, analysis: Analysis) -> Any:
        batch = batch_names(analysis.ensemble.ndim - 2)
        found = self.state(analysis.ensemble, [*batch, self._member])
        sites = [self._free("site")] * (analysis.ess.ndim - len(batch))
        last = {"weights": [*sites, self._member], "ess": sites, "replaced": [self._member]}
        last |= {"log_weights": last["weights"], "rejected": [self._free("value")]}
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
                    values = field.members(z, torch.nan)
                    arrays[f"{field.name}_{name}"] = self._array(field, values, [*leading, member])
        plain = dataclasses.replace(run, ensembles=None).to_xarray()
        plain = plain.drop_dims("component").rename_dims({"time": time} if time != "time" else {})
        names = {name: self._free(name) for name in plain.variables if name in self._taken}
        return self._dataset(arrays | dict(plain.rename_vars(names).data_vars), member)

    def _free(self, name: str) -> str:
        return f"filter_{name}" if name in self._taken else name

    def _array(
        self, field: Field, values: Tensor, leading: Sequence[str], attrs: Any = None
    ) -> Any:
        own = values.shape[len(leading) :]
        same = zip(field.dims, own, field.shape, strict=True)
        dims = [dim if now == before else f"{dim}_free" for dim, now, before in same]
        labels = {n: c for n, c in field.coordinates.items() if set(c[0]) <= set(dims)}
        attrs = _true_attrs(field) if attrs is None else attrs
        return self._xarray.DataArray(to_numpy_copy(values), labels, [*leading, *dims], attrs=attrs)

    def _dataset(self, arrays: dict[str, Any], member: str) -> Any:
        # Plain arrays may give one name to axes of different lengths. The shorter are padded.
        aligned = self._xarray.align(*arrays.values(), join="outer", copy=False)
        found = self._xarray.Dataset(dict(zip(arrays, aligned, strict=True)))
        for name, (_, labels, attrs) in self._labels.items():
            if found.sizes.get(member) == len(labels):
                own = member if name == self._member else name
                found.coords[own] = member, labels.copy(), attrs
        found = found if self._rest is None else self._with_rest(found)
        for name, variable in found.variables.items():
            _drop_broken_links(variable, found)
            if "coordinates" in variable.attrs:  # Where xarray keeps it.
                variable.encoding["coordinates"] = variable.attrs.pop("coordinates")
            if name in found.dims and variable.dtype.kind == "f":
                variable.encoding["_FillValue"] = None  # CF allows an axis no missing values.
        return found

    def _with_rest(self, found: Any) -> Any:
        rest = self._rest.copy(deep=True)
        for name in rest.variables.keys() & found.coords.keys() & self._taken:
            # Bounds of dates are written in the unit of their axis, so that must stay too.
            kept = rest[name].encoding.keys() & {"units", "calendar"}
            found[name].encoding.update({key: rest[name].encoding[key] for key in kept})
        clashing = [n for n in rest.variables if n in found.variables or n in found.dims]
        rest = rest.drop_vars(clashing)
        return found.assign_coords(rest.coords).assign(rest.data_vars).assign_attrs(rest.attrs)


def _true_attrs(field: Field) -> dict[str, Any]:
    return {key: x for key, x in field.attrs.items() if key not in cf.OF_STORED_NUMBERS}


def _drop_broken_links(variable: Any, dataset: Any) -> None:
    """Attributes that name variables which are not there."""
    for key in _LINKS:
        words = str(variable.attrs.get(key, "")).split()
        if not all(word in dataset.variables for word in words if not word.endswith(":")):
            del variable.attrs[key]


def _statistics(field: Field, run: Run) -> dict[str, tuple[Tensor, dict[str, Any]]]:
    """The means and spreads of one field, each named for what it is."""
    attrs, found = _true_attrs(field), {}
    of_spread = {key: x for key, x in attrs.items() if key != "standard_name"}
    of_grid = {key: x for key, x in attrs.items() if key in _LINKS}
    for when in ("", "forecast_"):
        mean, spread = getattr(run, f"{when}mean"), getattr(run, f"{when}spread")
        if mean is None:
            continue
        kind = "" if field.transform is None else "unconstrained_"
        for name, x, own in (("mean", mean, attrs), ("spread", spread, of_spread)):
            found[f"{when}{kind}{name}"] = field.shaped(x, torch.nan), of_grid if kind else own
        if kind:
            note = {"comment": "the mean of the unconstrained state, mapped to the field's values"}
            found[f"{when}centre"] = field.values(mean, torch.nan), attrs | note
    if field.transform is not None and run.ensembles is not None:
        values = field.values(at_least_float32(run.ensembles), torch.nan)
        axis = run.ensembles.ndim - 2
        found |= {"mean": (values.mean(axis), attrs), "spread": (values.std(axis), of_spread)}
    return found
