"""Noticing a transform that gives the members another shape than their weights ask for.

The mean and covariance may well be right. The next weights fall on the wrong shape, though, and
more members do not mend that.
"""

from torch import Tensor

from torch_letf.core.faults import Faults, fault_if_any
from torch_letf.core.linalg import hypot, magnitude
from torch_letf.step.weights import effective_size

_FEWEST = 100  # Members. With fewer, sampling error is the larger one.
_FREQUENCY = 2.0  # For each standard deviation. Skew, tails and a second mode all show at it.
_BIAS, _CHANCE = 0.2, 4.0  # The gap that is too large, and that times √ESS.
_CAUSE = (
    "its transform gives the members another shape than their weights ask for, as on a long tail "
    "or with two modes, and more members will not mend the bias of later analyses; use SIR(), or "
    "for few components ETPF() with its exact transport"
)


def doubt_shape(rows: Tensor, change: Tensor, size: int, log_weights: Tensor) -> Faults:
    """Of the first ``size`` ``rows`` ``(n, c, M)`` after their ``change``, unless in training."""
    if rows.shape[2] < _FEWEST or change.requires_grad:
        return ()
    weights = log_weights.softmax(1)
    limit = (_CHANCE * effective_size(weights).rsqrt()).clamp_min(_BIAS)
    gap = _gap(rows[:, :size], change[:, :size], weights[:, None])
    return fault_if_any(gap.amax(1) > limit, _CAUSE, "doubtful")


def _gap(rows: Tensor, change: Tensor, weights: Tensor) -> Tensor:
    """Between the characteristic functions of the weighted and the moved members, ``(n, d)``."""
    unit = magnitude(rows, 2)
    before = (rows - (rows * weights).sum(2, keepdim=True)) / unit
    # A spread that is all but gone has no shape, only the solvers' errors.
    spread = (before.square() * weights).sum(2, keepdim=True).sqrt().clamp_min(1e-3)
    before, after = (x * (_FREQUENCY / spread) for x in (before, before + change / unit))
    real = after.cos().mean(2) - (before.cos() * weights).sum(2)
    return hypot(real, after.sin().mean(2) - (before.sin() * weights).sum(2))
