"""What the backward pass costs, and how far it is from the one at tight tolerances."""

from functools import partial

import torch
from timing import RING, lorenz63, lorenz96, micro, race, row, table

import torch_letf as tl


def second_order(transport, riccati=1e-3):
    return tl.SecondOrderETPF(transport, tl.Riccati(riccati))


def backward():
    table(
        "Gradients with respect to the forecast",
        *("filter", "forward, µs", "with backward", "error, float64", "error, float32"),
    )
    tight10, tight40 = (second_order(tl.Sinkhorn(lam, 1e-13), 1e-11) for lam in (10, 40))
    flat, ring = lorenz63(512), lorenz96(8)
    for name, problem, letf, tight in [
        ("second order, λ = 10", flat, second_order(tl.Sinkhorn(10)), tight10),
        ("second order, λ = 40", flat, tl.SecondOrderETPF(), tight40),
        ("second order, exact", flat, second_order(tl.Exact()), second_order(tl.Exact(), 1e-11)),
        ("ETPF, λ = 10", flat, tl.ETPF(tl.Sinkhorn(10)), tl.ETPF(tl.Sinkhorn(10, 1e-13))),
        ("ETPF, exact", flat, tl.ETPF(), None),
        ("NETF", flat, tl.NETF(), None),
        ("NETF, symmetric", flat, tl.NETF("symmetric"), None),
        ("ESRF", flat, tl.ESRF(), None),
        ("hybrid", flat, tl.Hybrid(), tl.Hybrid(tight40)),
        ("LETKF", ring, tl.ESRF(localization=RING), None),
        (
            "localized hybrid",
            ring,
            tl.Hybrid(localization=RING),
            tl.Hybrid(tight40, localization=RING),
        ),
    ]:
        forecast, observation = problem
        gradient = partial(_gradient, observation, torch.randn_like(forecast))
        expected, errors = gradient(tight or letf, forecast), []
        for dtype in (torch.float64, torch.float32):
            error = (gradient(letf, forecast.to(dtype)) - expected).norm(dim=(1, 2))
            error = 100 * error / expected.norm(dim=(1, 2))
            errors.append(f"{error.median():.2f} % ({error.max():.2f} %)")
        rivals = {"forward": partial(letf, *problem), "both": partial(gradient, letf, forecast)}
        forward, both = race(rivals).values()
        row(name, micro(forward / len(forecast)), f"{both / forward:.1f}×", *errors)


def _gradient(observation, direction, letf, forecast):
    forecast = forecast.detach().requires_grad_()
    return torch.autograd.grad((letf(forecast, observation) * direction).sum(), forecast)[0]
