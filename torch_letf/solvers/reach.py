"""Keeping members that have no weight from deciding the shape of the analysis.

A far one sets max C, and so leaves the others a tiny λ. The optimal NETF is a linear map, so there
it keeps nearly all of the variance. Any cost gives the same mean and covariance, which leaves the
cost free to see such a member somewhere else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.modes import traced
from torch_letf.core.options import Configurable, positive_number
from torch_letf.solvers.iteration import select

Search = Callable[[Tensor, Tensor, float], Tensor | None]

REACH = 5.0
LIGHT = 1e-2  # Of an equal weight.
MARGIN = 1.5  # Times the distance of the farthest member that is not light.
_STRIDE = 7919  # A prime, so that successive strays get members of unlike weight.


def as_reach(reach: object, rotation: str = "optimal") -> float | None:
    reach = None if reach is None else positive_number(reach, "reach", "pass a number or None")
    if rotation != "optimal" and reach not in (None, REACH):
        raise ValueError(f"reach acts on a cost, and the {rotation} rotation has none; drop it")
    return reach


class WithReach(Configurable):
    """A module with the setting ``reach``."""

    reach: float | None = None  # Which an old pickle keeps, and with it its numbers.

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_reach(value) if name == "reach" else value)

    def extra_repr(self) -> str:
        # Checkpoints from before there was a reach recognise their filter by its repr.
        usual = self.reach in (None, REACH)
        return super().extra_repr() + ("" if usual else f", reach={self.reach}")


def search_strays(points: Tensor, weights: Tensor, reach: float) -> Tensor | None:
    """The strays ``(n, M)``, or None if there is none. Each test narrows the problems down."""
    rows = (weights.amin(1) < LIGHT / points.shape[1]).nonzero()[:, 0]
    if rows.shape[0] == 0:
        return None
    cloud = _measure(points.detach()[rows], weights.detach()[rows], reach)
    some = _may_have_strays(cloud).nonzero()[:, 0]
    if some.shape[0] == 0:
        return None
    none = torch.zeros_like(weights, dtype=torch.bool)
    return none.index_copy_(0, rows[some], _find_strays(select(some, cloud)))


def within_reach(
    points: Tensor, weights: Tensor, reach: float | None, search: Search = search_strays
) -> Tensor:
    """Anomalies ``(n, M, d)``, with each stray member at the place of one of the others.

    Merely pulling them in would leave many of them in one heap, which the analysis would keep.
    """
    if reach is None:
        return points
    if not points.is_cpu or traced():  # Another device would have to be waited for.
        cloud = _measure(points.detach(), weights.detach(), reach)
        return _reseat(points, weights, _find_strays(cloud))
    stray = search(points, weights, reach)
    if stray is None or not stray.any():
        return points
    some = stray.any(1).nonzero()[:, 0]
    return points.index_put((some,), _reseat(*select(some, (points, weights, stray))))


def widened_for(members: int, reach: float) -> float:
    """By chance the farthest of very many members is far."""
    return reach * max(1, members / 100) ** 0.125


class _Cloud(NamedTuple):
    """The members of n problems. The masks are ``(n, 1, M)``."""

    distance: Tensor  # From the weighted mean, (n, d, M).
    light: Tensor
    zero: Tensor
    padding: Tensor
    skipped: Tensor  # In the median. Zeros, or copies of one member, might be the majority.
    number: Tensor  # Of the others.
    reach: Tensor


def _measure(points: Tensor, weights: Tensor, reach: float) -> _Cloud:
    rows, weights = points.mT, weights[:, None]
    rows = rows.contiguous() if rows.is_cpu else rows
    distance = (rows - (rows * weights).sum(2, keepdim=True)).abs()
    zero, repeated = weights == 0, (rows == rows.roll(1, 2)).all(1, keepdim=True)
    skipped, (_, components, members) = zero | repeated, rows.shape
    count = (~skipped).sum(2, keepdim=True)
    chance = ((1e3 * components) ** 2) ** count.reciprocal()  # The median of a few may be small.
    light, widened = weights < LIGHT / members, chance * widened_for(members, reach)
    return _Cloud(distance, light, zero, zero & repeated, skipped, count, widened)


def _may_have_strays(cloud: _Cloud) -> Tensor:
    """Counting tells whether a median is small enough, and spares most problems the sort."""
    near = ~cloud.skipped & (cloud.distance < cloud.distance.amax(2, keepdim=True) / cloud.reach)
    return (2 * near.sum(2, keepdim=True) > cloud.number).any((1, 2)) | cloud.padding.any((1, 2))


def _find_strays(cloud: _Cloud) -> Tensor:
    """Those that are far in some component. With any, or with padding, all of weight zero too."""
    distance, middle = cloud.distance, (cloud.number // 2).expand(-1, cloud.distance.shape[1], 1)
    median = distance.masked_fill(cloud.skipped, torch.inf).sort(2).values.gather(2, middle)
    # With this, a second mode that has weight is never far, even if the median is zero.
    weighted = MARGIN * distance.masked_fill(cloud.light, 0.0).amax(2, keepdim=True)
    far = (distance > weighted.maximum(median * cloud.reach)).any(1, keepdim=True)
    return (far | (cloud.zero & (far | cloud.padding).any(2, keepdim=True)))[:, 0]


def _reseat(points: Tensor, weights: Tensor, stray: Tensor) -> Tensor:
    # The strays come last, and by their distance, so that the members' order decides nothing.
    distance = torch.linalg.vector_norm(points.detach(), dim=2)
    order = torch.where(stray, -1 - distance, weights).argsort(1, descending=True)
    hosts = order.gather(1, order.argsort(1) * _STRIDE % (~stray).sum(1, keepdim=True))
    seen = points.gather(1, hosts[..., None].expand_as(points)).where(stray[..., None], points)
    return seen - (seen - points).mean(1, keepdim=True)  # Exactly the points, if none strays.
