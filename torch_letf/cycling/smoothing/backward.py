"""Rauch, Tung and Striebel's smoother on the members: a pass from the last time to the first.

An analysis z becomes z + J (smoothed − forecast), where J regresses z on its forecast. Whatever
widens the ensemble stands for the model's error. Noise is independent of z, as such an error is.
Inflation is not, and what it adds to the covariance of z with the forecast is taken out again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.batch import Batch, choose
from torch_letf.core.linalg import all_finite, anomalies_of, finite_part, magnitude
from torch_letf.core.precision import without_autocast
from torch_letf.core.tracing import differentiable_once
from torch_letf.core.warnings import name_entries, warn
from torch_letf.cycling.smoothing.regression import Fit, regressed, sites_of, survivors
from torch_letf.cycling.statistics import Cycle
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.wrapper import Wrapper
from torch_letf.localization import Localization
from torch_letf.localization.sites import SiteLayout
from torch_letf.step.bounds import confined_by
from torch_letf.step.failures.crashes import too_few

_RIDGE = 1e-6  # Of the spread. The gradient of a singular fit is off by eps over its square.


class Row(NamedTuple):
    """What the pass needs of one cycle. The ensembles are ``(..., M, Nz)``.

    Attributes:
        before_inflation: The analysis before relaxation, inflation, noise and bounds.
        replaced: The members whose forecast is not their own, ``(..., M)``.
        inflation: The factor that is already in ``before_inflation``, ``(..., 1, Nz)``.
    """

    forecast: Tensor
    before_inflation: Tensor
    analysis: Tensor
    replaced: Tensor | None
    inflation: Tensor | None


def inflates_within(letf: EnsembleFilter) -> bool:
    """Whether a filter may inflate its members before its step ends."""
    return any(
        isinstance(part, Wrapper) or getattr(part, "adaptive_inflation", None) is not None
        for part in letf.modules()
    )


def row_of(cycle: Cycle, letf: EnsembleFilter) -> Row:
    analysis, found, past, _ = cycle
    batch, flat = Batch(analysis), analysis.reshape(found.forecast.shape)
    before_inflation = found.before_inflation
    if before_inflation is not None:  # Clipping is no error of the model's.
        before_inflation = confined_by(letf, before_inflation)
    # In a gap the three are one. Replacing members can leave them a rounding apart.
    forecast = batch.unflatten(choose(found.observed, found.forecast, flat))
    before_inflation = batch.unflatten(choose(found.observed, before_inflation, flat))
    replaced = inflation = None
    if found.replaced is not None and found.replaced.any():
        replaced = batch.unflatten(found.replaced)
    if past is not None:  # It is the forecast, as the step's transforms would move a past state.
        pair = before_inflation, batch.unflatten(past[:, :, 0].mT)
        inflated, plain = (anomalies_of(finite_part(at_least_float32(x))) for x in pair)
        inflation = _above_one(_slope(inflated, plain))
    return Row(forecast, before_inflation, analysis, replaced, inflation)


def backward_pass(rows: list[Row], localization: Localization | None) -> Iterator[Tensor]:
    """Each time's ensemble given all the rows, last time first. It empties ``rows`` on the way.

    A localization limits which components of a forecast an analysis is regressed on.
    """
    if not rows:
        return
    batch, dtype = Batch(at_least_float32(rows[-1].analysis)), rows[-1].analysis.dtype
    layout = sites_of(localization, batch)
    yield rows[-1].analysis
    later = _flat(rows.pop(), batch)
    smoothed = later.before_inflation
    while rows:
        row = _flat(rows.pop(), batch)
        if later.replaced is not None and (cut := too_few(later.replaced)).any():
            warn(
                f"most members of {name_entries(batch.unflatten(cut))} were replaced in cycle "
                f"{len(rows) + 2}, so smoothing starts afresh before it; use a shorter lookback"
            )
        with without_autocast(batch.device):
            smoothed, informed = _step(row, later, smoothed, layout)
        later, shown = row, smoothed.where(informed, row.analysis)
        yield batch.unflatten(differentiable_once(shown)).to(dtype).contiguous()


def _flat(row: Row, batch: Batch) -> Row:
    parts = *map(at_least_float32, row[:3]), row.replaced, row.inflation
    lead = len(batch.shape)
    return Row._make(None if x is None else x.reshape(batch.size, *x.shape[lead:]) for x in parts)


def _step(row: Row, later: Row, smoothed: Tensor, layout: SiteLayout) -> tuple[Tensor, Tensor]:
    """The smoothed ensemble of ``row``, and the entries of which later times tell anything.

    They tell nothing if all are gaps, if the entry fails, or if most of its members were replaced.
    The pass then starts afresh.
    """
    inputs = [row.before_inflation, row.analysis, later.forecast, smoothed]
    informed = (smoothed != later.forecast).flatten(1).any(1)[:, None, None]
    if not all(map(all_finite, inputs)):
        sound = torch.stack([x.isfinite().flatten(1).all(1) for x in inputs]).all(0)[:, None, None]
        inputs, informed = [x.where(sound, 0.0) for x in inputs], informed & sound
    if later.replaced is not None:
        informed = informed & ~too_few(later.replaced)[:, None, None]
    found = _smoothed(inputs, later.replaced, later.inflation, layout)
    return found.where(informed, row.before_inflation), informed


def _smoothed(
    ensembles: list[Tensor],
    replaced: Tensor | None,
    inflation: Tensor | None,
    layout: SiteLayout,
) -> Tensor:
    """z − J f + (1 − 1 / λl) J f Q + J s / λl², with f and s less the forecast's mean.

    The analysis was inflated by λ, and the forecast then by l. Without either, this is
    z + J (s − f). The term with Q is the part of z that inflation hides from later times. Q pairs
    its members with the smoothed ones, which a rotation or perturbed observations have shuffled.
    """
    before_inflation, analysis, forecast, smoothed = ensembles
    (mean, before), after = survivors(before_inflation, replaced), survivors(analysis, replaced)[1]
    centre, anomalies = survivors(forecast, replaced)
    within = 1.0 if inflation is None else inflation
    seen = 1 / (_above_one(_slope(after, before)) * within)
    inflated, count = bool((seen < 1).any()), before.shape[1]

    def terms(fit: Fit, rows: Tensor) -> Tensor:
        # A fit with no freedom left would explain the filter's own noise away, by chance. So in
        # that measure, z is replaced by its regression on the analysis that the model was given.
        parts = [fit.own, fit.other, fit.aligned() if inflated else fit.own]
        mixed = rows[..., :count].lerp(rows[..., count:], fit.free())
        return mixed @ fit.left @ torch.cat(parts, 2)

    values = torch.cat([after * _slope(before, after), before], 1).mT
    ridge = max(_RIDGE, torch.finfo(forecast.dtype).eps ** 0.5)
    found = regressed(terms, values, (centre, anomalies, smoothed - centre), layout, ridge)
    own, other, aligned = found.mT.split(count, 1)
    return mean + (before - own + (1 - seen) * anomalies_of(aligned) + seen / within * other)


def _slope(y: Tensor, x: Tensor) -> Tensor:
    """Of the regression of anomalies y on x, for each component. 1 where x has no spread."""
    unit = magnitude(x, -2)
    variance, covariance = ((x / unit * (z / unit)).sum(-2, keepdim=True) for z in (x, y))
    return (covariance / variance.where(variance > 0, 1.0)).where(variance > 0, 1.0)


def _above_one(factor: Tensor) -> Tensor:
    return factor.where(factor > 1 + 64 * torch.finfo(factor.dtype).eps, 1.0)
