"""What follows the transform: relaxation, inflation, rejuvenation, jitter and bounds."""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, magnitude, spread_of
from torch_letf.core.noise import mixture
from torch_letf.step.moments import inflate
from torch_letf.step.types import Context, Diagnostics, Problem
from torch_letf.step.weightless import padding_of, with_strays, without

NEUTRAL = {"relaxation": 0.0, "inflation": 1.0, "rejuvenation": 0.0, "jitter": 0.0}
"""The value at which each of these options does nothing."""


def options_in_use(letf: Any) -> list[str]:
    used = []
    for name, neutral in NEUTRAL.items():
        value = getattr(letf, name)
        if not isinstance(value, float) or value != neutral:
            used.append(name)
    return used


def apply_spread(
    letf: Any, analysis: Tensor, problem: Problem, diagnostics: Diagnostics, context: Context
) -> Tensor:
    """The filter's options, applied in this order to ensembles ``(batch, M, Nz)``."""
    ensemble, used, batch = analysis, options_in_use(letf), context.batch
    absent = _absent(letf, problem, diagnostics) if used and used != ["inflation"] else None
    forecast = without(absent, diagnostics.forecast)
    if "relaxation" in used:
        ensemble = _relax(ensemble, forecast, batch.option(letf, "relaxation"))
    if "inflation" in used:
        ensemble = inflate(ensemble, batch.option(letf, "inflation"), context.fused)
    if "rejuvenation" in used:  # Equation 59.
        beta = batch.option(letf, "rejuvenation")
        ensemble = ensemble + mixture(anomalies_of(forecast), beta, batch)
    if "jitter" in used:
        # An increment that is mere rounding must not decide which draws other components get.
        least = torch.finfo(forecast.dtype).eps ** 0.25 * magnitude(anomalies_of(forecast), 1)
        increments = without(absent, analysis - diagnostics.forecast, analysis.new_zeros(()))
        noise = mixture(increments, batch.option(letf, "jitter"), batch, 1e-7, least)
        ensemble = ensemble + anomalies_of(noise)
    return ensemble if letf.bounds is None else letf.bounds(ensemble)


def _absent(letf: Any, problem: Problem, diagnostics: Diagnostics) -> Tensor | None:
    """The members that are no part of the forecast's spread."""
    padding, log_weights = padding_of(problem), diagnostics.log_weights
    if log_weights is None or any(getattr(part, "reach", 1) is None for part in letf.modules()):
        return padding
    return with_strays(padding, diagnostics.forecast, log_weights)


def _relax(ensemble: Tensor, forecast: Tensor, weight: Tensor) -> Tensor:
    """Make each component's spread (1 − r) σᵃ + r σᶠ, for r = ``weight``, ``(batch,)``."""
    anomalies = anomalies_of(ensemble)
    now, before = spread_of(anomalies), spread_of(anomalies_of(forecast))
    units = anomalies / now.where(now > 0, 1.0)
    return torch.addcmul(ensemble, units, (before - now) * weight[:, None, None])
