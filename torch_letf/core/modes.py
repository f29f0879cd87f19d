"""Keeping autocast, the compiler and other kinds of derivative out of the filters."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast is off."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def exact_backward(backward: Callable[..., Any]) -> Any:
    """Keep autocast out of a hand-written backward pass."""

    @wraps(backward)
    def wrapper(ctx: Any, grad: Tensor) -> Any:
        with full_precision(grad.device):
            return backward(ctx, grad)

    return wrapper


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Keep ``torch.compile`` out of a function whose control flow depends on the data.

    ``torch.compiler.disable`` as a decorator would load the compiler on import.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


def backward_only(result: Tensor) -> Tensor:
    """``result``, refusing forward mode and second derivatives.

    Both would take a solver's output for a constant, and give a wrong number in silence.
    """
    if forward_ad._current_level >= 0:
        raise NotImplementedError("filters have no forward-mode derivative; use backward()")
    if result.grad_fn is not None:
        result.grad_fn.register_prehook(_refuse_a_graph)
    return result


def _refuse_a_graph(_: object) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "filters have no second derivative; leave out create_graph=True, which torch.func, "
            "jvp and hessian also set"
        )
