"""Whole cycles of forecast and analysis, against DAPPER."""

import statistics
from functools import partial

import torch
from timing import RING, VARIANCE, check, figure, micro, on_attractor, peer, race, row, table

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96


def against_dapper():
    table(
        "Whole cycles against DAPPER, in µs a cycle and repeat",
        *("work", "batch", "DAPPER", "ours", "ratio", "DAPPER's RMSE", "our RMSE"),
    )
    ring, paper = [*range(40)], {"variance": VARIANCE, "members": 30, "inflation": 1.03}
    raanes = {"variance": 1.0, "members": 25, "inflation": 1.08, "lag": 12}
    with peer("dapper") as dapper:
        _compare(dapper, "ESRF, Lorenz-63", Lorenz63(), 3, [0], 256, 300, **paper)
        _compare(dapper, "LETKF, Lorenz-96", Lorenz96(), 40, ring[::2], 32, 100, radius=4, **paper)
        _compare(dapper, "EnKS, `raanes2016`", Lorenz96(steps=15), 40, ring, 32, 100, **raanes)


def _compare(dapper, work, model, size, observed, batch, cycles, **settings):
    start, variance = on_attractor(model, batch, size), settings["variance"]
    truth, observations = tl.simulate(model, start, cycles, variance=variance, operator=observed)
    ensemble = start[:, None] + torch.randn(batch, settings["members"], size)
    letf = tl.ESRF(
        localization=RING if "radius" in settings else None, inflation=settings["inflation"]
    )
    run = partial(tl.smooth, lag=settings["lag"]) if "lag" in settings else tl.assimilate
    ours = partial(run, letf, model, ensemble, observations, progress=False)
    found = ours()
    settings |= {"observed": observed, "steps": model.steps, "cycles": cycles}

    slow, scores = zip(
        *(dapper(start=state, **settings) for state in start[:4].tolist()), strict=True
    )
    theirs, each = statistics.median(slow) / cycles, race({0: ours}, 1)[0] / cycles / batch
    # A median, since a repeat that loses track would swamp so few.
    a, b = (
        statistics.median(scores),
        tl.metrics.rmse(found.mean, truth)[cycles // 5 :].mean(0).median(),
    )
    check(abs(a / b - 1), 0.25, work)
    row(
        work, batch, micro(theirs), micro(each), f"{figure(theirs / each)}×", f"{a:.2f}", f"{b:.2f}"
    )
