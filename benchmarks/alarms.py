"""How well `DivergenceWarning` tells the repeats that lost track in the Lorenz studies."""

import torch
from timing import row, table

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


def on_lorenz():
    table(
        "Repeats of 500 cycles that raise the warning, by their RMSE",
        *("study", "RMSE", "repeats", "warned"),
    )
    for name, points in POINTS.items():
        set_up, found = SET_UPS[name], []
        for kind, members, repeats, options in points:
            generator, method = torch.Generator().manual_seed(0), Method(kind, **options)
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
