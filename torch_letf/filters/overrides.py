"""A user's own ``forward``, ``analyse`` and hooks, inside runs and wrappers.

A step holds more than those methods take: a share of the likelihood, past states, a wrapper's
localization. So that part waits in a `PendingStep` while the filter is called as a user would call
it, and joins in again when the call reaches the base class.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from torch_letf.core.arrays import as_tensor
from torch_letf.core.batch import choose
from torch_letf.core.faults import fault_if_any, report
from torch_letf.core.modes import compiling, traced
from torch_letf.core.private import transformed
from torch_letf.step.analysis import Analysis
from torch_letf.step.failures.reruns import default_generators
from torch_letf.step.predictor import Indirect, with_operator
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem, correct_ensemble

_pending: ContextVar["PendingStep | None"] = ContextVar("pending", default=None)
_latest: ContextVar["PendingStep | None"] = ContextVar("latest", default=None)
_analysing: ContextVar[nn.Module | None] = ContextVar("analysing", default=None)


class PendingStep:
    """One step's way through the user's code.

    Attributes:
        ensemble: What that code is given, with ``observation``.
        in_hook: Whether a hook is running, so that the same call only looks at the step.
        outcomes: Of the other calls that have reached the base class.
        analysis: What the user's ``analyse`` returned.
        hook_arguments: The ensemble and the observation that a hook after the step is given.
        chained: Whether the user's ``forward`` has left it to the base class to call that.
    """

    def __init__(self, letf: Any, problem: Problem, members: Members, context: Context) -> None:
        self.letf, self.problem, self.members, self.context = letf, problem, members, context
        self.names, batch, observation = letf._overrides(), context.batch, problem.observation
        if observation is not None and problem.predictor.indirect:
            # Its operator has to fit the members that are being moved.
            indirect = Indirect(observation.operator, batch, problem.predictor.apply)
            observation = with_operator(observation, indirect)
        self.observation = observation
        self.ensemble = batch.unflatten(members.ensemble).clone()  # It may be overwritten.
        self.outcomes: list[Outcome] = []
        self.analysis: Analysis | None = None
        self.hook_arguments: tuple[Any, ...] = ()
        self._reached = problem, members, context  # The step as the base class gets it.
        self.in_hook = self.chained = self.altered = False
        own = [batch.generator] if isinstance(batch.generator, torch.Generator) else []
        symbolic = compiling() or transformed()
        self._generators = [] if symbolic else [*own, *default_generators(batch.device)]
        self._first_states: list[Tensor] | None = None
        self._answered: Tensor | None = None

    def begin(self, ensemble: Tensor) -> None:
        """Note what the step itself starts from."""
        self._first_states, self._answered = self._first_states or self._states(), ensemble

    def answer(self, problem: Problem, given: Members, context: Context) -> Outcome:
        """The outcome of a call that has reached the base class, as a part of this step."""
        outer, members = self.problem, self.members
        same, like = _equal(given.ensemble, members.ensemble), context.batch.like
        looks = self.in_hook and (same or like is self.ensemble or like is self._answered)
        operators = [x.observation and x.observation.operator for x in (problem, outer)]
        known = same and like is self.ensemble and problem.observation is not None
        predicted = members.predicted if known and operators[0] is operators[1] else None
        problem = problem._replace(
            share=outer.share, localization=outer.localization, scale=outer.scale, gated=outer.gated
        )
        problem = problem._replace(log_offset=problem.log_offset + outer.log_offset)
        if outer.unseen and outer.log_weights is not None:
            own = 0.0 if problem.log_weights is None else problem.log_weights
            problem = problem._replace(log_weights=outer.log_weights + own, unseen=True)
        elif looks and problem.log_weights is None:  # A hook is not given the keywords.
            problem = problem._replace(log_weights=outer.log_weights)
        own_draws = context.batch.generator not in (None, self.context.batch.generator)
        context = self.context._replace(
            batch=context.batch if own_draws else self.context.batch,
            autocast=context.autocast,
            scored=context.scored or self.context.scored,
        )
        with context.full_precision():
            if looks or given.transform is not None:
                with self._same_draws():
                    return self.letf._update(problem, given._replace(predicted=predicted), context)
            self.begin(like)
            moving = members._replace(ensemble=given.ensemble, predicted=predicted)
            _check_changed_input(self.letf, members, given.ensemble)
            self._reached = problem, moving, context
            self.outcomes.append(outcome := self.letf._update(problem, moving, context))
        if not same:
            outcome[1].forecast = members.ensemble
        return outcome

    def is_repeated_by(self, arguments: tuple[Any, ...]) -> bool:
        """Whether a hook calls its filter with just the arguments that it was given."""
        found = [id(x) for x in arguments if x is not None]
        return self.in_hook and found == [id(x) for x in self.hook_arguments if x is not None]

    def repeat(self, members: Members) -> Outcome:
        """The step again as the user's code passed it on, with the transform of ``members``."""
        problem, moving, context = self._reached
        _check_changed_input(self.letf, members, moving.ensemble)
        with context.full_precision(), self._same_draws():
            return self.letf._update(problem, members, context)

    def conclude(self, result: Any) -> Outcome:
        """The step's outcome, once the user's code has returned ``result``."""
        members, batch, analysis = self.members, self.context.batch, self.analysis
        whose = f"{type(self.letf).__name__}'s own {' and '.join(self.names)}"
        if getattr(result, "shape", None) != self.ensemble.shape:
            raise TypeError(f"{whose} gave {result!r:.60}; return an ensemble of the same shape")
        # A run keeps these results, and the user's code may write into them again.
        ensemble = batch.flatten(as_tensor(result, "the analysis"), "the analysis", 2).clone()
        if self.chained and (self.altered or not _equal(result, analysis.ensemble)):  # type: ignore[union-attr]
            raise TypeError(
                f"{whose} would both act on each analysis; override analyse alone, which calling "
                "the filter then uses too"
            )
        moved, diagnostics = self.outcomes[0] if len(self.outcomes) == 1 else self._unknown(whose)
        if analysis is not None:
            copies = {name: x.clone() for name, x in vars(analysis).items() if torch.is_tensor(x)}
            diagnostics.analysis = analysis = replace(analysis, **copies)
            diagnostics.log_likelihood = batch.flatten(analysis.log_likelihood, "log_likelihood")
            if all(fault.kind == "doubtful" for fault in diagnostics.faults):
                flagged = batch.flatten(analysis.converged, "converged") == 0
                diagnostics.faults += fault_if_any(flagged, f"{whose} says so", "inexact")
        if diagnostics.observed is not None:  # A gap keeps its forecast, but for replaced members.
            sound = members.ensemble.isfinite().all(2, keepdim=True)
            kept = members.ensemble.where(sound, moved.ensemble)
            ensemble = choose(diagnostics.observed, ensemble, kept)
        return correct_ensemble((moved, diagnostics), ensemble)

    def _unknown(self, whose: str) -> Outcome:
        """For an override that has not called the base class, or has done so several times."""
        problem, members = self.problem, self.members
        parts = problem.share, problem.localization, problem.scale, members.past, members.transform
        weights = problem.log_weights if problem.unseen else None
        if any(part is not None for part in parts) or (weights is not None and weights.any()):
            raise TypeError(
                f"{whose} must call that of the base class once, on an ensemble of the same shape, "
                "to work with a lag, a proposal or a wrapper; do so, or define matrix in its place"
            )
        faults = problem.faults + tuple(x for _, found in self.outcomes for x in found.faults)
        present = None if problem.data is None else problem.data.present
        observed = None if present is None else present.any(1)
        unknown = self.context.batch.full(torch.nan)
        return members, Diagnostics(members.ensemble, faults, unknown, observed=observed)

    def _states(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]

    @contextmanager
    def _same_draws(self) -> Iterator[None]:
        """A context that draws what the step itself does, and leaves no trace in the generators."""
        now = self._states()
        for generator, state in zip(self._generators, self._first_states or now, strict=True):
            generator.set_state(state)
        try:
            yield
        finally:
            for generator, state in zip(self._generators, now, strict=True):
                generator.set_state(state)


def call_override(
    letf: nn.Module, problem: Problem, members: Members, context: Context, call: Any = None
) -> Outcome:
    """Take a step by calling the filter, or ``call`` in its place."""
    if is_dynamo_compiling():  # The compiler cannot follow a context variable.
        return torch.compiler.disable(call_override)(letf, problem, members, context, call)
    pending, batch = PendingStep(letf, problem, members, context), context.batch
    shown = None if problem.unseen else problem.log_weights
    prior = None if shown is None else batch.unflatten(shown)
    keywords = _given(prior, None if context.unseen_generator else batch.generator)
    token = _pending.set(pending)
    try:
        with context.autocast():
            result = (call or letf)(pending.ensemble, pending.observation, **keywords)
    finally:
        _pending.reset(token)
    return pending.conclude(result)


def pending_step(letf: nn.Module) -> PendingStep | None:
    """The step that is under way in this filter, if there is one."""
    pending = None if is_dynamo_compiling() else _pending.get()
    return pending if pending is not None and pending.letf is letf else None


def divert(letf: Any, ensemble: Any, observation: Any, log_weights: Any, generator: Any) -> Any:
    """The result of the base class's ``forward`` by way of the user's code, if it has to go there.

    A class with both ``forward`` and ``analyse`` of its own has said what a plain call does. A run
    needs both.
    """
    names, pending, keywords = letf._overrides(), pending_step(letf), _given(log_weights, generator)
    if "analyse" not in names or (not is_dynamo_compiling() and _analysing.get() is letf):
        return None
    if "forward" in names:
        if pending is None or pending.in_hook:
            return None
        same = observation is pending.observation and _equal(ensemble, pending.ensemble)
        pending.chained, pending.altered = True, not same
    return _analyse_ensemble(letf, ensemble, observation, **keywords)


def divert_transform(
    letf: Any, given: tuple[Any, ...], problem: Problem, members: Members, context: Context
) -> Outcome | None:
    """The outcome of ``transform`` by way of the user's ``analyse``, unless that is its caller."""
    if "analyse" not in letf._overrides() or is_dynamo_compiling() or _analysing.get() is letf:
        return None
    pending = pending_step(letf)
    if pending is not None and pending.is_repeated_by(given):
        return pending.repeat(members)
    analyse = functools.partial(_analyse_ensemble, letf)
    moved, diagnostics = call_override(letf, problem, members, context, analyse)
    report(diagnostics.faults, letf, context.batch)
    return moved, diagnostics


def _analyse_ensemble(letf: Any, *given: Any, **keywords: Any) -> Tensor:
    analyse = record_analysis(lambda letf, *given, **keywords: letf.analyse(*given, **keywords))
    return analyse(letf, *given, **keywords).ensemble


def record_analysis(analyse: Callable[..., Analysis]) -> Callable[..., Analysis]:
    """A user's ``analyse``, which may itself call ``forward``, and whose result the step keeps."""

    @functools.wraps(analyse)
    def recording(letf: nn.Module, *arguments: Any, **keywords: Any) -> Analysis:
        if is_dynamo_compiling():
            return analyse(letf, *arguments, **keywords)
        step = pending_step(letf)
        if step and step.analysis and step.is_repeated_by((*arguments, *keywords.values())):
            return step.analysis  # To run the user's code again could draw other numbers.
        token = _analysing.set(letf)
        try:
            analysis = analyse(letf, *arguments, **keywords)
        finally:
            _analysing.reset(token)
        step = step or _latest.get()
        if step is not None and step.letf is letf and not step.in_hook:
            step.analysis = analysis
        return analysis

    return recording


class Hook:
    """A user's hook, from which a call of the filter only looks at the step that is under way."""

    def __init__(self, function: Callable[..., Any], after: bool) -> None:
        self.function, self.after = function, after

    def __call__(self, letf: nn.Module, *arguments: Any) -> Any:
        if is_dynamo_compiling():
            return self.function(letf, *arguments)
        step = pending_step(letf) or (_latest.get() if self.after else None)
        if step is None or step.letf is not letf:
            return self.function(letf, *arguments)
        step.hook_arguments = arguments[0] if self.after else ()
        token, before, step.in_hook = _pending.set(step), step.in_hook, True
        try:
            return self.function(letf, *arguments)
        finally:
            step.in_hook = before
            _pending.reset(token)


def remember_for_hooks(letf: Any, problem: Problem, members: Members, context: Context) -> None:
    """Keep a plain call's step, so that the hooks after it can look at it as they do in a run."""
    if not is_dynamo_compiling():
        step = PendingStep(letf, problem, members, context)
        step.begin(context.batch.like)
        _latest.set(step)


def _check_changed_input(letf: nn.Module, members: Members, changed: Tensor) -> None:
    """Past states and D belong to the members as they were before the user's code changed them."""
    before, whose = members.ensemble, f"{type(letf).__name__}'s own code"
    if (members.past is None and members.transform is None) or traced() or _equal(changed, before):
        return
    if members.transform is not None:
        raise TypeError(
            f"{whose} changes the forecast, so no D leads from it to the analysis; call the base "
            "class's transform on the changed forecast"
        )
    if _equal(changed.sort(1).values, before.sort(1).values):
        raise TypeError(f"{whose} reorders the members; with a lag, keep each in its row")


def _given(log_weights: Any, generator: Any) -> dict[str, Any]:
    """An override need not take the keywords that its user has no use for."""
    keywords = {"log_weights": log_weights, "generator": generator}
    return {name: value for name, value in keywords.items() if value is not None}


def _equal(found: Any, expected: Tensor) -> bool:
    if not isinstance(found, Tensor) or found.shape != expected.shape or traced():
        return found is expected
    return bool(((found == expected) | (found.isnan() & expected.isnan())).all())
