"""The Kalman stage: regress the members on their predicted observations."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import anomalies_of, centred, identity, rotate, rows_of
from torch_letf.core.modes import recording, unrecorded
from torch_letf.core.precision import product
from torch_letf.kernels import kalman as kernel
from torch_letf.localization import Localization
from torch_letf.localization.sites import Block, Chunk, Layout
from torch_letf.step import componentwise
from torch_letf.step.adaptive import capped, inflated
from torch_letf.step.evidence import layout_of
from torch_letf.step.far_members import swamped
from torch_letf.step.faults import Faults
from torch_letf.step.innovations import Data, seen, whitened
from torch_letf.step.score import gaussian_score
from torch_letf.step.types import Members, Outcome, Step
from torch_letf.step.update import Moved, Update

_POWERS = 6  # Of the Gram matrix, which are held side by side.


class Whitened(NamedTuple):
    """n problems: all that a Kalman filter's mathematics sees. Their errors are N(0, I).

    Attributes:
        observed: The anomalies of the predicted observations, ``(n, k, M)``.
        innovation: y − mean h(z), ``(n, k, 1)``.
        gain: The likelihood's share over M − 1, ``(n, 1, 1)``.
        extras: The filter's own options and draws, each ``(n, ...)``.
        noise: A centred standard normal number for each value and member, if the filter asks.
        moderate: Whether the squares of ``observed`` are known to be far from overflow.
    """

    observed: Tensor
    innovation: Tensor
    gain: Tensor
    extras: Sequence[Tensor]
    noise: Tensor | None
    moderate: bool


class KernelOptions(NamedTuple):
    """What the kernel has to know of a filter, for each entry.

    Attributes:
        rotation: Of the analysis anomalies, ``(batch, M - 1, M - 1)``.
        certainty: Of adaptive inflation, ``(batch, 1, 1)``.
        largest: The limit of that inflation's square.
    """

    rotation: Tensor | None = None
    certainty: Tensor | None = None
    largest: float = math.inf


class KalmanMethod(Protocol):
    """What the stage needs from a filter."""

    perturbs: bool
    fused: bool | None

    def kernel_options(self, extras: Sequence[Tensor]) -> KernelOptions | None: ...
    def move_whitened(self, problem: Whitened, rows: Tensor) -> Moved: ...
    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]: ...
    def working_width(self, members: int, components: int, observations: int) -> int: ...


def kalman_stage(
    method: KalmanMethod,
    step: Step,
    members: Members,
    localization: Localization | None,
    fraction: Tensor | None = None,
) -> Outcome:
    """Assimilate the step's share of the likelihood, or a ``fraction`` ``(batch, sites)`` of it."""
    data, predicted = gaussian_data(step), members.predicted
    layout = layout_of(step, localization, members)
    assert predicted is not None
    extras = method.stage_extras(step.batch, predicted.shape[1])
    # A subclass's own code, or a taper that is computed on the way, may have parameters.
    closed = method.kernel_options(extras) is not None and layout.blocks[0].weigh is None
    inputs = *members, *data, step.share, fraction, *extras, *[x.taper for x in layout.blocks]
    with unrecorded(*inputs) if closed else nullcontext():
        mean, anomalies = centred(rows_of(predicted), 2)
        tables = data.standardised(anomalies, data.value.unsqueeze(2) - mean)
        faults, moderate = swamped(tables[0], predicted)
        moved, stopped = _regressed(
            method, step, members, layout, tables, moderate, fraction, extras
        )
        moved = capped(moved, members.ensemble) if getattr(method, "capped", False) else moved
    score = gaussian_score(step, localization, tables, moderate) if step.scored else None
    return Outcome(moved, members.ensemble, log_likelihood=score, faults=(*faults, *stopped))


def _regressed(
    method: KalmanMethod,
    step: Step,
    members: Members,
    layout: Layout,
    tables: Sequence[Tensor],
    moderate: bool,
    fraction: Tensor | None,
    extras: Sequence[Tensor],
) -> tuple[Members, Faults]:
    data, (size, count) = gaussian_data(step), tables[0].shape[1:]
    power, active = fraction, seen(data, layout)
    if step.share is not None:
        power = step.share[:, None] if power is None else power * step.share[:, None]
    if power is not None:
        active = power > 0 if active is None else active & (power > 0)
    noise = (
        anomalies_of(step.batch.random(torch.randn, size, count), 2) if method.perturbs else None
    )

    def move(chunk: Chunk, _: Tensor, rows: Tensor) -> Moved:
        if size == 0:
            return Moved(torch.zeros_like(rows))
        observed, innovation = whitened(data, chunk, *tables)[0]
        own = [chunk.of_entries(extra) for extra in extras]
        near = None if noise is None else chunk.gather(noise, chunk.block.neighbours)
        if power is None:
            gain = rows.new_full((rows.shape[0], 1, 1), 1 / (count - 1))
        else:
            gain = chunk.of_sites(power).reshape(-1, 1, 1) / (count - 1)
        problem = Whitened(observed, innovation, gain, own, near, moderate)
        if rows.shape[1] < 2 * count or 2 * observed.shape[1] < count:
            return method.move_whitened(problem, rows)
        # With so many rows, it is cheaper to form D − I and to multiply once.
        moved = method.move_whitened(problem, identity(count, rows).expand(rows.shape[0], -1, -1))
        return moved._replace(change=product(rows, moved.change))

    def sizes(block: Block, components: int) -> tuple[int, int]:
        width = method.working_width(count, components, data.width(block))
        return width, max(data.elements(block, count), _POWERS * min(count, data.width(block)) ** 2)

    recorded = recording(*tables, power, *extras)
    fused = step.fused if method.fused is None else method.fused
    fast = (fused or layout.blocks[0].weigh is not None) and data.correlation is None
    options = method.kernel_options(extras) if fast and not recorded else None
    if options is not None and _fits(members, layout, tables[0], options):
        return _fused(members, layout, tables, power, active, noise, options), ()
    update = Update(layout, move, sizes, active, None, recorded, dense=2 * size >= count)
    return update.apply(members)


def _fits(members: Members, layout: Layout, observed: Tensor, options: KernelOptions) -> bool:
    """Whether the kernel can move these members. It has no derivative, and forms no transform."""
    tapers = [block.taper for block in layout.blocks]
    if members.transform is not None or recording(members.ensemble, members.past, *tapers):
        return False
    times = 1 if members.past is None else 1 + members.past.shape[2]
    if layout.blocks[0].weigh is not None:
        return componentwise.takes(layout, observed, times, options.certainty)
    return kernel.takes(layout, observed, members.ensemble.shape[2], times)


def _fused(
    members: Members,
    layout: Layout,
    tables: Sequence[Tensor],
    power: Tensor | None,
    active: Tensor | None,
    noise: Tensor | None,
    options: KernelOptions,
) -> Members:
    """What the stage's `Update` makes of the members, by the kernel."""
    ensemble, (batch, count, _) = members.ensemble, members.ensemble.shape
    gain = ensemble.new_full((1, 1), 1 / (count - 1)) if power is None else power / (count - 1)
    gain = (gain if active is None else gain * active).expand(batch, layout.sites)
    if members.past is None:
        values = ensemble.clone(memory_format=torch.contiguous_format).mT[:, :, None]
    else:
        values = torch.cat([ensemble.mT[:, :, None], members.past], 2)
    update = kernel.update if layout.blocks[0].weigh is None else componentwise.update
    values, factor = update(values, layout, tables, gain, noise, *options[1:])
    if options.rotation is not None:
        spread = anomalies_of(values, 3).flatten(1, 2)
        change = (rotate(spread, options.rotation) - spread).reshape(values.shape)
        moves = (gain if layout.site_of is None else gain[:, layout.site_of]) > 0
        values = values + change.where(moves[..., None, None], 0.0)
    moved = Members(values[:, :, 0].mT, past=None if members.past is None else values[:, :, 1:])
    return moved if factor is None else inflated(moved, factor, layout)


def gaussian_data(step: Step) -> Data:
    if step.data is None or step.data.deviation is None:
        raise ValueError(
            "a Kalman step cannot use a likelihood alone; give the Observation variance= or "
            "covariance= as well, or use a particle filter"
        )
    return step.data
