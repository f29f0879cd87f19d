"""Any filter, followed by a network that corrects its analysis."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_letf.core.faults import Fault, fault_if_any
from torch_letf.core.linalg import all_finite
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.wrapper import Wrapper
from torch_letf.observation.observation import Observation
from torch_letf.step.failures.crashes import chosen
from torch_letf.step.networks import consult, input_dtype
from torch_letf.step.types import Members, Outcome, Step


class Learned(Wrapper):
    """A filter whose analysis becomes ``network(forecast, analysis, observation)``.

    Like inflation, the network leaves gaps and past states alone, and is no part of `transform`.
    The weights and the log-likelihood are those of ``letf``.

    Args:
        letf: Any filter. Its own options act before the network.
        network: One of `networks`, or a module or function of your own. It gets two ensembles
            ``(..., M, Nz)`` and returns a third. The observation's ``value`` and ``variance`` are
            ``(..., Ny)``, a missing or rejected value is NaN, and ``observation.predicted``
            ``(..., M, Ny)`` is what the forecast's members predict.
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

    def run_stages(self, step: Step, members: Members) -> Outcome:
        outcome = super().run_stages(step, members)
        analysis = outcome.members.ensemble
        if members.transform is not None:
            return outcome
        corrected = chosen(outcome.observed, self._corrected(step, members, analysis), analysis)
        faults = outcome.faults
        if not all_finite(corrected):
            cause = "the network's result is not finite; a missing value reaches it as NaN"
            faults += fault_if_any(Fault(~corrected.isfinite().flatten(1).all(1), cause))
        return outcome.with_ensemble(corrected)._replace(faults=faults)

    def _corrected(self, step: Step, members: Members, analysis: Tensor) -> Tensor:
        given = analysis.to(input_dtype(self.network, analysis))
        found = consult(self.network, step, members, given)
        shape = (*step.batch.shape, *analysis.shape[1:])
        if not isinstance(found, Tensor) or found.shape != shape:
            what = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(f"network returned {what}; return the corrected analysis, {shape}")
        found = step.batch.flatten(found, "network", 2)
        # A network of a narrower dtype rounds only its correction.
        return found if given.dtype == analysis.dtype else analysis + (found - given)
