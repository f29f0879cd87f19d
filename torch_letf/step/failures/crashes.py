"""Evaluating the operator, and keeping numbers that are not finite away from the filters."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_letf.core.batch import Batch, choose
from torch_letf.core.faults import Faults, affected, fault_if_any, restrict
from torch_letf.core.linalg import all_finite, finite_part
from torch_letf.core.modes import may_be_true
from torch_letf.step.failures.reruns import among_needed
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem


def check_members(
    problem: Problem, members: Members, context: Context
) -> tuple[Members, Faults, Tensor | None]:
    """Finite members whose predicted observations are known, and what was wrong with them.

    A member that is not finite gets a stand-in. It fails its entry, unless its log-weight is −inf
    or the step replaces such members. The third result marks those to replace, ``(batch, M)``.
    """
    (ensemble, predicted, past, transform), data, batch = members, problem.data, context.batch
    crashes: list[tuple[Tensor, Callable[..., str]]] = []
    if not all_finite(ensemble, batch):
        ensemble = finite_part(ensemble)
        marks = ensemble != members.ensemble
        if context.replace or problem.log_weights is not None or not problem.predictor.picks:
            ensemble = stand_ins(ensemble, marks.any(2))  # Zeros will do for an entry that is lost.
        crashes.append((marks, _in_the_state))
    if data is not None:
        predicted = problem.predictor.apply(ensemble) if predicted is None else predicted
        if predicted.shape[-1] != data.value.shape[-1]:
            _check_width(problem, predicted.shape[-1], batch)
        if not (problem.predictor.picks or all_finite(predicted, batch)):
            marks = (finite := finite_part(predicted)) != predicted
            needed = among_needed(marks, data.present)
            predicted = stand_ins(finite, needed.any(2))
            crashes.append((needed, _in_the_predictions))
    if not crashes:
        return Members(ensemble, predicted, past, transform), (), None

    if problem.log_weights is not None:
        counts = (problem.log_weights > -torch.inf)[..., None]
        crashes = [(marks & counts, cause) for marks, cause in crashes]
    members = Members(ensemble, predicted, None if past is None else finite_part(past), transform)
    faults: Faults = ()
    for marks, cause in crashes:
        faults += fault_if_any(marks.flatten(1).any(1), partial(cause, marks))
    if not context.replace:
        return members, faults, None
    failed = torch.stack([marks.any(2) for marks, _ in crashes]).any(0)
    hopeless = too_few(failed)
    failed = failed & ~hopeless[:, None]
    return members, restrict(faults, hopeless), failed if may_be_true(failed) else None


def keep_forecast_where_failed(
    analysis: Members, diagnostics: Diagnostics, given: Members, earlier: Faults, batch: Batch
) -> Outcome:
    """Flag an analysis that is not finite, and give failed entries their members back.

    The faults that were found ``earlier`` come first, since the others may follow from them.
    """
    diagnostics.faults = earlier + diagnostics.faults
    if not all_finite(analysis.ensemble, batch):
        overflowed = (finite_part(analysis.ensemble) != analysis.ensemble).flatten(1).any(1)
        cause = "the analysis overflowed; rescale the state, or use float64"
        diagnostics.faults += fault_if_any(overflowed, cause)
    failed = affected(diagnostics.faults, "broken", "impossible") if diagnostics.faults else None
    if failed is None:
        return analysis, diagnostics
    diagnostics.before_inflation = choose(failed, given.ensemble, diagnostics.before_inflation)
    if diagnostics.replaced is not None:
        diagnostics.replaced = diagnostics.replaced & ~failed[:, None]
    return choose_members(failed, given, analysis), diagnostics


def stand_ins(values: Tensor, failed: Tensor) -> Tensor:
    """``(batch, M, N)`` with a sound member, or else zeros, in place of the ``failed``."""
    sound = (~failed).to(values.dtype).argmax(1).view(-1, 1, 1).expand(-1, 1, values.shape[2])
    spare = finite_part(values.detach().gather(1, sound))
    return values.where(~failed[..., None], spare)


def choose_members(entries: Tensor, these: Members, others: Members) -> Members:
    """``these`` in some entries, and ``others`` in the rest."""
    past = choose(entries, these.past, others.past)
    transform = choose(entries, these.transform, others.transform)
    return Members(choose(entries, these.ensemble, others.ensemble), None, past, transform)


def too_few(failed: Tensor) -> Tensor:
    """The entries of ``(..., M)`` whose survivors cannot stand for the ensemble."""
    left = (~failed).sum(-1)
    return (2 * left < failed.shape[-1]) | (left < 2)


def _in_the_state(marks: Tensor, entry: int, column: str = "component") -> str:
    """What is not finite, from the ``marks`` ``(batch, M, N)`` of such numbers."""
    marks = marks[entry]
    if marks.all():
        return "no member is finite"
    if marks.all(0).any():
        remedy = "; a StateLayout leaves such cells out" * (column == "component")
        return f"{column} {int(marks.all(0).nonzero()[0])} is NaN in every member, or inf{remedy}"
    first, *others = marks.any(1).nonzero()[:, 0].tolist()
    return (
        f"member {first} is not finite{f', nor are {len(others)} more' * bool(others)}; a filter "
        "with replace_failed=True replaces such members while half are left"
    )


def _in_the_predictions(marks: Tensor, entry: int) -> str:
    return f"in the operator's result, {_in_the_state(marks, entry, 'value')}"


def _check_width(problem: Problem, width: int, batch: Batch) -> None:
    """Only a likelihood can do without one prediction for each value."""
    observation, data = problem.observation, problem.data
    assert observation is not None
    assert data is not None
    if data.deviation is None and data.period is None:
        return
    hint = ", or value[..., None] for one number a batch entry" if width == 1 else ""
    if observation.likelihood is not None:
        hint += ", or give the likelihood alone, without variance, covariance or period"
    raise ValueError(
        f"value has {data.value.shape[-1]} component(s) but the operator gives {width}; "
        f"pass operator=[...] to say which are observed{hint}{batch.image_hint()}"
    )
