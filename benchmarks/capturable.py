"""capturable=True beside the default, in the paper's two set-ups. Nothing here is timed."""

import warnings

import torch
from timing import RING, VARIANCE, figure, on_attractor, row, table

import torch_letf as tl

SET_UPS = {
    "Lorenz-63": (tl.models.Lorenz63(fused=True), 3, [0], None, 24, 250),
    "Lorenz-96": (tl.models.Lorenz96(fused=True), 40, slice(0, None, 2), RING, 4, 100),
}
FILTERS = {
    "`SecondOrderETPF`, λ = 10": lambda **o: tl.SecondOrderETPF(tl.Sinkhorn(10), **o),
    "`NETF`": tl.NETF,
    "`ESRF`": tl.ESRF,
    "`Hybrid`": tl.Hybrid,
}
MODES = [({"fused": True}, torch.float64)]
MODES += [({"capturable": True}, dtype) for dtype in (torch.float64, torch.float32)]


def accuracy():
    header = "default", "capturable", "in float32", "flagged", "median gradient off by"
    table("RMSE with 30 members and a rejuvenation of 0.2", "set-up", "filter", *header)
    for place, (model, size, operator, localization, repeats, cycles) in SET_UPS.items():
        start = on_attractor(model, repeats, size)
        truth, series = tl.simulate(model, start, cycles, variance=VARIANCE, operator=operator)
        ensemble = start[:, None] + torch.randn(repeats, 30, size)
        for name, make in FILTERS.items():
            cells, flagged = [], 0
            for mode, dtype in MODES:
                letf = make(localization=localization, rejuvenation=0.2, **mode)
                with warnings.catch_warnings(action="ignore"):
                    run = tl.assimilate(
                        letf, model, ensemble.to(dtype), series[:-1], progress=False
                    )
                errors = tl.metrics.rmse(run.mean, truth[:-1])[cycles // 5 :].mean(0)
                cells.append(f"{errors.mean():.2f} ± {errors.std() / repeats**0.5:.2f}")
                flagged += int((~run.converged).sum()) * ("capturable" in mode)
            forecast = model(run.ensemble.double())
            found, right = (
                gradient(make(localization=localization, capturable=x), forecast, series[-1])
                for x in (True, None)
            )
            off = ((found - right).norm(dim=(1, 2)) / right.norm(dim=(1, 2))).median()
            share = f"{flagged} of {2 * run.converged.numel():,}"
            row(place, name, *cells, share, f"{figure(100 * off)} %")


def gradient(letf, forecast, observation):
    forecast = forecast.clone().requires_grad_()
    direction = torch.randn(forecast.shape, generator=torch.Generator().manual_seed(0))
    return torch.autograd.grad((letf(forecast, observation) * direction).sum(), forecast)[0]
