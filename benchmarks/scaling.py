"""How time and memory grow with the batch, the ensemble, the observations and the grid."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from matplotlib.figure import Figure
from timing import THREADS, VARIANCE, figure, lorenz63, lorenz96, micro, race, row, table

import torch_letf as tl

FIGURE = Path("results/scaling.png")


def sizes():
    forecast, observation = lorenz63(1024)

    def by_batch(batch):
        index = torch.arange(batch) % 1024
        return forecast[index], tl.Observation(observation.value[index], VARIANCE, operator=[0])

    def by_members(members):
        z = forecast[:8, torch.arange(members) % 30] + 0.3 * torch.randn(8, members, 3)
        return z, tl.Observation(observation.value[:8], VARIANCE, operator=[0])

    def by_observations(count):
        values = observation.value[:8].expand(8, count)
        return forecast[:8], tl.Observation(values, VARIANCE * count, operator=[0] * count)

    batched = {f"second order, λ = {lam}": tl.SecondOrderETPF(tl.Sinkhorn(lam)) for lam in (10, 40)}
    batched |= {"NETF": tl.NETF(), "ESRF": tl.ESRF()}
    linear = {kind.__name__: kind(rejuvenation=0.2) for kind in (tl.NETF, tl.ESRF, tl.SIR)}
    plot = Figure(figsize=(11, 3.6), layout="constrained")
    panels = plot.subplots(1, 3)
    _sweep(panels[0], "batch", [1, 16, 256, 1024, 4096, 16384], by_batch, batched)
    _sweep(panels[1], "members", [100, 1000, 10_000, 100_000], by_members, linear)
    _sweep(
        panels[2],
        "observations",
        [100, 1000, 10_000, 100_000],
        by_observations,
        {"ESRF": tl.ESRF()},
    )
    FIGURE.parent.mkdir(exist_ok=True)
    plot.savefig(FIGURE, dpi=110)


def _sweep(axes, along, values, make, filters):
    table(f"µs a filter by {along}, float64", "filter", *(f"{value:,}" for value in values))
    problems = {value: make(value) for value in values}
    for name, letf in filters.items():
        times = race({value: partial(letf, *p) for value, p in problems.items()}, rounds=3)
        each = [seconds / len(problems[value][0]) for value, seconds in times.items()]
        row(name, *map(micro, each))
        axes.loglog(values, [1e6 * seconds for seconds in each], "o-", label=name)
    axes.set(xlabel=along, ylabel="µs a filter")
    axes.grid(alpha=0.3)
    axes.legend()


def grids():
    """Each peak is that of a fresh process, with torch and the input in it."""
    table(
        "A localized `Hybrid(NETF())`, M = 20, Ny = Nz / 2, float32",
        *("Nz", "first analysis, s", "later ones, s", "times a tenth of it", "peak, GiB"),
    )
    piece = lorenz96(1, 20, 1000)
    for size in (100_000, 1_000_000):
        row(f"{size:,}", *_in_a_fresh_process(_grid, size, *piece))
    table("Second order at λ = 10, M = 30, float64", "batch", "input, MiB", "peak above it, MiB")
    for batch in (1024, 16_384, 131_072):
        row(f"{batch:,}", *_in_a_fresh_process(_batch, batch, *lorenz63(1024)))


def _in_a_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _grid(size, forecast, observation):
    def analysis(size, kept):
        def make():
            return tl.Hybrid(tl.NETF(), localization=tl.Localization(4, period=size))

        z, letf = forecast.float().repeat(1, 1, size // 1000), make()
        y = tl.Observation(
            observation.value.repeat(1, size // 1000), VARIANCE, operator=slice(0, None, 2)
        )
        return lambda: (letf if kept else make())(z, y)

    rivals = {"tenth": analysis(size // 10, True), "later": analysis(size, True)}
    for rival in rivals.values():
        rival()
    tenth, later = race(rivals, rounds=5 if size < 10**6 else 1, threads=THREADS[-1:]).values()
    del rivals, rival
    (first,) = race({"first": analysis(size, False)}, rounds=1, threads=THREADS[-1:]).values()
    return figure(first), figure(later), f"{later / tenth:.1f}×", f"{_peak() / 2**30:.2f}"


def _batch(batch, forecast, observation):
    letf, copies = tl.SecondOrderETPF(tl.Sinkhorn(10)), batch // 1024
    y = tl.Observation(observation.value.repeat(copies, 1), VARIANCE, operator=[0])
    letf(forecast[0], log_weights=forecast[0, :, 0])
    z = forecast.repeat(copies, 1, 1)
    before = _peak()
    letf(z, y)
    return f"{z.nbytes / 2**20:.0f}", f"{(_peak() - before) / 2**20:.0f}"
