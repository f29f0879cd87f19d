"""One cycle, from a run's state to the next."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import fits
from torch_letf.core.batch import Draws, choose, keep, union
from torch_letf.core.faults import report
from torch_letf.core.linalg import all_finite
from torch_letf.cycling.lookback import Repeatability, Window
from torch_letf.cycling.model import Interval
from torch_letf.cycling.proposal import Proposal, propose
from torch_letf.cycling.state import State
from torch_letf.cycling.statistics import Cycle
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.step.analysis import add_faults
from torch_letf.step.bounds import bounds_of
from torch_letf.step.call import prepare_step
from torch_letf.step.failures.reruns import call_without_nan_gradients
from torch_letf.step.failures.stale_operator import Watch
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem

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
        proposal: Takes the place of the model where there is an observation.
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
    proposal: Proposal | None = None

    def forecast(self, states: Tensor, interval: Interval) -> Tensor:
        if not self.replace or interval.empty:
            return self.propagate(states, interval)
        return call_without_nan_gradients(lambda given: self.propagate(given, interval), states)

    def prepare(
        self, ensemble: Tensor, observation: Observation | None, log_weights: Tensor | None = None
    ) -> tuple[Problem, Members, Context]:
        given = self.letf, ensemble, observation, log_weights, self.generator
        problem, members, context = prepare_step(
            *given, scored=True, replace=self.replace, fused=self.fused, watch=self.watch
        )
        return problem if log_weights is None else problem._replace(unseen=True), members, context


def advance(
    set_up: SetUp, state: State, interval: Interval, observation: Observation | None
) -> tuple[State, Cycle]:
    """Forecast over the interval, and analyse."""
    letf, window, past = set_up.letf, state.window, state.past
    start = state.ensemble if window is None else window.path[-1]
    if interval.padded is not None:
        observation = _without(observation, interval.padded)
    carried = state.log_weights if torch.is_grad_enabled() else None
    log_weights = None if observation is None else carried
    if set_up.proposal is None or interval.empty or not isinstance(observation, Observation):
        forecast = set_up.forecast(start, interval)
    else:
        forecast, ratio = propose(set_up.proposal, set_up.forecast, start, interval, observation)
        log_weights = ratio if log_weights is None else ratio + log_weights

    if window is None:
        problem, members, context = set_up.prepare(forecast, observation, log_weights)
    else:
        assert set_up.repeatability is not None
        set_up.repeatability.check(set_up.forecast, start, interval, forecast)
        window = window.extended(forecast, interval, set_up.lookback).ending_with(forecast)
        problem, members, context = set_up.prepare(window.path[0], observation, log_weights)
        problem, members = window.redirect(problem, members, context, set_up.forecast)
    if set_up.echo:
        past = context.batch.flatten(forecast, "ensemble", 2).mT[:, :, None]
    if past is not None:
        members = members._replace(past=past)

    with context.full_precision():
        analysis, diagnostics = outcome = letf._step(problem, members, context)
    present = analysis.ensemble
    if window is not None:
        window, present = _carry_to_present(set_up, window, members, outcome, context)
    if diagnostics.faults:
        lost = forecast.requires_grad and not set_up.replace
        report(diagnostics.faults, letf, context.batch, _LOST_GRADIENTS if lost else "")

    ensemble, past = context.to_caller(present), None
    if interval.padded is not None:
        ensemble = keep(interval.padded, state.ensemble, ensemble)
    if state.past is not None and analysis.past is not None:
        newest = context.batch.flatten(ensemble, "ensemble", 2).mT[:, :, None]
        past = torch.cat([analysis.past[:, :, 1:], newest], 2)
    span = state.span if interval.empty else interval.span
    if observation is None:  # The members keep their log-weights through a gap.
        diagnostics.carried = None if carried is None else context.batch.flatten(carried, "", 1)
    carried = None if diagnostics.carried is None else context.batch.unflatten(diagnostics.carried)
    state = State(ensemble, state.time, past, window, state.health, span, log_weights=carried)
    return state, Cycle(ensemble, diagnostics, analysis.past)


def _without(observation: Observation | None, entries: Tensor) -> Observation | None:
    """The observation with no value in some entries. A mistake is left for the filter to name."""
    if not isinstance(observation, Observation):
        return observation
    value = observation.value
    if not fits(value.shape[:-1], entries.shape):
        return observation
    return observation.with_numbers(value.where(~entries.to(value.device)[..., None], torch.nan))


def _carry_to_present(
    set_up: SetUp, window: Window, oldest: Members, outcome: Outcome, context: Context
) -> tuple[Window, Tensor]:
    """From the analysis of the window's oldest ensemble to that of its latest, flat.

    The diagnostics are brought up to the present too.
    """
    (analysis, diagnostics), (before, _) = outcome, _mend(set_up, window.path[-1])
    observed = diagnostics.observed
    gap = observed is not None and not observed.any()
    if not (gap and torch.equal(analysis.ensemble, oldest.ensemble)):
        window = window.rerun(context.to_caller(analysis.ensemble), set_up.forecast)
    (present, *_), after = _mend(set_up, window.path[-1])  # Members may have failed on the way,
    if after.replaced is not None:
        window = window.ending_with(context.to_caller(present))
    if not gap and (bounds := bounds_of(set_up.letf)) is not None:  # or left the bounds.
        present = choose(observed, bounds(present), present)
    add_faults(diagnostics, after.faults, context.batch)
    diagnostics.forecast = choose(observed, before.ensemble, present)
    diagnostics.before_inflation = None
    diagnostics.replaced = union(diagnostics.replaced, after.replaced)
    return window, present


def _mend(set_up: SetUp, ensemble: Tensor) -> Outcome:
    """What a gap makes of an ensemble: its failed members are replaced, or else flagged."""
    gap, members, context = set_up.prepare(ensemble, None)
    if all_finite(ensemble):
        return members, Diagnostics(members.ensemble)
    with context.full_precision():
        return set_up.letf._step(gap, members, context)
