"""R-localization: where the state's components lie, and which observations each site sees."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.core.options import choice, positive_number
from torch_letf.core.warnings import warn
from torch_letf.localization import tapers
from torch_letf.localization.neighbours import (
    Pairs,
    pack,
    pairs_by_function,
    pairs_by_tree,
    to_numpy,
)
from torch_letf.localization.sites import Layout
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import observed_components


class Localization:
    """One transform for each site, from the observations near it.

    Each observation's log-likelihood is multiplied by a taper of its distance from the site.
    Components at the same location form one site and share a transform. Components at NaN form one
    global site that sees every observation, as estimated parameters need.

    The neighbours are kept while the observing network stays the same. The settings are fixed once
    made, and have no gradient.

    Args:
        radius: The taper's length, in the unit of the locations.
        locations: Of the components, ``(Nz,)`` or ``(Nz, d)``. By default 0, 1, ..., Nz − 1.
        period: The domain's length: a number, or one for each axis with None or ``inf`` where it
            does not wrap.
        taper: ``"gaspari-cohn"`` (zero from ``2 * radius``), ``"step"`` (one up to and including
            ``radius``), or an elementwise function of distance / radius.
        distance: In place of the Euclidean distance, a function from float64 CPU tensors
            ``(n, d)`` and ``(m, d)`` to ``(n, m)``. It is tried on every pair, once a network.
    """

    def __init__(
        self,
        radius: float,
        locations: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        taper: str | Callable[[Tensor], Tensor] = "gaspari-cohn",
        distance: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        if distance is not None and not callable(distance):
            raise TypeError(
                f"distance is {distance!r:.60}; pass a function, (n, d), (m, d) -> (n, m)"
            )
        if distance is not None and period is not None:
            raise ValueError("period and distance are both given; let distance do the wrapping")
        self._radius = positive_number(radius, "radius")
        self._taper = taper if callable(taper) else choice(taper, "taper", tapers.NAMED)
        self._distance = distance
        points = None if locations is None else _as_points(locations)
        self._period = _as_period(period, 1 if points is None else points.shape[1])
        self._points = None if points is None else self._wrapped(points)
        self._kept: tuple[tuple[object, ...], np.ndarray, Layout, bool] | None = None

    __slots__ = ("_distance", "_kept", "_period", "_points", "_radius", "_taper")

    def sites(self, components: int) -> Tensor:
        """The site of each of the state's ``components``, ``(Nz,)``.

        Sites are numbered in the order of their first components. The numbers index the ``sites``
        dimension of a localized filter's weights, effective sizes and transforms.
        """
        return torch.from_numpy(_group(self._state_points(as_count(components, "components")))[0])

    def __repr__(self) -> str:
        parts = [f"radius={self._radius:g}"]
        if self._points is not None:
            parts.append(f"locations=array(shape={self._points.shape})")
        if self._period.any():
            parts.append(f"period={[length or None for length in self._period.tolist()]}")
        parts.append(f"taper={self._taper!r}")
        if self._distance is not None:
            parts.append(f"distance={self._distance!r}")
        return f"Localization({', '.join(parts)})"

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, {name: getattr(self, name) for name in self.__slots__} | {"_kept": None}

    def _layout(self, observation: Observation, ensemble: Tensor) -> Layout:
        """The sites of ``ensemble`` and their neighbours in ``observation``."""
        points = self._state_points(ensemble.shape[-1])
        observed = self._observed_points(observation, points)
        key, kept = (len(points), ensemble.dtype, ensemble.device), self._kept
        if kept is None or kept[0] != key or not np.array_equal(kept[1], observed, equal_nan=True):
            site_of, sites = _group(points)
            is_global = np.isnan(sites[:, 0])
            pairs = self._pairs(sites, observed)
            reached = len(pairs[0]) > 0 or is_global.all() or np.isnan(observed).all()
            with torch.inference_mode(False):  # Its tensors may later take part in training.
                layout = pack(site_of, is_global, pairs, ensemble)
            kept = self._kept = key, observed, layout, bool(reached)
        if not kept[3]:
            warn(
                f"no observation is within reach of any site at radius={self._radius:g}; check "
                "that the radius and both sets of locations have the same unit"
            )
        return kept[2]

    def _state_points(self, components: int) -> np.ndarray:
        if self._points is None:
            return self._wrapped(np.arange(components, dtype=float)[:, None])
        if len(self._points) != components:
            raise ValueError(
                f"the localization has {len(self._points)} locations but the state has "
                f"{components} components; give each component one, repeated where they share it"
            )
        return self._points

    def _observed_points(self, observation: Observation, points: np.ndarray) -> np.ndarray:
        if observation.locations is None:
            indices = observed_components(observation.operator, len(points))
            if indices is None:
                raise ValueError(
                    "localization needs the observation's locations, which a matrix or function "
                    "as operator does not give; pass Observation(..., locations=...)"
                )
            return points[indices.cpu().numpy()]
        if len(observation.locations) == 0:
            return points[:0]
        observed = _as_points(observation.locations)
        if observed.shape[1] != points.shape[1]:
            raise ValueError(
                f"the observation's locations have {observed.shape[1]} coordinate(s) but the "
                f"state's have {points.shape[1]}; give both the same axes"
            )
        nowhere = np.flatnonzero(np.isnan(observed[:, 0]))
        unseen = len(nowhere) and not np.isnan(points).any()
        if unseen and not observation.value[..., nowhere.tolist()].isnan().all():
            raise ValueError(
                "the observation's locations hold NaN beside an observed value, and the state "
                "has no global site to see it; give it a location, or make the value NaN"
            )
        return self._wrapped(observed)

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        if not self._period.any():
            return points
        length = np.where(self._period > 0, self._period, 1.0)
        # Twice, because a tiny negative coordinate wraps to the period itself.
        return np.where(self._period > 0, points % length % length, points)

    def _pairs(self, sites: np.ndarray, observed: np.ndarray) -> Pairs:
        """Every pair of a site and an observation with a positive taper. NaN is near nothing."""
        taper, reach = (
            (self._taper, tapers.reach(self._taper))
            if callable(self._taper)
            else tapers.NAMED[self._taper]
        )
        local, placed = (np.flatnonzero(~np.isnan(x[:, 0])) for x in (sites, observed))
        found = [(local[:0], placed[:0], np.empty(0))]
        if len(local) and len(placed):
            search = sites[local], observed[placed], reach * self._radius
            for site, observation, distance in (
                pairs_by_tree(*search, self._period)
                if self._distance is None
                else pairs_by_function(*search, self._distance)
            ):
                weight = tapers.evaluate(taper, distance / self._radius)
                seen = weight > 0
                found.append((local[site[seen]], placed[observation[seen]], weight[seen]))
        site, observation, weight = map(np.concatenate, zip(*found, strict=True))
        return site, observation, weight


def _as_points(locations: ArrayLike) -> np.ndarray:
    """``(N, d)``, with NaN in all of a point's coordinates if it is in any."""
    points = to_numpy(locations, "locations")
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"locations has shape {points.shape}; pass (N,) or (N, d), a row a point")
    if np.isinf(points).any():
        raise ValueError("locations holds inf; use NaN for a component that has no location")
    points = points.reshape(len(points), -1)
    points[np.isnan(points).any(1)] = np.nan
    return points


def _as_period(period: ArrayLike | None, axes: int) -> np.ndarray:
    """One length for each axis, and 0 where it does not wrap."""
    lengths = to_numpy(np.nan if period is None else period, "period")
    if lengths.shape not in ((), (axes,)) or (lengths <= 0).any():
        raise ValueError(
            f"period is {period!r:.60} and the locations have {axes} coordinate(s); pass a "
            "positive number, or one for each axis with None where it does not wrap"
        )
    return np.where(np.isfinite(lengths), lengths, np.zeros(axes))


def _group(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The site of each point, and each site's location, in order of first appearance."""
    keys = np.nan_to_num(points, nan=np.inf, posinf=np.inf)
    order = np.lexsort(keys.T)
    starts = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(1))
    first = np.empty(len(points), dtype=np.int64)
    first[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first == np.arange(len(points))
    return (np.cumsum(is_first) - 1)[first], points[is_first]
