"""Where the state's components and the observed values lie."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike
from torch_letf.core.labels import plain_name
from torch_letf.core.warnings import warn
from torch_letf.localization.geometry import Geometry
from torch_letf.localization.neighbours import to_numpy
from torch_letf.observation.network import Network
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import observed_components

Axes: TypeAlias = tuple[tuple[str, ...], ...]
"""For each axis, the names that it goes by."""


class Grid(NamedTuple):
    """Locations as a `StateLayout` gives them: ``(Nz, d)``, with NaN where a field lacks an axis.

    Attributes:
        swapped: Whether a sphere's longitude comes before its latitude.
        arrangements: Checksums of how its fields lie in the state.
    """

    points: np.ndarray
    axes: Axes
    swapped: bool
    arrangements: frozenset[int]


class Places(NamedTuple):
    """The state's locations, and how to bring an observation's into the same form.

    Attributes:
        points: The components', ``(Nz, d)``. None is their numbers.
        axes: As in `Grid`, if the locations came from one.
        swapped: Likewise.
        arrangements: Likewise.
        columns: The plain names of the locations' columns, if they came in a table.
    """

    geometry: Geometry
    points: np.ndarray | None = None
    axes: Axes | None = None
    swapped: bool = False
    arrangements: frozenset[int] = frozenset()
    columns: tuple[str, ...] = ()

    def check_columns(self, names: Sequence[str]) -> None:
        """Refuse a table of locations whose columns are the axes in another order."""
        axes = [{plain_name(name) for name in axis} for axis in self.axes or ()]
        usual = ("latitude", "longitude") if self.geometry.sphere else ()
        axes = axes or [{name} for name in (*usual, *self.columns[len(usual) :])]
        for column, name in enumerate(names):
            found = [number for number, axis in enumerate(axes) if name in axis]
            if found and column not in found:
                raise ValueError(
                    f"the locations have the coordinates {list(names)}, but the localization's "
                    f"axes are {[min(axis) for axis in axes]}; put them in that order"
                )

    def of_state(self, components: int) -> np.ndarray:
        if self.points is None:
            return self.geometry.canonical(np.arange(components, dtype=float)[:, None])
        if len(self.points) != components:
            raise ValueError(
                f"the localization has {len(self.points)} locations but the state has "
                f"{components} components; give each component one, repeated where they share it"
            )
        return self.points

    def of_values(self, observation: Observation | Network, components: int) -> np.ndarray:
        locations: ArrayLike = observation.locations
        operator: Any = observation.operator
        if self.arrangements and getattr(operator, "arrangements", set)() - self.arrangements:
            raise ValueError(
                "the operator and the localization come from layouts whose cells lie differently "
                "in the state; make both, and any record, from the layout that flattened it"
            )
        if locations is None and hasattr(operator, "locations_in"):
            orders = operator.orders() if self.axes is None else []
            for order in orders:
                self._replace(columns=self.columns or tuple(orders[0])).check_columns(order)
            locations = operator.locations_in(self.axes)
        points = self.of_state(components)
        if locations is None:
            return points[picked(observation, components).cpu().numpy()]
        if len(locations) == 0:
            return points[:0]
        observed = as_points(locations)
        if observed.shape[1] != points.shape[1]:
            raise ValueError(
                f"the observation's locations have {observed.shape[1]} coordinate(s) but the "
                f"state's have {points.shape[1]}; give both the same axes"
            )
        return self.canonical(observed)

    def holding(self, points: np.ndarray) -> "Places":
        """With these as the components' locations."""
        found = self.canonical(points)
        if np.isnan(found).sum() > np.isnan(points).sum():
            warn(
                "some locations are NaN in only one of their coordinates, which counts as NaN in "
                "all; for a surface field, make the height the last column and pass vertical="
            )
        return self._replace(points=found)

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """In the geometry's order. Only a grid's points can lack some of the horizontal axes."""
        points, axes = points[:, self.order(points.shape[1])], len(self.geometry.period)
        if self.whole:
            points[np.isnan(points[:, :axes]).any(1), :axes] = np.nan
        return self.geometry.canonical(points)

    def canonical_tensor(self, points: Tensor) -> Tensor:
        """As much of `canonical` as distances need, in operations that can be traced."""
        points = torch.stack([points[:, axis] for axis in self.order(points.shape[1])], 1)
        if self.whole:
            axes = len(self.geometry.period)
            points[:, :axes] += 0 * points[:, :axes].sum(1, keepdim=True)
        return points

    def order(self, count: int) -> list[int]:
        return [1, 0, *range(2, count)] if self.swapped else list(range(count))

    @property
    def whole(self) -> bool:
        return self.axes is None or self.geometry.distance is not None


def as_points(locations: ArrayLike) -> np.ndarray:
    """``(N, d)``."""
    points = to_numpy(locations, "locations")
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"locations has shape {points.shape}; pass (N,) or (N, d), a row a point")
    if np.isinf(points).any():
        raise ValueError("locations holds inf; use NaN for a component that has no location")
    return points.reshape(len(points), -1)


def unplaced(points: np.ndarray) -> np.ndarray:
    """Which have no coordinate at all. Such a site is global."""
    return np.isnan(points).all(1)


def group(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The site of each point, and each site's location, in order of first appearance."""
    keys = np.nan_to_num(points, nan=np.inf, posinf=np.inf)
    order = np.lexsort(keys.T)
    starts = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(1))
    first = np.empty(len(points), dtype=np.int64)
    first[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first == np.arange(len(points))
    return (np.cumsum(is_first) - 1)[first], points[is_first]


def picked(observation: Observation | Network, components: int) -> Tensor:
    """The components that an observation without locations of its own picks."""
    indices = observed_components(observation.operator, components)
    if indices is None:
        raise ValueError(
            "localization needs the observation's locations, which a matrix or function "
            "as operator does not give; pass Observation(..., locations=...)"
        )
    return indices
