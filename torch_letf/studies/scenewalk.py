"""Estimating two of SceneWalk's constants in one step, with and without bounds."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_letf as tl
from torch_letf.core.progress import progress_bar
from torch_letf.models import SceneWalk
from torch_letf.montecarlo import ranks
from torch_letf.step.weights import effective_size
from torch_letf.studies.names import is_kalman, label_of, named_filter
from torch_letf.studies.output import open_folder, report_table, write_figure
from torch_letf.studies.recordings import ScanPath, read_saliency, read_scan_paths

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
_LABELS = ("$\\sigma_F$", "$\\omega_F$")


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


def run(out: Path | None, flags: dict[str, Any]) -> None:
    if ranks.position()[0] != 0:
        return  # It is one analysis, with nothing to share.
    _check(flags)
    extent = flags["extent"] or SIMULATED_EXTENT
    images = [
        Image(read_saliency(grid), read_scan_paths(table, extent))
        for grid, table in zip(flags["saliency"], flags["fixations"], strict=True)
    ]
    for name in ("fixations", "saliency"):  # A changed file is another setting.
        flags[name] = [hashlib.sha256(path.read_bytes()).hexdigest() for path in flags[name]]
    folder, _ = open_folder(out, flags)
    if images:
        bits, count = bits_per_fixation(images, extent)
        print(
            f"Read {sum(len(image.paths) for image in images):,} scan paths; --paths says how many "
            f"to use. At the fitted constants their {count:,} scored fixations average "
            f"{bits:.3f} bits above a uniform guess."
        )
    report(estimate(images, extent, flags), folder)


def _check(flags: dict[str, Any]) -> None:
    for name in flags["filters"]:
        named_filter(name)
        if is_kalman(name):
            raise ValueError(f"--filters has {name}, which takes no weights; name particle filters")
    if len(flags["members"]) > 1:
        raise ValueError(f"--members is {flags['members']}; scenewalk takes one size")
    tables, maps = len(flags["fixations"]), len(flags["saliency"])
    if tables != maps or bool(tables) != bool(flags["extent"]):
        raise ValueError(
            f"--fixations has {tables} file(s), --saliency {maps}, and --extent is "
            f"{flags['extent']}; give one file of each for every image and the extent, or none"
        )
    for name, least in (("extent", -math.inf), ("prior", 0)):
        ends = flags[name]
        if ends and not all(least < a < b < math.inf for a, b in (ends[:2], ends[2:])):
            raise ValueError(f"--{name} is {ends}; give two rising pairs, above {least}")


def estimate(images: Sequence[Image], extent: Sequence[float], flags: dict[str, Any]) -> Estimate:
    """Weigh prior samples by scan paths, simulated if there are no ``images``, and transform them.

    Unless ``--paths`` says how many to take, they are added until the ESS is near 18 % of M.
    """
    members, paths = flags["members"][0], flags["paths"]
    prior = flags["prior"] or (WIDE_PRIOR if images else PAPER_PRIOR)
    device, dtype = ranks.own_device(flags["device"]), getattr(torch, flags["dtype"])
    like = torch.empty(0, dtype=dtype, device=device)
    generator = torch.Generator().manual_seed(flags["seed"])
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
        for name in flags["filters"]:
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


def report(estimate: Estimate, folder: Path) -> None:
    members, ess = len(estimate.prior), effective_size(estimate.weights)
    title = f"{members} prior samples weighted by {estimate.paths} scan paths: ESS {ess:.0f}"
    print(f"SceneWalk, {title}. Outside: members beyond the prior's range.\n")
    weighted = Posterior("importance weights", False, estimate.prior, True)
    rows = [_row(estimate, weighted, estimate.weights)]
    uniform = torch.full_like(estimate.weights, 1 / members)
    rows += [_row(estimate, posterior, uniform) for posterior in estimate.posteriors]
    report_table(folder, rows)
    write_figure(folder / "weights.png", partial(_draw_weights, estimate, title))
    write_figure(folder / "marginals.png", partial(_draw_marginals, estimate))
    write_figure(folder / "samples.png", partial(_draw_samples, estimate))


def _row(estimate: Estimate, posterior: Posterior, weights: Tensor) -> dict[str, object]:
    samples = posterior.samples
    row: dict[str, object] = {
        "filter": posterior.name,
        "bounded": posterior.bounded,
        "outside": int(estimate.outside(samples).sum()),
    }
    for name, values in zip(TRUTH, samples.T, strict=True):
        mean = (weights @ values).item()
        row |= {name: mean, f"{name}_sd": (weights @ (values - mean).square()).sqrt().item()}
    move = (samples - estimate.prior).square().sum(1).mean().sqrt().item()
    return row | {"rms_move": move, "converged": posterior.converged}


def _draw_weights(estimate: Estimate, title: str, figure: Any) -> None:
    axes = figure.subplots()
    dots = axes.scatter(*estimate.prior.T.cpu(), c=estimate.weights.cpu(), s=16, cmap="viridis_r")
    axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1], title=title)
    figure.colorbar(dots, label="importance weight")


def _draw_marginals(estimate: Estimate, figure: Any) -> None:
    """Each member's posterior value against its prior one, a column for each filter."""
    for column, (free, bounded) in _columns(estimate, figure, "row"):
        for component, axes in enumerate(column):
            for edge in (estimate.low, estimate.high):
                axes.axhline(edge[component].item(), color="grey", linewidth=0.8)
            before = estimate.prior[:, component].cpu()
            axes.plot(before, free.samples[:, component].cpu(), ".", ms=5, label="unbounded")
            axes.plot(before, bounded.samples[:, component].cpu(), ".", ms=2, label="bounded")
            axes.set(xlabel=f"prior {_LABELS[component]}", ylabel=f"posterior {_LABELS[component]}")
        column[0].set_title(label_of(free.name))
    figure.axes[0].legend(markerscale=2)


def _draw_samples(estimate: Estimate, figure: Any) -> None:
    """The samples in the plane: unbounded above, bounded below."""
    (left, bottom), (right, top) = estimate.low.tolist(), estimate.high.tolist()
    for column, pair in _columns(estimate, figure, "all"):
        for axes, (name, bounded, samples, _) in zip(column, pair, strict=True):
            outside = estimate.outside(samples)
            axes.fill([left, right, right, left], [bottom, bottom, top, top], color="0.95")
            axes.plot(*estimate.prior.T.cpu(), ".", ms=2, color="0.6", label="prior")
            axes.plot(*samples[~outside].T.cpu(), ".", ms=3, label="posterior")
            axes.plot(*samples[outside].T.cpu(), "x", ms=5, color="red", label="outside")
            title = (
                f"{label_of(name)}{', bounded' if bounded else ''}: {int(outside.sum())} outside"
            )
            axes.set(xlabel=_LABELS[0], ylabel=_LABELS[1], title=title)
    figure.axes[0].legend(markerscale=2)


def _columns(estimate: Estimate, figure: Any, share: str) -> Any:
    """For each filter two axes, and its unbounded and bounded posterior."""
    pairs = list(zip(estimate.posteriors[::2], estimate.posteriors[1::2], strict=True))
    figure.set_size_inches(3.6 * len(pairs), 7)
    grid = figure.subplots(2, len(pairs), sharex=share, sharey=share, squeeze=False)
    return zip(grid.T, pairs, strict=True)
