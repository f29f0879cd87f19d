"""One run: its checks, its loop and its record."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_ensemble
from torch_letf.core.batch import checked_generator
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import Once, warn
from torch_letf.cycling.compiled import Compiled, compiled_model, has_fixed_course
from torch_letf.cycling.cycles import Cycle, Cycler, analysed
from torch_letf.cycling.forecast import Model
from torch_letf.cycling.health import Health
from torch_letf.cycling.lookback import LookingBack
from torch_letf.cycling.record import Stack, joined, stack_size, stacked
from torch_letf.cycling.run import Run
from torch_letf.cycling.schedule import Schedule
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation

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
        if getattr(observations, "uneven", False) and timing[0] is None and timing[2] is None:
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
        self.health = Health(letf, self.ensemble)
        self._stacks: list[Stack] | None = None

    def cycles(self) -> Iterator[Cycle]:
        once, waiting, gated, most = Once(), [], False, stack_size(self.ensemble)
        for arguments, observation in self._schedule.along(self._observations):
            with once:
                found = self._cycler(self.ensemble, self.past, arguments, observation)
            self.ensemble, gated = found.analysis.ensemble, self.health.expect(observation)
            waiting.append(found._replace(past=None) if self.past is not None else found)
            if len(waiting) == most:
                self._take(stacked(waiting, gated))
                waiting = []
            yield found
        if waiting:
            self._take(stacked(waiting, gated))
        self.health.examine(self.ensemble)

    def recorded(self, progress: bool | None) -> Iterator[Cycle]:
        """`cycles`, with a bar, and with their statistics kept for `run`."""
        self._stacks = []
        with progress_bar(progress, self.length, "cycle") as bar:
            for found in self.cycles():
                yield found
                bar.update()

    def run(self, ensembles: list[Tensor] | None) -> Run:
        if not self._stacks:  # The fields still have their shapes.
            gap = analysed(self.letf, self.ensemble.nan_to_num(0.0, 0.0, 0.0), None, None, None)
            self._stacks = [Stack(*(x[:0] for x in stacked([gap], False)))]
        kept = None
        if ensembles is not None:
            kept = torch.stack(ensembles) if ensembles else self.ensemble[None][:0]
        fields = joined(self._stacks)._asdict()
        del fields["rejected"]
        return Run(**fields, ensemble=self.ensemble, ensembles=kept, times=self._schedule.times)

    def _take(self, stack: Stack) -> None:
        self.health.add(stack, self.ensemble)
        if self._stacks is not None:
            self._stacks.append(stack)
