"""Sites, and how they join the batch.

A *problem* is one site of one batch entry. Sites whose problems have the same shape form a block,
and a block's problems are worked through in chunks. No localization is the case of one site.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from torch_letf.core.memory import chunk_size


@dataclass(frozen=True)
class Block:
    """Sites with equally many components and about equally many observations.

    Attributes:
        sites: Their numbers, ``(S, 1)``.
        components: The state's components at each, ``(S, d)``. None is the whole state.
        neighbours: The observations that each sees, ``(S, k)``. None is all, at full weight.
        taper: The weight of each neighbour, ``(S, k)``; zero where a row is only padded to k.
    """

    sites: Tensor
    components: Tensor | None = None
    neighbours: Tensor | None = None
    taper: Tensor | None = None

    def chunks(self, batch: int, elements: int, like: Tensor, recorded: bool) -> Iterator["Chunk"]:
        """The block's problems, entry by entry and within an entry site by site."""
        problems = batch * self.sites.shape[0]
        size = chunk_size(problems, elements, like, recorded)
        for start in range(0, max(problems, 1), size):
            yield Chunk(self, start, min(start + size, problems))


@dataclass(frozen=True)
class Chunk:
    """The problems of a block from ``start`` up to ``stop``."""

    block: Block
    start: int
    stop: int

    @cached_property
    def entries(self) -> Tensor:
        """The batch entry of each problem."""
        return self._numbers() // len(self.block.sites)

    @cached_property
    def rows(self) -> Tensor:
        """The row of each problem in the block."""
        return self._numbers() % len(self.block.sites)

    def _numbers(self) -> Tensor:
        return torch.arange(self.start, self.stop, device=self.block.sites.device)

    def of_entries(self, table: Tensor) -> Tensor:
        """``(batch, ...)`` to ``(n, ...)``."""
        if self.block.sites.shape[0] > 1:
            return table.index_select(0, self.entries)
        return table if self.stop - self.start == table.shape[0] else table[self.start : self.stop]

    def of_sites(self, table: Tensor) -> Tensor:
        """``(batch, sites, ...)`` to ``(n, ...)``."""
        if table.shape[1] == self.block.sites.shape[0]:  # The block is all the sites, in order.
            return table.flatten(0, 1)[self.start : self.stop]
        return self.gather(table, self.block.sites).squeeze(1)

    def gather(self, table: Tensor, index: Tensor | None) -> Tensor:
        """``(batch, N, ...)`` to ``(n, k, ...)``, by one of the block's ``(S, k)`` indices."""
        if index is None:
            return self.of_entries(table)
        flat = index.index_select(0, self.rows).add_(self.entries[:, None], alpha=table.shape[1])
        return table.flatten(0, 1).index_select(0, flat.flatten()).unflatten(0, flat.shape)


@dataclass(frozen=True)
class Layout:
    """All the sites, in blocks.

    Attributes:
        site_order: Where each site is when the blocks are laid end to end. None is in order.
        component_order: Likewise for the state's components.
    """

    blocks: Sequence[Block]
    site_order: Tensor | None = None
    component_order: Tensor | None = None

    @property
    def sites(self) -> int:
        return sum(block.sites.shape[0] for block in self.blocks)

    def by_site(self, results: Sequence[Sequence[Tensor]]) -> Tensor:
        """Each block's list of chunk results ``(n, ...)``, as ``(batch, sites, ...)``."""
        return _joined(self._per_block(results), 1, self.site_order)

    def by_component(self, results: Sequence[Sequence[Tensor]]) -> Tensor:
        """Each block's list of chunk results ``(n, d, M)``, as ``(batch, Nz, M)``."""
        blocks = [block.flatten(1, 2) for block in self._per_block(results)]
        return _joined(blocks, 1, self.component_order)

    def _per_block(self, results: Sequence[Sequence[Tensor]]) -> list[Tensor]:
        pairs = zip(map(_joined, results), (b.sites.shape[0] for b in self.blocks), strict=True)
        return [x.view(x.shape[0] // sites, sites, *x.shape[1:]) for x, sites in pairs]


@cache
def one_site(device: torch.device) -> Layout:
    """The layout without localization."""
    with torch.inference_mode(False):
        return Layout([Block(torch.zeros(1, 1, dtype=torch.long, device=device))])


def _joined(parts: Sequence[Tensor], dim: int = 0, order: Tensor | None = None) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)
    return whole if order is None else whole.index_select(dim, order)
