"""A reanalysis of weekly CO₂ at Mauna Loa, across its gaps and with heavy-tailed errors.

The record is Keeling and Whorf's, of the Scripps Institution of Oceanography, as statsmodels ships
it. The state is a level, its slope, and a yearly and a half-yearly wave.
"""

import matplotlib.pyplot as plt
import pandas as pd
import torch
from statsmodels.datasets import co2
from torch.distributions import StudentT

import torch_letf as tl


def wave(weeks):
    angle = torch.tensor(2 * torch.pi / weeks)
    return torch.tensor([[angle.cos(), angle.sin()], [-angle.sin(), angle.cos()]])


WEEK = torch.block_diag(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), wave(52.18), wave(26.09))
NOISE = torch.tensor([0.08, 0.0005, 0.03, 0.03, 0.02, 0.02])
LEVEL_AND_WAVES = [[1.0, 0.0, 1.0, 0.0, 1.0, 0.0]]


def model(z):
    return z @ WEEK.T + NOISE * torch.randn_like(z)


def main(last="1966", members=1000):
    torch.manual_seed(0)
    record = co2.load_pandas().data["co2"][:last]
    observations = tl.Observation.series(
        record, likelihood=lambda hz: StudentT(4, hz, 0.25), operator=LEVEL_AND_WAVES
    )
    ensemble = torch.randn(members, 6) * torch.tensor([1.5, 0.01, 2, 2, 0.7, 0.7])
    ensemble[:, :2] += torch.tensor([315, 0.015])
    print(f"{len(record)} weeks, {record.isna().sum()} of them missing")

    _, axes = plt.subplots(figsize=(11, 4), layout="constrained")
    bands = {}
    for name, method in (("filtered", tl.assimilate), ("smoothed", tl.smooth)):
        run = method(tl.NETF(), model, ensemble, observations, keep=True)
        signal = run.ensembles @ torch.tensor(LEVEL_AND_WAVES[0])
        quantiles = signal.quantile(torch.tensor([0.025, 0.5, 0.975]), dim=1)
        band = pd.DataFrame(quantiles.T.numpy(), record.index, ["low", "median", "high"])
        bands[name] = (band["high"] - band["low"])[record.isna()].mean()
        print(f"{name}: the band is {bands[name]:.2f} ppm wide in the gaps")
        axes.fill_between(band.index, band["low"], band["high"], alpha=0.5, label=f"{name}, 95 %")
    axes.plot(record, "k.", markersize=2, label="measured")
    axes.set(ylabel="CO₂ (ppm)", ylim=(310, 326))
    axes.legend()
    plt.savefig("real_record.png")
    return bands, (band["median"] - record).abs().median()


if __name__ == "__main__":
    main()
