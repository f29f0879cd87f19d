"""Lorenz's two chaotic models, stepped by the classical Runge–Kutta method."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_tensor, at_least_float32
from torch_letf.core.modes import compiling, exporting, needs_grad, traced
from torch_letf.core.options import FINITE, Configurable, Option, positive_number
from torch_letf.core.private import below_autograd, transformed
from torch_letf.kernels.launch import is_watched, usable
from torch_letf.kernels.lorenz import advance
from torch_letf.models.constants import constant_for

Constant: TypeAlias = float | Tensor
Fields: TypeAlias = Sequence[Tensor]


class _Flow(Configurable):
    """An ordinary differential equation on a few fields, each contiguous over the batch."""

    _fields = 1
    _few = 4000  # On so few numbers, a call of an operator or the kernel costs more than its work.

    def __init__(self, dt: float, steps: int, fused: bool | None) -> None:
        super().__init__()
        self.fused = fused
        self.dt, self.steps = positive_number(dt, "dt"), as_count(steps, "steps")

    def forward(self, z: ArrayLike) -> Tensor:
        """Advance states ``(..., Nz)`` by ``steps`` steps of ``dt``."""
        given = as_tensor(z, "z")
        self._check(given.shape[-1] if given.ndim else 0)
        state = at_least_float32(given)
        constants = [constant_for(self, name, state) for name in self._ranges]
        tensors = [x for x in constants if isinstance(x, Tensor)]
        # An exported program may be asked for a gradient later.
        fixed = not (needs_grad(state, *tensors) or exporting())
        looped = fixed and compiling() and not transformed() and hasattr(torch, "while_loop")
        fused = compiling() if self.fused is None else self.fused
        inline = looped and state.numel() <= self._few
        if fused and fixed and not inline and usable("lorenz", state):
            return advance(state, constants, self.dt, self.steps).to(given.dtype)
        plain = fixed and not (tensors or traced() or is_watched(state))
        if plain and isinstance(self, Lorenz63) and state.numel() <= self._few:
            with below_autograd():
                return self._advance_in_place(state).to(given.dtype)
        if transformed():  # The steps work in place, so the state must be mapped if a constant is.
            state = sum([torch.zeros_like(x)[..., None] for x in tensors], state)
        fields: Fields = state.movedim(-1, 0).contiguous().chunk(self._fields)
        if looped:
            fields = self._looped(fields, constants)
        for _ in range(0 if looped else self.steps):
            fields = self._step(fields, constants)
        joined = torch.cat(list(fields)) if len(fields) > 1 else fields[0]
        return joined.movedim(0, -1).contiguous().to(given.dtype)

    def _looped(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        """All steps, as a loop that the compiler does not unroll."""
        return torch.while_loop(
            lambda taken, *_: taken < self.steps,
            lambda taken, *now: (taken + 1, *self._step(now, constants)),
            (torch.zeros((), dtype=torch.int64, device="cpu"), *[x.clone() for x in fields]),
        )[1:]

    def _step(self, fields: Fields, constants: Sequence[Constant]) -> Fields:
        """One Runge–Kutta step, written in its stages and not their slopes, which saves passes."""
        first = self._euler(fields, self.dt / 2, fields, constants)
        second = self._euler(fields, self.dt / 2, first, constants)
        third = self._euler(fields, self.dt, second, constants)
        # (first + 2 second + third − start) / 3
        stages = zip(fields, first, second, third, strict=True)
        most = [(c - start).add_(a).lerp_(b, 2 / 3) for start, a, b, c in stages]
        return self._euler(most, self.dt / 6, third, constants)

    def _check(self, components: int) -> None:
        raise NotImplementedError

    def _euler(self, start: Fields, h: float, at: Fields, constants: Sequence[Constant]) -> Fields:
        """start + h f(at), where f is the right side of the equation."""
        raise NotImplementedError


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
        fused: Whether to use the C++ kernel where no gradient is needed. None does when compiled.
    """

    _ranges = {"sigma": FINITE, "rho": FINITE, "beta": FINITE}
    _shown = ("dt", "steps", *_ranges, "fused")
    _fields, _few = 3, 2**15

    def __init__(
        self,
        dt: float = 0.01,
        steps: int = 12,
        *,
        sigma: Option = 10.0,
        rho: Option = 28.0,
        beta: Option = 8 / 3,
        fused: bool | None = None,
    ) -> None:
        super().__init__(dt, steps, fused)
        self.sigma, self.rho, self.beta = sigma, rho, beta

    def _check(self, components: int) -> None:
        if components != 3:
            raise ValueError(f"z has {components} components; Lorenz63 takes (..., 3)")

    def _euler(self, start: Fields, h: float, at: Fields, constants: Sequence[Constant]) -> Fields:
        (x0, y0, z0), (x, y, z), (sigma, rho, beta) = start, at, constants
        return (
            _plus(x0, h, sigma, y - x),
            _plus(y0, h, rho, x).sub_(y, alpha=h).addcmul_(x, z, value=-h),
            _plus(z0, -h, beta, z).addcmul_(x, y, value=h),
        )

    def _advance_in_place(self, state: Tensor) -> Tensor:
        """The bits of `_step` in fewer calls. Those of a matrix product depend on the batch."""
        rows, constants = state.reshape(-1, 3).T, (self.dt, self.sigma, self.rho, self.beta)
        owner = threading.get_ident(), torch.is_inference_mode_enabled()
        make = _stages if state.is_cpu else _stages.__wrapped__  # A stream may still be using them.
        now, first, second, third = make(owner, rows.shape[1], rows.dtype, rows.device, *constants)
        start, most = now.xyz.copy_(rows), torch.empty_like(now.xyz)
        for _ in range(self.steps):
            now.euler(start, first)
            first.euler(start, second)
            second.euler(start, third)
            torch.sub(third.xyz, start, out=most).add_(first.xyz).lerp_(second.xyz, 2 / 3)
            third.euler(most, now)
        return start.T.clone(memory_format=torch.contiguous_format).view(state.shape)


class Lorenz96(_Flow):
    """żₖ = (zₖ₊₁ − zₖ₋₂) zₖ₋₁ − zₖ + F on a ring of as many points as the state has components.

    The defaults make one call the paper's observation interval of 0.11.

    Args:
        dt: The length of a step.
        steps: The steps in one call.
        forcing: F, a numeric option that broadcasts to ``z[..., 0]``.
        fused: As in `Lorenz63`.
    """

    _ranges = {"forcing": FINITE}
    _shown = ("dt", "steps", *_ranges, "fused")

    def __init__(
        self, dt: float = 0.01, steps: int = 11, *, forcing: Option = 8.0, fused: bool | None = None
    ) -> None:
        super().__init__(dt, steps, fused)
        self.forcing = forcing

    def _check(self, components: int) -> None:
        if components < 4:
            raise ValueError(f"z has {components} components; Lorenz96 takes (..., Nz), Nz >= 4")

    def _euler(self, start: Fields, h: float, at: Fields, constants: Sequence[Constant]) -> Fields:
        (z0,), (z,), (forcing,) = start, at, constants
        ring = torch.cat([z[-2:], z, z[:1]])
        slope = (forcing - z).addcmul_(ring[3:] - ring[:-3], ring[1:-2])
        return [z0.add(slope, alpha=h)]


class _Stage:
    """A stage of a Lorenz-63 step, with its rows so placed that one call works on several of them.

    The rows are y − x, −h, x, y, z, h x, four of zeros, and −h x.

    Args:
        rows: ``(ROWS, n)``, all zero.
        factors: h σ, h ρ, −h β, −1, h and −h, ``(6, 1)``.
    """

    ROWS = 11

    def __init__(self, rows: Tensor, factors: Tensor) -> None:
        (self.linear, self.of_x), rows[1] = factors.chunk(2), factors[5]
        self.x, self.y, self.z, self.xyz, self.yz = rows[2], rows[3], rows[4], rows[2:5], rows[3:5]
        self.y_and_zeros, self.from_x, self.gap_xz = rows[3::3], rows[::5], rows[:5:2]
        self.of_y, self.of_z = rows[1:6:4], rows[10]

    def euler(self, start: Tensor, to: "_Stage") -> None:
        """Write start + h f(this stage) into another."""
        torch.addcmul(self.y_and_zeros, self.of_x, self.x, out=self.from_x)
        torch.addcmul(start, self.linear, self.gap_xz, out=to.xyz)
        to.yz.addcmul_(self.of_y, self.y)
        to.y.addcmul_(self.of_z, self.z)


@lru_cache(maxsize=4)
def _stages(
    owner: object,
    count: int,
    dtype: torch.dtype,
    device: torch.device,
    dt: float,
    *constants: float,
) -> list[_Stage]:
    """The four of a step. They take as long to make as three steps, so an ``owner`` keeps them."""
    (sigma, rho, beta), lengths = constants, (dt / 2, dt / 2, dt, dt / 6)
    rows = torch.zeros(4, _Stage.ROWS, count, dtype=dtype, device=device)
    factors = rows.new_tensor([[h * sigma, h * rho, -h * beta, -1, h, -h] for h in lengths])
    return list(map(_Stage, rows, factors[..., None]))


def _plus(start: Tensor, h: float, constant: Constant, field: Tensor) -> Tensor:
    """start + h constant field, in one pass."""
    if isinstance(constant, Tensor):
        return start.addcmul(constant, field, value=h)
    return start.add(field, alpha=h * constant)
