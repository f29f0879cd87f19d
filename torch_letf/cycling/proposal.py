"""A proposal: a forecast that has seen the observation, with log-weights that make up for that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor, at_least_float32
from torch_letf.core.batch import Batch, keep
from torch_letf.core.modes import may_be_true
from torch_letf.core.precision import cast_like, own_dtype
from torch_letf.cycling.lookback import Forecast
from torch_letf.cycling.model import Interval, arguments_for
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.observation.observation import Observation
from torch_letf.step.failures.reruns import call_without_nan_gradients
from torch_letf.step.spread import options_in_use

Proposal = Callable[..., tuple[Any, Any]]


def check_proposal(proposal: object, letf: EnsembleFilter, lookback: int) -> None:
    if not callable(proposal) or isinstance(proposal, type):
        raise TypeError(f"proposal is {proposal!r:.60}; pass a function or a module")
    # A good proposal's weights are near the reciprocal of the likelihood. Beside only a share of
    # that, or one site's part, they fall on the few members that fit worst.
    for part in letf.modules():
        if isinstance(part, Localization) or getattr(part, "_needs_observation", False):
            raise ValueError(
                "proposal gives the members weights that must meet the whole likelihood at once, "
                f"which {type(part).__name__} does not allow; use a particle filter with no "
                "localization, such as SecondOrderETPF(), or leave the proposal out"
            )
        used = options_in_use(part) if isinstance(part, EnsembleFilter) else []
        if refused := " and ".join(name for name in used if name != "inflation"):
            raise ValueError(
                f"{refused} would take a proposal's members, without their weights, for the "
                "forecast; use inflation instead, or leave the proposal out"
            )
    if lookback:
        raise ValueError("proposal cannot be run again as lookback needs; leave one of them out")


def propose(
    proposal: Proposal, model: Forecast, states: Tensor, interval: Interval, seen: Observation
) -> tuple[Tensor, Tensor]:
    """The members and their log p − log q. An entry with no value is left to the model."""
    if seen.gate is not None:
        raise ValueError(
            "proposal would move the members to a wild value before the gate could reject it; "
            "leave the gate out, and use a likelihood with heavy tails"
        )
    batch = Batch(at_least_float32(states))
    value = batch.unflatten(batch.flatten(seen.value, "value", 1))
    observed = value.isfinite().any(-1)
    idle = torch.zeros_like(observed) if interval.idle is None else interval.idle.to(batch.device)
    gaps, proposed = ~observed & ~idle, observed & ~idle
    others = model(states, interval._replace(idle=~gaps)) if may_be_true(gaps) else states
    if not may_be_true(proposed):
        return others, batch.like.new_zeros(states.shape[:-1])

    # What the other entries give is thrown away, but a NaN in it would reach shared parameters.
    variance = None if seen.variance is None else seen.variance.nan_to_num(1.0)
    value = keep(observed, value, 1.0).to(own_dtype(proposal) or states.dtype)
    call = partial(_call, proposal, interval, seen.with_numbers(value, variance))
    both = call_without_nan_gradients(call, keep(proposed, states, states.detach()))
    members, ratio = cast_like(both[..., :-1], states), both[..., -1]
    sound = (ratio < torch.inf) & members.isfinite().all(-1)  # The others are failed members.
    members = members.where(sound[..., None], torch.nan)
    return keep(proposed, members, others), ratio.where(sound & proposed[..., None], 0.0)


def _call(proposal: Proposal, interval: Interval, seen: Observation, states: Tensor) -> Tensor:
    """The members, with their log-weights as one more component."""
    given, *further = arguments_for(proposal, states, interval)
    found = proposal(given, seen, *further)
    returned = found if isinstance(found, tuple) else ()
    parts = [as_tensor(x, "the proposal's result") for x in returned]
    shapes, wanted = [tuple(x.shape) for x in parts], tuple(states.shape)
    if shapes != [wanted, wanted[:-1]]:
        raise ValueError(
            f"proposal returned {shapes or type(found).__name__}; return the members, {wanted}, "
            f"and their log p − log q, {wanted[:-1]}"
        )
    members, ratio = (cast_like(x, at_least_float32(states)) for x in parts)
    return torch.cat([members, ratio[..., None]], -1)
