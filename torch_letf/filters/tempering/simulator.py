"""What can be seen of a simulator without running it."""

import dis
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LIBRARIES = "torch", "torch_letf", "numpy", "scipy"  # An upgrade changes no simulator.


def traits_of(x: Any, visited: dict[int, Any], whole: bool = True) -> Iterator[Any]:
    """The code that ``x`` runs and the numbers that it holds, in a fixed order.

    Lists and text are left out, since they often hold a log or a temporary folder. So are an
    object's ``whole`` numbers, which often count its calls.
    """
    parts: Any = ()
    if isinstance(x, float | Tensor) or (whole and isinstance(x, int)):
        yield x
    elif isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biuf":
        yield torch.from_numpy(np.array(x, float))
    elif isinstance(x, CodeType):
        yield x.co_code, x.co_names
        parts = x.co_consts
    elif isinstance(x, tuple):
        parts = x
    elif id(x) not in visited:
        visited[id(x)] = x
        parts, whole = _parts_of(x, whole)
    for part in parts:
        yield from traits_of(part, visited, whole)


def _parts_of(x: Any, whole: bool) -> tuple[Any, bool]:
    if isinstance(x, dict):
        return tuple(x.values()), False
    if isinstance(x, partial):
        return (x.func, x.args, *x.keywords.values()), True
    if type(x) is MethodType:
        return (x.__func__, getattr(x.__self__, "__dict__", None)), False
    if type(x) is FunctionType and str(x.__module__).partition(".")[0] not in _LIBRARIES:
        return (x.__code__, x.__defaults__, *_values_read(x)), True
    if callable(x) and type(x) is not FunctionType and not isinstance(x, type):
        methods = type(x).__call__, getattr(type(x), "forward", None)
        return (*methods, getattr(x, "__dict__", None)), False
    return (), whole


def _values_read(function: FunctionType) -> Iterator[Any]:
    """Those from outside it, but for the ones that it assigns itself."""
    code, outside = function.__code__, dict(function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            outside[name] = cell.cell_contents
    steps, codes = [], [code]
    for part in codes:  # With the functions and comprehensions within it.
        steps += [(x.opname, x.argval) for x in dis.get_instructions(part)]
        codes += [x for x in part.co_consts if isinstance(x, CodeType)]
    assigned = {name for step, name in steps if step in ("STORE_GLOBAL", "STORE_DEREF")}
    names = [*code.co_freevars, *(name for step, name in steps if step == "LOAD_GLOBAL")]
    return (outside.get(name) for name in dict.fromkeys(names) if name not in assigned)
