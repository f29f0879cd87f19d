"""An update, and applying it to every site of every entry, a chunk at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.faults import NO_FAULTS, Fault, Faults, fault_if_any
from torch_letf.core.linalg import anomalies_of, finite_part, identity, rows_of
from torch_letf.core.memory import check_matrices
from torch_letf.core.modes import may_be_true, needs_grad, traced
from torch_letf.core.precision import product
from torch_letf.localization.sites import Block, Chunk, SiteLayout
from torch_letf.step.adaptive import inflated
from torch_letf.step.types import Members

_WORTH_A_WAIT = 2**22  # Numbers that take longer to pass over than a device takes to answer.
_SLAB = 2**17  # Numbers that stay in a processor's cache.
_RECORDED_MATRICES = 8  # About what autograd keeps of one problem.


class Moved(NamedTuple):
    """What a filter's mathematics returns for n problems.

    Attributes:
        change: The rows that it was given, times D − I, ``(n, c, M)``. If the update copies
            members, times D.
        converged: ``(n,)``. None if it cannot fail.
        inflation: A factor for the anomalies of the present state alone, ``(n, 1, 1)``.
    """

    change: Tensor
    converged: Tensor | None = None
    inflation: Tensor | None = None


class Update(NamedTuple):
    """The transforms D of one stage, as a function, so that they need not be formed or kept.

    Attributes:
        move: Takes a chunk, the anomalies ``(n, d, M)`` of its sites in the units of the cost, and
            rows ``(n, c, M)`` of values of the same members, which may be those anomalies.
        size: For a block and its d, the columns of the widest matrix of M rows in ``move``, and
            the elements of the largest other tensor.
        active: The sites that have something to assimilate, ``(batch, sites)``. None is all.
        scale: The unit of each component in the cost, ``(batch, Nz, 1)``.
        recorded: Whether autograd records what ``move`` depends on.
        copies: Whether D only picks members, which then stay the same to the last bit.
        dense: Whether D does not depend on the anomalies, cannot fail, and is worth forming.
    """

    layout: SiteLayout
    move: Callable[[Chunk, Tensor, Tensor], Moved]
    size: Callable[[Block, int], tuple[int, int]]
    active: Tensor | None = None
    scale: Tensor | None = None
    recorded: bool = False
    copies: bool = False
    dense: bool = False

    def apply(self, members: Members) -> tuple[Members, Faults]:
        """Move the ensemble that this update was made for, and its members' other values."""
        if self.dense and _is_wide(self, members):
            return _in_slabs(self, members), NO_FAULTS
        states, layout = rows_of(members.ensemble), self.layout  # A site is whole rows.
        recorded = self.recorded or needs_grad(states, members.past)
        results = []
        for block in layout.blocks:
            elements = _elements(self, block, members, recorded)
            chunks = block.chunks(states.shape[0], elements, states, recorded)
            results.append([_moved(self, chunk, states, members) for chunk in chunks])

        def parts(index: int) -> list[list[Tensor]]:
            return [[chunk[index] for chunk in block] for block in results]

        past = None if members.past is None else layout.by_component(parts(1))
        transform = members.transform
        if transform is not None:
            factors = transform, layout.by_site(parts(2))
            sites = max(transform.shape[1], layout.sites)
            old, new = [x.expand(-1, sites, -1, -1).flatten(0, 1) for x in factors]
            transform = product(old, new).unflatten(0, (states.shape[0], sites))
        faults = NO_FAULTS
        flags = [] if results[0][0][3] is None else [x for block in parts(3) for x in block]
        if flags and (traced() or not all(x.all() for x in flags)):
            stopped = ~layout.by_site(parts(3)).all(1)
            cause = "a solver hit its max_iter; raise that, or its tol"
            faults = fault_if_any(Fault(stopped, cause, "inexact"))
        moved = Members(layout.by_component(parts(0)).mT, None, past, transform)
        if results[0][0][4] is not None:
            moved = inflated(moved, layout.by_site(parts(4)).flatten(1), layout)
        return moved, faults


def _is_wide(update: Update, members: Members) -> bool:
    """Whether one D moves a large state, and nothing else is asked for."""
    ensemble, (block, *_) = members.ensemble, update.layout.blocks
    if traced() or update.recorded or needs_grad(ensemble) or ensemble.device.type != "cpu":
        return False
    alone = members.past is None and members.transform is None and block.components is None
    return alone and ensemble.shape[2] >= max(2 * ensemble.shape[1], 4 * _SLAB / ensemble.shape[1])


def _in_slabs(update: Update, members: Members) -> Members:
    """Form D, and apply it to a few components at a time, which spares several large copies."""
    ensemble, (batch, count, _) = members.ensemble, members.ensemble.shape
    chunk, eye = Chunk(update.layout.blocks[0], 0, batch, 0, 1), identity(count, ensemble)
    change, _, factor = update.move(chunk, *[eye.expand(batch, -1, -1)] * 2)
    change = anomalies_of(change, 1)  # So it ignores a constant, such as the first member.
    if update.active is not None:
        moves = chunk.of_sites(update.active).view(-1, 1, 1)
        change, factor = (
            change.where(moves, 0.0),
            None if factor is None else factor.where(moves, 1),
        )
    result, width = torch.empty_like(ensemble), max(1, _SLAB // count)
    for entry, matrix in enumerate(change.mT.contiguous().split(1)):
        slabs = (x[entry : entry + 1].split(width, 2) for x in (ensemble, result))
        for old, new in zip(*slabs, strict=True):
            torch.add(old, product(matrix, old - old[:, :1]), out=new)
    return (
        Members(result)
        if factor is None
        else inflated(Members(result), factor[:, 0], update.layout)
    )


def _elements(update: Update, block: Block, members: Members, recorded: bool) -> int:
    """The size of a problem's largest tensor. Refuses M × M matrices that cannot fit."""
    batch, count, components = members.ensemble.shape
    components = components if block.components is None else block.components.shape[1]
    width, other = update.size(block, components)
    if members.transform is not None:
        width = max(width, count)
        check_matrices(count, members.ensemble, kept=3 * batch * update.layout.sites)
    elif width == count:
        kept = _RECORDED_MATRICES * batch * update.layout.sites * recorded
        check_matrices(count, members.ensemble, kept=kept)
    rows = components * (1 if members.past is None else 1 + members.past.shape[2])
    return max(count * width, count * rows, other)


def _moved(update: Update, chunk: Chunk, states: Tensor, members: Members) -> list[Tensor]:
    """A chunk's analysis, past, transforms, convergence and inflation, or None for each."""
    components = chunk.block.components
    own = chunk.gather(states, components)
    active = None if update.active is None else chunk.of_sites(update.active)
    values = own
    if members.past is not None:
        past = chunk.gather(members.past, components)
        values = torch.cat([own, past.flatten(1, 2)], 1)

    # D is applied to the anomalies, because its rounding times a large mean would swamp them.
    rows = anomalies_of(values, 2)
    anomalies = rows if values is own else rows[:, : own.shape[1]]
    unit = None
    if update.scale is not None:
        scale = chunk.gather(update.scale, components)
        anomalies = anomalies / scale
        if values is own and members.transform is None and not update.copies:
            rows, unit = anomalies, scale
    if active is not None and needs_grad(rows):  # An idle site has the identity's gradient.
        same, moves = anomalies is rows, active.view(-1, 1, 1)
        rows = rows.where(moves, rows.detach())
        anomalies = rows if same else anomalies.where(moves, anomalies.detach())
    if members.transform is not None:
        eye = identity(own.shape[2], own).expand(own.shape[0], -1, -1)
        values, rows = torch.cat([values, eye], 1), torch.cat([rows, eye], 1)
    change, converged, inflation = update.move(chunk, anomalies, values if update.copies else rows)

    change = change if unit is None else change * unit
    if inflation is not None and active is not None:
        inflation = _unless_idle(
            inflation, torch.ones_like(inflation), active.view(-1, 1, 1), False
        )
    result = change if update.copies else values + change
    if active is not None and (traced() or result.numel() < _WORTH_A_WAIT or may_be_true(~active)):
        result = _unless_idle(result, values, active.view(-1, 1, 1), update.copies)
        converged = None if converged is None else converged | ~active

    present = result if values is own else result[:, : own.shape[1]]
    found: list = [present, None, None, converged, inflation]
    if members.past is not None:
        found[1] = result[:, own.shape[1] : own.shape[1] * (1 + past.shape[2])].reshape(past.shape)
    if members.transform is not None:
        found[2] = result[:, -own.shape[2] :]
    return found


def _unless_idle(result: Tensor, unchanged: Tensor, moves: Tensor, copies: bool) -> Tensor:
    """``result`` where the site is active, else exactly ``unchanged``.

    An idle site keeps the result's gradient, so that an alpha at 0 or 1 can be learned away from
    there.
    """
    if needs_grad(result) and not copies:
        unchanged = unchanged.detach() + finite_part(result - result.detach())
    return result.where(moves, unchanged)
