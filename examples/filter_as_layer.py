"""A filter between an encoder and a loss, with its alpha and inflation learned alongside."""

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.utils.parametrize import register_parametrization

import torch_letf as tl
from torch_letf.models import Lorenz63

MODEL = Lorenz63(dt=0.03, steps=4)
PIXELS = torch.linspace(-20, 20, 16)


def camera(state):
    """A noisy line of pixels with a bright spot at x."""
    spot = (-((state[:, :1] - PIXELS) / 4).square()).exp()
    return spot + 0.3 * torch.randn_like(spot)


class Tracker(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(len(PIXELS), 32), nn.ReLU(), nn.Linear(32, 2))
        self.letf = tl.Hybrid(
            alpha=nn.Parameter(torch.tensor(0.0)),
            inflation=nn.Parameter(torch.tensor(1.0)),
            rejuvenation=0.2,
        )
        # The two become raw values: alpha starts at sigmoid(0), the inflation at softplus(1).
        register_parametrization(self.letf, "alpha", nn.Sigmoid())
        register_parametrization(self.letf, "inflation", nn.Softplus())

    def forward(self, ensemble, image):
        value, log_variance = self.encoder(image).split(1, dim=-1)
        observation = tl.Observation(10 * value, 8 * log_variance.exp(), operator=[0])
        return self.letf(MODEL(ensemble), observation)


def main(iterations=300, batch=32):
    torch.manual_seed(0)
    state = Lorenz63(steps=1000)(10 * torch.randn(batch, 3))
    ensemble, tracker = state[:, None] + torch.randn(batch, 20, 3), Tracker()
    optimiser = torch.optim.Adam(tracker.parameters(), lr=0.015)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    history = []
    for _ in range(iterations):
        ensemble, loss = ensemble.detach(), 0
        for _ in range(6):
            state = MODEL(state)
            ensemble = tracker(ensemble, camera(state))
            loss = loss + tl.metrics.crps(ensemble, state).mean() / 6
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(tracker.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        history.append([loss.item(), tracker.letf.alpha.item(), tracker.letf.inflation.item()])

    history, names = torch.tensor(history), ["CRPS", "alpha", "inflation"]
    _, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for axes, name, values in zip(panels, names, history.T, strict=True):
        print(f"{name}: {values[:5].mean():.2f} at first, {values[-5:].mean():.2f} in the end")
        axes.plot(values)
        axes.set(xlabel="iteration", title=name)
    plt.savefig("filter_as_layer.png")
    return history


if __name__ == "__main__":
    main()
