"""The paper's method as plain functions. They are the definition of what the filters compute.

The numbers of the equations are those of the paper, arXiv:1608.08179. It keeps members in columns
and this library keeps them in rows, so its Zᵃ = Zᶠ D is ``D.mT @ forecast`` here.

All functions take any batch shape: an ensemble is ``(..., M, Nz)``, weights are ``(..., M)`` and D
is ``(..., M, M)``. Localization, gaps and failed members are left to the modules.
"""

import torch
from torch import Tensor

from torch_letf.core import checks
from torch_letf.core.arrays import ArrayLike, as_ensemble, at_least_float32
from torch_letf.core.batch import Batch, checked_generator
from torch_letf.core.linalg import anomalies_of, centred, identity, random_rotation, rotate
from torch_letf.core.noise import mixture
from torch_letf.core.options import NON_NEGATIVE, POSITIVE, choice
from torch_letf.core.precision import cast_like, product, to_float64, without_autocast
from torch_letf.core.scope import scope_for
from torch_letf.core.tracing import differentiable_once
from torch_letf.solvers import kalman
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.netf import ROTATIONS, times_optimal_root, times_symmetric_root
from torch_letf.solvers.reach import REACH, as_reach, within_reach
from torch_letf.solvers.riccati import Correction, Riccati, as_correction
from torch_letf.solvers.roots import inverse_root
from torch_letf.solvers.sinkhorn import Sinkhorn
from torch_letf.solvers.transport import Transport, as_transport

__all__ = [
    "apply_transform",
    "esrf",
    "etpf",
    "importance_weights",
    "inflate",
    "netf",
    "rejuvenate",
    "second_order_etpf",
]


def importance_weights(predicted: ArrayLike, value: ArrayLike, variance: ArrayLike) -> Tensor:
    """wᵢ = ŵᵢ / Σⱼ ŵⱼ, where ŵᵢ = exp(−½ (h(zᵢ) − y)ᵀ R⁻¹ (h(zᵢ) − y)): equations 2 and 7.

    Args:
        predicted: h(z) for each member, ``(..., M, Ny)``.
        value: y, ``(..., Ny)``.
        variance: The diagonal of R: a number, or like ``value``.

    Returns:
        w, ``(..., M)``.
    """
    predicted = as_ensemble(predicted, "predicted")
    hz, y, deviation = checks.as_gaussian(predicted, value, variance)
    distance = ((hz - y) / deviation).abs()
    # r² less its least, so that one value far from all members does not round the others away.
    least = distance.detach().amin(-2, keepdim=True)
    log_likelihood = -((distance - least) * (distance + least)).sum(-1) / 2
    return log_likelihood.softmax(-1).to(predicted.dtype)


def etpf(ensemble: ArrayLike, weights: ArrayLike, transport: Transport | None = None) -> Tensor:
    """The D ≥ 0 with the least J(D) = Σᵢⱼ dᵢⱼ ‖zᵢ − zⱼ‖²: equation 8.

    Its columns sum to 1, and its rows to Mw: equations 6 and 9.

    Args:
        ensemble: The forecast.
        weights: w. They are normalised here.
        transport: `Exact` by default. `Sinkhorn` adds the entropy of equations 48 to 55.
    """
    ensemble = as_ensemble(ensemble)
    checks.as_normalised_weights(weights, Batch(at_least_float32(ensemble)))
    return as_transport(transport, Exact)(ensemble, weights)


def second_order_etpf(
    ensemble: ArrayLike,
    weights: ArrayLike,
    transport: Transport | None = None,
    riccati: Correction | None = None,
) -> Tensor:
    """D + Δ, for the ETPF's D and the symmetric Δ with A = BΔ + ΔBᵀ + Δ²: equations 28 and 43.

    Here B = D − w1ᵀ and A = M (W − wwᵀ) − BBᵀ, with W = diag(w): equation 42.

    Args:
        ensemble: The forecast.
        weights: w. They are normalised here.
        transport: `Sinkhorn` with λ = 40 by default.
        riccati: `Riccati` by default. `EulerRiccati` integrates equation 44 as the paper does.
    """
    D = etpf(ensemble, weights, as_transport(transport, Sinkhorn))
    riccati = as_correction(riccati, Riccati)
    plain = type(riccati).forward is Correction.forward  # A user's own need not take the ensemble.
    return riccati(D, weights, ensemble=ensemble) if plain else riccati(D, weights)


def netf(
    ensemble: ArrayLike,
    weights: ArrayLike,
    rotation: str = "optimal",
    *,
    reach: float | None = REACH,
    generator: torch.Generator | None = None,
) -> Tensor:
    """D = w1ᵀ + Δ Q, where Δ = √M (W − wwᵀ)^½ and Q is orthogonal: equations 33 and 37.

    Args:
        ensemble: The forecast.
        weights: w. They are normalised here.
        rotation: Q. ``"optimal"`` is U Vᵀ from the singular value decomposition of Δ Ẑ Ẑᵀ, where Ẑ
            holds the anomalies: equations 35 and 36. ``"symmetric"`` is the identity, and
            ``"random"`` is uniformly distributed.
        reach: As in `NETF`. None is the paper as printed.
        generator: The source of a random Q.
    """
    ensemble, rotation = as_ensemble(ensemble), choice(rotation, "rotation", ROTATIONS)
    reach = as_reach(reach, rotation)
    batch, M = Batch(at_least_float32(ensemble)), ensemble.shape[-2]
    Z = anomalies_of(batch.flatten(batch.like, "ensemble", 2))
    w, log_w = checks.as_normalised_weights(weights, batch)
    deviations = identity(M, w) - w[:, :, None]  # Those of the identity. They leave Δ as it is.
    with without_autocast(batch.device):
        if rotation == "optimal":
            Delta_Q = times_optimal_root(deviations, log_w, Z.mT, within_reach(Z, w, reach).mT)
        else:
            Delta_Q = times_symmetric_root(deviations, log_w)
        if rotation == "random":
            Q = scope_for(batch.like, generator).draw_once("Q", lambda x: random_rotation(x, M))
            Delta_Q = rotate(Delta_Q, Q)
    return batch.unflatten(differentiable_once(w[:, :, None] + Delta_Q)).to(ensemble.dtype)


def esrf(predicted: ArrayLike, value: ArrayLike, variance: ArrayLike) -> Tensor:
    """D = T + T² Y e 1ᵀ, where T = (I + Y Yᵀ)^(−½): the ensemble square root filter.

    Y holds the anomalies of h(z), and e is y less the mean of h(z), both divided by √((M − 1) R).
    The arguments are those of `importance_weights`.
    """
    predicted = as_ensemble(predicted, "predicted")
    batch, M = Batch(predicted), predicted.shape[-2]
    given = checks.as_gaussian(predicted, value, variance)
    hz, y, deviation = (to_float64(x.reshape(batch.size, *x.shape[-2:])) for x in given)
    mean, anomalies = centred(hz)
    Y, e = (x / (deviation * (M - 1) ** 0.5) for x in (anomalies, y - mean))
    T = inverse_root(Y @ Y.mT, mild=False)
    D = kalman.mend_stiff(T + T @ T @ Y @ e.mT, Y.mT, e.mT, given[0].dtype)
    return batch.unflatten(differentiable_once(cast_like(D, predicted)))


def apply_transform(ensemble: ArrayLike, D: ArrayLike) -> Tensor:
    """The analysis zⱼᵃ = Σᵢ zᵢᶠ dᵢⱼ: equations 5 and 16. The columns of D must sum to 1."""
    ensemble = as_ensemble(ensemble)
    batch = Batch(at_least_float32(ensemble))
    D = checks.as_transform_of(D, batch)
    # D's rounding times a large mean would swamp the anomalies, so the mean is kept apart.
    mean, anomalies = centred(batch.flatten(batch.like, "ensemble", 2))
    with without_autocast(batch.device):
        return batch.unflatten(mean + product(D.mT, anomalies)).to(ensemble.dtype)


def inflate(ensemble: ArrayLike, factor: ArrayLike) -> Tensor:
    """zⱼ → z̄ + factor (zⱼ − z̄), for a ``factor`` that broadcasts to the batch."""
    ensemble = as_ensemble(ensemble)
    batch = Batch(at_least_float32(ensemble))
    factor = batch.unflatten(checks.as_option(factor, "factor", POSITIVE, batch))[..., None, None]
    return batch.like.addcmul(anomalies_of(batch.like), factor - 1).to(ensemble.dtype)


def rejuvenate(
    analysis: ArrayLike,
    forecast: ArrayLike,
    beta: ArrayLike,
    *,
    generator: torch.Generator | None = None,
) -> Tensor:
    """zⱼᵃ → zⱼᵃ + Σᵢ (zᵢᶠ − z̄ᶠ) β ξᵢⱼ / √(M − 1), with standard normal ξ: equation 59.

    Args:
        analysis: zᵃ.
        forecast: zᶠ, of the same shape.
        beta: β, which broadcasts to the batch.
        generator: The source of ξ.
    """
    analysis = as_ensemble(analysis, "analysis")
    batch = Batch(at_least_float32(analysis), checked_generator(generator))
    anomalies = anomalies_of(checks.as_forecast(forecast, batch))
    with without_autocast(batch.device):
        noise = mixture(anomalies, checks.as_option(beta, "beta", NON_NEGATIVE, batch), batch)
    return batch.guard_draws(batch.like + batch.unflatten(noise)).to(analysis.dtype)
