"""Keeping members between limits without changing a component's mean or variance."""

import math

import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, at_least_float32
from torch_letf.core.linalg import magnitude
from torch_letf.core.modes import traced
from torch_letf.core.options import Configurable, Range
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.tracing import Tensors, constant, patch, routine
from torch_letf.solvers.iteration import iterate


class Bounds(Configurable):
    """Maps each component that has a member outside to clip(a + b z), with the same moments."""

    _ranges = {
        "low": Range("a number below inf, as the first of bounds", lambda x: x < math.inf),
        "high": Range("a number above -inf, as the second of bounds", lambda x: x > -math.inf),
    }
    _optional = _shown = ("low", "high")

    def __init__(self, bounds: ArrayLike) -> None:
        super().__init__()
        try:
            low, high = bounds
        except (TypeError, ValueError):
            raise TypeError(
                f"bounds is {bounds!r:.60}; pass (low, high), each None, a number or (Nz,)"
            ) from None
        self.low, self.high = _open(low, -math.inf), _open(high, math.inf)
        sizes = [limit.numel() for limit in (self.low, self.high) if isinstance(limit, Tensor)]
        if not any(getattr(limit, "is_meta", False) for limit in (self.low, self.high)):
            self.limits(max(sizes, default=1), torch.empty(0, dtype=torch.float64, device="cpu"))

    def forward(self, ensemble: Tensor) -> Tensor:
        """``(batch, M, Nz)`` to the same."""
        low, high = self.limits(ensemble.shape[2], ensemble)
        batch, members, components = ensemble.shape
        rows = ensemble.mT.reshape(batch * components, members)
        low, high = (limit.repeat(batch)[:, None] for limit in (low, high))
        outside = ((rows < low) | (rows > high)).any(1)
        (rows,) = patch(outside, lambda: [rows.clone()], confined, (rows, low, high))
        return rows.view(batch, components, members).mT

    def limits(self, components: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """The low and the high limit, ``(Nz,)`` each, and infinite where there is none."""
        limits = []
        for name, default in (("low", -math.inf), ("high", math.inf)):
            limit = self._option(name)
            if not isinstance(limit, Tensor):
                limit = like.new_full((), default if limit is None else limit)
            if limit.shape not in ((), (components,)):
                raise ValueError(
                    f"bounds has a {name} of shape {tuple(limit.shape)} for {components} "
                    f"components; pass None, a number or ({components},)"
                )
            limits.append(cast_like(limit, like).expand(components))
        low, high = limits
        if not traced() and (low > high).any():
            first = int((low > high).nonzero()[0])
            raise ValueError(
                f"bounds has low {low[first].item():g} above high {high[first].item():g}; "
                "pass (low, high) in that order"
            )
        return low, high


def _open(limit: ArrayLike, infinity: float) -> ArrayLike:
    """In a list, None is a component without that bound."""
    if isinstance(limit, list | tuple):
        return [infinity if item is None else item for item in limit]
    return limit


@routine
def confined(members: Tensor, low: Tensor, high: Tensor) -> Tensors:
    return [cast_like(_confine(to_float64(members), to_float64(low), to_float64(high)), members)]


def _confine(members: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Confine each row of ``(n, M)`` to its limits ``(n, 1)``.

    Once it is known which members end on a limit, a and b follow in closed form, and so does the
    gradient.
    """
    mean = members.mean(1, keepdim=True)
    unit = magnitude(members - mean, 1)
    z = (members - mean) / unit
    # No member of the result is further than √M from the mean, so this is as good as infinite.
    far = float(members.shape[1])
    floor, ceiling = (((limit - mean) / unit).clamp(-far, far) for limit in (low, high))
    (side,) = constant(_sides, z, floor, ceiling)
    centre, direction, gain = _free_part(side, z, floor, ceiling)
    result = (mean + unit * (centre + gain * direction)).clamp(low, high)
    side = torch.where(mean <= low, -1.0, torch.where(mean >= high, 1.0, side))
    return torch.where(side < 0, low, torch.where(side > 0, high, result))


def _sides(z: Tensor, floor: Tensor, ceiling: Tensor) -> Tensors:
    state, limit = (torch.zeros_like(z), torch.ones_like(floor)), 2 * z.shape[1] + 2
    return iterate(_pin, state, (z, floor, ceiling), limit=limit, stride=3, results=1)


def _free_part(side: Tensor, z: Tensor, floor: Tensor, ceiling: Tensor) -> Tensors:
    """With the members of ``side`` −1 and 1 on the limits, the rest are centre + gain direction."""
    free = side == 0
    count = free.sum(1, keepdim=True).clamp_min(1)
    pinned = floor * (side < 0) + ceiling * (side > 0)
    centre = -pinned.sum(1, keepdim=True) / count

    def centred(values: Tensor) -> Tensor:
        return (values - (values * free).sum(1, keepdim=True) / count) * free

    # Members that coincide have to be told apart to carry any variance: by their order.
    direction = centred(z)
    tied = direction.abs().amax(1, keepdim=True) < 1e-12
    order = torch.arange(z.shape[1], dtype=z.dtype, device=z.device) * 1e-12
    direction = centred(order.where(tied, direction))

    wanted = (z.square() - pinned.square()).sum(1, keepdim=True) - count * centre.square()
    there = direction.square().sum(1, keepdim=True)
    stretch = (wanted > 0) & (there > 0)
    gain = (wanted.where(stretch, 1.0) / there.where(stretch, 1.0)).sqrt() * stretch
    return centre, direction, gain


def _pin(
    steps: int, state: tuple[Tensor, Tensor], constants: Tensors
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Pin members to the limits while the gain b grows to the one that restores the variance.

    At a fixed b, the side that is overshot by more is certain to stay pinned. A pinned member
    stays so as b grows, and the b that a set of pins asks for never exceeds the final one.
    """
    (side, gain), (z, floor, ceiling) = state, constants
    for _ in range(steps):
        centre, direction, wanted = _free_part(side, z, floor, ceiling)
        free, trial = side == 0, centre + gain * direction
        settled = ((trial >= floor) & (trial <= ceiling) | ~free).all(1, keepdim=True)
        gain = wanted.where(settled, gain)
        trial = centre + gain * direction
        under, over = (floor - trial).relu() * free, (trial - ceiling).relu() * free
        downwards = under.sum(1, keepdim=True) > over.sum(1, keepdim=True)
        pins = torch.where(downwards, -under.sign(), over.sign())
        side = side + pins
    return (side, gain), pins.any(1)


def bounds_of(letf: nn.Module) -> Bounds | None:
    """A filter's own bounds, or else those of a filter inside it."""
    own = getattr(letf, "bounds", None)
    return own or next((part for part in letf.modules() if isinstance(part, Bounds)), None)


def confined_by(letf: nn.Module, ensemble: Tensor) -> Tensor:
    """An ensemble ``(..., M, Nz)`` inside the filter's bounds, if it has any."""
    if (bounds := bounds_of(letf)) is None:
        return ensemble
    flat = at_least_float32(ensemble).reshape(-1, *ensemble.shape[-2:])
    return bounds(flat).reshape(ensemble.shape).to(ensemble.dtype)
