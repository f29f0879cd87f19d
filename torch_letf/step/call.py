"""From a user's arguments to a step, and from its outcome to the user's result."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree

from torch_letf.core.arrays import ArrayLike, as_tensor, widened
from torch_letf.core.batch import Batch, Draws
from torch_letf.core.linalg import finite_part
from torch_letf.core.tracing import differentiable_once
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located, predict
from torch_letf.step.faults import NO_FAULTS, Fault, Faults, affected, occurred
from torch_letf.step.innovations import data_of
from torch_letf.step.stale import Watch
from torch_letf.step.values import Members, Outcome, Step
from torch_letf.step.weights import effective_size


@dataclass(frozen=True)
class Analysis:
    """The result of one step. Half-precision input gives the statistics in float32.

    Attributes:
        ensemble: ``(..., M, Nz)``; what calling the filter returns.
        weights: The particle stage's importance weights, ``(..., M)``, or ``(..., sites, M)`` if
            it is localized. Uniform for a Kalman filter.
        ess: 1 / Σ w², ``(...)`` or ``(..., sites)``.
        log_likelihood: An estimate of log p(y given the past), ``(...)``, with its constants and
            never localized: the log mean likelihood, or for a Kalman filter the Gaussian density
            of the innovation.
        converged: ``(...)``. False where a solver hit its limit, every weight was zero, or
            something was not finite.
        misfit: ``(...)``. The mean over the observed values of (y − mean h(z))², divided by the
            forecast's variance of h(z) plus the error's. It is near 1 in a healthy filter, and NaN
            where there is no value or no variance.
        rejected: The values that the observation's ``gate`` left out, ``(..., Ny)``.
        replaced: The members that ``replace_failed`` replaced, ``(..., M)``.

    The last three are None in an analysis that release 0.1 saved.
    """

    ensemble: Tensor
    weights: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    misfit: Tensor | None = None
    rejected: Tensor | None = None
    replaced: Tensor | None = None


Analysis.__module__ = "torch_letf.filters.base"  # The name under which analyses are saved.
_NAMES = [field.name for field in fields(Analysis)]
_pytree.register_pytree_node(  # So that vmap and exported programs can return one.
    Analysis,
    lambda analysis: ([getattr(analysis, name) for name in _NAMES], None),
    lambda parts, _: Analysis(*parts),
    serialized_type_name="torch_letf.Analysis",
)


class Call(NamedTuple):
    """A checked call: its step, its members, and what a result needs besides the outcome.

    Attributes:
        dtype: Of the ensemble as it came.
        offset: What was taken off the log-weights, ``(batch,)``.
        faults: In the input.
    """

    step: Step
    members: Members
    dtype: torch.dtype
    offset: Tensor | None
    faults: Faults

    def ensemble(self, flat: Tensor) -> Tensor:
        """An ensemble or a transform, in the caller's shape and dtype."""
        batch = self.step.batch
        result = batch.guard_draws(batch.unflatten(differentiable_once(flat))).contiguous()
        return result if result.dtype == self.dtype else result.to(self.dtype)

    def analysis(self, outcome: Outcome, sites: int | None) -> Analysis:
        """``sites`` is the number of the weights' sites, if they are localized."""
        batch, data, ensemble = self.step.batch, self.step.data, outcome.members.ensemble
        shape = (batch.size, *(() if sites is None else (sites,)), ensemble.shape[1])
        if outcome.log_weights is None:
            weights = ensemble.new_full(shape, 1 / shape[-1])
            ess = ensemble.new_full(shape[:-1], shape[-1])
        else:
            weights = differentiable_once(outcome.log_weights.softmax(2).view(shape))
            ess = effective_size(weights)
        score = batch.full(0.0) if outcome.log_likelihood is None else outcome.log_likelihood
        score = differentiable_once(score if self.offset is None else score + self.offset)
        misfit = batch.full(torch.nan) if outcome.misfit is None else outcome.misfit
        statistics = [weights, ess, score, misfit]
        broken, flagged = affected(outcome.faults, "broken"), affected(outcome.faults)
        if broken is not None:
            masks = [broken.view(-1, *(1,) * (x.ndim - 1)) for x in statistics]
            statistics = [
                x.masked_fill(m, torch.nan) for x, m in zip(statistics, masks, strict=True)
            ]
        statistics.insert(3, batch.full(True) if flagged is None else ~flagged)
        sizes = 0 if data is None else data.value.shape[1], ensemble.shape[1]
        for mask, size in zip((outcome.rejected, outcome.replaced), sizes, strict=True):
            statistics.append(statistics[3].new_zeros(batch.size, size) if mask is None else mask)
        return Analysis(self.ensemble(ensemble), *[batch.unflatten(x) for x in statistics])


def call_of(
    ensemble: Tensor,
    observation: Observation | None,
    log_weights: ArrayLike | None,
    generator: torch.Generator | Draws | None,
    *,
    scored: bool,
    watch: Watch | None = None,
) -> Call:
    """Check and flatten. With neither an observation nor log-weights, the step is a gap."""
    if observation is not None and not isinstance(observation, Observation):
        raise TypeError(
            f"observation is a {type(observation).__name__}; pass one "
            "Observation(value, variance), a series to assimilate(), or log-likelihoods as "
            "log_weights="
        )
    batch = Batch(widened(ensemble), generator)
    members = Members(batch.flatten(batch.like, "ensemble", 2))
    data, faults, prior, offset = None, NO_FAULTS, None, None
    if observation is not None:
        data, faults = data_of(observation, batch)
    if log_weights is not None:
        prior, offset, invalid = _log_weights(log_weights, batch)
        faults += invalid
    operator = None if observation is None else observation.operator
    own = callable(operator) and not isinstance(operator, Located)
    watch = (watch or Watch()) if own else None

    def observe(states: Tensor) -> Tensor:
        if not callable(operator):
            return predict(operator, states)
        predicted = batch.flatten(predict(operator, batch.unflatten(states)), "operator", 2)
        if watch is not None:
            watch(states, predicted)
        return predicted

    picks = not callable(operator) and getattr(operator, "ndim", 1) == 1
    gate = None if observation is None else observation.gate
    step = Step(batch, observation, data, observe, picks, prior, gate=gate, scored=scored)
    return Call(step, members, ensemble.dtype, offset, faults)


def _log_weights(log_weights: Any, batch: Batch) -> tuple[Tensor, Tensor, Faults]:
    given, members = as_tensor(log_weights, "log_weights"), batch.like.shape[-2]
    if given.shape[-1:] != (members,):
        raise ValueError(
            f"log_weights has shape {tuple(given.shape)} but the ensemble has {members} "
            f"members; pass (..., {members})"
        )
    # Large log-likelihoods would lose their differences in a cast, so their top is kept apart.
    top = finite_part(given.detach().amax(-1))
    flat = batch.flatten(given - top[..., None], "log_weights", 1)
    marks = ~(flat < torch.inf)
    cause = "the log-weight of member {member} is NaN or inf; use -inf to leave a member out"
    fault = Fault(marks.any(1), cause, marks=marks[..., None])
    flat = flat.masked_fill(fault.entries[:, None], 0.0)
    return flat, batch.flatten(top, "log_weights"), occurred(fault)
