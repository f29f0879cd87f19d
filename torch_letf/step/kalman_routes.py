"""The ways in which a Kalman stage can apply its transforms to the members."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Fault, Faults
from torch_letf.core.linalg import anomalies_of, identity, rotate
from torch_letf.core.precision import product
from torch_letf.localization.sites import Block, Chunk, SiteLayout, map_sites
from torch_letf.solvers import fixed
from torch_letf.solvers.whitened import PLAIN, Variant, kalman_change
from torch_letf.step.adaptive import inflate_sites
from torch_letf.step.innovations import Data, whiten
from torch_letf.step.moving import Activity, Mover
from torch_letf.step.types import Members

_POWERS = 6  # Of the Gram matrix, which are held side by side.
_SLAB = 2**17  # Numbers that stay in a processor's cache.


class Regression(NamedTuple):
    """All that decides a Kalman stage's transforms.

    Attributes:
        tables: The anomalies ``(batch, Ny, M)`` of the predicted observations and the innovations
            ``(batch, Ny, 1)``, in units of the errors.
        share: Of the likelihood, ``(batch, 1 or sites)``. None is 1.
        variant: With one row for each entry.
        moderate: Whether the squares of those anomalies are known to be far from overflow.
        recorded: Whether autograd records the stage.
        scored: Whether the log-likelihood is wanted, and is that of the stage's own problems.
    """

    data: Data
    layout: SiteLayout
    tables: Sequence[Tensor]
    share: Tensor | None
    activity: Activity
    variant: Variant
    moderate: bool
    recorded: bool
    scored: bool

    def of(self, chunk: Chunk) -> tuple[Tensor, Tensor, Tensor, Variant]:
        """The first arguments of `kalman_change` for a chunk's problems."""
        y, e = whiten(self.data, chunk, *self.tables)[0]
        if self.share is None:
            strength = y.new_full((y.shape[0], 1, 1), 1 / (y.shape[2] - 1))
        else:
            strength = chunk.of_sites(self.share).reshape(-1, 1, 1) / (y.shape[2] - 1)
        if self.variant is PLAIN:
            return y, e, strength, PLAIN
        noise, rotation, certainty, largest = self.variant
        noise = None if noise is None else chunk.gather(noise, chunk.block.neighbours)
        rotation = None if rotation is None else chunk.of_entries(rotation)
        certainty = None if certainty is None else chunk.of_entries(certainty)
        return y, e, strength, Variant(noise, rotation, certainty, largest)


Moved: TypeAlias = tuple[Members, Tensor | None]
"""With `kalman.negative_log_likelihood`, ``(batch, 1)``, if the route found it on its way."""

Route: TypeAlias = Callable[[Regression, Members, Batch], Moved]


def by_chunks(regression: Regression, members: Members, batch: Batch) -> Moved:
    """With tensor operations, a chunk of problems at a time."""
    data, layout, count = regression.data, regression.layout, members.ensemble.shape[1]
    mover = Mover(members, layout, batch, regression.activity, regression.recorded)

    def width(block: Block) -> int:
        return min(count, data.width(block)) if regression.variant.rotation is None else count

    def move(chunk: Chunk) -> list[Any]:
        rows = mover.take(chunk, width(chunk.block))
        change, inflation, score = kalman_change(
            *regression.of(chunk), rows.moving, regression.moderate, regression.scored
        )
        return [*mover.put(rows, change, inflation), score]

    def elements(block: Block) -> int:
        powers = _POWERS * min(count, data.width(block)) ** 2
        return max(mover.elements(block, width(block)), data.elements(block, count), powers)

    *parts, score = map_sites(move, layout, mover.states, elements, regression.recorded, 2)
    return mover.join(parts), score


def in_fixed_steps(
    regression: Regression, members: Members, batch: Batch
) -> tuple[Members, Faults]:
    """For a capturable filter. Values too precise for its steps are weakened, and flagged."""
    mover = Mover(members, regression.layout, batch, regression.activity, regression.recorded)

    def move(chunk: Chunk) -> list[Any]:
        y, e, strength, variant = regression.of(chunk)
        rows = mover.take(chunk, min(y.shape[1:]))
        strength, stiff = fixed.limit_strength(y, strength, fixed.largest_norm(y))
        change = kalman_change(y, e, strength, variant, rows.moving, True)[0]
        return [*mover.put(rows, change), stiff]

    def elements(block: Block) -> int:
        return regression.data.elements(block, members.ensemble.shape[1])

    *parts, stiff = map_sites(move, mover.layout, mover.states, elements, mover.recorded, 2)
    return mover.join(parts), (Fault(stiff.any(1), "a value is too precise", "inexact"),)


def at_once(
    update: Callable[..., tuple[Tensor, Tensor | None, Tensor | None]],
    regression: Regression,
    members: Members,
    batch: Batch,
) -> Moved:
    """By the kernel's ``update`` or by Lanczos' method, which go through the sites themselves."""
    _, layout, tables, share, (active, _), variant, *_ = regression
    ensemble, past, free = members.ensemble, members.past, members.ensemble.shape[1] - 1
    strength = ensemble.new_full((1, 1), 1 / free) if share is None else share / free
    strength = (strength if active is None else strength * active).expand(batch.size, layout.sites)
    if past is None and not regression.recorded:  # Without autograd they are overwritten.
        ensemble = ensemble.clone(memory_format=torch.contiguous_format)
    values = ensemble.mT[:, :, None]
    if past is not None:
        values = torch.cat([values, past], 2)
    values, inflation, score = update(values, layout, tables, strength, variant)
    if variant.rotation is not None:
        spread = anomalies_of(values, 3).flatten(1, 2)
        change = (rotate(spread, variant.rotation) - spread).reshape(values.shape)
        moves = (strength if layout.site_of is None else strength[:, layout.site_of]) > 0
        values = values + change.where(moves[..., None, None], 0.0)
    present, past = (values, None) if past is None else (values[:, :, :1], values[:, :, 1:])
    moved = Members(present.squeeze(2).mT, past=past)
    return moved if inflation is None else inflate_sites(moved, inflation, layout), score


def is_wide(regression: Regression, ensemble: Tensor, batch: Batch) -> bool:
    """Whether one D is worth forming, and moves a state that is too large for a CPU's cache."""
    if batch.traced or not ensemble.is_cpu or regression.layout.site_of is not None:
        return False
    (count, components), values = ensemble.shape[1:], regression.tables[0].shape[1]
    return 2 * values >= count and components >= max(2 * count, 4 * _SLAB / count)


def in_slabs(regression: Regression, members: Members, batch: Batch) -> Moved:
    """Form D, and apply it to a few components at a time, which spares several large copies."""
    ensemble, layout, count = members.ensemble, regression.layout, members.ensemble.shape[1]
    chunk = Chunk(layout.blocks[0], 0, batch.size, 0, 1)
    eye = identity(count, ensemble).expand(batch.size, -1, -1)
    change, inflation, _ = kalman_change(*regression.of(chunk), eye, regression.moderate)
    change = anomalies_of(change, 1)  # So it ignores a constant, such as the first member.
    if (active := regression.activity.active) is not None:
        moves = chunk.of_sites(active).view(-1, 1, 1)
        change = change.where(moves, 0.0)
        inflation = None if inflation is None else inflation.where(moves, 1.0)
    result, width = torch.empty_like(ensemble), max(1, _SLAB // count)
    for entry, matrix in enumerate(change.mT.contiguous().split(1)):
        slabs = (x[entry : entry + 1].split(width, 2) for x in (ensemble, result))
        for old, new in zip(*slabs, strict=True):
            torch.add(old, product(matrix, old - old[:, :1]), out=new)
    moved = Members(result)
    return moved if inflation is None else inflate_sites(moved, inflation[:, 0], layout), None
