"""Whole runs and single analyses on one core, against JAX and against earlier releases."""

import statistics
import tempfile
from functools import partial
from itertools import product

import numpy as np
import torch
from compiled import compare_cycles, compare_single_analyses, comparison_with_jax
from releases import release
from timing import RING, VARIANCE, check, figure, lorenz63, lorenz96, race, row, table

import torch_letf as tl

ROUNDS, CYCLES = 5, 200
PREPARED = {}


def against_rivals():
    table("Our speed over a rival's, on one core", "work", "batch", "mode", "against", "ratio")

    def report(title, batch, mode, theirs, _, ours):
        row(title, batch, mode, "JAX", f"{figure(theirs / ours)}×")

    with comparison_with_jax(report, ROUNDS) as compare:
        compare_cycles(compare, 256, compile=False, cycles=201)
        compare_cycles(compare, 4096, compile=False, cycles=51)
        for capturable in (False, True):
            compare_cycles(compare, 256, compile=True, cycles=501, capturable=capturable)
            compare_cycles(compare, 1, compile=True, cycles=2001, capturable=capturable)
        compare_single_analyses(compare, ["fused"])
    against_releases()


def against_releases():
    forecast, observation = lorenz63(1024)
    weights = tl.NETF().analyse(forecast, observation).weights
    ring, on_ring = lorenz96(16)
    series = tl.simulate(
        tl.models.Lorenz63(), forecast[0, 0], CYCLES, variance=VARIANCE, operator=[0]
    )[1]
    twin = forecast[0], torch.stack([one.value for one in series])
    with release() as now, tempfile.TemporaryDirectory() as folder:

        def compare(cells, then, inputs, limit, *work):
            np.savez(file := f"{folder}/inputs.npz", *inputs)
            old, new = (np.array(ask("ratios.prepare", file, *work)) for ask in (then, now))
            check(np.abs(new - old).max(), limit, cells[0])
            ratios = [then("ratios.seconds") / now("ratios.seconds") for _ in range(ROUNDS)]
            row(*cells, f"{figure(statistics.median(ratios))}×")

        with release("0.2.0") as then:
            cells = "LETKF, Lorenz-96", 16, "`torch.compile`", "0.2.0"
            compare(cells, then, (ring, on_ring.value), 1e-10, "_compiled_letkf")
            for lam, reach in product((10, 40), (True, False)):
                cells = f"Sinkhorn, λ = {lam}", 1024, "default" if reach else "no reach", "0.2.0"
                compare(cells, then, (forecast, weights), 1e-6, "_sinkhorn", lam, reach)
        with release("0.3.0") as then:
            for name in ("ESRF", "Hybrid"):
                cells = f"whole cycles, `{name}` on Lorenz-63", 1, "default", "0.3.0"
                compare(cells, then, twin, 1e-4, "_default_cycles", name)


def prepare(file, work, *settings):
    """In a release's process: set the work up for `seconds`, and return its first numbers."""
    PREPARED["work"] = globals()[work](*map(torch.from_numpy, np.load(file).values()), *settings)
    return PREPARED["work"]()[:4].tolist()


def seconds():
    return race(PREPARED, 1, [1])["work"]


def _compiled_letkf(forecast, value):
    letkf = torch.compile(tl.ESRF(localization=RING), fullgraph=True, options={"cpp_wrapper": True})
    return partial(letkf, forecast, tl.Observation(value, VARIANCE, operator=slice(0, None, 2)))


def _sinkhorn(forecast, weights, lam, reach):
    solver = tl.Sinkhorn(lam, tol=1e-8)
    if not reach and hasattr(solver, "reach"):  # Release 0.2.0 has none.
        solver.reach = None
    return partial(solver, forecast, weights)


def _default_cycles(ensemble, values, name):
    letf = tl.ESRF(inflation=1.03) if name == "ESRF" else tl.Hybrid(rejuvenation=0.2)
    given = (
        letf,
        tl.models.Lorenz63(),
        ensemble,
        tl.Observation.series(values, VARIANCE, operator=[0]),
    )
    return lambda: tl.assimilate(*given, generator=torch.Generator(), progress=False).mean
