"""The Kalman stage: regress the members on their predicted observations."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import centred, rows_of
from torch_letf.core.modes import capturing, needs_grad
from torch_letf.core.private import below_autograd
from torch_letf.kernels import kalman as kernel
from torch_letf.localization.sites import ONE_SITE
from torch_letf.step import componentwise
from torch_letf.step import kalman_routes as routes
from torch_letf.step.adaptive import cap_spread
from torch_letf.step.evidence import layout_of
from torch_letf.step.failures.far_members import check_member_range
from torch_letf.step.innovations import Data
from torch_letf.step.kalman_routes import Regression, Route
from torch_letf.step.log_weights import with_equal_weights
from torch_letf.step.moving import activity_of
from torch_letf.step.score import gaussian_score, is_local
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem


def kalman_stage(
    letf: Any, problem: Problem, members: Members, context: Context, share: Tensor | None = None
) -> Outcome:
    """Assimilate the problem's share of the likelihood, or a ``share`` ``(batch, sites)`` of it."""
    if problem.log_weights is not None:
        stage = partial(kalman_stage, letf, share=share)
        return with_equal_weights(stage, type(letf).__name__, problem, members, context)
    data, forecast, predicted, batch = gaussian_data(problem), *members[:2], context.batch
    assert predicted is not None
    layout, variant = layout_of(problem, members, batch), letf._variant(batch, *predicted.shape[1:])
    # The score is of all values together, and its constant needs the root of their correlation.
    scored = context.scored and share is None and layout is ONE_SITE and data.correlation is None
    if problem.share is not None:
        share = problem.share[:, None] if share is None else share * problem.share[:, None]
    recorded = needs_grad(*members, *data, share, variant.certainty, *layout.weights())
    fused = context.fused if letf.fused is None else letf.fused

    # Where no gradient can be asked for, small tensors are a sixth faster without autograd.
    plain = not (recorded or batch.traced or is_local(problem)) and type(forecast) is Tensor
    with below_autograd() if plain else nullcontext():
        mean, anomalies = centred(rows_of(predicted, batch), 2)
        tables = data.standardised(anomalies, data.value.unsqueeze(2) - mean)
        captured = batch.traced and capturing()  # Then its route flags what is out of range.
        faults, moderate = (
            ((), True) if captured else check_member_range(tables[0], predicted, batch)
        )
        activity = activity_of(data, layout, share)
        regression = Regression(
            data, layout, tables, share, activity, variant, moderate, recorded, scored
        )

        if captured:
            (analysis, faults), misfit = routes.in_fixed_steps(regression, members, batch), None
        else:
            route = _choose_route(regression, members, batch, fused)
            analysis, misfit = route(regression, members, batch)

        if layout.blocks[0].weigh is not None and variant.noise is None and not batch.traced:
            layout.blocks[0].weigh.check_square_root(forecast, analysis.ensemble)
        if variant.largest < torch.inf:
            analysis = cap_spread(analysis, forecast)
        score = None
        if context.scored:
            score = gaussian_score(problem, tables, moderate, batch, misfit, fused)
    return analysis, Diagnostics(forecast, faults, score)


def gaussian_data(problem: Problem) -> Data:
    if problem.data is None or problem.data.deviation is None:
        raise ValueError(
            "a Kalman step cannot use a likelihood alone; give the Observation variance= or "
            "covariance= as well, or use a particle filter"
        )
    return problem.data


def _choose_route(regression: Regression, members: Members, batch: Batch, fused: bool) -> Route:
    """All give the same result. Only the last can form the transform."""
    layout, observed, recorded = regression.layout, regression.tables[0], regression.recorded
    if members.transform is not None:
        return routes.by_chunks
    times = 1 if members.past is None else 1 + members.past.shape[2]
    if regression.data.correlation is None:
        if not recorded and componentwise.takes(layout, observed, times, regression.variant):
            return partial(routes.at_once, componentwise.update)
        if fused and kernel.takes(layout, observed, members.ensemble.shape[2], times, recorded):
            share = regression.share  # The kernel has no derivative where it is zero.
            if share is None or not needs_grad(share) or share.all():
                return partial(routes.at_once, partial(kernel.update, scored=regression.scored))
    if not recorded and times == 1 and routes.is_wide(regression, members.ensemble, batch):
        return routes.in_slabs
    return routes.by_chunks
