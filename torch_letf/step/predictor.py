"""An observation's operator, as a function of flat ensembles."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.uploads import upload_once
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located, Operator, as_positions, predict
from torch_letf.step.failures.reruns import call_without_nan_gradients
from torch_letf.step.failures.stale_operator import Watch
from torch_letf.step.innovations import Data


class Predictor(NamedTuple):
    """How a step gets the members' predicted observations.

    Attributes:
        apply: From ``(batch, M, Nz)`` to ``(batch, M, Ny)``.
        picks: Whether it only picks components, so that finite members give finite values.
        indirect: Whether it does more than the observation's operator, as in looking back.
        direct: The observation's own operator for the members at hand, if some have failed.
    """

    apply: Callable[[Tensor], Tensor]
    picks: bool = False
    indirect: bool = False
    direct: Callable[[Tensor], Tensor] | None = None


class Indirect:
    """A flat operator in the caller's batch shape. ``operator`` is the observation's own."""

    def __init__(self, operator: Operator, batch: Batch, flat: Callable[[Tensor], Tensor]) -> None:
        self.operator, self._batch, self._flat = operator, batch, flat

    def __call__(self, states: Tensor) -> Tensor:
        return self._batch.unflatten(self._flat(self._batch.flatten(states, "ensemble", 2)))


NO_PREDICTOR = Predictor(lambda states: states, picks=True)


def predictor_for(
    observation: Observation,
    data: Data,
    batch: Batch,
    autocast: Callable[[], AbstractContextManager[Any]],
    replace: bool,
    watch: Watch | None,
) -> Predictor:
    """A user's own function runs under the caller's ``autocast``, and is watched."""
    operator, own = observation.operator, partial(predict_flat, observation, batch)
    picks = not callable(operator) and getattr(operator, "ndim", 1) == 1
    if picks and isinstance(operator, Tensor) and not batch.traced:
        indices = upload_once(as_positions(operator, batch.like.shape[-1]), batch.like)
        apply: Callable[[Tensor], Tensor] = partial(torch.index_select, dim=2, index=indices)
    elif not callable(operator):
        apply = partial(predict, operator)
    elif isinstance(operator, (Located, Indirect)):
        apply = own
    else:
        check_fresh = Watch() if watch is None else watch

        def apply(states: Tensor) -> Tensor:
            with autocast():
                if replace:
                    found = call_without_nan_gradients(own, states, data.present)
                else:
                    found = own(states)
            if autocast is nullcontext:  # Else it may round a small move away.
                check_fresh(states, found)
            return found

    wrapped = apply if data.period is None else lambda states: data.nearest(apply(states))
    return Predictor(wrapped, picks, isinstance(operator, Indirect))


def predict_flat(observation: Observation, batch: Batch, states: Tensor) -> Tensor:
    """``(batch, M, Nz)`` to ``(batch, M, Ny)``. The operator gets the caller's batch shape."""
    predicted = predict(observation.operator, batch.unflatten(states), observation._read)
    return batch.flatten(predicted, "operator", 2)


def with_operator(observation: Observation, operator: Operator) -> Observation:
    other = observation.with_numbers(observation.value)
    other.operator = operator
    return other
