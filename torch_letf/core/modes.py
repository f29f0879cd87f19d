"""Whether torch is running the code or tracing it, and what code may do in each case."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

compiling = torch.compiler.is_compiling
"""Whether ``torch.compile`` or ``torch.export`` is recording the code."""

transformed = torch._C._are_functorch_transforms_active
"""Whether the code runs inside ``vmap`` or another transform of ``torch.func``."""

_WITHOUT_BOOKKEEPING = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)
_TINY = 256  # So few numbers take longer to rearrange than to read in any order.


def traced() -> bool:
    """Whether Python must not look at the numbers in a tensor."""
    return compiling() or transformed()


def maybe(mask: Tensor) -> bool:
    """False if ``mask`` is known to be all False. It guards work that then changes nothing."""
    return traced() or bool(mask.any())


def recording(*tensors: Tensor | None) -> bool:
    """Whether a gradient may be asked for. Under ``vmap``, ``requires_grad`` does not tell."""
    if not torch.is_grad_enabled():
        return False
    return transformed() or any(x is not None and x.requires_grad for x in tensors)


def unrecorded(*tensors: Tensor | None) -> AbstractContextManager[Any]:
    """A context for work on these tensors alone, which is a sixth faster if they are small.

    If none needs a gradient, it skips autograd's bookkeeping as inference mode does. But its
    results are ordinary tensors, which may later take part in training.
    """
    if traced() or recording(*tensors) or type(tensors[0]) is not Tensor:
        return nullcontext()
    return _WITHOUT_BOOKKEEPING()


def static(function: F) -> F:
    """Let the compiler call ``function`` while it traces, and keep the result as a constant.

    This is ``torch.compiler.assume_constant_result``, which would load the compiler on import.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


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


def surely(condition: bool) -> bool:
    """Whether a condition on sizes holds for every size that the compiled program may meet."""
    return torch.fx.experimental.symbolic_shapes.statically_known_true(condition)


def in_plain_mode(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function free of the caller's fake tensors and transforms, which are per thread."""
    if not traced():
        with torch.inference_mode(False):  # Its tensors may later take part in training.
            return function(*arguments)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def repeated(
    step: Callable[..., Sequence[Tensor]], count: int, state: Sequence[Tensor], recorded: bool
) -> Sequence[Tensor]:
    """Apply ``step`` so many times. The compiler gets a loop, where it would unroll Python's.

    It cannot differentiate such a loop, so it gets none if the steps are ``recorded``.
    """
    looped = torch.compiler.is_dynamo_compiling() and not (recorded or transformed()) and count > 1
    if looped and hasattr(torch, "while_loop"):
        across = is_flipped(state[0])  # The loop keeps this layout, and else makes its own.

        def turned(parts: Sequence[Tensor]) -> list[Tensor]:
            return [flipped(x) if across else x for x in parts]

        def carried(parts: Sequence[Tensor]) -> list[Tensor]:
            return [x.clone(memory_format=torch.contiguous_format) for x in turned(parts)]

        ends = torch.while_loop(
            lambda i, *_: i < count,
            lambda i, *x: (i + 1, *carried(step(*turned(x)))),
            (torch.zeros((), dtype=torch.int64, device="cpu"), *carried(state)),
        )
        return turned(ends[1:])
    for _ in range(count):
        state = tuple(step(*state))
    return state


def stored(tensor: Tensor, across: bool = True) -> Tensor:
    """Make the compiler keep a tensor, which it would compute again in each loop that reads it.

    Those loops then run ``across`` the problems, or else along the last axis.
    """
    if not torch.compiler.is_dynamo_compiling() or transformed():
        return tensor
    tensor = (flipped(tensor) if across else tensor).contiguous()
    tensor = tensor.as_strided(tensor.shape, tensor.stride())
    return flipped(tensor) if across else tensor


def selector(mask: Tensor, like: Tensor) -> Tensor:
    """A mask for many numbers each. A compiled loop reads it far faster in the dtype of those."""
    return stored(mask.to(like.dtype)) > 0 if torch.compiler.is_dynamo_compiling() else mask


def packed(tensor: Tensor) -> Tensor:
    """Contiguous, unless it is tiny or the compiler is to choose the layout."""
    return tensor if compiling() or tensor.numel() <= _TINY else tensor.contiguous()


def flipped(tensor: Tensor) -> Tensor:
    """A view with the axes in reverse order."""
    return tensor.permute(tuple(range(tensor.ndim))[::-1])


def is_flipped(tensor: Tensor) -> bool:
    """Whether its numbers lie in memory as those of a `flipped` tensor do."""
    return flipped(tensor).is_contiguous() and not tensor.is_contiguous()
