"""The particle stage: weigh the members, and move them to equal weights."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import NO_FAULTS, Fault, fault_if_any
from torch_letf.core.modes import needs_grad
from torch_letf.localization import Localization
from torch_letf.localization.sites import Block, Chunk
from torch_letf.step.evidence import evidence_of, layout_of
from torch_letf.step.failures.far_members import has_light_members, replace_far_members
from torch_letf.step.innovations import seen
from torch_letf.step.moving import Moved, Update
from torch_letf.step.score import is_local, local_weighted_score, watched
from torch_letf.step.types import Members, Outcome, Step
from torch_letf.step.weights import log_mean_exp, tempered


class Weighted(NamedTuple):
    """n problems: all that a particle filter's mathematics sees.

    Attributes:
        anomalies: The members minus their mean, ``(n, d, M)``, in the units of the cost.
        log_weights: Normalised, ``(n, M)``.
        extras: The filter's own options and draws, each ``(n, ...)``.
        smoothing: Whether the rows after the first d are past states.
        fused: Whether to use a kernel, where there is one.
    """

    anomalies: Tensor
    log_weights: Tensor
    extras: Sequence[Tensor]
    smoothing: bool
    fused: bool = False


class ParticleMethod(Protocol):
    """What the stage needs from a filter."""

    copies_members: bool
    fused: bool | None

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved: ...
    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]: ...
    def working_width(self, members: int, components: int, observations: int) -> int: ...


def particle_stage(
    method: ParticleMethod,
    step: Step,
    members: Members,
    localization: Localization | None,
    fraction: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Outcome, Tensor | None]:
    """Assimilate the step's share of the likelihood, or a fraction of that.

    Args:
        method: The filter.
        step: What to assimilate.
        members: With their predicted observations.
        localization: The sites.
        fraction: Picks the fraction ``(batch, sites)`` from that share's log-likelihood.

    Returns:
        The outcome, and the fraction.
    """
    layout, prior = layout_of(step, localization, members), step.log_weights
    apart = is_local(step, localization)
    weighing = step._replace(scored=False) if apart else step
    local, whole, faults = evidence_of(weighing, members, layout, gaussian=False)
    score = local_weighted_score(step, members, localization) if apart else None
    active = None if step.data is None or prior is not None else seen(step.data, layout)
    if step.share is not None:
        local = tempered(local, step.share[:, None])
        whole = None if whole is None else tempered(whole, step.share)
    part = None if fraction is None else fraction(local)
    log_weights = local if part is None else tempered(local, part)
    if prior is not None:
        log_weights = log_weights + prior[:, None]
        whole = None if whole is None else whole + prior
    else:
        for power in (part, None if step.share is None else step.share[:, None]):
            if power is not None:
                active = power > 0 if active is None else active & (power > 0)

    given, log_weights, impossible = log_weights, log_weights.log_softmax(2), NO_FAULTS
    if (light := has_light_members(log_weights)) is not None:
        empty = given.amax(2).isneginf().any(1)
        cause = "every member has a likelihood of zero; check the value, or use heavier tails"
        if impossible := fault_if_any(Fault(empty, cause, "impossible")):
            log_weights = given.masked_fill(empty[:, None, None], 0.0).log_softmax(2)
        members = replace_far_members(members, log_weights, layout, light)

    count = members.ensemble.shape[1]
    extras = method.stage_extras(step.batch, count)
    fused = step.fuses(method.fused)

    def move(chunk: Chunk, anomalies: Tensor, rows: Tensor) -> Moved:
        own = [chunk.of_entries(extra) for extra in extras]
        problem = Weighted(
            anomalies, chunk.of_sites(log_weights), own, members.past is not None, fused
        )
        return method.move_weighted(problem, rows)

    def size(block: Block, components: int) -> tuple[int, int]:
        return method.working_width(count, components, 0), 0

    recorded = needs_grad(log_weights, *extras)
    update = Update(layout, move, size, active, step.scale, recorded, method.copies_members)
    moved, stopped = update.apply(members)
    score = score if whole is None else watched(log_mean_exp(whole), step, count)
    faults = (*faults, *impossible, *stopped)
    return Outcome(moved, members.ensemble, None, log_weights, score, faults=faults), part
