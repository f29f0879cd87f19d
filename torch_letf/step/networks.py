"""What a user's networks are shown of a step: those of `Learned`, and options that are modules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import own_dtype
from torch_letf.step.types import Indirect, Members, Step


def about(step: Step, members: Members) -> Step:
    """The step, in which an option that is a module is called on these members."""
    return step._replace(batch=step.batch.asking(lambda option: consult(option, step, members)))


def consult(network: Callable[..., Any], step: Step, members: Members, *more: Tensor) -> Any:
    """``network(ensemble, *more, observation)``, in the caller's batch shape and its own dtype."""
    dtype = input_dtype(network, members.ensemble)
    # Copies, because a network may work in place.
    ensembles = [step.batch.unflatten(x).to(dtype, copy=True) for x in (members.ensemble, *more)]
    shown = _shown(step, members.predicted, dtype)
    with step.autocast():
        return network(*ensembles, shown)


def input_dtype(network: Callable[..., Any], ensemble: Tensor) -> torch.dtype:
    """That of the network's weights, if they have only one and it cannot take another."""
    if getattr(network, "takes_any_dtype", False):
        return ensemble.dtype
    return own_dtype(network) or ensemble.dtype


def _shown(step: Step, predicted: Tensor | None, dtype: torch.dtype) -> Observation | None:
    """The observation, with a value and a variance for each entry and the members' ``predicted``.

    A value that the gate rejected is NaN. An entry that has no value at all gets its mean
    prediction: its result is thrown away, but a NaN would still reach the network's gradients.
    """
    data, unflatten = step.data, step.batch.unflatten
    if step.observation is None or data is None or predicted is None:
        return None
    value, variance = data.value, None
    if data.present is not None:
        value = value.where(data.present, torch.nan)
        value = value.where(data.present.any(1, keepdim=True), predicted.detach().mean(1))
    if step.observation.variance is not None and data.deviation is not None:
        variance = unflatten(data.deviation.square().expand_as(value)).to(dtype)
    shown = step.observation.with_numbers(unflatten(value).to(dtype, copy=True), variance)
    if step.direct is not None and callable(shown.operator):
        shown.operator = Indirect(shown.operator, step.batch, step.direct)
    shown.predicted = unflatten(predicted).to(dtype, copy=True)  # type: ignore[attr-defined]
    return shown
