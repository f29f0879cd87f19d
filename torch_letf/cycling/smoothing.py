"""Smoothing with a lag: the filter's own transforms move past states."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_letf.core.arrays import widened
from torch_letf.core.batch import Batch
from torch_letf.core.memory import check_record
from torch_letf.core.tracing import differentiable_once
from torch_letf.cycling.course import Course
from torch_letf.cycling.cycles import Cycle


def lagged_ensembles(course: Course, cycles: Iterable[Cycle], lag: int) -> Iterator[Tensor]:
    """Each analysis of the course's ``cycles``, once ``lag`` more have moved it along."""
    lag = lag if course.length is None else min(lag, course.length)
    check_record(4 * lag, course.ensemble, "use a shorter lag")
    if lag == 0:
        yield from (found.analysis.ensemble for found in cycles)
        return
    batch, dtype, count = Batch(widened(course.ensemble)), course.ensemble.dtype, 0
    members, components = course.ensemble.shape[-2:]

    def finished(rows: Tensor) -> Tensor:
        ensemble = batch.unflatten(differentiable_once(rows.mT))
        return ensemble.to(dtype, memory_format=torch.contiguous_format, copy=True)

    # Oldest first. It starts as zeros, so that its shape never changes.
    course.past = past = batch.like.new_zeros(batch.size, components, lag, members)
    for count, found in enumerate(cycles, 1):
        assert found.past is not None
        new = batch.flatten(found.analysis.ensemble, "ensemble", 2).mT[:, :, None]
        course.past = past = torch.cat([found.past[:, :, 1:], new], 2)
        if count > lag:
            yield finished(found.past[:, :, 0])
    yield from map(finished, past[:, :, max(0, lag - count) :].unbind(2))
