"""The Kalman update of all sites, by a kernel that gathers each site's neighbours itself."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of
from torch_letf.core.memory import chunk_size
from torch_letf.core.modes import compiling, traced
from torch_letf.core.tracing import Tensors, routine
from torch_letf.kernels.launch import call, launch, usable
from torch_letf.localization.sites import SiteLayout
from torch_letf.solvers import kalman
from torch_letf.solvers.finite_size import squared_inflation

# Beyond these a library's matrix products are as fast: the side of a site's Gram matrix, the
# numbers in its Y, and the rows that it moves.
_SIDE, _NUMBERS, _ROWS = 64, 2**15, 256


class Sites(NamedTuple):
    """One block's problems, as kalman.cpp describes them. An empty tensor is an absent one."""

    observed: Tensor
    innovation: Tensor
    noise: Tensor
    gain: Tensor
    certainty: Tensor
    components: Tensor
    neighbours: Tensor
    taper: Tensor


def takes(layout: SiteLayout, observed: Tensor, components: int, times: int) -> bool:
    """Whether the kernel can do every site. ``times`` counts the present and the past."""
    values, members = observed.shape[1:]
    for block in layout.blocks:
        if block.weigh is not None:
            return False
        width = values if block.neighbours is None else block.neighbours.shape[1]
        rows = times * (components if block.components is None else block.components.shape[1])
        if min(width, members) > _SIDE or width * members > _NUMBERS or rows > _ROWS:
            return False
    # The compiler fuses the closed form for one value with the code around it.
    return values > (1 if compiling() else 0) and usable("kalman", observed)


def update(
    values: Tensor,
    layout: SiteLayout,
    tables: Tensors,
    gain: Tensor,
    noise: Tensor | None,
    certainty: Tensor | None,
    largest: float,
) -> tuple[Tensor, Tensor | None]:
    """Move ``values``, which it may overwrite. Also returns each site's adaptive inflation.

    Args:
        values: ``(batch, Nz, times, M)``.
        layout: The sites.
        tables: The standardised anomalies ``(batch, Ny, M)`` and innovations ``(batch, Ny, 1)``.
        gain: The likelihood's share over M − 1, ``(batch, sites)``.
        noise: For perturbed observations, ``(batch, Ny, M)``.
        certainty: For adaptive inflation, ``(batch, 1, 1)``.
        largest: The limit of that inflation's square.
    """
    batch, absent, squares = values.shape[0], gain[:, :0], []

    def shared(table: Tensor | None) -> Tensor:
        return absent if table is None else table.expand(batch, -1, -1)

    for block in layout.blocks:
        own = gain if block.sites is None else gain[:, block.sites[:, 0]]
        places = [shared(x) for x in (block.components, block.neighbours, block.taper)]
        sites = Sites(tables[0], tables[1], shared(noise), own, shared(certainty), *places)
        if traced():
            values, squared = call(fused_kalman, _results, (values, *sites), largest)
        else:
            squared = _move(values, sites, largest)
        squares.append([squared.flatten()])
    return values, None if certainty is None else layout.by_site(squares).sqrt()


def _results(values: Tensor, *sites: Tensor) -> Tensors:
    return values, Sites(*sites).gain


@routine
def fused_kalman(values: Tensor, *rest: Any) -> Tensors:
    moved = values.clone(memory_format=torch.contiguous_format)
    return moved, _move(moved, Sites(*rest[:-1]), rest[-1])


def _move(values: Tensor, sites: Sites, largest: float) -> Tensor:
    """Update in place, and return the squares of the inflation."""
    gain, members = sites.gain, values.shape[3]
    squared, solved = gain.new_empty(gain.shape), gain.new_zeros(gain.shape, dtype=torch.bool)
    width = sites.neighbours.shape[2] if sites.neighbours.ndim == 3 else sites.observed.shape[1]
    work = 4 * members * width * min(width, members)
    launch("kalman", gain.numel(), work, values, *sites, squared, solved, largest, grain=8)
    if not solved.all():
        rare = (~solved).nonzero()
        for some in rare.split(chunk_size(len(rare), work, values)):
            squared[*some.T] = _move_by_tensors(values, sites, largest, *some.T).view(-1)
    return squared


def _move_by_tensors(
    values: Tensor, sites: Sites, largest: float, entry: Tensor, site: Tensor
) -> Tensor:
    def at(index: Tensor) -> tuple[Tensor, ...]:
        return (entry[:, None], index[entry, site]) if index.numel() else (entry,)

    near, own, gain = (
        at(sites.neighbours),
        at(sites.components),
        sites.gain[entry, site, None, None],
    )
    root = sites.taper[entry, site, :, None].sqrt() if sites.taper.numel() else 1.0
    y, e, squared = (
        sites.observed[near] * root,
        sites.innovation[near] * root,
        torch.ones_like(gain),
    )
    if sites.certainty.numel():
        squared = squared_inflation(y, e, gain, sites.certainty[entry]).clamp_max(largest)
    if perturbed := sites.noise.numel() > 0:
        e = kalman.perturbed(y, e, gain, sites.noise[near])
    rows = values[own]
    shift, change = kalman.update(y, e, gain * squared, anomalies_of(rows.flatten(1, 2), 2))
    values[own] = rows + (shift if perturbed else shift + change).view(rows.shape)
    return squared
