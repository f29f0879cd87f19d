"""What an observation says about each member: its log-likelihood, at each site and in all."""

import torch
from torch import Tensor

from torch_letf.core.faults import NO_FAULTS, Fault, Faults, fault_if_any
from torch_letf.core.linalg import all_finite, positive_root, rows_of
from torch_letf.core.modes import may_be_true, needs_grad, traced
from torch_letf.core.precision import product
from torch_letf.localization import CorrelationLocalization, Localization
from torch_letf.localization.sites import ONE_SITE, Chunk, SiteLayout
from torch_letf.observation.likelihood import log_densities
from torch_letf.step.innovations import Data, whitened, window
from torch_letf.step.types import Members, Step


def layout_of(step: Step, localization: Localization | None, members: Members) -> SiteLayout:
    if localization is None:
        return ONE_SITE
    if step.observation is None:
        raise _unsplittable("log_weights alone")
    if isinstance(localization, CorrelationLocalization):
        assert members.predicted is not None
        return localization.layout_for(
            members.ensemble, members.predicted, _precision(step), step.batch
        )
    return localization.layout(step.observation, step.batch)


def _precision(step: Step) -> Tensor:
    """One over each error's deviation at the step's share. 0 if only a likelihood describes it."""
    if step.data is None or step.data.deviation is None:
        return step.batch.full(0.0)[:, None]
    if step.share is None:
        return 1 / step.data.deviation
    return positive_root(step.share)[:, None] / step.data.deviation


def evidence_of(
    step: Step, members: Members, layout: SiteLayout, *, gaussian: bool
) -> tuple[Tensor, Tensor | None, Faults]:
    """The members' log-likelihoods.

    Args:
        step: What to assimilate. Its share is not applied here.
        members: With their predicted observations.
        layout: The sites.
        gaussian: Whether to use the Gaussian errors even if there is a likelihood.

    Returns:
        ``(batch, sites, M)``, tapered and up to a constant. If the step is scored, ``(batch, M)``
        with no taper and with the constant. And what failed.
    """
    data, predicted = step.data, members.predicted
    if data is None or predicted is None or step.observation is None:
        nothing = torch.zeros_like(members.ensemble[..., 0].detach())
        return nothing[:, None], nothing if step.scored else None, ()
    faults, constant, predicted = NO_FAULTS, None, data.each_nearest(predicted)
    if step.observation.likelihood is not None and not gaussian:
        table, faults = log_density_table(step, data, predicted, layout)
    else:
        (table,) = data.standardised(rows_of(predicted) - data.value.unsqueeze(2))
        if data.correlation is not None:
            local = summed_by_site(data, table, layout, correlated=True)[0]
            if not step.scored:
                return local, None, faults
            whole, constant = summed_by_site(data, table, ONE_SITE, correlated=True)
            return local, whole[:, 0] + constant - data.log_constant()[:, None], faults
        table, least = (table * table * -0.5, 0.0) if _is_moderate(table) else _relative(table)
        constant = least - data.log_constant()[:, None] if step.scored else None

    total = table.sum(1) if step.scored or layout is ONE_SITE else None
    local = total[:, None] if layout is ONE_SITE else summed_by_site(data, table, layout, False)[0]  # type: ignore[index]
    if total is None or not step.scored:
        return local, None, faults
    return local, total if constant is None else total + constant, faults


def _is_moderate(residuals: Tensor) -> bool:
    """Whether they are few, and so small that their squares lose no digit that matters."""
    few = not traced() and residuals.dtype == torch.float64 and residuals.numel() <= 2048
    return few and torch.linalg.vector_norm(residuals).item() < 100


def _relative(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """−r² / 2 for ``(n, k, M)``, less each row's largest; and the sum of those, ``(n, 1)``.

    Without that, one value that is far from all members would round away what the others say.
    """
    size = residuals.abs().clamp_max(torch.finfo(residuals.dtype).max / 4)
    least = size.detach().amin(2, keepdim=True)
    return (least - size) * torch.lerp(least, size, 0.5), (least * least).sum(1) / -2


def log_density_table(
    step: Step, data: Data, predicted: Tensor, layout: SiteLayout
) -> tuple[Tensor, Faults]:
    assert step.observation is not None
    assert step.observation.likelihood is not None
    batch = step.batch
    value = data.value if data.present is None else data.value.where(data.present, torch.nan)
    arguments = batch.unflatten(predicted), batch.unflatten(value[:, None])
    with step.autocast():
        table, joint = log_densities(step.observation.likelihood, *arguments)
    if joint and layout is not ONE_SITE:
        raise _unsplittable("a joint likelihood")
    table, faults = batch.flatten(table, "likelihood", 2), NO_FAULTS
    if not all_finite(table):
        marks = ~(table < torch.inf)
        cause = "the likelihood of value {column} is NaN or inf for member {member}"
        fault = Fault(marks.flatten(1).any(1), f"{cause}; keep its parameters valid", marks=marks)
        table, faults = table.masked_fill(fault.entries[:, None, None], 0.0), fault_if_any(fault)
    return table.mT.contiguous(), faults


def summed_by_site(
    data: Data, table: Tensor, layout: SiteLayout, correlated: bool
) -> tuple[Tensor, Tensor]:
    """Tapered sums of log densities, or of correlated residuals' with the constants left out."""

    def local(chunk: Chunk) -> tuple[Tensor, Tensor]:
        if correlated:
            (residuals,), log_root = whitened(data, chunk, table)
            terms, least = _relative(residuals)
            return terms.sum(1), least[:, 0] if log_root is None else least[:, 0] - log_root
        if chunk.block.weigh is not None:
            return _weighed(chunk.block.weigh(chunk), table[chunk.first : chunk.last])
        terms, taper = window(table, chunk)
        if taper is None:
            return terms.sum(1), terms[:, :0, 0].sum(1)
        zero = terms.isneginf()  # Times a taper it would be NaN, or have such a gradient.
        total = (terms.masked_fill(zero, 0.0) * taper).sum(1)
        return total.masked_fill((zero & (taper > 0)).any(1), -torch.inf), total[:, 0]

    results = []
    for block in layout.blocks:
        elements = data.elements(block, table.shape[2] if correlated or not block.weigh else 8)
        chunks = block.chunks(table.shape[0], elements, table, needs_grad(table, block.taper))
        results.append([local(chunk) for chunk in chunks])
    sums, constants = ([[chunk[i] for chunk in block] for block in results] for i in (0, 1))
    return layout.by_site(sums), layout.by_site(constants)


def _weighed(weights: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The sums for sites that all see the same ``(entries, Ny, M)``, as one product."""
    zero = terms.isneginf()
    total = product(weights, terms.masked_fill(zero, 0.0)).flatten(0, 1)
    if may_be_true(zero):
        excluded = product(weights.detach(), zero.to(weights.dtype)).flatten(0, 1) > 0
        return total.masked_fill(excluded, -torch.inf), total[:, 0]
    return total, total[:, 0]


def _unsplittable(what: str) -> ValueError:
    return ValueError(
        f"localization cannot split {what} by place; pass an Observation with variance=, "
        "covariance= or an elementwise likelihood, or drop the localization"
    )
