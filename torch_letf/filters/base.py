"""The step that all filters share."""

import difflib
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble
from torch_letf.core.batch import Batch, Draws, checked_generator
from torch_letf.core.linalg import anomalies_of, identity
from torch_letf.core.modes import compiling, maybe, traced
from torch_letf.core.options import FRACTION, NON_NEGATIVE, POSITIVE, Configurable, Option
from torch_letf.core.precision import product, restored, without_autocast
from torch_letf.core.warnings import ONE_MEMBER, DivergenceWarning, name_entries, warn
from torch_letf.localization import Localization, localizations_of
from torch_letf.observation.observation import Observation
from torch_letf.step.bounds import Bounds
from torch_letf.step.call import Analysis, Call, call_of
from torch_letf.step.failures import guarded, kept_where_failed
from torch_letf.step.faults import Fault, report
from torch_letf.step.innovations import misfit, surprise
from torch_letf.step.particle import Weighted, particle_stage
from torch_letf.step.spread import inflate, mixture, relax
from torch_letf.step.sweep import Moved
from torch_letf.step.values import Members, Outcome, Step

__all__ = ["Analysis", "EnsembleFilter"]

_DEFAULTS = {
    "relaxation": 0.0,
    "inflation": 1.0,
    "rejuvenation": 0.0,
    "jitter": 0.0,
    "bounds": None,
    "scale": None,
    "replace_failed": False,
}


class EnsembleFilter(Configurable):
    """A linear ensemble transform filter: the base class of all filters.

    A subclass defines `matrix`, and gets batching, localization, gradients and the options below.
    After the transform come relaxation, inflation, rejuvenation and jitter, and bounds, in that
    order. An entry with no observed value gets none of them.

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
    fused: bool | None = None  # Earlier releases' pickles have none.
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds" and not isinstance(value, Bounds | None):
            value = Bounds(value)
        if name == "localization":
            self.check_localization(value)
        if name == "replace_failed" and not isinstance(value, bool):
            raise TypeError(f"replace_failed is {value!r:.60}; pass True or False")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("jitter", "relaxation", "replace_failed"):  # Release 0.1 had none of these.
            if not hasattr(self, name):
                setattr(self, name, _DEFAULTS[name])
        self.localization = self.localization  # Nor was this a submodule.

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
        call = _checked_call(ensemble, observation, log_weights, generator, scored=False)
        return call.ensemble(self._warned(call).members.ensemble)

    def analyse(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Analysis:
        """Like `forward`, with the weights, the log-likelihood and each entry's status."""
        call = _checked_call(ensemble, observation, log_weights, generator, scored=True)
        return self.analysis_of(call, self._warned(call))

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
        call = _checked_call(ensemble, observation, log_weights, generator, scored=False)
        flat = call.members.ensemble
        eye = identity(flat.shape[1], flat).expand(flat.shape[0], 1, -1, -1)
        found = self._warned(call._replace(members=Members(flat, transform=eye))).members.transform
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
        return Moved(product(rows, restored(matrix, rows)) - rows)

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

    # What code that composes filters may call.

    def run_step(self, step: Step, members: Members) -> Outcome:
        """The stages with all of this filter's options. A failed entry keeps its members."""
        if self.localization is not None:
            step = step._replace(localization=self.localization)
        if self.fused is not None:
            step = step._replace(fused=self.fused)
        if self.scale is not None:
            step = step._replace(scale=self._units(step.batch))
        if self.replace_failed and not (compiling() and isinstance(step.batch.generator, Draws)):
            # A compiled run only flags a failed member, and then does the step again eagerly.
            step = step._replace(replace=True)
        return kept_where_failed(guarded(self._gated_and_spread, step, members), step, members)

    def run_call(self, call: Call) -> Outcome:
        """`run_step` at full precision, with the faults of the input."""
        faults = call.faults
        if traced():  # What eager mode refuses is flagged.
            parts = [part for part in self.modules() if isinstance(part, Configurable)]
            wrong = [flag for part in parts for flag in part._out_of_range()]
            entries = [
                flag.to(call.step.batch.device).expand(call.step.batch.size) for flag in wrong
            ]
            faults += tuple([Fault(mask, "an option is out of range") for mask in entries])
        with without_autocast(call.step.batch.device):
            outcome = self.run_step(call.step, call.members)
        if not faults:
            return outcome
        outcome = outcome._replace(faults=faults + outcome.faults)
        return kept_where_failed(outcome, call.step, call.members)

    def analysis_of(self, call: Call, outcome: Outcome) -> Analysis:
        localization, components = self.weight_localization(), outcome.forecast.shape[2]
        return call.analysis(
            outcome, None if localization is None else localization.count(components)
        )

    def changed_options(self) -> list[str]:
        """The options that act on the whole step and are not at their defaults."""
        changed = []
        for name, default in _DEFAULTS.items():
            now = getattr(self, name)
            if now is not default and (isinstance(now, Tensor) or now != default):
                changed.append(name)
        return changed

    def _warned(self, call: Call) -> Outcome:
        outcome = self.run_call(call)
        report(outcome.faults, self, call.step.batch)
        # In training, a poor encoder or model is meant to give poor weights now and then.
        if outcome.log_weights is not None and not (traced() or outcome.log_weights.requires_grad):
            _check_weights(outcome.log_weights, self, call.step.batch)
        return outcome

    def _units(self, batch: Batch) -> Tensor | None:
        scale, components = self._option("scale"), batch.like.shape[-1]
        if not isinstance(scale, Tensor) or scale.ndim == 0:
            return None  # One unit for all components changes nothing.
        if scale.shape[-1] != components:
            raise ValueError(
                f"scale has shape {tuple(scale.shape)} but the state has {components} components; "
                f"pass ({components},)"
            )
        return batch.flatten(scale, "scale", 1)[..., None]

    def _gated_and_spread(self, step: Step, members: Members) -> Outcome:
        data, predicted, rejected, found, busy = step.data, members.predicted, None, None, None
        if data is None and step.log_weights is None:
            return Outcome(members, members.ensemble, members.ensemble)
        if data is not None and predicted is not None:
            if step.gate is not None:
                rejected = surprise(data, predicted).abs() > step.gate
                data = data.without(rejected)
                step = step._replace(data=data, gate=None)
            found = misfit(data, predicted) if step.scored and step.share is None else None
            if data.present is not None and step.log_weights is None:
                busy = data.present.any(1)
                if not maybe(busy):  # A gap draws no random number.
                    step = step._replace(batch=Batch(step.batch.like, torch.Generator()))
        outcome = self.run_stages(step, members)
        unspread = ensemble = outcome.members.ensemble
        if members.transform is None:
            ensemble = self._spread(unspread, outcome.forecast, step.batch)
        if busy is not None and ensemble is not unspread:
            ensemble = ensemble.where(busy[:, None, None], unspread)
        moved = outcome.members._replace(ensemble=ensemble)
        unspread = unspread if outcome.unspread is None else outcome.unspread
        return outcome._replace(members=moved, unspread=unspread, misfit=found, rejected=rejected)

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


def _checked_call(
    ensemble: ArrayLike,
    observation: Observation | None,
    log_weights: ArrayLike | None,
    generator: torch.Generator | None,
    scored: bool,
) -> Call:
    if observation is None and log_weights is None:
        raise ValueError("observation and log_weights are both None; pass one or both")
    arguments = as_ensemble(ensemble), observation, log_weights, checked_generator(generator)
    return call_of(*arguments, scored=scored)


def _check_weights(log_weights: Tensor, letf: EnsembleFilter, batch: Batch) -> None:
    """Warn of entries in which one member has nearly all the weight, at most of the sites."""
    alone = log_weights.amax(2) > math.log(0.999)
    if alone.any() and (entries := 2 * alone.sum(1) > alone.shape[1]).any():
        name, where = type(letf).__name__, name_entries(batch.unflatten(entries))
        warn(f"{name} is not to be trusted in {where}: {ONE_MEMBER}", DivergenceWarning)
