"""The step that all filters share."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike
from torch_letf.core.batch import finite_entries
from torch_letf.core.linalg import identity
from torch_letf.core.modes import backward_only, eager, full_precision
from torch_letf.core.options import NON_NEGATIVE, POSITIVE, Configurable, Option
from torch_letf.core.warnings import warn_unconverged
from torch_letf.localization import Localization
from torch_letf.observation.observation import Observation
from torch_letf.step.bounds import Bounds
from torch_letf.step.innovations import Evidence
from torch_letf.step.spread import inflate, rejuvenate
from torch_letf.step.step import Goal, Problem, Stage, Step
from torch_letf.step.update import sweep
from torch_letf.step.weights import effective_size, log_mean_exp, tempered


@dataclass(frozen=True)
class Analysis:
    """The result of one step. Half-precision input gives the statistics in float32.

    Attributes:
        ensemble: ``(..., M, Nz)``; what calling the filter returns.
        weights: The particle stage's importance weights, ``(..., M)``, or ``(..., sites, M)`` if
            it is localized. Uniform for `ESRF`.
        ess: 1 / Σ w², ``(...)`` or ``(..., sites)``.
        log_likelihood: An estimate of log p(y given the past), ``(...)``, with its constants and
            never localized: the log mean likelihood, or for `ESRF` the Gaussian density of the
            innovation.
        converged: ``(...)``. False where a solver hit its limit, every weight was zero, or
            something was not finite.
    """

    ensemble: Tensor
    weights: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor


class EnsembleFilter(Configurable):
    """A linear ensemble transform filter: the base class of all filters.

    A subclass defines `matrix`, and gets batching, localization, gradients and the options below.
    A site that sees no observation keeps its forecast, before inflation and rejuvenation.

    Args:
        localization: A `Localization`, for one transform at each site.
        inflation: Multiplies the analysis anomalies. A numeric option.
        rejuvenation: β, a numeric option. After inflation, each member gets noise with β² times
            the forecast's covariance.
        bounds: ``(low, high)``, each None, a number or ``(Nz,)``. Applied last: every member ends
            inside, and each component keeps its mean and variance as far as the bounds allow.
        scale: The typical size of each component, ``(Nz,)`` or ``(..., Nz)``. Transport and the
            optimal rotation measure distance in these units. It can be learned.
    """

    _ranges = {"inflation": POSITIVE, "rejuvenation": NON_NEGATIVE, "scale": POSITIVE}
    _optional: ClassVar[tuple[str, ...]] = ("scale",)
    _shown: ClassVar[tuple[str, ...]] = ("localization", "inflation", "rejuvenation", "scale")
    _copies_members = False
    bounds: Bounds | None

    def __init__(
        self,
        *,
        localization: Localization | None = None,
        inflation: Option = 1.0,
        rejuvenation: Option = 0.0,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        scale: ArrayLike | None = None,
        **unknown: object,
    ) -> None:
        super().__init__()
        for name in unknown:
            known = {"bounds", *self._shown}
            close = difflib.get_close_matches(name, known, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"use {', '.join(sorted(known))}"
            if name in ("lam", "tol", "max_iter"):
                advice = f"give it to a solver, as in SecondOrderETPF(Sinkhorn({name}=...))"
            raise TypeError(f"{type(self).__name__} has no option {name!r}; {advice}")
        self.localization = localization
        self.inflation, self.rejuvenation, self.scale = inflation, rejuvenation, scale
        self.bounds = bounds  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds" and not isinstance(value, Bounds | None):
            value = Bounds(value)
        if name == "localization":
            self._check_localization(value)
        super().__setattr__(name, value)

    def forward(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Turn a forecast ensemble into an analysis ensemble.

        Args:
            ensemble: ``(..., M, Nz)``. Each batch entry is an independent filter.
            observation: What to assimilate.
            log_weights: Unnormalised, ``(..., M)``; in place of the observation's log-likelihood,
                or added to it.
            generator: The source of randomness, by default torch's global one.

        Returns:
            The analysis, with the ensemble's shape, dtype and device. An entry that fails
            numerically keeps its forecast and causes a `ConvergenceWarning`.
        """
        return self._run("ensemble", ensemble, observation, log_weights, generator)

    def analyse(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Analysis:
        """Like `forward`, with the weights, the log-likelihood and each entry's status."""
        return self._run("analysis", ensemble, observation, log_weights, generator)

    def transform(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Like `forward`, but returns the matrix D with ``analysis = D.mT @ ensemble``.

        D is ``(..., M, M)``, or ``(..., sites, M, M)`` if localized. Inflation, rejuvenation and
        bounds are not in it.
        """
        return self._run("transform", ensemble, observation, log_weights, generator)

    def matrix(self, anomalies: Tensor, weights: Tensor) -> Tensor:
        """The method that a new filter defines: its transform for a flat batch of n problems.

        Args:
            anomalies: The members minus their mean, ``(n, M, d)``, for one site's components.
            weights: The normalised importance weights, ``(n, M)``.

        Returns:
            D, ``(n, M, M)``, with unit column sums.
        """
        raise NotImplementedError(
            f"{type(self).__name__} does not define matrix(anomalies, weights); define it in a "
            "subclass, or call transform() to get a built-in filter's D"
        )

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        """Dᵀ values, for ``(n, M, any)``. Filters that need not form D override this."""
        count, members = problem.weights.shape
        matrix = self.matrix(problem.anomalies, problem.weights)
        if not isinstance(matrix, Tensor) or matrix.shape != (count, members, members):
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(f"matrix returned {found}; return {(count, members, members)}")
        return (values.mT @ matrix.to(values)).mT

    def _width(self, members: int, components: int, observations: int) -> int:
        """The columns of the widest M-row matrix in `_move`: ``members`` if it is M × M."""
        return members

    def _check_localization(self, localization: Localization | None) -> None:
        if not isinstance(localization, Localization | None):
            raise TypeError(f"localization is {localization!r:.60}; pass Localization(radius)")

    def _changed_options(self) -> list[str]:
        """The options that act on the whole step and are not at their defaults."""
        defaults = {"inflation": 1.0, "rejuvenation": 0.0, "bounds": None, "scale": None}
        values = ((name, getattr(self, name), default) for name, default in defaults.items())
        return [name for name, now, default in values if isinstance(now, Tensor) or now != default]

    def _site_localization(self) -> Localization | None:
        """The localization whose sites the weights have."""
        return self.localization

    def _assimilate(self, step: Step) -> Stage:
        return self._particle_stage(step, self.localization)

    def _particle_stage(
        self,
        step: Step,
        localization: Localization | None,
        share: Callable[[Tensor], Tensor] | None = None,
    ) -> Stage:
        """Weigh and move the forecast. ``share`` picks the exponent from the log-likelihood."""
        batch, prior = step.batch, step.log_weights
        evidence = step.evidence(step.forecast, gaussian=False)
        layout = step.layout(localization, evidence)
        if evidence is None:
            local, seen = step.forecast.new_zeros(batch.size, 1, step.members), step.failed[:, None]
        else:
            local, seen = evidence.local_log_likelihood(layout), evidence.seen(layout)
        power = local.new_ones(local.shape[:2]) if share is None else share(local)
        log_weights = local if share is None else tempered(local, power)
        if prior is not None:
            log_weights = log_weights + prior[:, None]

        active = seen if share is None else seen & (power > 0)
        if prior is not None:
            active = torch.ones_like(active)
        empty = log_weights.amax(2).isneginf()
        if empty.any():
            step.impossible = empty.any(1)
            log_weights = log_weights.masked_fill(step.impossible[:, None, None], 0.0)
            active = active & ~step.impossible[:, None]
        log_weights = log_weights.log_softmax(2)
        localized = localization is not None
        stage = Stage(step, layout, localized, evidence, power, log_weights, active, step.forecast)
        if step.goal == "analysis":
            stage.log_likelihood = _log_mean_likelihood(step, evidence)
        sweep(self, stage)
        return stage

    @eager
    def _run(self, goal: Goal, *arguments: Any) -> Any:
        step = Step(goal, *arguments)
        with full_precision(step.batch.device):
            step.scale = self._scale(step)
            stage = self._assimilate(step)
            analysis = stage.ensemble if goal == "transform" else self._finish(step, stage.ensemble)
        failed = step.failed | ~finite_entries(analysis)
        converged = step.converged & ~(failed | step.impossible)
        advice = (
            "Something was not finite, every weight was zero, or a solver hit its max_iter. "
            "Analysis.converged says which entries."
        )
        warn_unconverged(converged, self, advice)
        return _result(stage, analysis, failed, converged)

    def _scale(self, step: Step) -> Tensor | None:
        scale, components = self._option("scale"), step.forecast.shape[2]
        if not isinstance(scale, Tensor) or scale.ndim == 0:
            return None  # One unit for all components changes nothing.
        if scale.shape[-1] != components:
            raise ValueError(
                f"scale has shape {tuple(scale.shape)} but the state has {components} components; "
                f"pass ({components},)"
            )
        return step.batch.flatten(scale, "scale", 1)[..., None]

    def _finish(self, step: Step, analysis: Tensor) -> Tensor:
        """Inflation, rejuvenation and bounds."""
        batch, changed = step.batch, self._changed_options()
        if "inflation" in changed:
            analysis = inflate(analysis, batch.option(self, "inflation"))
        if "rejuvenation" in changed:
            beta = batch.option(self, "rejuvenation")
            analysis = rejuvenate(analysis, step.forecast, beta, batch)
        return analysis if self.bounds is None else self.bounds(analysis)


def _log_mean_likelihood(step: Step, evidence: Evidence | None) -> Tensor:
    if step.log_weights is None:
        assert evidence is not None
        return log_mean_exp(evidence.log_likelihood())
    terms = step.log_weights if evidence is None else step.log_weights + evidence.log_likelihood()
    return log_mean_exp(terms) + step.log_weight_offset


def _result(stage: Stage, analysis: Tensor, failed: Tensor, converged: Tensor) -> Any:
    """What the caller asked for, in the caller's shapes, with failed entries left as they came."""
    step, batch = stage.step, stage.step.batch

    def by_site(table: Tensor) -> Tensor:
        return batch.unflatten(table if stage.localized else table[:, 0])

    if stage.transform is not None:
        eye = identity(step.members, analysis)
        transform = backward_only(stage.transform).where(~failed[:, None, None, None], eye)
        return batch.guard_draws(by_site(transform)).to(step.given.dtype)
    analysis = backward_only(analysis)
    ensemble = batch.guard_draws(batch.unflatten(analysis)).to(step.given.dtype).contiguous()
    if failed.any():
        ensemble = torch.where(batch.unflatten(failed[:, None, None]), step.given, ensemble)
    if stage.log_likelihood is None:
        return ensemble
    weights = by_site(stage.log_weights.softmax(2).masked_fill(failed[:, None, None], math.nan))
    log_likelihood = batch.unflatten(stage.log_likelihood.masked_fill(failed, math.nan))
    return Analysis(
        ensemble, weights, effective_size(weights), log_likelihood, batch.unflatten(converged)
    )
