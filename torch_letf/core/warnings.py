"""Warnings, and the message for a missing extra."""

import importlib
import inspect
import warnings
from contextvars import ContextVar
from types import ModuleType

from torch import Tensor

ONE_MEMBER = (
    "one member has all the weight; use Tempered, Hybrid(target_ess=0.5), a localization or more "
    "members"
)
"""The symptom and its remedy, for a single analysis and for a run."""

_issued: ContextVar[set[object] | None] = ContextVar("issued", default=None)

running_repeats: ContextVar[range | None] = ContextVar("running_repeats", default=None)
"""Those of the block that `monte_carlo` is running."""


class ConvergenceWarning(RuntimeWarning):
    """Some batch entries failed numerically. `Analysis.converged` says which."""


class DivergenceWarning(RuntimeWarning):
    """A filter's numbers are finite, but not to be trusted. It changes no result."""


class Once:
    """A context that can be entered many times, and lets each kind of warning through once."""

    def __init__(self) -> None:
        self._kinds: set[object] = set()

    def __enter__(self) -> None:
        self._token = _issued.set(self._kinds)

    def __exit__(self, *_: object) -> None:
        _issued.reset(self._token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    issued = _issued.get()
    if issued is not None:
        kind = message[:20] if category is UserWarning else category
        if kind in issued:
            return
        issued.add(kind)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_letf"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def distrust(name: str, entries: Tensor, words: str) -> None:
    """Issue a `DivergenceWarning` for the entries of a batch-shaped mask."""
    warn(f"{name} is not to be trusted in {name_entries(entries)}: {words}", DivergenceWarning)


def name_entries(mask: Tensor) -> str:
    """Which entries of a batch-shaped mask are set, as in "2 of 8 entries (3, 5)"."""
    found, repeats, label, block = mask.nonzero().tolist(), running_repeats.get(), "", ""
    names = [index[0] if mask.ndim == 1 else tuple(index) for index in found]
    if repeats is not None and len(repeats) > 1 and mask.shape.count(len(repeats)) == 1:
        axis = mask.shape.index(len(repeats))
        names = sorted({repeats[index[axis]] for index in found})
        label = "repeats " if len(names) > 1 else "repeat "
    elif repeats is not None:  # No one dimension of the batch is that of the repeats.
        several = f"repeats {repeats[0]} to {repeats[-1]}"
        block = f", in {several if len(repeats) > 1 else f'repeat {repeats[0]}'}"
    if mask.ndim == 0:
        return f"its only entry{block}"
    listed = ", ".join([*map(str, names[:5]), *["..."] * (len(names) > 5)])
    return f"{len(found)} of {mask.numel()} entries ({label}{listed}){block}"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"this needs {package}, from the '{extra}' extra of torch-letf; "
            f"run `pip install {package}`, or `pip install '.[{extra}]'` in a clone"
        ) from error
