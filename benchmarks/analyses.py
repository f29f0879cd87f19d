"""One analysis, against what a user would write or install instead."""

from functools import partial

import numpy as np
import ot
import peers
import torch
from timing import (
    RING,
    VARIANCE,
    check,
    figure,
    lorenz63,
    lorenz96,
    micro,
    race,
    row,
    table,
)

import torch_letf as tl


def against_numpy():
    table(
        "Against a NumPy and POT loop, in µs a filter",
        *("work", "batch", "loop", "float64", "float32", "ratio, float64", "ratio, float32"),
        "difference",
    )
    sites = peers.neighbourhoods(4)
    for lam in (10, 40):
        letf = tl.SecondOrderETPF(tl.Sinkhorn(lam, reach=None))
        peer = partial(peers.second_order_etpf, variance=VARIANCE, lam=lam)
        _compare(f"second order, λ = {lam}", letf, peer, *lorenz63(1024), 0.02)
        _one_at_a_time(f"second order, λ = {lam}", letf, peer)
    peer = partial(peers.letkf, variance=VARIANCE, sites=sites)
    _compare("LETKF", tl.ESRF(localization=RING), peer, *lorenz96(16), 1e-10)
    letf = tl.Hybrid(tl.SecondOrderETPF(tl.Sinkhorn(10, reach=None)), localization=RING)
    peer = partial(peers.local_hybrid, variance=VARIANCE, sites=sites, lam=10, alpha=0.5)
    _compare("localized hybrid, λ = 10", letf, peer, *lorenz96(16), 0.02)


def _compare(work, letf, peer, forecast, observation, limit):
    single, pairs = (
        forecast.float(),
        list(zip(forecast.numpy(), observation.value.numpy(), strict=True)),
    )

    def loop():
        return np.stack([peer(*pair) for pair in pairs])

    expected = loop()
    difference = _difference(work, letf(forecast, observation), expected, limit)
    _difference(work, letf(single, observation), expected, max(limit, 1e-4))
    rivals = [loop, partial(letf, forecast, observation), partial(letf, single, observation)]
    _report(work, len(forecast), len(forecast), rivals, difference)


def _one_at_a_time(work, letf, peer):
    forecasts, observation = lorenz63(1024)
    pairs = list(zip(forecasts[:64], observation.value, strict=False))
    doubles = [(z, tl.Observation(y, VARIANCE, operator=[0])) for z, y in pairs]
    arrays, singles = (
        [(z.numpy(), y.numpy()) for z, y in pairs],
        [(z.float(), y) for z, y in doubles],
    )

    def each(function, inputs):
        return lambda: [function(*pair) for pair in inputs]

    rivals = [each(peer, arrays), each(letf, doubles), each(letf, singles)]
    difference = _difference(work, torch.stack(rivals[1]()), np.stack(rivals[0]()), 0.02)
    _report(work, "none", len(pairs), rivals, difference)


def _difference(work, found, expected, limit):
    """The median filter's RMS difference, over its spread. The loop's Riccati stop is loose."""
    errors = (found.numpy() - expected).std((1, 2)) + np.abs(
        (found.numpy() - expected).mean((1, 2))
    )
    return check(np.median(errors / expected.std(1).mean(1)), limit, work)


def _report(work, batch, count, rivals, difference):
    loop, *ours = race(dict(enumerate(rivals))).values()
    times = [micro(seconds / count) for seconds in (loop, *ours)]
    row(work, batch, *times, *(f"{figure(loop / seconds)}×" for seconds in ours), difference)


def against_etkf():
    table(
        "One ESRF analysis against a five-line NumPy ETKF, in µs", "NumPy", "ours", "ours over it"
    )
    forecast, observation = lorenz63(1024)
    z, y = forecast[0], observation.value[0]
    theirs = partial(peers.etkf, z.numpy(), y.numpy(), VARIANCE)
    ours = partial(tl.ESRF(), z, tl.Observation(y, VARIANCE, operator=[0]))
    check(np.abs(ours().numpy() - theirs()).max(), 1e-10, "ETKF")
    plain, layer = race({"numpy": theirs, "ours": ours}, rounds=9, threads=[1]).values()
    row(micro(plain), micro(layer), f"{figure(layer / plain)}×")


def against_pot():
    table(
        "Sinkhorn alone against POT's `solve_batch`, in µs a plan",
        *("λ", "POT's fastest", "POT", "ours", "ratio", "difference"),
    )
    forecast, observation = lorenz63(1024)
    weights = tl.NETF().analyse(forecast, observation).weights
    for lam in (10, 40):
        ours = partial(tl.Sinkhorn(lam, tol=1e-8, reach=None), forecast, weights)
        ways = {
            f"{method}, {name}": (method, convert)
            for method in ("sinkhorn", "log_sinkhorn")
            for name, convert in (("torch", torch.as_tensor), ("NumPy", np.asarray))
        }

        def pot(way, count=None, lam=lam, ways=ways):
            method, convert = ways[way]
            z, w = convert(forecast[:count]), convert(weights[:count])
            cost = ot.dist_batch(z, z)
            cost = cost / convert(torch.as_tensor(cost).amax((1, 2), keepdim=True))
            options = {"max_iter": 100_000, "tol": 1e-8, "method": method, "grad": "detach"}
            return 30 * torch.as_tensor(ot.solve_batch(cost, 1 / lam, w, **options).plan)

        heats = race({way: partial(pot, way, 128) for way in ways}, rounds=1)
        best = min(heats, key=heats.get)
        difference = check((pot(best) - ours()).abs().max().item(), 1e-4, "Sinkhorn")
        slow, fast = race({"pot": partial(pot, best), "ours": ours}).values()
        row(
            lam, best, micro(slow / 1024), micro(fast / 1024), f"{figure(slow / fast)}×", difference
        )


def transports():
    table(
        "Each transport in float64: µs a plan, and its distance from the exact plan",
        *("transport", "M = 10", "M = 30", "M = 100", "M = 300"),
    )
    solvers = {f"`Sinkhorn({lam})`": tl.Sinkhorn(lam) for lam in (10, 40, 200)}
    solvers["`GeomLoss(200)`"] = tl.GeomLoss(200)
    solvers["`Exact()`"] = tl.Exact()
    cells = {name: [] for name in solvers}
    for members, batch in ((10, 512), (30, 256), (100, 32), (300, 4)):
        forecast, observation = lorenz63(batch, members)
        weights = tl.NETF().analyse(forecast, observation).weights
        moved = {name: s(forecast, weights).mT @ forecast for name, s in solvers.items()}
        times = race({name: partial(s, forecast, weights) for name, s in solvers.items()}, rounds=1)
        exact = moved["`Exact()`"]
        spread = (exact - exact.mean(1, keepdim=True)).norm(dim=(1, 2))
        for name in solvers:
            error = ((moved[name] - exact).norm(dim=(1, 2)) / spread).median()
            cells[name].append(f"{micro(times[name] / batch)}, {100 * error:.0f} %")
    for name, found in cells.items():
        row(name, *found)
