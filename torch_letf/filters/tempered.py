"""Any filter, applied to the likelihood in several shares."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import as_count, as_tensor
from torch_letf.core.modes import maybe
from torch_letf.core.options import ESS_FRACTION, Option
from torch_letf.core.progress import LateBar
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.kalman import KalmanFilter
from torch_letf.filters.wrapper import Wrapper
from torch_letf.step.evidence import evidence_of, layout_of
from torch_letf.step.failures import chosen, guarded, restored_where
from torch_letf.step.faults import Fault, affected, occurred, only
from torch_letf.step.kalman import gaussian_data
from torch_letf.step.values import Members, Outcome, Step
from torch_letf.step.weights import largest_power, tempered

_LEAST = 1e-20  # Even so small a share drops the members of zero likelihood.


class Tempered(Wrapper):
    """A filter that assimilates the likelihood in shares, and evaluates the operator for each.

    With a simulator as the operator, ``Tempered(ESRF())`` is the ensemble smoother with multiple
    data assimilation (ES-MDA), or ensemble Kalman inversion. Its ``log_likelihood`` adds up the
    steps', its ``weights`` are the last step's, and ``log_weights`` go whole to the first.

    Args:
        letf: Any filter. Its own options act in every step.
        steps: A number of equal shares, or the shares themselves, which add up to 1. None lets each
            batch entry take the largest share that keeps ESS / M at ``target_ess`` at every site.
        target_ess: A numeric option.
        max_steps: With ``steps=None``, an entry takes all that is left in this step, and is flagged
            if that is more than it would have chosen.
        progress: Whether a call that takes some seconds shows a bar. None shows one on a terminal
            or in a notebook.
        **options: Those of `EnsembleFilter`. They act once, after the last step.
    """

    _ranges = EnsembleFilter._ranges | {"target_ess": ESS_FRACTION}
    _shown = ("steps", "target_ess", "max_steps", *EnsembleFilter._shown)

    def __init__(
        self,
        letf: EnsembleFilter,
        steps: int | Sequence[float] | None = None,
        *,
        target_ess: Option = 0.5,
        max_steps: int = 100,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(letf, **options)
        self.steps, self.target_ess = steps, target_ess
        self.max_steps, self.progress = as_count(max_steps, "max_steps"), progress

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _checked(value) if name == "steps" else value)

    def run_stages(self, step: Step, members: Members) -> Outcome:
        if step.observation is None:
            raise ValueError(
                "observation is None, but Tempered has to evaluate the likelihood again; pass an "
                "Observation, with likelihood= for errors that are not Gaussian"
            )
        self.letf.check_localization(self.weight_localization())
        left = step.batch.full(1.0) if step.share is None else step.share
        whole, found = left, None
        with LateBar(self.progress, "of the likelihood") as bar:
            for fraction in self._fractions():
                outcome = guarded(partial(self._share, left, fraction), step, members)
                assert outcome.share is not None
                found = outcome if found is None else _joined(found, outcome, left > 0)
                left = left - outcome.share
                failed = affected(outcome.faults, "broken", "impossible")
                left = left if failed is None else left.masked_fill(failed, 0.0)
                if not maybe(left > 0):
                    break
                members, step = found.members, step._replace(log_weights=None)
                bar.show(left, whole)
        assert found is not None
        return found

    def _fractions(self) -> list[float | None]:
        """Each step's part of what is left. None is for the step to choose."""
        if self.steps is None:
            return [None] * (self.max_steps - 1) + [1.0]
        shares = [1.0] * self.steps if isinstance(self.steps, int) else list(self.steps)
        return [share / sum(shares[index:]) for index, share in enumerate(shares)]

    def _share(self, left: Tensor, fraction: float | None, step: Step, members: Members) -> Outcome:
        faults: tuple[Fault, ...] = ()
        if self.steps is None:
            wanted = self._largest(left, step, members)
            if fraction is not None:
                cause = "tempering took max_steps steps; raise that, or lower target_ess"
                faults = occurred(Fault(wanted < 1, cause, "inexact"))
        share = left * (wanted if fraction is None else fraction)
        outcome = self.letf.run_step(step._replace(share=share), members)
        return outcome._replace(share=share, faults=outcome.faults + faults)

    def _largest(self, left: Tensor, step: Step, members: Members) -> Tensor:
        """The largest fraction of what is ``left`` that keeps the ESS on target."""
        gaussian = isinstance(self.letf, KalmanFilter)
        if gaussian:
            gaussian_data(step)
        layout = layout_of(step, self.letf.weight_localization() or step.localization, members)
        local = evidence_of(step._replace(scored=False), members, layout, gaussian=gaussian)[0]
        target = step.batch.option(self, "target_ess")
        power = largest_power(tempered(local, left[:, None]), step.log_weights, target)
        return power.amin(1).clamp_min(_LEAST)


def _joined(before: Outcome, now: Outcome, going: Tensor) -> Outcome:
    """The outcome of one more step, which only the entries that are ``going`` took."""
    score, replaced = before.log_likelihood, before.replaced
    if score is not None and now.log_likelihood is not None:
        score = score + now.log_likelihood.where(going, 0.0)
    if now.replaced is not None:
        new = now.replaced & going[:, None]
        replaced = new if replaced is None else replaced | new
    some = maybe(~going)
    return before._replace(
        members=restored_where(~going, before.members, now.members) if some else now.members,
        unspread=chosen(~going, before.unspread, now.unspread) if some else now.unspread,
        log_weights=chosen(~going, before.log_weights, now.log_weights),
        log_likelihood=score,
        replaced=replaced,
        faults=before.faults + only(now.faults, going),
    )


def _checked(steps: Any) -> int | tuple[float, ...] | None:
    if steps is None:
        return None
    if isinstance(steps, Integral):
        return as_count(steps, "steps")
    shares = as_tensor(steps, "steps").detach().to("cpu", torch.float64)
    if shares.ndim != 1 or not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-3):
        raise ValueError(
            f"steps is {steps!r:.60}; pass a whole number, None, or positive shares that add up to "
            "1, such as the reciprocals of ES-MDA's factors"
        )
    return tuple(shares.tolist())
