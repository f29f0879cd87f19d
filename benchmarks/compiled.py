"""Against JAX on one core, and the time that compiling takes."""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial

import numpy as np
import peers
import torch
from timing import RING, VARIANCE, check, figure, lorenz63, lorenz96, micro, peer, race, row, table

import torch_letf as tl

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
WHOLE_RUN = """
import sys, time, warnings, numpy as np, torch, torch_letf as tl
warnings.simplefilter("ignore", tl.DivergenceWarning)
torch.set_num_threads(1)
ensemble, values = np.load(sys.argv[1]).values()
began, series = time.perf_counter(), tl.Observation.series(values.swapaxes(0, 1), 8.0, operator=[0])
tl.assimilate(tl.ESRF(inflation=1.03, fused=True), tl.models.Lorenz63(fused=True), ensemble, series)
print(time.perf_counter() - began)
"""
SECOND_ORDER = partial(tl.SecondOrderETPF, tl.Sinkhorn(10))
ONE_CORE = partial(os.sched_setaffinity, 0, {0}) if sys.platform == "linux" else None


@contextmanager
def _beside_jax(title):
    header = "work", "batch", "JAX", "its compiling, s", "ours", "our mode", "our speed over JAX's"
    table(f"{title} against JAX on one core, in µs a filter", *header)

    def report(title, batch, mode, theirs, compiling, ours):
        times = micro(theirs), figure(compiling), micro(ours)
        row(title, batch, *times, mode, f"{figure(theirs / ours)}×")

    with comparison_with_jax(report) as compare:
        yield compare


@contextmanager
def comparison_with_jax(report, rounds=3):
    """A function that checks and times some work on both sides, and calls ``report``."""
    with peer("jax", preexec_fn=ONE_CORE) as ask, tempfile.TemporaryDirectory() as folder:
        yield partial(_compare, ask, f"{folder}/inputs.npz", report, rounds)


def against_jax():
    with _beside_jax("Eager calls") as compare:
        for batch in (256, 1):
            compare_cycles(compare, batch, compile=False, cycles=201)
        _analyses(compare)


def compiled_against_jax():
    with _beside_jax("Compiled runs") as compare:
        for batch in (256, 1):
            compare_cycles(compare, batch, compile=True, cycles=1001)


def in_a_new_process():
    header = "batch", "JAX", "ours, with no cache", "our speed over JAX's", "ours, cached", "ratio"
    table("2,000 fused ESRF cycles in a new process on one core, compiling included", *header)
    for batch in (256, 1):
        with tempfile.TemporaryDirectory() as folder, peer("jax", preexec_fn=ONE_CORE) as ask:
            ensemble, series = _twin(batch, 2000)
            np.savez(file := f"{folder}/inputs.npz", ensemble, _values(series))
            theirs, fresh = ask(work="cycles", file=file), os.environ | {"TORCH_LETF_CACHE": folder}
            command, cells = [sys.executable, "-c", WHOLE_RUN, file], []
            for _ in range(2):
                own = float(subprocess.check_output(command, env=fresh, preexec_fn=ONE_CORE))
                cells += [f"{figure(own)} s", f"{figure(theirs / own)}×"]
        row(batch, f"{figure(theirs)} s", *cells)


def _twin(batch, cycles):
    ensemble, model = lorenz63(1024)[0][torch.arange(batch) % 1024], tl.models.Lorenz63(fused=True)
    return ensemble, tl.simulate(model, ensemble[:, 0], cycles, variance=VARIANCE, operator=[0])[1]


def _values(series):
    return torch.stack([observation.value for observation in series], 1)


def compare_cycles(compare, batch, compile, cycles, capturable=False):
    model = tl.models.Lorenz63(fused=not capturable)
    letf = tl.ESRF(inflation=1.03, fused=not capturable, capturable=capturable)
    ensemble, series = _twin(batch, cycles)
    ours = partial(tl.assimilate, letf, model, ensemble, series, compile=compile, progress=False)

    def difference(run, theirs):  # Chaos parts the two later on.
        found = torch.cat([run.mean, run.spread], 2).transpose(0, 1)
        return np.abs(found.numpy() - theirs)[:, :20].max()

    work = "whole cycles, ESRF on Lorenz-63", "cycles", (ensemble, _values(series))
    mode = "`compile=True`" if compile else "fused"
    mode += ", capturable" * capturable
    compare(*work, {mode: ours}, 1e-8, difference, count=batch * cycles)


def _analyses(compare):
    forecast, observation = lorenz96(16)
    sites = peers.neighbourhoods(4)
    near, taper = ([np.pad(x[i], (0, 8 - len(x[i]))).tolist() for x in sites] for i in (0, 1))
    work = "LETKF, Lorenz-96", "letkf", (forecast, observation.value)
    letkf = partial(tl.ESRF, localization=RING)
    compare(*work, _modes(letkf, lambda f: f(forecast, observation)), 1e-10, near=near, taper=taper)

    forecast, observation = lorenz63(1024)
    work = "second order, λ = 10", "second_order", (forecast, observation.value)
    compare(*work, _modes(SECOND_ORDER, lambda f: f(forecast, observation)), 0.02, _loosely)
    compare_single_analyses(compare, ("tensors", "fused"))

    weights = tl.NETF().analyse(forecast, observation).weights
    for lam in (10, 40):
        ours = partial(tl.Sinkhorn(lam, tol=1e-8, reach=None), forecast, weights)
        work = f"Sinkhorn, λ = {lam}, against `ott-jax`", "sinkhorn", (forecast, weights)
        compare(*work, {"tensors": ours}, 1e-4, lam=lam)


def compare_single_analyses(compare, wanted):
    forecast, observation = lorenz63(1024)
    inputs = forecast[:64], observation.value[:64]
    pairs = [(z, tl.Observation(y, VARIANCE, operator=[0])) for z, y in zip(*inputs, strict=True)]
    modes = _modes(SECOND_ORDER, lambda f: torch.stack([f(*pair) for pair in pairs]))
    work = "second order, λ = 10", "second_order", inputs
    compare(*work, {mode: modes[mode] for mode in wanted}, 0.02, _loosely, singly=True)


def _loosely(found, theirs):
    """The paper's stop of the Riccati flow is loose."""
    return np.median((found.numpy() - theirs).std((1, 2)) / theirs.std(1).mean(1))


def _modes(make, use):
    return {"tensors": partial(use, make()), "fused": partial(use, make(fused=True))}


def _largest(found, theirs):
    return np.abs(found.numpy() - theirs).max()


def _compare(
    ask,
    file,
    report,
    rounds,
    title,
    work,
    inputs,
    modes,
    limit,
    difference=_largest,
    singly=False,
    count=0,
    **shared,
):
    np.savez(file, *inputs)
    _, compiling = ask(work=work, file=file, shared=shared, singly=singly)
    torch.set_num_threads(1)
    for ours in modes.values():
        check(difference(ours(), np.load(f"{file}.npy")), limit, title)
    turns = [(ask(), *race(modes, 1, [1]).values()) for _ in range(rounds)]
    theirs, *own = (
        statistics.median(x) / (count or len(inputs[0])) for x in zip(*turns, strict=True)
    )
    for mode, seconds in zip(modes, own, strict=True):
        report(title, 1 if singly else len(inputs[0]), mode, theirs, compiling, seconds)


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
        "LETKF run, Lorenz-96": FIRST_CALL.format(**ring, localization=local),
    }
    for name, program in programs.items():
        command = [sys.executable, "-c", program]
        with tempfile.TemporaryDirectory() as folder:
            # torch keeps precompiled headers in the temporary folder, wherever its cache is.
            fresh = os.environ | {"TORCHINDUCTOR_CACHE_DIR": folder, "TMPDIR": folder}
            fresh["TORCH_LETF_CACHE"] = folder
            seconds = partial(subprocess.check_output, command, env=fresh)
            row(name, *(f"{figure(float(seconds()))} s" for _ in range(2)))
