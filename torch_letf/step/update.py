"""One step of any filter, from the forecast to the analysis."""

from functools import partial
from typing import Any

import torch

from torch_letf.core.batch import Batch, choose, union
from torch_letf.core.faults import Fault
from torch_letf.core.modes import may_be_true
from torch_letf.step.call import OUT_OF_RANGE
from torch_letf.step.failures.crashes import check_members, keep_forecast_where_failed
from torch_letf.step.failures.replacing import among_survivors
from torch_letf.step.gate import apply_gate
from torch_letf.step.log_weights import carry_through_gap, or_weighed
from torch_letf.step.networks import bind_module_options
from torch_letf.step.past import follow_clipping
from torch_letf.step.spread import apply_spread, options_in_use
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem, Step


def update(letf: Any, problem: Problem, given: Members, context: Context) -> Outcome:
    """Take the members through a step with all the options of the filter ``letf``."""
    if letf.localization is not None:
        problem = problem._replace(localization=letf.localization)
    if letf.fused is not None:
        context = context._replace(fused=letf.fused)

    # Evaluate the operator, and keep numbers that are not finite away from the mathematics.
    forecast, faults, failed = check_members(problem, given, context)
    if problem.faults:
        faults, problem = problem.faults + faults, problem._replace(faults=())
    if failed is not None:
        outcome = among_survivors(partial(update, letf), problem, forecast, context, failed)
        return keep_forecast_where_failed(*outcome, given, faults, context.batch)
    if problem.data is None and (problem.log_weights is None or _needs_observation(letf)):
        gap = Diagnostics(forecast.ensemble, observed=context.batch.full(False))
        gap.before_inflation = forecast.ensemble
        if problem.log_weights is not None:
            carry_through_gap(type(letf).__name__, problem, gap, context.batch)
        return keep_forecast_where_failed(forecast, gap, given, faults, context.batch)

    # Decide which values count.
    problem, verdict = apply_gate(problem, forecast, context)
    observed = None
    if problem.data is not None and problem.data.present is not None:
        observed = or_weighed(problem.data.present.any(1), problem)
        if not may_be_true(observed):  # type: ignore[arg-type]  # A gap draws no random number.
            unseen = context.unseen_generator or context.batch.generator is None
            spare = Batch(context.batch.like, torch.Generator())
            context = context._replace(batch=spare, unseen_generator=unseen)
    context = bind_module_options(problem, forecast, context)
    batch = context.batch
    if letf.scale is not None:
        problem = problem._replace(scale=_units(letf, batch))

    # Zᵃ = Zᶠ D, by the filter's own stages.
    analysis, diagnostics = letf._move(problem, forecast, context)

    # Relaxation, inflation, noise and bounds, in the entries that were observed.
    if diagnostics.before_inflation is None:
        diagnostics.before_inflation = analysis.ensemble
    if analysis.transform is None:
        spread = apply_spread(letf, analysis.ensemble, problem, diagnostics, context)
        if spread is not analysis.ensemble:
            if analysis.past is not None and letf.bounds is not None:  # It gets no inflation.
                clipped = letf.bounds(analysis.ensemble) if options_in_use(letf) else spread
                past = follow_clipping(analysis.past, analysis.ensemble, clipped)
                analysis = analysis._replace(past=choose(observed, past, analysis.past))
            analysis = analysis._replace(ensemble=choose(observed, spread, analysis.ensemble))

    diagnostics.observed, diagnostics.analysis = observed, None
    diagnostics.standardised_innovation = verdict.standardised_innovation
    if verdict.rejected is not None:
        diagnostics.rejected = union(verdict.rejected, diagnostics.rejected)
    if verdict.cost is not None and diagnostics.log_likelihood is not None:
        diagnostics.log_likelihood = diagnostics.log_likelihood - verdict.cost
    if batch.traced:
        diagnostics.faults += tuple([Fault(mask, OUT_OF_RANGE) for mask in batch.out_of_range])
    return keep_forecast_where_failed(analysis, diagnostics, given, faults, batch)


def with_finite_members(stage: Step, problem: Problem, given: Members, context: Context) -> Outcome:
    """Call a later stage of a step, for which the operator has to be evaluated again."""
    members, faults, failed = check_members(problem, given, context)
    if failed is None:
        moved, diagnostics = stage(problem, members, context)
    else:
        moved, diagnostics = among_survivors(stage, problem, members, context, failed)
    diagnostics.faults = faults + diagnostics.faults
    return moved, diagnostics


def _needs_observation(letf: Any) -> bool:
    return letf._needs_observation or any(_needs_observation(getattr(letf, x)) for x in letf._inner)


def _units(letf: Any, batch: Batch) -> torch.Tensor | None:
    scale, components = batch.setting(letf, "scale"), batch.like.shape[-1]
    if not isinstance(scale, torch.Tensor) or scale.ndim == 0:
        return None  # One unit for all components changes nothing.
    if scale.shape[-1] != components:
        raise ValueError(
            f"scale has shape {tuple(scale.shape)} but the state has {components} components; "
            f"pass ({components},)"
        )
    return batch.flatten(scale, "scale", 1)[..., None]
