"""An observation's numbers, and how far they are from the members', for any chunk of sites."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.faults import Fault, Faults, fault_if_any
from torch_letf.core.linalg import all_finite, diagonal, finite_part, positive_root, solve_lower
from torch_letf.core.modes import may_be_true, needs_grad, traced
from torch_letf.core.precision import cast_like, to_float64, to_linalg_device
from torch_letf.core.uploads import is_host_constant, upload_once
from torch_letf.localization.sites import Block, Chunk, SiteLayout
from torch_letf.observation import angles
from torch_letf.observation.errors import among, correlation_root, standardised
from torch_letf.observation.observation import Observation, is_positive


class Data(NamedTuple):
    """An observation's numbers for a flat batch.

    Attributes:
        value: ``(batch, Ny)``, and zero where it is missing.
        present: ``(batch, Ny)``. None is all.
        deviation: Of the Gaussian errors, ``(batch, Ny)`` or ``(batch, 1)``.
        correlation: Of those, ``(1 or batch, Ny, Ny)``.
        period: ``(Ny,)`` or ``(1,)``, and 0 where a value does not wrap. None if none does.
    """

    value: Tensor
    present: Tensor | None
    deviation: Tensor | None
    correlation: Tensor | None
    period: Tensor | None = None

    def nearest(self, predicted: Tensor) -> Tensor:
        """The operator's result ``(batch, M, Ny)``, moved by whole periods to be near the value."""
        if self.period is None or predicted.shape[2] != self.value.shape[1]:
            return predicted
        return angles.nearest(predicted, self.value, self.period)

    def each_nearest(self, predicted: Tensor) -> Tensor:
        """Likewise member by member, as weights need."""
        if self.period is None:
            return predicted
        return angles.each_nearest(predicted, self.value[:, None], self.period)

    def with_gaps(self) -> Tensor:
        """The values, with NaN where they are missing."""
        return self.value if self.present is None else self.value.where(self.present, torch.nan)

    def without(self, dropped: Tensor) -> "Data":
        present = ~dropped if self.present is None else self.present & ~dropped
        return self._replace(value=self.value.where(present, 0.0), present=present)

    def standardised(self, *differences: Tensor) -> list[Tensor]:
        """Each ``(batch, Ny, any)`` in units of the errors, and zero where the value is missing."""
        assert self.deviation is not None
        unit = self.deviation.unsqueeze(2)
        if self.present is not None:
            unit = unit.where(self.present.unsqueeze(2), torch.inf)
        return [table / unit for table in differences]

    def log_constant(self) -> Tensor:
        """Σ log(√(2π) σ) over the values that are present, ``(batch,)``."""
        assert self.deviation is not None
        terms = (self.deviation * math.sqrt(2 * math.pi)).log()
        if self.present is not None:
            return (terms * self.present).sum(1)
        return (terms if terms.shape == self.value.shape else terms.expand_as(self.value)).sum(1)

    def width(self, block: Block) -> int:
        """The observations that a problem of this block holds."""
        return self.value.shape[1] if block.neighbours is None else block.neighbours.shape[1]

    def elements(self, block: Block, members: int) -> int:
        """The size of the largest tensor that a problem of this block needs from here."""
        width = self.width(block)
        return width * (members if self.correlation is None else max(members, width))


def data_of(observation: Observation, batch: Batch) -> tuple[Data, Faults]:
    """Flatten an observation. Deviations are taken before any cast that could underflow."""
    value = batch.flatten(observation.value, "value", 1)
    period = None if observation.period is None else upload_once(observation.period, batch.like)
    present: Tensor | None = None
    faults: Faults = ()
    if not all_finite(value, batch) or value.shape[1] == 0:
        size = value.abs()
        if observation.gate is None:
            present, value = size < torch.inf, finite_part(value)
            cause = "a value is infinite; make it NaN to skip it"
            faults = fault_if_any((size == torch.inf).any(1), cause)
        else:  # The gate rejects it.
            present = size >= 0
            value = value.where(present, 0.0)
    if not batch.traced:
        observation.check_errors()
    correlation = unusable = None
    if observation.variance is not None:
        variance = given = at_least_float32(observation.variance)
        if present is not None:
            variance = variance.masked_fill(unusable := _is_unusable(variance), 1.0)
        deviation = upload_once(variance.sqrt(), batch.like)
        if deviation.ndim:
            deviation = batch.flatten(deviation, "variance", 1)
        else:
            deviation = deviation.expand(batch.size, 1)
    elif observation.covariance is not None:
        given = diagonal(observation.covariance)
        deviation, whole = standardised(observation.covariance)
        deviation = batch.flatten(upload_once(deviation, batch.like), "covariance", 1)
        whole = upload_once(whole, batch.like)
        shared = whole.ndim == 2
        correlation = whole[None] if shared else batch.flatten(whole, "covariance", 2)
    else:
        return Data(value, present, None, None, period), faults
    # What eager mode refuses is flagged.
    if batch.traced and not (is_host_constant(given, batch.like) and is_positive(given)):
        assert present is not None
        unusable = _is_unusable(given) if unusable is None else unusable
        unusable = batch.unflatten(present) & upload_once(unusable, batch.like)
        faults += (Fault(unusable.any(-1).reshape(batch.size), "a variance is not positive"),)
    return Data(value, present, deviation, correlation, period), faults


def _is_unusable(variance: Tensor) -> Tensor:
    """Whether it is NaN, infinite or not positive."""
    numbers = torch.finfo(variance.dtype)
    return variance.clamp(numbers.tiny * numbers.eps, numbers.max) != variance


def sites_with_values(data: Data, layout: SiteLayout) -> Tensor | None:
    """Whether each site sees any value, ``(batch, sites)``. None if all do."""
    if data.present is None and layout.covered:
        return None
    present, results = data.present, []
    present = torch.ones_like(data.value, dtype=torch.bool) if present is None else present
    for block in layout.blocks:
        if block.neighbours is None or block.taper is None or present.shape[1] == 0:
            found = present.any(1, keepdim=True).expand(-1, block.size)
        else:
            found = (present[:, block.neighbours] & (block.taper > 0)).any(2)
        results.append([found.flatten()])
    return layout.by_site(results)


def window(chunk: Chunk, *tables: Tensor) -> tuple[list[Tensor], Tensor | None]:
    """The rows ``(n, k, any)`` of ``(batch, Ny, any)`` that problems see, and their taper."""
    block, near, taper, found = chunk.block, None, None, []
    if block.weigh is not None:
        taper = block.weigh(chunk).flatten(0, 1).unsqueeze(2)
    elif block.taper is not None and tables[0].shape[1] > 0:
        near, taper = block.neighbours, chunk.of_block(block.taper).unsqueeze(2)
    for table in tables:
        found.append(chunk.gather(table, near))
    return found, taper


def whiten(data: Data, chunk: Chunk, *tables: Tensor) -> tuple[list[Tensor], Tensor | None]:
    """The `window` of each standardised table, tapered and with errors of N(0, I).

    With correlated errors, also the log-determinant of the root that was divided out, ``(n,)``.
    """
    found, taper = window(chunk, *tables)
    correlation = None if data.correlation is None else correlation_among(data, chunk, taper)
    if taper is not None:
        root = positive_root(taper) if needs_grad(taper) else taper.sqrt()
        copies = chunk.block.weigh is None
        in_place = copies and not (traced() or needs_grad(root, *found))
        found = [rows.mul_(root) if in_place else rows * root for rows in found]
        if correlation is not None and chunk.block.weigh is not None:
            # Such a taper is never zero. So it adds an error of its own to a value that it fades,
            # or that value's error would count as known, and sharpen those correlated with it.
            correlation = correlation * root * root.mT + torch.diag_embed(1 - taper[..., 0])
    if correlation is None:
        return found, None
    root = correlation_root(correlation)
    # The backward pass has products.
    widen = to_float64 if needs_grad(root, *found) else to_linalg_device
    solved = [cast_like(solve_lower(widen(root), widen(rows)), rows) for rows in found]
    return solved, diagonal(root).log().sum(1)


def correlation_among(data: Data, chunk: Chunk, taper: Tensor | None) -> Tensor:
    """Among the values that each problem uses. One matrix if it is the same for all."""
    correlation, near = data.correlation, chunk.block.neighbours
    assert correlation is not None
    if taper is None or near is None:
        correlation = correlation if correlation.shape[0] == 1 else chunk.of_entries(correlation)
        if data.present is None:
            return correlation
        used = chunk.of_entries(data.present)
        return among(used if may_be_true(used != used[:1]) else used[:1], correlation)
    used = taper[..., 0] > 0
    used = used if data.present is None else used & chunk.gather(data.present, near)
    near = near[chunk.start : chunk.stop]
    if correlation.shape[0] != 1:
        correlation = correlation[chunk.first : chunk.last]
    local = correlation[:, near[:, :, None], near[:, None]]
    return among(used, local.expand(chunk.last - chunk.first, -1, -1, -1).flatten(0, 1))
