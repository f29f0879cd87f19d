"""The log-weights that members bring to a step, and those that they take to the next.

Resampling cuts the path from the weights to later cycles. Giving each copy its parent's log w, less
that same number as a constant, changes no value and restores the gradient (Ścibior and Wood,
arXiv:2106.10314). So log-weights that are all zero must change no value anywhere in a step.
"""

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.faults import Faults, fault_if_any
from torch_letf.core.linalg import anomalies_of, finite_part
from torch_letf.core.modes import needs_grad
from torch_letf.step.types import Context, Diagnostics, Members, Outcome, Problem, Step


def or_weighed(informed: Tensor | None, problem: Problem) -> Tensor | None:
    """The entries or sites that values have ``informed``, and those with unequal log-weights."""
    if informed is None or problem.log_weights is None:
        return informed
    unequal = (problem.log_weights != 0).any(1)
    return informed | (unequal if informed.ndim == 1 else unequal[:, None])


def inherit_gradient(log_weights: Tensor, parents: Tensor, active: Tensor | None) -> Tensor:
    """Zeros ``(n, M)`` with the gradient of each member's parent's log-weight."""
    taken = log_weights.gather(1, parents)
    taken = taken if active is None else taken.where(active[..., 0], log_weights)
    zeros = finite_part(taken - taken.detach())
    return zeros - zeros.mean(1, keepdim=True)  # So that a gap adds nothing to the likelihood.


def with_equal_weights(
    stage: Step, name: str, problem: Problem, members: Members, context: Context
) -> Outcome:
    """Take a stage that sees only moments through log-weights that are zero but for a gradient."""
    refusal = (
        f"log_weights is given, but {name} does not weigh members; pass only an observation, or "
        "use Hybrid or a particle filter"
    )
    mean, excess, faults = _split_equal_weights(problem, context.batch, refusal)
    recorded = needs_grad(excess)
    if recorded:
        ensemble, predicted = (_tilt(x, excess) for x in members[:2])  # type: ignore[arg-type]
        members = members._replace(ensemble=ensemble, predicted=predicted)
    analysis, diagnostics = stage(problem._replace(log_weights=None), members, context)
    if recorded:  # The weights stay with the members, which therefore give the tilt back.
        analysis = analysis._replace(ensemble=_tilt(analysis.ensemble, -excess))
        diagnostics.carried = excess
    if diagnostics.log_likelihood is not None:
        diagnostics.log_likelihood = diagnostics.log_likelihood + mean + problem.log_offset
    diagnostics.faults += faults
    return analysis, diagnostics


def carry_through_gap(name: str, problem: Problem, gap: Diagnostics, batch: Batch) -> None:
    """For a filter that cannot act on log-weights alone. Equal ones ask nothing of it."""
    refusal = (
        f"observation is None, but {name} needs one; pass an Observation, with likelihood= for "
        "errors that are not Gaussian, or for log_weights alone use a particle filter"
    )
    mean, gap.carried, gap.faults = _split_equal_weights(problem, batch, refusal)
    gap.log_likelihood = mean + problem.log_offset


def _split_equal_weights(
    problem: Problem, batch: Batch, refusal: str
) -> tuple[Tensor, Tensor, Faults]:
    """The log-weights' mean and their excess over it. Unequal ones are refused, or flagged."""
    log_weights = problem.log_weights
    assert log_weights is not None
    unequal = (log_weights != 0).any(1)
    if not batch.traced and unequal.any():
        raise ValueError(refusal)
    log_weights = log_weights.masked_fill(unequal[:, None], 0.0)
    mean = log_weights.mean(1)
    return mean, log_weights - mean[:, None], fault_if_any(unequal, refusal)


def _tilt(values: Tensor, excess: Tensor) -> Tensor:
    """``(batch, M, N)`` with the moments that weights (1 + ``excess``) / M give, to first order."""
    shift = excess[..., None] * finite_part(anomalies_of(values.detach()))
    return values + (shift + shift.mean(1, keepdim=True)) / 2
