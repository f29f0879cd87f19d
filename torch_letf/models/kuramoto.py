"""The Kuramoto–Sivashinsky equation, by Kassam and Trefethen's exponential Runge–Kutta method."""

import math

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_count, as_tensor, at_least_float32
from torch_letf.core.options import Configurable, positive_number
from torch_letf.core.precision import cast_like

_CONTOUR = 32  # Points of the half circle over which the method's coefficients are averaged.


class KuramotoSivashinsky(Configurable):
    """uₜ = −u uₓ − uₓₓ − uₓₓₓₓ on a periodic grid of as many points as the state has components.

    It is spectral, with no dealiasing and a Nyquist wavenumber of zero.

    Args:
        dt: The length of a step.
        steps: The steps in one call.
        length: Of the domain.
    """

    _shown = ("dt", "steps", "length")

    def __init__(self, dt: float = 0.5, steps: int = 2, *, length: float = 32 * math.pi) -> None:
        super().__init__()
        self.dt, self.steps = positive_number(dt, "dt"), as_count(steps, "steps")
        self.length = positive_number(length, "length")

    def forward(self, z: ArrayLike) -> Tensor:
        """Advance states ``(..., Nz)`` by ``steps`` steps of ``dt``."""
        given = as_tensor(z, "z")
        size = given.shape[-1] if given.ndim else 0
        if size < 4:
            raise ValueError(
                f"z has {size} components; KuramotoSivashinsky takes (..., Nz), Nz >= 4"
            )
        if given.numel() == 0:  # MKL's transform refuses an empty batch.
            return given.clone()
        state = at_least_float32(given)
        k, whole, half, q, f1, f2, f3 = cast_like(self._coefficients(size), state)
        slope = -0.5j * k

        def advection(spectrum: Tensor) -> Tensor:
            return slope * torch.fft.rfft(torch.fft.irfft(spectrum, size).square())

        v = torch.fft.rfft(state)
        for _ in range(self.steps):
            at_v = advection(v)
            a = half * v + q * at_v
            at_a = advection(a)
            at_b = advection(half * v + q * at_a)
            at_c = advection(half * a + q * (2 * at_b - at_v))
            v = whole * v + f1 * at_v + 2 * f2 * (at_a + at_b) + f3 * at_c
        return torch.fft.irfft(v, size).to(given.dtype)

    def _coefficients(self, size: int) -> Tensor:
        """They cancel where the linear part is small, so they are means over a circle about it."""
        cpu = {"dtype": torch.float64, "device": "cpu"}
        waves, points = (torch.arange(n, **cpu) for n in (size // 2 + 1, _CONTOUR))  # type: ignore[call-overload]
        k = 2 * math.pi / self.length * waves * (2 * waves != size)
        linear = self.dt * (k**2 - k**4)
        r = linear[:, None] + (1j * math.pi * (points + 0.5) / _CONTOUR).exp()
        terms = (
            ((r / 2).exp() - 1) / r,
            (-4 - r + r.exp() * (4 - 3 * r + r**2)) / r**3,
            (2 + r + r.exp() * (r - 2)) / r**3,
            (-4 - 3 * r - r**2 + r.exp() * (4 - r)) / r**3,
        )
        means = [self.dt * term.real.mean(1) for term in terms]
        return torch.stack([k, linear.exp(), (linear / 2).exp(), *means])
