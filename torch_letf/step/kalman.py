"""The Kalman stage: regress the members on their predicted observations."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults
from torch_letf.core.linalg import anomalies_of, centred, identity, rotate, rows_of
from torch_letf.core.modes import needs_grad, skip_autograd, traced
from torch_letf.core.precision import product
from torch_letf.kernels import kalman as kernel
from torch_letf.localization import Localization
from torch_letf.localization.sites import Block, Chunk, SiteLayout
from torch_letf.step import componentwise
from torch_letf.step.adaptive import capped, inflated
from torch_letf.step.evidence import layout_of
from torch_letf.step.failures.far_members import check_member_range
from torch_letf.step.innovations import Data, seen, whitened
from torch_letf.step.moving import Moved, Update
from torch_letf.step.score import gaussian_score
from torch_letf.step.types import Members, Outcome, Step

_POWERS = 6  # Of the Gram matrix, which are held side by side.

Shortcut = Callable[..., tuple[Tensor, Tensor | None]]
"""An update of all sites at once, with the first five arguments of the kernel's."""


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
    options = method.kernel_options(extras)
    # A subclass's own code, or a taper that is computed on the way, may have parameters.
    closed = options is not None and layout.blocks[0].weigh is None
    inputs = *members, *data, step.share, fraction, *extras, *[x.taper for x in layout.blocks]
    with skip_autograd(*inputs) if closed else nullcontext():
        mean, anomalies = centred(rows_of(predicted), 2)
        tables = data.standardised(anomalies, data.value.unsqueeze(2) - mean)
        faults, moderate = check_member_range(tables[0], predicted)
        moved, stopped = _regressed(
            method, step, members, layout, tables, moderate, fraction, extras, options
        )
        if (weigh := layout.blocks[0].weigh) is not None and not (method.perturbs or traced()):
            weigh.check_square_root(members.ensemble, moved.ensemble)
        moved = capped(moved, members.ensemble) if getattr(method, "capped", False) else moved
    score = gaussian_score(step, localization, tables, moderate) if step.scored else None
    return Outcome(moved, members.ensemble, log_likelihood=score, faults=(*faults, *stopped))


def _regressed(
    method: KalmanMethod,
    step: Step,
    members: Members,
    layout: SiteLayout,
    tables: Sequence[Tensor],
    moderate: bool,
    fraction: Tensor | None,
    extras: Sequence[Tensor],
    options: KernelOptions | None,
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

    recorded = needs_grad(*tables, power, *extras)
    if options is not None and data.correlation is None and not recorded:
        shortcut = _shortcut(step.fuses(method.fused), members, layout, tables[0], options)
        if shortcut is not None:
            gain = _gain(members.ensemble, power, active).expand(-1, layout.sites)
            return _at_once(shortcut, members, layout, tables, gain, noise, options.rotation), ()
    update = Update(layout, move, sizes, active, None, recorded, dense=2 * size >= count)
    return update.apply(members)


def _shortcut(
    fused: bool, members: Members, layout: SiteLayout, observed: Tensor, options: KernelOptions
) -> Shortcut | None:
    """Lanczos' method or the kernel, if one fits. They have no derivative and form no transform."""
    tapers = [block.taper for block in layout.blocks]
    if members.transform is not None or needs_grad(members.ensemble, members.past, *tapers):
        return None
    times = 1 if members.past is None else 1 + members.past.shape[2]
    if componentwise.takes(layout, observed, times, options.certainty):
        return componentwise.update
    if fused and kernel.takes(layout, observed, members.ensemble.shape[2], times):
        return partial(kernel.update, certainty=options.certainty, largest=options.largest)
    return None


def _gain(ensemble: Tensor, power: Tensor | None, active: Tensor | None) -> Tensor:
    """The likelihood's share over M − 1, and zero where it is not active, ``(batch, any)``."""
    batch, count, _ = ensemble.shape
    gain = ensemble.new_full((1, 1), 1 / (count - 1)) if power is None else power / (count - 1)
    return (gain if active is None else gain * active).expand(batch, -1)


def _at_once(
    shortcut: Shortcut,
    members: Members,
    layout: SiteLayout,
    tables: Sequence[Tensor],
    gain: Tensor,
    noise: Tensor | None,
    rotation: Tensor | None,
) -> Members:
    """What the stage's `Update` makes of the members, by a shortcut."""
    ensemble = members.ensemble
    if members.past is None:
        values = ensemble.clone(memory_format=torch.contiguous_format).mT[:, :, None]
    else:
        values = torch.cat([ensemble.mT[:, :, None], members.past], 2)
    values, factor = shortcut(values, layout, tables, gain, noise)
    if rotation is not None:
        spread = anomalies_of(values, 3).flatten(1, 2)
        change = (rotate(spread, rotation) - spread).reshape(values.shape)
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
