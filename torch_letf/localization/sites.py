"""Sites, and how they join the batch.

A *problem* is one site of one batch entry. Sites whose problems have the same shape form a block,
and a block's problems are worked through in chunks. No localization is the case of one site.
"""

from collections.abc import Callable, Sequence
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
        chunks = [
            Chunk(self, first, min(first + entries, batch), start, min(start + rows, self.size))
            for first in range(0, batch, entries)
            for start in range(0, self.size, rows)
        ]
        return [part for chunk in chunks for part in chunk.unlike(batch)]


class Chunk(NamedTuple):
    """The n problems of the entries from ``first`` up to ``last``, at some of a block's sites."""

    block: Block
    first: int
    last: int
    start: int
    stop: int

    def unlike(self, batch: int) -> list["Chunk"]:
        """In two parts if a number for each problem could be taken for one for each entry."""
        entries, sites = self.last - self.first, self.stop - self.start
        if sites == 1 or entries * sites != batch:
            return [self]
        if entries > 1:
            return [self._replace(last=self.first + 1), self._replace(first=self.first + 1)]
        return [self._replace(stop=self.start + 1), self._replace(start=self.start + 1)]

    def of_entries(self, table: Tensor) -> Tensor:
        """``(batch, ...)`` to ``(n, ...)``."""
        entries, sites = self.last - self.first, self.stop - self.start
        table = table if entries == table.shape[0] else table[self.first : self.last]
        if sites == 1:
            return table
        return table[:, None].expand(-1, sites, *table.shape[1:]).flatten(0, 1)

    def to_entries(self, mask: Tensor, batch: int) -> Tensor:
        """From a mask of the problems to one of the entries that have any of them."""
        found = mask.reshape(self.last - self.first, self.stop - self.start).any(1)
        if self.last - self.first == batch:
            return found
        return torch.cat([found.new_zeros(self.first), found, found.new_zeros(batch - self.last)])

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
            return table if self is _SINGLE else self.of_entries(table)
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

    def weights(self) -> list[Tensor | None]:
        """The tensors that the tapers are made from."""
        if self.site_of is None:
            return []
        weigh = self.blocks[0].weigh
        return [block.taper for block in self.blocks] if weigh is None else list(weigh)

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

_SINGLE = Chunk(ONE_SITE.blocks[0], 0, 1, 0, 1)


def map_sites(
    function: Callable[[Chunk], Sequence[Any]],
    layout: SiteLayout,
    like: Tensor,
    elements: Callable[[Block], int],
    recorded: bool,
    by_component: int = 0,
) -> list[Any]:
    """Call a function on all problems, a chunk at a time, and join each of its results.

    Args:
        function: From a chunk to results ``(n, ...)``, of which any may be None.
        layout: The sites.
        like: A tensor of the call, with the batch first.
        elements: The size of the largest tensor that one problem of a block needs.
        recorded: Whether autograd records the work.
        by_component: So many of the first results are ``(n, d, ...)``, and are joined to
            ``(batch, Nz, ...)``. The others become ``(batch, sites, ...)``.
    """
    results, single = [], layout.site_of is None and like.shape[0] == 1
    for block in layout.blocks:
        chunks = (
            [_SINGLE] if single else block.chunks(like.shape[0], elements(block), like, recorded)
        )
        if layout.site_of is None and len(chunks) == 1:  # There is nothing to join.
            found = list(function(chunks[0]))
            for index in range(by_component, len(found)):
                found[index] = None if found[index] is None else found[index].unsqueeze(1)
            return found
        results.append([function(chunk) for chunk in chunks])
    joined = []
    for index, first in enumerate(results[0][0]):
        join = layout.by_component if index < by_component else layout.by_site
        parts = [[found[index] for found in block] for block in results]
        joined.append(None if first is None else join(parts))
    return joined


def _part(table: Tensor, start: int, stop: int) -> Tensor:
    return table if stop - start == table.shape[0] else table[start:stop]


def _joined(parts: Sequence[Tensor], dim: int = 0, order: Tensor | None = None) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)
    return whole if order is None else whole.index_select(dim, order)
