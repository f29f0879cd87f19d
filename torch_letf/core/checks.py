"""Checking weights, transforms and the other plain arguments of solvers and functions.

While tracing, no error can depend on a number. What would be refused then becomes NaN.
"""

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble, as_tensor, at_least_float32, fits
from torch_letf.core.batch import Batch, keep
from torch_letf.core.modes import traced
from torch_letf.core.options import FINITE, POSITIVE, Range


def as_weights(weights: ArrayLike, batch: Batch) -> Tensor:
    """Non-negative weights ``(..., M)`` for the batch's members, flattened."""
    weights, members = as_tensor(weights, "weights"), batch.like.shape[-2]
    if weights.shape[-1:] != (members,):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)} but there are {members} members; "
            f"pass (..., {members})"
        )
    if not batch.traced and (weights < 0).any():
        raise ValueError(
            f"weights has the negative entry {weights[weights < 0][0].item():g}; "
            "for log-weights pass log_weights.softmax(-1)"
        )
    return batch.flatten(weights, "weights", 1)


def as_normalised_weights(weights: ArrayLike, batch: Batch) -> tuple[Tensor, Tensor]:
    """`as_weights` with a sum of 1, and their logarithms, whose gradient is finite at zero."""
    weights = as_weights(weights, batch)
    total = weights.sum(1, keepdim=True)
    weights = weights / _inside(total, "the sum of the weights", POSITIVE, "check the likelihood")
    zero = weights == 0
    return weights, weights.masked_fill(zero, 1.0).log().masked_fill(zero, -torch.inf)


def as_transform(matrix: ArrayLike, name: str = "D", slack: float = 0.02) -> Tensor:
    """Square matrices ``(..., M, M)`` with unit column sums."""
    matrix = as_tensor(matrix, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] < 2:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}; pass (..., M, M) with M of 2 or more"
        )
    if not traced() and (wrong := wrong_columns(matrix, slack)).any():
        first = at_least_float32(matrix.detach())[wrong.any(-1)][0]
        if not wrong_columns(first.mT, slack).any():
            slip = "its rows do, so return its transpose, with the weights on its rows"
        elif abs(first.sum() - 1) < 0.02:
            slip = "it is a plan of total mass 1, so multiply it by M"
        else:
            slip = "column j must say how much of each forecast member is in analysis member j"
        found = at_least_float32(matrix.detach()).sum(-2)[wrong][0].item()
        raise ValueError(f"{name} has a column that sums to {found:g}, not 1; {slip}")
    return matrix


def wrong_columns(matrix: Tensor, slack: float) -> Tensor:
    """Where a finite column misses a sum of 1 by more than ``slack`` and rounding, ``(..., M)``."""
    numbers = at_least_float32(matrix.detach())
    rounding = 8 * torch.finfo(matrix.dtype).eps * numbers.abs().sum(-2)
    return (numbers.sum(-2) - 1).abs() > slack + rounding


def as_transform_of(matrix: ArrayLike, batch: Batch, name: str = "D") -> Tensor:
    """`as_transform` for the batch's members, flattened, and held to three digits."""
    matrix, members = as_transform(matrix, name, 1e-3), batch.like.shape[-2]
    if matrix.shape[-1] != members:
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)} but there are {members} members; "
            f"pass (..., {members}, {members})"
        )
    if batch.traced:
        matrix = keep(~wrong_columns(matrix, 1e-3).any(-1), matrix, torch.nan)
    return batch.flatten(matrix, name, 2)


def as_gaussian(predicted: Tensor, value: ArrayLike, variance: ArrayLike) -> list[Tensor]:
    """h(z) ``(..., M, Ny)``, and y and the errors' deviation as ``(..., 1, Ny)`` to match."""
    batch = Batch(at_least_float32(predicted))
    shape, gaps = (*batch.shape, predicted.shape[-1]), "a filter module takes gaps and failures"
    value, variance = torch.atleast_1d(as_tensor(value, "value")), as_tensor(variance, "variance")
    for name, x in (("value", value), ("variance", variance)):
        if not fits(x.shape, shape) or (x is value and x.shape[-1] != shape[-1]):
            raise ValueError(
                f"{name} has shape {tuple(x.shape)} but predicted has {tuple(predicted.shape)}; "
                f"pass {shape}, or {shape[-1:]} for the whole batch"
            )
    deviation = at_least_float32(_inside(variance, "variance", POSITIVE)).sqrt()
    rows = _inside(value, "value", FINITE, gaps), deviation
    hz = _inside(batch.like, "predicted", FINITE, gaps)
    return [hz, *[batch.convert(x).expand(shape).unsqueeze(-2) for x in rows]]


def as_forecast(forecast: ArrayLike, batch: Batch) -> Tensor:
    """The ensemble that the batch's analysis was made from, flattened."""
    forecast = as_ensemble(forecast, "forecast")
    if forecast.shape[-2:] != batch.like.shape[-2:]:
        raise ValueError(
            f"forecast has shape {tuple(forecast.shape)} but analysis has "
            f"{tuple(batch.like.shape)}; give them the same members and components"
        )
    return batch.flatten(forecast, "forecast", 2)


def as_option(value: ArrayLike, name: str, allowed: Range, batch: Batch) -> Tensor:
    """A number for every entry, ``(batch,)``."""
    return batch.flatten(_inside(as_tensor(value, name), name, allowed), name)


def _inside(value: Tensor, name: str, allowed: Range, remedy: str | None = None) -> Tensor:
    if traced():
        return value.where(allowed.contains(value), torch.nan)
    allowed.check(value, name, remedy)
    return value
