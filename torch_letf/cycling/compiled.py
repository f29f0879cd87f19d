"""Compiled cycles.

The first cycle of each kind runs eagerly, which checks the input and shows what is drawn. Later
ones get their draws from outside, in the same order. They only flag a fault. The analysis is then
done again eagerly, which names the cause or replaces the members, and so are the cycles after it
until one is sound.
"""

from collections import deque
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Draws, Sampler, draw
from torch_letf.cycling.cycles import Cycle, Cycler, analysed
from torch_letf.cycling.forecast import Model, forecast
from torch_letf.cycling.programs import Program, as_tensors
from torch_letf.cycling.record import Stack, stacked
from torch_letf.cycling.schedule import Arguments
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.tempered import Tempered
from torch_letf.localization import localizations_of
from torch_letf.observation.network import network_of
from torch_letf.observation.observation import Observation
from torch_letf.observation.series import _Series

_CYCLES_A_CALL = 100
_BYTES_A_CALL = 2**25  # Of ensembles, which bounds the draws that are made ahead.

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


class Compiled(Cycler):
    """The model and the analysis as one program."""

    def __init__(
        self, letf: EnsembleFilter, model: Model, generator: torch.Generator | None
    ) -> None:
        super().__init__(letf, model, generator)
        self._one, self._several = Program(_cycle, letf), Program(_cycles, letf, whole=True)
        self._localized = bool(localizations_of(letf))
        self._needs: dict[object, Needs] = {}
        self._unused: deque[list[Tensor]] = deque()
        self._scans = self._sound = False

    def __call__(
        self,
        ensemble: Tensor,
        past: Tensor | None,
        arguments: Arguments,
        observation: Observation | None,
    ) -> Cycle:
        if not isinstance(observation, Observation):
            return super().__call__(ensemble, past, arguments, observation)
        kind, moved = self._kind(observation), None
        needs = self._needs.get(kind)
        if needs != [] and observation.value.isnan().all():  # A gap draws nothing.
            return super().__call__(ensemble, past, arguments, observation)
        draws = self._unused.popleft() if self._unused else self._drawn(needs or [])
        singly = not self._scans or self._several.failed  # One program is enough.
        if needs is not None and self._sound and singly and arguments is not None:
            traceable = as_tensors(arguments)
            if traceable is None:  # Dates, say. The model then runs eagerly.
                moved = forecast(self.model, ensemble, arguments, self.mend)
            states = ensemble if moved is None else moved
            given = self.letf, self.model, past, traceable, _without_scalars(observation), draws
            found = self._one(states, *given)
            if found is not None and found[2]:
                return found[0]
            if found is not None and not found[1].requires_grad:  # Or NaN would reach the gradient.
                moved = found[1]
        moved = forecast(self.model, ensemble, arguments, self.mend) if moved is None else moved
        tape = Tape(draws, self.generator)
        cycle = analysed(self.letf, moved, past, observation, tape, self.watch)
        replaced = cycle.analysis.replaced
        self._sound = bool(cycle.analysis.converged.all() and not replaced.any())  # type: ignore[union-attr]
        if needs is None and self._sound:
            self._needs[kind] = tape.noted
        return cycle

    def next_length(self, ensemble: Tensor) -> int:
        """How many cycles to take next: one eagerly, or as many as `several` should."""
        self._scans = not ensemble.requires_grad  # It keeps no gradient.
        if self._scans and not self._several.failed and not self._sound:
            return 1
        return max(2, min(_CYCLES_A_CALL, _BYTES_A_CALL // max(1, ensemble.nbytes)))

    def several(self, ensemble: Tensor, part: _Series) -> tuple[Stack, Tensor] | None:
        """Many cycles in one call: their record and the last analysis, or else None."""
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
            torch._dynamo.mark_dynamic(tensor, 0)
        with torch.no_grad():
            given = self.letf, self.model, first, series[: len(numbers)], series[len(numbers) :]
            found = self._several(ensemble.contiguous(), *given)
        if found is None or not found[1].converged.all():
            return None
        self._unused.clear()
        return found[1], found[0]

    def _kind(self, observation: Observation) -> object:
        return observation.value.shape, network_of(observation) if self._localized else None

    def _drawn(self, needs: Needs) -> list[Tensor]:
        return [draw(*need, self.generator) for need in needs]


def has_fixed_course(letf: EnsembleFilter) -> bool:
    """Whether an analysis is few enough operations, and always the same, to be compiled."""
    tempered = any(isinstance(part, Tempered) for part in letf.modules())
    return not tempered and type(letf).analyse is EnsembleFilter.analyse


def _without_scalars(observation: Observation) -> Observation:
    """torch takes a tensor without dimensions for a Python number, and then traces twice."""
    variance = observation.variance
    if variance is None or variance.ndim:
        return observation
    return observation.with_numbers(observation.value, variance[None])


def _cycle(
    ensemble: Tensor,
    letf: EnsembleFilter,
    model: Model,
    past: Tensor | None,
    arguments: Arguments,
    observation: Observation,
    draws: list[Tensor],
) -> tuple[Cycle, Tensor, Tensor]:
    """The cycle, the model's own result, and whether no entry is flagged."""
    moved = forecast(model, ensemble, arguments)
    found = analysed(letf, moved, past, observation, Tape(draws))
    return found, moved, found.analysis.converged.all()


def _cycles(
    start: Tensor,
    letf: EnsembleFilter,
    model: Model,
    first: Observation,
    numbers: list[Tensor],
    draws: list[Tensor],
) -> tuple[Tensor, Stack]:
    def advance(ensemble: Tensor, now: Any) -> tuple[Tensor, list[Tensor]]:
        found = _cycle(ensemble, letf, model, None, (), first.with_numbers(*now[0]), list(now[1]))[
            0
        ]
        return found.analysis.ensemble.clone(), [x[0].clone() for x in stacked([found], False)]

    last, record = torch._higher_order_ops.scan(advance, start, (numbers, draws))
    return last, Stack(*record)
