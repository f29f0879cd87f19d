"""Running a filter in time."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, widened
from torch_letf.core.batch import Batch
from torch_letf.core.memory import check_record
from torch_letf.cycling.backward import backward_ensembles
from torch_letf.cycling.course import Course, Observations
from torch_letf.cycling.forecast import Model
from torch_letf.cycling.record import moments, stack_size
from torch_letf.cycling.run import Run
from torch_letf.cycling.smoothing import lagged_ensembles
from torch_letf.filters.base import Analysis, EnsembleFilter
from torch_letf.step.bounds import bounds_of


def cycle(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike,
    observations: Observations,
    *,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    lookback: int = 0,
    compile: bool = False,
    generator: torch.Generator | None = None,
) -> Iterator[Analysis]:
    """Forecast and analyse in turn, and yield each analysis.

    Memory stays constant unless autograd is recording. Each kind of warning is issued once.

    Args:
        letf: The filter.
        model: Advances ``(..., M, Nz)`` by one observation interval.
        ensemble: The start, ``(..., M, Nz)``, one interval before the first observation.
        observations: Any iterable. They may differ in size and operator. None, like a value that
            is all NaN, is a forecast with no analysis, inflation, noise or bounds.
        times: One for each observation: numbers or dates, never decreasing. The model is then
            called as ``model(z, t0, t1)``, but not for an empty interval. Numbers arrive as floats,
            or as tensors if ``times`` is one. Dates arrive as they came.
        start: The time of ``ensemble``. By default one first interval before ``times[0]``.
        inputs: Forcing or controls, one for each interval: an array ``(K, ...)``, a list, a
            DataFrame's rows, or a dict of these. The model is then called as ``model(z, u)`` or
            ``model(z, t0, t1, u)``. Arrays arrive as tensors of the ensemble's dtype and device.
        lookback: L. The filter updates the ensemble of L intervals ago, and the model carries it to
            the present again. A model with noise or a clock of its own is refused.
        compile: Whether to use ``torch.compile``. Without a compiler it warns and runs eagerly.
        generator: The filter's source of randomness.
    """
    timing = times, start, inputs
    course = Course(letf, model, ensemble, observations, timing, lookback, compile, generator)
    return (found.analysis for found in course.cycles())


def assimilate(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike,
    observations: Observations,
    *,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    lookback: int = 0,
    compile: bool = False,
    keep: bool = False,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Run:
    """Run `cycle`, whose arguments it takes, to its end and collect the results.

    ``keep`` says whether to keep every analysis ensemble, and ``progress`` whether to show a bar.
    None shows one on a terminal or in a notebook.
    """
    timing = times, start, inputs
    course = Course(letf, model, ensemble, observations, timing, lookback, compile, generator)
    if keep:
        return course.run([found.analysis.ensemble for found in course.recorded(progress)])
    course.finish(progress)
    return course.run(None)


def smooth(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike,
    observations: Observations,
    *,
    lag: int | None = None,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    lookback: int = 0,
    compile: bool = False,
    keep: bool = False,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Run:
    """Like `assimilate`, but each state is also estimated from later observations.

    With a ``lag``, each state is updated by the next ``lag`` observations, through the filter's own
    transforms. None uses the whole record, by a backward pass, which keeps three ensembles a time.

    Returns:
        A run whose ``mean``, ``spread`` and ``ensembles`` are smoothed. The rest is the filter's.
    """
    timing = times, start, inputs
    course = Course(letf, model, ensemble, observations, timing, lookback, compile, generator)
    whole = lag is None
    if lag is None:
        smoothed = backward_ensembles(course, course.recorded(progress), progress)
    else:
        check_record(2 * (course.length or 0) * keep, course.ensemble, "leave out keep=True")
        smoothed = lagged_ensembles(course, course.recorded(progress), as_count(lag, "lag", 0))
    bounds = bounds_of(course.letf)
    batch, most = Batch(widened(course.ensemble)), stack_size(course.ensemble)
    kept, waiting, parts = [], [], list[tuple[Tensor, Tensor]]()
    for found in smoothed:
        if bounds is not None:
            found = batch.unflatten(bounds(batch.flatten(found, "ensemble", 2))).to(found.dtype)
        kept += [found] * keep
        waiting.append(found)
        if len(waiting) == most:
            parts.append(moments(waiting))
            waiting = []
    parts += [moments(waiting)] if waiting else []
    run = course.run((kept[::-1] if whole else kept) if keep else None)
    if not parts:
        return run
    mean, spread = (x.flip(0) if whole else x for x in map(torch.cat, zip(*parts, strict=True)))
    return dataclasses.replace(run, mean=mean, spread=spread)
