"""What a step costs besides its mathematics, for one ESRF of 30 members on Lorenz-63."""

import statistics
import sys
import time
from functools import cache

import torch
from releases import release
from timing import VARIANCE, figure, on_attractor, row, table

import torch_letf as tl

CYCLES = 400


@cache
def works():
    """An analysis, and cycles whose model only hands out forecasts that were made before."""
    model, letf = tl.models.Lorenz63(), tl.ESRF(inflation=1.05)
    start = on_attractor(model, 1, 3)[0]
    series = tl.simulate(model, start, CYCLES, variance=VARIANCE, operator=[0])[1]
    ensemble, first = start + torch.randn(30, 3), series[0]
    forecasts = list(model(tl.assimilate(letf, model, ensemble, series, keep=True).ensembles))
    forecasts, letf = [model(ensemble), *forecasts], tl.ESRF()

    def cycles():
        ahead = iter(forecasts)
        return tl.assimilate(letf, lambda _: next(ahead), ensemble, series, progress=False)

    return lambda: letf(forecasts[0], first), cycles


def frames_of(work):
    """The file and the depth of every Python call that the work makes."""
    frames, depth = [], -1

    def note(frame, event, _):
        nonlocal depth
        depth += {"call": 1, "return": -1}.get(event, 0)
        if event == "call" and frame.f_code.co_filename != __file__:
            frames.append((frame.f_code.co_filename, depth))

    work()
    sys.setprofile(note)
    work()
    sys.setprofile(None)
    return frames


def counts():
    analysis, cycles = map(frames_of, works())
    depth = next(depth for file, depth in analysis if "solvers" in file)
    return len(analysis), round(len(cycles) / CYCLES), depth


def seconds():
    start = time.perf_counter()
    works()[1]()
    return (time.perf_counter() - start) / CYCLES


def of_a_cycle(rounds=25):
    table("One ESRF on Lorenz-63, without the model", "", "0.3.0", "now")
    names = "Python calls in an analysis", "in a cycle", "frames down to the first in `solvers/`"
    with release("0.3.0") as then, release() as now:
        for cells in zip(names, then("overhead.counts"), now("overhead.counts"), strict=True):
            row(*cells)
        pairs = [[ask("overhead.seconds") for ask in (then, now)] for _ in range(rounds)]
    row("time of a cycle", 1, f"{figure(statistics.median(new / old for old, new in pairs))}×")
