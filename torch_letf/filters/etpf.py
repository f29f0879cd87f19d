"""The ensemble transform particle filter, and its second-order correction."""

from typing import Any

from torch import Tensor

from torch_letf.filters.base import EnsembleFilter
from torch_letf.solvers.base import Solution
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.riccati import Correction, Riccati
from torch_letf.solvers.sinkhorn import Sinkhorn
from torch_letf.solvers.transport import Transport
from torch_letf.step.step import Problem


class ETPF(EnsembleFilter):
    """The ensemble transform particle filter: D is the optimal transport plan.

    It has the importance-sampling mean and stays in the forecast's convex hull, but a small
    ensemble loses spread.

    Args:
        transport: `Exact` (the default), `Sinkhorn` or `GeomLoss`.
        **options: Those of `EnsembleFilter`.
    """

    def __init__(self, transport: Transport | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.transport = _checked(Exact() if transport is None else transport)

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        plan, problem.converged = _plan(self.transport, problem)
        return (values.mT @ plan).mT


class SecondOrderETPF(EnsembleFilter):
    """The ETPF plus the Riccati correction Δ, which gives it the importance-sampling covariance.

    Args:
        transport: `Sinkhorn` with λ = 40 (the default), `Exact` or `GeomLoss`.
        riccati: `Riccati` (the default) or `EulerRiccati`.
        **options: Those of `EnsembleFilter`.
    """

    def __init__(
        self, transport: Transport | None = None, riccati: Correction | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        if not isinstance(riccati, Correction | None):
            raise TypeError(f"riccati is {riccati!r:.60}; pass Riccati() or EulerRiccati()")
        self.transport = _checked(Sinkhorn(lam=40.0) if transport is None else transport)
        self.riccati = Riccati() if riccati is None else riccati

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        plan, transported = _plan(self.transport, problem)
        matrix, corrected = self.riccati._solve(plan, problem.weights, problem.anomalies)
        problem.converged = transported & corrected
        return (values.mT @ matrix).mT


def _checked(transport: object) -> Transport:
    if not isinstance(transport, Transport):
        raise TypeError(
            f"transport is {transport!r:.60}; pass Exact(), Sinkhorn(lam) or GeomLoss(lam)"
        )
    return transport


def _plan(transport: Transport, problem: Problem) -> Solution:
    options = [problem.option(transport, name) for name in transport._ranges]
    return transport._solve(problem.anomalies, problem.weights, *options)
