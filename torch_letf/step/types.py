"""The values that pass between the parts of a step."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults
from torch_letf.core.precision import without_autocast
from torch_letf.core.private import in_forward_mode
from torch_letf.core.tracing import differentiable_once
from torch_letf.localization import Localization
from torch_letf.observation.observation import Observation
from torch_letf.step.innovations import Data
from torch_letf.step.predictor import Predictor

_AS_IT_IS = nullcontext()


class Problem(NamedTuple):
    """What is to be assimilated, for a flat batch. Without data or log-weights it is a gap.

    Attributes:
        observation: As the user gave it, with NaN where the gate rejected a value.
        data: Its numbers.
        predictor: Its operator.
        log_weights: ``(batch, M)``, with the largest at zero.
        log_offset: What was taken off them for that, ``(batch,)``.
        faults: In this input.
        share: The exponent of the likelihood, ``(batch,)``. None is 1.
        localization: For the stages that have none of their own.
        scale: The unit of each component in the transport cost, ``(batch, Nz, 1)``.
        gated: Whether a filter further out has applied the observation's gate.
        unseen: Whether the log-weights are a run's or a wrapper's, which an override is not shown.
    """

    observation: Observation | None
    data: Data | None
    predictor: Predictor
    log_weights: Tensor | None = None
    log_offset: Tensor | float = 0.0
    faults: Faults = ()
    share: Tensor | None = None
    localization: Localization | None = None
    scale: Tensor | None = None
    gated: bool = False
    unseen: bool = False


class Context(NamedTuple):
    """How a step is to be taken.

    Attributes:
        batch: Its shape, its generator, and whether it is traced.
        dtype: Of the ensemble as it came.
        autocast: Gives a context with the caller's autocast, for the user's own code.
        scored: Whether the log-likelihood is wanted.
        replace: Whether failed members are replaced.
        fused: Whether stages use the kernels, unless their own filter says otherwise.
        alone: Whether the user has called the filter, eagerly and outside a run.
        unseen_generator: Whether the batch's generator is a gap's, where the user gave none.
    """

    batch: Batch
    dtype: torch.dtype
    autocast: Callable[[], AbstractContextManager[Any]]
    scored: bool
    replace: bool
    fused: bool
    alone: bool
    unseen_generator: bool = False

    def full_precision(self) -> AbstractContextManager[Any]:
        """The context that a step runs in."""
        plain = self.autocast is nullcontext and not self.batch.traced
        return _AS_IT_IS if plain else without_autocast(self.batch.device)

    def to_caller(self, flat: Tensor) -> Tensor:
        """An ensemble or a transform, in the caller's shape and dtype."""
        if flat.requires_grad or self.batch.traced or in_forward_mode():
            flat = self.batch.guard_draws(differentiable_once(flat))
        result = self.batch.unflatten(flat).contiguous()
        return result if result.dtype == self.dtype else result.to(self.dtype)


class Members(NamedTuple):
    """An ensemble, and the other values of its members that are moved with it.

    Attributes:
        ensemble: ``(batch, M, Nz)``.
        predicted: The operator's result for this ensemble, if it is known, ``(batch, M, Ny)``.
        past: Earlier states, ``(batch, Nz, L, M)``.
        transform: The product of the transforms so far, ``(batch, sites, M, M)``.
    """

    ensemble: Tensor
    predicted: Tensor | None = None
    past: Tensor | None = None
    transform: Tensor | None = None


@dataclass
class Diagnostics:
    """What a step found out on its way. A stage begins it, and the callers fill in the rest.

    Attributes:
        forecast: The ensemble that was moved, in which members that blew up are stand-ins.
        faults: What went wrong. Only the outermost call turns them into a warning.
        log_likelihood: ``(batch,)``, if the step is scored.
        log_weights: Normalised, ``(batch, sites, M)``. None is uniform.
        alpha: The fraction that a hybrid's particle stage took, ``(batch, 1 or sites)``.
        before_inflation: The analysis before relaxation, inflation, noise and bounds.
        standardised_innovation: In its own standard deviations, ``(batch, Ny)``, if the step is
            scored. NaN where the value is missing or rejected, or has no variance.
        rejected: By the gate, ``(batch, Ny)``. None without a gate.
        observed: The entries that had a value to assimilate, ``(batch,)``. None is all.
        replaced: ``(batch, M)``. None is no member.
        tempering: What `Tempered` reports of its steps, by name, with the batch first.
        analysis: The `Analysis` that a subclass's own ``analyse`` returned.
        carried: The analysis's log-weights, ``(batch, M)``: zeros with a gradient, or else None.
    """

    forecast: Tensor
    faults: Faults = ()
    log_likelihood: Tensor | None = None
    log_weights: Tensor | None = None
    alpha: Tensor | None = None
    before_inflation: Tensor | None = None
    standardised_innovation: Tensor | None = None
    rejected: Tensor | None = None
    observed: Tensor | None = None
    replaced: Tensor | None = None
    tempering: dict[str, Tensor] | None = None
    analysis: Any = None
    carried: Tensor | None = None


Outcome: TypeAlias = tuple[Members, Diagnostics]
Step: TypeAlias = Callable[[Problem, Members, Context], Outcome]
"""A whole step, or a stage of one."""


def correct_ensemble(outcome: Outcome, ensemble: Tensor) -> Outcome:
    """With a correction that is no inflation or noise, and which a smoother therefore keeps."""
    members, diagnostics = outcome
    if diagnostics.before_inflation is not None:
        diagnostics.before_inflation = ensemble + (diagnostics.before_inflation - members.ensemble)
    return Members(ensemble, None, members.past, members.transform), diagnostics
