"""The space in which locations lie: flat, periodic, a sphere, or a user's own.

A coordinate that is NaN is near every value of that coordinate. A point with none is near nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike
from torch_letf.localization import neighbours
from torch_letf.localization.neighbours import Pairs, to_numpy


class Geometry(NamedTuple):
    """How far apart two points are.

    Attributes:
        period: For each horizontal axis, and 0 where it does not wrap.
        sphere: Its radius, if those axes are latitude and longitude.
        distance: A user's own, along those axes.
        vertical: The radius for a last coordinate, the height, if points have one.
    """

    period: tuple[float, ...]
    sphere: float | None
    distance: Callable[[Tensor, Tensor], Tensor] | None
    vertical: float | None = None

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """Checked points, with one name for each place."""
        flat, height = np.split(points, [len(self.period)], 1)
        if self.sphere is not None:
            _check_degrees(flat)
            longitude = np.where(np.abs(flat[:, 0]) == 90, 0.0, flat[:, 1] % 360 % 360)
            return np.column_stack([flat[:, 0], longitude, height])
        if not any(self.period):
            return points
        period = np.array(self.period)
        length = np.where(period > 0, period, 1.0)
        # Twice, because a tiny negative coordinate wraps to the period itself.
        return np.column_stack([np.where(period > 0, flat % length % length, flat), height])

    def pairs(
        self, sites: np.ndarray, observed: np.ndarray, radius: float, reach: float
    ) -> Iterator[Pairs]:
        """All pairs within ``reach`` radii, with their separations as in `between`."""
        kinds = list(_by_axes(observed))
        for these in _by_axes(sites):
            for those in kinds:
                a, b = sites[these], observed[those]
                for i, j, distance in self._candidates(a, b, radius, reach):
                    apart, near = distance[:, None], distance <= reach * radius
                    if self.vertical is not None:
                        rise = np.nan_to_num(np.abs(a[i, -1] - b[j, -1]))
                        apart = np.stack([distance, rise], 1)
                        near &= rise <= reach * self.vertical
                    yield these[i[near]], those[j[near]], apart[near]

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The separations of points ``(n, d)`` and ``(m, d)``, in traceable operations.

        They are ``(n, m, 1)``, the distance, or with ``vertical`` that and the heights' gap.
        """
        parts = [self._distances(a[..., : len(self.period)], b[..., : len(self.period)])]
        if self.vertical is not None:
            parts.append((a[..., :, None, -1] - b[..., None, :, -1]).abs().nan_to_num())
        nowhere = a.isnan().all(-1)[..., :, None] | b.isnan().all(-1)[..., None, :]
        return torch.stack(parts, -1).masked_fill(nowhere[..., None], torch.inf)

    def _distances(self, a: Tensor, b: Tensor) -> Tensor:
        if self.distance is not None:
            unknown = a.isnan().any(1)[:, None] | b.isnan().any(1)
            return self.distance(a.nan_to_num(), b.nan_to_num()).masked_fill(unknown, 0.0)
        a, b = a[..., :, None, :], b[..., None, :, :]
        if self.sphere is not None:
            ends = (x.where(~x.isnan(), other).nan_to_num() for x, other in ((a, b), (b, a)))
            chord = torch.sub(*map(_on_unit_sphere, ends)).norm(dim=-1)
            return 2 * self.sphere * (chord / 2).clamp_max(1).asin()
        gaps = zip((a - b).nan_to_num().unbind(-1), self.period, strict=True)
        wrapped = [(gap + p / 2) % p - p / 2 if p else gap for gap, p in gaps]
        return torch.stack(wrapped, -1).norm(dim=-1)

    def _candidates(
        self, a: np.ndarray, b: np.ndarray, radius: float, reach: float
    ) -> Iterator[Pairs]:
        """Pairs and their distances, among them all in reach. Each set has one kind of point."""
        axes, shared, limit = len(self.period), ~np.isnan(a[0] + b[0]), reach * radius
        flat, period, known = [a[:, :axes], b[:, :axes]], np.array(self.period), shared[:axes]
        own = self.distance is not None and known.any()
        if own or (self.sphere is not None and known.tolist() == [False, True]):
            distance = self.distance or self._distances  # No tree knows either.
            yield from neighbours.pairs_by_function(flat[0], flat[1], limit, distance)
            return
        flat = [np.where(known, x, 0.0) for x in flat]
        if self.sphere is not None:  # The chord grows with the arc, so it finds the same pairs.
            flat = [self.sphere * _on_unit_sphere(torch.from_numpy(x)).numpy() for x in flat]
            limit = 2 * self.sphere * np.sin(min(limit / self.sphere, np.pi) / 2) * (1 + 1e-12)
            period = np.zeros(3)
        if self.vertical is None or not shared[-1]:
            found = neighbours.pairs_by_tree(flat[0], flat[1], limit, period)
        else:
            heights = a[:, -1] / self.vertical, b[:, -1] / self.vertical
            found = neighbours.pairs_in_cylinders(flat, heights, limit, reach, period)
        for i, j, length in found:
            if self.sphere is not None:
                length = 2 * self.sphere * np.arcsin(np.minimum(length / (2 * self.sphere), 1))
            yield i, j, length


def as_period(period: ArrayLike | None, axes: int, height: bool) -> tuple[float, ...]:
    """One length for each horizontal axis, and 0 where it does not wrap."""
    lengths = to_numpy(np.nan if period is None else period, "period")
    if height and lengths.shape == (axes + 1,) and not np.isfinite(lengths[-1]):
        lengths = lengths[:-1]
    if lengths.shape not in ((), (axes,)) or (lengths <= 0).any():
        raise ValueError(
            f"period is {period!r:.60} and the locations have {axes} coordinate(s)"
            f"{' besides the height' * height}; pass a positive number, or one for each axis with "
            "None where it does not wrap"
        )
    return tuple(np.where(np.isfinite(lengths), lengths, np.zeros(axes)).tolist())


def _by_axes(points: np.ndarray) -> Iterator[np.ndarray]:
    """The numbers of the points that have the same coordinates, for each such kind with any."""
    has = ~np.isnan(points)
    left = has.any(1)
    while left.any():
        alike = (has == has[left.argmax()]).all(1)
        left &= ~alike
        yield np.flatnonzero(alike)


def _check_degrees(points: np.ndarray) -> None:
    if points.shape[1] != 2:
        raise ValueError(
            f"locations has {points.shape[1]} horizontal coordinate(s), but sphere needs two; pass "
            "latitude and longitude in degrees, and give a height its own radius with vertical="
        )
    beyond = points[np.abs(points[:, 0]) > 90, 0]
    if len(beyond):
        raise ValueError(
            f"locations has the latitude {beyond[0]:g}, beyond 90; are the columns swapped? Pass "
            "latitude first and longitude second, in degrees"
        )


def _on_unit_sphere(degrees: Tensor) -> Tensor:
    latitude, longitude = degrees.deg2rad().unbind(-1)
    ring = latitude.cos()
    return torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1)
