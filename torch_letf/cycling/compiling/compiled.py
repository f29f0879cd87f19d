"""Compiled cycles.

The first cycle of each kind runs eagerly, which checks the input and shows what is drawn. Later
ones get their draws from outside, in the same order. They only flag a fault. The analysis is then
done again eagerly, which names the cause or replaces the members, and so are the cycles after it
until one is sound.
"""

from collections import deque
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Draws, Sampler, draw
from torch_letf.core.faults import affected
from torch_letf.core.private import of_compiler, scan
from torch_letf.cycling.advance import SetUp, advance
from torch_letf.cycling.compiling.inductor import Program, in_tensors, store
from torch_letf.cycling.model import Interval, Model, propagate
from torch_letf.cycling.state import State
from torch_letf.cycling.statistics import Cycle, Stack, stacked
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.tempering.tempered import Tempered
from torch_letf.localization import localizations_of
from torch_letf.observation.network import network_of
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series
from torch_letf.step.variants import takes_generator

_CYCLES_A_CALL = 100
_BYTES_A_CALL = 2**25  # Of ensembles, which bounds the draws that are made ahead.
_STILL = Interval(empty=True)

Needs = list[tuple[Sampler, tuple[int, ...], Tensor]]
"""The draws of one cycle: for each its sampler, its shape, and a tensor of its dtype and device."""


class Tape(Draws):
    """Gives out draws that were made before. If they do not fit, it draws anew and notes what."""

    def __init__(self, draws: list[Tensor], generator: torch.Generator | None = None) -> None:
        self.draws, self.generator = draws[::-1], generator
        self.noted: Needs = []

    def next(self, sampler: Sampler, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if self.draws and self.draws[-1].shape == shape:
            return self.draws.pop()
        self.noted.append((sampler, shape, like.new_empty(0)))
        return draw(sampler, shape, like, self.generator)


class Compiled:
    """`advance`, with the model and the analysis as one program."""

    def __init__(self, set_up: SetUp, model: Model, sites: int | None) -> None:
        self._set_up, self._model, self._sites, letf = set_up, model, sites, set_up.letf
        self._one, self._several = Program(_cycle, letf), Program(_cycles, letf, whole=True)
        self._localized = bool(localizations_of(letf))
        self._needs: dict[object, Needs] = {}
        self._unused: deque[list[Tensor]] = deque()
        self._scans = self._sound = False

    def __call__(
        self, state: State, interval: Interval, observation: Observation | None
    ) -> tuple[State, Cycle]:
        set_up = self._set_up
        state = state if interval.empty else state._replace(span=interval.span)
        if not isinstance(observation, Observation) or interval.padded is not None:
            return advance(set_up, state, interval, observation)
        needs = self._needs.get(kind := self._kind(observation))
        if needs != [] and observation.value.isnan().all():  # A gap draws nothing.
            return advance(set_up, state, interval, observation)
        draws = self._unused.popleft() if self._unused else self._drawn(needs or [])
        singly = not self._scans or self._several.failed  # One program is enough.
        if needs is not None and self._sound and singly and not interval.empty:
            if (traceable := in_tensors(interval)) is None:  # Dates, say, need an eager model.
                state = state._replace(ensemble=set_up.forecast(state.ensemble, interval))
                interval = traceable = _STILL
            given = set_up.letf, self._model, set_up.echo, _without_scalars(observation), draws
            found = self._one(state.ensemble, state.past, state.log_weights, traceable, *given)
            if found is not None:
                forecast, past, carried, cycle, sound = found
                if sound:
                    state = state._replace(ensemble=cycle.ensemble, past=past, log_weights=carried)
                    return state, cycle
                if not forecast.requires_grad:  # Or NaN would reach the gradient.
                    state, interval = state._replace(ensemble=forecast), _STILL
        tape = Tape(draws, set_up.generator)  # type: ignore[arg-type]
        state, cycle = advance(set_up._replace(generator=tape), state, interval, observation)
        troubles = affected(cycle.diagnostics.faults), cycle.diagnostics.replaced
        self._sound = not any(mask is not None and mask.any() for mask in troubles)
        observed = cycle.diagnostics.observed
        if needs is None and self._sound and (observed is None or observed.any()):
            self._needs[kind] = tape.noted
        return state, cycle

    def next_length(self, state: State) -> int:
        """How many cycles to take next: one eagerly, or as many as `several` should."""
        ensemble = state.ensemble
        self._scans = not ensemble.requires_grad and state.log_weights is None  # It keeps no graph.
        if self._scans and not self._several.failed and not (self._sound and self._needs):
            return 1
        return max(2, min(_CYCLES_A_CALL, _BYTES_A_CALL // max(1, ensemble.nbytes)))

    def several(self, ensemble: Tensor, part: _Series) -> tuple[Tensor, Stack] | None:
        """Many cycles in one call: the last analysis and their statistics, or else None."""
        if len(part) < 2 or not (self._scans and self._sound) or self._several.failed:
            return None
        first, numbers = _without_scalars(part[0]), part.numbers()
        needs = self._needs[self._kind(first)]
        gaps = numbers[0].isnan().flatten(1).all(1).tolist() if needs else []
        draws = [self._drawn(needs) for gap in gaps if not gap]
        self._unused, zeros = deque(draws), [like.new_zeros(shape) for _, shape, like in needs]
        rows = [zeros if gap else draws.pop(0) for gap in gaps]
        series = [*(x.clone() for x in numbers), *map(torch.stack, zip(*rows, strict=True))]
        for tensor in series:
            of_compiler("mark_dynamic")(tensor, 0)
        with torch.no_grad():
            given = self._set_up.letf, self._model, self._sites, first
            count = len(numbers)
            found = self._several(ensemble.contiguous(), *given, series[:count], series[count:])
        if found is None or not found[1].converged.all():
            return None
        self._unused.clear()
        return found

    def _kind(self, observation: Observation) -> object:
        return observation.value.shape, network_of(observation) if self._localized else None

    def _drawn(self, needs: Needs) -> list[Tensor]:
        return [draw(*need, self._set_up.generator) for need in needs]  # type: ignore[arg-type]


def has_fixed_course(letf: EnsembleFilter) -> bool:
    """Whether an analysis is few enough operations, and always the same, to be compiled."""
    filters = [part for part in letf.modules() if isinstance(part, EnsembleFilter)]
    return not any(
        isinstance(part, Tempered) or part._overrides() or _draws_itself(part) for part in filters
    )


def _draws_itself(letf: EnsembleFilter) -> bool:
    """A user's ``matrix`` needs the generator itself, and not numbers that were drawn ahead."""
    return letf._has_own_matrix() and takes_generator(letf.matrix)


def _without_scalars(observation: Observation) -> Observation:
    """torch takes a tensor without dimensions for a Python number, and then traces twice."""
    variance = observation.variance
    if variance is None or variance.ndim:
        return observation
    return observation.with_numbers(observation.value, variance[None])


def _cycle(
    ensemble: Tensor,
    past: Tensor | None,
    log_weights: Tensor | None,
    interval: Interval,
    letf: EnsembleFilter,
    model: Model,
    echo: bool,
    observation: Observation,
    draws: list[Tensor],
) -> tuple[Tensor, Tensor | None, Tensor | None, Cycle, Tensor]:
    """The model's own result, the next past and log-weights, the cycle, and whether it is sound."""
    set_up = SetUp(letf, partial(propagate, model), Tape(draws), fused=True, echo=echo)
    forecast = propagate(model, ensemble, interval)
    state = State(forecast, past=past, log_weights=log_weights)
    state, cycle = advance(set_up, state, _STILL, observation)
    flagged, cycle.diagnostics.faults = affected(cycle.diagnostics.faults), ()
    assert flagged is not None
    return forecast, state.past, state.log_weights, cycle, ~flagged.any()


def _cycles(
    start: Tensor,
    letf: EnsembleFilter,
    model: Model,
    sites: int | None,
    first: Observation,
    numbers: list[Tensor],
    draws: list[Tensor],
) -> tuple[Tensor, Stack]:
    def step(ensemble: Tensor, now: Any) -> tuple[Tensor, list[Tensor]]:
        set_up = SetUp(letf, partial(propagate, model), Tape(list(now[1])), fused=True)
        forecast = store(propagate(model, ensemble, Interval()))
        cycle = advance(set_up, State(forecast), _STILL, first.with_numbers(*now[0]))[1]
        analysis = store(cycle.ensemble)
        record = [x[0].clone() for x in stacked([Cycle(analysis, cycle.diagnostics)], sites)]
        return analysis.clone(memory_format=torch.contiguous_format), record

    last, statistics = scan(step, start, (numbers, draws))
    return last, Stack(*statistics)
