"""Looking back: update an older ensemble, and let the model carry it to the present."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_letf.core.batch import keep
from torch_letf.core.linalg import all_finite, finite_part
from torch_letf.core.precision import without_autocast
from torch_letf.core.warnings import warn
from torch_letf.cycling.model import Interval
from torch_letf.step.failures.crashes import stand_ins
from torch_letf.step.predictor import Predictor
from torch_letf.step.types import Context, Members, Problem


class Forecast(Protocol):
    def __call__(self, states: Tensor, interval: Interval) -> Tensor: ...


class Window(NamedTuple):
    """The members' path over the last intervals, so that none is run twice.

    A cycle costs one model run for the forecast, L for each further evaluation of the operator, and
    L for the path from the analysis.

    Attributes:
        path: The ensemble before each interval, and the present one.
    """

    path: tuple[Tensor, ...]
    intervals: tuple[Interval, ...] = ()

    def extended(self, forecast: Tensor, interval: Interval, length: int) -> "Window":
        """With one more interval, and no more than ``length`` in all."""
        path, intervals = self
        if not interval.empty:
            path, intervals = (*path, forecast), (*intervals, interval)
        if all(x.idle is None for x in intervals):
            return Window(path[-length - 1 :], intervals[-length:])

        # Each entry has the last of its own intervals, and is idle in older ones that others need.
        none = torch.zeros(forecast.shape[:-2], dtype=torch.bool, device=forecast.device)
        ended = none if interval.padded is None else interval.padded.to(none.device)
        later, kept, states = none.long(), [], [path[-1]]
        for start, old in zip(path[-2::-1], intervals[::-1], strict=True):
            idle = (later >= length) | (none if old.idle is None else old.idle.to(none.device))
            later = later + (~idle | ended)
            if not idle.all():
                kept.append(old._replace(idle=idle if idle.any() else None))
                states.append(keep(idle, states[-1], start))
        return Window(tuple(states[::-1]), tuple(kept[::-1]))

    def rerun(self, oldest: Tensor, forecast: Forecast) -> "Window":
        """The same intervals from another ensemble."""
        path = [oldest]
        for interval in self.intervals:
            path.append(_where_sound(partial(forecast, interval=interval), path[-1]))
        return Window(tuple(path), self.intervals)

    def holds_for(self, forecast: Forecast) -> bool:
        """Whether this model gives the last interval as it was, or if it is trained, nearly."""
        if not self.intervals:
            return True
        found = _where_sound(partial(forecast, interval=self.intervals[-1]), self.path[-2])
        present, trained = self.path[-1], found.requires_grad
        near = trained and not ((found - present).abs().mean(-2) > present.std(-2)).any()
        if near or not _differs(found, present, torch.float32):
            return True
        warn(
            "the model is not the one that made the Run, so looking back starts anew; pass what "
            "changes from call to call as inputs="
        )
        return False

    def ending_with(self, present: Tensor) -> "Window":
        """With this ensemble last. A member that had failed by then has failed from the start."""
        last = self.path[-1]
        if present is last and all_finite(last):
            return self
        earlier = [states.where(last.isfinite(), torch.nan) for states in self.path[:-1]]
        return Window((*earlier, present), self.intervals)

    def redirect(
        self, problem: Problem, members: Members, context: Context, forecast: Forecast
    ) -> tuple[Problem, Members]:
        """A step on the oldest ensemble, with the model in its operator."""
        batch, oldest = context.batch, self.path[0]
        if problem.data is None:
            return problem, members

        def observe(present: Tensor) -> Tensor:
            with without_autocast(present.device):
                return _where_sound(problem.predictor.apply, batch.flatten(present, "ensemble", 2))

        def run_and_observe(old: Tensor) -> Tensor:
            with context.autocast():
                path = self.rerun(batch.unflatten(old).to(oldest.dtype), forecast).path
            return observe(path[-1])

        redirected = problem._replace(predictor=Predictor(run_and_observe, indirect=True))
        return redirected, members._replace(predicted=observe(self.path[-1]))


class Repeatability:
    """Refuses a model that gives another result when it is run again."""

    def __init__(self) -> None:
        self._calls = 0
        self._first: list[tuple[Tensor, Interval, Tensor]] = []

    def check(self, forecast: Forecast, states: Tensor, interval: Interval, result: Tensor) -> None:
        """Repeat this interval in cycles 1, 4, 16, ..., and also the first, for a slow clock."""
        self._calls += not interval.empty
        if interval.empty or self._calls.bit_count() > 1 or self._calls.bit_length() % 2 == 0:
            return
        latest = [(states.detach(), interval, result.detach())]
        # A model that is being trained may rightly have changed since.
        trials = latest if result.requires_grad else latest + self._first
        self._first = self._first or latest
        for given, span, expected in trials:
            if _differs(forecast(given, span), expected, expected.dtype):
                raise ValueError(
                    "lookback runs the model again over past intervals, but it gave another result "
                    "for the same input; leave out its noise and use the filter's jitter, and give "
                    "it times= or inputs= in place of a clock of its own"
                )


def _differs(found: Tensor, expected: Tensor, dtype: torch.dtype) -> bool:
    """By more than some roundings, of their own dtype or of this one."""
    sizes, eps = finite_part(expected.abs()), max(torch.finfo(x).eps for x in (dtype, found.dtype))
    typical = sizes.sort(-2).values.narrow(-2, (sizes.shape[-2] - 1) // 2, 1)
    return bool(((found - expected).abs() > 100 * eps * (typical + sizes)).any())


def _where_sound(function: Callable[[Tensor], Tensor], ensemble: Tensor) -> Tensor:
    """The function's result, which is NaN for failed members. It never sees those."""
    if all_finite(ensemble):
        return function(ensemble)
    flat = ensemble.reshape(-1, *ensemble.shape[-2:])
    found = function(stand_ins(flat, ~flat.isfinite().all(2)).view(ensemble.shape))
    return found.where(ensemble.isfinite().all(-1, keepdim=True), torch.nan)
