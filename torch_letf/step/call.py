"""From a user's arguments to those of a step."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_tensor, at_least_float32
from torch_letf.core.batch import Batch, Draws
from torch_letf.core.faults import Fault, Faults, fault_if_any
from torch_letf.core.linalg import finite_part
from torch_letf.core.options import Configurable
from torch_letf.observation.observation import Observation
from torch_letf.step.failures.stale_operator import Watch
from torch_letf.step.innovations import data_of
from torch_letf.step.predictor import NO_PREDICTOR, Indirect, predictor_for, with_operator
from torch_letf.step.types import Context, Members, Problem

OUT_OF_RANGE = "an option is out of range"


def prepare_step(
    letf: nn.Module,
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
) -> tuple[Problem, Members, Context]:
    """Check and flatten. The keywords are those of `Context`; a run brings its own ``watch``."""
    if observation is not None and not isinstance(observation, Observation):
        raise TypeError(
            f"observation is a {type(observation).__name__}; pass one "
            "Observation(value, variance), a series to assimilate(), or log-likelihoods as "
            "log_weights="
        )
    batch = Batch(at_least_float32(ensemble), generator)
    autocast = _present_autocast(batch.device)
    faults = _options_out_of_range(letf, batch) if batch.traced else ()
    data, predictor, prior = None, NO_PREDICTOR, None
    offset: Tensor | float = 0.0
    if observation is not None:
        data, invalid = data_of(observation, batch)
        faults += invalid
        predictor = predictor_for(observation, data, batch, autocast, replace, watch)
        if isinstance(observation.operator, Indirect):  # An override passes on what it was shown.
            observation = with_operator(observation, observation.operator.operator)
    if log_weights is not None:
        prior, offset, invalid = _log_weights(log_weights, batch)
        faults += invalid
    members = Members(batch.flatten(batch.like, "ensemble", 2))
    alone = alone and not batch.traced
    context = Context(batch, ensemble.dtype, autocast, scored, replace, fused, alone)
    return Problem(observation, data, predictor, prior, offset, faults), members, context


def _present_autocast(device: torch.device) -> Callable[[], AbstractContextManager[Any]]:
    """Gives contexts in which autocast is as it is now, for use where it is off."""
    kind = device.type
    if (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(kind):
        return partial(torch.autocast, kind, torch.get_autocast_dtype(kind))
    return nullcontext


def _options_out_of_range(letf: nn.Module, batch: Batch) -> Faults:
    """What eager mode refuses is flagged while tracing."""
    parts = [part for part in letf.modules() if isinstance(part, Configurable)]
    flags = [flag.to(batch.device) for part in parts for flag in part._out_of_range()]
    return tuple([Fault(flag.expand(batch.size), OUT_OF_RANGE) for flag in flags])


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
    invalid = ~(flat < torch.inf)

    def cause(entry: int) -> str:
        member = int(invalid[entry].nonzero()[0])
        return f"the log-weight of member {member} is NaN or inf; use -inf to leave a member out"

    entries = invalid.any(1)
    flat = flat.masked_fill(entries[:, None], 0.0)
    return flat, batch.flatten(top, "log_weights"), fault_if_any(entries, cause)
