"""A user's own ``forward``, ``analyse`` and hooks, inside runs and wrappers.

A step holds more than those methods take: a share of the likelihood, past states, a wrapper's
localization. So that part waits in a `Visit` while the filter is called as a user would call it,
and joins in again when the call reaches the base class.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from torch_letf.core.arrays import as_tensor
from torch_letf.core.faults import Fault, fault_if_any
from torch_letf.core.modes import traced
from torch_letf.core.private import has_hooks
from torch_letf.step.analysis import Analysis
from torch_letf.step.call import Call
from torch_letf.step.failures.crashes import Work, chosen
from torch_letf.step.types import Members, Outcome, Step

_visit: ContextVar["Visit | None"] = ContextVar("visit", default=None)
_analysing: ContextVar[nn.Module | None] = ContextVar("analysing", default=None)


class Visit:
    """One step's way through the user's code.

    Attributes:
        ensemble: What that code is given, with ``observation``.
        outcomes: Of the calls that have reached the base class.
        analysis: What the user's ``analyse`` returned.
        chained: Whether the user's ``forward`` has left it to the base class to call that.
    """

    def __init__(self, letf: nn.Module, step: Step, members: Members) -> None:
        self.letf, self.step, self.members = letf, step, members
        self.ensemble = step.batch.unflatten(members.ensemble).clone()  # It may be overwritten.
        self.observation = step.shown()
        self.outcomes: list[Outcome] = []
        self.analysis: Analysis | None = None
        self.chained = self.altered = False

    def answer(self, call: Call, work: Work) -> Outcome:
        """The outcome of a call that has reached the base class, as a part of this step."""
        outer, step, members = self.step, call.step, self.members
        assert outer.observation is not None
        same = _equal(call.members.ensemble, members.ensemble)
        known = same and step.batch.like is self.ensemble and step.observation is not None
        known = known and step.observation.operator is outer.observation.operator  # type: ignore[union-attr]
        own_draws = step.batch.generator not in (None, outer.batch.generator)
        step = step._replace(
            batch=step.batch if own_draws else outer.batch,
            share=outer.share,
            localization=outer.localization,
            scale=outer.scale,
            gated=outer.gated,
            replace=outer.replace,
            fused=outer.fused,
            alone=outer.alone,
            scored=outer.scored or step.scored,
        )
        predicted = members.predicted if known else None
        moving = members._replace(ensemble=call.members.ensemble, predicted=predicted)
        outcome = call._replace(step=step, members=moving).run(self.letf, work)
        self.outcomes.append(outcome if same else outcome._replace(forecast=members.ensemble))
        return outcome

    def outcome(self, result: Any, names: list[str]) -> Outcome:
        """The step's outcome, once the user's code has returned ``result``."""
        step, members, analysis = self.step, self.members, self.analysis
        whose = f"{type(self.letf).__name__}'s own {' and '.join(names)}"
        if getattr(result, "shape", None) != self.ensemble.shape:
            raise TypeError(f"{whose} gave {result!r:.60}; return an ensemble of the same shape")
        ensemble = step.batch.flatten(as_tensor(result, "the analysis"), "the analysis", 2)
        if self.chained and (self.altered or not _equal(result, analysis.ensemble)):  # type: ignore[union-attr]
            raise TypeError(
                f"{whose} would both act on each analysis; override analyse alone, which calling "
                "the filter then uses too"
            )
        parts = step.share, step.localization, step.scale, members.past, members.transform
        if len(self.outcomes) == 1:
            outcome = self.outcomes[0]
        elif any(part is not None for part in parts):
            raise TypeError(
                f"{whose} must call that of the base class once, on an ensemble of the same shape, "
                "to work with a lag or in a wrapper; do so, or define matrix in its place"
            )
        else:
            faults = tuple(fault for outcome in self.outcomes for fault in outcome.faults)
            unknown = step.batch.full(torch.nan)
            present = None if step.data is None else step.data.present
            outcome = Outcome(members, members.ensemble, log_likelihood=unknown, faults=faults)
            outcome = outcome._replace(observed=None if present is None else present.any(1))
        if analysis is not None:
            score = step.batch.flatten(analysis.log_likelihood, "log_likelihood")
            flagged = step.batch.flatten(analysis.converged, "converged") == 0
            faults = outcome.faults or fault_if_any(Fault(flagged, f"{whose} says so", "inexact"))
            outcome = outcome._replace(log_likelihood=score, faults=faults, analysis=analysis)
        if outcome.observed is not None:  # A gap keeps its forecast, but for replaced members.
            kept = members.ensemble.where(
                members.ensemble.isfinite().all(2, keepdim=True), outcome.members.ensemble
            )
            ensemble = chosen(outcome.observed, ensemble, kept)
        return outcome.with_ensemble(ensemble)


def names(letf: nn.Module, base: type) -> list[str]:
    """Which of ``forward``, ``analyse`` and ``hooks`` are not those of ``base``."""
    kind, found = type(letf), []
    for name in ("forward", "analyse"):
        if getattr(kind, name) is not getattr(base, name) or name in letf.__dict__:
            found.append(name)
    return [*found, "hooks"] if has_hooks(letf) else found


def through(letf: nn.Module, names: list[str], step: Step, members: Members) -> Outcome:
    """Take a step by calling the filter."""
    if is_dynamo_compiling():  # The compiler cannot follow a context variable.
        return torch.compiler.disable(through)(letf, names, step, members)
    visit = Visit(letf, step, members)
    prior = None if step.log_weights is None else step.batch.unflatten(step.log_weights)
    token = _visit.set(visit)
    try:
        with step.autocast():
            result = letf(visit.ensemble, visit.observation, **_given(prior, step.batch.generator))
    finally:
        _visit.reset(token)
    return visit.outcome(result, names)


def visit_of(letf: nn.Module, call: Call | None = None) -> Visit | None:
    """The visit that is under way in this filter, if ``call`` can be a part of it."""
    visit = None if is_dynamo_compiling() else _visit.get()
    if visit is None or visit.letf is not letf:
        return None
    return visit if call is None or call.step.batch.like.shape == visit.ensemble.shape else None


def awaits_analyse(letf: nn.Module, names: list[str]) -> bool:
    """Whether the base class's ``forward`` has to call the user's ``analyse``.

    A class with both of its own has said what a plain call does. A run needs both.
    """
    if "analyse" not in names or (not is_dynamo_compiling() and _analysing.get() is letf):
        return False
    return "forward" not in names or visit_of(letf) is not None


def analysed(letf: Any, ensemble: Any, observation: Any, log_weights: Any, generator: Any) -> Any:
    """The ensemble of the user's ``analyse``."""
    if (visit := visit_of(letf)) is not None and "forward" in letf.customised():
        visit.chained = True
        visit.altered = observation is not visit.observation or not _equal(ensemble, visit.ensemble)
    analyse = noted(lambda letf, *given, **keywords: letf.analyse(*given, **keywords))
    return analyse(letf, ensemble, observation, **_given(log_weights, generator)).ensemble


def noted(analyse: Callable[..., Analysis]) -> Callable[..., Analysis]:
    """A user's ``analyse``, which may itself call ``forward``, and whose result a visit keeps."""

    @functools.wraps(analyse)
    def noting(letf: nn.Module, *arguments: Any, **keywords: Any) -> Analysis:
        if is_dynamo_compiling():
            return analyse(letf, *arguments, **keywords)
        token = _analysing.set(letf)
        try:
            analysis = analyse(letf, *arguments, **keywords)
        finally:
            _analysing.reset(token)
        if (visit := visit_of(letf)) is not None:
            visit.analysis = analysis
        return analysis

    return noting


def _given(log_weights: Any, generator: Any) -> dict[str, Any]:
    """An override need not take the keywords that its user has no use for."""
    keywords = {"log_weights": log_weights, "generator": generator}
    return {name: value for name, value in keywords.items() if value is not None}


def _equal(found: Any, expected: Tensor) -> bool:
    if not isinstance(found, Tensor) or found.shape != expected.shape or traced():
        return found is expected
    return bool(((found == expected) | (found.isnan() & expected.isnan())).all())
