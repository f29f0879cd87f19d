"""What an observation says about each member: its log-likelihood, at each site and in all."""

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults, fault_if_any
from torch_letf.core.linalg import all_finite, positive_root, rows_of
from torch_letf.core.modes import may_be_true, needs_grad
from torch_letf.core.precision import product
from torch_letf.localization import CorrelationLocalization
from torch_letf.localization.sites import ONE_SITE, Block, Chunk, SiteLayout, map_sites
from torch_letf.observation.likelihood import log_densities
from torch_letf.step.innovations import Data, whiten, window
from torch_letf.step.types import Context, Members, Problem
from torch_letf.step.weightless import padding_of, without


def layout_of(problem: Problem, members: Members, batch: Batch) -> SiteLayout:
    """The sites of the problem's localization."""
    localization = problem.localization
    if localization is None:
        return ONE_SITE
    if problem.observation is None:
        raise _unsplittable("log_weights alone")
    assert members.predicted is not None
    by_correlation = isinstance(localization, CorrelationLocalization)
    paired = members.predicted.shape[2] == problem.observation.value.shape[-1]
    if not paired and (by_correlation or problem.observation.locations is None):
        raise ValueError(
            "the operator does not give one number for each value, so localization cannot tell "
            "where the values are; use a Localization, and pass Observation(..., locations=...)"
        )
    if isinstance(localization, CorrelationLocalization):
        padding = padding_of(problem)
        ensemble, predicted = (without(padding, x) for x in (members.ensemble, members.predicted))
        return localization.layout_for(ensemble, predicted, _precision(problem, batch), batch)
    return localization.layout(problem.observation, batch)


def _precision(problem: Problem, batch: Batch) -> Tensor:
    """One over each error's deviation at the share. 0 if only a likelihood describes it."""
    if problem.data is None or problem.data.deviation is None:
        return batch.full(0.0)[:, None]
    if problem.share is None:
        return 1 / problem.data.deviation
    return positive_root(problem.share)[:, None] / problem.data.deviation


def evidence_of(
    problem: Problem,
    members: Members,
    context: Context,
    layout: SiteLayout,
    *,
    scored: bool = False,
    gaussian: bool = False,
) -> tuple[Tensor, Tensor | None, Faults]:
    """The members' log-likelihoods: equation 2, unless the observation has a likelihood.

    Args:
        problem: What to assimilate. Its share is not applied here.
        members: With their predicted observations.
        context: Of the step.
        layout: The sites.
        scored: Whether the second result is wanted.
        gaussian: Whether to use the Gaussian errors even if there is a likelihood.

    Returns:
        ``(batch, sites, M)``, tapered and up to a constant. Then ``(batch, M)``, with no taper and
        with the constant. And what failed.
    """
    data, predicted, constant = problem.data, members.predicted, None
    if data is None or predicted is None or problem.observation is None:
        nothing = torch.zeros_like(members.ensemble[..., 0].detach())
        return nothing[:, None], nothing if scored else None, ()
    predicted = data.each_nearest(predicted)
    if problem.observation.likelihood is not None and not gaussian:
        table, faults = log_density_table(problem, predicted, context, layout)
    else:
        (table,) = data.standardised(rows_of(predicted, context.batch) - data.value.unsqueeze(2))
        if data.correlation is not None:
            local = sum_by_site(data, table, layout, correlated=True)[0]
            if not scored:
                return local, None, ()
            whole, constant = sum_by_site(data, table, ONE_SITE, correlated=True)
            return local, whole[:, 0] + constant - data.log_constant()[:, None], ()
        moderate = not context.batch.traced and _is_moderate(table)
        table, least = (table * table * -0.5, 0.0) if moderate else _relative(table)
        constant, faults = least - data.log_constant()[:, None] if scored else None, ()

    total = table.sum(1) if scored or layout is ONE_SITE else None
    local = total[:, None] if layout is ONE_SITE else sum_by_site(data, table, layout, False)[0]  # type: ignore[index]
    if total is None or not scored:
        return local, None, faults
    return local, total if constant is None else total + constant, faults


def _is_moderate(residuals: Tensor) -> bool:
    """Whether they are few, and so small that their squares lose no digit that matters."""
    few = residuals.dtype == torch.float64 and residuals.numel() <= 2048
    return few and torch.linalg.vector_norm(residuals).item() < 100


def _relative(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """−r² / 2 for ``(n, k, M)``, less each row's largest; and the sum of those, ``(n, 1)``.

    Without that, one value that is far from all members would round away what the others say.
    """
    size = residuals.abs().clamp_max(torch.finfo(residuals.dtype).max / 4)
    least = size.detach().amin(2, keepdim=True)
    return (least - size) * torch.lerp(least, size, 0.5), (least * least).sum(1) / -2


def log_density_table(
    problem: Problem, predicted: Tensor, context: Context, layout: SiteLayout
) -> tuple[Tensor, Faults]:
    """The user's likelihood of each value for each member, ``(batch, Ny, M)``."""
    assert problem.observation is not None
    assert problem.data is not None
    batch, likelihood = context.batch, problem.observation.likelihood
    arguments = batch.unflatten(predicted), batch.unflatten(problem.data.with_gaps()[:, None])
    with context.autocast():
        table, joint = log_densities(likelihood, *arguments)  # type: ignore[arg-type]
    if joint and layout is not ONE_SITE:
        raise _unsplittable("a joint likelihood")
    table = batch.flatten(table, "likelihood", 2).mT.contiguous()
    if all_finite(table, batch):
        return table, ()
    invalid = ~(table < torch.inf)

    def cause(entry: int) -> str:
        member, value = invalid[entry].T.nonzero()[0].tolist()
        words = f"the likelihood of value {value} is NaN or inf for member {member}"
        return f"{words}; keep its parameters valid"

    entries = invalid.flatten(1).any(1)
    return table.masked_fill(entries[:, None, None], 0.0), fault_if_any(entries, cause)


def sum_by_site(data: Data, table: Tensor, layout: SiteLayout, correlated: bool) -> list[Tensor]:
    """Tapered sums of log densities, or of correlated residuals' with the constants left out."""

    def local(chunk: Chunk) -> list[Tensor]:
        if correlated:
            (residuals,), log_root = whiten(data, chunk, table)
            terms, least = _relative(residuals)
            return [terms.sum(1), least[:, 0] if log_root is None else least[:, 0] - log_root]
        if chunk.block.weigh is not None:
            return [_weighed(chunk.block.weigh(chunk), table[chunk.first : chunk.last])]
        (terms,), taper = window(chunk, table)
        if taper is None:
            return [terms.sum(1)]
        zero = terms.isneginf()  # Times a taper it would be NaN, or have such a gradient.
        total = (terms.masked_fill(zero, 0.0) * taper).sum(1)
        return [total.masked_fill((zero & (taper > 0)).any(1), -torch.inf)]

    def elements(block: Block) -> int:
        return data.elements(block, table.shape[2] if correlated or not block.weigh else 8)

    return map_sites(local, layout, table, elements, needs_grad(table, *layout.weights()))


def _weighed(weights: Tensor, terms: Tensor) -> Tensor:
    """The sums for sites that all see the same ``(entries, Ny, M)``, as one product."""
    zero = terms.isneginf()
    total = product(weights, terms.masked_fill(zero, 0.0)).flatten(0, 1)
    if may_be_true(zero):
        excluded = product(weights.detach(), zero.to(weights.dtype)).flatten(0, 1) > 0
        return total.masked_fill(excluded, -torch.inf)
    return total


def _unsplittable(what: str) -> ValueError:
    return ValueError(
        f"localization cannot split {what} by place; pass an Observation with variance=, "
        "covariance= or an elementwise likelihood, or drop the localization"
    )
