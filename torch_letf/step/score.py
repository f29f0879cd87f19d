"""A step's log-likelihood: of all values together, or of each given its neighbours before it.

The chain rule makes log p(y) the sum of log p(yⱼ given the values before it). A few members cannot
be conditioned on many values, so the local likelihood takes only those near yⱼ, weighed by the
taper (Vecchia's approximation). With a taper of 1 everywhere, the two are the same.
"""

from collections.abc import Callable
from contextvars import copy_context

import torch
from torch import Tensor

from torch_letf.core.linalg import solve_lower
from torch_letf.core.modes import needs_grad, traced
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.core.warnings import warn
from torch_letf.localization import Localization
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, SiteLayout
from torch_letf.localization.vecchia import earlier_values
from torch_letf.observation.errors import correlation_root
from torch_letf.solvers import kalman
from torch_letf.step.evidence import log_density_table, summed_by_site
from torch_letf.step.innovations import Data, _correlation, whitened, window
from torch_letf.step.types import Members, Step
from torch_letf.step.weights import log_mean_exp, tempered

_FADING = 0.05  # Below this taper, a neighbour's error counts only in part.


def is_local(step: Step, localization: Localization | None) -> bool:
    """Whether the step's log-likelihood is wanted, and is the local one."""
    wanted = step.scored and step.data is not None and step.data.value.shape[1] > 0
    return wanted and localization is not None and localization.local_likelihood


def gaussian_score(
    step: Step, localization: Localization | None, tables: list[Tensor], moderate: bool
) -> Tensor:
    """log ∫ N(y; h, R)^share N(h; mean, H P Hᵀ) dh, from standardised anomalies and innovations."""
    data, (size, count) = step.data, tables[0].shape[1:]
    assert data is not None
    if size == 0:
        return tables[0].sum((1, 2))
    share = step.batch.full(1.0) if step.share is None else step.share

    def negative_log_likelihood(chunk: Chunk) -> Tensor:
        (observed, innovation), log_root = whitened(data, chunk, *tables)
        power = chunk.of_entries(share)
        found = kalman.negative_log_likelihood(
            observed, innovation, power.view(-1, 1, 1) / (count - 1), moderate
        )
        return found if log_root is None else found + power * log_root

    constant = -data.log_constant() * share
    if not is_local(step, localization):
        return watched(
            constant - _at_sites(negative_log_likelihood, data, ONE_SITE, tables[0])[:, 0],
            step,
            count,
        )
    earlier = _earlier(step, localization)
    tables, log_root = _decorrelated(data, earlier, tables)

    def conditional(chunk: Chunk) -> Tensor:
        (observed, taper), innovation = window(tables[0], chunk), window(tables[1], chunk)[0]
        assert taper is not None
        gain = chunk.of_entries(share).view(-1, 1, 1) / (count - 1)
        return _conditional_energy(observed, innovation, taper.clamp_max(1), gain, moderate)

    local = _at_sites(conditional, data._replace(correlation=None), _with_own(earlier), tables[0])
    return constant - log_root * share - local.sum(1)


def _conditional_energy(y: Tensor, e: Tensor, taper: Tensor, c: Tensor, moderate: bool) -> Tensor:
    """−log p of the last value given the others, with their covariances to it tapered.

    A neighbour keeps the part τ of its anomalies, and the variance that it loses joins its error's.
    Unlike the covariance times a matrix of tapers, this is positive for any taper, and of low rank.
    """
    variance = (c * y * y).sum(2, keepdim=True).clamp_max(torch.finfo(y.dtype).max)
    unit = (1 + (1 - taper * taper) * variance).rsqrt()
    y, e = y * (taper * unit), e.where(taper > 0, 0.0) * unit
    return kalman.negative_log_likelihood(y, e, c, moderate) - kalman.negative_log_likelihood(
        y[:, :-1], e[:, :-1], c, moderate
    )


def local_weighted_score(step: Step, members: Members, localization: Localization | None) -> Tensor:
    """Σⱼ log Σᵢ wᵢⱼ p(yⱼ given member i), with weights wᵢⱼ from the neighbours before yⱼ."""
    data, predicted, earlier = step.data, members.predicted, _earlier(step, localization)
    assert data is not None
    assert predicted is not None
    assert step.observation is not None
    predicted = data.each_nearest(predicted)
    if step.observation.likelihood is not None:
        terms, constant = log_density_table(step, data, predicted, earlier)[0], step.batch.full(0.0)
    else:
        tables = data.standardised(predicted.mT - data.value.unsqueeze(2))
        (residuals,), log_root = _decorrelated(data, earlier, tables)
        terms, constant = residuals.square() / -2, -data.log_constant() - log_root
    if step.share is not None:
        terms, constant = tempered(terms, step.share[:, None]), constant * step.share
    given = summed_by_site(data._replace(correlation=None), terms, earlier, False)[0]
    if step.log_weights is not None:
        given = given + step.log_weights[:, None]
        constant = constant + log_mean_exp(step.log_weights)
    top = given.detach().amax(2, keepdim=True)
    given = (given - top).masked_fill(top == -torch.inf, 0.0)
    return constant + (log_mean_exp(given + terms) - log_mean_exp(given)).sum(1)


def watched(score: Tensor, step: Step, members: int) -> Tensor:
    """A score of all values together, whose gradient warns if they outnumber the members."""
    data = step.data
    if traced() or not score.requires_grad or data is None or data.value.shape[1] <= members:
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
        if grad is not None and (traced() or grad.any()):
            context.run(warn, message)

    if values > members:
        score.register_hook(check)
    return score


def _earlier(step: Step, localization: Localization | None) -> SiteLayout:
    assert localization is not None
    assert step.observation is not None
    return earlier_values(localization, step.observation, step.batch)


def _with_own(layout: SiteLayout) -> SiteLayout:
    """Each value as its own last neighbour."""

    def with_own(block: Block) -> Block:
        near = torch.cat([block.neighbours, block.components], 1)  # type: ignore[list-item]
        taper = torch.nn.functional.pad(block.taper, (0, 1), value=1.0)  # type: ignore[arg-type]
        return block._replace(neighbours=near, taper=taper)

    return layout._replace(blocks=[with_own(block) for block in layout.blocks])


def _decorrelated(
    data: Data, earlier: SiteLayout, tables: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    """Tables whose errors are independent, and the log of the factor that this divides out.

    Each row loses what the errors of its neighbours tell of its own. Their correlations are known
    and not sampled, so they only fade out at the taper's very end, to be continuous in the radius.
    """
    if data.correlation is None:
        return tables, tables[0].new_zeros(tables[0].shape[0])
    joined = torch.cat(tables, 2)

    def last_row(chunk: Chunk) -> Tensor:
        rows, taper = window(joined, chunk)
        assert taper is not None
        kept, correlation = (taper / _FADING).clamp_max(1), _correlation(data, chunk, taper)
        correlation = correlation * kept * kept.mT + torch.diag_embed(1 - kept[..., 0].square())
        root = correlation_root(to_float64(correlation))
        found = solve_lower(root, to_float64(rows.where(taper > 0, 0.0)))[:, -1]
        return cast_like(torch.cat([found, root[:, -1, -1:].log()], 1), rows)

    found = _at_sites(last_row, data, _with_own(earlier), joined)
    *tables, log_root = found.split([*(table.shape[2] for table in tables), 1], 2)
    return tables, log_root.sum((1, 2))


def _at_sites(
    function: Callable[[Chunk], Tensor], data: Data, layout: SiteLayout, table: Tensor
) -> Tensor:
    """A function's results ``(n, ...)`` for all chunks, as ``(batch, sites, ...)``."""
    (batch, _, count), results = table.shape, []
    for block in layout.blocks:
        recorded = needs_grad(table, data.value, block.taper)
        chunks = block.chunks(batch, data.elements(block, count), table, recorded)
        results.append([function(chunk) for chunk in chunks])
    return layout.by_site(results)
