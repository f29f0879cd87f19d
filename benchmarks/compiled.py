"""Against JAX on one core, and the time that compiling takes."""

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

CYCLES = 2001
FIRST_CALL = """
import time, torch, torch_letf as tl
model = tl.models.{model}()
start = torch.randn({size}, dtype=torch.float64)
_, observations = tl.simulate(model, start, 9, variance=8.0, operator={observed})
ensemble, began = start + torch.randn(30, len(start)), time.perf_counter()
letf = tl.ESRF(inflation=1.03, localization={localization})
tl.assimilate(letf, model, ensemble, observations, compile=True)
print(time.perf_counter() - began)
"""
FIRST_ANALYSIS = """
import time, torch, torch_letf as tl
ensemble, value = (torch.randn(shape, dtype=torch.float64) for shape in {shapes})
observation, began = tl.Observation(value, 8.0, operator={observed}), time.perf_counter()
torch.compile({letf}, fullgraph=True, options=dict(cpp_wrapper=True))(ensemble, observation)
print(time.perf_counter() - began)
"""


def against_jax():
    table(
        "Against JAX on one core, in µs a filter",
        *("work", "batch", "JAX", "its compiling, s", "ours", "our mode", "our speed over JAX's"),
    )
    one_core = partial(os.sched_setaffinity, 0, {0}) if sys.platform == "linux" else None
    with peer("jax", preexec_fn=one_core) as ask, tempfile.TemporaryDirectory() as folder:
        compare = partial(_compare, ask, f"{folder}/inputs.npz")
        _cycles(compare, 256)
        _cycles(compare, 1)
        _analyses(compare)


def _cycles(compare, batch):
    model, letf, ensemble = tl.models.Lorenz63(), tl.ESRF(inflation=1.03), lorenz63(1024)[0][:batch]
    _, series = tl.simulate(model, ensemble[:, 0], CYCLES, variance=VARIANCE, operator=[0])
    ours = partial(tl.assimilate, letf, model, ensemble, series, compile=True, progress=False)

    def difference(run, theirs):  # Chaos parts the two later on.
        found = torch.cat([run.mean, run.spread], 2).transpose(0, 1)
        return np.abs(found.numpy() - theirs)[:, :20].max()

    inputs = ensemble, torch.stack([observation.value for observation in series], 1)
    work = "whole cycles, ESRF on Lorenz-63", "cycles", inputs
    compare(*work, ours, "`compile=True`", 1e-8, difference, count=batch * CYCLES)


def _analyses(compare):
    forecast, observation = lorenz96(16)
    sites = peers.neighbourhoods(4)
    near, taper = ([np.pad(x[i], (0, 8 - len(x[i]))).tolist() for x in sites] for i in (0, 1))
    ours, inputs = tl.ESRF(localization=RING), (forecast, observation.value)
    for mode, layer in {"eager": ours, "`torch.compile`": _compiled(ours)}.items():
        work = "LETKF, Lorenz-96", "letkf", inputs, partial(layer, forecast, observation), mode
        compare(*work, 1e-10, near=near, taper=taper)

    def loosely(found, theirs):  # The paper's stop of the Riccati flow is loose.
        return np.median((found.numpy() - theirs).std((1, 2)) / theirs.std(1).mean(1))

    forecast, observation = lorenz63(1024)
    letf, work = tl.SecondOrderETPF(tl.Sinkhorn(10)), ("second order, λ = 10", "second_order")
    inputs = forecast, observation.value
    compare(*work, inputs, partial(letf, forecast, observation), "eager", 0.02, loosely)
    inputs = [x[:64] for x in inputs]
    pairs = [(z, tl.Observation(y, VARIANCE, operator=[0])) for z, y in zip(*inputs, strict=True)]

    def singly(layer):
        return torch.stack([layer(*pair) for pair in pairs])

    unguarded = _compiled(letf, guard_filter_fn=torch.compiler.skip_guard_on_globals_unsafe)
    layers = {
        "eager": letf,
        "`torch.compile`": _compiled(letf),
        "the same, globals unguarded": unguarded,
    }
    for mode, layer in layers.items():
        torch.compiler.reset()  # Or the last would try the other program's guards too.
        compare(*work, inputs, partial(singly, layer), mode, 0.02, loosely, singly=True)

    weights = tl.NETF().analyse(forecast, observation).weights
    for lam in (10, 40):
        ours = partial(tl.Sinkhorn(lam, tol=1e-8), forecast, weights)
        work = f"Sinkhorn, λ = {lam}, against `ott-jax`", "sinkhorn", (forecast, weights)
        compare(*work, ours, "eager", 1e-4, lam=lam)


def _compiled(letf, **options):
    return torch.compile(letf, fullgraph=True, options={"cpp_wrapper": True, **options})


def _largest(found, theirs):
    return np.abs(found.numpy() - theirs).max()


def _compare(
    ask,
    file,
    title,
    work,
    inputs,
    ours,
    mode,
    limit,
    difference=_largest,
    singly=False,
    count=0,
    **shared,
):
    np.savez(file, *inputs)
    _, compiling = ask(work=work, file=file, shared=shared, singly=singly)
    torch.set_num_threads(1)
    check(difference(ours(), np.load(f"{file}.npy")), limit, title)
    turns = [(ask(), race({0: ours}, 1, [1])[0]) for _ in range(3 if count else 7)]
    theirs, own = (
        statistics.median(x) / (count or len(inputs[0])) for x in zip(*turns, strict=True)
    )
    batch = 1 if singly else len(inputs[0])
    row(
        title, batch, micro(theirs), figure(compiling), micro(own), mode, f"{figure(theirs / own)}×"
    )


def first_call():
    table(
        "The first call, which compiles",
        *("work", "with no cache", "next process"),
    )
    ring = {"model": "Lorenz96", "size": 40, "observed": [*range(0, 40, 2)]}
    local = "tl.Localization(4, period=40)"
    programs = {
        "ESRF run, Lorenz-63": FIRST_CALL.format(
            model="Lorenz63", size=3, observed=[0], localization=None
        ),
        "ESRF run, Lorenz-96": FIRST_CALL.format(**ring, localization=None),
        "the same, localized": FIRST_CALL.format(**ring, localization=local),
        "LETKF analysis, batch 16": FIRST_ANALYSIS.format(
            letf=f"tl.ESRF(localization={local})",
            shapes=[(16, 30, 40), (16, 20)],
            observed=slice(0, None, 2),
        ),
        "one second-order analysis": FIRST_ANALYSIS.format(
            letf="tl.SecondOrderETPF(tl.Sinkhorn(10))", shapes=[(30, 3), (1,)], observed=[0]
        ),
    }
    for name, program in programs.items():
        command = [sys.executable, "-c", program]
        with tempfile.TemporaryDirectory() as folder:
            # torch keeps precompiled headers in the temporary folder, wherever its cache is.
            fresh = os.environ | {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}
            seconds = partial(subprocess.check_output, command, env=fresh)
            row(name, *(f"{figure(float(seconds()))} s" for _ in range(2)))
