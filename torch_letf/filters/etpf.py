"""The ensemble transform particle filter, and its second-order correction."""

from typing import Any

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import traced
from torch_letf.core.precision import product
from torch_letf.core.private import has_hooks
from torch_letf.core.warnings import warn
from torch_letf.filters.base import EnsembleFilter
from torch_letf.kernels.transport import corrected, transported
from torch_letf.solvers.exact import Exact
from torch_letf.solvers.riccati import Correction, Riccati
from torch_letf.solvers.sinkhorn import Sinkhorn
from torch_letf.solvers.transport import Transport
from torch_letf.step.moving import Moved
from torch_letf.step.particle import Weighted

_FOR_THE_PAST = Riccati()
_FORWARDS = Transport.forward, Correction.forward


class ETPF(EnsembleFilter):
    """The ensemble transform particle filter: D is the optimal transport plan.

    It has the importance-sampling mean and stays in the forecast's convex hull, but a small
    ensemble loses spread. In a smoother, past states get the plan with the Riccati correction.

    Args:
        transport: `Exact` (the default), `Sinkhorn` or `GeomLoss`.
        **options: Those of `EnsembleFilter`.
    """

    _parts = ("transport", *EnsembleFilter._parts)

    def __init__(self, transport: Transport | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.transport = _checked(Exact() if transport is None else transport)

    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]:
        return _options(self, batch)

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved:
        points, weights = problem.anomalies.mT, problem.log_weights.softmax(1)
        plan, converged = transported(
            self.transport, points, weights, problem.extras, problem.fused
        )
        if not problem.smoothing:
            return Moved(product(rows, plan) - rows, converged)
        # The plan averages members that are close now but were not then, however large M is.
        now, past = rows[:, : points.shape[2]], rows[:, points.shape[2] :]
        past, accurate = corrected(
            _FOR_THE_PAST, plan, weights, points[..., :0], past, problem.fused
        )
        return Moved(torch.cat([product(now, plan), past], 1) - rows, converged & accurate)


class SecondOrderETPF(EnsembleFilter):
    """The ETPF plus the Riccati correction Δ, which gives it the importance-sampling covariance.

    Args:
        transport: `Sinkhorn` with λ = 40 (the default), `Exact` or `GeomLoss`.
        riccati: `Riccati` (the default) or `EulerRiccati`.
        **options: Those of `EnsembleFilter`.
    """

    _parts = ("transport", "riccati", *EnsembleFilter._parts)

    def __init__(
        self, transport: Transport | None = None, riccati: Correction | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        if not isinstance(riccati, Correction | None):
            raise TypeError(f"riccati is {riccati!r:.60}; pass Riccati() or EulerRiccati()")
        self.transport = _checked(Sinkhorn(lam=40.0) if transport is None else transport)
        self.riccati = Riccati() if riccati is None else riccati

    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]:
        return _options(self, batch)

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved:
        points, weights = problem.anomalies.mT, problem.log_weights.softmax(1)
        plan, converged = transported(
            self.transport, points, weights, problem.extras, problem.fused
        )
        moved, accurate = corrected(self.riccati, plan, weights, points, rows, problem.fused)
        return Moved(moved - rows, converged & accurate)


def _options(letf: ETPF | SecondOrderETPF, batch: Batch) -> list[Tensor]:
    for name in () if traced() else ("transport", "riccati"):
        solver = letf._modules.get(name)
        if solver and (has_hooks(solver) or type(solver).forward not in _FORWARDS):
            warn(
                f"a filter does not call its {name}, so the hooks or the forward of that "
                f"{type(solver).__name__} are not used; put them on the filter, or call the solver "
                "in the matrix method of an EnsembleFilter"
            )
    return letf.transport.options(batch)


def _checked(transport: object) -> Transport:
    if not isinstance(transport, Transport):
        raise TypeError(
            f"transport is {transport!r:.60}; pass Exact(), Sinkhorn(lam) or GeomLoss(lam)"
        )
    return transport
