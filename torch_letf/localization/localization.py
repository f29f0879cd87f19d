"""R-localization: its settings, and the weight that each site gives each observation."""

import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_letf.core.arrays import ArrayLike, as_count, fits
from torch_letf.core.batch import Batch
from torch_letf.core.labels import column_names
from torch_letf.core.modes import compiling, concrete, in_plain_mode, traced
from torch_letf.core.options import POSITIVE, Configurable, Option, choice, positive_number
from torch_letf.core.private import is_transformed, transformed
from torch_letf.core.uploads import is_readable, keep_for_graph
from torch_letf.core.warnings import warn
from torch_letf.localization import constants, tapers
from torch_letf.localization.geometry import Geometry, as_period
from torch_letf.localization.places import Grid, Places, as_points, group
from torch_letf.localization.search import Query, Search
from torch_letf.localization.sites import SiteLayout
from torch_letf.observation.network import Network, network_of
from torch_letf.observation.observation import Observation


class Localization(Configurable):
    """One transform for each site, from the observations near it.

    Each observation's log-likelihood is multiplied by a taper of its distance from the site.
    Components at the same location form one site and share a transform. Components at NaN form one
    global site that sees every observation, as estimated parameters need. With a ``covariance``, a
    site uses the block of its own values, with each residual times the root of its taper.

    The neighbours are kept while the observing network stays the same, so the settings are fixed
    once made. The exception is ``radius``, if ``max_radius`` is given.

    Args:
        radius: The taper's length, in the unit of the locations.
        locations: Of the components, ``(Nz,)`` or ``(Nz, d)``. By default 0, 1, ..., Nz − 1.
        period: The domain's length: a number, or one for each axis with None or ``inf`` where it
            does not wrap.
        taper: ``"gaspari-cohn"`` (zero from ``2 * radius``), ``"step"`` (one up to and including
            ``radius``), or an elementwise function of distance / radius. A module's parameters are
            learned, and while it is traced every site then sees every observation.
        distance: In place of the Euclidean distance, a function from float64 tensors
            ``(n, d)`` and ``(m, d)`` to ``(n, m)``. It is tried on every pair, once a network.
        sphere: A sphere's radius. Locations are then latitude and longitude in degrees, and
            distances are great circles.
        vertical: A second radius, for the last column of the locations, in that column's unit.
            The two tapers multiply, and a height of NaN is near every height. ``period``,
            ``sphere`` and ``distance`` then describe the other columns.
        max_radius: The largest radius, which sets the cost. With it, ``radius`` is a numeric
            option that can be swept in a batch, or learned.
        local_likelihood: Whether ``log_likelihood`` conditions each value on its neighbours alone.
            Use it to estimate anything with more values or components than members. The neighbours
            are those before it in the order of their coordinates (Vecchia's approximation). A
            taper multiplies a neighbour's log-likelihood, or for a Kalman filter its anomalies,
            whose lost variance joins its error's. Correlated errors are first regressed on the
            neighbours'. No ensemble changes. Set it on the innermost filter's localization, and in
            a `Hybrid` on the particle stage's.
    """

    _ranges = {"radius": POSITIVE}
    _shown = ("radius",)
    radius: Any

    def __init__(
        self,
        radius: Option,
        locations: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
        taper: str | Callable[[Tensor], Tensor] = "gaspari-cohn",
        distance: Callable[[Tensor, Tensor], Tensor] | None = None,
        sphere: float | None = None,
        vertical: float | None = None,
        max_radius: float | None = None,
        local_likelihood: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(local_likelihood, bool):
            raise TypeError(f"local_likelihood is {local_likelihood!r:.60}; pass True or False")
        self.local_likelihood = local_likelihood
        self._places = _places_of(locations, period, distance, sphere, vertical)
        self._taper = taper if callable(taper) else choice(taper, "taper", tapers.NAMED)
        self._learned = callable(taper) and tapers.is_learned(taper)
        self._most = None if max_radius is None else positive_number(max_radius, "max_radius")
        remedy = "pass a number, or give max_radius. For a second radius, in height, use vertical="
        if self._most is None and callable(radius):
            raise TypeError(f"radius is a {type(radius).__name__}; {remedy}")
        self.radius = positive_number(radius, "radius", remedy) if self._most is None else radius
        self._check_radius(0 if callable(self.radius) else self.radius)
        self._counts: dict[int, int] = {}
        self._search = Search()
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
        points = self._places.of_state(as_count(components, "components"))
        return torch.from_numpy(group(points)[0])

    def count(self, components: int) -> int:
        """The number of sites."""
        return constants.site_count(self, self._key, concrete(components))

    def same_sites(self, other: "Localization", components: int) -> bool:
        return constants.same_sites(self, other, self._key + other._key, concrete(components))

    def layout(self, observation: Observation, batch: Batch) -> SiteLayout:
        """The sites of the batch's ensemble, and their neighbours in ``observation``."""
        network, form = network_of(observation), (batch.like.shape[-1], batch.dtype, batch.device)
        if observation._columns and not compiling():
            self._places.check_columns(observation._columns)
        if not traced():
            layout = self._searched(observation, network, form, False)
        elif network is not None:
            layout = constants.known_layout(self, network, form)
        elif not compiling() and _can_be_read(observation):
            places = Network(observation.operator, observation.locations)
            given = observation if transformed() else places  # Else its value may not be read.
            layout = in_plain_mode(self._searched, given, None, form, True)
        else:
            return self._tapered(constants.dense_layout(self, observation, batch), batch)
        layout = keep_for_graph(layout, batch.like)
        return self._tapered(layout, batch) if self._varies() else layout

    def extra_repr(self) -> str:
        (period, sphere, distance, vertical), points = self._places[:2]
        parts = {
            "locations": points is not None and f"array(shape={points.shape})",
            "period": any(period) and [length or None for length in period],
            "taper": not isinstance(self._taper, nn.Module) and repr(self._taper),
            "distance": distance,
            "sphere": sphere,
            "vertical": vertical,
            "max_radius": self._most,
            "local_likelihood": self.local_likelihood,
        }
        radius = f"radius={self.radius:g}" if self._most is None else super().extra_repr()
        return ", ".join([radius, *(f"{name}={part}" for name, part in parts.items() if part)])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_search": None}

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self._search = Search()

    def _searched(
        self, observation: Observation | Network, network: object, form: Any, blind: bool
    ) -> SiteLayout:
        """The blocks hold the taper, or the separations if it `_varies`."""
        return self._search.layout(self._places, self._query(blind), observation, network, form)

    def _query(self, blind: bool) -> Query:
        if isinstance(self._taper, str):
            reach, shape = tapers.NAMED[self._taper][1], b""
        elif blind and self._learned:
            reach, shape = math.inf, b""
        else:
            reach, learned, shape = tapers.tried(self._taper)
            self._learned |= learned
        if self._learned:  # In steps, so that not every step of training causes a search.
            reach = 2 ** (np.ceil(4 * np.log2(reach)) / 4)
        if self._varies():
            return Query(self._largest(), reach, None)
        return Query(self._largest(), reach, self._function(), shape)

    def _varies(self) -> bool:
        """Whether the weights are made anew in each analysis."""
        return self._most is not None or self._learned

    def _function(self) -> tapers.Taper:
        return tapers.NAMED[self._taper][0] if isinstance(self._taper, str) else self._taper

    def _largest(self) -> float:
        return self.radius if self._most is None else self._most

    def _tapered(self, layout: SiteLayout, batch: Batch) -> SiteLayout:
        """Turn the blocks' separations into weights."""
        blocks = [
            b if b.taper is None else b._replace(taper=self._weights(b.taper, batch))
            for b in layout.blocks
        ]
        return layout._replace(blocks=blocks, covered=False)

    def _weights(self, apart: Tensor, batch: Batch) -> Tensor:
        """The taper of separations ``(1, S, k, 1 or 2)``, at each entry's radius."""
        if isinstance(self.radius, Tensor) and not fits(self.radius.shape, batch.shape):
            raise ValueError(
                f"radius has shape {tuple(self.radius.shape)}, which does not broadcast to the "
                f"batch's, {tuple(batch.shape)}; expand the ensemble to sweep it, or give a height "
                "its own radius with vertical="
            )
        radius = batch.option(self, "radius")[:, None, None]
        if not traced():
            self._check_radius(radius if callable(self.radius) else self.radius)
        elif callable(self.radius):
            batch.out_of_range.append(radius.flatten() > self._largest())
        radius = radius[:1] if isinstance(self.radius, float) else radius
        taper, vertical = self._function(), self._places.geometry.vertical
        found = tapers.at(taper, apart[..., 0], radius)
        return found if vertical is None else found * tapers.at(taper, apart[..., 1], vertical)

    def _check_radius(self, radius: Any) -> None:
        if self._most is None or getattr(radius, "is_meta", False):
            return
        if torch.as_tensor(radius > self._most, device="cpu").any():
            raise ValueError(
                f"radius is {torch.as_tensor(radius, device='cpu').max().item():g}, above "
                f"max_radius={self._most:g}; raise that, or keep a learned radius below it with "
                "torch.nn.utils.parametrize"
            )

    def _out_of_range(self) -> list[Tensor]:
        found = super()._out_of_range()
        return [*found, torch.gt(self.radius, self._largest()).any()] if found else found


def localizations_of(letf: nn.Module) -> list[Localization]:
    """Those of a filter and of the filters inside it."""
    return [part for part in letf.modules() if isinstance(part, Localization)]


def _places_of(
    locations: ArrayLike, period: ArrayLike, distance: Any, sphere: Any, vertical: Any
) -> Places:
    """The checked settings that say where things are."""
    if distance is not None and not callable(distance):
        raise TypeError(f"distance is {distance!r:.60}; pass a function, (n, d), (m, d) -> (n, m)")
    given = {"period": period, "distance": distance, "sphere": sphere}
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        raise ValueError(f"{names[0]} and {names[1]} are both given; pass only one of them")
    if sphere is not None and locations is None:
        raise ValueError("sphere needs locations; pass (Nz, 2), latitude and longitude")
    if getattr(locations, "requires_grad", False):
        warn("locations get no gradient, and are copied; learn a radius or a taper instead")
    locations, *naming = locations if isinstance(locations, Grid) else [locations]
    points, height = None if locations is None else as_points(locations), vertical is not None
    axes = (1 if points is None else points.shape[1]) - height
    if axes == 0:
        raise ValueError(
            "vertical needs locations (Nz, d) with the height as a last, further column"
        )
    sphere = None if sphere is None else positive_number(sphere, "sphere")
    vertical = positive_number(vertical, "vertical") if height else None
    geometry = Geometry(as_period(period, axes, height), sphere, distance, vertical)
    places = Places(geometry, None, *naming)._replace(columns=column_names(locations))
    places.check_columns(places.columns)
    return places if points is None else places.holding(points)


def _can_be_read(observation: Observation) -> bool:
    """Whether a step that is traced, but not compiled, may look at the observation's network."""
    parts = (x for x in (observation.locations, observation.operator) if isinstance(x, Tensor))
    return not any(map(is_transformed, parts)) if transformed() else all(map(is_readable, parts))
