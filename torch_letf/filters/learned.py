"""Any filter, followed by a network that corrects its analysis."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_letf.core.batch import choose
from torch_letf.core.faults import fault_if_any
from torch_letf.core.linalg import all_finite
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.wrapper import Wrapper
from torch_letf.observation.observation import Observation
from torch_letf.step.networks import call_network, input_dtype
from torch_letf.step.types import Context, Members, Outcome, Problem, correct_ensemble


class Learned(Wrapper):
    """A filter whose analysis becomes ``network(forecast, analysis, observation)``.

    Like inflation, the network leaves gaps and past states alone, and is no part of `transform`.
    The weights and the log-likelihood are those of ``letf``. Put ``bounds`` here, and not on it.

    With ``lookback`` the network gets the old ensembles, so train with the one that you will use.
    Inside `Tempered` it acts in every step, and is not told the step's share. With
    ``replace_failed`` it gets only the surviving members. If its result is not finite, the entry
    keeps its forecast and is flagged.

    Args:
        letf: Any filter. Its own options act before the network.
        network: One of `networks`, or a module or function of your own. It gets two ensembles
            ``(..., M, Nz)`` and returns a third. The observation's ``value`` and ``variance`` are
            ``(..., Ny)``, a missing or rejected value is NaN, and ``observation.predicted``
            ``(..., M, Ny)`` is what the forecast's members predict. Mask NaN before it meets a
            weight. A module whose weights have one dtype gets its arguments in that.
        **options: Those of `EnsembleFilter`. They act after the network.
    """

    _parts = ("letf", "network", *EnsembleFilter._parts)

    def __init__(
        self,
        letf: EnsembleFilter,
        network: Callable[[Tensor, Tensor, Observation], Tensor],
        **options: Any,
    ) -> None:
        super().__init__(letf, **options)
        if not callable(network) or isinstance(network, type):
            raise TypeError(
                f"network is {network!r:.60}; pass a module or a function of (forecast, analysis, "
                "observation), such as networks.Perceptron(states)"
            )
        self.network = network

    def _move(self, problem: Problem, members: Members, context: Context) -> Outcome:
        self._check_inside(problem)
        analysis, diagnostics = outcome = self.letf._step(problem, members, context)
        if members.transform is not None:
            return outcome
        corrected = self._correct(problem, members, context, analysis.ensemble)
        corrected = choose(diagnostics.observed, corrected, analysis.ensemble)
        if not all_finite(corrected, context.batch):
            cause = "the network's result is not finite; a missing value reaches it as NaN"
            diagnostics.faults += fault_if_any(~corrected.isfinite().flatten(1).all(1), cause)
        return correct_ensemble(outcome, corrected)

    def _correct(
        self, problem: Problem, members: Members, context: Context, analysis: Tensor
    ) -> Tensor:
        given = analysis.to(input_dtype(self.network, analysis))
        found = call_network(problem, members, context, self.network, given)
        shape = (*context.batch.shape, *analysis.shape[1:])
        if not isinstance(found, Tensor) or found.shape != shape:
            what = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(f"network returned {what}; return the corrected analysis, {shape}")
        found = context.batch.flatten(found, "network", 2)
        # A network may write into its result again. One of a narrower dtype rounds only its change.
        return found.clone() if given.dtype == analysis.dtype else analysis + (found - given)
