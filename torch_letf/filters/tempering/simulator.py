"""What can be seen of a simulator without running it.

Running it again would show more, but costs a step, and proves nothing if it has noise of its own.
"""

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.labels import is_pandas, is_xarray

_LIBRARIES = "torch", "torch_letf", "numpy", "scipy"  # An upgrade changes no simulator.
_LARGEST = 2**29  # In bytes. A larger xarray variable may be on a disk, and is not loaded.


def traits_of(simulator: Any) -> Iterator[Any]:
    """The code that it runs and the numbers and dates that it holds, in a fixed order.

    Lists and text are left out, since they often hold a log or a temporary folder. So are an
    object's whole numbers, which often count its calls. Of a class or a module of the user's own,
    only what the code names counts.
    """
    visited: dict[int, Any] = {}
    found, done = [simulator], set[tuple[Any, str]]()
    while found:
        yield from _traits(tuple(found), visited, True)
        steps = [s for x in visited.values() if type(x) is FunctionType for s in _steps_of(x)]
        names = {name for step, name in steps if step in ("LOAD_ATTR", "LOAD_METHOD")}
        names -= {name for step, name in steps if step == "STORE_ATTR"}
        names |= {"__init__", "__post_init__"}
        spaces = [x for x in visited.values() if isinstance(x, type | ModuleType) and _is_own(x)]
        new = [(x, n) for x in spaces for n in sorted(names & vars(x).keys()) if (x, n) not in done]
        done.update(new)
        found = [vars(x)[name] for x, name in new]


def _traits(x: Any, visited: dict[int, Any], whole: bool) -> Iterator[Any]:
    parts: Any = ()
    if isinstance(x, Tensor) and x.layout != torch.strided:
        entries = x.detach().to_sparse_coo().coalesce()
        parts = entries.indices(), entries.values()
    elif isinstance(x, float | Tensor) or (whole and isinstance(x, int)):
        yield x
    elif isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biuf":
        yield torch.from_numpy(np.array(x, float))
    elif isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "mM":
        yield x.dtype.str, np.asarray(x).tobytes()
    elif _is_time(x):
        yield str(x)
    elif isinstance(x, CodeType):
        yield x.co_code, x.co_names
        parts = x.co_consts
    elif isinstance(x, tuple):
        parts = x
    elif id(x) not in visited:
        visited[id(x)] = x
        parts, whole = _parts_of(x, whole)
    for part in parts:
        yield from _traits(part, visited, whole)


def _is_time(x: Any) -> bool:
    """One date, period, duration or offset, of Python, pandas or cftime."""
    kind = type(x)
    dated = hasattr(kind, "strftime") or hasattr(kind, "rollforward") or isinstance(x, timedelta)
    return dated and not hasattr(kind, "__len__") and not _is_own(kind)


def _parts_of(x: Any, whole: bool) -> tuple[Any, bool]:
    kind = type(x)
    if isinstance(x, dict):
        return tuple(x.values()), False
    if isinstance(x, partial):
        return (x.func, x.args, *x.keywords.values()), True
    if kind is MethodType:
        return (x.__func__, *_contents(x.__self__)), False
    if kind in (staticmethod, classmethod, property):
        return (x.fget if kind is property else x.__func__,), True
    if kind is FunctionType:
        if _is_library(x):
            return (), whole
        return (x.__code__, x.__defaults__, *(x.__kwdefaults__ or {}).values(), *_read_by(x)), True
    if isinstance(x, type):
        return (*x.__bases__, *_entries(x)) if _is_own(x) else (), whole
    if callable(x):
        return (*_entries(kind), *_contents(x)), False
    if _is_own(kind) or kind.__name__ in ("SimpleNamespace", "Namespace"):
        return _contents(x), False
    return _arrays_in(x), whole


def _entries(kind: type) -> tuple[Any, ...]:
    """The methods by which an object is called."""
    return kind.__call__, getattr(kind, "forward", None)


def _contents(x: Any) -> tuple[Any, ...]:
    """An object's class and attributes."""
    if isinstance(x, type):
        return (x,)
    members = [m for kind in type(x).__mro__ if _is_own(kind) for m in vars(kind).values()]
    slots = [getattr(x, m.__name__, None) for m in members if type(m) is MemberDescriptorType]
    return type(x), getattr(x, "__dict__", None), *slots


def _arrays_in(x: Any) -> list[Any]:
    """Of pandas, xarray or a sparse matrix of SciPy."""
    if hasattr(type(x), "asi8"):  # An index of dates, periods or durations.
        return [x.asi8]
    if is_pandas(x):
        columns = [column for _, column in x.items()] if x.ndim > 1 else [x]
        numbers = [c.to_numpy(float, na_value=np.nan) for c in columns if c.dtype.kind in "biuf"]
        return [*numbers, x.index, *(c.array for c in columns if c.dtype.kind in "mM")]
    if is_xarray(x):
        arrays = x.variables.values() if hasattr(type(x), "data_vars") else [x, *x.coords.values()]
        return [array.values for array in arrays if array.nbytes <= _LARGEST]
    if hasattr(type(x), "tocoo"):
        entries = x.tocsr().sorted_indices()  # SciPy may sort them in place at any time.
        return [entries.data, entries.indices, entries.indptr]
    return []


def _is_library(function: FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] in _LIBRARIES


def _is_own(space: type | ModuleType) -> bool:
    """Not of Python or an installed package, whose loggers and bars hold the time of day."""
    name = str(space.__module__ if isinstance(space, type) else space.__name__)
    file = str(getattr(sys.modules.get(name), "__file__", ""))
    known = name.partition(".")[0] in {*_LIBRARIES, *sys.stdlib_module_names}
    return name == "__main__" or not (known or "site-packages" in file or "dist-packages" in file)


def _steps_of(function: FunctionType) -> list[tuple[str, Any]]:
    """Its instructions, with those of the functions and comprehensions within it."""
    steps, codes = [], [] if _is_library(function) else [function.__code__]
    for part in codes:
        steps += [(x.opname, x.argval) for x in dis.get_instructions(part)]
        codes += [x for x in part.co_consts if isinstance(x, CodeType)]
    return steps


def _read_by(function: FunctionType) -> Iterator[Any]:
    """The values from outside it, but for the ones that it assigns itself."""
    code, outside, steps = function.__code__, dict(function.__globals__), _steps_of(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            outside[name] = cell.cell_contents
    assigned = {name for step, name in steps if step in ("STORE_GLOBAL", "STORE_DEREF")}
    names = [*code.co_freevars, *(name for step, name in steps if step == "LOAD_GLOBAL")]
    return (outside.get(name) for name in dict.fromkeys(names) if name not in assigned)
