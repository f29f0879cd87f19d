"""How well `DivergenceWarning` tells lost repeats, and calibrations that do not fit."""

import itertools
import warnings

import torch
from timing import row, table

import torch_letf as tl
from torch_letf.studies.setups import SET_UPS
from torch_letf.studies.twin import Method, scores

POINTS = {
    "lorenz63": [
        (name, members, 64, {"rejuvenation": noise})
        for name in ("esrf", "etpf", "second-order:10", "netf")
        for members, noise in ((15, 0.2), (30, 0.2), (15, 0.05))
    ],
    "lorenz96": [
        (name, 20, 16, {"rejuvenation": noise, "radius": radius})
        for name in ("esrf", "netf")
        for radius, noise in ((4, 0.2), (4, 0.05), (None, 0.2))
    ],
}


HOURS = torch.linspace(0, 4, 12).double()
CURVES = [  # The parameters of each, which are standard normal, and the curve.
    (2, lambda z: (0.3 * z[..., :1] - (0.3 * z[..., 1:] - 0.5).exp() * HOURS).exp()),
    (2, lambda z: (0.7 * z[..., :1] - (0.7 * z[..., 1:] - 0.5).exp() * HOURS).exp()),
    (1, lambda z: (1.8 + 0.2 * z) ** 3 / 5),
    (2, lambda z: ((2 + 0.4 * z[..., :1]) * (HOURS - 2 - 0.4 * z[..., 1:])).sigmoid()),
]


def measure():
    on_lorenz()
    on_calibrations()


def on_calibrations():
    table("Calls of Tempered(ESRF(), 2) that raise the warning", "true fit", "calls", "warned")
    torch.manual_seed(2)
    found = []
    for (size, curve), error, excess, _ in itertools.product(
        CURVES, (0.1, 0.03, 0.01), (1, 5), range(50)
    ):
        values = curve(torch.randn(size).double())
        values = values + excess * error * torch.randn_like(values)
        given = torch.randn(50, size).double(), tl.Observation(values, error**2, operator=curve)
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = tl.Tempered(tl.ESRF(), 2)(*given)
        found.append([((values - curve(posterior).mean(0)) / error).square().mean(), len(caught)])
    fit, warned = torch.tensor(found).T
    for low, high in itertools.pairwise((0, 2, 10, torch.inf)):
        band = (fit > low) & (fit <= high)
        row(f"{low:g} to {high:g}", int(band.sum()), int(warned[band].sum()))


def on_lorenz():
    table(
        "Repeats of 500 cycles that raise the warning, by their RMSE",
        *("study", "RMSE", "repeats", "warned"),
    )
    for name, points in POINTS.items():
        set_up, found = SET_UPS[name], []
        for kind, members, repeats, options in points:
            generator, method = torch.Generator().manual_seed(2), Method(kind, **options)
            twin, letf = set_up.twin(repeats, members, 500, generator), method.build(set_up)
            found.append(
                scores(method, letf, set_up, twin, spin_up=100, generator=generator, fused=True)
            )
        rmse, warned = (torch.cat([x[key] for x in found]) for key in ("rmse", "alarmed"))
        edges = 0, 0.7 * set_up.lost_above, set_up.lost_above, torch.inf
        for label, low, high in zip(
            ("on track", "between", "lost"), edges, edges[1:], strict=False
        ):
            band = (rmse > low) & (rmse <= high)
            row(name, f"{label}, {low:g} to {high:g}", int(band.sum()), int(warned[band].sum()))
