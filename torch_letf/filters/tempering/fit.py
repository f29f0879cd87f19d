"""How well a tempered analysis fits its data, from the predictions that its steps needed anyway."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_letf.core.batch import choose
from torch_letf.core.faults import Faults, fault_if_any
from torch_letf.core.linalg import anomalies_of, centred, identity, solve_positive, spread_of
from torch_letf.core.precision import cast_like, to_float64
from torch_letf.localization.sites import ONE_SITE, Chunk
from torch_letf.observation.operators import Located
from torch_letf.step.analysis import misfit_of
from torch_letf.step.bounds import Bounds
from torch_letf.step.innovations import Data, whiten
from torch_letf.step.types import Members, Problem

_RARITY = 3.72  # Standard deviations, which a sound fit exceeds once in 10,000 times at most.
_FAR = 6.0  # Errors, for a single value.
_PULL = 1.5  # Errors, times the share that a rejected value had until then.
_FIRST_STEP = 0.3  # Of its error recurs. It had the whole prior, over which h bends far more.


def is_estimated(problem: Problem) -> bool:
    """Whether the operator is the user's own function, which must not run more than it has to."""
    operator = None if problem.observation is None else problem.observation.operator
    return callable(operator) and not isinstance(operator, Located)


@torch.no_grad()
def around(problem: Problem, ungated: Any, members: Members, moved: Members, local: bool) -> Tensor:
    """The residuals before a step, with those that it rejects, and after it, ``(batch, 2, Ny)``."""
    data, predicted = problem.data, members.predicted
    assert data is not None
    assert predicted is not None
    assert problem.share is not None
    before = _residuals(data, predicted)
    if data is not ungated:
        alone = _residuals(ungated._replace(correlation=None), predicted)
        before = before.where(~before.isnan(), alone)
    if is_estimated(problem):
        after = _expected_residuals(data, predicted, problem.share, local)
    else:
        after = _residuals(data, problem.predictor.apply(moved.ensemble))
    return torch.stack([before, after], 1)


def _residuals(data: Data, predicted: Tensor) -> Tensor:
    """y − mean h(z) in units of the errors, ``(batch, Ny)``, and NaN where y is missing.

    Of correlated errors, each counts with the part that those before it do not explain.
    """
    if data.deviation is None:
        return torch.full_like(data.value, torch.nan)
    difference = data.value - predicted.mean(1)
    return _where_present(data, *_whitened(data, difference[..., None]))


def _expected_residuals(data: Data, predicted: Tensor, share: Tensor, local: bool) -> Tensor:
    """Those that a Kalman update by a ``share`` ``(batch,)`` would leave.

    A ``local`` update is not confined to the members' span, and may fit each value by itself.
    """
    if data.deviation is None or not data.value.numel():
        return torch.full_like(data.value, torch.nan)
    mean, anomalies = centred(predicted.mT, 2)
    spread, found = _whitened(data, anomalies, data.value[..., None] - mean)
    scaled = spread * (share[:, None, None] / (spread.shape[2] - 1)).sqrt()
    joint = cast_like(_updated(to_float64(scaled), to_float64(found)), found)
    apart = found / (1 + scaled.square().sum(2, keepdim=True))
    better = apart.square().sum(1, keepdim=True) < joint.square().sum(1, keepdim=True)
    return _where_present(data, apart.where(better, joint) if local else joint)


def _whitened(data: Data, *differences: Tensor) -> list[Tensor]:
    tables = data.standardised(*differences)
    whole = Chunk(ONE_SITE.blocks[0], 0, len(data.value), 0, 1)
    return whiten(data, whole, *tables)[0]


def _where_present(data: Data, column: Tensor) -> Tensor:
    return column[..., 0] if data.present is None else column[..., 0].where(data.present, torch.nan)


def _updated(scaled: Tensor, innovation: Tensor) -> Tensor:
    """(I + S Sᵀ)⁻¹ d, in the smaller of S's two dimensions."""
    size, members = scaled.shape[1:]
    if size <= members:
        return solve_positive(_lifted(scaled @ scaled.mT), innovation)
    weights = solve_positive(_lifted(scaled.mT @ scaled), scaled.mT @ innovation)
    return innovation - scaled @ weights


def _lifted(gram: Tensor) -> Tensor:
    """Plus the identity, or more where that would be lost in the rounding."""
    return gram + identity(gram.shape[1], gram) * (1 + 1e-14 * gram.amax((1, 2), keepdim=True))


class Taken(NamedTuple):
    """One step, with a share of zero in the entries that did not take it.

    Attributes:
        residuals: From `around`.
    """

    share: Tensor
    residuals: Any
    rejected: Tensor | None


def summarise(log: list[Taken], most: int, estimated: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Each step's share and fit ``(batch, 2, most)``, the last residuals, and rejections' pull.

    The next step's predictions tell the truth about a step. For the last there is only what was
    expected, corrected by how far off that was for the step before. So a single step whose
    residuals are ``estimated`` gets no fit.
    """
    shares = torch.stack([step.share for step in log], 1)
    final = torch.full_like(log[0].residuals[:, 1], torch.nan)
    had, pull, fits = torch.zeros_like(final), torch.zeros_like(final), []
    for index, (share, found, rejected) in enumerate(log):
        after, took = found[:, 1], share > 0
        if estimated and index > 0:
            trust = _FIRST_STEP if index == 1 else 1.0
            after = after + trust * _carried(log[index - 1].residuals, found)
        if index + 1 < len(log):
            after = choose(log[index + 1].share > 0, log[index + 1].residuals[:, 0], after)
        out = torch.zeros_like(after, dtype=torch.bool) if rejected is None else rejected
        had = had + share[:, None] * ~out
        pull = choose(took, (had * found[:, 0].abs()).where(out, 0.0), pull)
        final = choose(took, after.masked_fill(out, torch.nan), final)
        fits.append(misfit_of(final))
    known = ((shares > 0).sum(1, keepdim=True) > 1) | (not estimated)
    steps = torch.stack([shares, torch.stack(fits, 1).where(known, torch.nan)], 1)
    return torch.nn.functional.pad(steps, (0, most - len(log)), value=torch.nan), final, pull


def _carried(before: Tensor, now: Tensor) -> Tensor:
    """How far off one step's expectation was, in proportion to the next one's expected change."""
    then, size = (
        (x[:, 1] - x[:, 0]).nan_to_num(0.0).norm(dim=1, keepdim=True) for x in (before, now)
    )
    return (now[:, 0] - before[:, 1]).nan_to_num(0.0) * (size / then).nan_to_num(0.0).clamp_max(1)


def doubt_fit(found: Tensor, pull: Tensor) -> Faults:
    """Final residuals far above the errors, or else the ``pull`` of a rejected value."""
    sizes, count = found.abs().nan_to_num(0.0), (~found.isnan()).sum(1).to(found.dtype)
    total = sizes.square().sum(1)
    ninth = 2 / (9 * count.clamp_min(1))  # Wilson and Hilferty's quantile of a χ².
    limit = count * ((1 - ninth + _RARITY * ninth.sqrt()) ** 3).clamp_min(2)

    def misfit(entry: int) -> str:
        return (
            f"its fit is about {(total / count)[entry]:.3g} times the errors' variance, and "
            f"{_worst(sizes[entry])} errors off; check those values, the variance and the "
            "simulator, or use a gate, a wider prior, more steps or more members"
        )

    def pulled(entry: int) -> str:
        return (
            f"its gate rejected value {int(pull[entry].argmax())} only after it had moved "
            "the result; make the rejected values NaN, and repeat"
        )

    far = fault_if_any((total > limit) | (sizes > _FAR).any(1), misfit, "doubtful")
    return far or fault_if_any((pull > _PULL).any(1), pulled, "doubtful")


def doubt_clipping(ensemble: Tensor, bounds: Bounds) -> Faults:
    """Bounds that act after the fit has been judged, and will move the result far."""
    shift, spread = (bounds(ensemble) - ensemble).mean(1), spread_of(anomalies_of(ensemble))[:, 0]
    words = (
        "it fitted the data outside its bounds, and was then cut back to them; give the bounds "
        "to the filter inside"
    )
    return fault_if_any((shift.abs() > spread).any(1), words, "doubtful")


def _worst(sizes: Tensor) -> str:
    worst, index = sizes.topk(min(3, int((sizes > sizes.max() / 2).sum())))
    names, numbers = ", ".join(map(str, index.tolist())), ", ".join(f"{x:.3g}" for x in worst)
    return f"value {names} is {numbers}" if len(index) == 1 else f"values {names} are {numbers}"
