"""The record of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, to_numpy_copy
from torch_letf.core.warnings import require
from torch_letf.cycling import dates
from torch_letf.cycling.plot import draw_run
from torch_letf.filters.base import Analysis


@dataclass(frozen=True)
class Run:
    """The record of `assimilate` or `smooth`, time first.

    Attributes:
        mean: The analysis means, or the smoothed ones, ``(K, ..., Nz)``.
        spread: Their standard deviations, over M − 1, ``(K, ..., Nz)``.
        ess: ``(K, ...)``, or ``(K, ..., sites)`` if localized.
        log_likelihood: ``(K, ...)``. Its sum over time is the log-likelihood of the record.
        converged: ``(K, ...)``.
        ensemble: The last analysis, ``(..., M, Nz)``, from which a run can go on.
        ensembles: Those of every time, ``(K, ..., M, Nz)``, with ``keep=True``; otherwise None.
        forecast_mean: Before each analysis, ``(K, ..., Nz)``.
        forecast_spread: Likewise.
        misfit: As in `Analysis`, ``(K, ...)``.
        times: A tensor of numbers or an array of dates, ``(K,)``, if the run had ``times``.

    The last four are None in a run that release 0.1 saved.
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

    def to_xarray(self) -> Any:
        """A copy of the fields as an ``xarray.Dataset``. It needs the ``xarray`` extra.

        The dimensions are ``time``, ``batch`` (``batch_0``, ``batch_1``, ... if there are several),
        ``member``, ``component`` and ``site``. Dates with a time zone are labelled in UTC.
        """
        batch = batch_names(self.ensemble.ndim - 2)
        series = ["time", *batch]
        dimensions = {
            "ess": [*series, "site"],
            "ensemble": [*batch, "member", "component"],
            "ensembles": [*series, "member", "component"],
        }
        variables = {
            name: (dimensions.get(name, [*series, "component"])[: x.ndim], to_numpy_copy(x))
            for name, x in vars(self).items()
            if x is not None and name != "times"
        }
        labels = {} if self.times is None else {"time": dates.labels(self.times)}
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

    def __getstate__(self) -> dict[str, Any]:
        """Dates as plain values, which ``torch.load`` opens without ``weights_only=False``."""
        plain = isinstance(self.times, np.ndarray)
        return vars(self) | {"times": dates.encoded(self.times) if plain else self.times}

    def __setstate__(self, state: dict[str, Any]) -> None:
        times = state.get("times")
        vars(self).update(state, times=dates.decoded(times) if isinstance(times, dict) else times)


def batch_names(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{axis}" for axis in range(count)]


Run.__module__ = "torch_letf.cycling"  # The name under which runs are saved.
# So that torch.load opens a saved Run or Analysis without unpickling arbitrary objects.
torch.serialization.add_safe_globals([Run, Analysis])
