"""Sakov and Oke's quasi-geostrophic ocean: a double gyre in a square basin."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_letf.core.arrays import ArrayLike, as_count, as_tensor, at_least_float32
from torch_letf.core.memory import chunk_size
from torch_letf.core.options import NON_NEGATIVE, Configurable, Option, positive_number
from torch_letf.core.precision import cast_like, product
from torch_letf.models.constants import constant_for


class QuasiGeostrophic(Configurable):
    """qₜ = −ψₓ − r J(ψ, q) − A ∇⁶ψ − 2π sin 2πy, with q = ∇²ψ − F ψ and J = ψₓ q_y − ψ_y qₓ.

    The state is the stream function ψ on the unit square, flat with x fastest, boundary included:
    129 × 129 values in the published set-up, or any other square grid. ψ is zero on the boundary.
    The Jacobian is Arakawa's, the steps are Runge–Kutta's, and a sine transform gives ψ from q. The
    constants are numeric options that broadcast to ``z[..., 0]``.

    Args:
        dt: The length of a step.
        steps: The steps in one call.
        froude: F.
        rossby: r.
        friction: A.
    """

    _ranges = {"froude": NON_NEGATIVE, "rossby": NON_NEGATIVE, "friction": NON_NEGATIVE}
    _shown = ("dt", "steps", *_ranges)

    def __init__(
        self,
        dt: float = 1.25,
        steps: int = 4,
        *,
        froude: Option = 1600.0,
        rossby: Option = 1e-5,
        friction: Option = 2e-12,
    ) -> None:
        super().__init__()
        self.dt, self.steps = positive_number(dt, "dt"), as_count(steps, "steps")
        self.froude, self.rossby, self.friction = froude, rossby, friction

    def forward(self, z: ArrayLike) -> Tensor:
        """Advance states ``(..., Nz)`` by ``steps`` steps of ``dt``."""
        given = as_tensor(z, "z")
        size = given.shape[-1] if given.ndim else 0
        side = math.isqrt(size)
        if side < 4 or side * side != size:
            raise ValueError(
                f"z has {size} components; QuasiGeostrophic takes a flat square grid, (..., 129²)"
            )
        state = at_least_float32(given)
        constants = [
            constant_for(self, name, state) + torch.zeros_like(state[..., 0])
            for name in self._ranges
        ]
        columns = [state.reshape(-1, side, side), *(x.reshape(-1, 1, 1) for x in constants)]
        most = chunk_size(len(columns[0]), 4 * size, state, state.requires_grad)
        chunks = zip(*(x.split(most) for x in columns), strict=True)
        advanced = torch.cat([self._advance(*chunk) for chunk in chunks])
        return advanced.view(given.shape).to(given.dtype)

    def _advance(self, psi: Tensor, froude: Tensor, rossby: Tensor, friction: Tensor) -> Tensor:
        """All fields below are those of the interior, and zero on the boundary."""
        cells = psi.shape[1] - 1
        angles = torch.arange(1, cells, dtype=torch.float64, device="cpu") * math.pi / cells
        sines = (2 / cells) ** 0.5 * (angles[:, None] * angles * cells / math.pi).sin()
        sines = cast_like(sines, psi).expand(len(psi), -1, -1)
        curvature = cast_like(-((2 * cells * (angles / 2).sin()) ** 2), psi)
        inverse = 1 / (curvature[:, None] + curvature - froude)
        wind = cast_like(2 * math.pi * (2 * angles).sin(), psi)[:, None]

        def stream(q: Tensor) -> Tensor:
            return product(product(sines, product(product(sines, q), sines) * inverse), sines)

        def tendency(q: Tensor, psi: Tensor) -> Tensor:
            damping = _laplacian(_laplacian(q + froude * psi)) * (friction * cells**4)
            psi, q = pad(psi, (1, 1, 1, 1)), pad(q, (1, 1, 1, 1))
            drift = (psi[:, 1:-1, 2:] - psi[:, 1:-1, :-2]) * (cells / 2)
            return -(drift + _jacobian(psi, q) * (rossby * cells**2) + damping + wind)

        psi = psi[:, 1:-1, 1:-1]
        q = _laplacian(psi) * cells**2 - froude * psi
        for _ in range(self.steps):
            total = slope = tendency(q, psi)
            for part, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
                stage = q.add(slope, alpha=part * self.dt)
                slope = tendency(stage, stream(stage))
                total = total.add(slope, alpha=weight)
            q = q.add(total, alpha=self.dt / 6)
            psi = stream(q)
        return pad(psi, (1, 1, 1, 1))


def _laplacian(interior: Tensor) -> Tensor:
    """The five-point one at unit spacing."""
    u = pad(interior, (1, 1, 1, 1))
    around = u[:, 1:-1, 2:] + u[:, 1:-1, :-2] + u[:, 2:, 1:-1] + u[:, :-2, 1:-1]
    return around.sub(interior, alpha=4)


def _jacobian(a: Tensor, b: Tensor) -> Tensor:
    """Arakawa's at unit spacing: the mean of aₓb_y − a_y bₓ and its two forms as a divergence."""
    ax, bx = (u[:, :, 2:] - u[:, :, :-2] for u in (a, b))
    ay, by = (u[:, 2:] - u[:, :-2] for u in (a, b))
    plain = torch.addcmul(ax[:, 1:-1] * by[:, :, 1:-1], ay[:, :, 1:-1], bx[:, 1:-1], value=-1)
    along_x = torch.addcmul(a[:, 1:-1] * by, b[:, 1:-1], ay, value=-1)
    along_y = torch.addcmul(b[:, :, 1:-1] * ax, a[:, :, 1:-1], bx, value=-1)
    return (plain + along_x[:, :, 2:] - along_x[:, :, :-2] + along_y[:, 2:] - along_y[:, :-2]) / 12
