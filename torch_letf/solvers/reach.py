"""Keeping members that have no weight from deciding the shape of the analysis.

A far one sets max C, and so leaves the others a tiny λ. The optimal NETF is a linear map, so there
it keeps nearly all of the variance. Any cost gives the same mean and covariance, which leaves the
cost free to see such a member somewhere else.
"""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.modes import traced
from torch_letf.core.options import Configurable, positive_number

REACH = 5.0
_LIGHT = 1e-2  # Of an equal weight.
_MARGIN = 1.5  # Times the distance of the farthest member that is not light.
_STRIDE = 7919  # A prime, so that neighbouring rows get members of unlike weight.


def as_reach(reach: object, rotation: str = "optimal") -> float | None:
    reach = None if reach is None else positive_number(reach, "reach", "pass a number or None")
    if rotation != "optimal" and reach not in (None, REACH):
        raise ValueError(f"reach acts on a cost, and the {rotation} rotation has none; drop it")
    return reach


class WithReach(Configurable):
    """A module with the setting ``reach``."""

    reach: float | None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_reach(value) if name == "reach" else value)

    def extra_repr(self) -> str:
        # Checkpoints from before there was a reach recognise their filter by its repr.
        usual = self.reach in (None, REACH)
        return super().extra_repr() + ("" if usual else f", reach={self.reach}")


def within_reach(points: Tensor, weights: Tensor, reach: float | None) -> Tensor:
    """Anomalies ``(n, M, d)``, with each stray member at the place of one of the others.

    Merely pulling them in would leave many of them in one heap, which the analysis would keep.
    """
    if reach is None:
        return points
    rows, weights = points.detach().mT, weights.detach()[:, None]
    light = weights < _LIGHT / rows.shape[2]
    if not traced() and not light.any():
        return points
    distance = (rows - (rows * weights).sum(2, keepdim=True)).abs()
    given = points, distance, weights, light
    if traced():
        return _reseat_strays(*given, reach)
    # Only problems that have a zero, or enough near members for a small median, need the sort.
    near = distance < distance.amax(2, keepdim=True) / (reach * _slack(rows, rows.shape[2]))
    some = ((2 * near.sum(2) >= (~light).sum(2)) | (weights.amin(2) == 0)).any(1)
    if not some.any():
        return points
    return points.index_put((some,), _reseat_strays(*[x[some] for x in given], reach))


def _slack(rows: Tensor, count: Any) -> Any:
    """By chance the median of few members is small, and the farthest of very many is far."""
    return (1e3 * rows.shape[1]) ** (2 / count) * max(1, rows.shape[2] / 100) ** 0.125


def _reseat_strays(
    points: Tensor, distance: Tensor, weights: Tensor, light: Tensor, reach: float
) -> Tensor:
    """``distance`` is from the weighted mean, ``(n, d, M)``. The weights are ``(n, 1, M)``."""
    zero, repeated = weights == 0, (distance == distance.roll(1, 2)).all(1, keepdim=True) & light
    ignored = zero | repeated  # They may be the majority.
    count = (~ignored).sum(2, keepdim=True)
    middle = (count // 2).expand(-1, distance.shape[1], 1)
    median = distance.masked_fill(ignored, torch.inf).sort(2).values.gather(2, middle)
    # With this, a second mode that has weight is never far, even if the median is zero.
    weighted = distance.masked_fill(light, 0.0).amax(2, keepdim=True)
    limit = (median * _slack(distance, count) * reach).maximum(_MARGIN * weighted)
    far = (distance > limit).any(1, keepdim=True)
    stray = (far | (zero & (far | (zero & repeated)).any(2, keepdim=True))).mT

    order = weights.mT.masked_fill(stray, -1.0).argsort(1, descending=True)
    ranks = torch.arange(0, points.shape[1] * _STRIDE, _STRIDE, device=points.device)[:, None]
    hosts = order.gather(1, ranks % (~stray).sum(1, keepdim=True))
    seen = points.gather(1, hosts.expand_as(points)).where(stray, points)
    return seen - (seen - points).mean(1, keepdim=True)  # Exactly the points, if none strays.
