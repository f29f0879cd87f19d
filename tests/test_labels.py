"""What pandas, xarray and netCDF4 say about their numbers is used or refused."""

import datetime

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from support import close, randn
from torch.distributions import constraints

import torch_letf as tl
from torch_letf.core.arrays import as_tensor

RUNS = [f"run{number}" for number in range(12)]


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-6)


@pytest.mark.parametrize("library", ["xarray", "pandas"])
def test_members_are_aligned_by_their_labels_which_come_back(library):
    k = pd.Series(randn(12).numpy(), pd.Index(RUNS, name="member"))
    given = {"k": k, "head": 2 * k.sort_index()}
    given = {name: x.to_xarray() if library == "xarray" else x for name, x in given.items()}
    layout = tl.StateLayout(given)
    z = layout.flatten(given)
    close(z, np.c_[k, 2 * k])
    close(layout.flatten({name: x[::-1] for name, x in given.items()}), z)
    run = tl.assimilate(tl.ESRF(), lambda z: z, z, [None])
    for found in (layout.to_xarray(z).k, layout.to_xarray(run).k_ensemble):
        close(found.sel(member="run10"), k["run10"])
    with pytest.raises(ValueError, match="label both"):
        layout.flatten({"k": k.to_numpy(), "head": given["head"]})
    with pytest.raises(ValueError, match="different or repeated"):
        layout.flatten(given | {"head": k.rename({"run0": "other"})})
    with pytest.warns(UserWarning, match="other 'member' labels"):
        layout.flatten(dict.fromkeys(given, k.add_prefix("new")))


def test_a_dataframes_columns_are_fields():
    table = pd.DataFrame({"member": RUNS, "rate": randn(12).exp(), "offset": randn(12)})
    layout = tl.StateLayout(table, constraints={"rate": constraints.positive})
    z = layout.flatten(table.iloc[::-1, ::-1])
    close(z, np.c_[np.log(table.rate), table.offset])
    close(layout.flatten(table.iloc[3]), z[3])
    pd.testing.assert_frame_equal(layout.to_xarray(z).to_dataframe().reset_index(), table)


def test_labelled_noise_and_results_of_a_model_are_put_on_the_grid():
    prior = xr.DataArray(randn(4, 2, 2).numpy(), {"y": [0, 1], "x": [5, 6]}, ["member", "y", "x"])
    layout = tl.StateLayout(prior)
    noise = xr.DataArray([1.0, 0], {"y": [1, 0]}, "y")
    z = layout.flatten(prior)
    found = layout.wrap(lambda _: prior.transpose("x", ...)[::-1], noise=noise)(z)
    assert (found == z).all(0).tolist() == [True, True, False, False]


def test_other_units_and_another_curvilinear_grid_are_refused():
    prior = xr.DataArray(randn(4, 2, 2).numpy(), dims=["member", "j", "i"], attrs={"units": "K"})
    prior = prior.assign_coords(lat=(("j", "i"), [[1.0, 2], [3, 4]]))
    layout = tl.StateLayout(prior)
    close(layout.flatten(prior.T.assign_attrs(units="kelvin")), prior.values.reshape(4, 4))
    salt = xr.DataArray(np.arange(4.0), dims="member", name="salt", attrs={"units": "psu"})
    with pytest.warns(UserWarning, match="units '1e-3'"):
        close(tl.StateLayout(salt).flatten(salt.assign_attrs(units="1e-3"))[:, 0], salt.values)
    with pytest.raises(ValueError, match="units 'degC'"):
        layout.flatten(prior.assign_attrs(units="degC"))
    with pytest.raises(ValueError, match="other 'lat'"):
        layout.flatten(prior[:, ::-1])


def staggered(**attrs):
    fields = {
        name: (("member", "x"), randn(5, 3).numpy(), {"coordinates": f"{name}_at"}) for name in "hu"
    }
    grids = {"h_at": ("x", [0.0, 1, 2], {"positive": "up"}), "u_at": ("x", [2.0, 3, 4], attrs)}
    return xr.decode_cf(xr.Dataset(fields | grids))


def test_a_fields_own_cf_coordinates_say_where_it_is(tmp_path):
    layout = tl.StateLayout(prior := staggered())
    letf = tl.ESRF(localization=layout.localization(0.5, [("h_at", "u_at")], taper="step"))
    z = layout.flatten(prior)
    found = letf(z, tl.Observation(1, 1, operator=layout.at("h", x=2)))
    assert (found != z).any(0).tolist() == [False, False, True, True, False, False]
    layout.to_xarray(found).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["u"].coordinates == "u_at"


def test_axes_and_layouts_that_do_not_go_together_are_noticed():
    with pytest.raises(ValueError, match="positive both ways"):
        tl.StateLayout(staggered(positive="down")).localization(1, [("h_at", "u_at")])
    with pytest.warns(UserWarning, match="both names"):
        tl.StateLayout(
            {"h": randn(4, 2), "u": randn(4, 2)}, dims={"h": "x", "u": "x_u"}
        ).localization(1, "x")
    prior = staggered().assign_coords(x=[0, 1, 2])
    old, new = tl.StateLayout(prior), tl.StateLayout(prior.isel(x=[2, 1, 0]))
    with pytest.raises(ValueError, match="lie differently"):
        tl.ESRF(localization=new.localization(1, "x"))(
            randn(5, 6), tl.Observation(1, 1, operator=old.at("h", x=0))
        )


def test_a_missing_value_of_a_wider_type_is_masked():
    stored = xr.DataArray(np.float32([1, -999.9]), attrs={"missing_value": -999.9})
    same(as_tensor(stored, "y"), [1, np.nan])


def test_an_observations_parts_follow_the_labels_of_its_values():
    value = pd.Series([1.0, 2, 3], list("bca"))
    table = pd.DataFrame({"cell": [0, 1, 2], "variance": [4.0, 5, 6]}, list("abc"))
    found = tl.Observation(value, table.variance, operator=table.cell, locations=table[["cell"]])
    close(
        torch.stack([found.variance, found.operator, found.locations[:, 0]]),
        [[5, 6, 4], [1, 2, 0], [1, 2, 0]],
    )
    covariance = pd.DataFrame(np.diag(table.variance), table.index, table.index).iloc[::-1]
    close(tl.Observation(value, covariance=covariance).covariance, np.diag([5, 6, 4]))
    close(tl.Observation.series([value, value.sort_index()], 1)[1].value, value)
    with pytest.raises(ValueError, match="give both the same"):
        tl.Observation(value, table.variance.rename({"a": "z"}))
    layout = tl.StateLayout(randn(4, 3), dims=["x"])
    with pytest.raises(ValueError, match="different orders"):
        tl.Observation(value, 1, operator=layout.at(x=table.cell))


COLUMN = xr.Dataset(
    {"T": (("member", "station", "depth"), np.ones((3, 2, 2)), {"units": "K"})},
    {"station": [10, 30], "depth": ("depth", np.float32([0.1, 50]), {"units": "m"})},
).assign(a=("member", [1.0, 2, 3]), b=("member", [1.0, 2, 4]))
PROFILE = xr.DataArray([1.0, 2], {"depth": [0.1, 50]}, attrs={"units": "kelvin"})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda at: (PROFILE[::-1], at("T", station=10)), "reindex"),
        (lambda at: (PROFILE.to_series().rename({50: 60}), at("T", station=10)), "reindex"),
        (lambda at: (PROFILE.assign_attrs(units="degC"), at("T", station=10)), "units"),
        (lambda at: (pd.Series({"b": 1, "a": 2}), [at("a"), at("b")]), "different orders"),
        (lambda at: at("T", depth=xr.DataArray(1, attrs={"units": "km"})), "units"),
        (lambda at: at("T", depth=xr.DataArray(1, attrs={"units": "feet"})), "units"),
        (lambda at: at("T", station=20), "no label"),
    ],
)
def test_a_value_or_point_whose_labels_say_otherwise_is_refused(mistake, message):
    def observed(value, operator):
        return tl.Observation(value, 1, operator=operator)

    at = tl.StateLayout(COLUMN).at
    close(observed(PROFILE, at("T", station=10)).value, [1, 2])
    with pytest.raises(ValueError, match=message):
        observed(*mistake(at))


def test_a_place_that_the_localization_cannot_use_is_refused():
    layout = tl.StateLayout(COLUMN.assign_coords(log=np.log(COLUMN.depth)))
    operator = layout.operator(lambda fields: fields["a"], locations={"station": 10, "depth": 50})
    letf = tl.ESRF(localization=layout.localization(1, "station", vertical=("log", 1)))
    with pytest.raises(ValueError, match="goes by 'log'"):
        letf(layout.flatten(COLUMN), tl.Observation(1, 1, operator=operator))


def test_a_series_is_read_by_its_dimensions():
    days = pd.date_range("2024", periods=2)
    values = xr.DataArray([[1.0, 2], [3, 4]], {"station": ["a", "b"], "time": days})
    found = tl.Observation.series(values, xr.DataArray([7.0, 9], {"time": days[::-1]}))[0]
    close(found.value, [1, 3])
    close(found.variance, [9])
    with pytest.raises(ValueError, match="label variance too"):
        tl.Observation.series(values, values.values)


def test_columns_of_locations_in_another_order_are_refused():
    places = pd.DataFrame({"Lon": [0.0, 10], "Lat": [50.0, 60]})
    with pytest.raises(ValueError, match="in that order"):
        tl.Localization(1, places, sphere=1)
    layout, globe = tl.StateLayout(randn(4, 1, 2), dims=["lat", "lon"]), places[["Lat", "Lon"]]
    letf = tl.ESRF(localization=tl.Localization(1, globe.to_numpy(), sphere=1))
    with pytest.raises(ValueError, match="in that order"):
        letf(randn(4, 2), tl.Observation(0, 1, operator=layout.at(lon=1, lat=0)))
    letf = tl.ESRF(localization=tl.Localization(1, places))
    with pytest.raises(ValueError, match="in that order"):
        letf(randn(4, 2), tl.Observation([0, 0], 1, locations=places[["Lat", "Lon"]]))


@pytest.mark.parametrize(
    ("kind", "stored", "attrs"),
    [
        ("f8", [1, -999, 3], {"_FillValue": -999.0}),
        ("f4", [1, 1e20, 3], {"missing_value": np.float32(1e20)}),
        ("f4", [0.1, 9.969209968386869e36, 3], {}),
        ("i2", [-32766, -32767, 3], {"scale_factor": np.float32(0.1)}),
        ("i4", [1, -2147483647, 3], {}),
        ("f4", [0.1, -5, 3], {"valid_min": np.float32(0.1)}),
        ("i2", [100, 101, -100], {"valid_range": np.int16([-100, 100]), "scale_factor": 0.1}),
        (
            "i2",
            [100, 101, 3],
            {"valid_max": np.int16(100), "scale_factor": -2.0, "add_offset": 9.0},
        ),
        ("i1", [-10, -1, 3], {"_FillValue": np.int8(-1), "_Unsigned": "true"}),
    ],
)
def test_stored_numbers_are_read_as_netcdf4_reads_them(kind, stored, attrs, tmp_path):
    attrs = dict(attrs)
    with netCDF4.Dataset(path := tmp_path / "y.nc", "w") as file:
        file.createDimension("time", 3)
        y = file.createVariable("y", kind, "time", fill_value=attrs.pop("_FillValue", None))
        y[:] = stored
        y.setncatts(attrs)
        expected = y[:].astype(float).filled(np.nan)
        same(as_tensor(y, "y"), expected)
    assert np.isnan(expected).tolist() == [False, True, False]
    for decode in (True, False):
        same(as_tensor(xr.load_dataset(path, mask_and_scale=decode).y, "y"), expected)


@pytest.mark.parametrize("way", ["plain", "raw", "coordinates", "netCDF4"])
def test_what_is_written_opens_right_in_netcdf4(way, tmp_path):
    attrs = {"units": "Pa", "valid_range": np.int16([-32000, 32000]), "grid_mapping": "crs"}
    values = (101_325 + 300 * randn(4, 3).numpy()).round()
    values[:, 1] = np.nan
    variables = {
        "slp": (("member", "x"), values, attrs),
        "x_bounds": (("x", "end"), [[0.0, 2], [2, 4], [4, 6]]),
        "crs": ((), 0, {"grid_mapping_name": "mercator"}),
    }
    packing = {"dtype": "i2", "scale_factor": 1.0, "add_offset": 1e5, "_FillValue": 32767}
    original = xr.Dataset(variables, {"x": ("x", [1.0, 3, 5], {"bounds": "x_bounds"})})
    original.to_netcdf(path := tmp_path / "in.nc", encoding={"slp": packing})
    options = {"raw": {"mask_and_scale": False}, "coordinates": {"decode_coords": "all"}}
    with (
        netCDF4.Dataset(path)
        if way == "netCDF4"
        else xr.open_dataset(path, **options.get(way, {})) as prior
    ):
        layout, alone = tl.StateLayout(prior), tl.StateLayout(prior["slp"])
        z = layout.flatten(prior)
    layout.to_xarray(tl.assimilate(tl.ESRF(), lambda z: z, z, [None])).to_netcdf(
        tmp_path / "out.nc"
    )
    with netCDF4.Dataset(tmp_path / "out.nc") as found:
        same(found["slp_ensemble"][:].filled(np.nan), values)
        same(found["slp_spread"][0].filled(np.nan), values.std(0, ddof=1))
        assert found[found["slp_mean"].grid_mapping].grid_mapping_name == "mercator"
        same(found[found["x"].bounds][:], original.x_bounds)
    assert "bounds" not in alone.to_xarray(z).x.attrs


@pytest.mark.parametrize(
    ("labels", "points"),
    [
        (pd.to_timedelta([0, 2], "D"), ["12h", datetime.timedelta(0.5), np.timedelta64(12, "h")]),
        (
            pd.to_datetime(["2024-01-01", "2024-01-03"]),
            ["2024-01-01T12:00", pd.Timestamp("2024-01-01 13:00", tz="Europe/Berlin")],
        ),
        (pd.date_range("2024", periods=2, freq="2D", tz="Etc/GMT-12"), ["2024-01-01 12:00"]),
        (
            [cftime.Datetime360Day(2000, *day) for day in ((2, 29), (3, 1))],
            ["2000-02-29 12:00", cftime.Datetime360Day(2000, 2, 29, 12)],
        ),
    ],
)
def test_an_axis_of_times_is_interpolated_and_refuses_a_bare_number(labels, points):
    prior = xr.DataArray(randn(3, 2).numpy(), {"lead": labels}, ["member", "lead"])
    if isinstance(prior.lead.values[0], int):
        pytest.skip("this xarray drops a time zone")
    layout = tl.StateLayout(prior)
    for point in points:
        close(layout.at(lead=point)(layout.flatten(prior))[:, 0], prior.values @ [0.75, 0.25])
    for number in (0, 0.5, 20240102):
        with pytest.raises(TypeError, match="that axis holds"):
            layout.at(lead=number)


def written(path, values, attrs, **encoding):
    xr.Dataset({"t": ("x", values, attrs)}).to_netcdf(path, encoding={"t": encoding})
    return xr.load_dataset(path).t


@pytest.mark.filterwarnings("error:y has")
def test_a_valid_range_masks_only_what_the_file_flags(tmp_path):
    t = written(tmp_path / "a.nc", [268.0, 400, 275, 280], {"valid_range": [0.0, 350.0]})
    same(as_tensor(t.rename("other")[:2], "y"), [268, np.nan])
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        same(tl.StateLayout(np.ones(2)).flatten(file["t"])[:, 0], [268, np.nan, 275, 280])
    with xr.open_dataset(tmp_path / "a.nc") as lazy:
        for _ in range(2):  # The first reading loads it.
            same(as_tensor(lazy.t, "y"), [268, np.nan, 275, 280])
    t -= 273
    t[1] = -999.9
    with pytest.warns(UserWarning, match="such as -5 .* kept"):
        same(as_tensor(t, "y"), [-5, np.nan, 2, 7])


def test_files_with_other_packing_keep_their_values_when_joined(tmp_path):
    attrs, packing = {"valid_range": np.int16([-100, 100])}, {"dtype": "i2", "_FillValue": -1}
    a = written(tmp_path / "a.nc", [5.0, 11], attrs, scale_factor=0.1, **packing)
    b = written(tmp_path / "b.nc", [5.0, 50], attrs, scale_factor=1.0, **packing)
    with pytest.warns(UserWarning, match="such as 50 "):
        same(as_tensor(xr.concat([a, b], "x"), "y"), [5, np.nan, 5, 50])


@pytest.mark.parametrize("dims", [("depth", "lat", "lon"), ("k", "j", "i"), ("sigma", "y", "x")])
def test_a_point_beside_a_shelf_keeps_its_depth(dims):
    depths = np.array([5.0, 100, 500])
    values = depths[:, None, None] + np.zeros((2, 3, 2, 2))
    values[:, 2, :, 0] = values[:, 1:, 1, 0] = np.nan
    prior = xr.DataArray(values, {dims[0]: depths, dims[1]: [0, 1], dims[2]: [0, 1]}, ["m", *dims])
    point = dict(zip(dims, ([50, 280], 0.3, 0.6), strict=True))
    for given in (prior, prior.T)[: 1 if "k" in dims else 2]:
        layout = tl.StateLayout(given, member="m")
        close(layout.at(**point)(layout.flatten(given))[0], [50, 280])


def mountain():
    grid = {"height": [10.0, 1500, 3000], "x": [0.0, 1]}
    air = xr.DataArray(randn(9, 1, 1).numpy() * np.ones((3, 2)), grid, ["member", *grid])
    fields = xr.Dataset({"air": air, "t2m": air.isel(height=0, drop=True)})
    return fields.assign_coords(ground=("x", [0.0, 1500]), trees=("x", [9.0, 1509]))


@pytest.mark.parametrize("names", [("height", "ground"), ("ground", "height")])
def test_the_order_of_an_axis_names_changes_nothing(names):
    layout = tl.StateLayout(prior := mountain())
    local, z = layout.localization(0.1, "x", vertical=(names, 300)), layout.flatten(prior)
    found = tl.ESRF(localization=local)(z, tl.Observation(2, 1, operator=layout.at("t2m", x=1)))
    assert (found != z).any(0).nonzero().ravel().tolist() == [3, 7]
    with pytest.raises(ValueError, match="'t2m' has both"):
        layout.localization(1, "x", vertical=((*names, "trees"), 300))


def test_a_dimension_without_a_coordinate_is_not_taken_for_metres():
    prior = mountain()
    bare = tl.StateLayout(prior.drop_vars(["height", "x"]))
    row = {"time": [0], "variable": "air", "height": 2, "x": 0, "value": 1, "error": 1}
    mixed = prior.assign(wind=prior.air.drop_vars("height").rename(height="k"))
    for mistake in (
        lambda: bare.at("air", height=2),
        lambda: bare.at("air", x=xr.DataArray(1, attrs={"units": "km"})),
        lambda: bare.observations(row),
        lambda: bare.localization(1, "x", vertical=("height", 300)),
        lambda: tl.StateLayout(mixed).localization(1, "x", vertical=(("height", "k"), 300)),
    ):
        with pytest.raises(ValueError, match="only the indices"):
            mistake()
    close(bare.at("t2m", x=1)(bare.flatten(prior.drop_vars("height")))[:, 0], prior.t2m[:, 1])
    surface = tl.StateLayout(prior.assign(t2m=prior.t2m.expand_dims("k")))
    with pytest.warns(UserWarning, match="lie at k = 0"):
        surface.localization(1, "x", vertical=(("height", "k"), 300))


def test_a_join_keeps_a_value_that_is_bad_only_in_its_first_file(tmp_path):
    a = written(tmp_path / "a.nc", [280.0, 400], {"valid_range": [270.0, 310.0]})
    b = written(tmp_path / "b.nc", [285.0, 400], {"valid_range": [270.0, 500.0]})
    with pytest.warns(UserWarning, match="such as 400 "):
        assert as_tensor(xr.concat([a, b], "x"), "y")[3] == 400


@pytest.mark.parametrize("options", [{}, {"capturable": True}])
@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("labelled", [lambda x: x, xr.DataArray], ids=["pandas", "xarray"])
def test_log_weights_go_to_the_members_that_they_name(labelled, hooked, options):
    members = pd.DataFrame({"x": [0.0, 1, 2, 3]}, index=RUNS[:4])
    weights, letf = pd.Series([0.4, 0.3, 0.2, 0.1], index=RUNS[:4]), tl.NETF(**options)
    if hooked:
        letf.register_forward_hook(lambda *_: None)
    same(letf(labelled(members), log_weights=labelled(np.log(weights)[::-1])).mean(), 1.0)
    with pytest.raises(ValueError, match="log_weights has the labels"):
        letf(labelled(members), log_weights=labelled(weights.set_axis(RUNS[1:5])))


def test_columns_are_checked_against_the_names_of_the_points():
    wells = ["upper", "middle", "lower"]
    prior = xr.Dataset({"head": (("member", "well"), randn(5, 3).numpy())}, {"well": wells})
    layout, table = tl.StateLayout(prior), pd.DataFrame([[1.0, 2, 3]], columns=wells)
    one_by_one = [layout.at("head", well=well) for well in wells[::-1]]
    for operator in (layout.at("head", well=wells[::-1]), one_by_one):
        for given in (table, table.set_axis(["Upper", "Middle", "deep"], axis=1)):
            with pytest.raises(ValueError, match=r"value 0 is labelled '[uU]pper'"):
                tl.Observation.series(given, 1.0, operator=operator)
    for columns in (wells[::-1], ["a", "b", "c"]):
        operator = layout.at("head", well=wells[::-1])
        (reading,) = tl.Observation.series(
            table.set_axis(columns, axis=1), 1e-12, operator=operator
        )
        close(tl.ESRF()(layout.flatten(prior), reading).mean(0), [3, 2, 1], 1e-6)


def lakes():
    fields = {name: (("member", "lake"), randn(5, 2).numpy()) for name in ("algae", "phos")}
    prior = xr.Dataset(fields, {"lake": ["Mendota", "Biwa"]})
    prior["phos"].attrs["units"] = "ug/L"
    return tl.StateLayout(prior), prior


@pytest.mark.parametrize("join", [pd.MultiIndex.from_tuples, lambda x: list(map("_".join, x))])
def test_columns_that_name_a_field_and_a_place_are_checked(join):
    layout, _ = lakes()
    names = [(field, lake) for field in ("algae", "phos") for lake in ("Mendota", "Biwa")]
    operator = [layout.at("algae"), layout.at("phos")]
    right, wrong = (pd.DataFrame(np.ones((1, 4)), columns=join(x)) for x in (names, sorted(names)))
    tl.Observation.series(right, 1.0, operator=operator)
    with pytest.raises(ValueError, match=r"value 0 is labelled .*Biwa"):
        tl.Observation.series(wrong, 1.0, operator=operator)


@pytest.mark.filterwarnings("error")
def test_inputs_in_another_order_than_the_fields_are_noticed():
    layout, prior = lakes()
    given = layout.wrap(lambda fields, _: fields), layout.flatten(prior)
    heat = xr.DataArray(np.ones((3, 2)), {"lake": prior["lake"]}, ["time", "lake"])
    tl.forecast(*given, inputs=heat)
    with pytest.warns(UserWarning, match="another order than lake"):
        tl.forecast(*given, inputs=heat.sortby("lake"))


def test_other_spellings_of_a_unit_are_the_same_unit():
    row = {"time": 1, "variable": "phos", "lake": "Biwa", "value": 1.0, "error": 0.1}
    table = pd.DataFrame([row | {"units": x} for x in ("µg/L", "μg/l", "ug L-1", "mg/L")])
    assert lakes()[0].observations(table, outside="drop").dropped.index.tolist() == [3]
