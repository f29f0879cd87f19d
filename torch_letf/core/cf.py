"""What the CF conventions say about stored numbers: fill values, packing and valid ranges."""

import sys
from typing import Any

import numpy as np

from torch_letf.core.warnings import warn

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
# What netCDF puts where no number was stored, unless a variable has a _FillValue of its own.
_NEVER_WRITTEN = dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_NEVER_WRITTEN |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_NEVER_WRITTEN |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}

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
    if any(key in array.attrs for key in _PACKING):  # It was opened with mask_and_scale=False.
        xarray, stored = sys.modules["xarray"], getattr(array, "variable", array)
        dataset = xarray.Dataset({"stored values": stored.to_base_variable()})
        off = dict.fromkeys(("decode_times", "decode_timedelta", "decode_coords"), False)
        array = xarray.decode_cf(dataset, **off)["stored values"]
    values, from_file = array.values, "dtype" in array.encoding
    missing = _out_of_range(values, array.attrs, array.encoding)
    if missing.any() and not from_file:  # Arithmetic keeps the attributes, true or not.
        stale = 2 * missing.sum() > np.isfinite(values).sum()
        warn(
            f"{name} has {missing.sum()} value(s) outside the valid range in its attributes"
            + (", so the range is taken to be out of date" if stale else ", which count as missing")
            + "; make such values NaN, and delete valid_range, valid_min and valid_max"
        )
        missing &= not stale
    if from_file:
        missing |= _never_written(values, array.encoding)
        if values.dtype.kind == "f" and not {"scale_factor", "add_offset"} & array.encoding.keys():
            marks = np.ravel(array.encoding.get("missing_value", []))  # Perhaps of a wider type.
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
    variables = {n: (group[n].dimensions, _read(group[n], False), vars(group[n])) for n in names}
    return xarray.decode_cf(xarray.Dataset(variables, attrs=vars(group)))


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
