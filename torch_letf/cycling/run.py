"""The record of a run."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import InitVar, dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_letf.core.arrays import ArrayLike, as_ensemble, to_numpy_copy
from torch_letf.core.linalg import all_finite
from torch_letf.core.precision import cast_like
from torch_letf.core.trees import register_attributes
from torch_letf.core.warnings import require, warn
from torch_letf.cycling.plot import draw_run
from torch_letf.cycling.state import State, loaded
from torch_letf.cycling.statistics import Stack, concatenated
from torch_letf.cycling.time import dates
from torch_letf.cycling.time.times import last_of, of_kind

_ENDINGS = WeakIdKeyDictionary()  # The time and the health that go with a run's last ensemble.


class _Resumable:
    """A run's `State` is no field of it, so ``vars`` and ``dataclasses`` see only results."""

    __slots__ = ("_state",)
    _state: State


@dataclass(frozen=True)
class Run(_Resumable):
    """The record of `assimilate`, `smooth` or `forecast`, time first.

    Pass it in place of an ensemble to go on from its end, also after saving and loading it.

    Attributes:
        mean: The analysis means, or the smoothed ones, ``(K, ..., Nz)``.
        spread: Their standard deviations, over M − 1, ``(K, ..., Nz)``.
        ess: ``(K, ...)``, or ``(K, ..., sites)`` if localized.
        log_likelihood: ``(K, ...)``. Its sum over time is the log-likelihood of the record.
        converged: ``(K, ...)``.
        ensemble: The last analysis, ``(..., M, Nz)``.
        ensembles: Those of every time, ``(K, ..., M, Nz)``, with ``keep=True``; otherwise None.
        forecast_mean: Before each analysis, ``(K, ..., Nz)``.
        forecast_spread: Likewise.
        misfit: As in `Analysis`, ``(K, ...)``.
        times: A tensor of numbers or an array of dates, ``(K,)``, if the run had ``times``.
            ``(K, ...)`` if each entry had its own.
        rejected: The values that a gate left out, ``(K, ..., Ny)``, with smaller observations
            padded by False. None without a gate.
        diverged: The entries that a `DivergenceWarning` is about, in this run or one that it goes
            on from, ``(...)``.

    Fields that a release did not have are None in a run that it saved.
    """

    mean: Tensor
    spread: Tensor
    ess: Tensor
    log_likelihood: Tensor
    converged: Tensor
    ensemble: Tensor
    ensembles: Tensor | None = None
    forecast_mean: Tensor | None = None
    forecast_spread: Tensor | None = None
    misfit: Tensor | None = None
    times: Any = None
    rejected: Tensor | None = None
    diverged: Tensor | None = None
    _origin: InitVar[Any] = field(default=None, kw_only=True)

    def __post_init__(self, _origin: "Run | None") -> None:
        if not isinstance(self.ensemble, Tensor):  # As after dataclasses.replace.
            object.__setattr__(self, "ensemble", as_ensemble(self.ensemble))
        if _origin is not None and hasattr(_origin, "_state"):
            _inherit_state(self, _origin)

    def detach(self) -> "Run":
        """The same run without its gradient, for a training loop to go on from."""
        run = replace(self, **{name: x.detach() for name, x in self._tensors().items()})
        return _carrying(run, state_of(self).detached())

    def to(self, *arguments: Any, **keywords: Any) -> "Run":
        """With another dtype or device, as for a tensor. Masks and times keep their dtype."""
        like = self.ensemble.to(*arguments, **keywords)
        if not like.is_floating_point():
            raise TypeError(f"a Run cannot be {like.dtype}; pass a floating-point dtype")
        tensors = {name: cast_like(x, like) for name, x in self._tensors().items()}
        run = replace(self, **tensors | {"ensemble": like})
        return _carrying(run, state_of(self).like(like))

    def to_xarray(self) -> Any:
        """A copy of the fields as an ``xarray.Dataset``. It needs the ``xarray`` extra.

        The dimensions are ``time``, ``batch`` (``batch_0``, ``batch_1``, ... if there are several),
        ``member``, ``component``, ``site`` and ``value``. Dates with a time zone are labelled in
        UTC. Each entry's own times are the coordinate ``times``.
        """
        batch = batch_names(self.ensemble.ndim - 2)
        series = ["time", *batch]
        dimensions = {
            "ess": [*series, "site"],
            "rejected": [*series, "value"],
            "diverged": batch,
            "ensemble": [*batch, "member", "component"],
            "ensembles": [*series, "member", "component"],
        }
        variables = {
            name: (dimensions.get(name, [*series, "component"])[: x.ndim], to_numpy_copy(x))
            for name, x in self._tensors().items()
        }
        labels: dict[str, Any] = {}
        if self.times is not None:
            times = dates.labels(self.times)
            labels = {"time": times} if times.ndim == 1 else {"times": (series, times)}
        return require("xarray", "xarray").Dataset(variables, labels)

    def plot(
        self,
        components: int | Sequence[int] | None = None,
        *,
        truth: ArrayLike | None = None,
        entry: int | Sequence[int] = 0,
    ) -> Any:
        """A matplotlib figure of the estimates with their bands, and of the filter's health.

        It needs the ``plot`` extra.

        Args:
            components: Which to draw. By default the first six.
            truth: ``(K, ..., Nz)`` or ``(K, Nz)``, to draw beside them. NaN is left out.
            entry: Of the batch: an index for each dimension, or one into the flattened batch.
        """
        return draw_run(self, components, truth, entry)

    def _tensors(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if x is not None and name != "times"}

    def __getstate__(self) -> dict[str, Any]:
        """Plain values, which ``torch.load`` opens without ``weights_only=False``."""
        times = dates.encoded(self.times) if isinstance(self.times, np.ndarray) else self.times
        state = {"_state": self._state.stored()} if hasattr(self, "_state") else {}
        return vars(self) | {"times": times} | state

    def __setstate__(self, stored: dict[str, Any]) -> None:
        times = stored.get("times")
        vars(self).update(stored, times=dates.decoded(times) if isinstance(times, dict) else times)
        state = vars(self).pop("_state", None)
        _carrying(self, (state and loaded(state)) or State(self.ensemble, last_of(self.times)))


# dataclasses.replace reads each argument from the old run, and so hands that to the new one.
Run._origin = property(lambda run: run)  # type: ignore[attr-defined]


def _inherit_state(run: Run, origin: Run) -> None:
    """Other members at the end of the same record have still seen its values."""
    new, old = run.ensemble, origin.ensemble
    same_record = run.times is origin.times and run.converged is origin.converged
    if same_record and new.shape[:-2] == old.shape[:-2]:
        state = origin._state._replace(ensemble=new, window=None, health=None)
        detached = new.grad_fn is None and old.grad_fn is not None
        if detached or new.shape[-2] != old.shape[-2]:
            state = state._replace(log_weights=None)
        object.__setattr__(run, "_state", state)


def run_of(
    stacks: list[Stack], state: State, ensembles: Tensor | None, times: Any, gated: bool
) -> Run:
    """The run that has these statistics, and ends in this state."""
    names = [name for name in Stack._fields if name in Run.__dataclass_fields__]
    names = names if gated else [name for name in names if name != "rejected"]
    joined = {name: concatenated([getattr(stack, name) for stack in stacks]) for name in names}
    if not (state.ensemble.is_cpu and all_finite(joined["mean"])):  # A device is not waited for.
        # An entry that crashed has kept its forecast, for which the step saw only stand-ins.
        crashed = ~joined["mean"].isfinite().all(-1, keepdim=True)
        for name in ("mean", "spread"):
            joined[f"forecast_{name}"] = joined[name].where(crashed, joined[f"forecast_{name}"])
    none = joined["converged"].new_zeros(state.ensemble.shape[:-2])
    joined["diverged"] = none if state.health is None else state.health.alarmed.clone()
    run = Run(**joined, ensemble=state.ensemble, ensembles=ensembles, times=times)
    return _carrying(run, state._replace(past=None))


def with_results(run: Run, **results: Any) -> Run:
    """A run with other results, which goes on as this one does."""
    run, state = replace(run, **results), run._state
    if state.health is not None and run.diverged is not None:
        state = state._replace(health=state.health._replace(alarmed=run.diverged.clone()))
    return _carrying(run, state)


def state_of(start: ArrayLike | Run) -> State:
    """Where a run begins: at an ensemble, or at the end of another run."""
    if not isinstance(start, Run):
        # A loop over run.ensemble would else be examined for too few cycles ever to warn.
        health = _ENDINGS.get(start, (None, None))[1] if isinstance(start, Tensor) else None
        return State(as_ensemble(start), health=None if health is None or health.warned else health)
    ensemble, state = as_ensemble(start.ensemble), getattr(start, "_state", None)
    if state is None:
        return State(ensemble, last_of(start.times))
    edited = state.window and not ensemble.allclose(state.ensemble, 0, 0, equal_nan=True)
    return state._replace(ensemble=ensemble, window=None if edited else state.window)


def check_start(given: ArrayLike | Run, start: Any) -> None:
    """Warn if what was ``given`` may be of another time than the default ``start``."""
    if isinstance(given, Run):
        if len(given.mean):
            warn(
                "the Run has no time of its own, so it is taken to end one first interval before "
                "times[0]; pass start="
            )
    elif isinstance(given, Tensor):
        time = _ENDINGS.get(given, (None,))[0]
        if _differs(time, start, operator.lt):
            warn(
                f"the ensemble is that of a run which ended at {time}, but it is taken to be "
                f"of {start}; pass the Run itself in its place, or start="
            )


def check_restart(time: Any, start: Any) -> None:
    """Warn of a given ``start`` before a run's own ``time``. It may be meant, to reset a clock."""
    if _differs(time, start, operator.gt):
        warn(
            f"start is {start}, but the Run ended at {time}, so the time between and its data may "
            "be used twice; leave out start=, or pass run.ensemble to set the clock back"
        )


def _differs(time: Any, start: Any, compare: Callable[[Any, Any], Any]) -> bool:
    if time is None:
        return False
    with suppress(TypeError, ValueError, RuntimeError):  # Another kind of time: a new run.
        time = time if getattr(time, "ndim", 0) else of_kind(time, start)
        return bool(torch.as_tensor(compare(dates.instant(time), dates.instant(start))).any())
    return False


def _carrying(run: Run, state: State) -> Run:
    if state.window is not None:  # A copy, by which a change to the run's own is noticed.
        state = state._replace(ensemble=state.ensemble.detach().clone())
    object.__setattr__(run, "_state", state)
    time = state.time.detach() if isinstance(state.time, Tensor) else state.time
    if len(run.mean):  # Else the ensemble is the one that the run was given.
        _ENDINGS[run.ensemble] = time, state.health
    return run


def _leaves(run: Run) -> list[str]:
    """Dates are no leaves."""
    return [x.name for x in fields(run) if not isinstance(getattr(run, x.name), np.ndarray)]


def _carry_over(run: Run, state: State | None) -> None:
    """The state follows a rebuilt run's ensemble, as in `Run.to` and `Run.detach`."""
    ensemble = run.ensemble
    if state is None or getattr(ensemble, "shape", None) != state.ensemble.shape:
        return
    if isinstance(ensemble, Tensor) and ensemble.is_floating_point():
        state = state if ensemble.requires_grad else state.detached()
        _carrying(run, state.like(cast_like(state.ensemble, ensemble)))


register_attributes(Run, _leaves, lambda run: getattr(run, "_state", None), _carry_over)


def batch_names(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{axis}" for axis in range(count)]
