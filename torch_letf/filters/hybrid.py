"""A particle filter and a Kalman filter that share the likelihood."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.options import FRACTION, Option, Range
from torch_letf.filters.base import EnsembleFilter
from torch_letf.filters.esrf import ESRF
from torch_letf.filters.etpf import SecondOrderETPF
from torch_letf.localization import Localization
from torch_letf.step.step import Stage, Step
from torch_letf.step.weights import largest_power


class Hybrid(EnsembleFilter):
    """A particle stage on the likelihood to the power α, then a Kalman stage on the rest.

    The operator is evaluated again between the stages. ``log_weights`` go whole to the particle
    stage. A stage may have its own ``localization``; all other options belong on the hybrid.

    Args:
        particle: Any particle filter, by default `SecondOrderETPF`.
        kalman: An `ESRF`.
        alpha: α, a numeric option from 0 (Kalman only) to 1 (particle only). By default 0.5.
        target_ess: In place of ``alpha``, a numeric option: each filter and site takes the largest
            α that keeps ESS / M at or above it.
        **options: Those of `EnsembleFilter`.
    """

    _ranges = EnsembleFilter._ranges | {
        "alpha": FRACTION,
        "target_ess": Range("a fraction of M, above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
    }
    _optional = ("alpha", "target_ess", *EnsembleFilter._optional)
    _shown = ("alpha", "target_ess", *EnsembleFilter._shown)

    def __init__(
        self,
        particle: EnsembleFilter | None = None,
        kalman: ESRF | None = None,
        *,
        alpha: Option | None = None,
        target_ess: Option | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not isinstance(particle, EnsembleFilter | None) or isinstance(particle, ESRF | Hybrid):
            raise TypeError(
                f"particle is a {type(particle).__name__}; pass a particle filter, such as "
                "SecondOrderETPF(), ETPF() or NETF()"
            )
        if not isinstance(kalman, ESRF | None):
            raise TypeError(f"kalman is a {type(kalman).__name__}; pass ESRF()")
        self.particle = SecondOrderETPF() if particle is None else particle
        self.kalman = ESRF() if kalman is None else kalman
        self.alpha = 0.5 if alpha is None and target_ess is None else alpha
        self.target_ess = target_ess
        self._check_settings()

    def _check_settings(self) -> None:
        if (self.alpha is None) == (self.target_ess is None):
            raise ValueError("alpha and target_ess are both set or both None; give one of them")
        for role, stage in (("particle", self.particle), ("kalman", self.kalman)):
            for name in stage._changed_options():
                raise ValueError(
                    f"the {role} stage has {name} set, which acts on the whole step; "
                    f"pass it as Hybrid(..., {name}=...)"
                )
        self.particle._check_localization(self._site_localization())

    def _site_localization(self) -> Localization | None:
        return self.particle.localization or self.localization

    def _assimilate(self, step: Step) -> Stage:
        self._check_settings()
        if step.observation is None:
            raise ValueError(
                "observation is None, but a Hybrid's Kalman stage needs one; "
                "for log_weights alone use a particle filter"
            )
        local, kalman_local = (
            self._site_localization(),
            self.kalman.localization or self.localization,
        )
        if local is not None and local is not kalman_local:
            _check_same_sites(step, local, kalman_local, self.target_ess is not None)

        first = self.particle._particle_stage(step, local, partial(self._alpha, step))
        rest = 1 - (first.power[:, :1] if self.target_ess is None else first.power)
        second = self.kalman._kalman_stage(step, first.ensemble, kalman_local, rest)
        first.ensemble = second.ensemble
        if first.transform is not None and second.transform is not None:
            first.transform = first.transform @ second.transform
            first.localized |= second.localized
        return first

    def _alpha(self, step: Step, log_likelihood: Tensor) -> Tensor:
        if self.target_ess is None:
            alpha = step.batch.option(self, "alpha")
            return alpha[:, None].expand(log_likelihood.shape[:2]).contiguous()
        target = step.batch.option(self, "target_ess")
        return largest_power(log_likelihood, step.log_weights, target)


def _check_same_sites(
    step: Step, particle: Localization, kalman: Localization | None, adaptive: bool
) -> None:
    """An α for each site, and a product of transforms, need the stages to agree on the sites."""
    if not (adaptive or (step.goal == "transform" and kalman is not None)):
        return
    components = step.forecast.shape[2]
    if kalman is None or not torch.equal(particle.sites(components), kalman.sites(components)):
        raise ValueError(
            f"{'target_ess' if adaptive else 'transform()'} needs both stages to have the same "
            "sites, but their localization differs; give both the same locations"
        )
