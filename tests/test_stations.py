"""A long table of observations, against xarray's interpolation and its other spellings."""

import io

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close, randn

import torch_letf as tl

GRID = {"depth": [0.0, 10, 50], "lat": [40.0, 50, 60], "lon": [0.0, 10, 20]}
PRIOR = xr.Dataset(
    {
        "temp": (("member", *GRID), randn(5, 3, 3, 3).numpy(), {"units": "K"}),
        "ssh": (("member", "lat", "lon"), randn(5, 3, 3).numpy()),
    },
    GRID,
)
PRIOR["temp"][:, 2, 2, 2] = np.nan
LAYOUT = tl.StateLayout(PRIOR)
TEXT = """time,station,variable,depth,lat,lon,value,error
2024-01-13 18:00,A,ssh,,45.5,5,0.25,0.1
2024-01-02 06:00,B,temp,5,41,12,1.5,0.5
,,,,,,,
2024-01-02 06:00,A,ssh,,45.5,5,-0.5,0.1
2024-01-02 06:00,B,temp,20,41,12,,0.5
2024-01-02 06:00,B,temp,5,41,12,1.25,2
2024-01-02 19:00,C,temp,0,55,0,3,0.5
"""
TABLE = pd.read_csv(io.StringIO(TEXT))
DAYS = [cftime.Datetime360Day(1, 1, day) for day in (1, 2)]
TIMES = pd.to_datetime(["2024-01-02 06:00", "2024-01-02 19:00", "2024-01-13 18:00"])


def with_cell(column, cell, row=5):
    table = TABLE.astype({column: object})
    table.loc[row, column] = cell
    return table.set_axis(table.index + 100)


def with_times(form):
    return TABLE.assign(time=form(pd.to_datetime(TABLE.time).dt))


SPELLINGS = {
    "as it is": TABLE,
    "shuffled": TABLE.iloc[[6, 3, 5, 0, 2, 1, 4], ::-1],
    "headers": TABLE.rename(columns={"lat": " Latitude", "lon": "LONG ", "time": "\ufeffTime"}),
    "padded text": TABLE.map(lambda x: " " if pd.isna(x) else f" {x} ".replace(" -", "−").upper()),
    "nullable": TABLE.convert_dtypes(),
    "categories": TABLE.astype("category"),
    "variance": TABLE.assign(variance=TABLE.error**2).drop(columns="error"),
    "dates": with_times(lambda x: x.tz_localize(None)),
    "objects": with_times(lambda x: x.tz_localize(None).astype(object)),
    "a zone": with_times(lambda x: x.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")),
    "offsets": with_times(
        lambda x: x.strftime("%FT%RZ").replace("2024-01-02T19:00Z", "2024-01-02 21:00 GMT+2")
    ),
    "day first": with_times(lambda x: x.strftime("%d.%m.%Y %R")),
    "month first": with_times(lambda x: x.strftime("%m/%d/%Y %I:%M %p")),
    "month names": with_times(lambda x: x.strftime("%a, %d %b %Y %T UTC")),
    "digits": with_times(lambda x: x.strftime("%Y%m%d%H").astype(float)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_row_is_interpolated_at_its_time(spelling):
    record = LAYOUT.observations(SPELLINGS[spelling], gate=4)
    assert (record.times.to_numpy("datetime64[s]") == TIMES).all()
    assert [sorted(rows) for rows in record.rows] == [[1, 3, 5], [6], [0]]
    assert record.dropped.to_dict() == {4: "no value"}
    for observation, rows in zip(record, record.rows, strict=True):
        own = TABLE.loc[rows]
        points = [(x.variable, x[list(GRID)].dropna().to_dict()) for _, x in own.iterrows()]
        expected = [PRIOR[name].fillna(0).interp(point) for name, point in points]
        close(observation.operator(LAYOUT.flatten(PRIOR)).T, expected)
        close(observation.value, own.value)
        close(observation.variance, own.error**2)
        assert observation.gate == 4


@pytest.mark.parametrize(
    ("column", "cell", "reason"),
    [
        ("value", "1,25", "not a finite number"),
        ("value", np.inf, "not a finite number"),
        ("error", 0, "not a positive size"),
        ("error", None, "empty"),
        ("variable", "salt", "no field"),
        ("variable", None, "no field"),
        ("time", "01/02/24", "ambiguous"),
        ("time", "01/02/2024", "ambiguous"),
        ("time", "2024-02-30", "not a date"),
        ("time", "2024-01-02 06:00 CET", "not a date"),
        ("time", "06:00", "not a date"),
        ("time", "today", "not a date"),
        ("time", 45293.25, "not a date"),
        ("time", "2024-01-02T06:00Z", "time zone"),
        ("time", None, "empty"),
        ("lat", "41N", "not a finite number"),
        ("lat", 66, "outside the grid"),
        ("lon", -1070, "outside the grid"),
        ("depth", None, "empty"),
    ],
)
def test_a_fault_names_its_row_and_column_or_is_dropped(column, cell, reason):
    with pytest.raises(ValueError, match=f"row 105, column '{column}': .*{reason}"):
        LAYOUT.observations(with_cell(column, cell))
    record = LAYOUT.observations(with_cell(column, cell), outside="drop")
    assert reason in record.dropped[105]
    assert [list(rows) for rows in record.rows] == [[101, 103], [106], [100]]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (with_cell("depth", 0, row=3), {}, "row 103, column 'depth'.* 'ssh' does not have"),
        (TABLE.assign(lat=60, lon=19).replace({"depth": {5: 50}}), {}, "row 1, .* masked"),
        (TABLE.assign(Units="degC"), {}, "row 1, column 'Units'"),
        (TABLE.drop(columns="depth"), {}, "no column 'depth'"),
        (TABLE.assign(latitude=0), {}, "could each be"),
        (TABLE.assign(variance=1), {}, "both an error and a variance"),
        (TABLE, {"columns": {"sigma": "error"}}, "columns has 'sigma'"),
        (TABLE, {"every": "MS"}, "fixed length"),
        (TABLE, {"every": 6}, "pass a span"),
        (TABLE.assign(lat=0), {"outside": "drop"}, "No usable row"),
    ],
)
def test_a_mistake_names_its_remedy(table, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LAYOUT.observations(table, **options)


@pytest.mark.parametrize("columns", [{"obs": "value"}, {"value": "obs"}])
def test_columns_are_mapped_either_way_and_found_in_the_index(columns):
    table = TABLE.assign(obs=TABLE.value, value="raw").set_index(["time", "station"])
    close(LAYOUT.observations(table, columns=columns)[0].value, [1.5, 1.25, -0.5])


@pytest.mark.parametrize(
    ("time", "every"),
    [
        (lambda hours: float(hours), 6),
        (lambda hours: pd.Timedelta(hours=hours), "6h"),
        (lambda hours: pd.Timestamp("2024-03-31") + pd.Timedelta(hours=hours), "6h"),
        (
            lambda hours: (
                pd.Timestamp("2024-03-31", tz="UTC") + pd.Timedelta(hours=hours)
            ).tz_convert("Europe/Berlin"),
            "6h",
        ),
        (lambda hours: cftime.Datetime360Day(1, 2, 30, hours), "6h"),
    ],
)
def test_every_rounds_to_the_nearest_multiple_and_leaves_gaps(time, every):
    table = TABLE.loc[[0] * 4].reset_index().assign(time=[time(x) for x in (15, 2, 3, 8)])
    record = LAYOUT.observations(table, every=every)
    assert list(record.times) == [time(x) for x in (0, 6, 12, 18)]
    assert [list(rows) for rows in record.rows] == [[1], [2, 3], [], [0]]
    assert [x is None for x in record[1:]] == [False, True, False]
    model = LAYOUT.wrap(lambda fields, t0, t1: {}, noise={"ssh": 1}, per=every)
    run = tl.assimilate(tl.ESRF(), model, LAYOUT.flatten(PRIOR), record[1:], times=record[1:].times)
    assert LAYOUT.to_xarray(run).sizes["time"] == 3


@pytest.mark.parametrize(
    ("cells", "every", "times"),
    [
        ([20240229, 20240301, 2024031, -999], None, pd.to_datetime(["2024-02-29", "2024-03-01"])),
        (["0 days 06:00:00", "1 days", "soon"], None, pd.to_timedelta([6, 24], "h")),
        ([0.05, 0.15, 0.25, 0.35, 0.45], 0.1, [0.1, 0.2, 0.3, 0.4, 0.5]),
        ([*DAYS, cftime.DatetimeNoLeap(1, 1, 3)], None, DAYS),
    ],
)
def test_most_of_a_column_decides_what_kind_its_times_are(cells, every, times):
    table = TABLE.loc[[0] * len(cells)].reset_index().assign(time=cells)
    record = LAYOUT.observations(table, every=every, outside="drop")
    assert list(record.times) == list(times)
    assert list(record.dropped.index) == list(range(len(times), len(cells)))


def test_a_column_of_dates_beside_plain_numbers_is_warned_of():
    with pytest.warns(UserWarning, match="join the two"):
        LAYOUT.observations(TABLE.assign(Date="2024-01-02", time=600))


@pytest.mark.parametrize(
    ("parts", "columns"),
    [
        ({"year": 2024, "month": 3, "day": [1, 1, 2, 2], "time": [600, 1800] * 2}, None),
        ({"Year": [2023, 2023, 2024, 2024], "time": [60, 61] * 2}, None),
        ({"date": TIMES[[0, 0, 2, 2]], "time": pd.to_timedelta([6, 18] * 2, "h")}, None),
        ({"date": TIMES[[0, 0, 2, 2]], "hour": [6, 18] * 2}, {"hour": "time"}),
        ({"date": "2024-03-01", "Time": ["06:00", "18:00"] * 2}, {"date": "time"}),
        ({"time": 20240301, "hour": [6, 18] * 2}, None),
    ],
)
def test_a_time_that_is_spread_over_columns_is_refused(parts, columns):
    table = TABLE.loc[[0] * 4].reset_index().drop(columns="time").assign(**parts)
    with pytest.raises(ValueError, match="one time but differ in"):
        LAYOUT.observations(table, columns=columns)


@pytest.mark.filterwarnings("error")
def test_columns_that_only_repeat_the_time_are_harmless():
    dates = pd.to_datetime(TABLE.time).dt
    assert len(LAYOUT.observations(TABLE.assign(day=dates.day, hour=dates.hour))) == 3
    assert len(LAYOUT.observations(TABLE.assign(time=dates.floor("D"), hour=0))) == 2
    assert len(LAYOUT.observations(TABLE.assign(time=dates.day_of_year, year=2024))) == 2
    with pytest.warns(UserWarning, match="'hour' may be a part"):
        LAYOUT.observations(TABLE.assign(time=dates.floor("D"), hour=6))


@pytest.mark.parametrize("form", ["%Y%m", "%Y%j", "%y%m%d", "%y%m%d%H", "%d%m%Y", "%Y%m%d.25"])
def test_dates_in_digits_do_not_pass_for_numbers(form):
    numbers = pd.to_datetime(["2023-12-31", "2024-01-01"]).strftime(form).astype(float)
    table = TABLE.loc[[0, 1]].assign(time=numbers)
    with pytest.raises(ValueError, match="look like dates"):
        LAYOUT.observations(table)
    assert list(LAYOUT.observations(table, columns={"time": "time"}).times) == sorted(numbers)


@pytest.mark.parametrize("column", ["time", "depth", "value", "error"])
def test_a_point_that_may_mark_thousands_is_refused(column):
    table = TABLE.loc[[1]].assign(**{column: "1.250"})
    with pytest.raises(ValueError, match=f"column '{column}': '1.250' .* thousands="):
        LAYOUT.observations(table)
    close(LAYOUT.observations(table.assign(value="1.250", error="0.5"))[0].value, [1.25])


def test_rows_from_another_depth_than_a_slices_are_warned_of():
    with pytest.warns(UserWarning, match="another depth"):
        tl.StateLayout(PRIOR.isel(depth=0)).observations(TABLE)


def test_a_fields_values_get_its_period():
    close(LAYOUT.observations(TABLE, period={"ssh": 360})[0].period, [0, 0, 360])


def test_uneven_times_are_warned_of_unless_the_model_gets_them():
    with pytest.warns(UserWarning, match="unevenly"):
        tl.assimilate(tl.ESRF(), lambda z: z, LAYOUT.flatten(PRIOR), LAYOUT.observations(TABLE))


@pytest.mark.filterwarnings("error")
def test_a_day_beside_months_and_dates_in_ten_digits_are_noticed():
    def read(**columns):
        table = pd.DataFrame(columns).assign(value=1.0, error=1.0)
        return tl.StateLayout({"q": np.arange(5.0)}).observations(table)

    with pytest.raises(ValueError, match="differ in 'day'"):
        read(time=["2024-03"] * 2, day=[1, 17])
    with pytest.warns(UserWarning, match="'day' may be a part"):
        read(time=["2024-03", "2024-04"], day=[17, 20])
    assert len(read(time=["2024-03", "2024-04"], day=1, doy=[61, 92], month=[3, 4], yr=24)) == 2
    for digits in [2403012300, 2403020000], [503012300, 503020000], [10320240600, 130320240600]:
        with pytest.raises(ValueError, match="dates in digits"):
            read(time=digits)
    assert len(read(time=[1709251200, 1709337600])) == 2  # Seconds since 1970.


def test_a_field_without_units_takes_rows_of_one_unit_only():
    layout = tl.StateLayout({"level": np.arange(4.0), "flow": np.arange(4.0)})
    rows = {"time": [1, 2, 3, 4], "variable": ["level"] * 3 + ["flow"], "value": 1.5, "error": 0.1}
    assert len(layout.observations(pd.DataFrame(rows | {"units": ["m", "metres", "", "mm"]}))) == 4
    with pytest.raises(ValueError, match=r"'level' in the units \['m', 'ft'\]"):
        layout.observations(pd.DataFrame(rows | {"units": ["m", "m", "ft", "mm"]}))
