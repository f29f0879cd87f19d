"""Members that blew up but are still finite, beside which the others would be lost in rounding."""

import math

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults, fault_if_any
from torch_letf.core.modes import capturing, may_be_true, traced
from torch_letf.core.tracing import Tensors, constant, patch, routine
from torch_letf.localization.sites import SiteLayout
from torch_letf.step.types import Members

_FAR = 1e3  # Times the members' median distance. Up to here, rounding costs three digits at most.


def has_light_members(log_weights: Tensor) -> Tensor | None:
    """The entries with a weight that is NaN, or small enough for `replace_far_members`, or None."""
    if capturing():
        return torch.ones_like(log_weights[:, 0, 0], dtype=torch.bool)
    least = math.log(torch.finfo(log_weights.dtype).eps / _FAR)
    if not traced() and (log_weights.numel() == 0 or log_weights.min().item() >= least):
        return None
    return ~(log_weights.amin((1, 2)) >= least)


def replace_far_members(
    members: Members, log_weights: Tensor, layout: SiteLayout, light: Tensor
) -> Members:
    """Put the heaviest member's value in place of one that is far out and too light to matter."""
    ensemble, eps = members.ensemble, torch.finfo(members.ensemble.dtype).eps
    by_component = log_weights if layout.site_of is None else log_weights[:, layout.site_of]

    def tame(values: Tensor, weights: Tensor) -> Tensor:
        best = weights.detach().argmax(-1, keepdim=True).expand(*values.shape[:-1], 1)
        heaviest = values.gather(-1, best)
        rows = values.detach().flatten(1, -2), weights.detach().expand_as(values).flatten(1, -2)
        (wild,) = wild_values(*rows, eps) if capturing() else constant(_wild, light, *rows, eps)
        return torch.where(wild.view(values.shape), heaviest, values)

    past = None if members.past is None else tame(members.past, by_component[:, :, None])
    return members._replace(ensemble=tame(ensemble.mT, by_component).mT, past=past)


def _wild(light: Tensor, values: Tensor, log_weights: Tensor, eps: float) -> Tensors:
    def none() -> Tensors:
        return [torch.zeros_like(values, dtype=torch.bool)]

    return patch(light, none, wild_values, (values, log_weights), eps)


@routine
def wild_values(values: Tensor, log_weights: Tensor, eps: float) -> Tensors:
    centre = values.gather(2, log_weights.argmax(2, keepdim=True))
    distance = (values - centre).abs()
    dead = log_weights <= math.log(torch.finfo(torch.float64).tiny)  # Padding may be the majority.
    middle = (values.shape[2] - 1 - dead.sum(2, keepdim=True)) // 2  # The heaviest is never dead.
    reach = distance.masked_fill(dead, torch.inf).sort(2).values.gather(2, middle)  # Deterministic.
    reach = reach.where(reach > 0, centre.abs()).clamp_min(torch.finfo(values.dtype).tiny)
    excess = distance.clamp_max(torch.finfo(values.dtype).max).log() - reach.log()
    return [(excess > math.log(_FAR)) & (excess + log_weights < math.log(eps))]


def check_member_range(anomalies: Tensor, predicted: Tensor, batch: Batch) -> tuple[Faults, bool]:
    """A Kalman stage has no weights to drop such a member by, so it is a fault.

    Args:
        anomalies: Of the predicted observations, in units of their errors, ``(batch, Ny, M)``.
        predicted: ``(batch, M, Ny)``.
        batch: Of the step.

    Returns:
        The faults, and whether the anomalies of the other entries are known to be moderate.
    """
    limit = 1 / (100 * torch.finfo(anomalies.dtype).eps)
    if anomalies.numel() == 0:
        return (), True
    if not batch.traced and torch.linalg.vector_norm(anomalies).item() <= limit:
        return (), True
    large = anomalies.detach().abs().amax(2, keepdim=True) > limit
    if not may_be_true(large):
        return (), True
    sizes = predicted.detach().mT.abs()
    distance = sizes - sizes.amin(2, keepdim=True)
    far, half = distance.amax(2, keepdim=True), sizes.shape[2] / 2
    # Most members differ, but by less than the rounding of the farthest.
    near, same = (x.to(sizes.dtype).sum(2, True) for x in (distance * limit < far, distance == 0))
    lost = (near > half) & (same <= half) & large

    def cause(entry: int) -> str:
        member = int((lost & (distance == far))[entry].any(0).nonzero()[0])
        return (
            f"member {member} lies so far out that the others are lost in its rounding; let the "
            "model return NaN for it, and pass replace_failed=True"
        )

    return fault_if_any(lost.flatten(1).any(1), cause), False
