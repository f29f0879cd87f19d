"""The user's result of a step."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch, keep
from torch_letf.core.faults import Faults, affected
from torch_letf.core.private import register_pytree
from torch_letf.core.tracing import differentiable_once
from torch_letf.step.types import Diagnostics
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
        alpha: The fraction of the likelihood that a `Hybrid` gave its particle stage, with the
            shape of ``ess``. None for other filters, and where the observation was None.
        log_weights: ``(..., M)``, to pass to the next call of any filter. They are zero, and change
            no value. After `SIR` they carry the gradient that resampling would lose.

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
    alpha: Tensor | None = None
    log_weights: Tensor | None = None

    def __post_init__(self) -> None:
        # So that ``vars`` of a new analysis holds only tensors.
        if self.alpha is None and not torch.compiler.is_dynamo_compiling():
            object.__delattr__(self, "alpha")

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


def _flatten(analysis: Analysis) -> tuple[list[Tensor], list[str]]:
    parts = [(field.name, getattr(analysis, field.name)) for field in fields(Analysis)]
    return [x for _, x in parts if x is not None], [name for name, x in parts if x is not None]


def _unflatten(parts: Any, names: list[str] | None) -> Analysis:
    """Programs that were exported before release 0.4 have no names."""
    return Analysis(*parts) if names is None else Analysis(**dict(zip(names, parts, strict=True)))


# So that vmap and exported programs can return one.
register_pytree(Analysis, _flatten, _unflatten, serialized_type_name="torch_letf.Analysis")


def analysis_of(ensemble: Tensor, diagnostics: Diagnostics, sites: int | None) -> Analysis:
    """An ensemble in the caller's shape, with the statistics of the step that it is from.

    ``sites`` is the number of the weights' sites, if they are localized.
    """
    if diagnostics.analysis is not None:
        return replace(diagnostics.analysis, ensemble=ensemble)
    batch, like = Batch(ensemble), diagnostics.forecast
    innovation = diagnostics.standardised_innovation
    size, members = like.shape[:2]
    if diagnostics.log_weights is not None and diagnostics.log_weights.shape[1] > 1:
        sites = diagnostics.log_weights.shape[1]  # They may be those of a wrapper.
    shape = (size, members) if sites is None else (size, sites, members)
    if diagnostics.log_weights is None:
        weights, ess = like.new_full(shape, 1 / members), like.new_full(shape[:-1], members)
    else:
        weights = differentiable_once(diagnostics.log_weights.softmax(2).view(shape))
        ess = effective_size(weights)
    score = diagnostics.log_likelihood
    score = like.new_zeros(size) if score is None else score
    misfit = like.new_full((size,), torch.nan) if innovation is None else misfit_of(innovation)
    numbers = [weights, ess, differentiable_once(score), misfit]
    if diagnostics.alpha is not None:
        alpha = diagnostics.alpha.expand(size, sites or 1)
        numbers.append(differentiable_once(alpha[:, 0] if sites is None else alpha).clone())
    if (broken := affected(diagnostics.faults, "broken")) is not None:
        numbers = [keep(~broken, x, torch.nan) for x in numbers]

    flagged = affected(diagnostics.faults)
    rejected, replaced = diagnostics.rejected, diagnostics.replaced
    converged = like.new_ones(size, dtype=torch.bool) if flagged is None else ~flagged
    if rejected is None:
        rejected = converged.new_zeros(size, 0 if innovation is None else innovation.shape[1])
    if replaced is None:
        replaced = converged.new_zeros(size, members)
    statistics = [*numbers[:3], converged, numbers[3], rejected, replaced, *numbers[4:]]
    carried = like.new_zeros(size, members) if diagnostics.carried is None else diagnostics.carried
    statistics = [batch.unflatten(x) for x in statistics]
    analysis = Analysis(ensemble, *statistics, log_weights=batch.unflatten(carried))  # type: ignore[misc]
    if diagnostics.tempering is not None:
        steps = diagnostics.tempering["steps"]
        taken = int((~steps[:, 0].isnan()).any(0).sum())
        object.__setattr__(analysis, "_steps", batch.unflatten(steps[..., :taken]))
    return analysis


def add_faults(diagnostics: Diagnostics, faults: Faults, batch: Batch) -> None:
    """Add faults that arose after the step, of which a user's own analysis cannot know."""
    analysis, flagged = diagnostics.analysis, affected(faults)
    if analysis is not None and flagged is not None:
        changes: dict[str, Any] = {"converged": analysis.converged & ~batch.unflatten(flagged)}
        if (broken := affected(faults, "broken")) is not None:
            for name in ("weights", "ess", "log_likelihood", "misfit"):
                if (numbers := getattr(analysis, name)) is not None:
                    changes[name] = keep(batch.unflatten(~broken), numbers, torch.nan)
        diagnostics.analysis = replace(analysis, **changes)
    diagnostics.faults += faults


def misfit_of(innovation: Tensor) -> Tensor:
    """The mean square of the known ones of ``(batch, Ny)``."""
    return (innovation * innovation).nanmean(1)
