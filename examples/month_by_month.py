"""A forecasting service that wakes once a month, and keeps nothing but a file.

The record is NOAA's sea surface temperature off Peru, as statsmodels ships it. Its anomaly is
modelled as an autoregression of order two, seen with errors. That is linear, so statsmodels' Kalman
filter gives the exact forecasts to compare with.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from statsmodels.datasets import elnino
from statsmodels.tsa.statespace.sarimax import SARIMAX

import torch_letf as tl

WEIGHTS, NOISE, VARIANCE = (1.28, -0.39), 0.33, 0.031  # The best fit to 1950-1979.
MONTHS_AHEAD = 6


def model(z, t0, t1):
    """The state is this month's anomaly and the last one's."""
    for _ in range((t1 - t0).n):
        anomaly = z @ z.new_tensor(WEIGHTS) + NOISE * torch.randn_like(z[..., 0])
        z = torch.stack([anomaly, z[..., 0]], -1)
    return z


def wake(file, month, value, members):
    """Assimilate one month's value, and return what the next months may be measured as."""
    reading = tl.Observation(value, VARIANCE, operator=[0])
    if file.exists():
        run = tl.assimilate(tl.ESRF(), model, torch.load(file), [reading], times=[month])
    else:
        prior = torch.randn(members, 2, dtype=torch.float64)
        run = tl.assimilate(tl.ESRF(), model, prior, [reading], times=[month], start=month - 1)
    torch.save(run, file)
    ahead = tl.forecast(model, run, times=pd.period_range(month + 1, periods=MONTHS_AHEAD))
    return reading.draw(ahead.ensembles)


def exact_scores(record, truth):
    """The coverage and the CRPS of the exact filter's Gaussian forecasts, for each lead."""
    arma = SARIMAX(record.to_numpy(), order=(2, 0, 0), measurement_error=True)
    fit = arma.filter([*WEIGHTS, VARIANCE, NOISE**2])
    forecasts = [
        fit.get_prediction(k, k + MONTHS_AHEAD - 1, dynamic=0) for k in range(1, len(truth) + 1)
    ]
    mean, spread = np.array([(x.predicted_mean, x.se_mean) for x in forecasts]).swapaxes(0, 1)
    z = (truth - mean) / spread
    crps = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return (abs(z) < norm.ppf(0.95)).mean(0), crps.mean(0)


def main(first=1980, members=500):
    torch.manual_seed(0)
    table = elnino.load_pandas().data.set_index("YEAR")
    anomalies = (table - table.loc[:1979].mean()).loc[first:].to_numpy().ravel()
    record = pd.Series(anomalies, pd.period_range(f"{first}-01", periods=len(anomalies), freq="M"))
    with tempfile.TemporaryDirectory() as folder:
        file, known = Path(folder, "run.pt"), record[:-MONTHS_AHEAD]
        forecasts = torch.stack([wake(file, *reading, members) for reading in known.items()])

    truth = np.lib.stride_tricks.sliding_window_view(anomalies[1:], MONTHS_AHEAD)
    scores = pd.DataFrame(index=pd.RangeIndex(1, MONTHS_AHEAD + 1, name="months ahead"))
    scores["coverage"] = tl.metrics.coverage(forecasts, truth[..., None], 0.9).mean(0)[:, 0]
    scores["CRPS"] = tl.metrics.crps(forecasts, truth[..., None], fair=True).mean(0)[:, 0]
    scores["exact coverage"], scores["exact CRPS"] = exact_scores(record, truth)
    print(scores.round(3))

    _, axes = plt.subplots(figsize=(11, 4), layout="constrained")
    low, high = np.quantile(forecasts[:, 2, :, 0], [0.05, 0.95], axis=1)
    months = (known.index + 3).to_timestamp()
    axes.fill_between(months, low, high, alpha=0.5, label="90 %, from three months before")
    axes.plot(months, truth[:, 2], "k.", markersize=3, label="measured")
    axes.set(ylabel="anomaly (K)")
    axes.legend()
    plt.savefig("month_by_month.png")
    return scores


if __name__ == "__main__":
    main()
