"""Keeping members that have no weight out of the forecast's moments."""

import math

import torch
from torch import Tensor

from torch_letf.core.batch import keep, union
from torch_letf.core.modes import may_be_true
from torch_letf.solvers.reach import LIGHT
from torch_letf.step.types import Problem

_FAR = 20.0  # Times the distance of most members.


def padding_of(problem: Problem) -> Tensor | None:
    """The members ``(batch, M, 1)`` that came with a log-weight of −inf, or None."""
    if problem.log_weights is None:
        return None
    padding = (problem.log_weights == -torch.inf)[..., None]
    return padding if may_be_true(padding) else None


def with_strays(padding: Tensor | None, forecast: Tensor, log_weights: Tensor) -> Tensor | None:
    """The ``padding``, and the members that are light at every site and far from most others.

    One that is merely light counts: a sharp likelihood leaves little else to take a spread from.
    """
    (_, members, components), values = forecast.shape, forecast.detach()
    weights, least = log_weights.detach().amax(1)[..., None], math.log(LIGHT / members)
    if values.is_cpu and not may_be_true(weights < least):
        return padding
    distance = (values - values.gather(1, weights.argmax(1, True).expand(-1, 1, components))).abs()
    distance = distance if padding is None else distance.masked_fill(padding, 0.0)
    # Copies might be the majority, and by chance most of a few members are near each other.
    apart = distance > 0
    count = apart.sum(1, keepdim=True).to(values.dtype)
    factor = _FAR * (1e3 * components) ** (2 / count)
    near = apart & (distance * factor < distance.amax(1, keepdim=True))
    number = near.sum(1, keepdim=True)
    if not may_be_true(stretched := 2 * number > count):
        return padding
    usual = distance.masked_fill(~near, 0.0).sum(1, keepdim=True) / number
    far = (stretched & (distance > factor * usual)).any(2, keepdim=True)
    return union(padding, far & (weights < least))


def without(
    absent: Tensor | None, values: Tensor, centre: Tensor | None = None, stretch: bool = True
) -> Tensor:
    """``(batch, M, N)`` with the mean and covariance of the members that are not ``absent``.

    The absent go to the others' mean, or to ``centre``, and a ``stretch`` makes up for that.
    """
    if absent is None:
        return values
    members, left = values.shape[1], (~absent).sum(1, keepdim=True).to(values.dtype)
    if centre is None:
        centre = values.masked_fill(absent, 0.0).sum(1, keepdim=True) / left.clamp_min(1)
    found = values.where(~absent, centre)
    if stretch:
        found = centre + (found - centre) * ((members - 1) / (left - 1).clamp_min(1)).sqrt()
    return keep(((left > 0) & (left < members))[:, 0, 0], found, values)
