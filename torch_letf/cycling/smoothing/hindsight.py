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
from torch_letf.cycling.statistics import Cycle
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization

_PATIENCE = 5  # Cycles. A shorter record is not judged, as a filter's is not.
_PAIRS = 3  # Of an analysis and its forecast: the last of those in cycles 2, 4, 8 and so on.
_RIDGE = 0.1  # It keeps a fit of M − 1 components from being singular.
_CHANCE = 0.5  # Of the variance. Sound smoothers on Lorenz-96 reach 0.4.
_FORGOTTEN = 0.15  # Of a past state, over a lag, even by a model without noise.
_LOST = 0.6  # Of the filter's variance.
_FAR = 25.0  # A healthy smoothed member is one of the filter's variances from the filter's mean.
_WIDER = 2.0  # Than the filter's variance, on average. A backward pass should only take some away.
_UNLEARNED = 0.7  # Of a spread: what is left of the prior's, and what smoothing must leave of that.


class Hindsight:
    """Examines a smoothed run against the filtered one."""

    def __init__(
        self, letf: EnsembleFilter, localization: Localization | None, lag: int | None
    ) -> None:
        self._name, self._localization, self._lag = type(letf).__name__, localization, lag
        self._pairs: deque[tuple[Tensor, Tensor, Tensor | None]] = deque(maxlen=_PAIRS)
        self._last: Tensor | None = None
        self._cycles = 0

    def add(self, cycle: Cycle) -> None:
        """Take one cycle's ensembles."""
        analysis, found = cycle.ensemble, cycle.diagnostics
        self._cycles += 1
        if self._last is not None and self._cycles.bit_count() == 1:
            forecast = Batch(analysis).unflatten(found.forecast.detach())
            self._pairs.append((self._last, forecast, found.replaced))
        self._last = analysis.detach()

    @torch.no_grad()
    def examine(self, filtered: Run, smoothed: Run) -> Tensor | None:
        """Warn of the first symptom, and return the entries that have any."""
        symptoms = self._symptoms(filtered, smoothed) if self._cycles >= _PATIENCE else ()
        if not (found := {words: mask for words, mask in symptoms if mask.any()}):
            return None
        entries = torch.stack(list(found.values())).any(0)
        distrust(f"{self._name}'s smoother", entries, next(iter(found)))
        return entries

    def _symptoms(self, filtered: Run, smoothed: Run) -> Iterator[tuple[str, Tensor]]:
        assert filtered.forecast_spread is not None
        spreads = filtered.forecast_spread, filtered.spread, smoothed.spread
        prior, before, after = map(at_least_float32, spreads)
        lag = "a lag of a few cycles" if self._lag is None else "a shorter lag"
        local = "a" if self._localization is None else "a narrower"
        advice = f"use {lag}, {local} localization or more members"
        mean, rounding = at_least_float32(filtered.mean), 100 * torch.finfo(filtered.mean.dtype).eps
        known = before > rounding * mean.abs()
        far = ((smoothed.mean - mean).hypot(after) / before).square().where(known, 0.0)
        lost = ~far.isfinite().all(0) | (far.clamp_max(4 * _FAR).mean(0) > _FAR)
        yield f"its members lie far outside the filter's spread; {advice}", lost.any(-1)
        if self._lag is None:
            ratio = (after / before).square().where(known, 1.0).clamp_max(4 * _FAR)
            yield f"it is far wider than the filter; {advice}", (ratio.mean(0) > _WIDER).any(-1)

        # What never changes is known as well at every time as at the last, and rightly so.
        kept = (after / before.minimum(before[-1])).clamp_max(1).where(known, 1.0)
        if ((left := kept.square().mean(0)) < _LOST).any():
            spurious = (left < _LOST) & (self._chance(prior, before) > _CHANCE)
            yield (
                "it fits chance correlations, as with the model's noise, and loses its spread; "
                + advice,
                3 * spurious.sum(-1) > known.any(0).sum(-1),
            )
        constant = ((prior[1:] - before[:-1]).abs() <= rounding * (mean.abs() + before)[:-1]).all(0)
        unlearned = constant & (before.amin(0) > _UNLEARNED * prior[0])
        yield (
            "it narrows a constant of which the filter learns little, by chance correlations; take "
            f"a constant's result from the last time, or {advice}",
            (unlearned & (kept.amin(0) < _UNLEARNED)).any(-1),
        )

    def _chance(self, prior: Tensor, before: Tensor) -> Tensor:
        """The share of each variance that the smoother takes by chance, ``(..., Nz)``."""
        chance = self._overfit()
        if self._lag is not None:  # Each later analysis takes its share of the variance anew.
            taken = finite_part(1 - (before / prior).square())
            reach = taken.clamp_min(0).mean((0, -1))[..., None] * min(self._lag, len(before) / 2)
            chance = chance * reach
        return chance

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
            flat = (finite_part(batch.flatten(x, "ensemble", 2)) for x in pair)
            (_, analysis), (mean, forecast) = (survivors(x, replaced) for x in flat)
            rows = finite_part(analysis / spread_of(analysis)).mT
            with without_autocast(batch.device):
                shares.append(regressed(optimism, rows, (mean, forecast, forecast), layout, _RIDGE))
        return batch.unflatten(torch.stack(shares).mean(0))[..., 0]
