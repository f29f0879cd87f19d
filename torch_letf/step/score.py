"""A step's log-likelihood: of all values together, or of each given its neighbours before it.

The chain rule makes log p(y) the sum of log p(yⱼ given the values before it). A few members cannot
be conditioned on many values, so the local likelihood takes only those near yⱼ, weighed by the
taper (Vecchia's approximation). With a taper of 1 everywhere, the two are the same.
"""

from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.linalg import solve_lower
from torch_letf.core.modes import needs_grad, traced
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.private import is_vectorized
from torch_letf.core.warnings import warn
from torch_letf.kernels import kalman as kernel
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, SiteLayout, map_sites
from torch_letf.localization.vecchia import earlier_values
from torch_letf.observation.errors import correlation_root
from torch_letf.solvers.kalman import negative_log_likelihood
from torch_letf.step.evidence import log_density_table, sum_by_site
from torch_letf.step.innovations import Data, correlation_among, whiten, window
from torch_letf.step.types import Context, Members, Problem
from torch_letf.step.weights import log_mean_exp, temper

_FADING = 0.05  # Below this taper, a neighbour's error counts only in part.


def is_local(problem: Problem) -> bool:
    """Whether the log-likelihood, if it is wanted, is the local one."""
    localization, data = problem.localization, problem.data
    wanted = localization is not None and localization.local_likelihood
    return wanted and data is not None and data.value.shape[1] > 0


def gaussian_score(
    problem: Problem,
    tables: list[Tensor],
    moderate: bool,
    batch: Batch,
    misfit: Tensor | None,
    fused: bool,
) -> Tensor:
    """log ∫ N(y; h, R)^share N(h; mean, H P Hᵀ) dh, from standardised anomalies and innovations.

    ``misfit`` is the `negative_log_likelihood` of all values, ``(batch, 1)``, if it is known.
    """
    data, share, (size, count) = problem.data, problem.share, tables[0].shape[1:]
    assert data is not None
    if size == 0:
        return tables[0].sum((1, 2))
    constant, local = data.log_constant(), is_local(problem)

    def strength() -> Tensor:
        whole = tables[0].new_full((batch.size, 1, 1), 1 / (count - 1))
        return whole if share is None else whole * share[:, None, None]

    def together(chunk: Chunk) -> list[Tensor | None]:
        (y, e), log_root = whiten(data, chunk, *tables)
        found = negative_log_likelihood(y, e, chunk.of_entries(strength()), moderate)
        return [found, None if log_root is None else log_root.expand_as(found)]  # It may be shared.

    def given_earlier(chunk: Chunk) -> list[Tensor | None]:
        (y, e), taper = window(chunk, *tables)
        assert taper is not None
        c = chunk.of_entries(strength())
        return [_given_the_others(y, e, taper.clamp_max(1), c, moderate)]

    if fused and misfit is None and not local and data.correlation is None and size > 1:
        misfit = kernel.score_alone(tables, strength()[:, 0])
    if local:
        earlier = _earlier(problem, batch)
        tables, log_root = _decorrelate(data, earlier, tables)
        independent = data._replace(correlation=None)
        (misfit,) = _at_sites(given_earlier, independent, _with_own(earlier), tables[0])
        constant = constant + log_root
    elif misfit is None:
        misfit, log_root = _at_sites(together, data, ONE_SITE, tables[0])
        constant = constant if log_root is None else constant + log_root[:, 0]
    score = -(misfit.sum(1) + (constant if share is None else constant * share))
    return warn_if_biased(score, data, count) if score.requires_grad and not local else score


def _given_the_others(y: Tensor, e: Tensor, taper: Tensor, c: Tensor, moderate: bool) -> Tensor:
    """−log p of the last value given the others, with their covariances to it tapered.

    A neighbour keeps the part τ of its anomalies, and the variance that it loses joins its error's.
    Unlike the covariance times a matrix of tapers, this is positive for any taper, and of low rank.
    """
    variance = (c * y * y).sum(2, keepdim=True).clamp_max(torch.finfo(y.dtype).max)
    unit = (1 + (1 - taper * taper) * variance).rsqrt()
    y, e = y * (taper * unit), e.where(taper > 0, 0.0) * unit
    others = negative_log_likelihood(y[:, :-1], e[:, :-1], c, moderate)
    return negative_log_likelihood(y, e, c, moderate) - others


def local_weighted_score(problem: Problem, members: Members, context: Context) -> Tensor:
    """Σⱼ log Σᵢ wᵢⱼ p(yⱼ given member i), with weights wᵢⱼ from the neighbours before yⱼ."""
    data, predicted, earlier = problem.data, members.predicted, _earlier(problem, context.batch)
    assert data is not None
    assert predicted is not None
    assert problem.observation is not None
    predicted = data.each_nearest(predicted)
    if problem.observation.likelihood is not None:
        terms = log_density_table(problem, predicted, context, earlier)[0]
        constant = context.batch.full(0.0)
    else:
        tables = data.standardised(predicted.mT - data.value.unsqueeze(2))
        (residuals,), log_root = _decorrelate(data, earlier, tables)
        terms, constant = residuals.square() / -2, -data.log_constant() - log_root
    if problem.share is not None:
        terms, constant = temper(terms, problem.share[:, None]), constant * problem.share
    given = sum_by_site(data._replace(correlation=None), terms, earlier, False)[0]
    if problem.log_weights is not None:
        given = given + problem.log_weights[:, None]
        constant = constant + log_mean_exp(problem.log_weights)
    top = given.detach().amax(2, keepdim=True)
    given = (given - top).masked_fill(top == -torch.inf, 0.0)
    return constant + (log_mean_exp(given + terms) - log_mean_exp(given)).sum(1)


def warn_if_biased(score: Tensor, data: Data | None, members: int) -> Tensor:
    """A score of all values together, whose gradient warns if they outnumber the members."""
    if not score.requires_grad or traced() or data is None or data.value.shape[1] <= members:
        return score
    counts = [data.value.shape[1]] if data.present is None else data.present.sum(1).tolist()
    values = max(counts, default=0)
    message = (
        f"the gradient of log_likelihood is biased, because {values} values outnumber {members} "
        "members: it puts what the members cannot span down to measurement error; use "
        "Localization(..., local_likelihood=True), or more members"
    )
    context = copy_context()  # That of the run, which gives each warning once.

    def check(grad: Tensor | None) -> None:
        if grad is not None and (traced() or is_vectorized(grad) or grad.any()):
            context.run(warn, message)

    if values > members:
        score.register_hook(check)
    return score


def _earlier(problem: Problem, batch: Batch) -> SiteLayout:
    assert problem.localization is not None
    assert problem.observation is not None
    return earlier_values(problem.localization, problem.observation, batch)


def _with_own(layout: SiteLayout) -> SiteLayout:
    """Each value as its own last neighbour."""

    def with_own(block: Block) -> Block:
        near = torch.cat([block.neighbours, block.components], 1)  # type: ignore[list-item]
        taper = torch.nn.functional.pad(block.taper, (0, 1), value=1.0)  # type: ignore[arg-type]
        return block._replace(neighbours=near, taper=taper)

    return layout._replace(blocks=[with_own(block) for block in layout.blocks])


def _decorrelate(
    data: Data, earlier: SiteLayout, tables: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    """Tables whose errors are independent, and the log of the factor that this divides out.

    Each row loses what the errors of its neighbours tell of its own. Their correlations are known
    and not sampled, so they only fade out at the taper's very end, to be continuous in the radius.
    """
    if data.correlation is None:
        return tables, tables[0].new_zeros(tables[0].shape[0])
    joined = torch.cat(tables, 2)

    def last_row(chunk: Chunk) -> list[Tensor]:
        (rows,), taper = window(chunk, joined)
        assert taper is not None
        kept, correlation = (taper / _FADING).clamp_max(1), correlation_among(data, chunk, taper)
        correlation = correlation * kept * kept.mT + torch.diag_embed(1 - kept[..., 0].square())
        root = correlation_root(to_float64(correlation))
        found = solve_lower(root, to_float64(rows.where(taper > 0, 0.0)))[:, -1]
        return [cast_like(torch.cat([found, root[:, -1, -1:].log()], 1), rows)]

    (found,) = _at_sites(last_row, data, _with_own(earlier), joined)
    *tables, log_root = found.split([*(table.shape[2] for table in tables), 1], 2)
    return tables, log_root.sum((1, 2))


def _at_sites(
    function: Callable[[Chunk], Sequence[Any]], data: Data, layout: SiteLayout, table: Tensor
) -> list[Any]:
    elements = partial(data.elements, members=table.shape[2])
    recorded = needs_grad(table, data.value, *layout.weights())
    return map_sites(function, layout, table, elements, recorded)
