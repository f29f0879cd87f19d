"""What a user's networks are shown of a step: those of `Learned`, and options that are modules."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.precision import own_dtype
from torch_letf.observation.observation import Observation
from torch_letf.step.predictor import Indirect
from torch_letf.step.types import Context, Members, Problem
from torch_letf.step.weightless import padding_of, without


def bind_module_options(problem: Problem, members: Members, context: Context) -> Context:
    """The context in which an option that is a module is called on these members."""
    batch = context.batch.asking(partial(call_network, problem, members, context))
    return Context(batch, *context[1:])


def call_network(
    problem: Problem, members: Members, context: Context, network: Callable[..., Any], *more: Tensor
) -> Any:
    """``network(ensemble, *more, observation)``, in the caller's batch shape and its own dtype."""
    batch, dtype = context.batch, input_dtype(network, members.ensemble)
    hide = partial(without, padding_of(problem), stretch=False)
    predicted = None if members.predicted is None else hide(members.predicted)
    # Copies, because a network may work in place.
    ensembles = [batch.unflatten(x).to(dtype, copy=True) for x in (hide(members.ensemble), *more)]
    shown = _shown(problem, predicted, batch, dtype)
    with context.autocast():
        return network(*ensembles, shown)


def input_dtype(network: Callable[..., Any], ensemble: Tensor) -> torch.dtype:
    """That of the network's weights, if they have only one and it cannot take another."""
    if getattr(network, "takes_any_dtype", False):
        return ensemble.dtype
    return own_dtype(network) or ensemble.dtype


def _shown(
    problem: Problem, predicted: Tensor | None, batch: Batch, dtype: torch.dtype
) -> Observation | None:
    """The observation, with a value and a variance for each entry and the members' ``predicted``.

    A value that the gate rejected is NaN. An entry that has no value at all gets its mean
    prediction: its result is thrown away, but a NaN would still reach the network's gradients.
    """
    observation, data, direct = problem.observation, problem.data, problem.predictor.direct
    if observation is None or data is None or predicted is None:
        return None
    value, variance = data.with_gaps(), None
    if data.present is not None:
        spare = predicted.detach().mean(1) if predicted.shape[2] == value.shape[1] else data.value
        value = value.where(data.present.any(1, keepdim=True), spare)
    if observation.variance is not None and data.deviation is not None:
        variance = batch.unflatten(data.deviation.square().expand_as(value)).to(dtype)
    shown = observation.with_numbers(batch.unflatten(value).to(dtype, copy=True), variance)
    if direct is not None and callable(shown.operator):
        shown.operator = Indirect(shown.operator, batch, direct)
    shown.predicted = batch.unflatten(predicted).to(dtype, copy=True)  # type: ignore[attr-defined]
    return shown
