"""Training through a particle filter, beside pydpf's, on models whose likelihood is known."""

from functools import partial

import torch
from state_space import (
    CYCLES,
    ESTIMATES,
    RECORDS,
    TRUTHS,
    Model,
    measure,
    raw_parameters,
    records,
    warm_up,
)
from timing import check, figure, peer, row, table
from torch.distributions import Normal

import torch_letf as tl

MEMBERS, FITTING = 30, 3.0


def of_ours(letf, model, values, members):
    series = tl.Observation.series(values, likelihood=model.likelihood)
    start = torch.randn(values.shape[1], members, 1)
    return tl.assimilate(letf, model, start, series, progress=False).log_likelihood.sum(0)


def on_a_grid(model, values):
    """The mean log-likelihood of the records, by quadrature."""
    x, total = torch.linspace(-14, 14, 281, dtype=torch.float64)[:, None], 0
    moves = Normal(model.a * x, model.sigma).log_prob(x.T).softmax(1)
    mass = Normal(0, 1).log_prob(x.T).softmax(1)
    for density in model.likelihood(x).log_prob(values[..., None]).squeeze(-1).exp():
        mass = (mass @ moves) * density
        total, mass = total + mass.sum(1).log().mean(), mass / mass.sum(1, keepdim=True)
    return total


def by_kalman(model, values):
    mean, variance, total = 0.0, 1.0, 0
    for y in values:
        mean, variance = model.a * mean, model.a**2 * variance + model.sigma**2
        total = total + Normal(mean, (variance + model.beta**2).sqrt()).log_prob(y).mean()
        gain = variance / (variance + model.beta**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def exact_answers(name):
    """The gradient at the start, and the parameters of the highest likelihood."""
    values, raw = records(name).double(), raw_parameters(name, 0.4).double().requires_grad_()
    total = on_a_grid(Model(name, raw), values)
    if name == "linear":
        check(abs(total - by_kalman(Model(name, raw), values)).item(), 1e-6, "the grid")
    (gradient,) = torch.autograd.grad(total, raw)
    optimiser = torch.optim.LBFGS([raw], max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (found := -on_a_grid(Model(name, raw), values) / CYCLES).backward()
        return found

    optimiser.step(loss)
    return gradient, raw.detach()


def affordable(ask, budget):
    """The members with which a step takes ``budget`` seconds, and never fewer than the others'."""
    members, seconds = MEMBERS, ask(members=MEMBERS, task="time")
    while seconds < budget:
        more = ask(members=3 * members, task="time")
        if more >= budget:
            return round(members * (1 + 2 * (budget - seconds) / (more - seconds)))
        members, seconds = 3 * members, more
    return members


def against_pydpf():
    table(
        f"Training on {RECORDS} records of {CYCLES} cycles, in float32 on one thread",
        *("model", "filter", "M", "a step, ms", "relative", "bias", "deviation", "error", "fit"),
    )
    warm_up()
    with peer("pydpf") as theirs:
        # Each, and whether it gets as many members as it can afford in the time of the first.
        rivals = {
            "`SecondOrderETPF()`": (
                partial(measure, partial(of_ours, tl.SecondOrderETPF())),
                False,
            ),
            "pydpf's optimal transport": (partial(theirs, kind="transport"), False),
            "`SIR()`": (partial(measure, partial(of_ours, tl.SIR())), True),
            "pydpf's stop-gradient": (partial(theirs, kind="stop-gradient"), True),
        }
        for name in TRUTHS:
            (gradient, best), budget = exact_answers(name), None
            for label, (rival, scaled) in rivals.items():
                ask = partial(rival, name=name)
                members = affordable(ask, budget) if scaled else MEMBERS
                seconds = ask(members=members, task="time")
                budget = budget or seconds
                errors = torch.tensor(ask(members=members, task="gradients")) - gradient
                sizes = errors.mean(0), errors.std(0), errors.square().mean(0).sqrt()
                shares = [figure(100 * x.norm() / gradient.norm()) for x in sizes]
                fitted = torch.tensor(ask(members=members, task="fit", seconds=FITTING))
                speed = figure(1e3 * seconds), f"{figure(seconds / budget)}×"
                row(name, label, members, *speed, *shares, figure((fitted - best).norm()))
    print(
        f"\nThe bias, deviation and root mean square error are of {ESTIMATES} gradients, in per "
        "cent of the exact one's length. The fit is the raw parameters' distance from those of the "
        f"highest likelihood, after {FITTING:g} seconds of Adam."
    )
