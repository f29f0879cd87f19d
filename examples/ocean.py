"""Eddies in a quasi-geostrophic ocean of 129 × 129 points, from 300 values along moving tracks."""

import matplotlib.pyplot as plt
import torch

import torch_letf as tl
from torch_letf.models import QuasiGeostrophic


def main(side=129, members=25, cycles=60, spin_up=700):
    torch.manual_seed(0)
    state = QuasiGeostrophic(steps=4 * spin_up)(torch.zeros(side**2))
    climate = torch.stack([state := QuasiGeostrophic(steps=40)(state) for _ in range(members + 3)])
    prior = climate[:members].view(members, side, side)
    layout = tl.StateLayout(prior, dims=("y", "x"))

    nature, truth, observations = QuasiGeostrophic(), climate[-1], []
    for offset in torch.randint(side**2 // 300, (cycles,)):
        truth, tracks = nature(truth), torch.arange(300) * side**2 // 300 + offset
        observations.append(
            tl.Observation(truth[tracks] + 2 * torch.randn(300), 4, operator=tracks)
        )
    letkf = tl.ESRF(localization=layout.localization(side / 7, ["y", "x"]), inflation=1.04)
    model = QuasiGeostrophic(friction=2e-11)  # So few members need more of it to stay stable.
    run = tl.assimilate(letkf, model, layout.flatten(prior), observations)

    before, after = (tl.metrics.rmse(x, truth) for x in (prior.mean(0).flatten(), run.mean[-1]))
    print(f"RMSE {after:.2f} in the last cycle, and {before:.2f} for the climate's mean")
    maps = {"truth": truth, "error": run.mean[-1] - truth, "spread": run.spread[-1]}
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for axes, (title, field) in zip(panels, maps.items(), strict=True):
        most = field.abs().max()
        colours = {"cmap": "viridis"} if title == "spread" else {"cmap": "RdBu_r", "vmin": -most}
        figure.colorbar(axes.imshow(layout.unflatten(field), origin="lower", vmax=most, **colours))
        axes.set(title=title, xticks=[], yticks=[])
    plt.savefig("ocean.png")
    return before, after


if __name__ == "__main__":
    main()
