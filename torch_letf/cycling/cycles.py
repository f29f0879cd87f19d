"""One cycle of forecast and analysis."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import Draws
from torch_letf.cycling.forecast import Model, forecast
from torch_letf.cycling.schedule import Arguments
from torch_letf.filters.base import Analysis, EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.step.call import Call, call_of
from torch_letf.step.faults import report
from torch_letf.step.stale import Watch
from torch_letf.step.values import Outcome


class Cycle(NamedTuple):
    """What one cycle gives.

    Attributes:
        forecast: ``(..., M, Nz)``, in which members that failed or blew up are stand-ins.
        unspread: The analysis before relaxation, inflation, noise and bounds.
        past: The earlier states after this analysis, ``(batch, Nz, L, M)``.
    """

    analysis: Analysis
    forecast: Tensor
    unspread: Tensor
    past: Tensor | None


class Cycler:
    """A filter and a model, called once for each cycle of one run."""

    def __init__(
        self, letf: EnsembleFilter, model: Model, generator: torch.Generator | None
    ) -> None:
        self.letf, self.model, self.generator, self.watch = letf, model, generator, Watch()
        self.mend = any(getattr(part, "replace_failed", False) for part in letf.modules())

    def __call__(
        self,
        ensemble: Tensor,
        past: Tensor | None,
        arguments: Arguments,
        observation: Observation | None,
    ) -> Cycle:
        moved = forecast(self.model, ensemble, arguments, self.mend)
        return analysed(self.letf, moved, past, observation, self.generator, self.watch)


def analysed(
    letf: EnsembleFilter,
    ensemble: Tensor,
    past: Tensor | None,
    observation: Observation | None,
    generator: torch.Generator | Draws | None,
    watch: Watch | None = None,
) -> Cycle:
    """The second half of a cycle."""
    own = type(letf).analyse is not EnsembleFilter.analyse
    if own and observation is not None and past is None and not isinstance(generator, Draws):
        analysis = letf.analyse(ensemble, observation, generator=generator)
        return Cycle(analysis, ensemble, analysis.ensemble, None)
    call = call_of(ensemble, observation, None, generator, scored=True, watch=watch)
    step = call.step._replace(fused=isinstance(generator, Draws))  # As in a compiled run.
    call = call._replace(step=step, members=call.members._replace(past=past))
    return cycle_of(letf, call, letf.run_call(call))


def cycle_of(letf: EnsembleFilter, call: Call, outcome: Outcome) -> Cycle:
    batch, advice = call.step.batch, ""
    if outcome.faults and call.members.ensemble.requires_grad and not letf.replace_failed:
        advice = (
            " If the model blew up, the gradients of its parameters will be NaN, unless the filter "
            "has replace_failed=True."
        )
    report(outcome.faults, letf, batch, advice)
    unspread = outcome.members.ensemble if outcome.unspread is None else outcome.unspread
    ensembles = batch.unflatten(outcome.forecast), batch.unflatten(unspread)
    return Cycle(letf.analysis_of(call, outcome), *ensembles, outcome.members.past)
