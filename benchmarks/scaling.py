"""Time and memory on large grids and batches."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from timing import THREADS, VARIANCE, figure, lorenz63, lorenz96, micro, race, row, table

import torch_letf as tl


def grids():
    """Each peak is that of a fresh process, with torch and the input in it."""
    table(
        "A localized `Hybrid(NETF())`, M = 20, Ny = Nz / 2, float32",
        *("Nz", "first analysis, s", "later ones, s", "times a tenth of it", "peak, GiB"),
    )
    piece = lorenz96(1, 20, 1000)
    for size in (100_000, 1_000_000):
        row(f"{size:,}", *_in_a_fresh_process(_grid, size, *piece))
    table(
        "A cycle of the ocean model, 16,641 components, M = 25",
        *("filter", "model, s", "analysis, s", "peak, GiB"),
    )
    model = tl.models.QuasiGeostrophic(steps=8)
    state = tl.models.QuasiGeostrophic(steps=600)(torch.zeros(129**2, dtype=torch.float64))
    states = torch.stack([state := model(state) for _ in range(26)])
    for name in ("LETKF", "`Hybrid(NETF())`"):
        row(name, *_in_a_fresh_process(_ocean, name, states))
    table("Second order at λ = 10, M = 30, float64", "batch", "input, MiB", "peak above it, MiB")
    for batch in (1024, 32_768):
        row(f"{batch:,}", *_in_a_fresh_process(_batch, batch, *lorenz63(1024)))


def local_likelihood():
    table(
        "An LETKF's `analyse` with the local likelihood, M = 20, Nz = 2 Ny",
        *("Ny", "µs a value", "over the default's time"),
    )
    forecast, observation = lorenz96(1, 20, 1000)
    for copies in (2, 20, 200):
        z, values = forecast.repeat(1, 1, copies), observation.value.repeat(1, copies)
        y, rivals = tl.Observation(values, VARIANCE, operator=slice(0, None, 2)), {}
        for local in (True, False):
            ring = tl.Localization(4, period=z.shape[2], local_likelihood=local)
            rivals[local] = partial(tl.ESRF(localization=ring).analyse, z, y)
            rivals[local]()
        local, default = race(rivals, threads=[1]).values()
        row(f"{values.numel():,}", micro(local / values.numel()), f"{figure(local / default)}×")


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
    tenth, later = race(rivals, rounds=3 if size < 10**6 else 1, threads=THREADS[-1:]).values()
    del rivals, rival
    (first,) = race({"first": analysis(size, False)}, rounds=1, threads=THREADS[-1:]).values()
    return figure(first), figure(later), f"{later / tenth:.1f}×", f"{_peak() / 2**30:.2f}"


def _ocean(name, states):
    line, tracks = torch.arange(129), torch.arange(300) * 129**2 // 300
    local = tl.Localization(18.2, torch.cartesian_prod(line, line))
    hybrid = tl.Hybrid(tl.NETF(), alpha=0.02, localization=local)
    letf, model = (
        tl.ESRF(localization=local) if name == "LETKF" else hybrid,
        tl.models.QuasiGeostrophic(),
    )

    def analysis():  # The tracks move, so each analysis searches for its neighbours.
        moved = tracks + torch.randint(55, ())
        letf(states[1:], tl.Observation(states[0, moved], 4.0, operator=moved))

    analysis()
    times = race({"model": lambda: model(states[1:]), "analysis": analysis}, 1, THREADS[-1:])
    return *map(figure, times.values()), f"{_peak() / 2**30:.2f}"


def _batch(batch, forecast, observation):
    letf, copies = tl.SecondOrderETPF(tl.Sinkhorn(10)), batch // 1024
    y = tl.Observation(observation.value.repeat(copies, 1), VARIANCE, operator=[0])
    letf(forecast[0], log_weights=forecast[0, :, 0])
    z = forecast.repeat(copies, 1, 1)
    before = _peak()
    letf(z, y)
    return f"{z.nbytes / 2**20:.0f}", f"{(_peak() - before) / 2**20:.0f}"
