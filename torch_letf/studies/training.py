"""Training the scoreboard's learned filters, with the optimiser SOAP."""

import dataclasses
import hashlib
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.files import verified, write_atomically
from torch_letf.core.progress import progress_bar
from torch_letf.networks.designs import DESIGNS, Design
from torch_letf.studies.setups import SET_UPS, SetUp
from torch_letf.studies.twin import Method

_EPISODE = 50  # Steps on the same truths, after which the training is saved.
_WARM_UP = 20
_DECAY = (1 / 3, 2 / 3, 1), (1, 0.75, 0)  # Parts of the training, and the rate's factor there.
_REFRESH = 20  # Steps between SOAP's eigendecompositions.
_FAST, _SLOW = 0.9, 0.98  # Adam's two rates of forgetting.


@dataclass(frozen=True)
class Recipe:
    """A learned filter, and how it is trained.

    Attributes:
        steps: Of the optimiser. Each is on a ``window`` of cycles of a ``batch`` of truths.
        substeps: Runge–Kutta steps between observations in training, where fewer will do.
        design: If it has a local likelihood, that is the loss, and no truth is used.
    """

    set_up: str
    members: int
    design: Design
    steps: int
    batch: int
    window: int
    substeps: int
    rate: float = 2e-3
    lookback: int = 0

    @property
    def base(self) -> Method:
        """The filter before the network."""
        design = self.design
        return Method(
            "esrf", None, design.radius, inflation=design.inflation, lookback=self.lookback
        )

    def rate_at(self, step: int) -> float:
        """The learning rate, which rises quickly and then falls to zero."""
        decay = float(np.interp(step / self.steps, *_DECAY))
        return self.rate * min((step + 1) / _WARM_UP, decay)

    def simulator(self) -> SetUp:
        """The set-up with the model that it is trained on."""
        set_up = SET_UPS[self.set_up]
        model = set_up.model()
        kind: Any = type(model)
        dt = model.dt * model.steps / self.substeps
        return dataclasses.replace(set_up, model=partial(kind, dt, self.substeps))

    def build(self, seed: int = 0) -> tl.Learned:
        """The filter before any training."""
        states = self.simulator().twin(64, 2, 20, _generator(seed, "climate")).truths
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(_generator(seed, "weights").initial_seed())
            return self.design.build(states)


RECIPES = {
    "bach": Recipe("bach", 10, DESIGNS["bach"], 6000, 16, 6, 4),
    "lorenz96": Recipe("lorenz96", 10, DESIGNS["lorenz96"], 6000, 16, 6, 3),
    "lorenz63": Recipe("lorenz63", 15, DESIGNS["lorenz63"], 4800, 256, 10, 3),
    "lorenz63-lookback": Recipe(
        "lorenz63", 15, DESIGNS["lorenz63-lookback"], 6000, 64, 8, 3, lookback=2
    ),
    "bach-unsupervised": Recipe("bach", 10, DESIGNS["bach-unsupervised"], 200, 16, 5, 4),
}


def train(recipe: Recipe, path: Path, seed: int) -> tuple[tl.Learned, float]:
    """Train, or go on from the file at ``path``. Also gives the processor's seconds in all."""
    letf, done, seconds = recipe.build(seed), 0, 0.0
    optimiser = Soap(letf.parameters(), recipe.rate)
    if path.exists():
        saved = _loaded(path)
        letf.load_state_dict(saved["letf"])
        optimiser.load_state_dict(saved["optimiser"])
        done, seconds = saved["done"], saved["seconds"]
    with progress_bar(None, recipe.steps, "step", desc=path.stem, initial=done) as bar:
        while done < recipe.steps:
            started = time.process_time()
            for loss in _losses(recipe, letf, _generator(seed, done), recipe.steps - done):
                optimiser.param_groups[0]["lr"] = recipe.rate_at(done)
                optimiser.zero_grad()
                loss.backward()
                if torch.nn.utils.clip_grad_norm_(letf.parameters(), 1.0).isfinite():
                    optimiser.step()
                done += 1
                bar.update()
            seconds += time.process_time() - started
            saved = {"letf": letf.state_dict(), "optimiser": optimiser.state_dict()}
            write_atomically(path, partial(torch.save, saved | {"done": done, "seconds": seconds}))
    return letf, seconds


def _losses(
    recipe: Recipe, letf: tl.Learned, generator: torch.Generator, left: int
) -> Iterator[Tensor]:
    """The loss of each window of one episode. The windows go on from each other."""
    set_up, cycles = recipe.simulator(), min(left, _EPISODE) * recipe.window
    twin, model = set_up.twin(recipe.batch, recipe.members, cycles, generator), set_up.model()
    ensemble = first = twin.ensemble.float()
    options: dict[str, Any] = {"lookback": recipe.lookback, "generator": generator}
    for start in range(0, cycles, recipe.window):
        window = slice(start, start + recipe.window)
        with warnings.catch_warnings(action="ignore"):  # A network that is learning may lose track.
            given = letf, model, ensemble, twin.observations[window]
            run = tl.assimilate(*given, keep=True, progress=False, **options)
        if not recipe.design.local_likelihood:
            crps = tl.metrics.crps(run.ensembles, twin.truths[window], fair=True)
            yield tl.metrics.rmse(run.mean, twin.truths[window]).mean() + crps.mean() / 2
        else:
            yield -run.log_likelihood.mean() / len(set_up.observed)
        ensemble = run.ensemble.detach().where(run.converged[-1, ..., None, None], first)


def _generator(seed: int, purpose: object) -> torch.Generator:
    """A stream of its own, so that no truth that is trained on is one that is scored."""
    digest = hashlib.sha256(f"training {seed} {purpose}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "big"))


def _loaded(path: Path) -> dict[str, Any]:
    if (saved := verified(path)) is None:
        raise ValueError(f"{path} is damaged; delete it to train from the start")
    return saved


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbases of each matrix's gradients G Gᵀ and Gᵀ G (Vyas et al., 2024).

    A vector counts as one column. On these small networks a step costs little beside the filter's,
    and gains more than one of Adam's.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                grad = weight.grad.reshape(len(weight), -1)
                weight.sub_(_direction(self.state[weight], grad).view_as(weight), alpha=group["lr"])


def _direction(state: dict[str, Any], grad: Tensor) -> Tensor:
    def averaged(name: str, new: Tensor, kept: float) -> Tensor:
        state[name] = state.get(name, torch.zeros_like(new)).lerp(new, 1 - kept)
        return state[name] / (1 - kept**count)

    state["count"] = count = state.get("count", 0) + 1
    for side, rows in (("left", grad), ("right", grad.T)):
        squares = averaged(f"{side} squares", rows @ rows.T, _SLOW)
        if count % _REFRESH == 0 or count < _REFRESH / 2:
            state[side] = torch.linalg.eigh(squares.double())[1].to(grad.dtype)
    left, right = state["left"], state["right"]
    mean = left.T @ averaged("mean", grad, _FAST) @ right
    size = averaged("size", (left.T @ grad @ right).square(), _SLOW).sqrt()
    # After a new basis, the sizes are out of date for some steps.
    return left @ (mean / (size + 1e-8)).clamp(-2, 2) @ right.T
