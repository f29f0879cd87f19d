"""A training step: the log-likelihood of 20 cycles on Lorenz-96, and its gradient for the forcing.

Every rival gets the same model, as a user would write it, and runs on one core.
"""

import math
import statistics
import tempfile
import time
from functools import cache, partial

import numpy as np
import torch
from compiled import ONE_CORE
from releases import release
from timing import RING, check, figure, on_attractor, peer, row, table

import torch_letf as tl

CYCLES, MEMBERS, SIZE = 20, 30, 40
DT, FORCING, VARIANCE, INFLATION = 0.05, 7.5, 1.0, 1.05


def lorenz96(z, forcing):
    """One Runge–Kutta step."""

    def slope(z):
        return (z.roll(-1, -1) - z.roll(2, -1)) * z.roll(1, -1) - z + forcing

    k1 = slope(z)
    k2 = slope(z.add(k1, alpha=DT / 2))
    k3 = slope(z.add(k2, alpha=DT / 2))
    k4 = slope(z.add(k3, alpha=DT))
    return z.add((k1 + k4).add(k2 + k3, alpha=2), alpha=DT / 6)


@cache
def twin(batch):
    """Members ``(batch, M, 40)``, and the values ``(cycles, batch, 20)`` of every other point."""
    truth, values = on_attractor(tl.models.Lorenz96(), batch, SIZE), []
    ensemble = truth[:, None] + torch.randn(batch, MEMBERS, SIZE)
    for _ in range(CYCLES):
        truth = lorenz96(truth, 8.0)
        values.append(truth[:, ::2] + VARIANCE**0.5 * torch.randn(batch, SIZE // 2))
    return ensemble, torch.stack(values)


def by_hand(model, z, values):
    """The ESRF in plain torch. One ``eigh`` of the smaller Gram matrix also gives the score."""
    unit, score = (VARIANCE * (MEMBERS - 1)) ** -0.5, 0.0
    for value in values:
        z = model(z)
        mean = z.mean(1, keepdim=True)
        x = z - mean
        y, e = x[..., ::2] * unit, (value[:, None] - mean[..., ::2]) * unit
        spectrum, vectors = torch.linalg.eigh(y.mT @ y)
        total, y, e = 1 + spectrum[:, None], y @ vectors, e @ vectors
        cross, weights = y.mT @ x, e / total
        shrunk = torch.baddbmm(x, y / (total + total.sqrt()), cross, alpha=-1)
        z = torch.baddbmm(mean, weights, cross).add(shrunk, alpha=INFLATION)
        score = score - ((MEMBERS - 1) * weights * e + total.log()).sum() / 2
    return score - values.numel() * math.log(2 * math.pi * VARIANCE) / 2


def by_filter(letf, model, ensemble, values):
    series = tl.Observation.series(values, VARIANCE, operator=slice(0, None, 2))
    return tl.assimilate(letf, model, ensemble, series, progress=False).log_likelihood.sum()


def model_alone(model, z, values):
    """What no filter can save."""
    for _ in values:
        z = model(z)
    return z.sum()


WAYS = {
    "by hand": by_hand,
    "model": model_alone,
    "tensors": partial(by_filter, tl.ESRF(inflation=INFLATION)),
    "fused": partial(by_filter, tl.ESRF(inflation=INFLATION, fused=True)),
    "fused LETKF": partial(by_filter, tl.ESRF(inflation=INFLATION, localization=RING, fused=True)),
}


def step(way, batch):
    """The seconds of a step, the log-likelihood and its gradient."""
    given, forcing = twin(batch), torch.tensor(FORCING, dtype=torch.float64, requires_grad=True)
    start = time.perf_counter()
    score = WAYS[way](partial(lorenz96, forcing=forcing), *given)
    (gradient,) = torch.autograd.grad(score, forcing)
    return time.perf_counter() - start, score.item(), gradient.item()


def steps(rounds=7):
    header = (
        "ours",
        "batch",
        "against",
        "theirs",
        "ours",
        "the model's part",
        "our speed over theirs",
    )
    table(f"A training step of {CYCLES} cycles on one core, in ms", *header, "gradients differ by")
    with (
        release() as now,
        release("0.3.0") as then,
        peer("jax_training", environment="jax", preexec_fn=ONE_CORE) as jax,
        tempfile.TemporaryDirectory() as folder,
    ):
        np.savez(file := f"{folder}/inputs.npz", *twin(32))
        jax(file=file, dt=DT, forcing=FORCING, variance=VARIANCE, inflation=INFLATION)
        ours, old = partial(now, "training.step"), partial(then, "training.step")
        for name, way, batch, rival, theirs in [
            ("ESRF, tensors", "tensors", 32, "plain torch", partial(ours, "by hand", 32)),
            ("ESRF, tensors", "tensors", 1, "plain torch", partial(ours, "by hand", 1)),
            ("ESRF, fused", "fused", 32, "JAX", jax),
            ("LETKF, fused", "fused LETKF", 32, "0.3.0", partial(old, "fused LETKF", 32)),
        ]:
            rivals = theirs, partial(ours, way, batch), partial(ours, "model", batch)
            expected, found, _ = (np.array(ask()[1:]) for ask in rivals)  # Also warms them up.
            difference = check(np.abs(found / expected - 1).max(), 1e-8, f"{name} against {rival}")
            times = [[ask()[0] for ask in rivals] for _ in range(rounds)]
            medians = [figure(1e3 * statistics.median(x)) for x in zip(*times, strict=True)]
            ratio = statistics.median(other / own for other, own, _ in times)
            row(name, batch, rival, *medians, f"{figure(ratio)}×", difference)
