"""How surprising each value is, and leaving out those beyond the observation's gate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_letf.core.linalg import hypot
from torch_letf.core.modes import may_be_true
from torch_letf.step.moments import mean_and_spread
from torch_letf.step.types import Context, Members, Problem
from torch_letf.step.weightless import padding_of, without

_FEW = 2048  # On so few numbers one slow pass is faster than a dozen quick ones.


class Verdict(NamedTuple):
    """What the gate found. The first two are as in `Diagnostics`.

    Attributes:
        cost: What the rejected values take off the log-likelihood, ``(batch,)``.
    """

    standardised_innovation: Tensor | None = None
    rejected: Tensor | None = None
    cost: Tensor | None = None


NO_VERDICT = Verdict()


def apply_gate(
    problem: Problem, members: Members, context: Context, width: float = 1
) -> tuple[Problem, Verdict]:
    """The problem with the values beyond its gate, times ``width``, missing.

    Such a value costs what one at the gate would. If it cost nothing, the likelihood would be
    highest for the settings that reject most.
    """
    observation, data, predicted = problem.observation, problem.data, members.predicted
    if problem.gated or observation is None or data is None or predicted is None:
        return problem, NO_VERDICT
    if data.deviation is None:
        return problem, Verdict(torch.full_like(data.value.detach(), torch.nan))
    gate, rejected, cost = observation.gate, None, None
    if gate is None and not context.scored:
        return problem, NO_VERDICT

    predicted = without(padding_of(problem), predicted)
    if not context.batch.traced and 0 < predicted.numel() <= _FEW and predicted.is_cpu:
        spread, mean = torch.std_mean(predicted, 1)
    else:
        mean, spread = mean_and_spread(predicted, context.fused)
    deviation = hypot(spread, data.deviation)
    if gate is not None:
        gate = gate * width
        rejected = (data.value - mean).abs() > gate * deviation
        rejected = rejected if data.present is None else rejected & data.present
        if may_be_true(rejected):
            data = data.without(rejected)
            at_gate = (deviation * math.sqrt(2 * math.pi)).log() + gate**2 / 2
            cost = at_gate.where(rejected, 0.0).sum(1)
            value = context.batch.unflatten(data.with_gaps())
            observation = observation.with_numbers(value)
        problem = problem._replace(observation=observation, data=data, gated=True)
    innovation = (data.value - mean) / deviation
    innovation = innovation if data.present is None else innovation.where(data.present, torch.nan)
    return problem, Verdict(innovation, rejected, cost)
