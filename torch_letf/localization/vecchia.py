"""For the local likelihood: the observed values as sites, each of which sees those before it.

Values are in the order of their coordinates, so the order in which they were given does not matter.
One with no place comes first, and is near all.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import concrete, in_plain_mode, traced
from torch_letf.core.precision import cast_like
from torch_letf.core.private import static
from torch_letf.core.uploads import keep_for_graph
from torch_letf.localization import constants
from torch_letf.localization.localization import Localization
from torch_letf.localization.neighbours import pack
from torch_letf.localization.places import unplaced
from torch_letf.localization.search import pairs_within
from torch_letf.localization.sites import Block, SiteLayout
from torch_letf.observation.network import Network, network_of, thawed
from torch_letf.observation.observation import Observation

_LAST: WeakKeyDictionary[Localization, tuple[object, SiteLayout]] = WeakKeyDictionary()


def earlier_values(owner: Localization, observation: Observation, batch: Batch) -> SiteLayout:
    """A layout with one site for each value, whose ``components`` is that value."""
    form = batch.like.shape[-1], batch.dtype, batch.device
    if not traced():
        layout = _searched(owner, observation, False, *form)
    elif (network := network_of(observation)) is not None:
        layout = constants.rebuilt(_known(owner, owner._key, *concrete((network, *form))))
    else:
        layout = _all_pairs(owner, observation, batch)
    return owner._tapered(keep_for_graph(layout, batch.like), batch)


def _searched(
    owner: Localization, observation: Observation | Network, blind: bool, size: int, *form: Any
) -> SiteLayout:
    """The blocks hold separations. The last search is kept."""
    places, query = owner._places, owner._query(blind)._replace(taper=None)
    points = places.of_values(observation, size)
    key, last = (points.tobytes(), query, size, form), _LAST.get(owner)
    if last is not None and last[0] == key:
        return last[1]
    numbers = np.arange(len(points))
    later, earlier, apart = pairs_within(places.geometry, query, points, points)
    if unplaced(places.of_state(size)).any():  # Otherwise the values with no place are all missing.
        more = np.meshgrid(numbers, numbers[unplaced(points)])
        later, earlier = np.append(later, more[0]), np.append(earlier, more[1])
        apart = np.pad(apart, [(0, more[0].size), (0, 0)])
    kept = _before(*map(torch.from_numpy, (points, earlier, later))).numpy()
    pairs = later[kept], earlier[kept], apart[kept]
    layout = pack(numbers, np.zeros(len(points), bool), pairs, np.inf, *form)
    _LAST[owner] = key, layout
    return layout


@static
def _known(owner: Localization, _key: str, network: Any, *form: Any) -> tuple[Any, ...]:
    return constants.as_constant(
        in_plain_mode(lambda: _searched(owner, thawed(network), True, *form))
    )


def _all_pairs(owner: Localization, observation: Observation, batch: Batch) -> SiteLayout:
    """For a network that a traced program learns only when it runs."""
    points = constants.observed_tensor(owner, observation, batch)
    numbers = torch.arange(len(points), device=points.device)
    own, near = numbers[:, None], numbers.expand(len(points), -1)
    apart = owner._places.geometry.between(points, points)
    apart = apart.masked_fill(points.isnan().all(1)[:, None], 0.0)
    apart = apart.masked_fill(~_before(points, near, own)[..., None], torch.inf)
    parts = [cast_like(x, batch.like) for x in (own, near, apart[None])]
    return SiteLayout([Block(len(points), None, *parts)], parts[0][:, 0])


def _before(points: Tensor, one: Tensor, other: Tensor) -> Tensor:
    """Whether the values numbered ``one`` come before those numbered ``other``."""
    found = one < other
    for column in points.nan_to_num(-torch.inf).unbind(1)[::-1]:
        found = (column[one] < column[other]) | (column[one] == column[other]) & found
    return found
