"""The paper's twin experiments, and published ones, most under their names in DAPPER."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.models import KuramotoSivashinsky, Lorenz63, Lorenz96, QuasiGeostrophic


class Twin(NamedTuple):
    """Ensembles ``(count, 1, M, Nz)``, the truths after them, and their observations."""

    ensemble: Tensor
    truths: Tensor
    observations: Sequence[tl.Observation]


@dataclass(frozen=True)
class SetUp:
    """A model on a ring or without places, and a fixed network.

    Attributes:
        centre: The truths start about this state, before their transient.
        observed: The components that are observed.
        lost_above: A repeat with a larger RMSE has lost track. It is about two thirds of the RMSE
            of always guessing the attractor's mean.
        radius: Of the paper's localization.
        spread: Of the first ensemble about the truth.
        transient: Observation intervals in which a random state reaches the attractor.
    """

    title: str
    model: Callable[[], Any]
    centre: tuple[float, ...]
    observed: tuple[int, ...]
    variance: float
    lost_above: float
    radius: float | None = None
    spread: float = 1.0
    transient: int = 100

    def localization(self, radius: Any, **keywords: Any) -> tl.Localization:
        return tl.Localization(radius, period=len(self.centre), **keywords)

    def twin(self, count: int, members: int, steps: int, generator: torch.Generator) -> Twin:
        # A block's first draw is the same for every filter, so all get the same truths.
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        start, truths, observations = _truths(self, seed, count, steps, generator.device)
        ensemble = _perturbed(start[:, :, None].expand(-1, -1, members, -1), generator, self.spread)
        return Twin(ensemble, truths, observations)


class Ocean(SetUp):
    """Sakov and Oke's: members from the model's climate, and tracks that move in every cycle."""

    SIDE, TRACKS, SPACING = 129, 300, 10

    def localization(self, radius: Any, **keywords: Any) -> tl.Localization:
        line = torch.arange(self.SIDE)
        return tl.Localization(radius, torch.cartesian_prod(line, line), **keywords)

    def twin(self, count: int, members: int, steps: int, generator: torch.Generator) -> Twin:
        size, device = self.SIDE**2, generator.device
        climate = _climate(self, 2 * (members + 1), device)
        draws = torch.rand(count, len(climate), generator=generator, device=device)
        state, ensemble = climate[draws.argsort(1)[:, : members + 1]].split([1, members], 1)
        model, truths, observations = QuasiGeostrophic(), [], []
        tracks = torch.arange(self.TRACKS, device=device) * size // self.TRACKS
        for _ in range(steps):
            truths.append(state := model(state))
            offset = torch.randint(size // self.TRACKS, (), generator=generator, device=device)
            value = _perturbed(state[..., tracks + offset], generator, self.variance**0.5)
            observations.append(tl.Observation(value, self.variance, operator=tracks + offset))
        return Twin(ensemble[:, None], torch.stack(truths), observations)


def _ring(title: str, dt: float, steps: int, stride: int, variance: float, **rest: Any) -> SetUp:
    model = partial(Lorenz96, dt, steps)
    return SetUp(title, model, (8.0,) * 40, tuple(range(0, 40, stride)), variance, 2.5, **rest)


_BUTTERFLY = (1.5, -1.5, 25.5)
_WAVE = tuple(math.cos(x) * (1 + math.sin(x)) for x in (math.pi * k / 64 for k in range(128)))

SET_UPS = {
    "lorenz63": SetUp("Lorenz-63", Lorenz63, _BUTTERFLY, (0,), 8.0, 5.0),
    "lorenz96": _ring("Lorenz-96", 0.01, 11, 2, 8.0, radius=4.0),
    "sakov2012": SetUp("Lorenz-63", partial(Lorenz63, 0.01, 25), _BUTTERFLY, (0, 1, 2), 2.0, 5.0),
    "sakov2008": _ring("Lorenz-96", 0.05, 1, 1, 1.0, spread=0.2, transient=300),
    "raanes2016": _ring("Lorenz-96", 0.01, 15, 1, 1.0, spread=0.2),
    "spantini2019": _ring("Lorenz-96", 0.02, 20, 2, 0.5, spread=0.2),
    "bach": _ring("Lorenz-96", 0.03, 5, 4, 1.0),
    "bach-lorenz63": SetUp("Lorenz-63", partial(Lorenz63, 0.03, 5), _BUTTERFLY, (0,), 1.0, 5.0),
    "bocquet2015loc": _ring("Lorenz-96", 0.05, 8, 1, 1.0, spread=0.2),
    "sakov2008-slow": _ring("Lorenz-96", 0.05, 12, 1, 1.0, spread=0.2),
    "bocquet2019": SetUp(
        "Kuramoto-Sivashinsky",
        *(KuramotoSivashinsky, _WAVE, tuple(range(128)), 1.0, 0.9),
        spread=0.2,
        transient=150,
    ),
    # The ensemble needs ten times the truth's friction to stay stable.
    "ocean": Ocean(
        "quasi-geostrophic",
        *(partial(QuasiGeostrophic, friction=2e-11), (0.0,) * 129**2, (), 4.0, 4.0),
        transient=700,
    ),
}


@lru_cache(maxsize=4)
def _truths(
    set_up: SetUp, seed: int, count: int, steps: int, device: torch.device
) -> tuple[Tensor, Tensor, Sequence[tl.Observation]]:
    """Starts ``(count, 1, Nz)``, the truths after them, and their observations, in float64."""
    model, generator = set_up.model(), torch.Generator(device).manual_seed(seed)
    centre = torch.tensor(set_up.centre, dtype=torch.float64, device=device)
    noise = _perturbed(torch.zeros_like(centre).expand(count, 1, -1), generator, 1.0)
    if isinstance(model, KuramotoSivashinsky):  # It keeps its mean and its shortest wave for ever.
        noise = (noise - noise.roll(2, -1)) / 100
    start = centre + noise
    for _ in range(set_up.transient):
        start = model(start)
    errors: dict[str, Any] = {"variance": set_up.variance, "operator": set_up.observed}
    return start, *tl.simulate(model, start, steps, generator=generator, **errors)


@lru_cache(maxsize=1)
def _climate(set_up: Ocean, count: int, device: torch.device) -> Tensor:
    model = QuasiGeostrophic(steps=4 * set_up.SPACING)
    states = [torch.tensor(set_up.centre, dtype=torch.float64, device=device)]
    for _ in range(set_up.transient // set_up.SPACING + count):
        states.append(model(states[-1]))
    return torch.stack(states[-count:])


def _perturbed(states: Tensor, generator: torch.Generator, spread: float) -> Tensor:
    return states + spread * states.new_empty(states.shape).normal_(generator=generator)
