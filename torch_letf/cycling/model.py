"""Calling a user's model for one interval."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.batch import keep
from torch_letf.core.labels import call_and_read
from torch_letf.core.precision import cast_like, own_dtype
from torch_letf.core.private import has_hooks, tree_map_only
from torch_letf.observation.labelled import check_order, names_of
from torch_letf.step.failures.reruns import call_without_nan_gradients

Model = Callable[..., ArrayLike]


class Interval(NamedTuple):
    """The time that leads up to one observation. The model gets ``(z, *span, *inputs)``.

    Attributes:
        span: ``(t0, t1)``, or nothing.
        inputs: ``(u,)``, or nothing.
        cast: Whether the arrays in ``inputs`` take the dtype of the states.
        empty: Whether no time passes in any entry, so that the model is not called.
        idle: The entries in which none passes, ``(...)``. None is no entry.
        padded: Those of them that have no observation either.
    """

    span: tuple[Any, ...] = ()
    inputs: tuple[Any, ...] = ()
    cast: bool = True
    empty: bool = False
    idle: Tensor | None = None
    padded: Tensor | None = None


def propagate(model: Model, states: Tensor, interval: Interval) -> Tensor:
    """Advance the states. A user's model may overwrite its argument, and later its result."""
    if interval.empty:
        return states
    if interval.idle is None:
        return _called(model, states, interval)
    # The model moves idle entries too. Neither that nor a crash in it may reach a gradient.
    given = keep(interval.idle, states.detach(), states)
    return keep(
        interval.idle,
        states,
        call_without_nan_gradients(lambda z: _called(model, z, interval), given),
    )


def arguments_for(
    model: Callable[..., Any], states: Tensor, interval: Interval, foreign: bool = True
) -> list[Any]:
    """The states, the span and the inputs. A ``foreign`` model gets copies in its own dtype."""
    dtype = (own_dtype(model) if foreign else None) or states.dtype

    def copied(x: Tensor) -> Tensor:
        follows = interval.cast and x.ndim > 0 and x.dtype == states.dtype
        return x.to(dtype if follows else x.dtype, copy=True)

    span = [t.clone() if isinstance(t, Tensor) else t for t in interval.span]
    inputs = interval.inputs and tree_map_only(Tensor, copied, interval.inputs)
    return [states.to(dtype, copy=foreign), *span, *inputs]


def _called(model: Model, states: Tensor, interval: Interval) -> Tensor:
    foreign = not _is_built_in(model)
    arguments = arguments_for(model, states, interval, foreign)
    result = as_tensor(model(*arguments), "the model's result")
    if result.shape != states.shape:
        raise ValueError(
            f"model maps shape {tuple(states.shape)} to {tuple(result.shape)}; it must return "
            "the shape that it is given, with the components last"
        )
    return cast_like(result.clone() if foreign else result, states)


def _is_built_in(model: Model) -> bool:
    """The package's own models take any dtype, and write into no tensor that a caller has."""
    own = isinstance(model, nn.Module) and type(model).__module__.startswith("torch_letf.models.")
    return own and not has_hooks(model) and "forward" not in model.__dict__  # type: ignore[arg-type]


def keeping_order(model: Model, ensemble: ArrayLike) -> Model:
    """The model, refusing a result that has a labelled ensemble's components in another order."""
    names = names_of(ensemble)

    def checked(result: Any) -> Any:
        check_order(names, names_of(result), "the model's result", "the ensemble")
        return result

    return (
        partial(call_and_read, model, checked)
        if names and not isinstance(model, nn.Module)
        else model
    )
