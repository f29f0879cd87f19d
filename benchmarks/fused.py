"""The kernels against the tensor code and against NEDAS, on one core."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import peers
import torch
from timing import RING, VARIANCE, check, figure, lorenz63, lorenz96, micro, peer, race, row, table

import torch_letf as tl

SITES, CYCLES = 100_000, 20
FIRST_CALL = """
import time, torch, torch_letf as tl
ensemble, began = torch.randn(30, 3, dtype=torch.float64), time.perf_counter()
tl.Hybrid(fused=True)(ensemble, tl.Observation(0.5, 8.0, operator=[0]))
print(time.perf_counter() - began)
"""


def against_tensors():
    header = "work", "µs are for", "tensors", "fused", "ratio", "difference"
    table("Fused against the tensor code on one core, in µs", *header)
    forecast, observation = lorenz63(1024)
    for lam in (10, 40):
        make = partial(tl.SecondOrderETPF, tl.Sinkhorn(lam))
        _analysis(f"second order, λ = {lam}, batch 1,024", make, forecast, observation, 0.01)
    _analysis("the same in float32", make, forecast.float(), observation, 0.01)
    _analysis("NETF, batch 1,024", tl.NETF, forecast, observation, 1e-9)
    _cycles("second-order cycles, λ = 40", partial(tl.SecondOrderETPF, rejuvenation=0.2))
    _cycles("ESRF cycles", partial(tl.ESRF, inflation=1.03))

    forecast, observation = lorenz96(16)
    for name, make, limit in [
        ("LETKF", tl.ESRF, 1e-9),
        ("the same, adaptive", partial(tl.ESRF, adaptive_inflation=True), 1e-9),
        ("localized exact ETPF", tl.ETPF, 1e-9),
        ("localized `Hybrid`", tl.Hybrid, 0.01),
    ]:
        local = partial(make, localization=RING)
        _analysis(f"{name}, Lorenz-96, batch 16", local, forecast, observation, limit)
    copies = SITES // (16 * 40) + 1  # Those forecasts end to end, around one ring.
    forecast = forecast.transpose(0, 1).flatten(1).repeat(1, copies)[:, :SITES].contiguous()
    value = observation.value.flatten().repeat(copies)[: SITES // 2]
    observation = tl.Observation(value, VARIANCE, operator=slice(0, None, 2))
    make = partial(tl.ESRF, localization=tl.Localization(4, period=SITES))
    _analysis("LETKF, 100,000 sites", make, forecast, observation, 1e-9)


def _analysis(work, make, forecast, observation, limit):
    rivals = [partial(make(fused=fused), forecast, observation) for fused in (False, True)]
    unit, count = ("a filter", len(forecast)) if forecast.ndim > 2 else ("a site", SITES)
    _report(work, unit, count, rivals, *[rival() for rival in rivals], limit)


def _cycles(work, make):
    ensemble = lorenz63(1024)[0][:256]
    given = tl.models.Lorenz63(), ensemble[:, 0], CYCLES
    series = tl.simulate(*given, variance=VARIANCE, operator=[0])[1]

    def run(fused, series=series):
        given = make(fused=fused), tl.models.Lorenz63(fused=fused), ensemble, series
        return tl.assimilate(*given, progress=False, generator=torch.Generator()).ensemble

    rivals, first = ([partial(run, x, *part) for x in (False, True)] for part in ([], [series[:1]]))
    work = f"{work}, Lorenz-63, batch 256"
    _report(work, "a filter and cycle", 256 * CYCLES, rivals, *[x() for x in first], 0.01)


def _report(work, unit, count, rivals, expected, found, limit):
    """The difference is the median filter's RMS, over its spread."""
    errors = (found - expected).square().mean((-2, -1)).sqrt() / expected.std(-2).mean(-1)
    difference = check(errors.median().item(), limit, work)
    slow, fast = race(dict(enumerate(rivals)), threads=[1]).values()
    row(work, unit, micro(slow / count), micro(fast / count), f"{figure(slow / fast)}×", difference)


def against_nedas():
    header = "NEDAS", "tensors", "fused", "tensors' speed over it", "fused's"
    table("The LETKF on Lorenz-96 at batch 16 against NEDAS on one core, in µs a filter", *header)
    (forecast, observation), sites = lorenz96(16), peers.neighbourhoods(4)
    near, taper = ([np.pad(x[i], (0, 8 - len(x[i]))) for x in sites] for i in (0, 1))
    ours = {
        x: partial(tl.ESRF(localization=RING, fused=x), forecast, observation)
        for x in (False, True)
    }
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with peer("nedas", env=one_thread) as ask, tempfile.TemporaryDirectory() as folder:
        np.savez(file := f"{folder}/inputs.npz", forecast, observation.value, near, taper)
        ask(file=file, variance=VARIANCE)
        check(np.abs(ours[True]().numpy() - np.load(f"{file}.npy")).max(), 1e-10, "NEDAS")
        turns = [(ask(), *race(ours, 1, [1]).values()) for _ in range(3)]
    theirs, *own = times = [statistics.median(x) for x in zip(*turns, strict=True)]
    row(*(micro(x / 16) for x in times), *(f"{figure(theirs / x)}×" for x in own))


def first_call():
    table("The first call of a fused `Hybrid`", "with no cache", "next process")
    with tempfile.TemporaryDirectory() as folder:
        fresh = os.environ | {"TORCH_LETF_CACHE": folder}
        seconds = partial(subprocess.check_output, [sys.executable, "-c", FIRST_CALL], env=fresh)
        row(*(f"{figure(float(seconds()))} s" for _ in range(2)))
