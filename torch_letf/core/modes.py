"""Whether torch is running the code or tracing it, and what code may do in each case."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_letf.core.private import has_fake_tensors, in_forward_mode, transformed

T = TypeVar("T")


class _Capture(threading.local):  # The compiler can follow this, but not a context variable.
    on = False


_CAPTURE = _Capture()


def capturing() -> bool:
    """Whether a capturable filter is at work: torch's own operators alone, in a fixed sequence."""
    return _CAPTURE.on


def call_capturing(function: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
    """Call a function in that mode."""
    return _call_with_capture(True, function, *arguments, **keywords)


def _call_with_capture(
    on: bool, function: Callable[..., T], /, *arguments: Any, **keywords: Any
) -> T:
    before, _CAPTURE.on = _CAPTURE.on, on
    try:
        return function(*arguments, **keywords)
    finally:
        _CAPTURE.on = before


def compiling() -> bool:
    """Whether ``torch.compile`` or ``torch.export`` is recording the code in this thread."""
    if not torch.compiler.is_compiling():  # This is true in all threads while any one compiles.
        return False
    return torch.compiler.is_dynamo_compiling() or has_fake_tensors()


def exporting() -> bool:
    """Whether ``torch.export`` is."""
    if not hasattr(torch.compiler, "is_exporting"):
        return compiling() and not torch.compiler.is_dynamo_compiling()
    return compiling() and torch.compiler.is_exporting()


def traced() -> bool:
    """Whether Python must not look at the numbers in a tensor."""
    return _CAPTURE.on or transformed() or (torch.compiler.is_compiling() and compiling())


def may_be_true(mask: Tensor) -> bool:
    """False if ``mask`` is known to be all False. It guards work that then changes nothing."""
    return traced() or bool(mask.any())


def needs_grad(*tensors: Tensor | None) -> bool:
    """Whether a gradient may be asked for. Under ``vmap``, ``requires_grad`` does not tell."""
    if not torch.is_grad_enabled():
        return False
    for x in tensors:
        if x is not None and x.requires_grad:
            return True
    # A capturable filter's exported program may be differentiated, whatever its example was.
    return transformed() or (_CAPTURE.on and (exporting() if compiling() else in_forward_mode()))


def concrete(value: Any) -> Any:
    """A number, or nested tuples, with the program specialised to any that is symbolic.

    The compiler makes a size or a number symbolic once it has seen it change. A `static` function
    cannot take such a one, and a Python loop cannot be that long.
    """
    if not compiling():
        return value
    if isinstance(value, tuple):
        return tuple([concrete(part) for part in value])
    if isinstance(value, int | float | torch.SymInt | torch.SymFloat):
        return torch.fx.experimental.symbolic_shapes.guard_scalar(value)
    return value


def in_plain_mode(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function free of the caller's fake tensors and transforms, which are per thread."""
    if not (compiling() or transformed()):
        with torch.inference_mode(False):  # Its tensors may later take part in training.
            return _call_with_capture(False, function, *arguments)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()
