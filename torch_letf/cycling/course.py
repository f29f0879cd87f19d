"""One run: its checks, its loop and its record."""

from collections import deque
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_ensemble
from torch_letf.core.batch import checked_generator
from torch_letf.core.linalg import finite_part
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import Once, warn
from torch_letf.cycling.compiled import Compiled, has_fixed_course
from torch_letf.cycling.cycles import Cycle, Cycler, analysed
from torch_letf.cycling.forecast import Model
from torch_letf.cycling.health import Health
from torch_letf.cycling.lookback import LookingBack
from torch_letf.cycling.programs import compiled_model
from torch_letf.cycling.record import Stack, joined, stack_size, stacked
from torch_letf.cycling.run import Run
from torch_letf.cycling.schedule import Schedule
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series

Observations = Iterable[Observation | None]


class Course:
    """One checked run.

    Attributes:
        ensemble: The latest.
        past: What the next analysis moves along with it.
        length: The number of cycles, if it is known.
    """

    def __init__(
        self,
        letf: EnsembleFilter,
        model: Model,
        ensemble: ArrayLike,
        observations: Observations,
        timing: tuple[Any, Any, Any],
        lookback: int,
        compile: bool,
        generator: torch.Generator | None,
    ) -> None:
        self.letf = letf = getattr(letf, "_orig_mod", letf)
        if not isinstance(letf, EnsembleFilter):
            raise TypeError(f"letf is {letf!r:.60}; pass a filter, such as ESRF()")
        if not isinstance(observations, Iterable) or hasattr(observations, "shape"):
            raise TypeError(
                f"observations is a {type(observations).__name__}; pass "
                "Observation.series(values, variance), or any iterable of Observation"
            )
        self.ensemble, self._observations = as_ensemble(ensemble), observations
        self.length = len(observations) if isinstance(observations, Sized) else None
        self._schedule = Schedule(*timing, self.ensemble)
        self._schedule.check(model, self.length)
        if timing[0] is None and timing[2] is None and getattr(observations, "uneven", False):
            warn(
                "the record's dates are unevenly spaced, but the model takes the same step each "
                "time; pass times=, or reindex the record with NaN in its gaps"
            )
        depth, generator = as_count(lookback, "lookback", 0), checked_generator(generator)
        if compile and not depth and has_fixed_course(letf):
            self._cycler: Cycler = Compiled(letf, model, generator)
        else:
            parts = letf, compiled_model(letf, model) if compile else model, generator
            self._cycler = LookingBack(*parts, depth) if depth else Cycler(*parts)
        self.past: Tensor | None = None
        self.health, self._once = Health(letf, self.ensemble), Once()
        self._stacks: list[Stack] | None = None

    def cycles(self) -> Iterator[Cycle]:
        yield from self._cycles(self._observations)
        self.health.examine(self.ensemble)

    def recorded(self, progress: bool | None) -> Iterator[Cycle]:
        """`cycles`, with a bar, and with their statistics kept for `run`."""
        self._stacks = []
        with progress_bar(progress, self.length, "cycle") as bar:
            for found in self.cycles():
                yield found
                bar.update()

    def finish(self, progress: bool | None) -> None:
        """`recorded` to its end. Compiled, a plain series takes many cycles in each call."""
        series, cycler, done = self._observations, self._cycler, 0
        steady = isinstance(series, _Series) and series.steady and self._schedule.is_empty()
        if not (steady and isinstance(series, _Series) and isinstance(cycler, Compiled)):
            deque(self.recorded(progress), maxlen=0)
            return
        self._stacks = []
        with progress_bar(progress, len(series), "cycle") as bar:
            while done < len(series):
                part: Any = series[done : done + cycler.next_length(self.ensemble)]
                found = cycler.several(self.ensemble, part)
                if found is None:
                    deque(self._cycles(part), maxlen=0)
                else:
                    self.ensemble = found[1]
                    self.health.expect(part[0], len(part))
                    self._take(found[0])
                done += len(part)
                bar.update(len(part))
        self.health.examine(self.ensemble)

    def run(self, ensembles: list[Tensor] | None) -> Run:
        if not self._stacks:  # The fields still have their shapes.
            gap = analysed(self.letf, finite_part(self.ensemble), None, None, None)
            self._stacks = [Stack(*(x[:0] for x in stacked([gap], False)))]
        kept = None
        if ensembles is not None:
            kept = torch.stack(ensembles) if ensembles else self.ensemble[None][:0]
        fields = joined(self._stacks)._asdict()
        del fields["rejected"]
        return Run(**fields, ensemble=self.ensemble, ensembles=kept, times=self._schedule.times)

    def _cycles(self, observations: Observations) -> Iterator[Cycle]:
        waiting, gated, most = [], False, stack_size(self.ensemble)
        for arguments, observation in self._schedule.along(observations):
            with self._once:
                found = self._cycler(self.ensemble, self.past, arguments, observation)
            self.ensemble, gated = found.analysis.ensemble, self.health.expect(observation)
            waiting.append(found._replace(past=None) if self.past is not None else found)
            if len(waiting) == most:
                self._take(stacked(waiting, gated))
                waiting = []
            yield found
        if waiting:
            self._take(stacked(waiting, gated))

    def _take(self, stack: Stack) -> None:
        self.health.add(stack, self.ensemble)
        if self._stacks is not None:
            self._stacks.append(stack)
