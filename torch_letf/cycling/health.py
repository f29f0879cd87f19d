"""Noticing a filter whose numbers are finite but not to be trusted."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.deterministic import running_total
from torch_letf.core.linalg import finite_part
from torch_letf.core.modes import capturing, may_be_true
from torch_letf.core.warnings import ONE_MEMBER
from torch_letf.cycling.sensors import tabulate_sensors
from torch_letf.cycling.statistics import Stack, padded
from torch_letf.observation.observation import Observation
from torch_letf.step.bounds import Bounds

_MEMORY = 100  # Cycles that a filter is judged over.
_LONG = 300  # Cycles that a burst of large misfits is set against.
_EARLY = 25  # Cycles whose spread later ones are compared with.
_CAP = 10.0  # One misfit counts for no more, so that a few outliers raise no alarm.
_MISFIT = 1.7  # The mean that is too large, however many values it is of.
_DEVIATIONS = 13  # Of a mean of independent values. Real ones come in bursts, with heavy tails.
_BURST = 25  # Likewise, over the longer time. Sound filters stray for dozens of cycles.
_WILD = 20.0  # Standard deviations of one innovation.
_CALM = 5  # Sound cycles after a wild value, from which on another is a new fault.
_PROVEN = 3  # Sound cycles that show a model in training to be right enough to blame a value.
_SHUT_OUT = 20  # Rejections in a row.
_FORGOTTEN = 1000  # Cycles after its last rejection, for a sensor that may have gone.
_GROWTH = 3.0, 100.0  # Of a parameter's spread, and of another's, which the flow changes too.

_SYMPTOMS = {
    "wild": "a value in cycle {} lay over 20 standard deviations from its forecast, and was "
    "assimilated; if it is a wrong reading, make it NaN or give the observations a gate, such as "
    "gate=10, and if the state can jump so, give the model more noise",
    "gate": "its gate rejects most values, above all value {}, so it has lost track or the "
    "variance is too small; add inflation or model noise, or widen the gate",
    "shut out": f"its gate has rejected value {{}} at least {_SHUT_OUT} times in a row, as "
    "Run.rejected shows; unless that sensor is broken, add model noise or widen the gate",
    "sensor": "its gate has rejected the sensor that was value {1} in cycle {0} at least "
    f"{_SHUT_OUT} times in a row; unless it is broken, add model noise or widen the gate",
    "weights": ONE_MEMBER,
    "misfit": "its innovations stay far beyond its spread; add inflation, jitter or model noise, "
    "use more members, or check the variance",
    "collapse": "the spread of component {} has collapsed; add jitter, relaxation or model "
    "noise, or use float64",
    "rounding": "the updates of component {} have sunk below rounding, so it has stopped learning; "
    "use float64, or subtract its typical value",
    "growth": "inflation or rejuvenation makes the spread of component {} grow without end; use "
    'jitter, relaxation or adaptive_inflation="capped" in their place',
    "bounds": "the members pile up on the bounds of component {}; use jitter in place of "
    "rejuvenation or inflation, or a StateLayout's constraints in place of bounds",
}


class Health(NamedTuple):
    """What a run remembers of its statistics. It does not depend on how they were stacked.

    Attributes:
        recent: Some numbers ``(K, ...)`` of each of the last cycles.
        spreads: Some numbers ``(..., Nz)`` about each component's spread.
        streaks: Each value's rejections in a row: now, and at most of late, ``(2, ..., Ny)``.
        wild: The cycle of the last wild value, or zero, ``(...)``.
        alarmed: The entries that have shown any symptom so far.
        warned: The cycle in which the symptoms of now were warned of, or zero.
        training: Whether autograd recorded the last cycles.
        sensors: Like ``streaks``, ``(2, ..., S)``, for sensors that may change their position among
            the values; their ``ids``; and the cycle and position of their ``last`` rejection.
    """

    cycles: int
    recent: dict[str, Tensor]
    spreads: dict[str, Tensor]
    streaks: Tensor
    wild: Tensor
    alarmed: Tensor
    warned: int = 0
    training: bool = False
    sensors: dict[str, Tensor] | None = None

    @property
    def patience(self) -> int:
        """The misfits to wait for. A short window of training is meant to have a wrong model."""
        return _MEMORY // 2 if self.training else 5


def period(ensemble: Tensor, capturable: bool) -> int:
    """The cycles from one examination to the next. Quick ones are not to be interrupted often."""
    return _MEMORY if capturable or ensemble.nbytes < 2**14 else _MEMORY // 4


@torch.no_grad()
def noted(
    health: Health | None, stack: Stack, members: int, gated: dict[int, Observation]
) -> Health:
    """The health after some more cycles. Those with a gate have their observation in ``gated``."""
    if health is None:
        none = torch.zeros_like(stack.converged[0], dtype=torch.int64)
        health = Health(0, {}, {}, none.new_zeros(2, *none.shape, 0), none, none > 0)
    health = health._replace(training=stack.mean.requires_grad)
    ess = stack.ess if stack.ess.ndim > stack.misfit.ndim else stack.ess[..., None]
    new = {
        "misfit": stack.misfit.detach().clamp_max(_CAP),
        "converged": stack.converged,
        "used": stack.used.sum(-1),
        "rejected": stack.rejected.sum(-1),
        "alone": 2 * (ess < 1 + 0.01 * min(members, 50)).sum(-1) > ess.shape[-1],
        "weighed": (ess < members * (1 - 1e-4)).any(-1),
    }
    recent = {}
    for name, x in new.items():
        kept = (_LONG if name in ("misfit", "used") else _MEMORY + 1) - len(x)
        recent[name] = torch.cat([health.recent.get(name, x[:0])[-kept:], x])
    if health.streaks.shape[-1] or ((gated or not capturing()) and stack.rejected.any()):
        streaks = _streaks(health.streaks, stack.rejected, stack.used)
        sensors = _sensors(health, stack, gated) if gated else health.sensors
        health = health._replace(streaks=streaks, sensors=sensors)
    return health._replace(
        cycles=health.cycles + len(ess),
        recent=recent,
        spreads=_spreads(health, stack),
        wild=_wild(health, recent["misfit"], stack.worst),
    )


@torch.no_grad()
def examined(
    health: Health, bounds: Bounds | None, ensemble: Tensor, routine: bool, marks: Tensor | None
) -> tuple[Health, str, bool, bool]:
    """With the first symptom in words, if it is the first of late, a wild value or in a new entry.

    A ``routine`` examination falls on a multiple of the `period`. The other ends a call. The last
    two results say whether any recent cycle has failed to converge, and whether any of the caller's
    ``marks`` is set, so that the device is asked once.
    """
    symptoms = dict(_symptoms(health, bounds, at_least_float32(ensemble)))
    masks = torch.stack([x.any(-1) for x in symptoms.values()]) & health.recent["converged"][-1]
    failures = ~health.recent["converged"][-_MEMORY:]
    flags = [x.any() for x in (masks, failures, marks) if x is not None]
    found, failed, *marked = torch.stack(flags).tolist()
    warned, words = health.warned, ""
    if found and warned:
        masks = masks & (~health.alarmed | (health.wild > warned))
    if found and masks.any():
        name, mask = next(pair for pair in zip(symptoms, masks, strict=True) if pair[1].any())
        index = health.wild[mask][:1] if name == "wild" else symptoms[name][mask][0].nonzero()[0]
        if name == "sensor" and health.sensors is not None:
            index = health.sensors["last"][int(index)]
        warned = health.cycles
        words = f"first by cycle {warned}: {_SYMPTOMS[name].format(*index.tolist())}"
    if routine:
        sensors = health.sensors
        sensors = sensors and sensors | {"streaks": _restart(sensors["streaks"])}
        health = health._replace(streaks=_restart(health.streaks), sensors=sensors)
    alarmed = health.alarmed | masks.any(0)
    warned = 0 if routine and not found else warned
    return health._replace(alarmed=alarmed, warned=warned), words, failed, any(marked)


def _restart(streaks: Tensor) -> Tensor:
    return torch.stack([streaks[0], streaks[0]])


def _symptoms(
    health: Health, bounds: Bounds | None, ensemble: Tensor
) -> Iterator[tuple[str, Tensor]]:
    """Each symptom, and where it shows: in which values or components, or ``(..., 1)``."""
    recent = {name: x[-_MEMORY:] for name, x in health.recent.items()}
    spreads, longest = health.spreads, health.streaks[1]
    yield "wild", _is_recent(health.wild, health.cycles)[..., None]
    used, rejected = recent["used"].sum(0), recent["rejected"].sum(0)
    alone, weighed = recent["alone"].sum(0), recent["weighed"].sum(0)
    if longest.shape[-1]:
        most = (rejected > used) & (rejected + used >= 10)
        yield "gate", most[..., None] & (longest == longest.amax(-1, keepdim=True))
        yield "shut out", longest >= _SHUT_OUT
    if health.sensors is not None:
        yield "sensor", health.sensors["streaks"][1] >= _SHUT_OUT
    yield "weights", ((2 * alone > weighed) & (weighed >= min(5, health.cycles)))[..., None]

    misfit, high = recent["misfit"], _is_high(recent, _DEVIATIONS)
    if not high.is_cpu or may_be_true(high):  # Another device would have to be waited for.
        # A filter that has strayed and found its way back is let off, unless it does so too often.
        sound = 1 + (_MEMORY / used.clamp_min(_MEMORY)).sqrt()  # Three deviations of a fifth.
        recovered = torch.stack([x.nanmean(0) for x in misfit.tensor_split(5)]).lt(sound).any(0)
        high = high & (~recovered | _is_high(health.recent, _BURST))
    yield "misfit", (high & ((~misfit.isnan()).sum(0) >= health.patience))[..., None]

    first, last, static, rounding = (spreads[x] for x in ("first", "last", "static", "rounding"))
    gone = last <= rounding.maximum(1e-9 * first)
    yield "collapse", gone & (first > 100 * rounding) & (static | gone.all(-1, keepdim=True))
    if "stuck" in spreads:  # Each lost update is up to half a spacing, and they add up at random.
        yield "rounding", static & (last > 0) & (spreads["stuck"] > 2 * last.square())
    growth = last / (spreads["early"] / min(health.cycles, _EARLY))
    yield "growth", growth.minimum(spreads["by_filter"].exp()) > torch.where(static, *_GROWTH)

    if bounds is not None:
        limits = bounds.limits(ensemble.shape[-1], ensemble)
        low, high = ((ensemble == limit).sum(-2) / ensemble.shape[-2] for limit in limits)
        both = (low > 0.1) & (high > 0.1) & (limits[0] < limits[1])
        yield "bounds", (low + high > 0.5) & (both | static)


def _is_high(recent: dict[str, Tensor], deviations: float) -> Tensor:
    """A healthy mean misfit of n values has a variance of 2 / n."""
    mean = recent["misfit"].nanmean(0)
    chance = (2 / recent["used"].sum(0).clamp_min(1).to(mean.dtype)).sqrt()
    return mean > (1 + deviations * chance).clamp_min(_MISFIT)


def _spreads(health: Health, stack: Stack) -> dict[str, Tensor]:
    """``static`` is where the model has never changed the spread, as for a parameter.

    ``early`` is the sum of the first spreads, and ``by_filter`` the log of all the factors by
    which analyses have changed it. ``stuck`` adds up the squared spacing of the dtype's numbers,
    over the analyses that have changed nothing.
    """
    after, before, mean = (
        at_least_float32(x.detach()) for x in (stack.spread, stack.forecast_spread, stack.mean)
    )
    first, zero = before[0].clone(), before.new_zeros(())
    old = health.spreads or {"first": first, "last": first, "static": first > 0}
    rounding, static = 16 * torch.finfo(after.dtype).eps * mean.abs(), old["static"]
    stuck = {}
    if may_be_true(static):
        earlier = torch.cat([old["last"][None], after[:-1]])
        static = static & ((before - earlier).abs() <= 1e-3 * earlier + rounding).all(0)
        if stack.mean.dtype != torch.float64:
            same = (after == before) & (stack.mean == stack.forecast_mean)
            count = (same & stack.used.any(-1, keepdim=True)).sum(0)
            spacing = torch.finfo(stack.mean.dtype).eps * mean[-1]
            stuck["stuck"] = old.get("stuck", zero) + count * spacing.square()
    return stuck | {
        "first": old["first"],
        "last": after[-1].clone(),
        "static": static,
        "rounding": rounding[-1].clone(),
        "early": old.get("early", zero) + after[: max(0, _EARLY - health.cycles)].sum(0),
        "by_filter": old.get("by_filter", zero) + finite_part((after / before).log()).sum(0),
    }


def _streaks(streaks: Tensor, rejected: Tensor, used: Tensor) -> Tensor:
    """A value that is missing neither ends a streak nor adds to it."""
    width = max(streaks.shape[-1], rejected.shape[-1])
    (now, longest), rejected, used = (padded(x, width) for x in (streaks, rejected, used))
    total = now + rejected.cumsum(0)
    running = total - (total * used).cummax(0).values
    return torch.stack([running[-1], longest.maximum(running.amax(0))])


def _sensors(health: Health, stack: Stack, gated: dict[int, Observation]) -> dict[str, Tensor]:
    """`Health.sensors` after these cycles. Only those with a rejection of late are followed."""
    masks, none = torch.stack([stack.rejected, stack.used]).cpu(), health.streaks[..., :0].cpu()
    old = health.sensors or {"ids": none.flatten(), "last": none.view(0, 2), "streaks": none}
    ids = tabulate_sensors(gated, len(stack.used), stack.used.shape[-1], stack.mean.shape[-1])
    rows, *_, columns = masks[0].nonzero().T
    followed, slots = torch.cat([old["ids"].cpu(), ids[rows, columns]]).unique(return_inverse=True)
    events = torch.cat([old["last"].cpu(), torch.stack([health.cycles + rows + 1, columns], 1)])
    order = torch.arange(len(slots), device="cpu")
    last = events[torch.zeros_like(followed).scatter_reduce(0, slots, order, "amax")]

    # Each value goes to its sensor's slot, and all others to one more slot at the end.
    size, each = len(followed), (len(ids), *[1] * (masks.ndim - 3), ids.shape[1])
    index = torch.searchsorted(followed, ids).masked_fill(~torch.isin(ids, followed), size)
    by_slot = masks.new_zeros(*masks.shape[:-1], size + 1)
    by_slot = by_slot.scatter(-1, index.view(each).expand_as(masks), masks)[..., :size]
    streaks = padded(none, size).index_copy(-1, slots[: len(old["ids"])], old["streaks"].cpu())
    live = last[:, 0] > health.cycles - _FORGOTTEN
    streaks = _streaks(streaks, *by_slot)[..., live].to(stack.used.device)
    return {"ids": followed[live], "last": last[live], "streaks": streaks}


def _wild(health: Health, misfits: Tensor, worst: Tensor) -> Tensor:
    """A value is wild if it is far off and the filter was not doing badly until then."""
    far = worst > _WILD
    if not may_be_true(far):
        return health.wild
    # Running totals give the sum and the number of the misfits in the memory before each cycle.
    terms = torch.stack([misfits.nan_to_num(0.0), (~misfits.isnan()).to(misfits.dtype)], -1)
    totals = running_total(terms.movedim(0, -1)).movedim(-1, 0)
    totals = torch.cat([terms.new_zeros(_MEMORY + 1, *terms.shape[1:]), totals])

    def was_well(span: int, least: int) -> Tensor:
        sums = totals[_MEMORY:-1] - totals[_MEMORY - span : -span - 1]
        total, known = sums[-len(far) :].unbind(-1)
        return ~(total / known >= 3) & (known >= least)

    least = _PROVEN if health.training else 0
    rows = torch.arange(len(far), device=far.device).view(-1, *[1] * (far.ndim - 1))
    cycles = rows + health.cycles + 1
    first = was_well(_MEMORY, least) & ~_is_recent(health.wild, cycles)
    reported = (health.wild > 0) & (health.wild <= health.warned)
    wild = far & (first | (reported & was_well(_CALM, 0)))
    return cycles.where(wild, cycles[-1]).amin(0).where(wild.any(0), health.wild)


def _is_recent(wild: Tensor, cycle: int | Tensor) -> Tensor:
    return (wild > 0) & (cycle - wild < _MEMORY)
