"""Noticing a filter whose numbers are finite but not to be trusted."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_letf.core.arrays import widened
from torch_letf.core.linalg import finite_part
from torch_letf.core.warnings import ONE_MEMBER, DivergenceWarning, name_entries, warn
from torch_letf.cycling.record import Stack, joined
from torch_letf.filters.base import EnsembleFilter
from torch_letf.observation.observation import Observation
from torch_letf.step.bounds import bounds_of

_WINDOW = 25  # Cycles between two examinations, at least.
_MEMORY = 100  # Cycles that the innovations are judged over.
_BYTES_A_WINDOW = 2**26
_WILD = 10.0  # One misfit counts for no more, so that a few outliers raise no alarm.
_MISFIT = 1.7  # The mean that is too large, however many values it is of.
_DEVIATIONS = 13  # Of a mean of independent values. Real ones come in bursts, with heavy tails.
_GROWTH = 10.0  # Of a parameter's spread. A flow can do that to its own, so there it is squared.

_SYMPTOMS = {
    "gate": "its gate rejects most values, so it has lost track or the variance is too small; add "
    "inflation or model noise, or widen the gate",
    "weights": ONE_MEMBER,
    "misfit": "its innovations stay far beyond its spread; add inflation, jitter or model noise, "
    "use more members, or check the variance",
    "collapse": "the spread of component {} has collapsed; add jitter, relaxation or model noise",
    "growth": "inflation or rejuvenation makes the spread of component {} grow without end; use "
    "jitter or relaxation in their place",
    "bounds": "the members pile up on the bounds of component {}; use jitter in place of "
    "rejuvenation or inflation, or a StateLayout's constraints in place of bounds",
}


class Health:
    """Examines a run's statistics as they come, and warns of the first symptom that it finds.

    Attributes:
        alarmed: The entries that have shown any symptom so far.
    """

    def __init__(self, letf: EnsembleFilter, ensemble: Tensor) -> None:
        self._name, self._members = type(letf).__name__, ensemble.shape[-2]
        self._bounds = bounds_of(letf)
        self._stacks: list[Stack] = []
        self._sizes: list[int] = []  # Of the observations, in the cycles not yet examined.
        self._offered: list[Tensor] = []  # The values that a gate has seen in them.
        self._recent: tuple[Tensor, ...] = ()  # The last misfits, and their sizes.
        self._spreads: _Spreads | None = None
        self._cycles, self._warned, self._patience = 0, False, 5
        self.alarmed = ensemble.new_zeros(ensemble.shape[:-2], dtype=torch.bool)

    def expect(self, observation: Observation | None, cycles: int = 1) -> bool:
        """Note the next cycles' observation. Returns whether a gate is in use."""
        self._sizes += [0 if observation is None else observation.value.shape[-1]] * cycles
        if observation is not None and observation.gate is not None:
            self._offered.append((~observation.value.isnan()).sum(-1).to(self.alarmed.device))
        return bool(self._offered)

    def add(self, stack: Stack, ensemble: Tensor) -> None:
        """Take some more cycles, which end with ``ensemble``."""
        if stack.mean.requires_grad:  # A short window of training is meant to have a wrong model.
            stack, self._patience = Stack(*(x.detach() for x in stack)), _MEMORY // 2
        self._stacks.append(stack)
        size = len(self._sizes)
        if size >= _WINDOW or size * stack.mean[0].nbytes > _BYTES_A_WINDOW:
            self.examine(ensemble)

    @torch.no_grad()
    def examine(self, ensemble: Tensor) -> None:
        if not self._stacks:
            return
        window = joined(self._stacks)
        self._cycles += len(window.mean)
        symptoms = dict(self._symptoms(window, widened(ensemble)))
        self._stacks, self._sizes, self._offered = [], [], []
        masks = torch.stack([x.any(-1) for x in symptoms.values()]) & window.converged[-1]
        self.alarmed = self.alarmed | masks.any(0)
        if self._warned or not self.alarmed.any():
            return
        self._warned = True
        name, mask = next(pair for pair in zip(symptoms, masks, strict=True) if pair[1].any())
        words = _SYMPTOMS[name].format(int(symptoms[name][mask][0].nonzero()[0]))
        where = f"{name_entries(mask)}, by cycle {self._cycles}"
        warn(f"{self._name} is not to be trusted in {where}: {words}", DivergenceWarning)

    def _symptoms(self, window: Stack, ensemble: Tensor) -> Iterator[tuple[str, Tensor]]:
        """Each symptom, and where it shows: ``(..., Nz)``, or ``(..., 1)`` for a whole entry."""
        if self._offered:
            offered = sum(self._offered)
            yield "gate", ((2 * window.rejected.sum(0) > offered) & (offered >= 10))[..., None]

        ess = window.ess if window.ess.ndim > window.misfit.ndim else window.ess[..., None]
        alone = 2 * (ess < 1 + 0.01 * min(self._members, 50)).sum(-1) > ess.shape[-1]
        weighed = (ess < self._members * (1 - 1e-4)).any(-1).sum(0)
        enough = weighed >= min(5, self._cycles)
        yield "weights", ((2 * alone.sum(0) > weighed) & enough)[..., None]
        yield "misfit", self._misled(window)[..., None]

        self._spreads = spreads = self._spreads or _Spreads(window)
        yield from zip(("collapse", "growth"), spreads.update(window), strict=True)
        if self._bounds is not None:
            limits = self._bounds.limits(ensemble.shape[-1], ensemble)
            low, high = ((ensemble == limit).sum(-2) / self._members for limit in limits)
            both = (low > 0.1) & (high > 0.1) & (limits[0] < limits[1])
            yield "bounds", (low + high > 0.5) & (both | spreads.static)

    def _misled(self, window: Stack) -> Tensor:
        sizes = torch.tensor(self._sizes, dtype=window.misfit.dtype, device=window.misfit.device)
        new = window.misfit, sizes.view(-1, *(1,) * (window.misfit.ndim - 1))
        old = self._recent or [x[:0] for x in new]
        self._recent = misfit, sizes = tuple(
            torch.cat(x)[-_MEMORY:] for x in zip(old, new, strict=True)
        )
        known = ~misfit.isnan()
        # A healthy misfit of n values has a variance of 2 / n.
        limit = (1 + _DEVIATIONS * (2 / (known * sizes).sum(0)).sqrt()).clamp_min(_MISFIT)
        return (misfit.clamp_max(_WILD).nanmean(0) > limit) & (known.sum(0) >= self._patience)


class _Spreads:
    """Each component's spread, and whether the model or the filter has changed it.

    Attributes:
        static: Where the model has never changed it, as for a parameter, ``(..., Nz)``.
    """

    def __init__(self, window: Stack) -> None:
        self._first = self._last = widened(window.forecast_spread[0])
        self._early = widened(window.spread[:_WINDOW]).mean(0)
        self._by_filter = torch.zeros_like(self._first)  # The log of the factor.
        self.static = self._first > 0

    def update(self, window: Stack) -> tuple[Tensor, Tensor]:
        """Where the spread has collapsed, and where the filter makes it grow without end."""
        after, before = widened(window.spread), widened(window.forecast_spread)
        rounding = 16 * torch.finfo(after.dtype).eps * window.mean[-1].abs()
        if self.static.any():
            earlier = torch.cat([self._last[None], after[:-1]])
            kept = (before - earlier).abs() <= 1e-3 * earlier + rounding
            self.static = self.static & kept.all(0)
        self._by_filter = self._by_filter + finite_part((after / before).log()).sum(0)
        self._last = now = after[-1]

        gone = now <= rounding.maximum(1e-9 * self._first)
        had = self._first > 100 * rounding
        collapsed = gone & had & (self.static | gone.all(-1, keepdim=True))
        factor = (after[-_WINDOW:].mean(0) / self._early).minimum(self._by_filter.exp())
        return collapsed, factor > torch.where(self.static, _GROWTH, _GROWTH**2)
