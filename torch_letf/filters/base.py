"""The base class of all filters: its options, its calls, and the order of a step."""

import difflib
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble
from torch_letf.core.batch import Batch, checked_generator
from torch_letf.core.faults import Fault, report, report_weights
from torch_letf.core.linalg import anomalies_of, identity
from torch_letf.core.modes import may_be_true, traced
from torch_letf.core.options import FRACTION, NON_NEGATIVE, POSITIVE, Configurable, Option
from torch_letf.core.precision import cast_like, product
from torch_letf.filters import overrides
from torch_letf.filters.tempering.fit import report_fit
from torch_letf.localization import Localization, localizations_of
from torch_letf.observation.observation import Observation
from torch_letf.step.analysis import Analysis, analysis_of
from torch_letf.step.bounds import Bounds
from torch_letf.step.call import Call, call_of
from torch_letf.step.failures.crashes import chosen, either, guarded, kept_where_failed
from torch_letf.step.gate import gated
from torch_letf.step.moving import Moved
from torch_letf.step.networks import about
from torch_letf.step.particle import Weighted, particle_stage
from torch_letf.step.spread import inflate, mixture, relax
from torch_letf.step.types import Members, Outcome, Step

__all__ = ["Analysis", "EnsembleFilter"]

_DEFAULTS = {
    "relaxation": 0.0,
    "inflation": 1.0,
    "rejuvenation": 0.0,
    "jitter": 0.0,
    "bounds": None,
    "scale": None,
}


class EnsembleFilter(Configurable):
    """A linear ensemble transform filter: the base class of all filters.

    A subclass defines `matrix`, and gets batching, localization, gradients and the options below.
    After the transform come relaxation, inflation, rejuvenation and jitter, and bounds, in that
    order. An entry with no observed value gets none of them.

    Calling a filter runs its hooks, `forward` and `analyse`, each inside the one before. Runs and
    wrappers call it too, so a subclass may override either method.

    Args:
        localization: A `Localization`, for one transform at each site.
        inflation: Multiplies the analysis anomalies. A numeric option.
        rejuvenation: β, a numeric option. Each member gets noise with β² times the forecast's
            covariance, whether or not anything was learned.
        jitter: β, a numeric option. Each member gets β times a random mixture of the members'
            increments, less the mean of that. Where nothing was updated, nothing is added.
        relaxation: r from 0 to 1, a numeric option. Each component's spread becomes
            (1 − r) σᵃ + r σᶠ.
        replace_failed: Whether members that the model or the operator left not finite count for
            nothing, and are drawn anew from the others. An entry with fewer than half of its
            members left still fails.
        bounds: ``(low, high)``, each None, a number or ``(Nz,)``. Applied last: every member ends
            inside, and each component keeps its mean and variance as far as the bounds allow.
        scale: The typical size of each component, ``(Nz,)`` or ``(..., Nz)``. Transport and the
            optimal rotation measure distance in these units. It can be learned.
        fused: Whether to use the C++ kernels, which are built at first use. What has no kernel
            takes the tensor operations. None follows the filter that holds this one, or a run's
            ``compile``, and is otherwise False.
    """

    _ranges = {
        "inflation": POSITIVE,
        "rejuvenation": NON_NEGATIVE,
        "jitter": NON_NEGATIVE,
        "relaxation": FRACTION,
        "scale": POSITIVE,
    }
    _optional: ClassVar[tuple[str, ...]] = ("scale",)
    _shown: ClassVar[tuple[str, ...]] = (*_ranges, "replace_failed", "fused")
    _parts: ClassVar[tuple[str, ...]] = ("localization", "bounds")
    copies_members = False
    bounds: Bounds | None

    def __init__(
        self,
        *,
        localization: Localization | None = None,
        inflation: Option = 1.0,
        rejuvenation: Option = 0.0,
        jitter: Option = 0.0,
        relaxation: Option = 0.0,
        replace_failed: bool = False,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        scale: ArrayLike | None = None,
        fused: bool | None = None,
        **unknown: object,
    ) -> None:
        super().__init__()
        for name in unknown:
            known = {"localization", "bounds", *self._shown}
            close = difflib.get_close_matches(name, known, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"use {', '.join(sorted(known))}"
            if name in ("lam", "tol", "max_iter"):
                advice = f"give it to a solver, as in SecondOrderETPF(Sinkhorn({name}=...))"
            raise TypeError(f"{type(self).__name__} has no option {name!r}; {advice}")
        self.localization, self.fused = localization, fused
        self.inflation, self.rejuvenation, self.scale = inflation, rejuvenation, scale
        self.jitter, self.relaxation, self.replace_failed = jitter, relaxation, replace_failed
        self.bounds = bounds  # type: ignore[assignment]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.analyse is not EnsembleFilter.analyse:
            cls.analyse = overrides.noted(cls.analyse)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds" and not isinstance(value, Bounds | None):
            value = Bounds(value)
        if name == "localization":
            self.check_localization(value)
        if name == "replace_failed" and not isinstance(value, bool):
            raise TypeError(f"replace_failed is {value!r:.60}; pass True or False")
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
        if overrides.awaits_analyse(self, self.customised()):
            return overrides.analysed(self, ensemble, observation, log_weights, generator)
        call = self._call(ensemble, observation, log_weights, generator, scored=False)
        return call.ensemble(self._answer(call).members.ensemble)

    def analyse(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Analysis:
        """Like `forward`, with the weights, the log-likelihood and each entry's status."""
        call = self._call(ensemble, observation, log_weights, generator, scored=True)
        outcome = self._answer(call)
        found = call.ensemble(outcome.members.ensemble)
        return analysis_of(found, outcome, self.weight_sites(found.shape[-1]))

    def transform(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Like `forward`, but returns the matrix D with ``analysis = D.mT @ ensemble``.

        D is ``(..., M, M)``, or ``(..., sites, M, M)`` if localized. The options that follow
        the transform, from relaxation to bounds, are not in it.
        """
        call = self._call(ensemble, observation, log_weights, generator, scored=False)
        flat = call.members.ensemble
        eye = identity(flat.shape[1], flat).expand(flat.shape[0], 1, -1, -1)
        found = self._answer(call._replace(members=Members(flat, transform=eye))).members.transform
        assert found is not None
        return call.ensemble(found if localizations_of(self) else found[:, 0])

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

    # What a filter that is built into the library may override.

    def run_stages(self, step: Step, members: Members) -> Outcome:
        """Transform finite members whose predicted observations are known."""
        return particle_stage(self, step, members, step.localization)[0]

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved:
        """Apply D to ``(n, any, M)``. Filters that need not form D override this."""
        count, members = problem.log_weights.shape
        matrix = self.matrix(problem.anomalies.mT, problem.log_weights.softmax(1))
        if not isinstance(matrix, Tensor) or matrix.shape != (count, members, members):
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(f"matrix returned {found}; return {(count, members, members)}")
        return Moved(product(rows, cast_like(matrix, rows)) - rows)

    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]:
        """The options and draws of one stage, each ``(batch, ...)``. All sites share them."""
        return []

    def working_width(self, members: int, components: int, observations: int) -> int:
        """The columns of the widest M-row matrix of a problem: ``members`` if it is M × M."""
        return members

    def check_localization(self, localization: Localization | None) -> None:
        if not isinstance(localization, Localization | None):
            raise TypeError(f"localization is {localization!r:.60}; pass Localization(radius)")

    def weight_localization(self) -> Localization | None:
        """The localization whose sites the weights have."""
        return self.localization

    # What runs and wrappers may call.

    def run_step(self, step: Step, members: Members) -> Outcome:
        """One step with all of this filter's options, overrides and hooks."""
        if step.observation is not None and (names := self.customised()):
            return overrides.through(self, names, step, members)
        return self._own_step(step, members)

    def customised(self) -> list[str]:
        """Which of ``forward``, ``analyse`` and ``hooks`` are the user's own."""
        return overrides.names(self, EnsembleFilter)

    def replaces(self) -> bool:
        """Whether this filter, or any inside it, replaces failed members."""
        parts = [part for part in self._modules.values() if isinstance(part, EnsembleFilter)]
        return self.replace_failed or any([part.replaces() for part in parts])  # noqa: C419

    def weight_sites(self, components: int) -> int | None:
        """How many sites the weights have, if they are localized."""
        localization = self.weight_localization()
        return None if localization is None else localization.count(components)

    def changed_options(self) -> list[str]:
        """The options that act on the whole step and are not at their defaults."""
        changed = []
        for name, default in _DEFAULTS.items():
            now = getattr(self, name)
            if now is not default and (isinstance(now, Tensor) or now != default):
                changed.append(name)
        return changed

    # The way of a step.

    def _call(
        self,
        ensemble: ArrayLike,
        observation: Observation | None,
        log_weights: ArrayLike | None,
        generator: torch.Generator | None,
        scored: bool,
    ) -> Call:
        if observation is None and log_weights is None:
            raise ValueError("observation and log_weights are both None; pass one or both")
        if isinstance(observation, Observation) and not isinstance(ensemble, Tensor):
            observation.check_against(ensemble)
        given = as_ensemble(ensemble), observation, log_weights, checked_generator(generator)
        return call_of(*given, scored=scored, replace=self.replaces(), alone=not traced())

    def _answer(self, call: Call) -> Outcome:
        """The outcome of a call by the user, or by an override on behalf of a run or a wrapper."""
        if (visit := overrides.visit_of(self, call)) is not None:
            return visit.answer(call, self._own_step)
        outcome = call.run(self, self._own_step)
        report(outcome.faults, self, call.step.batch)
        report_weights(outcome.log_weights, self, call.step.batch)
        if outcome.residuals is not None:
            report_fit(outcome.residuals[:, 0], outcome.residuals[:, 1], self, call.step.batch)
        return outcome

    def _own_step(self, step: Step, members: Members) -> Outcome:
        if self.localization is not None:
            step = step._replace(localization=self.localization)
        if self.fused is not None:
            step = step._replace(fused=self.fused)
        return kept_where_failed(guarded(self._sound_step, step, members), members)

    def _sound_step(self, step: Step, members: Members) -> Outcome:
        """The gate, the stages and the spread, for members that are finite."""
        if step.data is None and step.log_weights is None:
            return Outcome(
                members, members.ensemble, members.ensemble, observed=step.batch.full(False)
            )
        step, verdict = gated(step, members.predicted)
        observed = None
        if step.data is not None and step.data.present is not None and step.log_weights is None:
            observed = step.data.present.any(1)
            if not may_be_true(observed):  # A gap draws no random number.
                step = step._replace(batch=Batch(step.batch.like, torch.Generator()))
        step = about(step, members)
        if self.scale is not None:
            step = step._replace(scale=self._units(step.batch))

        outcome = self.run_stages(step, members)

        moved, score = outcome.members, outcome.log_likelihood
        staged = ensemble = moved.ensemble
        if members.transform is None:
            ensemble = chosen(observed, self._spread(staged, outcome.forecast, step.batch), staged)
        wrong = [Fault(mask, "an option is out of range") for mask in step.batch.out_of_range()]
        return outcome._replace(
            members=moved if ensemble is staged else moved._replace(ensemble=ensemble),
            unspread=staged if outcome.unspread is None else outcome.unspread,
            log_likelihood=score if score is None or verdict.cost is None else score - verdict.cost,
            surprise=verdict.surprise,
            rejected=either(verdict.rejected, outcome.rejected),
            observed=observed,
            faults=(*outcome.faults, *wrong),
            analysis=None,
        )

    def _spread(self, analysis: Tensor, forecast: Tensor, batch: Batch) -> Tensor:
        ensemble, changed = analysis, self.changed_options()
        if "relaxation" in changed:
            ensemble = relax(ensemble, forecast, batch.option(self, "relaxation"))
        if "inflation" in changed:
            ensemble = inflate(ensemble, batch.option(self, "inflation"))
        if "rejuvenation" in changed:
            beta = batch.option(self, "rejuvenation")
            ensemble = ensemble + mixture(anomalies_of(forecast), beta, batch)
        if "jitter" in changed:
            noise = mixture(analysis - forecast, batch.option(self, "jitter"), batch, 1e-7)
            ensemble = ensemble + anomalies_of(noise)
        return ensemble if self.bounds is None else self.bounds(ensemble)

    def _units(self, batch: Batch) -> Tensor | None:
        scale, components = batch.setting(self, "scale"), batch.like.shape[-1]
        if not isinstance(scale, Tensor) or scale.ndim == 0:
            return None  # One unit for all components changes nothing.
        if scale.shape[-1] != components:
            raise ValueError(
                f"scale has shape {tuple(scale.shape)} but the state has {components} components; "
                f"pass ({components},)"
            )
        return batch.flatten(scale, "scale", 1)[..., None]
