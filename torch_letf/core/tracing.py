"""How code that looks at its numbers takes part in ``compile``, ``export`` and ``torch.func``.

A *routine* is a function of tensors with one row a problem, followed by plain numbers, that returns
such tensors. It may loop and branch as it likes. Eager mode simply calls it. The compiler sees one
opaque operator, and ``vmap`` folds its dimension into the rows.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from torch_letf.core.modes import capturing, compiling, exporting, needs_grad, traced, transformed
from torch_letf.core.precision import cast_like, needs_widening, without_autocast
from torch_letf.core.private import below_autograd, in_forward_mode, is_vectorized

Tensors: TypeAlias = Sequence[Tensor]
Routine: TypeAlias = Callable[..., Tensors]
F = TypeVar("F", bound=Routine)

_ROUTINES: dict[str, Routine] = {}
_UNLESS = "unless they are built with capturable=True, and smoothed only with lag=; do that, or"
_NO_SECOND_DERIVATIVE = f"filters have no second derivative {_UNLESS} differentiate them only once"
NO_FORWARD_MODE = f"filters have no forward-mode derivative {_UNLESS} use backward()"

# An operator writes into its results. With a string or a list among its arguments, a compiled
# program would need C++ headers that take longer to read than all of its own code.
_INPUTS, _SETTINGS = 9, 3
_SLOTS = [
    *(f"Tensor? input_{index}" for index in range(_INPUTS)),
    *(f"float? setting_{index}" for index in range(_SETTINGS)),
    *(f"Tensor({alias}!)? result_{alias}=None" for alias in "abcd"),
]
# A routine reads its mask on the host, so a CUDA graph has to leave it out.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_library = torch.library.Library("torch_letf", "FRAGMENT")


def routine(function: F) -> F:
    """Register a routine. Exported programs call it by its name, so that must not change."""
    name = function.__name__
    _ROUTINES[name] = function
    for overload in (name, name + "_backward"):
        operator = f"patch.{overload}"
        _library.define(f"{operator}(Tensor rare, {', '.join(_SLOTS)}) -> ()", tags=_TAGS)
        _library.impl(operator, partial(_operator, overload), "CompositeExplicitAutograd")
        _library.impl(operator, lambda *_: None, "Meta")
    return function


def constant(function: Callable[..., Tensors], *arguments: Any) -> Tensors:
    """Call a function of rows at full precision, and give its results no derivative.

    The compiler traces it, so it must branch on its numbers only inside a routine.
    """
    if transformed() and not compiling():
        return _Folded.apply(function, *arguments)
    like = next(x for x in arguments if isinstance(x, Tensor) and x.is_floating_point())
    wide = needs_widening(like)
    if compiling():  # An exported program may be run with gradients on.
        arguments = tuple([x.detach() if isinstance(x, Tensor) else x for x in arguments])
    # Skipping autograd's bookkeeping, as inference mode does, makes small tensors a sixth faster.
    # But these results are ordinary tensors, which may later take part in training.
    skip = below_autograd if not traced() and type(like) is Tensor else nullcontext
    with torch.no_grad(), without_autocast(like.device), skip():
        if not wide:
            return function(*arguments)
        widened = [
            x.double() if isinstance(x, Tensor) and x.is_floating_point() else x for x in arguments
        ]
        return [cast_like(result, like) for result in function(*widened)]


def patch(
    rare: Tensor,
    common: Callable[[], Tensors],
    function: Routine,
    inputs: Tensors,
    *settings: float,
) -> Tensors:
    """The results of ``common()``, with those of a routine in the ``rare`` rows.

    It is differentiable. Without gradients it may write into those results.
    """
    if traced():
        return _traced(function.__name__, settings, rare, common(), inputs)
    rows = rare.nonzero()
    if rows.shape[0] == 0:
        return common()
    if rows.shape[0] == rare.shape[0]:
        return function(*inputs, *settings)
    return _with_rows(rows[:, 0], common(), function, inputs, settings, torch.is_grad_enabled())


def opaque(function: Routine, like: Tensors, inputs: Tensors, *settings: float) -> Tensors:
    """Call a routine on all rows. ``like`` has the results' shapes and dtypes. Differentiable."""
    if not traced():
        return function(*inputs, *settings)
    rows = torch.ones(inputs[0].shape[0], dtype=torch.bool, device=inputs[0].device)
    return _traced(function.__name__, settings, rows, [torch.zeros_like(x) for x in like], inputs)


def with_derivative(
    value: Tensor, inputs: Tensors, derivative: Routine, saved: Tensors, *settings: float
) -> Tensor:
    """Tie a `constant` to inputs whose gradients are ``derivative(grad, *saved, *settings)``."""
    if not needs_grad(*inputs):
        return value
    if not traced():
        saved = [x.clone() if x.is_inference() else x for x in saved]
    tensors = _distinct(value, *inputs, *saved)
    return _Derived.apply(derivative.__name__, settings, len(inputs), *tensors)


def differentiable_once(result: Tensor) -> Tensor:
    """``result``, refusing the derivatives that would take a solver's output for a constant."""
    if capturing():
        return result
    if compiling():  # The compiler refuses a second derivative itself.
        return _exported(result) if exporting() else result
    if in_forward_mode():
        raise NotImplementedError(NO_FORWARD_MODE)
    if transformed():
        return _Once.apply(result) if torch.is_grad_enabled() else result
    if result.grad_fn is not None:
        result.grad_fn.register_prehook(_refuse_a_graph)
    return result


def _distinct(*tensors: Tensor) -> Tensors:
    """The compiler refuses an autograd function that is given one tensor twice."""
    return [x.view_as(x) for x in tensors] if compiling() else tensors


def _with_rows(
    rows: Tensor,
    results: Tensors,
    function: Routine,
    inputs: Tensors,
    settings: Sequence[float],
    copy: bool = True,
) -> list[Tensor]:
    found = function(*(x.index_select(0, rows) for x in inputs), *settings)
    put = Tensor.index_copy if copy else Tensor.index_copy_
    return [put(old, 0, rows, new) for old, new in zip(results, found, strict=True)]


def _traced(
    name: str, settings: Sequence[float], rare: Tensor, results: Tensors, inputs: Tensors
) -> Tensors:
    if capturing():
        raise NotImplementedError(f"{name} has no form for a filter with capturable=True")
    if needs_grad(*results, *inputs):
        return _Patched.apply(name, settings, len(results), rare, *_distinct(*results, *inputs))
    return _call(name, settings, len(results), rare, *results, *inputs)


def _call(name: str, settings: Sequence[float], count: int, rare: Tensor, *rest: Tensor) -> Tensors:
    if transformed() and not compiling():
        return _Folded.apply(partial(_call, name, settings, count), rare, *rest)
    call = getattr(torch.ops.torch_letf.patch, name) if compiling() else partial(_operator, name)
    results = [x.detach().clone(memory_format=torch.contiguous_format) for x in rest[:count]]
    inputs, numbers = [x.detach() for x in rest[count:]], [float(x) for x in settings]
    call(rare, *_padded(inputs, _INPUTS), *_padded(numbers, _SETTINGS), *results)
    return tuple(results)


def _padded(values: Sequence[Any], slots: int) -> list[Any]:
    assert len(values) <= slots
    return [*values, *[None] * (slots - len(values))]


def _operator(name: str, rare: Tensor, *slots: Any) -> None:
    count = int(rare.count_nonzero() if rare.numel() != 1 else rare)
    if count == 0:
        return
    groups = slots[:_INPUTS], slots[_INPUTS:][:_SETTINGS], slots[_INPUTS + _SETTINGS :]
    inputs, settings, results = ([x for x in group if x is not None] for group in groups)
    forward = name.removesuffix("_backward")
    function = _ROUTINES.get(name) or partial(_gradients, forward, len(results))
    with without_autocast(rare.device):
        if count < rare.numel():
            _with_rows(rare.nonzero()[:, 0], results, function, inputs, settings, copy=False)
            return
        for result, found in zip(results, function(*inputs, *settings), strict=True):
            result.copy_(found)


def _gradients(name: str, count: int, *arguments: Any) -> Tensors:
    """From the inputs of the routine ``name`` and its results' gradients, to the inputs'."""
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    settings = arguments[len(tensors) :]
    _, pull_back, *_ = torch.func.vjp(
        lambda *inputs: tuple(_ROUTINES[name](*inputs, *settings)), *tensors[:count]
    )
    return pull_back(tuple(tensors[count:]))


@torch.library.custom_op("torch_letf::exported_filters_have_no_gradient", mutates_args=())
def _exported(result: Tensor) -> Tensor:
    """Export keeps no hand-written derivative. This has none, so a backward pass stops at it."""
    return result.clone()


_exported.register_fake(lambda result: torch.empty_like(result))


def _refuse_a_graph(_: object) -> None:
    if torch.is_grad_enabled():
        raise NotImplementedError(f"{_NO_SECOND_DERIVATIVE}, and leave out create_graph=True")


class _Folded(torch.autograd.Function):
    """A function of rows without a derivative, which sees plain tensors under any transform."""

    @staticmethod
    def forward(function: Callable[..., Tensors], *arguments: Any) -> Tensors:
        return tuple(x.clone() for x in constant(function, *arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensors) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(NO_FORWARD_MODE)

    @staticmethod
    def vmap(info: Any, dims: Sequence[int | None], function: Any, *arguments: Any) -> Any:
        size = info.batch_size

        def folded(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return (x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

        results = _Folded.apply(function, *map(folded, arguments, dims[1:]))
        return tuple(x.unflatten(0, (size, len(x) // size)) for x in results), (0,) * len(results)


class _Patched(torch.autograd.Function):
    """`patch` while tracing. The backward pass runs the routine again on the rare rows."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, settings: Any, count: int, rare: Tensor, *rest: Tensor) -> Tensors:
        return _call(name, settings, count, rare, *rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensors) -> None:
        ctx.routine, ctx.settings, count, rare, *rest = inputs
        ctx.save_for_backward(rare, *rest[count:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        rare, *inputs = ctx.saved_tensors
        common = [g.masked_fill(rare.view(-1, *(1,) * (g.ndim - 1)), 0.0) for g in grads]
        zeros = [torch.zeros_like(x) for x in inputs]
        name = ctx.routine + "_backward"
        found = _call(name, ctx.settings, len(zeros), rare, *zeros, *inputs, *grads)
        return None, None, None, None, *common, *found


class _Derived(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, settings: Any, count: int, value: Tensor, *rest: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.routine, ctx.settings, count, _, *rest = inputs
        ctx.shapes = [x.shape for x in rest[:count]]
        ctx.save_for_backward(*rest[count:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if not compiling() and is_vectorized(grad):
            raise NotImplementedError(
                "this filter's backward pass cannot be vectorized; use torch.func.jacrev, or "
                "build it with capturable=True"
            )
        saved, like = ctx.saved_tensors, [grad.new_empty(shape) for shape in ctx.shapes]
        derivative = partial(_derivative, ctx.routine, ctx.settings, len(like))
        found = constant(derivative, *like, grad, *saved)
        return None, None, None, None, *found, *(None for _ in saved)


def _derivative(name: str, settings: Sequence[float], count: int, *tensors: Tensor) -> Tensors:
    return opaque(_ROUTINES[name], tensors[:count], tensors[count:], *settings)


class _Once(torch.autograd.Function):
    """``torch.func`` always records its backward pass, so the refusal waits for its derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(result: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _Never.apply(grad, *ctx.saved_tensors)


class _Never(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(grad: Tensor, result: Tensor) -> Tensor:
        return grad.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise NotImplementedError(_NO_SECOND_DERIVATIVE)
