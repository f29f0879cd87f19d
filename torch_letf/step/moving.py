"""Applying a stage's transforms D to the members, and to whatever rides along with them.

D is never needed as a matrix. For each chunk of problems a stage takes rows ``(n, c, M)`` of the
members' values, multiplies them by D − I in its own way, and puts the result back. Past states make
a smoother, and rows of the identity give D itself.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of, finite_part, identity, norm, rows_of
from torch_letf.core.memory import check_matrices
from torch_letf.core.modes import may_be_true, needs_grad
from torch_letf.core.precision import product
from torch_letf.localization.sites import Block, Chunk, SiteLayout
from torch_letf.step.adaptive import inflate_sites
from torch_letf.step.innovations import Data, sites_with_values
from torch_letf.step.moments import WIDE
from torch_letf.step.types import Members

_WORTH_A_WAIT = 2**22  # Numbers that take longer to pass over than a device takes to answer.
_RECORDED_MATRICES = 8  # About what autograd keeps of one problem.


class Activity(NamedTuple):
    """Which sites a stage moves. The others stay exactly as they are.

    Attributes:
        active: Those with a value and a share of its likelihood, ``(batch, sites)``. None is all.
        edge: Those whose share is zero and is being learned. None is no site.
    """

    active: Tensor | None = None
    edge: Tensor | None = None


_EVERYWHERE = Activity()


def activity_of(data: Data | None, layout: SiteLayout, share: Tensor | None) -> Activity:
    seen = None if data is None else sites_with_values(data, layout)
    if share is None:
        return _EVERYWHERE if seen is None else Activity(seen)
    masks = share > 0, share == 0 if needs_grad(share) else None
    return Activity(*[x if x is None or seen is None else x & seen for x in masks])


class Rows(NamedTuple):
    """The members' values in one chunk of n problems.

    Attributes:
        values: The present state, then the past, then the identity, ``(n, c, M)``.
        moving: What D is applied to, in their place.
        anomalies: Of the present state in the units of the cost, ``(n, d, M)``.
        unit: What ``moving`` has been divided by, if anything.
        active: ``(n, 1, 1)``. None is all.
        edge: As in `Activity`, ``(n, 1, 1)``.
    """

    values: Tensor
    moving: Tensor
    anomalies: Tensor
    unit: Tensor | None
    active: Tensor | None
    edge: Tensor | None


class Mover:
    """One stage's way through the members, for `map_sites` with ``by_component=2``.

    Args:
        recorded: Whether autograd records the stage.
        scale: The unit of each component in the cost, ``(batch, Nz, 1)``.
        copies: Whether D only picks members, which then stay the same to the last bit.
    """

    def __init__(
        self,
        members: Members,
        layout: SiteLayout,
        batch: Batch,
        activity: Activity,
        recorded: bool,
        scale: Tensor | None = None,
        copies: bool = False,
    ) -> None:
        self.members, self.layout, self.batch = members, layout, batch
        (self.active, self.edge), self.recorded = activity, recorded
        self.scale, self.copies = scale, copies
        # Copied so that a site is whole rows. One wide site would only pay for that in both passes.
        whole = recorded and layout.site_of is None and members.ensemble.shape[2] >= WIDE
        self.states = members.ensemble.mT if whole else rows_of(members.ensemble, batch)

    def components(self, block: Block) -> int:
        return self.states.shape[1] if block.components is None else block.components.shape[1]

    def elements(self, block: Block, width: int) -> int:
        """The size of a problem's largest tensor, if the stage's widest is M × ``width``."""
        count, (_, _, past, transform) = self.states.shape[2], self.members
        rows = self.components(block) * (1 if past is None else 1 + past.shape[2])
        return count * max(width if transform is None else count, rows)

    def take(self, chunk: Chunk, width: int) -> Rows:
        """A chunk's rows. M × M matrices that cannot fit are refused."""
        components, (_, _, past, transform) = chunk.block.components, self.members
        if transform is not None or width == self.states.shape[2]:
            each = 3 if transform is not None else _RECORDED_MATRICES * self.recorded
            kept = each * self.batch.size * self.layout.sites
            check_matrices(self.states.shape[2], self.states, kept)
        values = own = chunk.gather(self.states, components)
        if past is not None:
            values = torch.cat([own, chunk.gather(past, components).flatten(1, 2)], 1)
        # D is applied to the anomalies, because its rounding times a large mean would swamp them.
        moving, unit, active, edge = anomalies_of(values, 2), None, None, None
        anomalies = moving if past is None else moving[:, : own.shape[1]]
        if self.scale is not None:
            scale = chunk.gather(self.scale, components)
            anomalies = anomalies / scale
            if past is None and transform is None and not self.copies:
                moving, unit = anomalies, scale
        if self.active is not None:
            active = chunk.of_sites(self.active).view(-1, 1, 1)
            if needs_grad(moving):  # An idle site has the identity's gradient.
                same, moving = anomalies is moving, moving.where(active, moving.detach())
                anomalies = moving if same else anomalies.where(active, anomalies.detach())
        if self.edge is not None and not self.copies:
            edge = chunk.of_sites(self.edge).view(-1, 1, 1)
        if transform is not None:
            eye = identity(own.shape[2], own).expand(own.shape[0], -1, -1)
            values, moving = torch.cat([values, eye], 1), torch.cat([moving, eye], 1)
        return Rows(values, values if self.copies else moving, anomalies, unit, active, edge)

    def put(self, rows: Rows, change: Tensor, inflation: Tensor | None = None) -> list[Any]:
        """A chunk's present, past, transforms and inflation, or None for each.

        Args:
            rows: From `take`.
            change: ``rows.moving`` times D − I. If D copies members, times D.
            inflation: A factor for the anomalies of the present state alone, ``(n, 1, 1)``.
        """
        values, moving, anomalies, unit, active, edge = rows
        result = change if self.copies else values + (change if unit is None else change * unit)
        if edge is not None:  # A D that jumps from the identity there has no derivative.
            edge = edge & (norm(change.detach(), True) <= 0.01 * norm(moving.detach(), True))
        if active is not None:
            if self.batch.traced or result.numel() < _WORTH_A_WAIT or may_be_true(~active):
                result = _unless_idle(result, values, active, edge)
            if inflation is not None:
                inflation = _unless_idle(inflation, torch.ones_like(inflation), active, edge)
        (size, count), past, transform = anomalies.shape[1:], None, None
        if self.members.past is not None:
            lag = self.members.past.shape[2]
            past = result[:, size : size * (1 + lag)].unflatten(1, (size, lag))
        if self.members.transform is not None:
            transform = result[:, -count:]
        present = result if past is None and transform is None else result[:, :size]
        return [present, past, transform, inflation]

    def join(self, parts: Sequence[Any]) -> Members:
        """The moved members, from what `map_sites` has made of all that was `put`."""
        present, past, transform, inflation = parts
        if (earlier := self.members.transform) is not None:
            sites = max(earlier.shape[1], self.layout.sites)
            old, new = [x.expand(-1, sites, -1, -1).flatten(0, 1) for x in (earlier, transform)]
            transform = product(old, new).unflatten(0, (present.shape[0], sites))
        moved = Members(present.mT, None, past, transform)
        return (
            moved if inflation is None else inflate_sites(moved, inflation.flatten(1), self.layout)
        )


def _unless_idle(result: Tensor, unchanged: Tensor, active: Tensor, edge: Tensor | None) -> Tensor:
    """``result`` where the site is active, else exactly ``unchanged``.

    At an ``edge`` it keeps the result's gradient, so that an alpha at 0 or 1 can be learned away
    from there.
    """
    if edge is not None:
        with_gradient = unchanged.detach() + finite_part(result - result.detach())
        unchanged = with_gradient.where(edge, unchanged)
    return result.where(active, unchanged)
