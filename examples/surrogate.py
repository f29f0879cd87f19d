"""Train a Conv2d surrogate through the LETKF, from noisy readings at a quarter of the cells.

Nature carries a tracer along with the wind and spreads it. Its source moves in a circle.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_letf as tl

SIDE, MEMBERS = 12, 20
STENCIL = torch.tensor([[0.0, 0.25, 0.0], [0.45, 0.15, 0.05], [0.0, 0.05, 0.0]])


class Surrogate(nn.Module):
    def __init__(self):
        super().__init__()
        self.flow = nn.Conv2d(2, 1, 3, padding=1, padding_mode="circular", bias=False)

    def forward(self, fields, source):
        tracer = fields["tracer"]
        return {"tracer": self.flow(torch.cat([tracer, source.expand_as(tracer)], 1))}


def nature():
    true = Surrogate().requires_grad_(False)
    true.flow.weight[0, 0], true.flow.weight[0, 1] = STENCIL, 0.15
    return true


def sources(count):
    angle, line = 0.3 * torch.arange(count)[:, None, None], torch.arange(SIDE) - SIDE / 2
    return (-((line - 3 * angle.cos()) ** 2 + (line[:, None] - 3 * angle.sin()) ** 2) / 3).exp()


def main(cycles=800):
    torch.manual_seed(0)
    prior = {"tracer": 0.3 * torch.randn(MEMBERS, 1, SIDE, SIDE)}
    layout = tl.StateLayout(prior, dims={"tracer": ("channel", "y", "x")})
    y, x = (SIDE - 1) * torch.rand(2, SIDE**2 // 4)
    forcing = sources(cycles + 60)
    ensemble, surrogate = layout.flatten(prior), Surrogate()
    true = layout.wrap(nature(), merge=True, noise={"tracer": 0.1})
    # The surrogate's own noise is learned too. It starts large, as the surrogate's error does.
    model = layout.wrap(surrogate, merge=True, noise={"tracer": nn.Parameter(torch.tensor(1.0))})
    sensors = {"variance": 0.1**2, "operator": layout.at("tracer", y=y, x=x)}
    truth, readings = tl.simulate(true, ensemble[0], len(forcing), inputs=forcing, **sensors)
    local = layout.localization(2, ["y", "x"], period=SIDE, local_likelihood=True)
    letkf = tl.ESRF(localization=local)

    @torch.no_grad()
    def score(model):
        run = tl.assimilate(letkf, model, ensemble, readings[cycles:], inputs=forcing[cycles:])
        return tl.metrics.rmse(run.mean, truth[cycles:])[10:].mean().item(), run.mean[-1]

    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, cycles // 4)
    losses = []
    for first in range(0, cycles, 4):
        window = slice(first, first + 4)
        run = tl.assimilate(
            letkf, model, ensemble, readings[window], inputs=forcing[window], progress=False
        )
        loss = -run.log_likelihood.mean() / len(x)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        ensemble = run.ensemble.detach()
        losses.append(loss.item())

    (learned, estimate), (best, _) = score(model), score(true)
    print(f"RMSE on fresh data: {learned:.2f} with the surrogate, {best:.2f} with nature's model")
    _, (curve, *maps) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    curve.plot(losses)
    curve.set(xlabel="window of four cycles", ylabel="−log-likelihood a reading")
    for axes, title, state in zip(maps, ["truth", "estimate"], [truth[-1], estimate], strict=True):
        axes.imshow(layout.unflatten(state)["tracer"][0], vmin=0, vmax=truth[-1].max())
        axes.set(title=title, xticks=[], yticks=[])
    maps[1].plot(x, y, "k.")
    plt.savefig("surrogate.png")
    return torch.tensor(losses)


if __name__ == "__main__":
    main()
