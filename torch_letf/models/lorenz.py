"""Lorenz's two chaotic models, stepped by the classical Runge–Kutta method."""

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torch_letf.arrays import ArrayLike, as_count, as_tensor, fits, widened
from torch_letf.options import FINITE, Configurable, Option, positive_number

Constant: TypeAlias = float | Tensor
Fields: TypeAlias = Sequence[Tensor]


class _Flow(Configurable):
    """An ordinary differential equation on a few fields, each contiguous over the batch."""

    def __init__(self, dt: float, steps: int) -> None:
        super().__init__()
        self.dt, self.steps = positive_number(dt, "dt"), as_count(steps, "steps")

    def forward(self, z: ArrayLike) -> Tensor:
        """Advance states ``(..., Nz)`` by ``steps`` steps of ``dt``."""
        given = as_tensor(z, "z")
        self._check(given.shape[-1] if given.ndim else 0)
        state = widened(given)
        constants = [self._constant(name, state) for name in self._ranges]
        fields = self._split(state.movedim(-1, 0).contiguous())
        for _ in range(self.steps):
            fields = self._step(fields, constants)
        return self._join(fields).movedim(0, -1).contiguous().to(given.dtype)

    def _step(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        def moved(start: Fields, slopes: Fields, time: float) -> Fields:
            return [x.add(slope, alpha=time) for x, slope in zip(start, slopes, strict=True)]

        slopes = self._tendency(fields, constants)
        result = moved(fields, slopes, self.dt / 6)
        for reach, weight in ((1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
            slopes = self._tendency(moved(fields, slopes, reach * self.dt), constants)
            result = moved(result, slopes, weight * self.dt)
        return result

    def _constant(self, name: str, state: Tensor) -> Constant:
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        if not fits(value.shape, state.shape[:-1]):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to z[..., 0], "
                f"{tuple(state.shape[:-1])}; for an ensemble pass (..., 1) for one value a filter, "
                "or (..., M) for one a member"
            )
        return value.to(state)

    def _check(self, components: int) -> None:
        raise NotImplementedError

    def _tendency(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        raise NotImplementedError

    def _split(self, state: Tensor) -> Fields:
        return [state]

    def _join(self, fields: Fields) -> Tensor:
        return fields[0]


class Lorenz63(_Flow):
    """ẋ = σ (y − x), ẏ = x (ρ − z) − y, ż = x y − β z.

    The defaults make one call the paper's observation interval of 0.12. The constants are numeric
    options that broadcast to ``z[..., 0]``, so they can differ by member.

    Args:
        dt: The length of a step.
        steps: The steps in one call.
        sigma: σ.
        rho: ρ.
        beta: β.
    """

    _ranges = {"sigma": FINITE, "rho": FINITE, "beta": FINITE}
    _shown = ("dt", "steps", *_ranges)

    def __init__(
        self,
        dt: float = 0.01,
        steps: int = 12,
        *,
        sigma: Option = 10.0,
        rho: Option = 28.0,
        beta: Option = 8 / 3,
    ) -> None:
        super().__init__(dt, steps)
        self.sigma, self.rho, self.beta = sigma, rho, beta

    def _check(self, components: int) -> None:
        if components != 3:
            raise ValueError(f"z has {components} components; Lorenz63 takes (..., 3)")

    def _tendency(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        (x, y, z), (sigma, rho, beta) = fields, constants
        return (
            (y - x).mul_(sigma),
            (x * rho).sub_(y).addcmul_(x, z, value=-1),
            (z * -beta).addcmul_(x, y),
        )

    def _split(self, state: Tensor) -> Fields:
        return state.unbind()

    def _join(self, fields: Fields) -> Tensor:
        return torch.stack(list(fields))


class Lorenz96(_Flow):
    """żₖ = (zₖ₊₁ − zₖ₋₂) zₖ₋₁ − zₖ + F on a ring of as many points as the state has components.

    The defaults make one call the paper's observation interval of 0.11.

    Args:
        dt: The length of a step.
        steps: The steps in one call.
        forcing: F, a numeric option that broadcasts to ``z[..., 0]``.
    """

    _ranges = {"forcing": FINITE}
    _shown = ("dt", "steps", *_ranges)

    def __init__(self, dt: float = 0.01, steps: int = 11, *, forcing: Option = 8.0) -> None:
        super().__init__(dt, steps)
        self.forcing = forcing

    def _check(self, components: int) -> None:
        if components < 4:
            raise ValueError(f"z has {components} components; Lorenz96 takes (..., Nz), Nz >= 4")

    def _tendency(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        (z,), (forcing,) = fields, constants
        ring = torch.cat([z[-2:], z, z[:1]])
        return [(forcing - z).addcmul_(ring[3:] - ring[:-3], ring[1:-2])]
