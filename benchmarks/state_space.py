"""Two models to train, and how a filter is measured on them. Both sides of the comparison run this.

The state is x′ = a x + N(0, σ²), from N(0, 1). The value is x + N(0, β²) in the linear model, and
N(0, β² exp x) in that of stochastic volatility. The raw parameters are atanh a, log σ and log β.
"""

import time

import torch
from torch.distributions import Normal

CYCLES, RECORDS, ESTIMATES = 20, 8, 16
TRUTHS = {"linear": (0.9, 0.5, 1.0), "volatility": (0.91, 1.0, 0.5)}


def raw_parameters(name, offset=0.0):
    a, *scales = TRUTHS[name]
    raw = torch.cat([torch.tensor([a]).atanh(), torch.tensor(scales).log()])
    return raw + offset * torch.tensor([-1.0, -1.0, 1.0])


class Model:
    """For states ``(batch, M, 1)``, and raw parameters ``(3,)`` or ``(batch, 3)``."""

    def __init__(self, name, raw):
        a, sigma, beta = raw[..., None, None].unbind(-3)
        self.name, self.a, self.sigma, self.beta = name, a.tanh(), sigma.exp(), beta.exp()

    def __call__(self, x):
        return self.a * x + self.sigma * torch.randn_like(x)

    def likelihood(self, x):
        if self.name == "linear":
            return Normal(x, self.beta, validate_args=False)
        return Normal(0.0, self.beta * (x / 2).exp(), validate_args=False)


def records(name):
    """``(CYCLES, RECORDS, 1)``, the same in every process."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model, x = Model(name, raw_parameters(name)), torch.randn(RECORDS, 1, 1)
        return torch.stack([model.likelihood(x := model(x)).sample()[:, 0] for _ in range(CYCLES)])


def measure(log_likelihood, name, members, task, seconds=0.0):
    """One ``task`` for a filter, which is ``log_likelihood(model, values, members)`` by record."""
    values, start = records(name), raw_parameters(name, 0.4)

    def gradient(raw, copies=1):
        """Of the mean over the records, once for each copy of them."""
        raw = raw.detach().expand(copies, 3).requires_grad_()
        model = Model(name, raw.repeat_interleave(RECORDS, 0))
        total = log_likelihood(model, values.repeat(1, copies, 1), members).sum() / RECORDS
        return torch.autograd.grad(total, raw)[0]

    def timed():
        begun = time.perf_counter()
        gradient(start)
        return time.perf_counter() - begun

    if task == "time":
        return min(timed(), timed())
    if task == "gradients":
        copies = ESTIMATES if members <= 100 else 1
        return torch.cat([gradient(start, copies) for _ in range(ESTIMATES // copies)]).tolist()

    # The rate falls with the time that is left, so that a filter of any speed comes to rest.
    raw, end = start.clone(), time.perf_counter() + seconds
    optimiser = torch.optim.Adam([raw], betas=(0.5, 0.99), maximize=True)
    while (left := end - time.perf_counter()) > 0:
        optimiser.param_groups[0]["lr"] = 0.15 * left / seconds
        raw.grad = gradient(raw)[0]
        optimiser.step()
    return raw.tolist()


def warm_up():
    """Both sides take one thread, and load the optimiser before anything is timed."""
    torch.set_num_threads(1)
    torch.seed()
    torch.optim.Adam([torch.zeros(1)]).step()
