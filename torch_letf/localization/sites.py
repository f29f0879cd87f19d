"""Sites, and how they join the batch.

A *problem* is one site of one batch entry. Sites whose problems have the same shape form a block,
and a block's problems are worked through in chunks. No localization is the case of one site.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.memory import chunk_size


class Block(NamedTuple):
    """S sites with equally many components and about equally many observations.

    Attributes:
        size: S.
        sites: Their numbers, ``(S, 1)``. None is all of them, in order.
        components: The state's components at each, ``(S, d)``. None is the whole state.
        neighbours: The observations that each sees, ``(S, k)``. None is all, at full weight.
        taper: The weight of each neighbour, ``(1 or batch, S, k)``; zero in a row's padding.
        weigh: In place of those two, if each site sees all observations: a function from a chunk
            to its weights, ``(entries, sites, Ny)``. The kernels know no such block.
    """

    size: int
    sites: Tensor | None = None
    components: Tensor | None = None
    neighbours: Tensor | None = None
    taper: Tensor | None = None
    weigh: Any = None

    def chunks(self, batch: int, elements: int, like: Tensor, recorded: bool) -> list["Chunk"]:
        """The block's problems, entry by entry and within an entry site by site."""
        most = chunk_size(batch * self.size, elements, like, recorded)
        if most >= batch * self.size:
            return [Chunk(self, 0, batch, 0, self.size)]
        entries, rows = max(1, most // self.size), min(most, self.size)
        return [
            Chunk(self, first, min(first + entries, batch), start, min(start + rows, self.size))
            for first in range(0, batch, entries)
            for start in range(0, self.size, rows)
        ]


class Chunk(NamedTuple):
    """The n problems of the entries from ``first`` up to ``last``, at some of a block's sites."""

    block: Block
    first: int
    last: int
    start: int
    stop: int

    def of_entries(self, table: Tensor) -> Tensor:
        """``(batch, ...)`` to ``(n, ...)``."""
        table, sites = _part(table, self.first, self.last), self.stop - self.start
        return (
            table
            if sites == 1
            else table[:, None].expand(-1, sites, *table.shape[1:]).flatten(0, 1)
        )

    def of_sites(self, table: Tensor) -> Tensor:
        """``(batch, sites, ...)`` to ``(n, ...)``. A table with one site serves all."""
        if table.shape[1] == 1:
            return self.of_entries(table.squeeze(1))
        if self.block.sites is None:
            return self.of_block(table)
        return self.gather(table, self.block.sites).squeeze(1)

    def of_block(self, table: Tensor) -> Tensor:
        """``(1 or batch, S, ...)`` to ``(n, ...)``."""
        table = table[:, self.start : self.stop]
        table = table if table.shape[0] == 1 else table[self.first : self.last]
        return table.expand(self.last - self.first, *table.shape[1:]).flatten(0, 1)

    def gather(self, table: Tensor, index: Tensor | None) -> Tensor:
        """``(batch, N, ...)`` to ``(n, k, ...)``, by one of the block's ``(S, k)`` indices."""
        if index is None:
            return self.of_entries(table)
        index = _part(index, self.start, self.stop)
        table = _part(table, self.first, self.last)
        rows = table.index_select(1, index.flatten())
        return rows.reshape(rows.shape[0] * index.shape[0], index.shape[1], *table.shape[2:])


class SiteLayout(NamedTuple):
    """All the sites, in blocks.

    Attributes:
        site_of: The site of each component, ``(Nz,)``. None if there is only one.
        site_order: Where each site is when the blocks are laid end to end. None is in order.
        component_order: Likewise for the state's components.
        covered: Whether every site is known to have a neighbour.
    """

    blocks: Sequence[Block]
    site_of: Tensor | None = None
    site_order: Tensor | None = None
    component_order: Tensor | None = None
    covered: bool = True

    @property
    def sites(self) -> int:
        return sum([block.size for block in self.blocks])

    def by_site(self, results: Sequence[Sequence[Tensor]]) -> Tensor:
        """Each block's list of chunk results ``(n, ...)``, as ``(batch, sites, ...)``."""
        return _joined(self._per_block(results), 1, self.site_order)

    def by_component(self, results: Sequence[Sequence[Tensor]]) -> Tensor:
        """Each block's list of chunk results ``(n, d, ...)``, as ``(batch, Nz, ...)``."""
        if self.site_of is None:
            return _joined(results[0])
        blocks = [block.flatten(1, 2) for block in self._per_block(results)]
        return _joined(blocks, 1, self.component_order)

    def _per_block(self, results: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        pairs = zip([_joined(parts) for parts in results], self.blocks, strict=True)
        return [x.unflatten(0, (x.shape[0] // block.size, block.size)) for x, block in pairs]


ONE_SITE = SiteLayout((Block(1),))
"""The layout without localization."""


def _part(table: Tensor, start: int, stop: int) -> Tensor:
    return table if stop - start == table.shape[0] else table[start:stop]


def _joined(parts: Sequence[Tensor], dim: int = 0, order: Tensor | None = None) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)
    return whole if order is None else whole.index_select(dim, order)
