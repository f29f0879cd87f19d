"""The user's result of a step."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch, keep
from torch_letf.core.faults import Faults, affected
from torch_letf.core.private import register_pytree
from torch_letf.core.tracing import differentiable_once
from torch_letf.step.types import Outcome
from torch_letf.step.weights import effective_size


class _Stepped:
    """Tempering's steps are no field, so that every field of every analysis is a tensor."""

    __slots__ = ("_steps",)
    _steps: Tensor


@dataclass(frozen=True)
class Analysis(_Stepped):
    """The result of one step. Half-precision input gives the statistics in float32.

    Attributes:
        ensemble: ``(..., M, Nz)``; what calling the filter returns.
        weights: The particle stage's importance weights, ``(..., M)``, or ``(..., sites, M)`` if
            it is localized. Uniform for a Kalman filter.
        ess: 1 / Σ w², ``(...)`` or ``(..., sites)``.
        log_likelihood: An estimate of log p(y given the past), ``(...)``, with its constants: the
            log mean likelihood, or for a Kalman filter the Gaussian density of the innovation. A
            value that the gate rejects counts as one that lies at the gate.
        converged: ``(...)``. False where a solver hit its limit, every weight was zero, or
            something was not finite.
        misfit: ``(...)``. The mean over the observed values of (y − mean h(z))², divided by the
            forecast's variance of h(z) plus the error's. It is near 1 in a healthy filter, and NaN
            where there is no value or no variance.
        rejected: The values that the observation's ``gate`` left out, ``(..., Ny)``.
        replaced: The members that ``replace_failed`` replaced, ``(..., M)``.

    Fields that a release did not have are None in an analysis that it saved.
    """

    ensemble: Tensor
    weights: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    misfit: Tensor | None = None
    rejected: Tensor | None = None
    replaced: Tensor | None = None

    @property
    def shares(self) -> Tensor | None:
        """Of the likelihood, in each step of `Tempered`, ``(..., steps)``.

        None for other filters, in a run, and when traced.
        """
        return self._steps[..., 0, :].nan_to_num(0.0) if hasattr(self, "_steps") else None

    @property
    def fits(self) -> Tensor | None:
        """Like `shares`, the mean of (y − mean h(z))² over the error's variance after each step.

        A function as the operator is not evaluated again, so the last is then an estimate. After
        a single step it is NaN.
        """
        return self._steps[..., 1, :] if hasattr(self, "_steps") else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_steps": self._steps} if hasattr(self, "_steps") else {})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        for name, value in stored.items():
            object.__setattr__(self, name, value)


_NAMES = [field.name for field in fields(Analysis)]
register_pytree(  # So that vmap and exported programs can return one.
    Analysis,
    lambda analysis: ([getattr(analysis, name) for name in _NAMES], None),
    lambda parts, _: Analysis(*parts),
    serialized_type_name="torch_letf.Analysis",
)


def analysis_of(ensemble: Tensor, outcome: Outcome, sites: int | None) -> Analysis:
    """An ensemble in the caller's shape, with the statistics of the outcome that it is from.

    ``sites`` is the number of the weights' sites, if they are localized.
    """
    if outcome.analysis is not None:
        return replace(outcome.analysis, ensemble=ensemble)
    batch, like, surprise = Batch(ensemble), outcome.forecast, outcome.surprise
    size, members = like.shape[:2]
    shape = (size, members) if sites is None else (size, sites, members)
    if outcome.log_weights is None:
        weights, ess = like.new_full(shape, 1 / members), like.new_full(shape[:-1], members)
    else:
        weights = differentiable_once(outcome.log_weights.softmax(2).view(shape))
        ess = effective_size(weights)
    score = like.new_zeros(size) if outcome.log_likelihood is None else outcome.log_likelihood
    misfit = like.new_full((size,), torch.nan) if surprise is None else misfit_of(surprise)
    numbers = [weights, ess, differentiable_once(score), misfit]
    if (broken := affected(outcome.faults, "broken")) is not None:
        numbers = [keep(~broken, x, torch.nan) for x in numbers]

    flagged, rejected, replaced = affected(outcome.faults), outcome.rejected, outcome.replaced
    converged = like.new_ones(size, dtype=torch.bool) if flagged is None else ~flagged
    if rejected is None:
        rejected = converged.new_zeros(size, 0 if surprise is None else surprise.shape[1])
    if replaced is None:
        replaced = converged.new_zeros(size, members)
    statistics = [*numbers[:3], converged, numbers[3], rejected, replaced]
    analysis = Analysis(ensemble, *[batch.unflatten(x) for x in statistics])
    if outcome.tempering is not None:
        taken = int((~outcome.tempering[:, 0].isnan()).any(0).sum())
        object.__setattr__(analysis, "_steps", batch.unflatten(outcome.tempering[..., :taken]))
    return analysis


def with_faults(outcome: Outcome, faults: Faults, batch: Batch) -> Outcome:
    """With faults that arose after the step, of which a user's own analysis cannot know."""
    analysis, flagged = outcome.analysis, affected(faults)
    if analysis is not None and flagged is not None:
        changes: dict[str, Any] = {"converged": analysis.converged & ~batch.unflatten(flagged)}
        if (broken := affected(faults, "broken")) is not None:
            for name in ("weights", "ess", "log_likelihood", "misfit"):
                if (numbers := getattr(analysis, name)) is not None:
                    changes[name] = keep(batch.unflatten(~broken), numbers, torch.nan)
        analysis = replace(analysis, **changes)
    return outcome._replace(faults=outcome.faults + faults, analysis=analysis)


def misfit_of(surprise: Tensor) -> Tensor:
    """The mean square of the known ones of ``(batch, Ny)``."""
    return (surprise * surprise).nanmean(1)
