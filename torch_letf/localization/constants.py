"""Sites and neighbours for a traced program, which keeps them as constants.

Each `static` function takes the localization, which the compiler can pass on, and its key, by which
the program knows its settings.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import concrete, in_plain_mode
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.private import static
from torch_letf.core.uploads import upload_once
from torch_letf.localization.neighbours import pack
from torch_letf.localization.places import group, picked, unplaced
from torch_letf.localization.sites import Block, SiteLayout
from torch_letf.observation.network import thawed
from torch_letf.observation.observation import Observation


def known_layout(owner: Any, network: Any, form: tuple[Any, ...]) -> SiteLayout:
    """For a network that is a constant too."""
    return rebuilt(_searched(owner, owner._key, *concrete((network, *form))))


def dense_layout(owner: Any, observation: Observation, batch: Batch) -> SiteLayout:
    """For a network that the program learns only when it runs: the separations of all pairs."""
    form = batch.like.shape[-1], observation.value.shape[-1], batch.dtype, batch.device
    plain, sites = _all_pairs(owner, owner._key, *concrete(form))
    layout, observed = rebuilt(plain), observed_tensor(owner, observation, batch)
    apart = cast_like(owner._places.geometry.between(sites, observed), batch.like)[None]
    blocks = [
        block._replace(taper=apart if block.sites is None else apart[:, block.sites[:, 0]])
        if block.neighbours is not None
        else block
        for block in layout.blocks
    ]
    return layout._replace(blocks=blocks)


def observed_tensor(owner: Any, observation: Observation, batch: Batch) -> Tensor:
    """The places ``(Ny, d)`` of such a network."""
    if observation.locations is None:
        points = _points(owner, owner._key, concrete(batch.like.shape[-1]), batch.device)
        return points[upload_once(picked(observation, len(points)), points)]
    given = upload_once(observation.locations.detach(), to_float64(batch.like[..., :0]))
    return owner._places.canonical_tensor(given.reshape(observation.value.shape[-1], -1))


@static
def site_count(owner: Any, _key: str, components: int) -> int:
    if components not in owner._counts:
        owner._counts[components] = len(group(owner._places.of_state(components))[1])
    return owner._counts[components]


@static
def same_sites(one: Any, other: Any, _key: str, components: int) -> bool:
    first, second = (group(x._places.of_state(components))[0] for x in (one, other))
    return np.array_equal(first, second)


@static
def _searched(owner: Any, _key: str, network: Any, *form: Any) -> tuple[Any, ...]:
    return as_constant(in_plain_mode(lambda: owner._searched(thawed(network), network, form, True)))


@static
def _points(owner: Any, _key: str, size: int, device: torch.device) -> Tensor:
    return _kept(
        owner, (size, device), lambda: torch.tensor(owner._places.of_state(size), device=device)
    )


@static
def _all_pairs(owner: Any, _key: str, size: int, count: int, *form: Any) -> Any:
    def make() -> tuple[Any, ...]:
        site_of, sites = group(owner._places.of_state(size))
        is_global = unplaced(sites)
        site, observation = np.nonzero(np.repeat(~is_global[:, None], count, 1))
        layout = pack(site_of, is_global, (site, observation, np.ones(len(site))), 0.0, *form)
        return as_constant(layout), torch.tensor(sites, device=form[1])

    return _kept(owner, (size, count, *form), make)


def _kept(owner: Any, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
    tables = owner._search.tables
    if key not in tables:
        tables[key] = in_plain_mode(make)
    return tables[key]


def as_constant(layout: SiteLayout) -> tuple[Any, ...]:
    """Bare tuples, which the compiler can keep as a constant."""
    return tuple(map(tuple, layout.blocks)), *layout[1:]


def rebuilt(plain: tuple[Any, ...]) -> SiteLayout:
    blocks = [Block(*block) for block in plain[0]]
    # The compiler cannot ask whether a constant requires a gradient, but a detached one it can.
    blocks = [x if x.taper is None else x._replace(taper=x.taper.detach()) for x in blocks]
    return SiteLayout(blocks, *plain[1:])
