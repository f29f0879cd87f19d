"""The ensemble square root filter, which is the LETKF when it is localized."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import (
    MILD,
    diagonal,
    identity,
    inverse_root,
    norm,
    rotate,
    solve_positive,
)
from torch_letf.core.options import choice
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.innovations import Evidence
from torch_letf.step.step import Problem, Stage, Step
from torch_letf.step.update import sweep


class ESRF(EnsembleFilter):
    """The ensemble Kalman filter in symmetric square root form. Localized, it is the LETKF.

    Its covariance is normalised by M − 1. It needs an observation with ``variance`` or
    ``covariance``, and takes no ``log_weights``.

    Args:
        rotation: ``"symmetric"``, or ``"random"`` to mix the anomalies by a uniformly distributed
            orthogonal matrix, shared by all sites.
        **options: Those of `EnsembleFilter`.
    """

    _shown = ("rotation", *EnsembleFilter._shown)

    def __init__(self, rotation: str = "symmetric", **options: Any) -> None:
        super().__init__(**options)
        self.rotation = choice(rotation, "rotation", ("symmetric", "random"))

    def _assimilate(self, step: Step) -> Stage:
        if step.log_weights is not None:
            raise ValueError(
                "log_weights is given, but ESRF does not weigh members; pass only an observation, "
                "or use Hybrid or a particle filter"
            )
        stage = self._kalman_stage(
            step, step.forecast, self.localization, step.batch.full(1.0)[:, None]
        )
        if step.goal == "analysis":
            assert stage.evidence is not None
            stage.log_likelihood = _innovation_density(stage.evidence)
        return stage

    def _kalman_stage(
        self, step: Step, ensemble: Tensor, localization: Localization | None, power: Tensor
    ) -> Stage:
        """Assimilate the likelihood to a ``power``, ``(batch, 1)`` or ``(batch, sites)``."""
        evidence = step.evidence(ensemble, gaussian=True)
        assert evidence is not None
        layout = step.layout(localization, evidence)
        power = power.expand(-1, layout.sites).contiguous()
        uniform = power.new_full((), -math.log(step.members)).expand(*power.shape, step.members)
        active = evidence.seen(layout) & (power > 0) & ~step.impossible[:, None]
        localized = localization is not None
        stage = Stage(step, layout, localized, evidence, power, uniform, active, ensemble)
        sweep(self, stage)
        return stage

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        shift, spread = _update(problem.residuals, problem.power, values.mT)
        if self.rotation == "random":
            free = values.shape[1] - 1
            spread = rotate(spread.mT, problem.random(torch.randn, free, free)).mT
        return (shift + spread).mT

    def _width(self, members: int, components: int, observations: int) -> int:
        return members if self.rotation == "random" else min(members, observations)


def _split(residuals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Observed anomalies Y ``(n, k, M)``, the innovation d ``(n, k, 1)``, and Y Yᵀ or Yᵀ Y.

    The Gram matrix is the smaller of the two, so the cost is linear in the larger of k and M.
    """
    innovation = -residuals.mean(2, keepdim=True)
    observed = residuals + innovation
    few = residuals.shape[1] < residuals.shape[2]
    return observed, innovation, observed @ observed.mT if few else observed.mT @ observed


def _update(residuals: Tensor, power: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`_square_root_update`, in float64 for problems whose observations are very informative."""
    gain = power[:, None, None] / (residuals.shape[2] - 1)
    observed, innovation, gram = _split(residuals)
    stiff = ~(norm(gram.detach()) * gain.detach()[:, 0, 0] <= MILD)
    index = stiff.nonzero()[:, 0]
    mild_gain = gain.masked_fill(stiff[:, None, None], 0.0)
    shift, spread = _square_root_update(observed, innovation, gram, mild_gain, rows, mild=True)
    if len(index):
        residuals, gain, rows = (part[index].double() for part in (residuals, gain, rows))
        exact = _square_root_update(*_split(residuals), gain, rows, mild=False)
        shift = shift.index_copy(0, index, exact[0].to(shift.dtype))
        spread = spread.index_copy(0, index, exact[1].to(shift.dtype))
    return shift, spread


def _square_root_update(
    observed: Tensor, innovation: Tensor, gram: Tensor, gain: Tensor, rows: Tensor, *, mild: bool
) -> tuple[Tensor, Tensor]:
    """rows w̄ and rows T, where T = (I + c YᵀY)^(-1/2), w̄ = c T² Yᵀ d and c is ``gain``."""
    root = inverse_root(gain * gram, mild)
    if gram.shape[1] == rows.shape[2]:
        spread = rows @ root
        return spread @ (gain * innovation.mT @ observed @ root).mT, spread
    # With R = (I + c Y Yᵀ)^(-1/2): w̄ = c Yᵀ R² d, and T = I − c Yᵀ R² (I + R)⁻¹ Y.
    kalman = gain * (rows @ observed.mT) @ root @ root
    reduced = solve_positive(root + identity(root.shape[1], root), kalman.mT).mT
    return kalman @ innovation, torch.baddbmm(rows, reduced, observed, alpha=-1)


def _innovation_density(evidence: Evidence) -> Tensor:
    """log N(y; mean h(z), H P Hᵀ + R), ``(batch,)``."""
    parts = []
    for chunk in evidence.whole():
        residuals, constant = evidence.log_normaliser(chunk)
        observed, innovation, gram = _split(residuals.double())
        free = observed.shape[2] - 1
        root = torch.linalg.cholesky_ex(gram / free + identity(gram.shape[1], gram)).L
        if gram.shape[1] <= free:
            misfit = (
                torch.linalg.solve_triangular(root, innovation, upper=False).square().sum((1, 2))
            )
        else:
            # The least of |d − Y w|² + (M − 1) |w|², which does not cancel as Woodbury's form does.
            w = torch.cholesky_solve(observed.mT @ innovation, root) / free
            misfit = (innovation - observed @ w).square().sum((1, 2)) + free * w.square().sum(
                (1, 2)
            )
        parts.append(constant - (misfit / 2 + diagonal(root).log().sum(1)).to(constant.dtype))
    return torch.cat(parts)
