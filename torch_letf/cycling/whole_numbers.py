"""Noticing a component that the model keeps whole, such as a regime, and that a filter blends."""

import torch
from torch import Tensor

from torch_letf.core.batch import union
from torch_letf.core.warnings import warn
from torch_letf.cycling.statistics import Cycle

_FEWEST = 8  # Members. Fewer are more likely an example that was typed in.


class WholeNumbers:
    """Looks at a run's first analysis, and then ever more rarely: all may start in one regime."""

    def __init__(self, name: str) -> None:
        self._name, self._cycles, self._due = name, 0, 1
        self.noted: Tensor | None = None

    def check(self, cycle: Cycle) -> None:
        self._cycles += 1
        observed, forecast = cycle.diagnostics.observed, cycle.diagnostics.forecast
        if self._cycles < self._due or (observed is not None and not observed.any()):
            return
        self._due = 2 * self._cycles
        if forecast.shape[1] < _FEWEST or forecast[:, 0].frac().all():
            return
        if (blended := _blended([cycle])).any():
            self.tell(blended)

    def note(self, cycles: list[Cycle]) -> None:
        """In place of `check`, where no number may be read until the run is examined."""
        if cycles[0].ensemble.shape[-2] >= _FEWEST:
            self.noted = union(self.noted, _blended(cycles))

    def tell(self, blended: Tensor) -> None:
        warn(
            f"the forecast has only whole numbers in component {int(blended.nonzero()[0])}, "
            f"and {self._name} blends them into values in between; for a regime or a small "
            "count use SIR() with no inflation or noise, which only copies members"
        )


@torch.no_grad()
def _blended(cycles: list[Cycle]) -> Tensor:
    """The components ``(Nz,)`` that were whole before one of these analyses, and not after it."""
    forecast = torch.cat([cycle.diagnostics.forecast for cycle in cycles])
    analysis = torch.stack([cycle.ensemble for cycle in cycles]).reshape(forecast.shape)
    whole = (forecast.frac() == 0).all(1) & (forecast != forecast[:, :1]).any(1)
    # The second term passes over numbers so large that they are whole by rounding.
    rounding = 0.01 + 16 * torch.finfo(analysis.dtype).eps * analysis.abs()
    return (whole & ((analysis - analysis.round()).abs() > rounding).any(1)).any(0)
