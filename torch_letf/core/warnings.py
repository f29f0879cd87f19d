"""Warnings, and the message for a missing extra."""

import importlib
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

from torch import Tensor

_issued: ContextVar[set[type[Warning]] | None] = ContextVar("issued", default=None)


class ConvergenceWarning(RuntimeWarning):
    """Some batch entries failed numerically. `Analysis.converged` says which."""


@contextmanager
def skipping(issued: set[type[Warning]]) -> Iterator[None]:
    """Skip the kinds of warning in ``issued``, and add to it those that are issued now."""
    token = _issued.set(issued)
    try:
        yield
    finally:
        _issued.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    issued = _issued.get()
    if issued is not None:
        if category in issued:
            return
        issued.add(category)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torch_letf"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(converged: Tensor, source: object, advice: str) -> None:
    """Issue a `ConvergenceWarning` if any entry of ``converged`` is False."""
    if not converged.all():
        count = f"{int((~converged).sum())} of {converged.numel()}"
        warn(f"{type(source).__name__} failed in {count} entries. {advice}", ConvergenceWarning)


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
