"""``replace_failed``: a step among the survivors, and new members in place of the others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch, choose
from torch_letf.core.faults import restrict
from torch_letf.core.linalg import centred
from torch_letf.core.precision import product
from torch_letf.step.failures.crashes import choose_members
from torch_letf.step.predictor import Predictor, predict_flat
from torch_letf.step.types import Context, Members, Outcome, Problem, Step


def among_survivors(
    step: Step, problem: Problem, members: Members, context: Context, failed: Tensor
) -> Outcome:
    """Take the step once for each number of survivors in the batch, and fill the empty places."""
    if context.batch.traced:
        raise NotImplementedError(
            "replace_failed changes the ensemble's size, which cannot be traced; call the filter "
            "eagerly, or use cycle(..., compile=True), which does so where a member has failed"
        )
    left, order = (~failed).sum(1), failed.to(torch.int8).argsort(dim=1, stable=True)
    result, total = None, failed.shape[1]
    for count in sorted(set(left.tolist()), reverse=True):
        kept, mine = order[:, :count], left == count
        if count == total:
            outcome = step(problem, members, context)
        else:
            survivors = Members(*map(_along, members, [kept] * 4, (1, 1, 3, 3)))
            outcome = step(_for_survivors(problem, kept, total, context.batch), survivors, context)
            outcome = _refill(outcome, order, context.batch)
        outcome[1].faults = restrict(outcome[1].faults, mine)
        result = outcome if result is None else _merge(mine, outcome, result)
    assert result is not None
    return result


def _for_survivors(problem: Problem, kept: Tensor, total: int, batch: Batch) -> Problem:
    """The problem for the members ``kept``. A user's operator still gets all, each in its place."""
    observation, predictor = problem.observation, problem.predictor

    def on_survivors(operator: Callable[[Tensor], Tensor], survivors: Tensor) -> Tensor:
        spare = survivors[:, :1].detach().expand(-1, total, -1)
        predicted = operator(spare.scatter(1, kept[..., None].expand_as(survivors), survivors))
        return predicted.take_along_dim(kept[..., None], 1)

    if observation is not None and (predictor.indirect or callable(observation.operator)):
        own = predictor.direct or partial(predict_flat, observation, batch)
        apply, direct = (partial(on_survivors, x) for x in (predictor.apply, own))
        predictor = Predictor(apply, indirect=True, direct=direct)
    return problem._replace(log_weights=_along(problem.log_weights, kept, 1), predictor=predictor)


def _merge(entries: Tensor, these: Outcome, others: Outcome) -> Outcome:
    """``these`` in some entries, and ``others`` in the rest."""
    (members, found), (rest, merged) = these, others
    for name, new in vars(found).items():
        old = getattr(merged, name)
        if isinstance(new, dict):
            setattr(merged, name, {key: choose(entries, new[key], old[key]) for key in new})
        elif isinstance(new, Tensor) or isinstance(old, Tensor):
            absent = torch.full_like(old if new is None else new, name == "observed")
            setattr(
                merged, name, choose(entries, *[absent if x is None else x for x in (new, old)])
            )
    merged.faults += found.faults
    return choose_members(entries, members, rest), merged


def _along(values: Tensor | None, index: Tensor, dim: int) -> Any:
    """The members ``index`` ``(batch, m)`` of values that have them along ``dim``."""
    if values is None:
        return None
    shape = [index.shape[0]] + [1] * (values.ndim - 1)
    shape[dim] = index.shape[1]
    return values.take_along_dim(index.reshape(shape), dim)


def _refill(outcome: Outcome, order: Tensor, batch: Batch) -> Outcome:
    """Draw the missing members from the survivors' Gaussian, within the survivors' range.

    Copies would do for a model with noise, but a Kalman filter would never part them again.
    """
    (ensemble, _, past, transform), diagnostics = outcome
    total, count, back = order.shape[1], ensemble.shape[1], order.argsort(1)
    mixture = batch.random(torch.randn, count, total - count) / (count - 1) ** 0.5

    def fill(values: Tensor | None, dim: int, clip: bool = True) -> Any:
        if values is None:
            return None
        rows = values.movedim(dim, -1)
        mean, anomalies = centred(rows.reshape(batch.size, -1, count), 2)
        new = (mean + product(anomalies, mixture)).view(*rows.shape[:-1], -1)
        if clip:
            new = new.clamp(rows.amin(-1, keepdim=True), rows.amax(-1, keepdim=True))
        return _along(torch.cat([rows, new], -1).movedim(-1, dim), back, dim)

    def pad(values: Tensor, value: float) -> Tensor:
        return _along(torch.nn.functional.pad(values, (0, total - count), value=value), back, -1)

    diagnostics.forecast = fill(diagnostics.forecast, 1)
    diagnostics.before_inflation = fill(diagnostics.before_inflation, 1)
    if diagnostics.log_weights is not None:
        diagnostics.log_weights = pad(diagnostics.log_weights, -torch.inf)
    if diagnostics.carried is not None:
        diagnostics.carried = pad(diagnostics.carried, 0.0)
    if diagnostics.replaced is None:
        diagnostics.replaced = torch.zeros_like(order[:, :count], dtype=torch.bool)
    diagnostics.replaced = pad(diagnostics.replaced, True)
    return Members(fill(ensemble, 1), None, fill(past, 3), fill(transform, 3, False)), diagnostics
