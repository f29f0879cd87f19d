"""Whole cycles of forecast and analysis, against DAPPER and its published scores."""

import json
import statistics
import subprocess
from functools import partial
from pathlib import Path

import torch
from timing import RING, THREADS, VARIANCE, check, figure, micro, on_attractor, race, row, table

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96

HERE = Path(__file__).parent
DAPPER_PYTHON = HERE.parent / ".venv-dapper" / "bin" / "python"


def against_dapper():
    if not DAPPER_PYTHON.exists():
        raise SystemExit(f"{DAPPER_PYTHON} is missing; `make bench` builds it")
    table(
        "Whole cycles against DAPPER, in µs a cycle and repeat, float64",
        *(
            "work",
            "batch",
            "DAPPER",
            "ours",
            "ratio",
            "the model's share",
            "DAPPER's RMSE",
            "our RMSE",
        ),
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([DAPPER_PYTHON, HERE / "dapper_peer.py"], **pipes) as process:

        def dapper(**settings):
            print(json.dumps(settings), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        _compare(dapper, "ESRF, Lorenz-63", Lorenz63(), 3, [0], None, 256, 300)
        _compare(dapper, "LETKF, Lorenz-96", Lorenz96(), 40, [*range(0, 40, 2)], RING, 32, 100)


def _compare(dapper, work, model, size, observed, localization, batch, cycles):
    start = on_attractor(model, batch, size)
    truth, observations = tl.simulate(model, start, cycles, variance=VARIANCE, operator=observed)
    ensemble = start[:, None] + torch.randn(batch, 30, size)
    letf = tl.ESRF(localization=localization, inflation=1.03)
    ours = partial(tl.assimilate, letf, model, ensemble, observations, progress=False)
    settings = {"observed": observed, "steps": model.steps, "cycles": cycles, "inflation": 1.03}
    settings["radius"] = localization and 4

    slow, fast, scores = {count: [] for count in THREADS}, [], []
    for state in start[:5].tolist():
        for count in THREADS:
            seconds, score = dapper(start=state, threads=count, **settings)
            slow[count].append(seconds)
            scores.append(score)
        fast.append(race({"whole": ours, "model": partial(model, ensemble)}, rounds=1).values())
    peer = min(map(statistics.median, slow.values())) / cycles
    whole, forecast = map(statistics.median, zip(*fast, strict=True))
    each = whole / cycles / batch

    ours_scores = tl.metrics.rmse(ours().mean, truth)[cycles // 5 :].mean(0)
    (a, a_error), (b, b_error) = map(_mean_and_error, (torch.tensor(scores), ours_scores))
    check(abs(a - b), 4 * (a_error**2 + b_error**2) ** 0.5, work)
    times = micro(peer), micro(each), f"{figure(peer / each)}×", f"{forecast * cycles / whole:.0%}"
    row(work, batch, *times, f"{a:.2f} ± {a_error:.2f}", f"{b:.2f} ± {b_error:.2f}")


def published_scores():
    table(
        "DAPPER's `sakov2008` set-up, 16 repeats", "filter", "published", "RMSE", "median", "worst"
    )
    model = Lorenz96(dt=0.05, steps=1)
    start = on_attractor(model, 16, 40)
    truth, observations = tl.simulate(model, start, 1200, variance=1.0)
    ring = tl.Localization(7.28, period=40)
    for name, letf, members, published in [
        ("ESRF, M = 24", tl.ESRF("random", inflation=1.013), 24, 0.18),
        ("LETKF, M = 7", tl.ESRF("random", inflation=1.04, localization=ring), 7, 0.22),
    ]:
        ensemble = start[:, None] + 0.001**0.5 * torch.randn(16, members, 40)
        run = tl.assimilate(letf, model, ensemble, observations, progress=False)
        scores = tl.metrics.rmse(run.mean, truth)[200:].mean(0)
        mean = "{:.3f} ± {:.3f}".format(*_mean_and_error(scores))
        row(name, published, mean, f"{scores.median():.3f}", f"{scores.max():.3f}")


def _mean_and_error(scores):
    return scores.mean().item(), scores.std().item() / len(scores) ** 0.5
