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
from torch_letf.solvers.whitened import Variant, kalman_change

# Beyond these a library's matrix products are as fast: the side of a site's Gram matrix, the
# numbers in its Y, and the rows that it moves.
_SIDE, _NUMBERS, _ROWS = 64, 2**15, 256


class Sites(NamedTuple):
    """One block's problems, as kalman.cpp describes them. An empty tensor is an absent one."""

    observed: Tensor
    innovation: Tensor
    noise: Tensor
    strength: Tensor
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
    values: Tensor, layout: SiteLayout, tables: Tensors, strength: Tensor, variant: Variant
) -> tuple[Tensor, Tensor | None]:
    """Move ``values``, which it may overwrite. Also returns each site's adaptive inflation.

    Args:
        values: ``(batch, Nz, times, M)``.
        layout: The sites.
        tables: The standardised anomalies ``(batch, Ny, M)`` and innovations ``(batch, Ny, 1)``.
        strength: The likelihood's share over M − 1, ``(batch, sites)``.
        variant: For whole entries. Its rotation is left to the caller.
    """
    noise, _, certainty, largest = variant
    batch, absent, squares = values.shape[0], strength[:, :0], []

    def shared(table: Tensor | None) -> Tensor:
        return absent if table is None else table.expand(batch, -1, -1)

    for block in layout.blocks:
        own = strength if block.sites is None else strength[:, block.sites[:, 0]]
        places = [shared(x) for x in (block.components, block.neighbours, block.taper)]
        sites = Sites(tables[0], tables[1], shared(noise), own, shared(certainty), *places)
        if traced():
            values, squared = call(fused_kalman, _results, (values, *sites), largest)
        else:
            squared = _move(values, sites, largest)
        squares.append([squared.flatten()])
    return values, None if certainty is None else layout.by_site(squares).sqrt()


def _results(values: Tensor, *sites: Tensor) -> Tensors:
    return values, Sites(*sites).strength


@routine
def fused_kalman(values: Tensor, *rest: Any) -> Tensors:
    moved = values.clone(memory_format=torch.contiguous_format)
    return moved, _move(moved, Sites(*rest[:-1]), rest[-1])


def _move(values: Tensor, sites: Sites, largest: float) -> Tensor:
    """Update in place, and return the squares of the inflation."""
    strength, members = sites.strength, values.shape[3]
    squared, solved = (
        strength.new_empty(strength.shape),
        strength.new_zeros(strength.shape, dtype=torch.bool),
    )
    width = sites.neighbours.shape[2] if sites.neighbours.ndim == 3 else sites.observed.shape[1]
    work = 4 * members * width * min(width, members)
    launch("kalman", strength.numel(), work, values, *sites, squared, solved, largest, grain=8)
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

    near, own = at(sites.neighbours), at(sites.components)
    root = sites.taper[entry, site, :, None].sqrt() if sites.taper.numel() else 1.0
    y, e = sites.observed[near] * root, sites.innovation[near] * root
    c, rows = sites.strength[entry, site, None, None], values[own]
    noise = sites.noise[near] if sites.noise.numel() else None
    certainty = sites.certainty[entry] if sites.certainty.numel() else None
    variant = Variant(noise, None, certainty, largest)
    change, inflation, _ = kalman_change(y, e, c, variant, anomalies_of(rows.flatten(1, 2), 2))
    values[own] = rows + change.view(rows.shape)
    return torch.ones_like(c) if inflation is None else inflation.square()
