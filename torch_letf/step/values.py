"""The values that pass between the parts of a step. None of them is ever changed in place."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.localization import Localization
from torch_letf.observation.observation import Observation
from torch_letf.step.faults import Faults
from torch_letf.step.innovations import Data


class Step(NamedTuple):
    """What is to be assimilated, for a flat batch.

    Attributes:
        observation: As the user gave it.
        data: Its numbers, less those that the gate rejected.
        operator: From ``(batch, M, Nz)`` to ``(batch, M, Ny)``.
        picks: Whether it only picks components, so that finite members give finite values.
        log_weights: ``(batch, M)``.
        share: The exponent of the likelihood, ``(batch,)``. None is 1.
        localization: For the stages that have none of their own.
        scale: The unit of each component in the transport cost, ``(batch, Nz, 1)``.
        gate: The observation's, until it has been applied.
        replace: Whether failed members are replaced.
        scored: Whether the log-likelihood is wanted.
        fused: Whether stages use the kernels, unless their own filter says otherwise.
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
    gate: float | None = None
    replace: bool = False
    scored: bool = False
    fused: bool = False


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
        misfit: ``(batch,)``, likewise.
        rejected: By the gate, ``(batch, Ny)``. None is no value.
        share: What a step that chooses its own share has taken, ``(batch,)``.
        replaced: ``(batch, M)``. None is no member.
    """

    members: Members
    forecast: Tensor
    unspread: Tensor | None = None
    log_weights: Tensor | None = None
    log_likelihood: Tensor | None = None
    misfit: Tensor | None = None
    rejected: Tensor | None = None
    share: Tensor | None = None
    replaced: Tensor | None = None
    faults: Faults = ()
