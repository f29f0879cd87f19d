"""Looking back: update an older ensemble, and let the model carry it to the present."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_letf.core.linalg import all_finite, finite_part
from torch_letf.core.precision import without_autocast
from torch_letf.cycling.cycles import Cycle, Cycler, analysed, cycle_of
from torch_letf.cycling.forecast import Model, forecast
from torch_letf.cycling.schedule import Arguments
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.step.bounds import bounds_of
from torch_letf.step.call import call_of
from torch_letf.step.failures import stand_ins
from torch_letf.step.values import Members, Outcome


class LookingBack(Cycler):
    """Keeps the members' paths over the last intervals, so that none is run twice.

    A cycle costs one model run for the forecast, L for each further evaluation of the operator, and
    L for the path from the analysis.
    """

    def __init__(
        self, letf: EnsembleFilter, model: Model, generator: torch.Generator | None, depth: int
    ) -> None:
        super().__init__(letf, model, generator)
        self._depth, self._calls = depth, 0
        self._path: list[Tensor] = []
        self._intervals: list[Arguments] = []
        self._first: tuple[Tensor, Arguments, Tensor] | None = None

    def __call__(
        self,
        ensemble: Tensor,
        past: Tensor | None,
        arguments: Arguments,
        observation: Observation | None,
    ) -> Cycle:
        self._path = self._path or [ensemble]
        if arguments is not None:
            self._path += self._run(self._path[-1], [arguments])
            self._intervals.append(arguments)
            self._check_repeats(self._path[-2], arguments, self._path[-1])
            del self._path[: -self._depth - 1], self._intervals[: -self._depth]
        present = self._path[-1]
        if not isinstance(observation, Observation) or observation.value.isnan().all():
            return analysed(self.letf, present, past, observation, self.generator)

        call = call_of(
            self._path[0], observation, None, self.generator, scored=True, watch=self.watch
        )
        batch, observe = call.step.batch, call.step.operator

        def seen(now: Tensor) -> Tensor:
            """The operator at the present, which also fails for a member that failed elsewhere."""
            flat = batch.flatten(now, "ensemble", 2)
            if all_finite(flat):
                return observe(flat)
            sound = flat.isfinite().all(2, keepdim=True)
            return observe(stand_ins(flat, ~sound[..., 0])).where(sound, torch.nan)

        def carried(old: Tensor) -> Tensor:
            start = batch.unflatten(old).to(present.dtype)
            return seen([start, *self._run(start, self._intervals)][-1])

        with without_autocast(batch.device):
            members = Members(call.members.ensemble, seen(present), past)
            call = call._replace(
                step=call.step._replace(operator=carried, picks=False), members=members
            )
            outcome = self.letf.run_call(call)
        start = call.ensemble(outcome.members.ensemble)
        self._path = [start, *self._run(start, self._intervals)]
        before, now = (batch.flatten(x, "ensemble", 2) for x in (present, self._path[-1]))
        outcome = self._at_present(outcome, before, now)
        bounds = bounds_of(self.letf)
        if bounds is not None:  # The model may have carried members outside again.
            now, seen_any = outcome.members.ensemble, ~observation.value.isnan().all(-1)
            inside = bounds(now).where(batch.flatten(seen_any, "value")[:, None, None] > 0, now)
            outcome = outcome._replace(members=outcome.members._replace(ensemble=inside))
        return cycle_of(self.letf, call, outcome)

    def _run(self, states: Tensor, intervals: Iterable[Arguments]) -> list[Tensor]:
        path = []
        with without_autocast(states.device):  # Every run must give the same numbers.
            for arguments in intervals:
                states = forecast(self.model, states, _fresh(arguments), self.mend)
                path.append(states)
        return path

    def _at_present(self, outcome: Outcome, before: Tensor, now: Tensor) -> Outcome:
        """The outcome with the present's ensembles, in which members may have failed again."""
        mended = []
        for ensemble in (before, now):
            gap = call_of(ensemble, None, None, self.generator, scored=False)
            clean = all_finite(ensemble)
            mended.append(Outcome(gap.members, ensemble) if clean else self.letf.run_call(gap))
        first, last = mended
        masks = [x.replaced for x in (outcome, last) if x.replaced is not None]
        return outcome._replace(
            members=outcome.members._replace(ensemble=last.members.ensemble),
            forecast=first.members.ensemble,
            unspread=None,
            replaced=torch.stack(masks).any(0) if masks else None,
            faults=outcome.faults + last.faults,
        )

    def _check_repeats(self, states: Tensor, arguments: Arguments, result: Tensor) -> None:
        """Repeat this interval in cycles 1, 4, 16, ..., and also the first, for a slow clock."""
        self._calls += 1
        if self._calls.bit_count() > 1 or self._calls.bit_length() % 2 == 0:
            return
        trials = [(states.detach(), arguments, result.detach())]
        # A model that is being trained may rightly have changed since.
        trials += [self._first] * (self._first is not None and not result.requires_grad)  # type: ignore[list-item]
        self._first = self._first or trials[0]
        for given, span, expected in trials:
            found = self._run(given, [span])[0].detach()
            size = finite_part(expected.abs()).median(-2, keepdim=True).values
            rounding = 100 * torch.finfo(found.dtype).eps * (size + expected.abs())
            if ((found - expected).abs() > rounding).any():
                raise ValueError(
                    "lookback runs the model again over past intervals, but it gave another result "
                    "for the same input; leave out its noise and use the filter's jitter, and give "
                    "it times= or inputs= in place of a clock of its own"
                )


def _fresh(argument: Arguments) -> Arguments:
    """Copies of the tensors, which a model may overwrite."""
    return torch.utils._pytree.tree_map_only(Tensor, torch.clone, argument)
