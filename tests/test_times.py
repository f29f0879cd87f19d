"""Times and inputs, and what a run shows."""

import datetime

import cftime
import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.linalg import expm
from support import close, kalman_filter, randn, sample_moments
from torchdiffeq import odeint

import torch_letf as tl

matplotlib.use("Agg")
DRIFT = np.array([[-0.1, 1.0], [-1.0, -0.2]])
TIMES = [0.5, 0.7, 0.7, 2.0, 2.1]
DAYS = [1, 2, 9]
DATES = {
    "pandas": pd.to_datetime([f"2020-01-0{day}" for day in DAYS]),
    "zoned": pd.to_datetime([f"2020-01-0{day}" for day in DAYS]).tz_localize("Europe/Berlin"),
    "numpy": np.array([f"2020-01-0{day}" for day in DAYS], "datetime64[D]"),
    "datetime": [datetime.datetime(2020, 1, day) for day in DAYS],
    "cftime": [cftime.Datetime360Day(2020, 1, day) for day in DAYS],
    "xarray": xr.DataArray(pd.to_datetime([f"2020-01-0{day}" for day in DAYS])),
}


def linear(z, t0, t1, u):
    return z @ torch.from_numpy(expm(DRIFT * (t1 - t0))).T + u * (t1 - t0)


def with_a_solver(z, t0, t1):
    span, drift = torch.tensor([t0, t1], dtype=z.dtype), torch.from_numpy(DRIFT)
    return odeint(lambda _, x: x @ drift.T, z, span, rtol=1e-9, atol=1e-10)[-1]


@pytest.mark.parametrize("controlled", [True, False])
def test_irregular_steps_and_controls_give_the_kalman_filter(controlled):
    ensemble, values, inputs = randn(6, 2), randn(5, 1).numpy(), randn(5, 2).numpy() * controlled
    spans, H = np.diff([0.1, *TIMES]), np.eye(2)[:1]
    steps = [
        (expm(DRIFT * span), u * span, 0, H, 0.3 * np.eye(1), y)
        for span, u, y in zip(spans, inputs, values, strict=True)
    ]
    _, ahead, before, mean, after = map(
        np.array, zip(*kalman_filter(*sample_moments(ensemble), steps), strict=True)
    )
    model, given = (linear, {"inputs": pd.DataFrame(inputs)}) if controlled else (with_a_solver, {})
    observations = tl.Observation.series(values, 0.3, operator=[0])
    run = tl.assimilate(tl.ESRF(), model, ensemble, observations, times=TIMES, start=0.1, **given)
    close(run.mean, mean, 1e-7)
    close(run.forecast_mean, ahead, 1e-7)
    close(run.spread**2, after.diagonal(0, 1, 2), 1e-7)
    close(run.forecast_spread**2, before.diagonal(0, 1, 2), 1e-7)
    close(run.times, TIMES)


@pytest.mark.parametrize("times", DATES.values(), ids=DATES)
def test_dates_give_time_spans_and_survive_saving(times, tmp_path):
    def model(z, t0, t1):
        return z + pd.Timedelta(t1 - t0) / pd.Timedelta(days=1)

    run = tl.assimilate(tl.ESRF(), model, torch.zeros(3, 1), [None] * 3, times=times)
    close(run.mean[:, 0], DAYS)
    torch.save(run, tmp_path / "run.pt")
    assert list(torch.load(tmp_path / "run.pt").times) == list(run.times)
    run.to_xarray().to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as written:
        close(written.time.dt.day.diff("time")[-1], 7)
    assert len(run.plot().axes[0].lines[0].get_xdata()) == 3


def test_an_empty_interval_calls_no_model_and_inputs_arrive_in_the_ensembles_dtype():
    calls = []

    def model(z, t0, t1, u):
        calls.append((t0, t1, u["wind"].dtype, u["name"]))
        return z + u["wind"]

    inputs = {"wind": np.arange(1.0, 4.0), "name": ["a", "b", "c"]}
    truth, _ = tl.simulate(model, torch.zeros(1), 3, variance=1, times=[1, 1, 3], inputs=inputs)
    assert calls == [(-1.0, 1.0, torch.float32, "a"), (1.0, 3.0, torch.float32, "c")]
    close(truth[:, 0], [1, 1, 4])


def test_gradients_reach_times_and_inputs():
    ensemble, observations = randn(5, 2), tl.Observation.series(randn(2, 2), 1.0)

    def score(times, inputs):
        def model(z, t0, t1, u):
            return z * (t0 - t1).exp() + u

        run = tl.assimilate(tl.ESRF(), model, ensemble, observations, times=times, inputs=inputs)
        return run.log_likelihood

    given = torch.tensor([0.3, 1.0]).double(), randn(2, 2)
    assert torch.autograd.gradcheck(score, [x.requires_grad_() for x in given])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [1, 2]}, "times has length 2 but observations has 3"),
        ({"times": [1, 3, 2]}, "times runs backwards at index 2"),
        ({"times": [1, np.nan, 2]}, r"times\[1\] is nan"),
        ({"times": [1, 2, 3], "start": 1.5}, "start is 1.5, after"),
        ({"times": DATES["zoned"], "start": DATES["pandas"][0]}, "time zone"),
        ({"times": ["2020-01-01"] * 3}, "to_datetime"),
        ({"start": 0}, "without times"),
        ({"times": [1, 2, 3], "inputs": {"wind": [1]}}, r"inputs\['wind'\] has length 1"),
        ({"inputs": [1, 2, 3]}, r"called as model\(z, u\)"),
        ({}, r"called as model\(z\)"),
    ],
)
def test_a_mistake_is_refused_before_the_run(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tl.cycle(tl.ESRF(), lambda z, t0, t1: z, randn(4, 1), [None] * 3, **given)


def test_a_record_with_uneven_dates_and_no_times_warns():
    observations = tl.Observation.series(pd.Series([1.0, 2, 9], DATES["pandas"]), 1.0)
    with pytest.warns(UserWarning, match="unevenly spaced"):
        tl.assimilate(tl.ESRF(), lambda z: z, randn(4, 1), observations)


@pytest.mark.filterwarnings("error:the record's dates")
def test_a_part_of_a_record_warns_only_if_its_own_dates_are_uneven():
    dates = pd.to_datetime([f"2020-01-{day:02}" for day in (1, 2, 3, 4, 20)])
    observations = tl.Observation.series(pd.Series(np.zeros(5), dates), 1.0)
    tl.assimilate(tl.ESRF(), lambda z: z, randn(4, 1), observations[:4])
    with pytest.warns(UserWarning, match="unevenly spaced"):
        tl.assimilate(tl.ESRF(), lambda z: z, randn(4, 1), observations[1:][1:])


def test_the_plot_draws_the_chosen_entry_and_the_dataset_is_a_copy():
    observations, truth = tl.Observation.series(randn(4, 3), 1.0), randn(4, 3)
    run = tl.assimilate(tl.ESRF(), torch.sin, randn(2, 5, 3), observations)
    first, health = run.plot([2], truth=truth, entry=1).axes
    close([line.get_ydata() for line in first.lines], [run.mean[:, 1, 2], truth[:, 2]])
    close(health.lines[1].get_ydata(), run.misfit[:, 1])
    run.to_xarray()["mean"].values[:] = np.nan
    assert run.mean.isfinite().all()
    with pytest.raises(ValueError, match="entry is 2"):
        run.plot(entry=2)
