"""From a user's arguments to a step, and from its members back to the user's shape."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor, at_least_float32
from torch_letf.core.batch import Batch, Draws
from torch_letf.core.faults import NO_FAULTS, Fault, Faults, fault_if_any
from torch_letf.core.linalg import finite_part
from torch_letf.core.modes import traced
from torch_letf.core.options import Configurable
from torch_letf.core.precision import without_autocast
from torch_letf.core.tracing import differentiable_once
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located, predict
from torch_letf.step.failures.crashes import Work, kept_where_failed
from torch_letf.step.failures.reruns import call_without_nan_gradients
from torch_letf.step.failures.stale_operator import Watch
from torch_letf.step.innovations import data_of
from torch_letf.step.types import Indirect, Members, Outcome, Step


class Call(NamedTuple):
    """A checked call: its step, its members, and what a result needs besides the outcome.

    Attributes:
        dtype: Of the ensemble as it came.
        offset: What was taken off the log-weights, ``(batch,)``.
        faults: In the input.
    """

    step: Step
    members: Members
    dtype: torch.dtype
    offset: Tensor | None
    faults: Faults

    def run(self, letf: nn.Module, work: Work) -> Outcome:
        """The outcome of a filter's ``work`` at full precision, with the faults of the input."""
        step, members, _, offset, faults = self
        if traced():  # What eager mode refuses is flagged.
            parts = [part for part in letf.modules() if isinstance(part, Configurable)]
            wrong = [flag for part in parts for flag in part._out_of_range()]
            entries = [flag.to(step.batch.device).expand(step.batch.size) for flag in wrong]
            faults += tuple([Fault(mask, "an option is out of range") for mask in entries])
        with without_autocast(step.batch.device):
            outcome = work(step, members)
        if offset is not None and outcome.log_likelihood is not None:
            outcome = outcome._replace(log_likelihood=outcome.log_likelihood + offset)
        if not faults:
            return outcome
        return kept_where_failed(outcome._replace(faults=faults + outcome.faults), members)

    def ensemble(self, flat: Tensor) -> Tensor:
        """An ensemble or a transform, in the caller's shape and dtype."""
        batch = self.step.batch
        result = batch.guard_draws(batch.unflatten(differentiable_once(flat))).contiguous()
        return result if result.dtype == self.dtype else result.to(self.dtype)


def call_of(
    ensemble: Tensor,
    observation: Observation | None,
    log_weights: ArrayLike | None,
    generator: torch.Generator | Draws | None,
    *,
    scored: bool,
    replace: bool,
    fused: bool = False,
    alone: bool = False,
    watch: Watch | None = None,
) -> Call:
    """Check and flatten. With neither an observation nor log-weights, the step is a gap."""
    if observation is not None and not isinstance(observation, Observation):
        raise TypeError(
            f"observation is a {type(observation).__name__}; pass one "
            "Observation(value, variance), a series to assimilate(), or log-likelihoods as "
            "log_weights="
        )
    batch = Batch(at_least_float32(ensemble), generator)
    members = Members(batch.flatten(batch.like, "ensemble", 2))
    data, faults, prior, offset, operator = None, NO_FAULTS, None, None, None
    if observation is not None:
        (data, faults), operator = data_of(observation, batch), observation.operator
        if isinstance(operator, Indirect):  # An override has passed on what it was shown.
            observation = observation.with_numbers(observation.value)
            observation.operator = operator.operator
    if log_weights is not None:
        prior, offset, invalid = _log_weights(log_weights, batch)
        faults += invalid
    read = None if observation is None else observation._read
    autocast, stale = _present_autocast(batch.device), watch or Watch()

    def apply(states: Tensor) -> Tensor:
        return batch.flatten(predict(operator, batch.unflatten(states), read), "operator", 2)

    def observe(states: Tensor) -> Tensor:
        if not callable(operator):
            return predict(operator, states)
        if isinstance(operator, Located | Indirect):
            return apply(states)
        assert data is not None
        with autocast():
            predicted = (
                call_without_nan_gradients(apply, states, data.present)
                if replace
                else apply(states)
            )
        if autocast is nullcontext:  # Else it may round a small move away.
            stale(states, predicted)
        return predicted

    step = Step(
        batch,
        observation,
        data,
        observe if data is None or data.period is None else lambda z: data.nearest(observe(z)),
        picks=not callable(operator) and getattr(operator, "ndim", 1) == 1,
        log_weights=prior,
        replace=replace,
        scored=scored,
        fused=fused,
        indirect=isinstance(operator, Indirect),
        alone=alone,
        autocast=autocast,
    )
    return Call(step, members, ensemble.dtype, offset, faults)


def _present_autocast(device: torch.device) -> Callable[[], AbstractContextManager[Any]]:
    """Gives contexts in which autocast is as it is now, for use where it is off."""
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return partial(torch.autocast, kind, torch.get_autocast_dtype(kind))
    return nullcontext


def _log_weights(log_weights: Any, batch: Batch) -> tuple[Tensor, Tensor, Faults]:
    given, members = as_tensor(log_weights, "log_weights"), batch.like.shape[-2]
    if given.shape[-1:] != (members,):
        raise ValueError(
            f"log_weights has shape {tuple(given.shape)} but the ensemble has {members} "
            f"members; pass (..., {members})"
        )
    # Large log-likelihoods would lose their differences in a cast, so their top is kept apart.
    top = finite_part(given.detach().amax(-1))
    flat = batch.flatten(given - top[..., None], "log_weights", 1)
    marks = ~(flat < torch.inf)
    cause = "the log-weight of member {member} is NaN or inf; use -inf to leave a member out"
    fault = Fault(marks.any(1), cause, marks=marks[..., None])
    flat = flat.masked_fill(fault.entries[:, None], 0.0)
    return flat, batch.flatten(top, "log_weights"), fault_if_any(fault)
