"""Importance weights: their effective size, and tempering them."""

import math

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import capturing, needs_grad
from torch_letf.core.tracing import Tensors, constant, opaque, routine
from torch_letf.core.warnings import ONE_MEMBER, distrust

_SMALLEST_POWER = 1e-20
_SCAN = 32


def effective_size(weights: Tensor) -> Tensor:
    """1 / Σ wᵢ² of normalised weights ``(..., M)``: from 1 if one has it all, to M if equal."""
    return 1 / (weights * weights).sum(-1)


def log_mean_exp(terms: Tensor) -> Tensor:
    """log mean exp over the last dimension, with a finite gradient where all terms are −inf."""
    if not needs_grad(terms):
        return terms.logsumexp(-1) - math.log(terms.shape[-1])
    empty = terms.amax(-1) == -torch.inf
    total = terms.masked_fill(empty[..., None], 0.0).logsumexp(-1)
    return total.masked_fill(empty, -torch.inf) - math.log(terms.shape[-1])


def temper(log_likelihood: Tensor, power: Tensor) -> Tensor:
    """The log of likelihoods ``(..., M)`` to a ``power`` ``(...)``, with 0⁰ = 1."""
    power, zero = power[..., None], log_likelihood == -torch.inf
    tempered = log_likelihood.masked_fill(zero, 0.0) * power
    return tempered.masked_fill(zero & (power > 0), -torch.inf)


def largest_power(log_likelihood: Tensor, prior: Tensor | None, target: Tensor) -> Tensor:
    """The largest α in [0, 1] at which ESS / M is at least ``target``; 0 if there is none.

    Args:
        log_likelihood: ``(batch, sites, M)``.
        prior: Log-weights that are not tempered, ``(batch, M)``.
        target: ``(batch,)``.

    Returns:
        ``(batch, sites)``, with the gradient that keeps the ESS on target.
    """
    top = log_likelihood.detach().amax(2, keepdim=True)
    zero = log_likelihood == -torch.inf
    centred = (log_likelihood - top).masked_fill(zero, 0.0)
    # What does not change with α > 0. Zero weights are made finite, for a finite gradient.
    lowest = torch.finfo(centred.dtype).min / 4
    fixed = zero.to(centred.dtype) * lowest
    if prior is not None:
        fixed = fixed + prior[:, None].clamp_min(lowest)
    # A few roundings of slack, so that equal weights meet a target of 1.
    wanted = target[:, None] * centred.shape[2] * (1 - 4 * torch.finfo(centred.dtype).eps)
    scan = prior is not None
    if capturing():
        power, _ = power_search(fixed.detach(), centred.detach(), wanted.detach(), scan)
        return _follow_target(fixed, centred, wanted, power)
    power, slope = constant(_search, fixed, centred, wanted, scan)
    if not needs_grad(fixed, centred, wanted):
        return power
    surplus = effective_size(_weights(fixed, centred, power)) - wanted
    inside = (power > 0) & (power < 1) & (slope < 0)
    return power - ((surplus - surplus.detach()) / slope.where(inside, 1.0)).where(inside, 0.0)


def _follow_target(fixed: Tensor, centred: Tensor, wanted: Tensor, root: Tensor) -> Tensor:
    """The ``root``, with the derivatives of two Newton steps, which are right up to the third."""
    power, inside = root, (root > 0) & (root < 1)
    for _ in range(2):
        w = _weights(fixed, centred, power)
        slope = _slope(w, centred)
        moves = inside & (slope < 0)
        power = power - ((effective_size(w) - wanted) / slope.where(moves, 1.0)).where(moves, 0.0)
    return root + (power - power.detach())


def _slope(w: Tensor, centred: Tensor) -> Tensor:
    """Of the ESS, as α grows."""
    deviation = centred - (w * centred).sum(2, keepdim=True)
    return -2 * effective_size(w).square() * (w.square() * deviation).sum(2)


def _weights(fixed: Tensor, centred: Tensor, power: Tensor) -> Tensor:
    return torch.addcmul(fixed, centred, power[..., None]).softmax(2)


def _search(fixed: Tensor, centred: Tensor, wanted: Tensor, scan: bool) -> Tensors:
    return opaque(power_search, [centred[..., 0]] * 2, (fixed, centred, wanted), scan)


@routine
def power_search(fixed: Tensor, centred: Tensor, wanted: Tensor, scan: bool) -> Tensors:
    """α, and the slope of the ESS there."""

    def meets(power: Tensor) -> Tensor:
        return effective_size(_weights(fixed, centred, power)) >= wanted

    one = torch.ones_like(centred[..., 0])
    low, high = one * _SMALLEST_POWER, one
    if scan:  # With a prior the ESS need not fall as α grows, so look for its last crossing first.
        for point in range(1, _SCAN):
            low = low.masked_fill(meets(one * (point / _SCAN)), point / _SCAN)
        high = low + 1 / _SCAN
    # Bisect log α, because a sharp likelihood needs a very small one.
    for _ in range(30 if centred.dtype == torch.float32 else 56):
        middle = low.sqrt() * high.sqrt()
        enough = meets(middle)
        low, high = middle.where(enough, low), high.where(enough, middle)
    power = torch.where(meets(one), 1.0, low.where(meets(low), 0.0))
    return power, _slope(_weights(fixed, centred, power), centred)


def report_weights(log_weights: Tensor, source: object, batch: Batch) -> None:
    """Warn of entries in which one member has nearly all the weight, at most of the sites."""
    # In training, a poor encoder or model is meant to give poor weights now and then.
    if log_weights.requires_grad or log_weights.numel() == 0 or batch.traced:
        return
    if log_weights.max().item() <= math.log(0.999):
        return
    alone = log_weights.amax(2) > math.log(0.999)
    if (entries := 2 * alone.sum(1) > alone.shape[1]).any():
        distrust(type(source).__name__, batch.unflatten(entries), ONE_MEMBER)
