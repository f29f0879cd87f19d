"""Smoothing by a backward pass over a whole run."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_letf.core.arrays import widened
from torch_letf.core.batch import Batch
from torch_letf.core.linalg import all_finite, anomalies_of, centred, spread_of
from torch_letf.core.memory import check_record
from torch_letf.core.modes import recording
from torch_letf.core.precision import without_autocast
from torch_letf.core.progress import progress_bar
from torch_letf.core.tracing import differentiable_once
from torch_letf.cycling.course import Course
from torch_letf.cycling.cycles import Cycle
from torch_letf.localization import Localization, localizations_of
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, Layout
from torch_letf.observation.observation import Observation
from torch_letf.solvers import kalman
from torch_letf.step.innovations import window
from torch_letf.step.sweep import Moved, Update
from torch_letf.step.values import Members

_ROUNDINGS = 4  # Of a forecast's size: what differs by less between members tells nothing.


def backward_ensembles(
    course: Course, cycles: Iterable[Cycle], progress: bool | None
) -> Iterator[Tensor]:
    """Each time's ensemble given all of the course's ``cycles``, last time first."""
    remedy, record = "pass lag=, which keeps only so many", []
    check_record(3 * (course.length or 0), course.ensemble, remedy)
    for found in cycles:
        record.append((found.forecast, found.unspread, found.analysis.ensemble))
        if course.length is None:
            check_record(3 * len(record), course.ensemble, remedy)
    # Of a hybrid's localizations the last is the Kalman stage's, which suits a regression.
    local = localizations_of(course.letf)
    with progress_bar(progress, len(record), "cycle", desc="backward") as bar:
        for smoothed in _backward_pass(record, local[-1] if local else None):
            yield smoothed
            bar.update()


def _backward_pass(
    record: list[tuple[Tensor, Tensor, Tensor]], localization: Localization | None
) -> Iterator[Tensor]:
    """Rauch, Tung and Striebel's smoother on the members, last time first.

    Args:
        record: For each time the forecast, and the analysis before and after it was spread.
            It is emptied on the way.
        localization: Limits which components of a forecast an analysis is regressed on.
    """
    if not record:
        return
    batch, dtype = Batch(widened(record[-1][2])), record[-1][2].dtype
    whole = Observation(batch.like.new_zeros(batch.like.shape[-1]), 1.0)
    layout = ONE_SITE if localization is None else localization.layout(whole, batch)
    yield record[-1][2]
    later, smoothed, _ = (batch.flatten(x, "ensemble", 2) for x in record.pop())
    while record:
        forecast, unspread, analysis = (batch.flatten(x, "ensemble", 2) for x in record.pop())
        with without_autocast(batch.device):
            smoothed = _regressed(unspread, analysis, later, smoothed, layout)
        later = forecast
        yield batch.unflatten(differentiable_once(smoothed)).to(dtype).contiguous()


def _regressed(
    unspread: Tensor, analysis: Tensor, forecast: Tensor, smoothed: Tensor, layout: Layout
) -> Tensor:
    """z + J (smoothed − forecast), where J regresses the analysis z on its forecast.

    This is an EnKF step that observes the forecast, with errors at the level of its rounding. A
    taper ρ adds errors of (1 / ρ − 1) times its variance, which multiplies the regression by ρ.
    """
    inputs, sound = [unspread, analysis, forecast, smoothed], None
    if not all(map(all_finite, inputs)):  # The pass starts afresh before an entry's failure.
        sound = torch.stack([x.isfinite().flatten(1).all(1) for x in inputs]).all(0)[:, None, None]
        unspread, analysis, forecast, smoothed = (x.where(sound, 0.0) for x in inputs)
    count, (mean, anomalies) = forecast.shape[1], centred(forecast.mT.contiguous(), 2)
    spread = spread_of(anomalies, 2)
    unit = spread.where(spread > 0, 1.0)
    rounding = (_ROUNDINGS * torch.finfo(mean.dtype).eps * (1 + mean.abs() / unit)).detach()
    innovations = (smoothed - forecast).mT.where(spread > 0, 0.0)
    table = torch.cat([anomalies / unit, innovations / unit, rounding.clamp_max(1e3)], 2)

    def move(chunk: Chunk, _: Tensor, rows: Tensor) -> Moved:
        near, taper = window(table, chunk)
        near, error = near.split([2 * count, 1], 2)
        if taper is not None:
            variance = error.square() + (1 / taper.where(taper > 0, 1.0) - 1).clamp_min(0)
            near, error = near * (taper > 0), variance.sqrt()
        gain = rows.new_full((len(rows), 1, 1), 1 / (count - 1))
        observed, differences = (near / error).split(count, 2)
        return Moved(kalman.update(observed, differences, gain, rows)[0])

    def size(block: Block, components: int) -> tuple[int, int]:
        width = table.shape[1] if block.neighbours is None else block.neighbours.shape[1]
        return min(count, width), 2 * count * width

    update = Update(layout, move, size, recorded=recording(table))
    change = update.apply(Members(unspread))[0].ensemble - unspread
    result = unspread + change * _damping(unspread, analysis)
    return result if sound is None else result.where(sound, inputs[0])


def _damping(unspread: Tensor, analysis: Tensor) -> Tensor:
    """Inflation stands for model noise, but adds to the covariance with the forecast. Undo that."""
    before, after = anomalies_of(unspread), anomalies_of(analysis)
    spread = spread_of(before).detach()
    before, after = (x / spread.where(spread > 0, 1.0) for x in (before, after))
    variance, covariance = ((before * x).sum(1, keepdim=True) for x in (before, after))
    inflated = covariance > variance
    return (variance / covariance.where(inflated, 1.0)).where(inflated, 1.0)
