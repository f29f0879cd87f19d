"""Twin experiments."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_tensor, at_least_float32, fits
from torch_letf.core.batch import checked_generator, draw, keep
from torch_letf.core.memory import check_bytes
from torch_letf.core.modes import compiling
from torch_letf.core.precision import cast_like, without_autocast
from torch_letf.cycling.model import Model, propagate
from torch_letf.cycling.time.schedule import Schedule
from torch_letf.cycling.time.times import Own
from torch_letf.observation.drawing import sampled
from torch_letf.observation.likelihood import Likelihood
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import as_operator, predict


def simulate(
    model: Model,
    state: ArrayLike,
    steps: int,
    *,
    variance: ArrayLike | None = None,
    likelihood: Likelihood | None = None,
    operator: ArrayLike | None = None,
    locations: ArrayLike | None = None,
    times: Any = None,
    start: Any = None,
    inputs: Any = None,
    cast_inputs: bool = True,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Sequence[Observation]]:
    """Make a truth and noisy observations of it, for a twin experiment.

    Args:
        model: Advances ``(..., Nz)`` by one observation interval.
        state: The start, ``(..., Nz)``. It is not part of the truth.
        steps: The number of observation times.
        variance: Of the Gaussian observation errors. It broadcasts to ``(steps, ..., Ny)``.
        likelihood: As in `Observation`. If it is given, the values are drawn from it.
        operator: As in `Observation`. A function sees the truth as an ensemble of one member.
        locations: As in `Observation`.
        times: As in `cycle`. Where they are padding, the observed values are NaN.
        start: As in `cycle`.
        inputs: As in `cycle`.
        cast_inputs: As in `cycle`.
        generator: The source of the errors.

    Returns:
        The truth ``(steps, ..., Nz)``, which begins with ``model(state)``, and its observations.
    """
    state, observe = as_tensor(state, "state"), as_operator(operator)
    if state.ndim == 0:
        raise ValueError("state is a single number; pass (..., Nz), so [x] for a scalar state")
    schedule, states = Schedule(times, start, inputs, cast_inputs, state, state.shape[:-1]), []
    steps = as_count(steps, "steps")
    _check_memory(steps, state, 0)
    schedule.check(model, steps, "steps")
    for interval, _, _ in schedule.along(range(steps)):
        state = propagate(model, state, interval)
        states.append(state)
    with nullcontext() if callable(observe) else without_autocast(state.device):
        predicted = (predict(observe, at_least_float32(z)[..., None, :])[..., 0, :] for z in states)
        first = next(predicted)
        _check_memory(steps, state, first.numel() * first.element_size())
        exact = torch.stack([first, *predicted])

    variance = None if variance is None else as_tensor(variance, "variance")
    if variance is not None and not fits(variance.shape, exact.shape):
        raise ValueError(
            f"variance has shape {tuple(variance.shape)} but the observations have "
            f"{tuple(exact.shape)}; pass a number, or an array that broadcasts to that"
        )
    Observation(exact, variance, likelihood=likelihood)  # Else a negative variance would give gaps.
    generator = checked_generator(generator)
    if likelihood is not None:
        values = torch.stack([sampled(likelihood, x[..., None, :], generator) for x in exact])
        values = values.squeeze(-2)
    else:
        assert variance is not None
        noise = draw(torch.randn, exact.shape, exact, generator)
        values = exact + noise * cast_like(variance.sqrt(), exact)
    if isinstance(schedule.times, Own):
        values = keep(~schedule.times.kept.isnan(), values, torch.nan)
    parts = {"likelihood": likelihood, "operator": operator, "locations": locations}
    return torch.stack(states), Observation.series(values, variance, **parts)  # type: ignore[arg-type]


def _check_memory(steps: int, state: Tensor, observed_bytes: int) -> None:
    """The truth is held as rows and as their stack, and the values also beside their noise."""
    if not compiling():
        needed = steps * (2 * state.numel() * state.element_size() + 4 * observed_bytes)
        remedy = "simulate fewer at a time, each part from the last state of the one before"
        check_bytes(needed, state.device, f"simulating {steps:,} steps", remedy)
