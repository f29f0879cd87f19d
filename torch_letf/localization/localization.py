"""R-localization: where the state's components lie, and which observations each site sees."""

import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.core.batch import Batch
from torch_letf.core.modes import compiling, concrete, in_plain_mode, static, traced
from torch_letf.core.options import POSITIVE, Configurable, Option, choice, positive_number
from torch_letf.core.precision import precise, restored
from torch_letf.core.warnings import warn
from torch_letf.localization import tapers
from torch_letf.localization.geometry import Geometry, as_period, as_points, group
from torch_letf.localization.neighbours import Pairs, pack
from torch_letf.localization.sites import Block, Layout
from torch_letf.observation.network import Network, network_of, thawed
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located, observed_components


class _Search(NamedTuple):
    """The last search for neighbours, and what it was for."""

    key: tuple[object, ...]
    network: object
    observed: np.ndarray
    layout: Layout
    reached: bool


class Localization(Configurable):
    """One transform for each site, from the observations near it.

    Each observation's log-likelihood is multiplied by a taper of its distance from the site.
    Components at the same location form one site and share a transform. Components at NaN form one
    global site that sees every observation, as estimated parameters need.

    The neighbours are kept while the observing network stays the same, so the settings are fixed
    once made. The exception is ``radius``, if ``max_radius`` is given.

    Args:
        radius: The taper's length, in the unit of the locations.
        locations: Of the components, ``(Nz,)`` or ``(Nz, d)``. By default 0, 1, ..., Nz − 1.
        period: The domain's length: a number, or one for each axis with None or ``inf`` where it
            does not wrap.
        taper: ``"gaspari-cohn"`` (zero from ``2 * radius``), ``"step"`` (one up to and including
            ``radius``), or an elementwise function of distance / radius.
        distance: In place of the Euclidean distance, a function from float64 CPU tensors
            ``(n, d)`` and ``(m, d)`` to ``(n, m)``. It is tried on every pair, once a network.
        sphere: A sphere's radius. Locations are then latitude and longitude in degrees, and
            distances are great circles.
        max_radius: The largest radius, which sets the cost. With it, ``radius`` is a numeric
            option that can be swept in a batch, or learned.
        local_likelihood: Whether ``log_likelihood`` conditions each value on its neighbours alone.
            Use it to estimate anything from more values than there are members.
    """

    _ranges = {"radius": POSITIVE}
    _shown = ("radius",)
    radius: Any
    local_likelihood = False  # Pickles of earlier releases lack it.

    def __init__(
        self,
        radius: Option,
        locations: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        taper: str | Callable[[Tensor], Tensor] = "gaspari-cohn",
        distance: Callable[[Tensor, Tensor], Tensor] | None = None,
        sphere: float | None = None,
        max_radius: float | None = None,
        local_likelihood: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(local_likelihood, bool):
            raise TypeError(f"local_likelihood is {local_likelihood!r:.60}; pass True or False")
        self.local_likelihood = local_likelihood
        if distance is not None and not callable(distance):
            raise TypeError(
                f"distance is {distance!r:.60}; pass a function, (n, d), (m, d) -> (n, m)"
            )
        given = {"period": period, "distance": distance, "sphere": sphere}
        if len(names := [name for name, value in given.items() if value is not None]) > 1:
            raise ValueError(f"{names[0]} and {names[1]} are both given; pass only one of them")
        if sphere is not None and locations is None:
            raise ValueError("sphere needs locations; pass (Nz, 2), latitude and longitude")
        points = None if locations is None else as_points(locations)
        period = as_period(period, 1 if points is None else points.shape[1])
        sphere = None if sphere is None else positive_number(sphere, "sphere")
        self._geometry = Geometry(period, sphere, distance)
        self._points = None if points is None else self._geometry.canonical(points)
        self._taper = taper if callable(taper) else choice(taper, "taper", tapers.NAMED)
        self._most = None if max_radius is None else positive_number(max_radius, "max_radius")
        remedy = "pass a number, or give max_radius"
        self.radius = positive_number(radius, "radius", remedy) if self._most is None else radius
        self._check_radius()
        self._axes: tuple[tuple[str, ...], ...] | None = None
        self._counts: dict[int, int] = {}
        self._kept: _Search | None = None
        self._key = uuid.uuid4().hex  # What a compiled program knows these settings by.

    def __setattr__(self, name: str, value: Any) -> None:
        free = name == "radius" and self._most is not None
        torchs = name[0] == "_" or name in ("training", "parametrizations")
        if "_key" in vars(self) and not (free or torchs):
            raise AttributeError(
                f"{name} cannot be assigned; make a new Localization, or give max_radius to "
                "change the radius"
            )
        super().__setattr__(name, value)

    def sites(self, components: int) -> Tensor:
        """The site of each of the state's ``components``, ``(Nz,)``.

        Sites are numbered in the order of their first components. The numbers index the ``sites``
        dimension of a localized filter's weights, effective sizes and transforms.
        """
        return torch.from_numpy(group(self._state_points(as_count(components, "components")))[0])

    def name_axes(self, axes: tuple[tuple[str, ...], ...]) -> None:
        """Say what each axis is called, so that a `StateLayout`'s operators can be placed."""
        self._axes, self._kept, self._key = axes, None, uuid.uuid4().hex

    def count(self, components: int) -> int:
        """The number of sites."""
        return _site_count(self, self._key, concrete(components))

    def same_sites(self, other: "Localization", components: int) -> bool:
        return _same_sites(self, other, self._key + other._key, concrete(components))

    def extra_repr(self) -> str:
        period, sphere, distance = self._geometry
        parts = {
            "locations": self._points is not None and f"array(shape={self._points.shape})",
            "period": any(period) and [length or None for length in period],
            "taper": repr(self._taper),
            "distance": distance,
            "sphere": sphere,
            "max_radius": self._most,
            "local_likelihood": self.local_likelihood,
        }
        radius = f"radius={self.radius:g}" if self._most is None else super().extra_repr()
        return ", ".join([radius, *(f"{name}={part}" for name, part in parts.items() if part)])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            super().__setstate__(state)
            return
        old = state[1]  # Release 0.1 kept its settings in slots.
        period = [length or None for length in old["_period"]] if old["_period"].any() else None
        settings = {"period": period, "taper": old["_taper"], "distance": old["_distance"]}
        Localization.__init__(self, old["_radius"], old["_points"], **settings)

    def layout(self, observation: Observation, batch: Batch) -> Layout:
        """The sites of the batch's ensemble, and their neighbours in ``observation``."""
        network, form = network_of(observation), (batch.like.shape[-1], batch.dtype, batch.device)
        if not traced():
            layout = self._searched(observation, network, *form)
        elif network is not None:
            layout = _rebuilt(_traced_layout(self, self._key, *concrete((network, *form))))
        elif not compiling() and not _is_wrapped(observation):
            layout = in_plain_mode(self._searched, observation, None, *form)
        else:
            return self._tapered(self._all_pairs(observation, batch), batch)
        return layout if self._most is None else self._tapered(layout, batch)

    def _searched(
        self, observation: Observation | Network, network: object, components: int, *form: Any
    ) -> Layout:
        """The blocks hold the taper, or with ``max_radius`` the distances."""
        key, kept = (components, *form), self._kept
        if kept is None or kept.key != key or network is None or kept.network != network:
            points = self._state_points(components)
            observed = self._observed_points(observation, points)
            if kept and kept.key == key and np.array_equal(kept.observed, observed, equal_nan=True):
                kept = kept._replace(network=network)
            else:
                site_of, sites = group(points)
                is_global, pairs = np.isnan(sites[:, 0]), self._pairs(sites, observed)
                reached = len(pairs[0]) > 0 or is_global.all() or np.isnan(observed).all()
                padding = 0.0 if self._most is None else np.inf
                with torch.inference_mode(False):  # Its tensors may later take part in training.
                    layout = pack(site_of, is_global, pairs, padding, *form)
                kept = _Search(key, network, observed, layout, bool(reached))
            self._kept = kept
        if isinstance(observation, Observation):
            self._check_placed(observation, kept)
        if not kept.reached:
            warn(
                f"no observation is within reach of any site at radius={self._reach():g}; check "
                "that the radius and both sets of locations have the same unit"
            )
        return kept.layout

    def _all_pairs(self, observation: Observation, batch: Batch) -> Layout:
        """For a network that a traced program learns only when it runs: every distance."""
        form = batch.like.shape[-1], observation.value.shape[-1], batch.dtype, batch.device
        plain, points, sites = _dense_layout(self, self._key, *concrete(form))
        layout, observed = _rebuilt(plain), observation.locations
        if observed is None:
            observed = points[_picked(observation, len(points)).to(points.device)]
        observed = precise(observed.detach()).to(points.device).reshape(form[1], -1)
        distances = restored(self._geometry.between(sites, observed), batch.like)[None]
        blocks = [
            block._replace(
                taper=distances if block.sites is None else distances[:, block.sites[:, 0]]
            )
            if block.neighbours is not None
            else block
            for block in layout.blocks
        ]
        return layout._replace(blocks=blocks)

    def _tapered(self, layout: Layout, batch: Batch) -> Layout:
        """Turn the blocks' distances into the taper at each entry's radius."""
        if not traced():
            self._check_radius()
        radius = batch.option(self, "radius")[:, None, None]
        radius = radius if isinstance(self.radius, Tensor) else radius[:1]
        taper = self._taper if callable(self._taper) else tapers.NAMED[self._taper][0]
        blocks = [
            b if b.taper is None else b._replace(taper=tapers.at(taper, b.taper, radius))
            for b in layout.blocks
        ]
        return layout._replace(blocks=blocks, covered=False)

    def _reach(self) -> float:
        return self.radius if self._most is None else self._most

    def _check_radius(self) -> None:
        radius = self.radius
        if self._most is not None and torch.as_tensor(radius > self._most, device="cpu").any():
            raise ValueError(
                f"radius is {torch.as_tensor(radius, device='cpu').max().item():g}, above "
                f"max_radius={self._most:g}; raise that, or keep a learned radius below it with "
                "torch.nn.utils.parametrize"
            )

    def _out_of_range(self) -> list[Tensor]:
        found = super()._out_of_range()
        return [*found, torch.gt(self.radius, self._reach()).any()] if found else found

    def _state_points(self, components: int) -> np.ndarray:
        if self._points is None:
            return self._geometry.canonical(np.arange(components, dtype=float)[:, None])
        if len(self._points) != components:
            raise ValueError(
                f"the localization has {len(self._points)} locations but the state has "
                f"{components} components; give each component one, repeated where they share it"
            )
        return self._points

    def _observed_points(
        self, observation: Observation | Network, points: np.ndarray
    ) -> np.ndarray:
        locations: ArrayLike = observation.locations
        if locations is None and isinstance(observation.operator, Located):
            locations = observation.operator.locations_in(self._axes)
        if locations is None:
            return points[_picked(observation, len(points)).cpu().numpy()]
        if len(locations) == 0:
            return points[:0]
        observed = as_points(locations)
        if observed.shape[1] != points.shape[1]:
            raise ValueError(
                f"the observation's locations have {observed.shape[1]} coordinate(s) but the "
                f"state's have {points.shape[1]}; give both the same axes"
            )
        return self._geometry.canonical(observed)

    def _check_placed(self, observation: Observation, search: _Search) -> None:
        if any(block.neighbours is None for block in search.layout.blocks):
            return
        nowhere = np.flatnonzero(np.isnan(search.observed[:, 0]))
        if len(nowhere) and not observation.value[..., nowhere.tolist()].isnan().all():
            raise ValueError(
                "the observation's locations hold NaN beside an observed value, and the state "
                "has no global site to see it; give it a location, or make the value NaN"
            )

    def _pairs(self, sites: np.ndarray, observed: np.ndarray) -> Pairs:
        """Every pair of a site and an observation in its reach. NaN is near nothing."""
        named = None if callable(self._taper) else tapers.NAMED[self._taper]
        taper, reach = named or (self._taper, tapers.reach(self._taper))  # type: ignore[arg-type]
        local, placed = (np.flatnonzero(~np.isnan(x[:, 0])) for x in (sites, observed))
        found = [(local[:0], placed[:0], np.empty(0))]
        if len(local) and len(placed):
            search = sites[local], observed[placed], reach * self._reach()
            for site, observation, distance in self._geometry.pairs(*search):
                weight = tapers.evaluate(taper, distance / self._reach())  # type: ignore[arg-type]
                seen = weight > 0 if self._most is None else distance < search[2]
                value = weight if self._most is None else distance
                found.append((local[site[seen]], placed[observation[seen]], value[seen]))
        site, observation, value = map(np.concatenate, zip(*found, strict=True))
        return site, observation, value


def localizations_of(letf: nn.Module) -> list[Localization]:
    """Those of a filter and of the filters inside it."""
    return [part for part in letf.modules() if isinstance(part, Localization)]


def _picked(observation: Observation | Network, components: int) -> Tensor:
    indices = observed_components(observation.operator, components)
    if indices is None:
        raise ValueError(
            "localization needs the observation's locations, which a matrix or function "
            "as operator does not give; pass Observation(..., locations=...)"
        )
    return indices


def _is_wrapped(observation: Observation) -> bool:
    parts = (x for x in (observation.locations, observation.operator) if isinstance(x, Tensor))
    return any(map(torch._C._functorch.is_functorch_wrapped_tensor, parts))


def _plain(layout: Layout) -> tuple[Any, ...]:
    """Bare tuples, which the compiler can keep as a constant."""
    return tuple(map(tuple, layout.blocks)), *layout[1:]


def _rebuilt(plain: tuple[Any, ...]) -> Layout:
    return Layout([Block(*block) for block in plain[0]], *plain[1:])


@static
def _site_count(owner: Localization, _key: str, components: int) -> int:
    if components not in owner._counts:
        owner._counts[components] = len(group(owner._state_points(components))[1])
    return owner._counts[components]


@static
def _same_sites(one: Localization, other: Localization, _key: str, components: int) -> bool:
    first, second = (group(x._state_points(components))[0] for x in (one, other))
    return np.array_equal(first, second)


@static
def _traced_layout(owner: Localization, _key: str, network: Any, *form: Any) -> tuple[Any, ...]:
    return _plain(in_plain_mode(lambda: owner._searched(thawed(network), network, *form)))


@static
def _dense_layout(owner: Localization, _key: str, size: int, count: int, *form: Any) -> Any:
    def make() -> tuple[Any, ...]:
        points = owner._state_points(size)
        site_of, sites = group(points)
        is_global = np.isnan(sites[:, 0])
        site, observation = np.nonzero(np.repeat(~is_global[:, None], count, 1))
        layout = pack(site_of, is_global, (site, observation, np.ones(len(site))), 0.0, *form)
        return _plain(layout), *(torch.tensor(x, device=form[1]) for x in (points, sites))

    return in_plain_mode(make)
