"""The loop over a record of observations."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, at_least_float32
from torch_letf.core.batch import checked_generator
from torch_letf.core.linalg import finite_part
from torch_letf.core.memory import check_record
from torch_letf.core.modes import call_capturing
from torch_letf.core.private import has_hooks, transformed, uncompiled
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import DivergenceWarning, Once, name_entries, warn
from torch_letf.cycling import health
from torch_letf.cycling.advance import SetUp, advance
from torch_letf.cycling.compiling.compiled import Compiled, has_fixed_course
from torch_letf.cycling.compiling.inductor import can_compile, compiled_model
from torch_letf.cycling.lookback import Repeatability, Window
from torch_letf.cycling.model import Interval, Model, keeping_order, propagate
from torch_letf.cycling.proposal import Proposal, check_proposal
from torch_letf.cycling.run import Run, check_restart, check_start, run_of, state_of
from torch_letf.cycling.smoothing.backward import inflates_within
from torch_letf.cycling.state import State
from torch_letf.cycling.statistics import (
    BYTES_A_STACK,
    LARGE,
    Cycle,
    Stack,
    bytes_of,
    stacked,
    summarised,
)
from torch_letf.cycling.time.schedule import Schedule
from torch_letf.cycling.time.seen import (
    Seen,
    check_dates,
    follow_dates,
    follow_labels,
    without_repeats,
)
from torch_letf.cycling.time.times import Own
from torch_letf.cycling.whole_numbers import WholeNumbers
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.capturable import check_capturable, report_unconverged
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series
from torch_letf.step.bounds import bounds_of
from torch_letf.step.failures.stale_operator import Watch

T = TypeVar("T")
Observations = Iterable[Observation | None]

_NO_VMAP = (
    "assimilate, cycle, smooth and forecast read their numbers to watch a run's health, which "
    "vmap forbids; give the ensemble a batch dimension and use vmap inside the model, or write "
    "the loop over the filter's calls yourself"
)


class Loop:
    """One checked run, with the arguments of `smooth`. A ``lag`` of 0 is the filter alone.

    Unless it is ``examined``, it never warns of its health.

    Attributes:
        state: After the latest cycle.
        length: The number of cycles, if it is known.
        sites: Of the filter's weights, if they are localized.
    """

    def __init__(
        self,
        letf: EnsembleFilter,
        model: Model,
        ensemble: ArrayLike | Run,
        observations: Observations,
        *,
        times: Any = None,
        start: Any = None,
        inputs: Any = None,
        cast_inputs: bool = True,
        lookback: int = 0,
        lag: int | None = 0,
        compile: bool = False,
        generator: torch.Generator | None = None,
        examined: bool = True,
        proposal: Proposal | None = None,
    ) -> None:
        self.letf = letf = _checked_filter(letf)
        self._observations, self.length = observations, _checked_length(observations)
        state = state_of(ensemble)
        like, since = state.ensemble, state.time if start is None and times is not None else start
        self._schedule = Schedule(times, since, inputs, cast_inputs, like, like.shape[:-2])
        self._schedule.check(model, self.length)
        if since is None and self._schedule.times is not None:
            check_start(ensemble, self._schedule.times.start)
        elif start is not None and self._schedule.times is not None:
            check_restart(state.time, self._schedule.times.start)
        self._follow(state, start is None)
        columns = self._schedule.follow_columns((state.seen or Seen()).columns or {})
        self._seen: Seen = self._seen._replace(columns=columns)

        lookback, compile = as_count(lookback, "lookback", 0), compile and can_compile()
        self.lag = lag if lag is None else min(as_count(lag, "lag", 0), self.length or lag)
        window = (state.window or Window((like.clone(),))) if lookback else None
        self.state = state._replace(past=_no_past(like, self.lag), window=window, seen=None)
        if (self.lag or lookback) and isinstance(self._schedule.times, Own):
            self._schedule.times.check_no_pause()
        if proposal is not None:
            check_proposal(proposal, letf, lookback)
        whole = compile and not lookback and proposal is None and has_fixed_course(letf)
        eager = partial(propagate, keeping_order(model, ensemble))
        self._set_up = set_up = SetUp(
            letf,
            compiled_model(letf, model) if compile and not whole else eager,
            checked_generator(generator),
            replace=letf._replaces(),
            fused=compile,
            lookback=lookback,
            echo=lag is None and (lookback > 0 or inflates_within(letf)),
            watch=Watch(),
            repeatability=Repeatability(),
            proposal=proposal,
        )
        if window is not None and not window.holds_for(set_up.forecast):
            self.state = self.state._replace(window=Window((like.clone(),)))
        self.sites = letf._weight_sites(like.shape[-1])
        self._compiled = Compiled(set_up, model, self.sites) if whole else None
        self._capturable = letf._captures()
        self._fused = compile if letf.fused is None else letf.fused
        self._once, self._period, self._gated = Once(), health.period(like, self._capturable), False
        if self._capturable:
            check_capturable(letf)
        self._stacks: list[Stack] | None = None
        self._examined, self._symptom, self._told = examined, "", 0
        looks = examined and not transformed()  # It has to read numbers.
        self._whole_numbers = WholeNumbers(type(letf).__name__) if looks else None
        self._labelled = None if isinstance(ensemble, Tensor | Run) else ensemble
        # A layout's model warns of uneven times, but sees none before this call or while traced.
        watch_times = getattr(model, "watch_times", None)
        if watch_times is not None and state.span and times is not None:
            watch_times(*state.span)
        self._watch_times = watch_times if compile else None

    def cycles(self) -> Iterator[Cycle]:
        """Run to the end, and keep nothing."""
        yield from self._cycles(self._observations)
        self._conclude()

    def recorded(self, progress: bool | None) -> Iterator[Cycle]:
        """`cycles`, with a bar, and with their statistics kept for `run`."""
        self._stacks = []
        with progress_bar(progress, self.length, "cycle") as bar:
            for cycle in self.cycles():
                yield cycle
                bar.update()

    def finish(self, progress: bool | None) -> None:
        """`recorded` to its end. Compiled, a plain series takes many cycles in each call."""
        series, compiled, done = self._observations, self._compiled, 0
        if (
            not (compiled and isinstance(series, _Series) and series.steady)
            or self._schedule.lengths
        ):
            deque(self.recorded(progress), maxlen=0)
            return
        self._stacks = []
        with progress_bar(progress, len(series), "cycle") as bar:
            while done < len(series):
                count = min(compiled.next_length(self.state), self._until_examined())
                part: Any = series[done : done + count]
                if (found := self.in_mode(compiled.several)(self.state.ensemble, part)) is None:
                    deque(self._cycles(part), maxlen=0)
                else:
                    self.state = self.state._replace(ensemble=found[0], time=None)
                    self._take(found[1], {})
                done += len(part)
                bar.update(len(part))
        self._conclude()

    def within_memory(self, kept: Iterable[T], copies: int, remedy: str) -> Iterator[T]:
        """Items for each of which so many ensembles are kept. Too many are refused beforehand."""
        check_record(copies * (self.length or 0), self.state.ensemble, remedy)
        for count, item in enumerate(kept, 1):
            if self.length is None:
                check_record(copies * count, self.state.ensemble, remedy)
            yield item

    def run(self, ensembles: list[Tensor] | None) -> Run:
        """The result of the cycles that were `recorded`."""
        stacks, state, times = self._stacks, self.state, self._schedule.times
        if not stacks:  # The fields still have their shapes.
            start = State(finite_part(state.ensemble))
            gap = advance(self._set_up, start, Interval(empty=True), None)[1]
            stacks = [Stack(*(x[:0] for x in stacked([gap], self.sites)))]
        kept = None
        if ensembles is not None:
            kept = torch.stack(ensembles) if ensembles else state.ensemble[None][:0]
        if state.ensemble.requires_grad:  # The spread's gradient needs it, whatever the user does.
            state = state._replace(ensemble=state.ensemble.clone())
        state = state._replace(seen=self._seen._replace(values=tuple(self._values)))
        return run_of(stacks, state, kept, None if times is None else times.kept, self._gated)

    def _follow(self, state: State, at_its_time: bool) -> None:
        """Check the record's dates and labels, and leave out what a `Run` has assimilated."""
        record, times, seen = self._observations, self._schedule.times, state.seen or Seen()
        fixed_step = not self._schedule.lengths
        if fixed_step and getattr(record, "uneven", False):
            warn(
                "the record's dates are unevenly spaced, but the model takes the same step each "
                "time; pass times=, or reindex the record with NaN in its gaps"
            )
        self._values = [] if times is None else [x.cpu() for x in seen.values]
        if times is not None:
            self._observations = without_repeats(
                record, times, state.time, self._values, state.ensemble
            )
        if self.length != 0:
            dates = record.dates if hasattr(record, "uneven") else ()  # type: ignore[attr-defined]
            again = times is not None and bool(times.rows_at(times.start).any())
            seen = follow_dates(seen if at_its_time else Seen(), dates, again, fixed_step)
            check_dates(dates, times)
            if isinstance(record, _Series) and record.labels:
                seen = follow_labels(seen, record.labels, record[0], state.ensemble.shape[-1])
        self._seen = seen

    def _cycles(self, observations: Observations) -> Iterator[Cycle]:
        step = self.in_mode(self._compiled or partial(advance, self._set_up))
        waiting, gated, size, due = list[Cycle](), {}, 0, self._until_examined()
        like = self.state.ensemble  # On another device, fewer launches are worth the memory.
        large = like.is_cpu and like.nbytes >= LARGE and not self._capturable
        for interval, time, observation in self._schedule.along(observations):
            if self._labelled is not None and isinstance(observation, Observation):
                observation.check_against(self._labelled)
            if (labels := getattr(observation, "_names", ())) and labels != self._seen.labels:
                self._seen = follow_labels(self._seen, labels, observation, len(labels))
            with self._once:
                if self._watch_times is not None and not interval.empty:
                    self._watch_times(*interval.span)
                state, cycle = step(self.state, interval, observation)
                if self._whole_numbers is not None and not self._capturable:
                    self._whole_numbers.check(cycle)
            self.state = state if time is state.time else state._replace(time=time)
            if observation is not None and observation.gate is not None:
                self._gated, gated[len(waiting)] = True, observation

            waiting.append(summarised(cycle, self._fused) if large else Cycle(*cycle[:2]))
            size += bytes_of(waiting[-1])
            if len(waiting) == due or size >= BYTES_A_STACK * (8 if large else 1):
                self._take(self._stack(waiting), gated)
                waiting, gated, size, due = [], {}, 0, self._until_examined()
            yield cycle
        if waiting:
            self._take(self._stack(waiting), gated)

    def in_mode(self, function: Callable[..., T]) -> Callable[..., T]:
        """The function, in the capturable mode if the filter is."""
        return partial(call_capturing, function) if self._capturable else function

    def _stack(self, cycles: list[Cycle]) -> Stack:
        if self._whole_numbers is not None and self._capturable:  # Its steps could not look.
            self._whole_numbers.note(cycles)
        return self.in_mode(stacked)(cycles, self.sites, self._fused)

    def _take(self, stack: Stack, gated: dict[int, Observation]) -> None:
        if self._stacks is not None:
            self._stacks.append(stack)
        given = self.state.health, stack, self.state.ensemble.shape[-2], gated
        with _refusing_vmap():
            noted = self.in_mode(health.noted)(*given)
        self.state = self.state._replace(health=noted)
        if noted.cycles % self._period == 0:
            self._examine(routine=True)

    def _conclude(self) -> None:
        if self._until_examined() < self._period:
            self._examine(routine=False)
        self._tell()

    def _until_examined(self) -> int:
        cycles = 0 if self.state.health is None else self.state.health.cycles
        return self._period - cycles % self._period

    def _examine(self, routine: bool) -> None:
        if self.state.health is None or not self._examined:
            return
        given = self.state.health, bounds_of(self.letf), self.state.ensemble, routine
        blended = None if self._whole_numbers is None else self._whole_numbers.noted
        with _refusing_vmap():
            found, symptom, failed, blends = health.examined(*given, blended)
        if blends:
            with self._once:
                self._whole_numbers.tell(blended)  # type: ignore[union-attr, arg-type]
        if failed and self._capturable:  # Its steps could not warn.
            with self._once:
                report_unconverged(self.letf, found.recent["converged"][-self._period :])
        self.state, self._symptom = self.state._replace(health=found), self._symptom or symptom
        # A recorded run waits until its count is final. Another may be used as it goes.
        if symptom and not self._told and (self._stacks is None or found.alarmed.all()):
            self._tell()

    def _tell(self) -> None:
        """Warn of the first symptom, unless that has been done with as many entries."""
        found = self.state.health
        if self._symptom and found is not None and (count := int(found.alarmed.sum())) > self._told:
            self._told, name, where = count, type(self.letf).__name__, name_entries(found.alarmed)
            warn(f"{name} is not to be trusted in {where}, {self._symptom}", DivergenceWarning)


@contextmanager
def _refusing_vmap() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not transformed():
            raise
        raise NotImplementedError(_NO_VMAP) from error


def _checked_filter(letf: Any) -> EnsembleFilter:
    if uncompiled(letf) is not letf:  # A run does its own compiling.
        if has_hooks(letf):
            raise TypeError(
                "letf is compiled and has hooks, which a run would not call; register them on the "
                "filter itself, and pass compile=True"
            )
        letf = uncompiled(letf)
    if not isinstance(letf, EnsembleFilter):
        raise TypeError(f"letf is {letf!r:.60}; pass a filter, such as ESRF()")
    return letf


def _checked_length(observations: Observations) -> int | None:
    if not isinstance(observations, Iterable) or hasattr(observations, "shape"):
        raise TypeError(
            f"observations is a {type(observations).__name__}; pass "
            "Observation.series(values, variance), or any iterable of Observation"
        )
    return len(observations) if isinstance(observations, Sized) else None


def _no_past(ensemble: Tensor, lag: int | None) -> Tensor | None:
    """The past starts as zeros, so that its shape never changes."""
    if not lag:
        return None
    check_record(4 * lag, ensemble, "use a shorter lag")
    *batch, members, components = ensemble.shape
    return at_least_float32(ensemble).new_zeros(torch.Size(batch).numel(), components, lag, members)
