"""Running a filter in time."""

from collections.abc import Iterator
from typing import Any

import torch

from torch_letf.core.arrays import ArrayLike, as_count
from torch_letf.cycling.loop import Loop, Observations
from torch_letf.cycling.model import Model
from torch_letf.cycling.proposal import Proposal
from torch_letf.cycling.run import Run
from torch_letf.cycling.smoothing.smoothers import smoothed_run
from torch_letf.cycling.time.schedule import length_of
from torch_letf.filters.base import EnsembleFilter
from torch_letf.step.analysis import Analysis, analysis_of


def cycle(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike | Run,
    observations: Observations,
    *,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    cast_inputs: bool = True,
    lookback: int = 0,
    proposal: Proposal | None = None,
    compile: bool = False,
    generator: torch.Generator | None = None,
) -> Iterator[Analysis]:
    """Forecast and analyse in turn, and yield each analysis.

    Memory stays constant unless autograd is recording. Each kind of warning is issued once.

    To go on from a `Run`, pass the filter, the model and ``lookback`` again. If the model has
    changed, looking back starts anew, with a warning. Without ``times``, dates in the observations
    that are repeated or skipped cause a warning. ``run.detach()`` cuts the gradient, and
    ``dataclasses.replace(run, ensemble=...)`` goes on from other members at the same time.

    Args:
        letf: The filter.
        model: Advances ``(..., M, Nz)`` by one observation interval.
        ensemble: The start, ``(..., M, Nz)``, one interval before the first observation. Or a
            `Run`, which goes on with its ensemble, its time, its look-back window and its health.
        observations: Any iterable. They may differ in size and operator. None, like a value that
            is all NaN, is a forecast with no analysis, inflation, noise or bounds.
        times: One for each observation: numbers or dates, never decreasing. The model is then
            called as ``model(z, t0, t1)``, but not for an empty interval. Numbers arrive as floats,
            or as tensors if ``times`` is one. Dates arrive as they came. Numbers ``(K, ...)`` are
            each entry's own, and arrive as float64 tensors ``(...)``. NaN among those is padding,
            at which the entry stays as it is. The model still runs on it, and that result is
            dropped. With a lag or ``lookback``, padding inside a sequence is refused.
        start: The time of ``ensemble``. By default a `Run`'s own, or else one first interval
            before ``times[0]``.
        inputs: Forcing or controls, one for each interval: an array ``(K, ...)``, a list, a
            DataFrame's rows, or a dict of these. The model is then called as ``model(z, u)`` or
            ``model(z, t0, t1, u)``. Arrays arrive as tensors on the ensemble's device.
        cast_inputs: Whether those take the ensemble's dtype, or keep their own.
        lookback: L. The filter updates the ensemble of L intervals ago, and the model carries it to
            the present again. A model with noise or a clock of its own is refused.
        proposal: Called in place of the model wherever there is an observation, as
            ``proposal(z, observation)`` and then the model's further arguments. It returns the
            members, and log p − log q ``(..., M)`` for the model's density p and its own q. A
            Kalman filter, a gate and ``lookback`` refuse it.
        compile: Whether to use ``torch.compile``. Without a compiler it warns and runs eagerly.
        generator: The filter's source of randomness.
    """
    timing = {"times": times, "start": start, "inputs": inputs, "cast_inputs": cast_inputs}
    manner: dict[str, Any] = {"lookback": lookback, "compile": compile, "generator": generator}
    loop = Loop(letf, model, ensemble, observations, **timing, **manner, proposal=proposal)
    analysis = loop.in_mode(analysis_of)
    return (analysis(found.ensemble, found.diagnostics, loop.sites) for found in loop.cycles())


def assimilate(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike | Run,
    observations: Observations,
    *,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    cast_inputs: bool = True,
    lookback: int = 0,
    proposal: Proposal | None = None,
    compile: bool = False,
    keep: bool = False,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Run:
    """Run `cycle`, whose arguments it takes, to its end and collect the results.

    ``keep`` says whether to keep every analysis ensemble, and ``progress`` whether to show a bar.
    None shows one on a terminal or in a notebook.
    """
    timing = {"times": times, "start": start, "inputs": inputs, "cast_inputs": cast_inputs}
    manner: dict[str, Any] = {"lookback": lookback, "compile": compile, "generator": generator}
    loop = Loop(letf, model, ensemble, observations, **timing, **manner, proposal=proposal)
    if keep:
        cycles = loop.within_memory(loop.recorded(progress), 2, "leave out keep=True")
        return loop.run([found.ensemble for found in cycles])
    loop.finish(progress)
    return loop.run(None)


def smooth(
    letf: EnsembleFilter,
    model: Model,
    ensemble: ArrayLike | Run,
    observations: Observations,
    *,
    lag: int | None = None,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    cast_inputs: bool = True,
    lookback: int = 0,
    compile: bool = False,
    keep: bool = False,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Run:
    """Like `assimilate`, but each state is also estimated from later observations.

    With a ``lag``, each state is updated by the next ``lag`` observations, through the filter's own
    transforms. None uses the whole record, by a backward pass, which keeps three ensembles a time.
    That pass counts inflation, relaxation and noise as the model's error. With a lag, past states
    get none of them, and a plain `ETPF` moves them with the second-order correction, so they may
    leave the convex hull. On a linear model, the smoothed spread of ``NETF("symmetric")`` stays 10
    to 20 % off at any M. From a `Run`, only the new cycles are smoothed.

    In five cycles or more, a `DivergenceWarning` tells if chance correlations have taken much of
    the spread, or if the result lies far outside the filter's or is far wider. If it says that a
    constant was narrowed by chance, use the last time's result, which has seen every observation.

    Returns:
        A run whose ``mean``, ``spread`` and ``ensembles`` are smoothed. The rest is the filter's.
    """
    timing = {"times": times, "start": start, "inputs": inputs, "cast_inputs": cast_inputs}
    manner: dict[str, Any] = {"lookback": lookback, "compile": compile, "generator": generator}
    loop = Loop(letf, model, ensemble, observations, **timing, **manner, lag=lag)
    return smoothed_run(loop, keep, progress)


def forecast(
    model: Model,
    ensemble: ArrayLike | Run,
    steps: int | None = None,
    *,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    cast_inputs: bool = True,
) -> Run:
    """Run the model with no analysis, and keep the ensembles.

    A member that crashes is NaN. To have it replaced, call `assimilate` with None for each
    observation.

    Args:
        model: As in `cycle`.
        ensemble: The start, ``(..., M, Nz)``, or a `Run` to go on from.
        steps: The number of intervals. By default that of ``times`` or ``inputs``.
        times: The end of each interval, as in `cycle`.
        start: As in `cycle`.
        inputs: As in `cycle`.
        cast_inputs: As in `cycle`.
    """
    steps = length_of(times, inputs) if steps is None else as_count(steps, "steps", 0)
    timing = {"times": times, "start": start, "inputs": inputs, "cast_inputs": cast_inputs}
    loop = Loop(Forecast(), model, ensemble, [None] * steps, **timing, examined=False)
    cycles = loop.within_memory(loop.recorded(False), 2, "forecast fewer steps at a time")
    return loop.run([found.ensemble for found in cycles])


class Forecast(EnsembleFilter):
    """The filter of a run that has only gaps. Its name is for the warnings."""
