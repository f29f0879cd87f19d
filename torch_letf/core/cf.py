"""What the CF conventions say about stored numbers: fill values, packing and valid ranges."""

import functools
import importlib
import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torch_letf.core.warnings import warn

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
# What netCDF puts where no number was stored, unless a variable has a _FillValue of its own.
_NEVER_WRITTEN = dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_NEVER_WRITTEN |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_NEVER_WRITTEN |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
# Marks for missing values, which arithmetic would not have left as they are.
_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, *_NEVER_WRITTEN.values())
_JUST_READ = "netCDF4"  # The source of what is read here, which nobody can have changed.
_LARGEST_SOURCE = 2**29  # In bytes. A larger file or variable is not read again.

OF_STORED_NUMBERS = (*_PACKING, *_RANGE, "actual_range")
"""The attributes that no longer hold once the numbers have been read and changed."""


def is_netcdf(value: object) -> bool:
    """Whether it is a Variable or a Dataset of netCDF4."""
    return hasattr(type(value), "ncattrs")


def is_stored(value: object) -> bool:
    """Whether it is an array that may have attributes by these conventions."""
    kind = type(value)
    return hasattr(kind, "dtype") and (is_netcdf(value) or hasattr(kind, "encoding"))


def numbers(array: Any, name: str) -> Any:
    """The real values of a netCDF4 or xarray array, masked or NaN where they are missing."""
    if is_netcdf(array):
        return _read(array)
    if array.dtype.kind not in "iuf":
        return array.values
    # Arithmetic and joins keep attributes, true or not. But they load the numbers, or use dask.
    variable = getattr(array, "variable", array)
    unchanged = variable.chunks is None and not getattr(variable, "_in_memory", True)
    unchanged |= array.encoding.get("source") == _JUST_READ
    if any(key in array.attrs for key in _PACKING):  # It was opened with mask_and_scale=False.
        unchanged |= array.dtype.kind != "f"
        array = _unpack(variable.to_base_variable())
    values, encoding = array.values, array.encoding
    missing = _flagged(values, array.attrs, encoding)
    if missing.any() and not unchanged:
        suspects, counts = np.unique(values[missing], return_counts=True)
        known = np.isin(suspects.astype("f4"), np.array(_CODES, "f4"))
        # A join names only its first file, and what is bad there may be valid in the next.
        flagged = _flagged_in_source(encoding)
        there = flagged.searchsorted(suspects, "right") - flagged.searchsorted(suspects)
        known |= there >= np.where(_flagged(suspects, {}, encoding), 1, counts)
        if not known.all():
            warn(
                f"{name} has values such as {suspects[~known][0]:g} that are outside the valid "
                "range in its attributes, or are its file's fill value. They are kept, as "
                "arithmetic or a join may have outdated those; make any bad values NaN, delete "
                "valid_range, valid_min and valid_max, and call drop_encoding()"
            )
        missing &= np.isin(values, suspects[known])
    if values.dtype.kind == "f" and not {"scale_factor", "add_offset"} & encoding.keys():
        marks = np.ravel(encoding.get("missing_value", []))  # Perhaps of a wider type.
        missing |= marks.dtype.kind == "f" and np.isin(values, marks.astype(values.dtype))
    return np.ma.masked_array(values, missing) if missing.any() else values


def unmasked(array: Any, name: str) -> np.ndarray:
    """A copy of any array's real values, with NaN where they are missing."""
    found = numbers(array, name) if is_stored(array) else array
    return found.astype(float).filled(np.nan) if np.ma.is_masked(found) else np.array(found)


def as_dataset(group: Any, xarray: Any, only: str | None = None) -> Any:
    """A netCDF4 Dataset as xarray would open it, or ``only`` one variable with its coordinates."""
    names = list(group.variables)
    if only is not None:
        own = group[only]
        named = (getattr(own, key, "").split() for key in ("coordinates", "grid_mapping"))
        wanted = {only, *own.dimensions, *(name for part in named for name in part)}
        names = [name for name in names if name in wanted]
    variables = {n: _as_stored(group[n], xarray) for n in names}
    return xarray.decode_cf(xarray.Dataset(variables, attrs=vars(group)))


def _as_stored(variable: Any, xarray: Any) -> Any:
    parts = variable.dimensions, _read(variable, False), vars(variable)
    return xarray.Variable(*parts, {"source": _JUST_READ})


def _unpack(stored: Any) -> Any:
    xarray = sys.modules["xarray"]
    off = dict.fromkeys(("decode_times", "decode_timedelta", "decode_coords"), False)
    return xarray.decode_cf(xarray.Dataset({"stored values": stored}), **off)["stored values"]


def _flagged(values: np.ndarray, attrs: Any, encoding: Any) -> np.ndarray:
    """What the attributes call missing, though xarray has left it."""
    unwritten = "dtype" in encoding and _never_written(values, encoding)
    return np.asarray(_out_of_range(values, attrs, encoding) | unwritten)


def _flagged_in_source(encoding: Any) -> np.ndarray:
    """The sorted values that are flagged in the file that an array came from, if it can be read."""
    with suppress(ImportError, KeyError, OSError, TypeError, ValueError):
        path, shape = Path(encoding["source"]), tuple(encoding["original_shape"])
        if max(path.stat().st_size, 8 * math.prod(shape)) <= _LARGEST_SOURCE:
            return _flagged_in_file(path, path.stat().st_mtime_ns, shape)
    return np.empty(0)


@functools.lru_cache(8)
def _flagged_in_file(path: Path, changed: int, shape: tuple[int, ...]) -> np.ndarray:
    """Variables are found by their shape, since an array may have been renamed."""
    found = [np.empty(0)]
    # From a copy in memory, because the netCDF library can crash on a file that is open twice.
    with importlib.import_module("netCDF4").Dataset("copy", memory=path.read_bytes()) as file:
        for variable in file.variables.values():
            if variable.shape == shape and np.dtype(variable.dtype).kind in "iuf":
                own = _unpack(_as_stored(variable, sys.modules["xarray"]))
                found.append(own.values[_flagged(own.values, own.attrs, own.encoding)])
    return np.sort(np.concatenate(found))


def _read(variable: Any, decode: bool = True) -> Any:
    mask, scale = variable.mask, variable.scale
    variable.set_auto_maskandscale(decode)
    try:
        return variable[...]
    finally:
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)


def _never_written(values: np.ndarray, encoding: Any) -> np.ndarray | bool:
    """xarray does not know netCDF's own fill values."""
    stored = np.dtype(encoding["dtype"])
    fill = _NEVER_WRITTEN.get(stored.str[1:])
    if fill is None or (stored.kind != "f" and {"_FillValue", "_Unsigned"} & encoding.keys()):
        return False
    step, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    rounding = max(abs(step) / 2, 1e-7 * abs(fill * step))
    return np.abs(values - np.float64(fill * step + offset)) < rounding


def _out_of_range(values: np.ndarray, attrs: Any, encoding: Any) -> np.ndarray:
    """xarray does not look at valid ranges, and leaves those of packed numbers packed."""
    ends = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    scale, offset = encoding.get("scale_factor"), encoding.get("add_offset")
    found = np.zeros(values.shape, bool)
    for sign, end in zip((-1, 1), ends if np.shape(ends) == (2,) else (), strict=False):
        limit = np.asarray(end)
        if limit.dtype.kind not in "iuf":
            continue
        if str(encoding.get("_Unsigned")).lower() == "true" and limit.dtype.kind == "i":
            limit = limit.astype(f"u{np.dtype(encoding['dtype']).itemsize}")
        packed = limit.dtype.kind in "iu" or limit.dtype == encoding.get("dtype", bool)
        if packed and (scale is not None or offset is not None):
            step = 1.0 if scale is None else float(scale)
            limit = limit + sign / 2 * (limit.dtype.kind != "f")  # Clear of rounding.
            limit, sign = limit * step + float(offset or 0), sign if step > 0 else -sign
        elif limit.dtype.kind in "iu" and limit.itemsize <= 2 and "dtype" not in encoding:
            if values.dtype.kind == "f":
                continue  # It was packed, and arithmetic has since dropped the record of how.
        elif values.dtype.kind == "f":
            limit = limit.astype(values.dtype)
        found |= values > limit if sign > 0 else values < limit
    return found
