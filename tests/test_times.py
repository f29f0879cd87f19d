"""Times and inputs, and what a run shows."""

import datetime
import io
import zoneinfo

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


@pytest.mark.parametrize("first", [(2024, 10, 26, 23), (2024, 10, 27, 1), (2024, 3, 31, 1)])
def test_intervals_are_the_time_that_passed_when_the_clocks_change(first):
    start, half = datetime.datetime(*first, tzinfo=datetime.UTC), datetime.timedelta(minutes=30)
    times = [(start + k * half).astimezone(zoneinfo.ZoneInfo("Europe/Berlin")) for k in range(8)]
    for given in (times, pd.DatetimeIndex(times)):
        run = tl.forecast(lambda z, t0, t1: z + (t1 - t0) / half, torch.zeros(2, 1), times=given)
        close(run.mean[:, 0], range(1, 9))


def test_a_padded_sequence_has_the_results_and_the_gradient_that_it_has_alone():
    rate = torch.tensor(0.5).double().requires_grad_()

    def model(z, t0, t1, u):
        span = (t1 - t0)[..., None, None]
        return z * (-rate * span).exp() + (rate * span).sqrt() * u[..., None, None]

    def run(ensemble, values, times, inputs):
        series = tl.Observation.series(values, 0.5)
        found = tl.smooth(
            tl.ESRF(inflation=1.1), model, ensemble, series, times=times, inputs=inputs
        )
        return found, torch.autograd.grad(found.log_likelihood.sum(), rate)[0]

    times = (
        1.7e9
        + torch.tensor([[0, 1, 1, 4], [2, 5, np.nan, np.nan], [np.nan, 3, np.nan, 4]]).double().T
    )
    ensemble, values, inputs = randn(3, 6, 2), randn(4, 3, 2), randn(4, 3) + 0 * times
    found, slope = run(ensemble, values, times, inputs)
    for entry, own in enumerate(~times.T.isnan()):
        alone, part = run(ensemble[entry], *(x[own, entry] for x in (values, times, inputs)))
        close(found.mean[own, entry], alone.mean)
        close(found.ensemble[entry], alone.ensemble)
        slope = slope - part
    close(slope, 0)
    assert found.to_xarray()["times"].dims == ("time", "batch")
    close(found.plot(entry=0).axes[0].lines[0].get_xdata(), times[:, 0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [[1, 2, 3], [2, 3, 4]]}, r"pass \(2, 2\), with time first"),
        ({"times": [[1, 1], [2, 2], [3, 0]]}, r"runs backwards at index \[2, 1\]"),
        ({"times": [[1, 1], [2, np.nan], [3, np.nan]]}, r"entry \[1\] has no first interval"),
        ({"times": [1, 2, 3], "start": [0, 2]}, r"start is after the first time in entry \[1\]"),
        ({"times": np.stack([DATES["numpy"]] * 2, 1)}, "must be numbers"),
    ],
)
def test_a_mistake_in_each_entrys_times_is_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tl.forecast(lambda z, t0, t1: z, randn(2, 4, 1), **given)


@pytest.mark.filterwarnings("error")
def test_inputs_keep_their_dtype_on_request_and_a_cast_that_loses_them_warns():
    def last_row(inputs, **options):
        rows = []
        tl.forecast(lambda z, u: rows.append(u) or z, torch.zeros(2, 1), inputs=inputs, **options)
        return rows[-1]

    stamps, ids = 1.7e9 + 0.3 * np.arange(4), np.full((4, 2), 2**24 + 1)
    inputs = {"t": stamps, "id": ids, "list": list(ids), "mask": torch.ones(4, 2, dtype=torch.bool)}
    row = last_row(inputs, cast_inputs=False)
    assert [x.dtype for x in row.values()] == [torch.float64, torch.int64, torch.int64, torch.bool]
    assert row["t"] == stamps[-1]
    for name, loss in (("t", "merges distinct"), ("id", "changes its"), ("list", "changes its")):
        with pytest.warns(UserWarning, match=f"{loss}.*cast_inputs=False"):
            last_row(inputs[name])
    for cast, number in ((True, 2**24 + 1), (False, 2**53 + 1)):
        with pytest.warns(UserWarning, match=r"\['id'\] .* changes its integers"):
            last_row(pd.DataFrame({"id": [number, 1], "x": [0.5, 1.5]}), cast_inputs=cast)
    last_row({"field": 280 + randn(4, 20_000), "index": np.arange(4), "mask": inputs["mask"]})


def test_times_that_would_mislead_are_named():
    given = lambda z, t0, t1: z, randn(2, 4, 1)
    with pytest.raises(ValueError, match=r"padding at index \[1, 1\]"):
        tl.smooth(tl.ESRF(), *given, [None] * 3, times=[[1, 1], [2, np.nan], [3, 3]], lag=1)
    with pytest.warns(UserWarning, match="too large to be exact"):
        tl.forecast(*given, times=17 * 10**17 + 1000 * np.arange(3))


def test_columns_in_another_order_than_the_values_are_refused():
    ensemble = pd.DataFrame(randn(5, 2).numpy(), columns=["a", "b"])
    observation = tl.Observation(pd.Series({"b": 1, "a": 2}), 1)
    with pytest.raises(ValueError, match="different orders"):
        tl.ESRF()(ensemble, observation)
    with pytest.raises(ValueError, match="different orders"):
        tl.assimilate(tl.ESRF(), torch.sin, ensemble, [None, observation])


@pytest.mark.parametrize("form", [lambda x: x, pd.DataFrame, xr.DataArray, lambda x: {"rain": x}])
@pytest.mark.filterwarnings("error")
def test_dated_inputs_must_belong_to_their_intervals(form):
    days = pd.date_range("2024-04-02", periods=3)

    def total(dates, times=days):
        rain = form(pd.Series([1.0, 2.0, 4.0], dates))

        def model(z, t0, t1, u):
            return z + (u["rain"] if isinstance(u, dict) else u)

        return tl.forecast(model, torch.zeros(2, 1).double(), times=times, inputs=rain).mean[-1]

    for dates in (days, days - pd.Timedelta("1D"), days - pd.Timedelta("6h")):
        assert total(dates) == 7
    assert total(days, times=[1, 2, 3]) == total(days, times=days.to_numpy()) == 7
    with pytest.raises(ValueError, match="another order"):
        total(days[::-1])
    with pytest.warns(UserWarning, match="row 0 of inputs.* is dated 2024-03-03"):
        total(days - pd.Timedelta("30D"))
    kinds = [lambda x: x, lambda x: x.to_period("D"), lambda x: x.date]
    for kind in [*kinds, lambda x: x.strftime("%Y-%m-%d")]:
        for times in (of_kind(days) for of_kind in kinds):
            assert total(kind(days), times) == total(kind(days), [1, 2, 3]) == 7
            with pytest.raises(ValueError, match="another order"):
                total(kind(days[::-1]), times)
            with pytest.warns(UserWarning, match="is dated 2024-03-03"):
                total(kind(days - pd.Timedelta("30D")), times)


def test_the_columns_of_inputs_keep_their_order_in_a_run_that_goes_on():
    def go_on(run, table):
        run = tl.forecast(lambda z, u: z + u[0] - u[1], run, inputs=table)
        torch.save(run, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()))

    table = pd.DataFrame({"rain": [3.0], "evaporation": [1.0]})
    run = go_on(go_on(torch.zeros(2, 1), table), table.to_numpy())
    assert go_on(run, table).mean[-1] == 6
    with pytest.raises(ValueError, match=r"inputs and .* different orders"):
        go_on(run, table[["evaporation", "rain"]])
