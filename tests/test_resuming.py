"""Going on from a Run, and forecasting. test_combinations.py cuts runs of every kind."""

import copy
import dataclasses
import datetime
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import close, randn

import torch_letf as tl

DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 2, 9, 10, 11], "D")
KINDS = {
    "pandas": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "datetime": list(DAYS.to_pydatetime()),
    "zoned datetime": list(DAYS.tz_localize("Asia/Tokyo").to_pydatetime()),
    "date": list(DAYS.date),
    "numpy": DAYS.values,
    "period": DAYS.to_period("D"),
    "span": DAYS - DAYS[0],
}


def clock(z, t0, t1, *_):
    span = t1 - t0
    return z + (span.n if hasattr(span, "n") else pd.Timedelta(span) / pd.Timedelta(days=1))


def reloaded(run):
    torch.save(run, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)  # The default from 2.6 on.


@pytest.mark.filterwarnings("ignore:Converting non-nanosecond")  # Of xarray before 2025.
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_a_pause_is_not_lost_whichever_way_the_time_comes_back(times):
    given, inputs = (tl.ESRF(), clock), [{"a": np.float32(1), "b": "x", "c": DAYS[0]}] * 3
    run = tl.assimilate(
        *given, torch.zeros(3, 1), [None] * 3, times=times[:3], inputs=inputs, lookback=2
    )
    saved, written = reloaded(run), run.to_xarray()["time"][-1]
    for ensemble, start in (
        (saved, None),
        (saved.ensemble, written),
        (saved.ensemble, saved.times[-1]),
    ):
        vague = [tl.Observation(0.0, 1.0)] * 3  # Its analysis runs the saved window again.
        found = tl.assimilate(*given, ensemble, vague, times=times[3:], start=start, lookback=2)
        close(found.mean[:, 0], [10, 11, 12])


def test_a_start_that_is_only_guessed_warns():
    given, later = (tl.ESRF(), clock), {"observations": [None] * 3, "times": DAYS[3:]}
    run = tl.assimilate(*given, torch.zeros(3, 1), [None] * 3, times=DAYS[:3])
    with pytest.warns(UserWarning, match="ended at 2024-01-03.*pass the Run itself"):
        tl.assimilate(*given, reloaded(run).ensemble, **later)
    with pytest.warns(UserWarning, match="no time of its own"):
        tl.assimilate(*given, tl.forecast(lambda z: z, run, 1), **later)
    with pytest.raises(ValueError, match="only the observations since"):
        tl.assimilate(*given, run, [None] * 6, times=DAYS)


@pytest.mark.parametrize("chunk", [1, 7, 130])
def test_a_filter_that_loses_track_warns_once_however_it_is_cut(chunk):
    values = torch.cat([randn(40), 5 * randn(90).sign()])
    run, readings = 0.1 * randn(20, 1), tl.Observation.series(values, 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k in range(0, 130, chunk):
            run = reloaded(tl.assimilate(tl.ESRF(), lambda z: z, run, readings[k : k + chunk]))
    assert ["innovations stay" in str(w.message) for w in caught] == [True]


def test_a_loop_over_the_ensemble_alone_is_examined_too():
    ensemble = 0.1 * randn(20, 1)
    with pytest.warns(tl.DivergenceWarning, match="innovations stay"):  # noqa: PT031
        for reading in tl.Observation.series(5 * randn(20).sign(), 1.0):
            ensemble = tl.assimilate(tl.ESRF(), lambda z: z, ensemble, [reading]).ensemble


def test_an_edited_ensemble_is_used_in_place_of_the_window():
    readings, letf = tl.Observation.series(randn(4, 2), 1.0), tl.ESRF()
    run = tl.assimilate(letf, torch.sin, randn(6, 2), readings, lookback=2)
    expected = tl.assimilate(letf, torch.sin, run.ensemble + 1, readings, lookback=2)
    replaced = reloaded(dataclasses.replace(run, ensemble=run.ensemble.numpy() + 1))
    run.ensemble.add_(1)
    for edited in (replaced, run):
        close(tl.assimilate(letf, torch.sin, edited, readings, lookback=2).mean, expected.mean)


def test_a_detached_or_converted_run_goes_on_with_its_window_and_its_time():
    gain, readings = (
        torch.tensor(0.9).double().requires_grad_(),
        tl.Observation.series(randn(6, 2), 1),
    )
    times, inputs = 1.7e9 + torch.arange(6).double(), randn(6, 2)

    def go(start, part):
        def model(z, t0, t1, u):
            assert u.dtype == z.dtype
            return gain * (z + u).sin() * (t1 - t0)

        timing = {"times": times[part], "inputs": inputs[part]}
        return tl.assimilate(tl.ESRF(), model, start, readings[part], **timing, lookback=2)

    ensemble = randn(6, 2)
    whole, first = go(ensemble, slice(6)), go(ensemble, slice(3))
    first.log_likelihood.sum().backward()  # This frees the graph.
    second = go(copy.deepcopy(first.detach()), slice(3, 6))
    second.log_likelihood.sum().backward()
    close(second.mean, whole.mean[3:])
    single = first.to(torch.float32)
    assert (single.mean.dtype, single.converged.dtype) == (torch.float32, torch.bool)
    close(single.times, times[:3], 0)
    close(go(single, slice(3, 6)).mean, whole.mean[3:], 1e-4)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_run_of_an_earlier_release_goes_on(release):
    for run in torch.load(Path(__file__).parent / f"stored/{release}-results.pt")["runs"].values():
        assert run.rejected is None
        close(tl.forecast(lambda z: z + 1, run.detach(), 2).ensemble, run.ensemble + 2)


def test_a_forecast_is_the_model_alone():
    ensemble, inputs = randn(2, 5, 3), {"push": randn(4, 3)}
    run = tl.forecast(lambda z, u: z + u["push"], ensemble, inputs=inputs)
    close(run.ensembles, ensemble + inputs["push"].cumsum(0)[:, None, None])
    close(run.spread, run.ensembles.std(2))
    start = datetime.date(2024, 1, 1)
    first = tl.forecast(clock, ensemble, times=DAYS[1:3].date, start=start)
    close(tl.forecast(clock, first, times=DAYS[3:]).ensemble, ensemble + 11)
    with pytest.raises(TypeError, match="pass steps"):
        tl.forecast(torch.sin, ensemble)


def test_a_buffer_of_inputs_may_be_filled_anew_each_day():
    given, inputs = (tl.ESRF(), lambda z, u: (z + u).sin()), randn(4, 2)
    run, readings, buffer = randn(6, 2), tl.Observation.series(randn(4, 2), 1.0), randn(1, 2)
    whole = tl.assimilate(*given, run, readings, inputs=inputs, lookback=2)
    for buffer[0], reading in zip(inputs, readings, strict=True):
        run = tl.assimilate(*given, run, [reading], inputs=buffer, lookback=2)
    close(run.ensemble, whole.ensemble)


def test_a_daily_job_is_warned_of_noise_that_ignores_uneven_times():
    def day(state, time, **timing):
        layout = tl.StateLayout({"level": np.zeros(4)})
        model = layout.wrap(lambda fields, t0, t1: fields, noise={"level": 0.1})
        return reloaded(tl.forecast(model, state, times=[time], **timing))

    run = day(torch.zeros(4, 1), DAYS[1], start=DAYS[0])
    with pytest.warns(UserWarning, match="per="):
        day(run, DAYS[3])


def test_each_new_wild_value_is_reported_to_a_daily_job():
    values, run = randn(160), randn(20, 1)
    values[[5, 30, 31, 32, 150]] = -99  # Three in a row are one fault.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for part in values.split(4):
            run = tl.assimilate(tl.ESRF(), torch.randn_like, run, tl.Observation.series(part, 1.0))
    cycles = [str(w.message).split("a value in cycle ")[1].split()[0] for w in caught]
    assert cycles == ["6", "31", "151"]


@pytest.mark.parametrize("rain", [3.0, torch.tensor(3.0, requires_grad=True)])
def test_yesterday_is_not_run_again_with_todays_model(rain):
    given = [tl.Observation(0.0, 1.0)], [tl.Observation(3.0, 1.0)]
    run = tl.assimilate(tl.ESRF(), lambda z: z, [[-1.0], [1.0]], given[0], lookback=2)
    with pytest.warns(UserWarning, match="not the one that made the Run"):
        close(tl.assimilate(tl.ESRF(), lambda z: z + rain, run, given[1], lookback=2).mean, 3)


def test_a_start_from_xarray_has_the_unit_of_the_times():
    days, start = DAYS.values.astype("M8[D]"), DAYS.values[2]
    run = tl.forecast(
        lambda z, a, b: z + (b - a).astype(int), [[0], [0]], times=days[3:], start=start
    )
    close(run.mean[:, 0], [7, 8, 9])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", [DAYS[:3], [0.0, 1.0, 2.0], np.c_[0:3, 4:7] * 1.0])
def test_values_at_the_last_time_are_assimilated_once_in_any_order(times):
    def go(start, time, values, places):
        reading = tl.Observation(values, 1.0, operator=places)
        timing = {"start": times[0]} if start is prior else {}
        given = tl.ESRF(), lambda z, t0, t1: z, start, [reading]
        return reloaded(tl.assimilate(*given, times=times[time : time + 1], **timing))

    prior = randn(2, 9, 3)
    first = go(prior, 1, [0.5, 1.0], [0, 1])
    second = go(first, 1, [0.5, 0.7], [2, 1])  # Another sensor's value, and another value.
    with pytest.warns(UserWarning, match="already assimilated 4 of the values"):
        third = go(second, 1, [0.7, 0.2, 0.5], [1, 0, 0])
    whole = go(prior, 1, [0.5, 1.0, 0.5, 0.7, 0.2], [0, 1, 2, 1, 0])
    close(third.mean, whole.mean)
    close(third.spread, whole.spread)
    assert (go(third, 2, [0.2], [0]).spread < third.spread).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["series", "zoned", "periods", "table"])
def test_days_that_are_skipped_or_repeated_are_noticed_by_the_records_own_dates(kind):
    days = pd.date_range("2024-03-28", periods=9, tz="Europe/Berlin" if kind == "zoned" else None)
    layout = tl.StateLayout({"h": np.zeros(4)})

    def go(start, first, stop):
        index = days[first:stop].to_period("D") if kind == "periods" else days[first:stop]
        record = tl.Observation.series(pd.Series(0.0, index), 1.0)
        if kind == "table":
            record = layout.observations(pd.DataFrame({"time": index, "value": 0.0, "error": 1.0}))
        return reloaded(tl.assimilate(tl.ESRF(), torch.sin, start, record))

    run = go(go(go(randn(4, 1), 0, 1), 1, 2), 2, 3)
    go(run, 3, 6)
    for first, stop, words in (
        (2, 3, "repeated"),
        (1, 5, "repeated"),
        (4, 7, "skip"),
        (5, 6, "skip"),
    ):
        with pytest.warns(UserWarning, match=words):
            later = go(run, first, stop)
    go(later, 6, 7)


@pytest.mark.filterwarnings("ignore:the record.s row 0 is dated")
def test_yesterdays_file_is_noticed_under_todays_time():
    given, record = (tl.ESRF(), clock), tl.Observation.series(pd.Series(1.0, DAYS[1:2]), 1.0)
    run = tl.assimilate(*given, randn(4, 1), record, times=DAYS[1:2], start=DAYS[0])
    with pytest.warns(UserWarning, match="dates are repeated"):
        tl.assimilate(*given, run, record, times=DAYS[2:3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtypes", [("f8", "f4"), ("f4", "f8"), ("f2", "f8")])
def test_a_day_that_is_run_again_in_another_dtype_is_assimilated_once(dtypes):
    def go(state, value, dtype, **timing):
        readings = [tl.Observation(np.array([value], dtype), 1.0)]
        return reloaded(tl.assimilate(tl.ESRF(), clock, state, readings, times=DAYS[:1], **timing))

    run = go(randn(9, 1), 0.1, dtypes[0], start=DAYS[0])
    with pytest.warns(UserWarning, match="already assimilated 1"):
        close(go(run, 0.1, dtypes[1]).ensemble, run.ensemble)
    fine = go(run, 0.2, "f8")
    assert go(fine, 0.2 + 1e-12, "f8").spread < fine.spread


@pytest.mark.filterwarnings("error")
def test_columns_may_change_places_between_days_only_with_their_operator():
    def go(state, columns, operator):
        table = pd.DataFrame({"a": [1.0], "b": 2.0})[list(columns)]
        record = tl.Observation.series(table, 1.0, operator=operator)[:]
        return reloaded(tl.assimilate(tl.ESRF(), torch.sin, state, record))

    for operator in None, [0, 1]:
        run = reloaded(tl.forecast(torch.sin, go(randn(9, 2), "ab", operator), 1))
        close(go(run, "ba", [1, 0]).mean, go(run, "ab", operator).mean)
        with pytest.raises(ValueError, match="earlier values have their labels in different"):
            go(run, "ba", operator)
    days = [tl.Observation(pd.Series(0.0, list(labels)), 1.0) for labels in ("ab", "ba")]
    with pytest.raises(ValueError, match="earlier values"):
        tl.assimilate(tl.ESRF(), torch.sin, randn(9, 2), days)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_a_records_own_dates_are_compared_with_its_times(times):
    def go(index, times):
        record = tl.Observation.series(pd.Series(0.0, index), 1.0)
        tl.assimilate(tl.ESRF(), lambda z, t0, t1: z, randn(4, 1), record, times=times)

    go(times, times)
    go(DAYS + pd.Timedelta(hours=12), DAYS)
    with pytest.warns(UserWarning, match="not in order"):
        go(times[::-1], times)
    with pytest.warns(UserWarning, match="row 0 is dated"):
        go(times[:2], times[1:3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("times", [DAYS, np.arange(6.0), np.arange(12.0).reshape(6, 2)])
def test_a_start_before_the_end_of_a_run_warns(times):
    def job(ensemble, day):
        given = tl.ESRF(), lambda z, t0, t1: z, ensemble, [tl.Observation(float(day), 1.0)]
        return tl.assimilate(*given, times=times[day : day + 1], start=times[day - 1])

    run = reloaded(job(randn(2, 5, 1), 2))
    for day in (1, 2):
        with pytest.warns(UserWarning, match="used twice"):
            job(run, day)
    close(job(run, 3).mean, job(run.ensemble, 3).mean)
    job(run.ensemble, 1)


def test_a_run_with_replaced_members_remembers_its_values():
    given, reading = (tl.ESRF(), lambda z, t0, t1: z), [tl.Observation(1.0, 0.1)]
    run = tl.assimilate(*given, randn(9, 1), reading, times=[1.0], start=0.0)
    edited = reloaded(dataclasses.replace(reloaded(run), ensemble=run.ensemble + 1))
    with pytest.warns(UserWarning, match="already assimilated 1"):
        close(tl.assimilate(*given, edited, reading, times=[1.0]).ensemble, run.ensemble + 1)


def test_a_run_with_replaced_members_keeps_the_gradient_of_its_weights():
    shift, given = torch.zeros((), requires_grad=True), (tl.SIR(), lambda z: z)
    prior = torch.special.ndtri((torch.arange(5000) + 0.5) / 5000)[:, None]
    reading = [tl.Observation(1.0, 0.25)]
    first = tl.assimilate(*given, prior + shift, reading)

    def go_on(ensemble):
        run = dataclasses.replace(first, ensemble=ensemble)
        return tl.assimilate(*given, run, reading).log_likelihood

    (first.log_likelihood + go_on(first.ensemble + 0)).sum().backward()
    assert shift.grad.item() == pytest.approx(1 / 1.125, abs=0.02)  # The mean of both is N(0, 9/8).
    assert not go_on(first.ensemble.detach()).requires_grad
