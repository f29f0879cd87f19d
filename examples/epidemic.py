"""Influenza at an English boarding school: two rates from the first days, and a forecast.

The counts are the boys in bed, of 763, from "Influenza in a boarding school", British Medical
Journal, 4 March 1978. Two days are hidden to show a gap, and the last six to check the forecast.
"""

import matplotlib.pyplot as plt
import pandas as pd
import torch
from torch.distributions import NegativeBinomial, constraints

import torch_letf as tl

BOYS = 763
IN_BED = pd.Series(
    [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4],
    pd.date_range("1978-01-22", periods=14),
)


def spread(fields, t0, t1):
    """Shares that are susceptible, ill and recovered."""
    (well, ill, _), step = fields["shares"].unbind(-1), (t1 - t0) / pd.Timedelta(days=1) / 20
    for _ in range(20):
        infected = well * -(-step * fields["infection"] * ill).expm1()
        well, ill = well - infected, ill * (-step * fields["recovery"]).exp() + infected
    return {"shares": torch.stack([well, ill, 1 - well - ill], -1)}


def counts(expected):
    return NegativeBinomial(30, logits=(expected / 30).log())


def main(members=2000):
    torch.manual_seed(0)
    first, infection, recovery = torch.randn(3, members, dtype=torch.float64)
    ill = (0.7 * first).exp() / BOYS
    prior = {
        "shares": torch.stack([0.999 - ill, ill, torch.full_like(ill, 0.001)], -1),
        "infection": 1.5 * (0.4 * infection).exp(),
        "recovery": 0.4 * (0.4 * recovery).exp(),
    }
    limits = dict.fromkeys(prior, constraints.positive) | {"shares": constraints.simplex}
    layout = tl.StateLayout(prior, dims={"shares": "group"}, constraints=limits)
    model = layout.wrap(spread, noise={"infection": 0.05, "recovery": 0.05})

    known = IN_BED.astype(float)
    known.iloc[[2, 3, *range(8, 14)]] = None
    share = layout.at("shares", group=1)
    observations = tl.Observation.series(
        known, likelihood=lambda hz: counts(BOYS * hz), operator=share
    )
    ensemble = layout.flatten(prior)
    run = tl.assimilate(tl.NETF(), model, ensemble, observations, times=known.index, keep=True)

    levels = torch.tensor([0.025, 0.5, 0.975], dtype=torch.float64)
    for name in ("infection", "recovery"):
        low, median, high = layout.unflatten(run.ensembles[7])[name].quantile(levels)
        print(f"{name}: {median:.2f} a day ({low:.2f} to {high:.2f})")
    drawn = counts(BOYS * share(run.ensembles)[..., 0]).sample().quantile(levels, dim=1)
    band = pd.DataFrame(drawn.T.numpy(), known.index, ["low", "median", "high"])

    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    axes.fill_between(band.index, band["low"], band["high"], alpha=0.3, label="95 % band")
    axes.plot(band["median"], label="median")
    axes.plot(IN_BED, "ko", fillstyle="none", label="hidden")
    axes.plot(known, "ko", label="assimilated")
    axes.set(ylabel="boys in bed")
    axes.legend()
    figure.autofmt_xdate()
    plt.savefig("epidemic.png")
    return band.assign(counted=IN_BED)


if __name__ == "__main__":
    main()
