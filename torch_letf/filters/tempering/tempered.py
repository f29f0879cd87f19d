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
from torch_letf.core.batch import Batch, choose, union
from torch_letf.core.faults import Fault, Faults, affected, fault_if_any, restrict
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
from torch_letf.step.failures.crashes import choose_members
from torch_letf.step.gate import NO_VERDICT, apply_gate
from torch_letf.step.kalman import gaussian_data
from torch_letf.step.types import Context, Members, Outcome, Problem
from torch_letf.step.update import update, with_finite_members
from torch_letf.step.weights import largest_power, temper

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
    _needs_observation = True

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

    def _update(self, problem: Problem, members: Members, context: Context) -> Outcome:
        journal = None
        if self.checkpoint is not None and problem.observation is not None:
            journal = Journal(self.checkpoint, self, problem, members, context)
            problem = problem._replace(predictor=problem.predictor._replace(apply=journal))
        with Once() if context.alone else nullcontext():  # An operator may warn in every step.
            analysis, diagnostics = update(self, problem, members, context)
        if journal and (failed := affected(diagnostics.faults, "broken", "stopped")) is not None:
            journal.forget_failure(failed)
        return analysis, diagnostics

    def _move(self, problem: Problem, members: Members, context: Context) -> Outcome:
        self._check_inside(problem)
        whole = left = context.batch.full(1.0) if problem.share is None else problem.share
        found, fractions = None, self._fractions()
        log: list[fit.Taken] = []
        with LateBar(self.progress, "of the likelihood") as bar:
            for index, fraction in enumerate(fractions):
                try:
                    step = partial(self._take_share, left, fraction, index)
                    moved, now = with_finite_members(step, problem, members, context)
                except BaseException as error:
                    if found is not None:
                        _attach(error, context.batch, found[0].ensemble, whole - left)
                    raise
                taken, now.tempering = now.tempering or {}, None
                failed = affected(now.faults, "broken", "impossible", "stopped")
                going = left > 0 if failed is None else (left > 0) & ~failed
                if context.alone:
                    share = taken["share"].detach() * going
                    log.append(fit.Taken(share, taken["residuals"], now.rejected))
                found = (
                    (moved, now)
                    if found is None
                    else _join(found, (moved, now), left > 0, going, index)
                )
                left = (left - taken["share"]).where(going, 0.0)
                if not may_be_true(left > 0):
                    break
                members, carried = found[0], found[1].carried
                problem = problem._replace(log_weights=carried, log_offset=0.0, unseen=True)
                bar.show(left, whole)
        assert found is not None
        if context.alone:
            self._judge(found, log, problem)
        return found

    def _fractions(self) -> list[float | None]:
        """Each step's part of what is left. None is for the step to choose."""
        if self.steps is None:
            return [None] * (self.max_steps - 1) + [1.0]
        shares = [1.0] * self.steps if isinstance(self.steps, int) else list(self.steps)
        return [share / sum(shares[index:]) for index, share in enumerate(shares)]

    def _take_share(
        self,
        left: Tensor,
        fraction: float | None,
        index: int,
        problem: Problem,
        members: Members,
        context: Context,
    ) -> Outcome:
        """Step number ``index``. It reports its share, and the residuals before it and after it."""
        ungated, verdict = problem.data, NO_VERDICT
        faults: Faults = ()
        if index > 0 and problem.observation is not None and problem.observation.gate is not None:
            # Weights cannot move members outwards, so a sound value looks worse as they narrow.
            width = 1 if any(isinstance(x, KalmanFilter) for x in self.modules()) else 2
            problem, verdict = apply_gate(problem._replace(gated=False), members, context, width)
        if self.steps is None:
            wanted = self._largest(left, problem, members, context)
            if fraction is not None:
                cause = "tempering took max_steps steps; raise that, or lower target_ess"
                faults = fault_if_any(wanted < 1, cause, "inexact")
        share = left * (wanted if fraction is None else fraction)
        problem = problem._replace(share=share)
        moved, diagnostics = self.letf._step(problem, members, context._replace(alone=False))

        if diagnostics.log_likelihood is not None and verdict.cost is not None:
            diagnostics.log_likelihood = diagnostics.log_likelihood - share * verdict.cost
        diagnostics.rejected = union(verdict.rejected, diagnostics.rejected)
        diagnostics.faults, diagnostics.tempering = diagnostics.faults + faults, {"share": share}
        if context.alone:
            local = problem.localization is not None or bool(localizations_of(self))
            diagnostics.tempering["residuals"] = fit.around(problem, ungated, members, moved, local)
        return moved, diagnostics

    def _largest(
        self, left: Tensor, problem: Problem, members: Members, context: Context
    ) -> Tensor:
        """The largest fraction of what is ``left`` that keeps the ESS on target."""
        gaussian = isinstance(self.letf, KalmanFilter)
        if gaussian:
            gaussian_data(problem)
        # A taper by correlation is widest at a share of zero.
        localization = self.letf._weight_localization() or problem.localization
        widest = problem._replace(share=torch.zeros_like(left), localization=localization)
        layout = layout_of(widest, members, context.batch)
        local = evidence_of(problem, members, context, layout, gaussian=gaussian)[0]
        target = context.batch.option(self, "target_ess")
        power = largest_power(temper(local, left[:, None]), problem.log_weights, target)
        return power.amin(1).clamp_min(_LEAST)

    def _judge(self, outcome: Outcome, log: list[fit.Taken], problem: Problem) -> None:
        """Report each step's share and fit, and any doubt about the result."""
        (analysis, diagnostics), estimated = outcome, fit.is_estimated(problem)
        steps, residuals, pull = fit.summarise(log, len(self._fractions()), estimated)
        diagnostics.tempering, doubts = {"steps": steps}, tuple[Fault, ...]()
        if self.bounds is not None:
            doubts += fit.doubt_clipping(analysis.ensemble, self.bounds)
        # A likelihood of the user's own may have heavy tails.
        if problem.observation.likelihood is None or isinstance(self.letf, KalmanFilter):  # type: ignore[union-attr]
            if (stopped := affected(diagnostics.faults, "stopped")) is not None:
                residuals = residuals.masked_fill(stopped[:, None], torch.nan)  # It has a warning.
            doubts += fit.doubt_fit(residuals, pull)
        diagnostics.faults += doubts


def _join(before: Outcome, step: Outcome, tried: Tensor, took: Tensor, index: int) -> Outcome:
    """The outcome of one more step, which some entries have ``tried`` and fewer ``took``."""
    (members, total), (moved, now), mask = before, step, took if may_be_true(~took) else None
    if total.log_likelihood is not None and now.log_likelihood is not None:
        total.log_likelihood = total.log_likelihood + now.log_likelihood.where(took, 0.0)
    if now.rejected is not None and total.rejected is None:
        total.rejected = torch.zeros_like(now.rejected)
    for name in ("before_inflation", "log_weights", "alpha", "rejected", "carried"):
        setattr(total, name, choose(mask, getattr(now, name), getattr(total, name)))
    if now.replaced is not None:
        total.replaced = union(total.replaced, now.replaced & took[:, None])
    for fault in restrict(now.faults, tried):
        stopped = Fault(fault.entries, partial(_in_step, index + 1, fault), "stopped")
        total.faults += (fault if fault.kind in ("inexact", "doubtful") else stopped,)
    return moved if mask is None else choose_members(took, moved, members), total


def _in_step(number: int, fault: Fault, entry: int) -> str:
    return f"in step {number}, {fault.explain(entry)}"


def _attach(error: Any, batch: Batch, ensemble: Tensor, share: Tensor) -> None:
    error.ensemble, error.share = batch.unflatten(ensemble), batch.unflatten(share)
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
