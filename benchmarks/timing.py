"""Timing rivals in turn, on forecasts from a running filter."""

import os
import statistics
import time
from functools import cache

import torch
from threadpoolctl import threadpool_limits

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96

THREADS = sorted({1, torch.get_num_threads()})
RING = tl.Localization(4, period=40)
VARIANCE = 8.0


def race(rivals, rounds=7, threads=THREADS):
    """Each rival's median seconds at its best number of threads.

    They take turns, so a slow spell of the machine hits them all. A turn is at least 0.1 s.
    """
    times = {(name, count): [] for name in rivals for count in threads}
    for _ in range(rounds):
        for (name, count), found in times.items():
            torch.set_num_threads(count)
            with threadpool_limits(count, "blas"):
                calls, start = 0, time.perf_counter()
                while (elapsed := time.perf_counter() - start) < 0.1:
                    rivals[name]()
                    calls += 1
                found.append(elapsed / calls)
    torch.set_num_threads(THREADS[-1])
    return {name: min(statistics.median(times[name, n]) for n in threads) for name in rivals}


def table(title, *header):
    print(f"\n### {title}\n")
    row(*header)
    print("|---" * len(header) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figure(value):
    """Three significant digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def micro(seconds):
    return figure(seconds * 1e6)


def check(difference, limit, what):
    """A time means nothing if the answer is another one."""
    if not difference <= limit:
        raise SystemExit(f"{what}: the answers differ by {difference:g}, more than {limit:g}")
    return f"{difference:.0e}"


def machine():
    return f"torch {torch.__version__}, {os.cpu_count()} cores"


@cache
def lorenz63(batch, members=30):
    """A forecast and its observation in the paper's set-up."""
    letf = tl.Hybrid(tl.NETF(), rejuvenation=0.2)
    return _forecast(letf, Lorenz63(), [0], batch, members, 3)


@cache
def lorenz96(batch, members=30, size=40):
    letf = tl.ESRF(localization=tl.Localization(4, period=size), rejuvenation=0.2)
    return _forecast(letf, Lorenz96(), slice(0, None, 2), batch, members, size)


def on_attractor(model, batch, size):
    torch.manual_seed(0)
    state = 8 + torch.randn(batch, size, dtype=torch.float64)
    for _ in range(round(15 / model.dt / model.steps)):
        state = model(state)
    return state


def _forecast(letf, model, operator, batch, members, size):
    start = on_attractor(model, batch, size)
    _, observations = tl.simulate(model, start, 31, variance=VARIANCE, operator=operator)
    ensemble = start[:, None] + torch.randn(batch, members, size)
    run = tl.assimilate(letf, model, ensemble, observations[:-1], progress=False)
    return model(run.ensemble), observations[-1]
