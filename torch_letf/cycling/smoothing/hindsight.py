"""Noticing smoothed results that are finite but not to be trusted."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch
from torch_letf.core.linalg import finite_part, spread_of
from torch_letf.core.precision import without_autocast
from torch_letf.core.warnings import distrust
from torch_letf.cycling.run import Run
from torch_letf.cycling.smoothing.regression import Fit, regressed, sites_of, survivors
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization

_PATIENCE = 5  # Cycles. A shorter record is not judged, as a filter's is not.
_PAIRS = 3  # Of an analysis and its forecast: the last of those in cycles 2, 4, 8 and so on.
_RIDGE = 0.1  # It keeps a fit of M − 1 components from being singular.
_CHANCE = 0.5  # Of the variance. Sound smoothers on Lorenz-96 reach 0.4.
_FORGOTTEN = 0.15  # Of a past state, over a lag, even by a model without noise.
_LOST = 0.6  # Of the filter's variance.
_FAR = 25.0  # A healthy smoothed member is one of the filter's variances from the filter's mean.


class Hindsight:
    """Examines a smoothed run against the filtered one."""

    def __init__(
        self, letf: EnsembleFilter, localization: Localization | None, lag: int | None
    ) -> None:
        self._name, self._localization, self._lag = type(letf).__name__, localization, lag
        self._pairs: deque[tuple[Tensor, Tensor, Tensor | None]] = deque(maxlen=_PAIRS)
        self._last: Tensor | None = None
        self._cycles = 0

    def add(self, forecast: Tensor, analysis: Tensor, replaced: Tensor | None) -> None:
        """Take one cycle's ensembles."""
        self._cycles += 1
        if self._last is not None and self._cycles.bit_count() == 1:
            self._pairs.append((self._last, forecast.detach(), replaced))
        self._last = analysis.detach()

    @torch.no_grad()
    def examine(self, filtered: Run, smoothed: Run) -> None:
        """Warn of the first symptom, if there is one."""
        if self._cycles < _PATIENCE:
            return
        for words, mask in self._symptoms(filtered, smoothed):
            if mask.any():
                lag = "a lag of a few cycles" if self._lag is None else "a shorter lag"
                local = "a" if self._localization is None else "a narrower"
                advice = f"use {lag}, {local} localization or more members"
                distrust(f"{self._name}'s smoother", mask, f"{words}; {advice}")
                return

    def _symptoms(self, filtered: Run, smoothed: Run) -> Iterator[tuple[str, Tensor]]:
        before, after = at_least_float32(filtered.spread), at_least_float32(smoothed.spread)
        mean, rounding = at_least_float32(filtered.mean), 100 * torch.finfo(filtered.mean.dtype).eps
        known = before > rounding * mean.abs()
        far = ((smoothed.mean - mean).hypot(after) / before).square().where(known, 0.0)
        lost = ~far.isfinite().all(0) | (far.clamp_max(4 * _FAR).mean(0) > _FAR)
        yield "its members lie far outside the filter's spread", lost.any(-1)

        # What never changes is known as well at every time as at the last, and rightly so.
        left = (after / before.minimum(before[-1])).square().clamp_max(1).where(known, 1.0).mean(0)
        if not (left < _LOST).any():
            return
        chance = self._overfit()
        if self._lag is not None:  # Each later analysis takes its share of the variance anew.
            assert filtered.forecast_spread is not None
            taken = finite_part(1 - (before / at_least_float32(filtered.forecast_spread)).square())
            reach = taken.clamp_min(0).mean((0, -1))[..., None] * min(self._lag, len(before) / 2)
            chance = chance * reach
        spurious = (left < _LOST) & (chance > _CHANCE)
        yield (
            "it fits chance correlations, as with the model's noise, and loses its spread",
            3 * spurious.sum(-1) > known.any(0).sum(-1),
        )

    def _overfit(self) -> Tensor:
        """The share of each variance that the forecast explains by chance, ``(..., Nz)``.

        That is how much worse the regression would predict a new member than it fits these, by
        generalized cross-validation. It is small for a model without noise whose errors the members
        span, and near 1 for a noisy one with as many components as members.
        """

        def optimism(fit: Fit, rows: Tensor) -> Tensor:
            missed = spread_of(rows - rows @ fit.left @ fit.own, 2).square()
            share = (missed / fit.free().square() - missed).clamp_max(1)
            return share if self._lag is None else share + _FORGOTTEN * (1 - fit.free())

        batch, shares = Batch(at_least_float32(self._pairs[0][0])), []
        layout = sites_of(self._localization, batch)
        for *pair, replaced in self._pairs:
            marks = None if replaced is None else replaced.reshape(batch.size, replaced.shape[-1])
            flat = (finite_part(batch.flatten(x, "ensemble", 2)) for x in pair)
            (_, analysis), (mean, forecast) = (survivors(x, marks) for x in flat)
            rows = finite_part(analysis / spread_of(analysis)).mT
            with without_autocast(batch.device):
                shares.append(regressed(optimism, rows, (mean, forecast, forecast), layout, _RIDGE))
        return batch.unflatten(torch.stack(shares).mean(0))[..., 0]
