"""Estimating two of SceneWalk's constants in one step, with and without bounds."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.progress import progress_bar
from torch_letf.models import SceneWalk
from torch_letf.step.weights import effective_size
from torch_letf.studies.names import named_filter
from torch_letf.studies.recordings import ScanPath

FITTED = {
    "omega_a": 1e30,
    "omega_f": 1.9298,
    "sigma_a": 5.322,
    "sigma_f": 30.47,
    "gamma": 44.78,
    "lam": 0.8115,
    "c_inhib": 0.3637,
    "eta": 0.0,
    "zeta": 0.0722,
}
"""Constants that fit recorded scan paths. The study estimates σ_F and ω_F at γ = 1."""

TRUTH = {"sigma_f": 2.0, "omega_f": 11.0}
"""Of the simulated scan paths. The keys are the components of a sample, in order."""

PAPER_PRIOR = (1.0, 5.0, 8.0, 16.0)
WIDE_PRIOR = (1.0, 10.0, 0.5, 16.0)  # On recordings the paper's piles up against σ_F = 5.
SIMULATED_EXTENT = (0.0, 32.0, 0.0, 24.0)

_STUDIED = FITTED | {"gamma": 1.0}
_ESS_SHARE = 90 / 500  # As in the paper.
_MOST_SIMULATED = 400
_FIXATIONS = 12


class Image(NamedTuple):
    saliency: Any
    paths: Sequence[ScanPath]


class Posterior(NamedTuple):
    name: str
    bounded: bool
    samples: Tensor
    converged: bool


@dataclass(frozen=True)
class Estimate:
    """Prior samples ``(M, 2)`` within ``low`` and ``high``, their weights and their posteriors."""

    low: Tensor
    high: Tensor
    prior: Tensor
    weights: Tensor
    paths: int
    posteriors: Sequence[Posterior]

    def outside(self, samples: Tensor) -> Tensor:
        return ((samples < self.low) | (samples > self.high)).any(1)


def estimate(
    images: Sequence[Image],
    extent: Sequence[float],
    *,
    filters: Sequence[str],
    members: int,
    prior: Sequence[float],
    paths: int | None,
    seed: int,
    like: Tensor,
) -> Estimate:
    """Weigh prior samples by scan paths, simulated if there are no ``images``, and transform them.

    Unless ``paths`` says how many to take, they are added until the ESS is near 18 % of M.
    """
    generator = torch.Generator().manual_seed(seed)
    low, high = like.new_tensor(prior).view(2, 2).T
    samples = low + (high - low) * torch.rand(members, 2, generator=generator).to(like)
    constants = _STUDIED | dict(zip(TRUTH, samples.T, strict=True))
    if images:
        # The images take turns, so that a few paths still come from all of them.
        turns = zip_longest(*([(image.saliency, p) for p in image.paths] for image in images))
        data: Iterator[tuple[Any, Any]] = filter(None, chain(*turns))
    else:
        data = _simulated(generator, paths or _MOST_SIMULATED)

    totals = [like.new_zeros(members, dtype=torch.float64)]
    with progress_bar(None, paths, "path") as bar:
        for saliency, path in islice(data, paths):
            model = SceneWalk(saliency, extent, **constants).to(like)
            totals.append(totals[-1] + model.log_likelihood(*path))
            bar.update()
            # The ESS does not fall steadily, so go well past the aim and then take the nearest.
            if paths is None and _surplus(totals[-1]) < -_ESS_SHARE / 3:
                break
    counts = range(1, len(totals))
    used = counts[-1] if paths else min(counts, key=lambda count: abs(_surplus(totals[count])))
    log_weights = totals[used]

    posteriors = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)  # The table shows it.
        for name in filters:
            state = generator.get_state()
            for bounds in (None, (low, high)):
                analysis = named_filter(name, bounds=bounds).analyse(
                    samples, log_weights=log_weights, generator=generator.set_state(state)
                )
                result = analysis.ensemble, bool(analysis.converged)
                posteriors.append(Posterior(name, bounds is not None, *result))
    return Estimate(low, high, samples, log_weights.softmax(0).to(like), used, posteriors)


def bits_per_fixation(images: Sequence[Image], extent: Sequence[float]) -> tuple[float, int]:
    """How much better than a uniform guess `FITTED` predicts the fixations, and their number."""
    gain, count = 0.0, 0
    for saliency, paths in images:
        model = SceneWalk(saliency, extent, **FITTED)
        for path in paths:
            scored = len(path.durations) - 1
            gain += model.log_likelihood(*path).item() + scored * math.log(saliency.size)
            count += scored
    return gain / count / math.log(2), count


def _surplus(log_weights: Tensor) -> float:
    return effective_size(log_weights.softmax(0)).item() / len(log_weights) - _ESS_SHARE


def _simulated(generator: torch.Generator, count: int) -> Iterator[tuple[Tensor, Any]]:
    """Scan paths on a map of eight random blobs, with log-normal durations about 0.25 s."""
    x0, x1, y0, y1 = SIMULATED_EXTENT
    cells = torch.cartesian_prod(torch.arange(36.0), torch.arange(48.0)).double()
    centres = cells[-1] * (0.15 + 0.7 * torch.rand(8, 2, generator=generator))
    saliency = (torch.cdist(cells, centres).square() / -24).exp().sum(1).view(36, 48) + 0.02
    model = SceneWalk(saliency, SIMULATED_EXTENT, **_STUDIED | TRUTH)
    for _ in range(count):
        durations = 0.25 * (0.5 * torch.randn(_FIXATIONS, generator=generator)).exp()
        start = (x0 + x1) / 2, (y0 + y1) / 2
        yield saliency, (model.sample(start, durations, generator), durations)
