"""Timing rivals in turn, on forecasts from a running filter."""

import json
import os
import statistics
import subprocess
import time
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96

THREADS = sorted({1, torch.get_num_threads()})
RING = tl.Localization(4, period=40)
VARIANCE = 8.0
warnings.simplefilter("ignore", tl.DivergenceWarning)  # A few of 1,024 filters lose track.


def race(rivals, rounds=3, threads=THREADS):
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


@contextmanager
def peer(name, environment=None, **options):
    """A function that asks ``NAME_peer.py``, which runs in an environment of its own."""
    here = Path(__file__).parent
    python = here.parent / f".venv-{environment or name}" / "bin" / "python"
    if not python.exists():
        raise SystemExit(f"{python} is missing; `make bench` builds it")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, here / f"{name}_peer.py"], **pipes, **options) as process:

        def ask(**request):
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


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
