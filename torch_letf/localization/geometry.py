"""The space in which locations lie: flat, periodic, a sphere, or a user's own."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike
from torch_letf.localization import neighbours
from torch_letf.localization.neighbours import Pairs, to_numpy


class Geometry(NamedTuple):
    """One period for each axis (0 where it does not wrap), a sphere's radius, or a distance."""

    period: tuple[float, ...]
    sphere: float | None
    distance: Callable[[Tensor, Tensor], Tensor] | None

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """Checked points, with one name for each place."""
        if self.sphere is not None:
            _check_degrees(points)
            longitude = np.where(np.abs(points[:, 0]) == 90, 0.0, points[:, 1] % 360 % 360)
            return np.stack([points[:, 0], longitude], 1)
        if not any(self.period):
            return points
        period = np.array(self.period)
        length = np.where(period > 0, period, 1.0)
        # Twice, because a tiny negative coordinate wraps to the period itself.
        return np.where(period > 0, points % length % length, points)

    def pairs(self, sites: np.ndarray, observed: np.ndarray, reach: float) -> Iterator[Pairs]:
        """All pairs within ``reach``, with their distances."""
        if self.distance is not None:
            yield from neighbours.pairs_by_function(sites, observed, reach, self.distance)
        elif self.sphere is None:
            yield from neighbours.pairs_by_tree(sites, observed, reach, np.array(self.period))
        else:  # The chord grows with the arc, so a tree in three dimensions finds the same pairs.
            a, b = (_on_unit_sphere(torch.from_numpy(x)).numpy() for x in (sites, observed))
            chord = 2 * np.sin(min(reach / self.sphere, np.pi) / 2) * (1 + 1e-12)
            for site, observation, found in neighbours.pairs_by_tree(a, b, chord, np.zeros(3)):
                yield site, observation, 2 * self.sphere * np.arcsin(np.minimum(found / 2, 1))

    def between(self, sites: Tensor, observed: Tensor) -> Tensor:
        """All distances ``(n, m)``, in operations that can be traced."""
        if self.distance is not None:
            return self.distance(sites, observed)
        if self.sphere is not None:
            chord = (_on_unit_sphere(sites)[:, None] - _on_unit_sphere(observed)).norm(dim=2)
            return 2 * self.sphere * (chord / 2).clamp_max(1).asin()
        gaps = zip((sites[:, None] - observed).unbind(2), self.period, strict=True)
        wrapped = [(gap + p / 2) % p - p / 2 if p else gap for gap, p in gaps]
        return torch.stack(wrapped, 2).norm(dim=2)


def as_points(locations: ArrayLike) -> np.ndarray:
    """``(N, d)``, with NaN in all of a point's coordinates if it is in any."""
    points = to_numpy(locations, "locations")
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"locations has shape {points.shape}; pass (N,) or (N, d), a row a point")
    if np.isinf(points).any():
        raise ValueError("locations holds inf; use NaN for a component that has no location")
    points = points.reshape(len(points), -1)
    points[np.isnan(points).any(1)] = np.nan
    return points


def as_period(period: ArrayLike | None, axes: int) -> tuple[float, ...]:
    """One length for each axis, and 0 where it does not wrap."""
    lengths = to_numpy(np.nan if period is None else period, "period")
    if lengths.shape not in ((), (axes,)) or (lengths <= 0).any():
        raise ValueError(
            f"period is {period!r:.60} and the locations have {axes} coordinate(s); pass a "
            "positive number, or one for each axis with None where it does not wrap"
        )
    return tuple(np.where(np.isfinite(lengths), lengths, np.zeros(axes)).tolist())


def group(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The site of each point, and each site's location, in order of first appearance."""
    keys = np.nan_to_num(points, nan=np.inf, posinf=np.inf)
    order = np.lexsort(keys.T)
    starts = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(1))
    first = np.empty(len(points), dtype=np.int64)
    first[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first == np.arange(len(points))
    return (np.cumsum(is_first) - 1)[first], points[is_first]


def _check_degrees(points: np.ndarray) -> None:
    if points.shape[1] != 2:
        raise ValueError(
            f"locations has {points.shape[1]} coordinate(s), but sphere needs two; pass "
            "(N, 2), latitude and longitude in degrees"
        )
    beyond = points[np.abs(points[:, 0]) > 90, 0]
    if len(beyond):
        raise ValueError(
            f"locations has the latitude {beyond[0]:g}, beyond 90; are the columns swapped? Pass "
            "latitude first and longitude second, in degrees"
        )


def _on_unit_sphere(degrees: Tensor) -> Tensor:
    latitude, longitude = degrees.deg2rad().unbind(1)
    ring = latitude.cos()
    return torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], 1)
