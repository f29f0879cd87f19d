"""A particle filter and a Kalman filter that share the likelihood."""

from functools import partial
from typing import Any

from torch import Tensor

from torch_letf.core.options import ESS_FRACTION, FRACTION, Option
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.esrf import ESRF
from torch_letf.filters.etpf import SecondOrderETPF
from torch_letf.filters.kalman import KalmanFilter
from torch_letf.localization import Localization
from torch_letf.step.kalman import gaussian_data, kalman_stage
from torch_letf.step.particle import particle_stage
from torch_letf.step.spread import options_in_use
from torch_letf.step.types import Context, Members, Outcome, Problem
from torch_letf.step.update import with_finite_members
from torch_letf.step.weights import largest_power


class Hybrid(EnsembleFilter):
    """A particle stage on the likelihood to the power α, then a Kalman stage on the rest.

    This is the paper's equation 58. The operator is evaluated again between the stages.
    ``log_weights`` go whole to the particle stage. A stage may have its own ``localization``, and
    the particle stage its own ``matrix``. Their other options, and any override of ``forward`` or
    ``analyse`` and any hook, belong on the hybrid.

    Args:
        particle: Any particle filter, by default `SecondOrderETPF`.
        kalman: An `ESRF` (the default) or an `EnKF`.
        alpha: α, a numeric option from 0 (Kalman only) to 1 (particle only). By default 0.5.
        target_ess: In place of ``alpha``, a numeric option: each filter and site takes the largest
            α that keeps ESS / M at or above it.
        **options: Those of `EnsembleFilter`.
    """

    _ranges = EnsembleFilter._ranges | {"alpha": FRACTION, "target_ess": ESS_FRACTION}
    _parts = ("particle", "kalman", *EnsembleFilter._parts)
    _inner = ("particle", "kalman")
    _needs_observation = True
    _optional = ("alpha", "target_ess", *EnsembleFilter._optional)
    _shown = ("alpha", "target_ess", *EnsembleFilter._shown)

    def __init__(
        self,
        particle: EnsembleFilter | None = None,
        kalman: KalmanFilter | None = None,
        *,
        alpha: Option | None = None,
        target_ess: Option | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        stages = getattr(type(particle), "_move", None)
        if particle is not None and stages is not EnsembleFilter._move:
            raise TypeError(
                f"particle is a {type(particle).__name__}; pass a particle filter, such as "
                "SecondOrderETPF(), ETPF() or NETF()"
            )
        if not isinstance(kalman, KalmanFilter | None):
            raise TypeError(f"kalman is a {type(kalman).__name__}; pass ESRF() or EnKF()")
        self.particle = SecondOrderETPF() if particle is None else particle
        self.kalman = ESRF() if kalman is None else kalman
        self.alpha = 0.5 if alpha is None and target_ess is None else alpha
        self.target_ess = target_ess
        self._check_settings()

    def _check_settings(self) -> None:
        if (self.alpha is None) == (self.target_ess is None):
            raise ValueError("alpha and target_ess are both set or both None; give one of them")
        for role, stage in (("particle", self.particle), ("kalman", self.kalman)):
            others = [name for name in ("bounds", "scale") if getattr(stage, name) is not None]
            for name in options_in_use(stage) + others:
                raise ValueError(
                    f"the {role} stage has {name} set, which acts on the whole step; "
                    f"pass it as Hybrid(..., {name}=...)"
                )
            for name in stage._overrides():
                raise ValueError(
                    f"the {role} stage, a {type(stage).__name__}, has its own {name}, but a "
                    "Hybrid never calls a stage as a whole filter; give that to the Hybrid"
                )
        self.particle._check_localization(self._weight_localization())

    def _weight_localization(self) -> Localization | None:
        return self.particle.localization or self.localization

    def _move(self, problem: Problem, members: Members, context: Context) -> Outcome:
        self._check_settings()
        gaussian_data(problem)
        first = problem._replace(localization=self.particle.localization or problem.localization)
        second = problem._replace(localization=self.kalman.localization or problem.localization)
        self._check_sites(members, first.localization, second.localization)

        def choose_alpha(log_likelihood: Tensor) -> Tensor:
            if self.target_ess is None:
                return context.batch.option(self, "alpha")[:, None]
            target = context.batch.option(self, "target_ess")
            return largest_power(log_likelihood, problem.log_weights, target)

        between, diagnostics = particle_stage(self.particle, first, members, context, choose_alpha)
        assert diagnostics.alpha is not None
        second = second._replace(log_weights=diagnostics.carried)
        rest = partial(kalman_stage, self.kalman, share=1 - diagnostics.alpha)
        analysis, later = with_finite_members(rest, second, between, context._replace(scored=False))
        diagnostics.faults, diagnostics.replaced = diagnostics.faults + later.faults, later.replaced
        return analysis, diagnostics

    def _check_sites(
        self, members: Members, first: Localization | None, second: Localization | None
    ) -> None:
        """An α for each site, and a product of transforms, need the stages to agree on sites."""
        if second and second.local_likelihood and not (first and first.local_likelihood):
            raise ValueError(
                "local_likelihood is set for the Kalman stage alone, but a Hybrid's "
                "log_likelihood is its particle stage's; set it on that stage's localization"
            )
        adaptive = self.target_ess is not None
        needed = adaptive or (members.transform is not None and second is not None)
        if first is None or first is second or not needed:
            return
        if second is None or not first.same_sites(second, members.ensemble.shape[2]):
            raise ValueError(
                f"{'target_ess' if adaptive else 'transform()'} needs both stages to have the same "
                "sites, but their localization differs; give both the same locations"
            )
