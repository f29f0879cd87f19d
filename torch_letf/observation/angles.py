"""Values that wrap around, such as angles and times of day."""

import math

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.linalg import finite_part, hypot
from torch_letf.core.modes import traced

_DIRECTED = 0.5  # The length of the members' mean direction at a deviation of a fifth of a turn.


def as_period(period: ArrayLike, size: int) -> Tensor:
    """``(1,)`` or ``(Ny,)``, with 0 for a value that does not wrap."""
    if isinstance(period, list | tuple):
        period = [math.inf if length is None else length for length in period]
    lengths = torch.atleast_1d(as_tensor(period, "period"))
    wrong = lengths.shape not in ((1,), (size,)) or lengths.requires_grad
    if wrong or (not traced() and (lengths <= 0).any()):
        raise ValueError(
            f"period is {period!r:.60} and value has {size} component(s); pass a fixed positive "
            "number, or one for each value with None where it does not wrap"
        )
    return lengths.where(lengths < torch.inf, 0.0)


def each_nearest(predicted: Tensor, target: Tensor, period: Tensor) -> Tensor:
    """Each prediction moved by whole periods, to within half of one from the target."""
    turns = ((predicted - target).detach() / period).round()
    return predicted - period * finite_part(turns)


def nearest(predicted: Tensor, value: Tensor, period: Tensor) -> Tensor:
    """Predictions ``(..., M, Ny)`` moved by whole periods, to lie together and near ``(..., Ny)``.

    Wrapped one by one, members opposite the value would fall to both sides of it, and a regression
    on them would mean nothing. So they move as one, unless they have no common direction.
    """
    value, unit = value.unsqueeze(-2), period.where(period > 0, 1.0) / (2 * math.pi)
    angles = (predicted - value).detach() / unit
    x, y = (part.nanmean(-2, keepdim=True) for part in (angles.cos(), angles.sin()))
    centre = y.atan2(x).where(hypot(x, y) > _DIRECTED, 0.0)
    return each_nearest(predicted, value + centre * unit, period)
