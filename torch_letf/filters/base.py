"""The base class of all filters: its options and its calls."""

import difflib
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble, as_tensor
from torch_letf.core.batch import checked_generator
from torch_letf.core.faults import report
from torch_letf.core.labels import axes_of, lined_up
from torch_letf.core.linalg import identity
from torch_letf.core.memory import check_matrices
from torch_letf.core.modes import capturing
from torch_letf.core.options import FRACTION, NON_NEGATIVE, POSITIVE, Configurable, Option
from torch_letf.core.private import has_hooks
from torch_letf.core.scope import active_scope
from torch_letf.filters import overrides
from torch_letf.filters.capturable import call_captured
from torch_letf.localization import Localization, localizations_of
from torch_letf.observation.observation import Observation
from torch_letf.step.analysis import Analysis, analysis_of
from torch_letf.step.bounds import Bounds
from torch_letf.step.call import prepare_step
from torch_letf.step.particle import Route, particle_stage
from torch_letf.step.types import Context, Members, Outcome, Problem
from torch_letf.step.update import update
from torch_letf.step.variants import change_by_matrix
from torch_letf.step.weights import report_weights

__all__ = ["Analysis", "EnsembleFilter"]

# What release 0.3 called on a filter. They were internal, but must not be overridden in vain.
_RETIRED = "move_weighted", "move_whitened", "run_stages", "run_step", "stage_extras"


class EnsembleFilter(Configurable):
    """A linear ensemble transform filter: the base class of all filters.

    A subclass defines `matrix`, and gets batching, localization, gradients and the options below.
    After the transform come relaxation, inflation, rejuvenation and jitter, and bounds, in that
    order. An entry with no observed value gets none of them.

    Calling a filter runs its hooks, `forward` and `analyse`, each inside the one before. Runs and
    wrappers call it too, so a subclass may override either method.

    A numeric option may be a module or function ``option(forecast, observation)`` that returns
    ``(...)``. It gets the arguments that `Learned` describes, once in an analysis, even a tempered
    one. With a module as a localization's radius, `smooth` needs a ``lag``.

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
        capturable: Whether the step is a fixed sequence of torch's own operators that never reads a
            tensor's value. It can then be captured in a CUDA graph, exported to ONNX, and
            differentiated in any mode. A call then never warns: look at `Analysis.converged`. It
            holds for the whole step if any filter in that step has it.
    """

    _ranges = {
        "inflation": POSITIVE,
        "rejuvenation": NON_NEGATIVE,
        "jitter": NON_NEGATIVE,
        "relaxation": FRACTION,
        "scale": POSITIVE,
    }
    _optional: ClassVar[tuple[str, ...]] = ("scale",)
    _shown: ClassVar[tuple[str, ...]] = (*_ranges, "replace_failed", "fused", "capturable")
    _parts: ClassVar[tuple[str, ...]] = ("localization", "bounds")
    _inner: ClassVar[tuple[str, ...]] = ()  # Those of the parts that are filters.
    _built_in_matrix: ClassVar[Any] = None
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
        capturable: bool | None = None,
        **unknown: object,
    ) -> None:
        super().__init__()
        for name in unknown:
            known = {"localization", "bounds", *self._shown}
            close = difflib.get_close_matches(name, known, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"use {', '.join(sorted(known))}"
            if name in ("lam", "tol", "max_iter", "reach"):
                advice = f"give it to a solver, as in SecondOrderETPF(Sinkhorn({name}=...))"
            raise TypeError(f"{type(self).__name__} has no option {name!r}; {advice}")
        self.localization, self.fused, self.capturable = localization, fused, capturable
        self.inflation, self.rejuvenation, self.scale = inflation, rejuvenation, scale
        self.jitter, self.relaxation, self.replace_failed = jitter, relaxation, replace_failed
        self.bounds = bounds  # type: ignore[assignment]
        self._check_matrix()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in set(_RETIRED) & vars(cls).keys():
            raise TypeError(f"{name} would never be called; define matrix, or override analyse")
        if cls.__module__.startswith("torch_letf."):
            cls._built_in_matrix = cls.matrix
        if cls.analyse is not EnsembleFilter.analyse:
            cls.analyse = overrides.record_analysis(cls.analyse)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds" and not isinstance(value, Bounds | None):
            value = Bounds(value)
        if name == "localization":
            self._check_localization(value)
        if name == "replace_failed" and not isinstance(value, bool):
            raise TypeError(f"replace_failed is {value!r:.60}; pass True or False")
        super().__setattr__(name, value)
        if name == "matrix":
            self._check_matrix()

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
                or added to it. Relaxation, rejuvenation and jitter take the members as passed,
                unweighted, for the forecast.
            generator: The source of randomness, by default torch's global one.

        Returns:
            The analysis, with the ensemble's shape, dtype and device. An entry that fails
            numerically keeps its forecast and causes a `ConvergenceWarning`.
        """
        given = ensemble, observation, log_weights, generator
        if self._overrides() and (found := overrides.divert(self, *given)) is not None:
            return found
        if self._captures() and not capturing():
            return call_captured(EnsembleFilter.forward, self, *given)
        problem, members, context = self._prepare(*given, scored=False)
        return context.to_caller(self._answer(problem, members, context)[0].ensemble)

    def analyse(
        self,
        ensemble: ArrayLike,
        observation: Observation | None = None,
        *,
        log_weights: ArrayLike | None = None,
        generator: torch.Generator | None = None,
    ) -> Analysis:
        """Like `forward`, with the weights, the log-likelihood and each entry's status."""
        given = ensemble, observation, log_weights, generator
        if self._captures() and not capturing():
            return call_captured(EnsembleFilter.analyse, self, *given)
        problem, members, context = self._prepare(*given, scored=True)
        analysis, diagnostics = self._answer(problem, members, context)
        found = context.to_caller(analysis.ensemble)
        return analysis_of(found, diagnostics, self._weight_sites(found.shape[-1]))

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
        the transform, from relaxation to bounds, are not in it. Called from a forward hook, it
        gives the D of that very step, with the same random numbers.
        """
        given = ensemble, observation, log_weights, generator
        if self._captures() and not capturing():
            return call_captured(EnsembleFilter.transform, self, *given)
        problem, (flat, *_), context = self._prepare(*given, scored=False)
        check_matrices(flat.shape[1], flat, kept=3 * flat.shape[0])
        eye = identity(flat.shape[1], flat).expand(flat.shape[0], 1, -1, -1)
        step = problem, Members(flat, transform=eye), context
        found = (overrides.divert_transform(self, given, *step) or self._answer(*step))[0].transform
        assert found is not None
        localized = found.shape[1] > 1 or localizations_of(self)
        return context.to_caller(found if localized else found[:, 0])

    def matrix(self, anomalies: Tensor, weights: Tensor) -> Tensor:
        """The transform D of a particle filter, for n problems: one for each site of each entry.

        Define it to make a new filter, or override it to vary `ETPF`, `SecondOrderETPF`, `NETF` or
        `SIR`. If it has a parameter ``generator``, it gets that of the call. A solver that it calls
        reports into `Analysis.converged`. Other filters refuse it.

        Args:
            anomalies: The members minus their mean, ``(n, M, d)``, for one site's components,
                and divided by ``scale`` if the filter has one.
            weights: The normalised importance weights, ``(n, M)``.

        Returns:
            D, ``(n, M, M)``, with unit column sums.
        """
        raise NotImplementedError(
            f"{type(self).__name__} does not define matrix(anomalies, weights); define it in a "
            "subclass of a particle filter, or call transform() to get any filter's D"
        )

    def per_problem(self, option: Option) -> Tensor:
        """Inside `matrix`, a numeric option of your own as one number for each problem, ``(n,)``.

        Like the built-in ones, it may be a number, a tensor or a parameter that broadcasts to the
        batch shape, or a module.
        """
        scope = active_scope()
        if scope is None:  # Then matrix was called directly, on problems that are the batch.
            return as_tensor(option, "option").reshape(-1)
        value = scope.batch.answer(option, "option") if callable(option) else option
        return scope.per_problem(as_tensor(value, "option"), "the option")

    def register_forward_hook(self, hook: Any, **options: Any) -> Any:
        return super().register_forward_hook(overrides.Hook(hook, after=True), **options)

    def register_forward_pre_hook(self, hook: Any, **options: Any) -> Any:
        return super().register_forward_pre_hook(overrides.Hook(hook, after=False), **options)

    # The way of a step: `_step` or `_answer`, then `_update`, and within that `_move`.

    def _step(self, problem: Problem, members: Members, context: Context) -> Outcome:
        """One step on behalf of a run or a wrapper, with the user's overrides and hooks."""
        if problem.observation is not None and self._overrides():
            return overrides.call_override(self, problem, members, context)
        return self._update(problem, members, context)

    def _answer(self, problem: Problem, members: Members, context: Context) -> Outcome:
        """One step for a call by the user, or by an override in the middle of a `_step`."""
        pending, batch = overrides.pending_step(self), context.batch
        if pending is not None and batch.like.shape == pending.ensemble.shape:
            return pending.answer(problem, members, context)
        if pending is None and has_hooks(self):
            overrides.remember_for_hooks(self, problem, members, context)
        with context.full_precision():
            analysis, diagnostics = self._update(problem, members, context)
        if (scope := active_scope()) is not None:  # This filter was called by another's matrix.
            scope.note(diagnostics.faults, batch)
            return analysis, diagnostics
        if diagnostics.faults:
            report(diagnostics.faults, self, batch)
        if diagnostics.log_weights is not None:
            report_weights(diagnostics.log_weights, self, batch)
        return analysis, diagnostics

    _needs_observation = False  # Whether its stages are more than one weighing of the members.
    _update = update
    _move: Callable[..., Outcome] = particle_stage

    def _route(self) -> Route:
        """How the particle stage applies D. The built-in filters have ways that spare work."""
        return Route(partial(change_by_matrix, self.matrix))

    def _prepare(
        self,
        ensemble: ArrayLike,
        observation: Observation | None,
        log_weights: ArrayLike | None,
        generator: torch.Generator | None,
        scored: bool,
    ) -> tuple[Problem, Members, Context]:
        if observation is None and log_weights is None:
            if (pending := overrides.pending_step(self)) is None:
                raise ValueError("observation and log_weights are both None; pass one or both")
            if pending.in_hook:  # A hook is not given what its filter got by keyword.
                observation = pending.observation
        if isinstance(observation, Observation) and not isinstance(ensemble, Tensor):
            observation.check_against(ensemble)
        if log_weights is not None and not isinstance(ensemble, Tensor):
            log_weights = lined_up(log_weights, axes_of(ensemble)[:-1], "log_weights", "ensemble")
        given = as_ensemble(ensemble), observation, log_weights, checked_generator(generator)
        return prepare_step(self, *given, scored=scored, replace=self._replaces(), alone=True)

    def _overrides(self) -> list[str]:
        """Which of ``forward``, ``analyse`` and ``hooks`` are the user's own."""
        kind, found = type(self), []
        for name in ("forward", "analyse"):
            if getattr(kind, name) is not getattr(EnsembleFilter, name) or name in self.__dict__:
                found.append(name)
        return [*found, "hooks"] if has_hooks(self) else found

    def _has_own_matrix(self) -> bool:
        kind = type(self)
        return kind.matrix is not kind._built_in_matrix or "matrix" in self.__dict__

    def _check_matrix(self) -> None:
        if type(self)._move is not EnsembleFilter._move and self._has_own_matrix():
            raise TypeError(
                f"{type(self).__name__} has a matrix of its own, which only a particle filter can "
                "use; define it on one of those, such as a Hybrid's particle stage, or override "
                "analyse"
            )

    def _check_localization(self, localization: Localization | None) -> None:
        if not isinstance(localization, Localization | None):
            raise TypeError(f"localization is {localization!r:.60}; pass Localization(radius)")

    def _weight_localization(self) -> Localization | None:
        """The localization whose sites the weights have."""
        return self.localization

    def _weight_sites(self, components: int) -> int | None:
        """How many sites the weights have, if they are localized."""
        localization = self._weight_localization()
        return None if localization is None else localization.count(components)

    def _replaces(self) -> bool:
        """Whether this filter, or any inside it, replaces failed members."""
        found = self.replace_failed
        for name in self._inner:
            found = found or getattr(self, name)._replaces()
        return found

    def _captures(self) -> bool:
        """Whether this filter, or any inside it, is capturable."""
        found = bool(self.capturable)
        for name in self._inner:
            found = found or getattr(self, name)._captures()
        return found
