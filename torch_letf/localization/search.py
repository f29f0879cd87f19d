"""The search for each site's neighbours, which is kept while the observing network stays."""

from typing import Any, NamedTuple

import numpy as np

from torch_letf.core.warnings import warn
from torch_letf.localization import tapers
from torch_letf.localization.geometry import Geometry
from torch_letf.localization.neighbours import Pairs, check_pairs, pack
from torch_letf.localization.places import Places, group, unplaced
from torch_letf.localization.sites import SiteLayout
from torch_letf.observation.network import Network
from torch_letf.observation.observation import Observation


class Query(NamedTuple):
    """What a search depends on, besides the places.

    Attributes:
        radius: The largest.
        reach: In radii.
        taper: To weigh the pairs with. With None they keep their separations, to be weighed later.
        shape: Whatever changes when a user's taper does.
    """

    radius: float
    reach: float
    taper: tapers.Taper | None
    shape: bytes = b""


class _Found(NamedTuple):
    key: tuple[object, ...]
    network: object
    observed: np.ndarray
    layout: SiteLayout
    reached: bool


class Search:
    """Finds neighbours, and remembers the last that it found."""

    def __init__(self) -> None:
        self._kept: _Found | None = None
        self.tables: dict[tuple[Any, ...], Any] = {}  # Those that serve any network of a size.

    def layout(
        self,
        places: Places,
        query: Query,
        observation: Observation | Network,
        network: object,
        form: tuple[Any, ...],
    ) -> SiteLayout:
        """For a state whose number of components, dtype and device are ``form``."""
        key, kept = (query, *form), self._kept
        if kept is None or kept.key != key or network is None or kept.network != network:
            observed = places.of_values(observation, form[0])
            if kept and kept.key == key and np.array_equal(kept.observed, observed, equal_nan=True):
                kept = kept._replace(network=network)
            else:
                kept = _Found(key, network, observed, *_searched(places, query, observed, *form))
            self._kept = kept
        if isinstance(observation, Observation):
            _check_placed(observation, kept)
        if not kept.reached:
            warn(
                f"no observation is within reach of any site at radius={query.radius:g}; check "
                "that the radius and both sets of locations have the same unit"
            )
        return kept.layout


def pairs_within(geometry: Geometry, query: Query, a: np.ndarray, b: np.ndarray) -> Pairs:
    """Every pair of points in reach, with its weight, or with no taper its separations."""
    radii = np.array([query.radius, geometry.vertical][: 1 + (geometry.vertical is not None)])
    none = np.empty(0, np.int64)
    found = [(none, none, np.empty((0, len(radii)) if query.taper is None else 0))]
    count = 0
    for i, j, apart in geometry.pairs(a, b, query.radius, query.reach):
        if query.taper is None:
            value, seen = apart, (apart < query.reach * radii).all(1)
        else:
            value = np.prod([tapers.evaluate(query.taper, r) for r in (apart / radii).T], 0)
            seen = value > 0
        check_pairs(count := count + int(seen.sum()))
        found.append((i[seen], j[seen], value[seen]))
    i, j, value = map(np.concatenate, zip(*found, strict=True))
    return i, j, value


def _searched(
    places: Places, query: Query, observed: np.ndarray, components: int, *form: Any
) -> tuple[SiteLayout, bool]:
    """The layout, and whether any site is near any value, as far as both have a place."""
    site_of, sites = group(places.of_state(components))
    is_global, pairs = unplaced(sites), pairs_within(places.geometry, query, sites, observed)
    reached = len(pairs[0]) > 0 or is_global.all() or unplaced(observed).all()
    layout = pack(site_of, is_global, pairs, np.inf if query.taper is None else 0.0, *form)
    return layout, bool(reached)


def _check_placed(observation: Observation, found: _Found) -> None:
    if any(block.neighbours is None for block in found.layout.blocks):
        return
    nowhere = np.flatnonzero(unplaced(found.observed))
    if len(nowhere) and not observation.value[..., nowhere.tolist()].isnan().all():
        raise ValueError(
            "the observation's locations hold NaN beside an observed value, and the state "
            "has no global site to see it; give it a location, or make the value NaN"
        )
