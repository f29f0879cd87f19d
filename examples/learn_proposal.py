"""Tracking a spot in noisy images with eight members, by a learned encoder and a learned proposal.

The encoder turns an image into a value and its variance. The proposal draws the members near that
value. The same encoder is also trained without one, as a bootstrap filter.
"""

import warnings

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.distributions import Normal

import torch_letf as tl

SIDE, MEMBERS, NOISE = 12, 8, 0.6
PIXELS = torch.cartesian_prod(*[torch.linspace(-3, 3, SIDE)] * 2)
TURN = torch.tensor([[0.7, 0.4], [-0.4, 0.7]])


def transition(z):
    return Normal(z @ TURN, NOISE)


def model(z):
    return transition(z).rsample()


def film(cycles, batch):
    """The spot's places ``(K, batch, 2)``, and its images. It is hidden in one of five."""
    z = torch.randn(batch, 2)
    places = torch.stack([z := model(z) for _ in range(cycles)])
    spot = (-(places[..., None, :] - PIXELS).square().sum(-1)).exp()
    return places, spot * (torch.rand(cycles, batch, 1) > 0.2) + 0.15 * torch.randn_like(spot)


class Proposal(nn.Module):
    """Moves each member a part of the way to the value, and narrows its noise."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 4))

    def forward(self, z, observation):
        prior, value = transition(z), observation.value[:, None]
        pull, width = self.network(observation.variance.log())[:, None].sigmoid().chunk(2, -1)
        own = Normal(prior.mean + pull * (value - prior.mean), 1.5 * NOISE * width)
        members = own.rsample()
        return members, (prior.log_prob(members) - own.log_prob(members)).sum(-1)


class Tracker(nn.Module):
    def __init__(self, proposal):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(SIDE**2, 64), nn.ReLU(), nn.Linear(64, 4))
        self.letf, self.proposal = tl.SecondOrderETPF(), proposal

    def forward(self, images):
        values, log_variances = self.encoder(images).chunk(2, -1)
        series = tl.Observation.series(values, 0.01 + log_variances.exp())
        start = torch.randn(images.shape[1], MEMBERS, 2)
        given = self.letf, model, start, series
        return tl.assimilate(*given, proposal=self.proposal, keep=True, progress=False)


def train(tracker, iterations, batch, cycles):
    optimiser = torch.optim.Adam(tracker.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for _ in range(iterations):
        places, images = film(cycles, batch)
        loss = tl.metrics.crps(tracker(images).ensembles, places).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(tracker.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        yield loss.item()


def main(iterations=400, batch=32, cycles=6):
    """The RMSE on fresh images, before and after training, without the proposal and with it."""
    torch.manual_seed(0)
    (places, images), errors = film(30, 4 * batch), []
    _, (picture, losses, track) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    picture.imshow(images[0, 0].view(SIDE, SIDE).numpy(), cmap="gray")
    picture.set(title="an image", xticks=[], yticks=[])
    track.plot(places[:, 0, 0], "k.", label="truth")
    for name, proposal in (("bootstrap", None), ("learned proposal", Proposal())):
        tracker = Tracker(proposal)
        with warnings.catch_warnings():  # Until it is trained, a tracker is meant to do badly.
            warnings.simplefilter("ignore", tl.DivergenceWarning)
            warnings.simplefilter("ignore", tl.ConvergenceWarning)
            untrained = tracker(images).detach()
            losses.plot(list(train(tracker, iterations, batch, cycles)), label=name, linewidth=0.8)
        with torch.no_grad():
            run = tracker(images)
        errors.append([(x.mean - places).square().mean().sqrt() for x in (untrained, run)])
        print(f"{name}: RMSE {errors[-1][0]:.2f} untrained, and {errors[-1][1]:.2f} trained")
        track.plot(run.mean[:, 0, 0], label=name)
    losses.set(xlabel="iteration", title="CRPS")
    track.set(xlabel="cycle", title="the spot's first coordinate")
    track.legend()
    plt.savefig("learn_proposal.png")
    return torch.tensor(errors)


if __name__ == "__main__":
    main()
