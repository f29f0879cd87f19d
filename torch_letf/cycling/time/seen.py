"""What a run has seen last, so that one which goes on neither repeats it nor skips days."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import fits
from torch_letf.core.spans import between, is_uneven
from torch_letf.core.warnings import warn
from torch_letf.cycling.sensors import identify_sensors
from torch_letf.cycling.time.dates import labels as as_labels
from torch_letf.cycling.time.times import Own, Shared, last_of
from torch_letf.observation.labelled import check_order
from torch_letf.observation.observation import Observation
from torch_letf.observation.operators import Located

_ODD = 0x2545F4914F6CDD1D  # Multiplying by it spreads a number over all 64 bits.
_DTYPES = torch.float64, torch.float32, torch.float16, torch.bfloat16


class Seen(NamedTuple):
    """The end of a run's record.

    Attributes:
        values: Digests of those of the last time, each ``(..., Ny)``, with zero for none.
        date: The last of the record's own dates, if it had any.
        step: From one of those to the next, if that is known.
        labels: The last that any values had.
        sensors: A digest of what those values observed, in their order.
        columns: The last labels that each part of the inputs had.
    """

    values: tuple[Tensor, ...] = ()
    date: Any = None
    step: float | None = None
    labels: tuple[str, ...] = ()
    sensors: int = 0
    columns: dict[str, tuple[str, ...]] | None = None


def follow_labels(seen: Seen, labels: tuple[str, ...], observation: Any, components: int) -> Seen:
    """Refuse labels that change places while their operator stays as it was."""
    operator = observation.operator
    rows = set(labels) == set(map(str, range(len(labels))))  # As of a table that was sorted.
    if rows or (callable(operator) and not isinstance(operator, Located)):  # It may have labels.
        return seen
    sensors = hash(tuple(identify_sensors(observation, components).tolist()))
    if sensors == seen.sensors:
        check_order(labels, seen.labels, "the run's earlier values")
    return seen._replace(labels=labels, sensors=sensors)


def check_dates(dates: Any, times: Shared | Own | None) -> None:
    """Warn of a record whose own dates run backwards, or belong to other ``times`` than theirs."""
    if not len(dates):
        return
    own, remedy = as_labels(np.asarray(dates)), "pass its values alone if that is meant"
    if (own[1:] < own[:-1]).any():
        warn(f"the record's dates are not in order; sort it, or {remedy}")
    elif isinstance(times, Shared) and not isinstance(times.kept, Tensor):
        with suppress(TypeError, ValueError):  # They are of different kinds.
            given = as_labels(times.kept)
            # A date may be anywhere between the times on both sides, as a day's is of its noon.
            ends = np.unique(np.append(as_labels(np.array([times.start])), given))
            step = np.diff(ends) if len(ends) > 1 else np.array([np.timedelta64(1, "D")])
            at = ends.searchsorted(given)
            before, after = np.append(step[0], step)[at], np.append(step, step[-1])[at]
            for k in np.flatnonzero((own <= given - before) | (own >= given + after))[:1]:
                warn(
                    f"the record's row {k} is dated {dates[k]}, but times[{k}] is {times.kept[k]}; "
                    f"pass its own dates as times, or {remedy}"
                )


def follow_dates(seen: Seen, dates: Any, timed: bool, fixed_step: bool) -> Seen:
    """After a record with these dates. If the run is ``timed``, it may begin at the last again."""
    if not len(dates):
        return seen._replace(date=None, step=None)
    step = float(between(*dates[:2]).length) if len(dates) > 1 else seen.step
    with suppress(TypeError, ValueError):  # There is no last date, or it is of another kind.
        gap = float(between(seen.date, dates[0]).length)
        ends = f"the record begins at {dates[0]}, and that of the Run ended at {seen.date}"
        if gap < 0 or (gap == 0 and not timed):
            warn(f"dates are repeated: {ends}; pass only the observations since")
        elif fixed_step and step and is_uneven(*sorted([gap, step])):
            warn(f"dates are skipped or unevenly spaced: {ends}; pass times=, or NaN for the gap")
        if gap > 0 and len(dates) == 1:
            step = min(gap, step or gap)
    return seen._replace(date=dates[-1], step=step)


def without_repeats(
    observations: Iterable[Any], times: Shared | Own, time: Any, seen: list[Tensor], like: Tensor
) -> Iterator[Any]:
    """The observations, with NaN for the values that were ``seen`` at the run's own ``time``.

    In the end ``seen`` has the values of the last time.
    """
    first, last = times.rows_at(times.start), times.rows_at(last_of(times.kept))
    first = first & times.rows_at(time) if seen and first.any() else first & False
    before, stays = torch.cat([x.flatten() for x in seen]) if first.any() else None, ~last.any(0)
    seen[:] = [x * kept[..., None] for x in seen if (kept := stays | (first & last).any(0)).any()]
    rows = set((first | last).nonzero()[:, 0].tolist())
    for row, observation in enumerate(observations):
        if row in rows and (digests := _digest(observation, like)) is not None:
            kept, sought = digests
            if before is not None:
                again = (torch.isin(sought, before) & (sought != 0)).any(0) & first[row, ..., None]
                observation = _leave_out(observation, again) if again.any() else observation
            if last[row].any():
                seen.extend(x * last[row, ..., None] for x in kept)
        yield observation


def _digest(observation: Any, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """Of each value with its sensor and entry: those to keep, and those to seek among the kept.

    Two values are the same if they agree in the coarser of their dtypes. So there is a digest for
    each dtype that the other may have, ``(4, ..., Ny)``. A mistake is left for the filter to name.
    """
    batch = like.shape[:-2]
    if not isinstance(observation, Observation) or not fits(observation.value.shape[:-1], batch):
        return None
    value = observation.value.detach().cpu().expand(*batch, -1)
    bits = torch.stack([value.to(dtype).double() for dtype in _DTYPES]).view(torch.int64)
    entries = torch.arange(batch.numel(), device="cpu").view(*batch, 1)
    mixed = ((bits ^ (bits >> 32)) * _ODD + entries) * _ODD
    mixed, known = (mixed + identify_sensors(observation, like.shape[-1])) * _ODD, ~value.isnan()
    own = _DTYPES.index(value.dtype)
    other = torch.arange(4, device="cpu").view(4, *(1,) * value.ndim)
    return (mixed + 4 * own + other) * known, (mixed + 4 * other + own) * known


def _leave_out(observation: Observation, again: Tensor) -> Observation:
    warn(
        f"the Run has already assimilated {int(again.sum())} of the values at its last time, so "
        "they are left out; if they are new readings, pass its ensemble, with its time as start="
    )
    value = observation.value
    return observation.with_numbers(value.where(~again.to(value.device), torch.nan))
