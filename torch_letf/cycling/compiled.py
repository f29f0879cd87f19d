"""Cycles under ``torch.compile``.

The first cycle of each kind runs eagerly, which checks the input and shows what is drawn. Later
ones get their draws from outside, in the same order. A compiled cycle that flags an entry is run
again eagerly, which names the cause or replaces the members.
"""

import types
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_letf.core.batch import Draws, Sampler, draw
from torch_letf.core.warnings import ConvergenceWarning, warn, was_issued
from torch_letf.cycling.cycles import Cycle, Cycler, analysed
from torch_letf.cycling.forecast import Model, forecast
from torch_letf.cycling.schedule import Arguments
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.tempered import Tempered
from torch_letf.observation.network import network_of
from torch_letf.observation.observation import Observation

_COMPILED: WeakKeyDictionary[EnsembleFilter, dict[str, Callable[..., Any]]] = WeakKeyDictionary()


class Tape(Draws):
    """Gives out draws that were made before. If they do not fit, it draws anew and notes what."""

    def __init__(self, draws: list[Tensor], generator: torch.Generator | None = None) -> None:
        self.draws, self.generator = draws[::-1], generator
        self.noted: list[tuple[Sampler, tuple[int, ...], Tensor]] = []

    def next(self, sampler: Sampler, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if self.draws and self.draws[-1].shape == shape:
            return self.draws.pop()
        self.noted.append((sampler, shape, like.new_empty(0)))
        return draw(sampler, shape, like, self.generator)


class Compiled(Cycler):
    """The model and the analysis as one compiled program."""

    def __init__(
        self, letf: EnsembleFilter, model: Model, generator: torch.Generator | None
    ) -> None:
        super().__init__(letf, model, generator)
        self._program = Program(_cycle, letf)
        self._kinds: dict[object, list[tuple[Sampler, tuple[int, ...], Tensor]]] = {}

    def __call__(
        self,
        ensemble: Tensor,
        past: Tensor | None,
        arguments: Arguments,
        observation: Observation | None,
    ) -> Cycle:
        if not isinstance(observation, Observation) or arguments is None or self._program.failed:
            return super().__call__(ensemble, past, arguments, observation)
        kind = (
            observation.value.shape,
            network_of(observation),
            None if past is None else past.shape,
        )
        noted = self._kinds.get(kind)
        if noted != [] and observation.value.isnan().all():  # A gap draws nothing.
            return super().__call__(ensemble, past, arguments, observation)
        draws = [draw(*entry, self.generator) for entry in noted or ()]
        if noted is not None:
            traceable = as_tensors(arguments) if arguments else arguments
            if traceable is None:  # Dates, say. The model then runs eagerly.
                ensemble, arguments = forecast(self.model, ensemble, arguments, self.mend), None
            given = ensemble, past, traceable, observation, draws
            found, sound = self._program(self.letf, self.model, *given) or (None, False)
            if found is not None and (sound or (was_issued(ConvergenceWarning) and not self.mend)):
                return found
        tape, moved = (
            Tape(draws, self.generator),
            forecast(self.model, ensemble, arguments, self.mend),
        )
        found = analysed(self.letf, moved, past, observation, tape, self.watch)
        replaced = found.analysis.replaced
        if noted is None and replaced is not None and not replaced.any():
            self._kinds[kind] = tape.noted
        return found


class Program:
    """A function, compiled once for each filter. Without a compiler it warns, and gives None."""

    def __init__(self, function: Any, letf: EnsembleFilter) -> None:
        known = _COMPILED.setdefault(letf, {})
        if function.__name__ not in known:
            # torch keeps only a few programs for each code object, so each filter gets its own.
            own = types.FunctionType(function.__code__.replace(), function.__globals__)
            known[function.__name__] = torch.compile(own, dynamic=False)
        self._function, self.failed = known[function.__name__], False

    def __call__(self, *arguments: Any) -> Any:
        try:
            return None if self.failed else self._function(*arguments)
        except torch._dynamo.exc.BackendCompilerFailed as error:
            self.failed, reason = True, str(error).strip().splitlines()[0]
            warn(f"compile=True found no working compiler, so the run is eager ({reason:.200})")
            return None


def compiled_model(letf: EnsembleFilter, model: Model) -> Model:
    """The model alone, for cycles whose course depends on their numbers."""
    program = Program(_forecast, letf)

    def advance(states: Tensor, *arguments: Any) -> Tensor:
        traceable = as_tensors(arguments)
        found = None if traceable is None else program(model, states, traceable)
        return forecast(model, states, arguments) if found is None else found

    return advance


def has_fixed_course(letf: EnsembleFilter) -> bool:
    """Whether an analysis is few enough operations, and always the same, to be compiled."""
    tempered = [part.steps for part in letf.modules() if isinstance(part, Tempered)]
    return not tempered and type(letf).analyse is EnsembleFilter.analyse


def as_tensors(arguments: tuple[Any, ...]) -> Arguments:
    """Floats as tensors, for which the program is not specialised. None if there are others."""
    found = tree_map_only(
        float, lambda x: torch.tensor(x, dtype=torch.float64, device="cpu"), arguments
    )
    return found if all(isinstance(leaf, Tensor) for leaf in tree_leaves(found)) else None


def _forecast(model: Model, states: Tensor, arguments: Arguments) -> Tensor:
    return forecast(model, states, arguments)


def _cycle(
    letf: EnsembleFilter,
    model: Model,
    ensemble: Tensor,
    past: Tensor | None,
    arguments: Arguments,
    observation: Observation,
    draws: list[Tensor],
) -> tuple[Cycle, Tensor]:
    found = analysed(letf, forecast(model, ensemble, arguments), past, observation, Tape(draws))
    return found, found.analysis.converged.all()
