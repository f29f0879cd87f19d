"""Train an encoder through a capturable filter, export both, and run them without this package."""

import subprocess
import sys

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_letf as tl

PIXELS = torch.linspace(-3, 3, 16)

# All that a server needs. The first line makes sure that it cannot import this package.
SERVER = """
import sys; sys.modules["torch_letf"] = None
import torch

tracker = torch.export.load("tracker.pt2").module()
ensemble, images = torch.load("inputs.pt")
means = []
for image in images:
    ensemble = tracker(ensemble, image)
    means.append(ensemble.mean(-2))
torch.save(torch.stack(means).detach(), "means.pt")
"""


def swing(z):
    """A pendulum's angle and speed, a moment later."""
    speed = z[..., 1] - 0.3 * z[..., 0].sin()
    return torch.stack([z[..., 0] + 0.3 * speed, speed], -1)


def film(batch, frames):
    """True states, and noisy lines of pixels with a bright spot at the angle."""
    states = [0.7 * torch.randn(batch, 2)]
    for _ in range(frames):
        states.append(swing(states[-1]))
    truth = torch.stack(states[1:])
    spots = (-(2 * (truth[..., :1] - PIXELS)).square()).exp()
    return truth, spots + 0.3 * torch.randn_like(spots)


class Tracker(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(len(PIXELS), 32), nn.ReLU(), nn.Linear(32, 2))
        self.letf = tl.SecondOrderETPF(tl.Sinkhorn(10), inflation=1.05, capturable=True)

    def forward(self, ensemble, image):
        value, log_variance = self.encoder(image).split(1, dim=-1)
        return self.letf(swing(ensemble), tl.Observation(value, log_variance.exp(), operator=[0]))


def track(tracker, ensemble, images):
    return torch.stack([ensemble := tracker(ensemble, image) for image in images])


def main(iterations=300, batch=32):
    torch.manual_seed(0)
    tracker = Tracker()
    optimiser = torch.optim.Adam(tracker.parameters(), lr=0.01)
    for _ in range(iterations):
        truth, images = film(batch, 6)
        loss = tl.metrics.crps(
            track(tracker, 0.7 * torch.randn(batch, 20, 2), images), truth
        ).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(tracker.parameters(), 1.0)
        optimiser.step()

    (truth, images), ensemble = film(1, 40), 0.7 * torch.randn(1, 20, 2)
    torch.export.save(torch.export.export(tracker, (ensemble, images[0].clone())), "tracker.pt2")
    torch.save((ensemble, images), "inputs.pt")
    subprocess.run([sys.executable, "-c", SERVER], check=True)
    served, here = torch.load("means.pt"), track(tracker, ensemble, images).mean(-2).detach()
    difference = (served - here).abs().max()
    print(f"RMSE {tl.metrics.rmse(served, truth).mean():.2f}, {difference:.0e} off this process")

    _, axes = plt.subplots(figsize=(8, 3), layout="constrained")
    axes.imshow(
        images[:, 0].T, cmap="gray_r", origin="lower", aspect="auto", extent=(-0.5, 39.5, -3.2, 3.2)
    )
    axes.plot(truth[:, 0, 0], label="true angle")
    axes.plot(served[:, 0, 0], "o", label="exported filter")
    axes.set(xlabel="frame", ylabel="angle")
    axes.legend()
    plt.savefig("deploy.png")
    return difference


if __name__ == "__main__":
    main()
