"""Evaluating the operator, and keeping numbers that are not finite away from the filters."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_letf.core.batch import keep
from torch_letf.core.faults import NO_FAULTS, Fault, affected, fault_if_any, only
from torch_letf.core.linalg import all_finite, centred, finite_part
from torch_letf.core.modes import may_be_true, traced
from torch_letf.core.precision import product
from torch_letf.step.types import Members, Outcome, Step, predict_flat

T = TypeVar("T", Tensor, Tensor | None)
Work = Callable[[Step, Members], Outcome]


def guarded(work: Work, step: Step, members: Members) -> Outcome:
    """Call ``work`` with finite members whose predicted observations are known.

    A member that is not finite fails its entry, unless its log-weight is −inf or the step replaces
    such members. ``work`` then sees only the survivors.
    """
    ensemble, predicted, causes = members.ensemble, members.predicted, []
    if not all_finite(ensemble):
        marks = ~ensemble.isfinite()
        ensemble = stand_ins(ensemble, marks.any(2))
        causes.append((marks, "{where}", "component"))
    if predicted is None and step.data is not None:
        predicted = step.operator(ensemble)
    if predicted is not None:
        _check_length(step, predicted)
    if (
        predicted is not None
        and step.data is not None
        and not (step.picks or all_finite(predicted))
    ):
        marks = ~predicted.isfinite()
        needed = marks if step.data.present is None else marks & step.data.present[:, None]
        predicted = stand_ins(predicted.masked_fill(marks, 0.0), needed.any(2))
        causes.append((needed, "in the operator's result, {where}", "value"))
    members = Members(ensemble, predicted, members.past, members.transform)
    if not causes:
        return work(step, members)

    if step.log_weights is not None:
        counts = (step.log_weights > -torch.inf)[..., None]
        causes = [(marks & counts, cause, column) for marks, cause, column in causes]
    failed = torch.stack([marks.any(2) for marks, _, _ in causes]).any(0)
    hopeless = too_few(failed) if step.replace else failed.any(1)
    faults = NO_FAULTS
    for marks, cause, column in causes:
        entries = hopeless & marks.flatten(1).any(1)
        faults += fault_if_any(Fault(entries, cause, "broken", marks, column))
    if members.past is not None:
        members = members._replace(past=finite_part(members.past))
    if step.replace:
        outcome = _replacing(work, step, members, failed & ~hopeless[:, None])
    else:
        outcome = work(step, members)
    return outcome._replace(faults=(*faults, *outcome.faults))


def stand_ins(values: Tensor, failed: Tensor) -> Tensor:
    """``(batch, M, N)`` with a sound member, or else zeros, in place of the ``failed``."""
    sound = (~failed).to(values.dtype).argmax(1).view(-1, 1, 1).expand(-1, 1, values.shape[2])
    spare = finite_part(values.detach().gather(1, sound))
    return values.where(~failed[..., None], spare)


def restored_where(entries: Tensor, old: Members, new: Members) -> Members:
    """``new``, but ``old`` in some entries."""
    parts = [chosen(entries, a, b) for a, b in zip(old, new, strict=True)]
    return Members(parts[0], None, *parts[2:])  # type: ignore[arg-type]


def chosen(entries: Tensor | None, these: Tensor | None, others: T) -> T:
    """``these`` in some entries, or in all if those are None, and ``others`` in the rest."""
    if these is None or others is None or these is others:
        return others
    if entries is None:
        return these
    return keep(entries, these, others)


def either(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The union of two masks, of which None is empty."""
    return first if second is None else second if first is None else first | second


def too_few(failed: Tensor) -> Tensor:
    """The entries of ``(..., M)`` whose survivors cannot stand for the ensemble."""
    left = (~failed).sum(-1)
    return (2 * left < failed.shape[-1]) | (left < 2)


def _check_length(step: Step, predicted: Tensor) -> None:
    assert step.data is not None
    found, wanted = step.data.value.shape[-1], predicted.shape[-1]
    if found != wanted:
        hint = ", or value[..., None] for one number a batch entry" if wanted == 1 else ""
        raise ValueError(
            f"value has {found} component(s) but the operator gives {wanted}; "
            f"pass operator=[...] to say which are observed{hint}{step.batch.image_hint()}"
        )


def _replacing(work: Work, step: Step, members: Members, failed: Tensor) -> Outcome:
    """Work on the survivors, once for each number of them in the batch, and fill the gaps."""
    if traced():
        raise NotImplementedError(
            "replace_failed changes the ensemble's size, which cannot be traced; call the filter "
            "eagerly, or use cycle(..., compile=True), which does so where a member has failed"
        )
    left, order = (~failed).sum(1), failed.to(torch.int8).argsort(dim=1, stable=True)
    result = None
    for count in sorted(set(left.tolist()), reverse=True) or [failed.shape[1]]:
        kept, mine = order[:, :count], left == count
        if count == failed.shape[1]:
            outcome = work(step, members)
        else:
            outcome = work(_among(step, kept, failed.shape[1]), _taken(members, kept))
            outcome = _refilled(outcome, order, step)
        outcome = outcome._replace(faults=only(outcome.faults, mine))
        result = outcome if result is None else _merged(mine, outcome, result)
    assert result is not None
    return result


def _among(step: Step, kept: Tensor, total: int) -> Step:
    """The step for the members ``kept``. A user's operator still gets all, each in its place."""
    among = step._replace(log_weights=_along(step.log_weights, kept, 1))
    if step.observation is None or not (step.indirect or callable(step.observation.operator)):
        return among

    def on_survivors(operator: Callable[[Tensor], Tensor], survivors: Tensor) -> Tensor:
        spare = survivors[:, :1].detach().expand(-1, total, -1)
        predicted = operator(spare.scatter(1, kept[..., None].expand_as(survivors), survivors))
        return predicted.take_along_dim(kept[..., None], 1)

    own = step.direct or partial(predict_flat, step.observation, step.batch)
    operator, direct = (partial(on_survivors, x) for x in (step.operator, own))
    return among._replace(operator=operator, direct=direct, indirect=True)


def _merged(entries: Tensor, these: Outcome, others: Outcome) -> Outcome:
    """``these`` in some entries, and ``others`` in the rest."""
    parts: dict[str, Any] = {}
    for name in Outcome._fields:
        a, b = getattr(these, name), getattr(others, name)
        if isinstance(a, Tensor) or isinstance(b, Tensor):
            absent = torch.full_like(b if a is None else a, name == "observed")
            parts[name] = chosen(entries, *[absent if x is None else x for x in (a, b)])
    members = restored_where(entries, these.members, others.members)
    return others._replace(**parts, members=members, faults=others.faults + these.faults)


def _along(values: Tensor | None, index: Tensor, dim: int) -> Tensor | None:
    """The members ``index`` ``(batch, m)`` of values that have them along ``dim``."""
    if values is None:
        return None
    shape = [index.shape[0]] + [1] * (values.ndim - 1)
    shape[dim] = index.shape[1]
    return values.take_along_dim(index.reshape(shape), dim)


def _taken(members: Members, index: Tensor) -> Members:
    dims = zip(members, (1, 1, 3, 3), strict=True)
    return Members(*[_along(values, index, dim) for values, dim in dims])  # type: ignore[arg-type]


def _refilled(outcome: Outcome, order: Tensor, step: Step) -> Outcome:
    """Draw the missing members from the survivors' Gaussian, within the survivors' range.

    Copies would do for a model with noise, but a Kalman filter would never part them again.
    """
    (batch, total), count = order.shape, outcome.forecast.shape[1]
    mixture = step.batch.random(torch.randn, count, total - count) / (count - 1) ** 0.5
    back = order.argsort(1)

    def filled(values: Tensor | None, dim: int, clip: bool = True) -> Tensor | None:
        if values is None:
            return None
        rows = values.movedim(dim, -1)
        mean, anomalies = centred(rows.reshape(batch, -1, count), 2)
        new = (mean + product(anomalies, mixture)).view(*rows.shape[:-1], -1)
        if clip:
            new = new.clamp(rows.amin(-1, keepdim=True), rows.amax(-1, keepdim=True))
        return _along(torch.cat([rows, new], -1).movedim(-1, dim), back, dim)

    def padded(values: Tensor | None, value: float) -> Tensor | None:
        if values is None:
            return None
        return _along(torch.nn.functional.pad(values, (0, total - count), value=value), back, -1)

    ensemble, _, past, transform = outcome.members
    members = Members(filled(ensemble, 1), None, filled(past, 3), filled(transform, 3, False))  # type: ignore[arg-type]
    earlier = outcome.replaced
    earlier = torch.zeros_like(order[:, :count], dtype=torch.bool) if earlier is None else earlier
    forecast, unspread = filled(outcome.forecast, 1), filled(outcome.unspread, 1)
    assert forecast is not None
    weights, replaced = padded(outcome.log_weights, -torch.inf), padded(earlier, True)
    return outcome._replace(
        members=members,
        forecast=forecast,
        unspread=unspread,
        log_weights=weights,
        replaced=replaced,
    )


def kept_where_failed(outcome: Outcome, given: Members) -> Outcome:
    """Flag an analysis that is not finite, and give failed entries their members back."""
    faults, ensemble = outcome.faults, outcome.members.ensemble
    if not all_finite(ensemble):
        overflowed = ~ensemble.isfinite().flatten(1).all(1)
        cause = "the analysis overflowed; rescale the state, or use float64"
        faults += fault_if_any(Fault(overflowed, cause))
    if not faults:
        return outcome
    failed = affected(faults, "broken", "impossible")
    if failed is None or not may_be_true(failed):
        return outcome._replace(faults=faults)
    return outcome._replace(
        members=restored_where(failed, given, outcome.members),
        unspread=chosen(failed, given.ensemble, outcome.unspread),
        replaced=None if outcome.replaced is None else outcome.replaced & ~failed[:, None],
        faults=faults,
    )
