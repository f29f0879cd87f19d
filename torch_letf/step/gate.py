"""How surprising each value is, and leaving out those beyond the observation's gate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import centred, spread_of
from torch_letf.core.modes import may_be_true, traced
from torch_letf.step.types import Step

_FEW = 2048  # On so few numbers one slow pass is faster than a dozen quick ones.


class Verdict(NamedTuple):
    """What the gate found. The first two are as in `Outcome`.

    Attributes:
        cost: What the rejected values take off the log-likelihood, ``(batch,)``.
    """

    surprise: Tensor | None = None
    rejected: Tensor | None = None
    cost: Tensor | None = None


def gated(step: Step, predicted: Tensor | None, width: float = 1) -> tuple[Step, Verdict]:
    """The step with the values beyond its gate, times ``width``, missing.

    Such a value costs what one at the gate would. If it cost nothing, the likelihood would be
    highest for the settings that reject most.
    """
    observation, data = step.observation, step.data
    if step.gated or observation is None or data is None or predicted is None:
        return step, Verdict()
    if data.deviation is None:
        return step, Verdict(torch.full_like(data.value.detach(), torch.nan))
    gate, rejected, cost = observation.gate, None, None
    if gate is None and not step.scored:
        return step, Verdict()
    spread, mean = _moments(predicted)
    deviation = spread.hypot(data.deviation)
    if gate is not None:
        gate = gate * width
        rejected = (data.value - mean).abs() > gate * deviation
        rejected = rejected if data.present is None else rejected & data.present
        if may_be_true(rejected):
            data = data.without(rejected)
            cost = ((deviation * math.sqrt(2 * math.pi)).log() + gate**2 / 2).where(rejected, 0.0)
            cost = cost.sum(1)
            value = step.batch.unflatten(data.value.where(data.present, torch.nan))  # type: ignore[arg-type]
            observation = observation.with_numbers(value)
    surprise = (data.value - mean) / deviation
    surprise = surprise if data.present is None else surprise.where(data.present, torch.nan)
    step = step._replace(observation=observation, data=data, gated=True)
    return step, Verdict(surprise, rejected, cost)


def _moments(predicted: Tensor) -> tuple[Tensor, Tensor]:
    """The members' standard deviation and mean, ``(batch, Ny)``."""
    if not traced() and 0 < predicted.numel() <= _FEW and predicted.is_cpu:
        return torch.std_mean(predicted, 1)
    mean, anomalies = centred(predicted.mT.contiguous(), 2)
    return spread_of(anomalies, 2).squeeze(2), mean.squeeze(2)
