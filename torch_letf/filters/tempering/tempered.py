"""Any filter, applied to the likelihood in several shares."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import as_count, as_tensor
from torch_letf.core.faults import NO_FAULTS, Fault, affected, fault_if_any, only
from torch_letf.core.modes import may_be_true
from torch_letf.core.options import ESS_FRACTION, Option
from torch_letf.core.progress import LateBar
from torch_letf.core.warnings import Once
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.kalman import KalmanFilter
from torch_letf.filters.tempering import fit
from torch_letf.filters.tempering.checkpoint import Journal
from torch_letf.filters.wrapper import Wrapper
from torch_letf.localization import localizations_of
from torch_letf.step.evidence import evidence_of, layout_of
from torch_letf.step.failures.crashes import chosen, either, guarded, restored_where
from torch_letf.step.gate import Verdict, gated
from torch_letf.step.kalman import gaussian_data
from torch_letf.step.types import Members, Outcome, Step
from torch_letf.step.weights import largest_power, tempered

_LEAST = 1e-20  # Even so small a share drops the members of zero likelihood.


class Tempered(Wrapper):
    """A filter that assimilates the likelihood in shares, and evaluates the operator for each.

    With a simulator as the operator, ``Tempered(ESRF())`` is the ensemble smoother with multiple
    data assimilation (ES-MDA), or ensemble Kalman inversion. Its ``log_likelihood`` adds up the
    steps', its ``weights`` are the last step's, and ``log_weights`` go whole to the first. A gate
    acts anew in each step, twice as wide if there is no Kalman stage. `analyse` gives each step's
    share and fit, and a final fit far above the errors causes a `DivergenceWarning`.

    An entry that fails in a later step keeps the steps before it, and is flagged. An exception from
    a later step has their result as its ``ensemble``, and their sum as its ``share``.

    Args:
        letf: Any filter. Its own options act in every step.
        steps: A number of equal shares, or the shares themselves, which add up to 1. None lets each
            batch entry take the largest share that keeps ESS / M at ``target_ess`` at every site.
        target_ess: A numeric option.
        max_steps: With ``steps=None``, an entry takes all that is left in this step, and is flagged
            if that is more than it would have chosen.
        progress: Whether a call that takes some seconds shows a bar. None shows one on a terminal
            or in a notebook.
        checkpoint: A file that keeps the operator's results for one analysis. The same call then
            goes on from them, with the same draws. Another prior, data or settings are refused.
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
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(letf, **options)
        self.steps, self.target_ess, self.checkpoint = steps, target_ess, checkpoint
        self.max_steps, self.progress = as_count(max_steps, "max_steps"), progress

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "checkpoint" and not isinstance(value, str | os.PathLike | None):
            raise TypeError(f"checkpoint is {value!r:.60}; pass the path of a file")
        super().__setattr__(name, _checked(value) if name == "steps" else value)

    def _own_step(self, step: Step, members: Members) -> Outcome:
        journal = None
        if self.checkpoint is not None and step.observation is not None:
            journal = Journal(self.checkpoint, self, step, members)
            step = step._replace(operator=journal)
        with Once() if step.alone else nullcontext():  # An operator may warn in every step.
            outcome = super()._own_step(step, members)
        if journal and (failed := affected(outcome.faults, "broken", "stopped")) is not None:
            journal.forget_failure(failed)
        return outcome

    def run_stages(self, step: Step, members: Members) -> Outcome:
        if step.observation is None:
            raise ValueError(
                "observation is None, but Tempered has to evaluate the likelihood again; pass an "
                "Observation, with likelihood= for errors that are not Gaussian"
            )
        self.check_inside(step)
        whole = left = step.batch.full(1.0) if step.share is None else step.share
        found, fractions, log = None, self._fractions(), list[fit.Taken]()
        with LateBar(self.progress, "of the likelihood") as bar:
            for index, fraction in enumerate(fractions):
                try:
                    outcome = guarded(partial(self._share, left, fraction, index), step, members)
                except BaseException as error:
                    if found is not None:
                        _attach(error, step, found.members.ensemble, whole - left)
                    raise
                assert outcome.share is not None
                failed = affected(outcome.faults, "broken", "impossible", "stopped")
                going = left > 0
                if failed is not None:
                    going = going & ~failed
                found = (
                    outcome if found is None else _joined(found, outcome, left > 0, going, index)
                )
                if step.alone:
                    taken = outcome.share.detach() * going
                    log.append(fit.Taken(taken, outcome.residuals, outcome.rejected))
                left = (left - outcome.share).where(going, 0.0)
                if not may_be_true(left > 0):
                    break
                members, step = found.members, step._replace(log_weights=None)
                bar.show(left, whole)
        assert found is not None
        if not step.alone:
            return found
        found = fit.with_fit(found, log, len(fractions), fit.is_estimated(step))
        if self.bounds is not None:
            fit.report_clipping(found.members.ensemble, self.bounds, self, step.batch)
        robust = step.observation.likelihood is not None and not isinstance(self.letf, KalmanFilter)  # type: ignore[union-attr]
        return found._replace(residuals=None) if robust else found  # Its tails may be heavy.

    def _fractions(self) -> list[float | None]:
        """Each step's part of what is left. None is for the step to choose."""
        if self.steps is None:
            return [None] * (self.max_steps - 1) + [1.0]
        shares = [1.0] * self.steps if isinstance(self.steps, int) else list(self.steps)
        return [share / sum(shares[index:]) for index, share in enumerate(shares)]

    def _share(
        self, left: Tensor, fraction: float | None, index: int, step: Step, members: Members
    ) -> Outcome:
        """Step number ``index``. Its residuals are those before it and after it."""
        ungated, faults, verdict = step.data, NO_FAULTS, Verdict()
        if index > 0 and step.observation is not None and step.observation.gate is not None:
            # Weights cannot move members outwards, so a sound value looks worse as they narrow.
            width = 1 if any(isinstance(x, KalmanFilter) for x in self.modules()) else 2
            step, verdict = gated(step._replace(gated=False), members.predicted, width)
        if self.steps is None:
            wanted = self._largest(left, step, members)
            if fraction is not None:
                cause = "tempering took max_steps steps; raise that, or lower target_ess"
                faults = fault_if_any(Fault(wanted < 1, cause, "inexact"))
        share = left * (wanted if fraction is None else fraction)
        outcome = self.letf.run_step(step._replace(share=share, alone=False), members)

        score = outcome.log_likelihood
        if score is not None and verdict.cost is not None:
            score = score - share * verdict.cost
        both = None
        if step.alone:
            local = step.localization is not None or bool(localizations_of(self))
            both = fit.around(step._replace(share=share), ungated, members, outcome.members, local)
        return outcome._replace(
            share=share,
            log_likelihood=score,
            rejected=either(verdict.rejected, outcome.rejected),
            residuals=both,
            faults=outcome.faults + faults,
        )

    def _largest(self, left: Tensor, step: Step, members: Members) -> Tensor:
        """The largest fraction of what is ``left`` that keeps the ESS on target."""
        gaussian = isinstance(self.letf, KalmanFilter)
        if gaussian:
            gaussian_data(step)
        # A taper by correlation is widest at a share of zero.
        localization = self.letf.weight_localization() or step.localization
        layout = layout_of(step._replace(share=torch.zeros_like(left)), localization, members)
        local = evidence_of(step._replace(scored=False), members, layout, gaussian=gaussian)[0]
        target = step.batch.option(self, "target_ess")
        power = largest_power(tempered(local, left[:, None]), step.log_weights, target)
        return power.amin(1).clamp_min(_LEAST)


def _joined(before: Outcome, now: Outcome, tried: Tensor, took: Tensor, index: int) -> Outcome:
    """The outcome of one more step, which some entries have ``tried`` and fewer ``took``."""
    score, mask = before.log_likelihood, None if not may_be_true(~took) else took
    if score is not None and now.log_likelihood is not None:
        score = score + now.log_likelihood.where(took, 0.0)
    rejected = now.rejected
    if rejected is not None:
        earlier = torch.zeros_like(rejected) if before.rejected is None else before.rejected
        rejected = chosen(mask, rejected, earlier)
    faults = [
        x
        if x.kind == "inexact"
        else x._replace(kind="stopped", cause=f"in step {index + 1}, {x.cause}")
        for x in only(now.faults, tried)
    ]
    return before._replace(
        members=now.members if mask is None else restored_where(took, now.members, before.members),
        unspread=chosen(mask, now.unspread, before.unspread),
        log_weights=chosen(mask, now.log_weights, before.log_weights),
        log_likelihood=score,
        rejected=rejected,
        replaced=either(
            before.replaced, None if now.replaced is None else now.replaced & took[:, None]
        ),
        faults=(*before.faults, *faults),
    )


def _attach(error: Any, step: Step, ensemble: Tensor, share: Tensor) -> None:
    error.ensemble, error.share = step.batch.unflatten(ensemble), step.batch.unflatten(share)
    error.add_note(
        "Tempered had finished some steps. Their result is this exception's .ensemble, and their "
        "part of the likelihood its .share. With checkpoint=, the same call goes on from there."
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
