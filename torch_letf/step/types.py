"""The values that pass between the parts of a step. None of them is ever changed in place."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults
from torch_letf.localization import Localization
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Operator, predict
from torch_letf.step.innovations import Data


class Step(NamedTuple):
    """What is to be assimilated, for a flat batch.

    Attributes:
        observation: As the user gave it, with NaN where the gate rejected a value.
        data: Its numbers.
        operator: From ``(batch, M, Nz)`` to ``(batch, M, Ny)``.
        picks: Whether it only picks components, so that finite members give finite values.
        log_weights: ``(batch, M)``.
        share: The exponent of the likelihood, ``(batch,)``. None is 1.
        localization: For the stages that have none of their own.
        scale: The unit of each component in the transport cost, ``(batch, Nz, 1)``.
        gated: Whether a filter further out has applied the observation's gate.
        replace: Whether failed members are replaced.
        scored: Whether the log-likelihood is wanted.
        fused: Whether stages use the kernels, unless their own filter says otherwise.
        indirect: Whether ``operator`` does more than the observation's, as in looking back.
        direct: The observation's own operator for the members at hand, if some have failed.
        alone: Whether the user has called the filter, eagerly and outside a run.
        autocast: Gives a context with the caller's autocast, for the user's own code.
    """

    batch: Batch
    observation: Observation | None
    data: Data | None
    operator: Callable[[Tensor], Tensor]
    picks: bool = False
    log_weights: Tensor | None = None
    share: Tensor | None = None
    localization: Localization | None = None
    scale: Tensor | None = None
    gated: bool = False
    replace: bool = False
    scored: bool = False
    fused: bool = False
    indirect: bool = False
    direct: Callable[[Tensor], Tensor] | None = None
    alone: bool = False
    autocast: Callable[[], AbstractContextManager[Any]] = nullcontext

    def fuses(self, own: bool | None) -> bool:
        """Whether a stage whose filter has ``fused=own`` uses the kernels."""
        return self.fused if own is None else own

    def shown(self) -> Observation | None:
        """The observation for the user's own code: its operator fits the members being moved."""
        if self.observation is None or not self.indirect:
            return self.observation
        shown = self.observation.with_numbers(self.observation.value)
        shown.operator = Indirect(self.observation.operator, self.batch, self.operator)
        return shown


def predict_flat(observation: Observation, batch: Batch, states: Tensor) -> Tensor:
    """``(batch, M, Nz)`` to ``(batch, M, Ny)``. The operator gets the caller's batch shape."""
    predicted = predict(observation.operator, batch.unflatten(states), observation._read)
    return batch.flatten(predicted, "operator", 2)


class Indirect:
    """A flat operator in the caller's batch shape. ``operator`` is the observation's own."""

    def __init__(self, operator: Operator, batch: Batch, flat: Callable[[Tensor], Tensor]) -> None:
        self.operator, self._batch, self._flat = operator, batch, flat

    def __call__(self, states: Tensor) -> Tensor:
        return self._batch.unflatten(self._flat(self._batch.flatten(states, "ensemble", 2)))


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


class Outcome(NamedTuple):
    """What a stage, or a whole step, made of some members.

    Attributes:
        forecast: The ensemble that was moved, in which members that blew up are stand-ins.
        unspread: The analysis before relaxation, inflation, noise and bounds.
        log_weights: Normalised, ``(batch, sites, M)``. None is uniform.
        log_likelihood: ``(batch,)``, if the step is scored.
        surprise: Likewise, each innovation in its own standard deviations, ``(batch, Ny)``. NaN
            where the value is missing or rejected, or has no variance.
        rejected: By the gate, ``(batch, Ny)``. None without a gate.
        observed: The entries that had a value to assimilate, ``(batch,)``. None is all.
        share: What a step that chooses its own share has taken, ``(batch,)``.
        replaced: ``(batch, M)``. None is no member.
        tempering: Of a tempered step that is ``alone``, each step's share and fit, with NaN after
            the last, ``(batch, 2, most steps)``.
        residuals: Its final ones, and the pull of rejected values, ``(batch, 2, Ny)``.
        analysis: The `Analysis` that a subclass's own ``analyse`` returned.
    """

    members: Members
    forecast: Tensor
    unspread: Tensor | None = None
    log_weights: Tensor | None = None
    log_likelihood: Tensor | None = None
    surprise: Tensor | None = None
    rejected: Tensor | None = None
    observed: Tensor | None = None
    share: Tensor | None = None
    replaced: Tensor | None = None
    tempering: Tensor | None = None
    residuals: Tensor | None = None
    faults: Faults = ()
    analysis: Any = None

    def with_ensemble(self, ensemble: Tensor) -> "Outcome":
        """With a correction that is no inflation or noise, and which a smoother therefore keeps."""
        members, unspread = self.members._replace(ensemble=ensemble, predicted=None), self.unspread
        if unspread is not None:
            unspread = ensemble + (unspread - self.members.ensemble)
        return self._replace(members=members, unspread=unspread)
