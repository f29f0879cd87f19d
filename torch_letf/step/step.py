"""One analysis step: its checked input, and the problems that it hands to a filter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_ensemble, as_tensor, widened
from torch_letf.core.batch import Batch, set_aside
from torch_letf.core.options import Configurable
from torch_letf.localization import Localization
from torch_letf.localization.sites import Chunk, Layout, one_site
from torch_letf.observation.observation import Observation
from torch_letf.step.innovations import Evidence

Goal = Literal["ensemble", "analysis", "transform"]


class Step:
    """The input of one call, flattened to one batch dimension, and how its entries fare.

    Whatever is not finite is replaced by zeros here and noted in ``failed``, so that the filters
    see only finite numbers.

    Attributes:
        given: The ensemble as it came, ``(..., M, Nz)``.
        forecast: ``(batch, M, Nz)``.
        log_weights: ``(batch, M)`` or None.
        scale: The unit of each component in the transport cost, ``(batch, Nz, 1)`` or None.
        failed: Entries with input that is not finite. They keep their forecast.
        impossible: Entries in which every weight is zero. They keep it too.
        converged: Entries in which no solver has hit its limit.
    """

    def __init__(
        self,
        goal: Goal,
        ensemble: ArrayLike,
        observation: Observation | None,
        log_weights: ArrayLike | None,
        generator: torch.Generator | None,
    ) -> None:
        if observation is not None and not isinstance(observation, Observation):
            raise TypeError(
                f"observation is a {type(observation).__name__}; pass one "
                "Observation(value, variance), a series to assimilate(), or log-likelihoods as "
                "log_weights="
            )
        if observation is None and log_weights is None:
            raise ValueError("observation and log_weights are both None; pass one or both")
        self.goal, self.observation = goal, observation
        self.given = as_ensemble(ensemble)
        forecast = widened(self.given)
        self.batch = Batch(forecast, generator)
        self.members = forecast.shape[-2]
        self.forecast, self.failed = set_aside(self.batch.flatten(forecast, "ensemble", 2))
        self.log_weights = None if log_weights is None else self._checked(log_weights)
        self.scale: Tensor | None = None
        self.impossible, self.converged = self.batch.full(False), self.batch.full(True)

    def _checked(self, log_weights: ArrayLike) -> Tensor:
        given = as_tensor(log_weights, "log_weights")
        if given.shape[-1:] != (self.members,):
            raise ValueError(
                f"log_weights has shape {tuple(given.shape)} but the ensemble has {self.members} "
                f"members; pass (..., {self.members})"
            )
        # Large log-likelihoods would lose their differences in a cast, so their top is kept apart.
        top = given.detach().amax(-1).nan_to_num(0.0, 0.0, 0.0)
        flat = self.batch.flatten(given - top[..., None], "log_weights", 1)
        self.log_weight_offset = self.batch.flatten(top, "log_weights")
        self.failed = self.failed | ~(flat < torch.inf).all(1)
        return flat.masked_fill(self.failed[:, None], 0.0)

    def evidence(self, ensemble: Tensor, *, gaussian: bool) -> Evidence | None:
        """The observation, if there is one, compared with ``ensemble``."""
        if self.observation is None:
            return None
        evidence = Evidence(self.observation, ensemble, self.batch, gaussian=gaussian)
        self.failed = self.failed | evidence.failed
        return evidence

    def layout(self, localization: Localization | None, evidence: Evidence | None) -> Layout:
        if localization is None:
            return one_site(self.batch.device)
        if self.observation is None or (evidence is not None and evidence.joint):
            found = "log_weights alone" if self.observation is None else "a joint likelihood"
            raise ValueError(
                f"localization cannot split {found} by place; pass an Observation with variance=, "
                "covariance= or an elementwise likelihood, or drop the localization"
            )
        return localization._layout(self.observation, self.forecast)


@dataclass
class Stage:
    """What one filter does within a step. A hybrid has two stages, any other filter one.

    Attributes:
        power: The exponent of the likelihood, ``(batch, sites)``.
        log_weights: Normalised, ``(batch, sites, M)``.
        active: The sites that have something to assimilate, ``(batch, sites)``.
        ensemble: The forecast ``(batch, M, Nz)``, and after the sweep the analysis.
        transform: ``(batch, sites, M, M)`` after the sweep, if that is the step's goal.
        log_likelihood: ``(batch,)``, if an `Analysis` is the step's goal.
    """

    step: Step
    layout: Layout
    localized: bool
    evidence: Evidence | None
    power: Tensor
    log_weights: Tensor
    active: Tensor
    ensemble: Tensor
    transform: Tensor | None = None
    log_likelihood: Tensor | None = None
    shared: dict[object, Tensor] = field(default_factory=dict)


class Problem:
    """A flat chunk of n centred problems: all that a filter's mathematics sees.

    Attributes:
        anomalies: The members minus their mean, ``(n, M, d)``, in the units of the cost.
        converged: Set by a filter whose solvers can fail, ``(n,)``.
    """

    def __init__(self, stage: Stage, chunk: Chunk, anomalies: Tensor) -> None:
        self._stage, self._chunk, self.anomalies = stage, chunk, anomalies
        self.converged: Tensor | None = None

    @cached_property
    def log_weights(self) -> Tensor:
        """Normalised, ``(n, M)``."""
        return self._chunk.of_sites(self._stage.log_weights)

    @cached_property
    def weights(self) -> Tensor:
        """``(n, M)``."""
        return self.log_weights.softmax(1)

    @cached_property
    def power(self) -> Tensor:
        """The exponent of the likelihood, ``(n,)``. It is in the weights but not the residuals."""
        return self._chunk.of_sites(self._stage.power)

    @cached_property
    def residuals(self) -> Tensor:
        """Whitened h(z) − y, ``(n, k, M)``."""
        assert self._stage.evidence is not None
        return self._stage.evidence.residuals(self._chunk)

    def option(self, module: Configurable, name: str) -> Tensor:
        """A numeric option, ``(n,)``."""
        return self._shared(name, lambda batch: batch.option(module, name))

    def random(self, sampler: Callable[..., Tensor], *shape: int) -> Tensor:
        """Draws ``(n, *shape)``, the same for all sites of an entry and for any chunk size."""
        return self._shared(sampler, lambda batch: batch.random(sampler, *shape))

    def _shared(self, key: object, make: Callable[[Batch], Tensor]) -> Tensor:
        if key not in self._stage.shared:
            self._stage.shared[key] = make(self._stage.step.batch)
        return self._chunk.of_entries(self._stage.shared[key])
