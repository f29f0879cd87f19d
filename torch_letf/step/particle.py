"""The particle stage: weigh the members, and move them to equal weights."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torch_letf.core.faults import Fault, Faults, fault_if_any, restrict
from torch_letf.core.modes import needs_grad
from torch_letf.core.scope import Scope
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, SiteLayout, map_sites
from torch_letf.step.evidence import evidence_of, layout_of
from torch_letf.step.failures.far_members import has_light_members, replace_far_members
from torch_letf.step.log_weights import inherit_gradient, or_weighed
from torch_letf.step.moving import Mover, activity_of
from torch_letf.step.score import is_local, local_weighted_score, warn_if_biased
from torch_letf.step.shape import doubt_shape
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem
from torch_letf.step.weights import log_mean_exp, temper


class Weighted(NamedTuple):
    """n problems: all that a particle filter's mathematics sees.

    Attributes:
        anomalies: The members minus their mean, ``(n, d, M)``, in the units of the cost.
        log_weights: Normalised, ``(n, M)``.
        scope: Gives their options and draws, and takes their faults.
        smoothing: Whether the rows after the first d are past states.
        fused: Whether to use a kernel, where there is one.
    """

    anomalies: Tensor
    log_weights: Tensor
    scope: Scope
    smoothing: bool
    fused: bool


class Route(NamedTuple):
    """How a particle filter applies its D.

    Attributes:
        change: From problems and their rows ``(n, c, M)`` to those rows times D − I.
        width: From d to the columns of a problem's widest matrix with M rows. None is M.
        copies: Whether D only picks members. Then ``change`` gives the rows times D.
        doubted: Whether D can be so far from the posterior's shape that this is checked.
    """

    change: Callable[[Weighted, Tensor], Tensor]
    width: Callable[[int], int] | None = None
    copies: bool = False
    doubted: bool = False


def particle_stage(
    letf: Any,
    problem: Problem,
    members: Members,
    context: Context,
    choose_alpha: Callable[[Tensor], Tensor] | None = None,
) -> Outcome:
    """Assimilate the problem's share of the likelihood, or a fraction α of that.

    ``choose_alpha`` picks α, ``(batch, sites)``, from that share's log-likelihood.
    """
    layout, prior = layout_of(problem, members, context.batch), problem.log_weights
    log_weights, score, faults = _weigh(problem, members, context, layout)
    share, alpha = None if problem.share is None else problem.share[:, None], None
    if choose_alpha is not None:
        alpha = choose_alpha(log_weights)
        log_weights, share = temper(log_weights, alpha), alpha if share is None else alpha * share
    activity = activity_of(problem.data, layout, share)
    if prior is not None:
        activity = activity._replace(active=or_weighed(activity.active, problem))
    unnormalised = log_weights if prior is None else log_weights + prior[:, None]
    log_weights = unnormalised.log_softmax(2)  # Equation 7, in logarithms.

    if (light := has_light_members(log_weights)) is not None:
        empty = unnormalised.amax(2).isneginf().any(1)
        cause = "every member has a likelihood of zero; check the value, or use heavier tails"
        if impossible := fault_if_any(empty, cause, "impossible"):
            log_weights = unnormalised.masked_fill(empty[:, None, None], 0.0).log_softmax(2)
        faults += impossible
        members = replace_far_members(members, log_weights, layout, light)

    route = letf._route()
    if route.doubted and (problem.observation is None or context.batch.traced):
        route = route._replace(doubted=False)  # Bare weights are seldom followed by more.
    recorded = needs_grad(log_weights, members.ensemble, members.past)
    mover = Mover(members, layout, context.batch, activity, recorded, problem.scale, route.copies)
    fused = context.fused if letf.fused is None else letf.fused
    analysis, unsolved, carried = _apply_route(route, mover, log_weights, fused)
    faults += unsolved
    diagnostics = Diagnostics(members.ensemble, faults, score, log_weights, alpha, carried=carried)
    return analysis, diagnostics


def _weigh(
    problem: Problem, members: Members, context: Context, layout: SiteLayout
) -> tuple[Tensor, Tensor | None, Faults]:
    """The share's log-likelihood of each member ``(batch, sites, M)``, and of the ensemble."""
    apart, share = context.scored and is_local(problem), problem.share
    together = context.scored and not apart
    local, whole, faults = evidence_of(problem, members, context, layout, scored=together)
    score = local_weighted_score(problem, members, context) if apart else None
    if whole is not None:
        whole = whole if share is None else temper(whole, share)
        whole = whole if problem.log_weights is None else whole + problem.log_weights
        score = warn_if_biased(log_mean_exp(whole), problem.data, whole.shape[1])
    if score is not None and problem.log_weights is not None:
        score = score + problem.log_offset
    return local if share is None else temper(local, share[:, None]), score, faults


def _apply_route(
    route: Route, mover: Mover, log_weights: Tensor, fused: bool
) -> tuple[Members, Faults, Tensor | None]:
    """The analysis, what failed, and the log-weights that it carries if it was resampled."""
    batch, past, count = mover.batch, mover.members.past, log_weights.shape[2]
    drawn: dict[str, Tensor] = {}
    faults: list[Fault] = []

    def width(block: Block) -> int:
        return count if route.width is None else min(count, route.width(mover.components(block)))

    def move(chunk: Chunk) -> list[Any]:
        rows = mover.take(chunk, width(chunk.block))
        scope = Scope(batch, rows.values.shape[0], chunk.of_entries, drawn)
        own = Weighted(rows.anomalies, chunk.of_sites(log_weights), scope, past is not None, fused)
        change = route.change(own, rows.moving)
        if route.doubted:
            components = own.anomalies.shape[1]
            scope.faults += doubt_shape(rows.moving, change, components, own.log_weights)
        if rows.active is not None:
            scope.faults = restrict(scope.faults, rows.active.view(-1))
        for fault in scope.faults:
            cause = partial(_cause_in_entry, fault, chunk)
            faults.append(Fault(chunk.to_entries(fault.entries, batch.size), cause, fault.kind))
        carried = None
        if scope.parents is not None and mover.layout is ONE_SITE and needs_grad(log_weights):
            carried = inherit_gradient(own.log_weights, scope.parents, rows.active)
        return [*mover.put(rows, change), carried]

    def elements(block: Block) -> int:
        return mover.elements(block, width(block))

    *parts, carried = map_sites(move, mover.layout, mover.states, elements, mover.recorded, 2)
    return mover.join(parts), tuple(faults), None if carried is None else carried[:, 0]


def _cause_in_entry(fault: Fault, chunk: Chunk, entry: int) -> str:
    """That of the entry's first problem with this fault."""
    skipped = (entry - chunk.first) * (chunk.stop - chunk.start)
    return fault.explain(skipped + int(fault.entries[skipped:].nonzero()[0]))
