"""One cycle, from a run's state to the next."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import fits
from torch_letf.core.batch import Draws, keep
from torch_letf.core.faults import report
from torch_letf.core.linalg import all_finite
from torch_letf.cycling.lookback import Repeatability, Window
from torch_letf.cycling.model import Interval
from torch_letf.cycling.state import State
from torch_letf.cycling.statistics import Cycle
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.step.analysis import with_faults
from torch_letf.step.bounds import bounds_of
from torch_letf.step.call import Call, call_of
from torch_letf.step.failures.crashes import chosen, either
from torch_letf.step.failures.reruns import call_without_nan_gradients
from torch_letf.step.failures.stale_operator import Watch
from torch_letf.step.types import Outcome

_LOST_GRADIENTS = (
    " If the model blew up, the gradients of its parameters will be NaN, unless the filter has "
    "replace_failed=True."
)


class SetUp(NamedTuple):
    """What is the same in all cycles of a run.

    Attributes:
        propagate: The model, over an interval.
        replace: Whether failed members are replaced.
        fused: Whether filters use the kernels, unless they say otherwise.
        echo: Whether each forecast is moved as a past state too, and so gets no inflation.
        watch: Checks the user's operators.
        repeatability: Checks the user's model, when looking back.
    """

    letf: EnsembleFilter
    propagate: Callable[[Tensor, Interval], Tensor]
    generator: torch.Generator | Draws | None
    replace: bool = False
    fused: bool = False
    lookback: int = 0
    echo: bool = False
    watch: Watch | None = None
    repeatability: Repeatability | None = None

    def forecast(self, states: Tensor, interval: Interval) -> Tensor:
        if not self.replace or interval.empty:
            return self.propagate(states, interval)
        return call_without_nan_gradients(lambda given: self.propagate(given, interval), states)

    def call(self, ensemble: Tensor, observation: Observation | None) -> Call:
        given = ensemble, observation, None, self.generator
        return call_of(
            *given, scored=True, replace=self.replace, fused=self.fused, watch=self.watch
        )


def advance(
    set_up: SetUp, state: State, interval: Interval, observation: Observation | None
) -> tuple[State, Cycle]:
    """Forecast over the interval, and analyse."""
    letf, window, past = set_up.letf, state.window, state.past
    start = state.ensemble if window is None else window.path[-1]
    forecast = set_up.forecast(start, interval)
    if interval.padded is not None:
        observation = _without(observation, interval.padded)

    if window is None:
        call = set_up.call(forecast, observation)
    else:
        assert set_up.repeatability is not None
        set_up.repeatability.check(set_up.forecast, start, interval, forecast)
        window = window.extended(forecast, interval, set_up.lookback).ending_with(forecast)
        call = window.redirected(set_up.call(window.path[0], observation), set_up.forecast)
    batch = call.step.batch
    if set_up.echo:
        past = batch.flatten(forecast, "ensemble", 2).mT[:, :, None]
    if past is not None:
        call = call._replace(members=call.members._replace(past=past))

    outcome = call.run(letf, letf.run_step)
    if window is not None:
        window, outcome = _at_present(set_up, window, call, outcome)
    if outcome.faults:
        lost = forecast.requires_grad and not set_up.replace
        report(outcome.faults, letf, batch, _LOST_GRADIENTS if lost else "")

    ensemble = call.ensemble(outcome.members.ensemble)
    if interval.padded is not None:
        ensemble = keep(interval.padded, state.ensemble, ensemble)
    if state.past is not None and (moved := outcome.members.past) is not None:
        newest = batch.flatten(ensemble, "ensemble", 2).mT[:, :, None]
        past = torch.cat([moved[:, :, 1:], newest], 2)
    past = None if state.past is None else past
    span = state.span if interval.empty else interval.span
    return State(ensemble, state.time, past, window, state.health, span), Cycle(ensemble, outcome)


def _without(observation: Observation | None, entries: Tensor) -> Observation | None:
    """The observation with no value in some entries. A mistake is left for the filter to name."""
    if not isinstance(observation, Observation) or not fits(
        observation.value.shape[:-1], entries.shape
    ):
        return observation
    value = observation.value
    return observation.with_numbers(value.where(~entries.to(value.device)[..., None], torch.nan))


def _at_present(
    set_up: SetUp, window: Window, call: Call, outcome: Outcome
) -> tuple[Window, Outcome]:
    """From the analysis of the window's oldest ensemble to that of its latest."""
    before, observed = _mended(set_up, window.path[-1]), outcome.observed
    gap = observed is not None and not observed.any()
    if not (gap and torch.equal(outcome.members.ensemble, call.members.ensemble)):
        window = window.rerun(call.ensemble(outcome.members.ensemble), set_up.forecast)
    after = _mended(set_up, window.path[-1])  # Members may have failed again on the way,
    ensemble = after.members.ensemble
    if after.replaced is not None:
        window = window.ending_with(call.ensemble(ensemble))
    if not gap and (bounds := bounds_of(set_up.letf)) is not None:  # or left the bounds.
        ensemble = chosen(observed, bounds(ensemble), ensemble)
    return window, with_faults(outcome, after.faults, call.step.batch)._replace(
        members=outcome.members._replace(ensemble=ensemble),
        forecast=chosen(observed, before.members.ensemble, ensemble),
        unspread=None,
        replaced=either(outcome.replaced, after.replaced),
    )


def _mended(set_up: SetUp, ensemble: Tensor) -> Outcome:
    """What a gap makes of an ensemble: its failed members are replaced, or else flagged."""
    gap = set_up.call(ensemble, None)
    if all_finite(ensemble):
        return Outcome(gap.members, gap.members.ensemble)
    return gap.run(set_up.letf, set_up.letf.run_step)
