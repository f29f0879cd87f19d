"""StateLayout, against xarray's own interpolation and optimal interpolation in NumPy."""

import numpy as np
import pytest
import torch
import xarray as xr
from support import close, randn
from torch import nn
from torch.distributions import constraints

import torch_letf as tl

LATITUDES, LONGITUDES = np.linspace(60, -60, 7), np.arange(0.0, 360, 45)


def dataset(land=True):
    """Falling float32 latitudes, members in the middle, a second grid, a parameter and extras."""
    sst = randn(7, 10, 8).numpy()
    sst[2, :, 3] = np.nan if land else sst[2, :, 3]
    variables = {
        "sst": (("lat", "member", "lon"), sst, {"units": "K"}),
        "u": (("member", "lat", "lon_u"), randn(10, 7, 8).numpy()),
        "drag": ("member", randn(10).exp().numpy()),
        "depth": (("lat", "lon"), np.ones((7, 8))),
        "lat_bounds": (("lat", "end"), LATITUDES[:, None] + [10, -10]),
    }
    lat = ("lat", LATITUDES.astype("float32"), {"bounds": "lat_bounds"})
    coords = {"lat": lat, "lon": LONGITUDES, "lon_u": LONGITUDES - 157.5}
    return xr.Dataset(variables, coords, {"title": "ocean"})


def test_a_dataset_comes_back_whole_from_any_order():
    prior = dataset()
    layout = tl.StateLayout(prior, constraints={"drag": constraints.positive})
    z = layout.flatten(prior)
    assert z.shape == (10, 55 + 56 + 1)
    close(z[:, -1], np.log(prior.drag))
    shuffled = prior.transpose("lon", ...).sortby("lat").roll(lon=3, roll_coords=True)
    close(layout.flatten(shuffled.assign_coords(lon=(shuffled.lon + 180) % 360 - 180)), z)
    back = layout.to_xarray(z)
    xr.testing.assert_allclose(back.transpose("member", ...), prior.transpose("member", ...))
    assert (back.sst.units, back.title) == ("K", "ocean")
    assert layout.unflatten(z.expand(2, -1, -1))["sst"][1, 4, 2, 3].isnan()


def test_a_layout_opens_with_a_plain_torch_load(tmp_path):
    days = xr.date_range("2000-02-29", periods=2, calendar="360_day")
    prior = dataset().assign(flux=(("member", "day", "kind"), randn(10, 2, 2).softmax(2).numpy()))
    prior = prior.assign_coords(day=days, kind=["a", "b"], made=np.datetime64("2020-01-01"))
    prior.sst.attrs["levels"], prior.attrs["version"] = np.arange(3), np.float32(2)
    limits = {"drag": constraints.interval(0, torch.tensor(99.0)), "flux": constraints.simplex}
    layout = tl.StateLayout(prior, constraints=limits)
    torch.save(layout, tmp_path / "layout.pt")
    loaded = torch.load(tmp_path / "layout.pt", weights_only=True)
    close(loaded.flatten(prior), z := layout.flatten(prior))
    xr.testing.assert_identical(loaded.to_xarray(z), layout.to_xarray(z))


def test_interpolation_equals_xarrays_in_either_convention_and_across_the_seam():
    prior = dataset(land=False)
    layout, rng = tl.StateLayout(prior), np.random.default_rng(0)
    lat, lon = np.append(rng.uniform(-60, 60, 40), [60, -60]), rng.uniform(-180, 180, 42)
    closed = xr.concat([prior.sst, prior.sst.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    expected = closed.interp(lat=("point", lat), lon=("point", lon % 360))
    for shift in (0, 360):
        found = layout.at("sst", lat=lat, lon=lon + shift)(layout.flatten(prior))
        close(found, expected.transpose("member", "point"), 1e-6)


def test_land_is_left_out_of_an_interpolation():
    prior = dataset()
    layout = tl.StateLayout(prior)
    found = layout.at("sst", lat=20, lon=160)(layout.flatten(prior))
    close(found[:, 0], prior.sst.sel(lat=20, lon=180))
    with pytest.raises(ValueError, match="only masked cells"):
        layout.at("sst", lat=20, lon=150)
    with pytest.raises(ValueError, match=r"point 1 has lat=71.* outside"):
        layout.at("sst", lat=[0, 71], lon=[0, 0])


@pytest.mark.parametrize(
    ("name", "nodes", "inside", "outside"),
    [
        ("x", [0.0, 1, 3], [-0.5, 4], [-0.6, 4.1]),
        ("depth", [5.0, 10, 20], [0, 25], [-1, 26]),
        ("z", [-20.0, -10, -5], [-25, 0], [-26, 1]),
        ("lat", [-88.57, -86.72, 86.72, 88.57], [-90, 90], [-91, 91]),
        ("lon", [350.0, 0, 10], [-15, 15], [344, 16]),
    ],
)
def test_a_point_in_an_outermost_cell_gets_that_cells_value(name, nodes, inside, outside):
    prior = xr.DataArray(randn(3, len(nodes)).numpy(), {name: nodes}, ["member", name])
    layout = tl.StateLayout(prior)
    close(layout.at(**{name: inside})(layout.flatten(prior)), prior[:, [0, -1]])
    for point in outside:
        with pytest.raises(ValueError, match="outside the grid"):
            layout.at(**{name: point})


def test_bounds_say_where_the_outermost_cells_end():
    prior = dataset()
    prior["lat_bounds"][0, 0], prior["lat_bounds"][-1, 1] = 85, -62
    layout = tl.StateLayout(prior)
    close(layout.at("sst", lat=84, lon=0)(layout.flatten(prior))[:, 0], prior.sst[0, :, 0])
    with pytest.raises(ValueError, match="outside the grid"):
        layout.at("sst", lat=-63, lon=0)


def test_cells_that_some_members_lack_stay_while_the_rest_is_updated_from_all():
    prior = {"soil": randn(20), "snow": randn(20, 2)}
    prior["snow"][:6, 1] = np.nan
    with pytest.warns(UserWarning, match='incomplete="keep"'):
        tl.StateLayout(prior)
    layout = tl.StateLayout(prior, incomplete="keep")
    model = layout.wrap(lambda f: {"soil": f["soil"] + f["snow"][..., 1]}, merge=True)
    reading = tl.Observation(2.0, 0.1, operator=layout.at("soil"))
    run = tl.assimilate(tl.ESRF(), model, layout.flatten(prior)[None], [reading])
    forecast = prior["soil"] + prior["snow"][:, 1].nan_to_num()
    found = layout.unflatten(run.ensemble[0])
    close(found["soil"].mean(), (forecast.mean() / forecast.var() + 20) / (1 / forecast.var() + 10))
    for snow in (found["snow"], layout.to_xarray(run).snow_ensemble[0]):
        np.testing.assert_array_equal(snow[:, 1], prior["snow"][:, 1])
    for change in (layout.flatten, lambda x: layout.wrap(lambda _: x)(run.ensemble[0])):
        with pytest.raises(ValueError, match="new layout"):
            change(prior | {"snow": prior["snow"] + 1})


def moved_cells(prior, local, **point):
    """For each field, where one value moves the mean."""
    layout = tl.StateLayout(prior)
    z, reading = layout.flatten(prior), tl.Observation(3, 1, operator=layout.at("T", **point))
    analysis = tl.ESRF(localization=layout.localization(*local[0], taper="step", **local[1]))
    return layout.to_xarray(analysis(z, reading) - z).mean("member") != 0


@pytest.mark.parametrize("vertical", [False, True])
def test_a_field_with_some_of_the_axes_is_localized_along_those(vertical):
    dims = {"T": ("z", "y", "x"), "surface": ("y", "x"), "profile": ("z",), "k": ()}
    fields = {n: (("member", *d), randn(9, *[7] * len(d)).numpy()) for n, d in dims.items()}
    prior = xr.Dataset(fields, dict.fromkeys("xyz", np.arange(7.0)))
    local = ((2, ["x", "y"]), {"vertical": ("z", 1)}) if vertical else ((2, ["x", "y", "z"]), {})
    found = moved_cells(prior, local, x=1, y=2, z=3)
    flat, up = (prior.y - 2) ** 2 + (prior.x - 1) ** 2, abs(prior.z - 3)
    assert (found["T"] == ((flat <= 4) & (up <= 1) if vertical else flat + up**2 <= 4)).all()
    assert (found.surface == (flat <= 4)).all()
    assert (found.profile == (up <= (1 if vertical else 2))).all()
    assert found.k


@pytest.mark.parametrize("units", ["degrees_east", "degree_E", "degreesE"])
def test_localization_knows_latitudes_and_longitudes_as_at_does(units):
    grid = {"b": ("b", LATITUDES, {"units": "degreeN"}), "a": ("a", LONGITUDES, {"units": units})}
    dims = {"T": ("b", "a"), "zonal": ("b",), "section": ("a",)}
    shapes = {"b": 7, "a": 8}
    fields = {n: (("member", *d), randn(9, *map(shapes.get, d)).numpy()) for n, d in dims.items()}
    prior = xr.Dataset(fields, grid)
    for order in ("ab", "ba"):
        found = moved_cells(prior, ((2400, list(order)), {"sphere": 6371}), b=60, a=-20)
        assert np.argwhere(found["T"].values).tolist() == [[0, 0], [0, 7]]
        assert prior.b[found.zonal].values.tolist() == [60, 40]
        assert prior.a[found.section].values.tolist() == [0, 315]
    found = moved_cells(prior, ((26, ["b", "a"]), {}), b=60, a=-20)
    assert np.argwhere(found["T"].values).tolist() == [[0, 0], [0, 7]]


def test_a_points_place_is_interpolated_along_a_coordinate_that_it_was_not_given_in():
    prior = dataset().sst
    prior = prior.assign_coords(y=2 * prior.lat, nav_lon=(prior.lon + 10 + 0 * prior.lat) % 360)
    layout, point = tl.StateLayout(prior), {"lat": [49.0, -3], "lon": [340.0, 30]}
    letf = tl.ESRF(localization=layout.localization(60, ["y", "nav_lon"]))
    found, expected = (
        letf(
            layout.flatten(prior),
            tl.Observation([1, 2], 1, operator=layout.at(**point), locations=x),
        )
        for x in (None, [[98, 350], [-6, 40]])
    )
    close(found, expected)
    with pytest.warns(UserWarning, match="expand_dims"):
        tl.StateLayout({"all": prior, "one": prior[0]}).localization(1, ["lat", "lon"])


def test_a_localized_analysis_is_optimal_interpolation_at_each_cell():
    prior = dataset()
    layout = tl.StateLayout(prior)
    z, lat, lon = layout.flatten(prior), np.array([10.0, -35, 50]), np.array([-10.0, 100, 170])
    parts = [layout.at("sst", lat=lat[:2], lon=lon[:2]), layout.at("u", lat=lat[2], lon_u=lon[2])]
    local = layout.localization(7000, ["lat", ("lon", "lon_u")], sphere=6371, taper="step")
    y = np.array([1.0, -1, 0.5])
    found = layout.unflatten(tl.ESRF(localization=local)(z, tl.Observation(y, 0.3, operator=parts)))
    predicted = torch.cat([part(z) for part in parts], 1).numpy()

    def interpolated(values, near):
        joint = np.cov(np.c_[values, predicted[:, near]].T).reshape(near.sum() + 1, -1)
        gain = np.linalg.solve(joint[1:, 1:] + 0.3 * np.eye(near.sum()), joint[1:, 0])
        return values.mean() + gain @ (y - predicted.mean(0))[near]

    for i, j in np.argwhere(prior.sst[:, 0].notnull().values):
        a, b, gap = np.radians(LATITUDES[i]), np.radians(lat), np.radians(LONGITUDES[j] - lon)
        angle = np.arccos(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(gap))
        expected = interpolated(prior.sst.values[i, :, j], 6371 * angle <= 7000)
        close(found["sst"][:, i, j].mean(), expected)
    close(found["drag"].mean(), interpolated(prior.drag.values, np.ones(3, bool)))


@pytest.mark.parametrize("taper", ["step", lambda r: (-r).exp()])
def test_operators_and_localizations_can_be_made_inside_a_transform(taper):
    prior = dataset()
    layout = tl.StateLayout(prior)

    def loss(z):
        local = layout.localization(50, ["lat", "lon"], taper=taper)
        reading = tl.Observation(1, 1, operator=layout.at("sst", lat=10, lon=[100]))
        return tl.ESRF(localization=local)(z, reading).sin().sum()

    z = layout.flatten(prior).requires_grad_()
    close(torch.func.grad(loss)(z.detach()), torch.autograd.grad(loss(z), z)[0])


def test_a_wrapped_convolution_sees_one_leading_dimension_and_zeros_on_land():
    fields = randn(5, 2, 4, 4)
    fields[:, :, 0, 0] = np.nan
    layout, net = tl.StateLayout(fields, dims=("channel", "y", "x")), nn.Conv2d(2, 2, 3, padding=1)
    model, z = layout.wrap(net, merge=True), layout.flatten(fields).expand(3, -1, -1)
    observation = tl.Observation(randn(2), 1.0, operator=layout.at(y=1.5, x=2))
    run = tl.assimilate(tl.ESRF(), model, z, [observation])
    expected = layout.flatten(net(fields.nan_to_num().float())).mean(0)
    close(run.forecast_mean[0, 2], expected, 1e-6)
    assert torch.autograd.grad(run.log_likelihood.sum(), net.weight)[0].abs().sum() > 0


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("locations", [{"Longitude": [45, 90], "lat": 60}, [[60, 45], [60, 90]]])
def test_an_operator_from_a_function_on_fields_equals_at(merge, locations):
    prior = dataset()
    layout = tl.StateLayout(prior, constraints={"sst": constraints.greater_than(-9)})
    letf = tl.ESRF(localization=layout.localization(4000, ["lat", "lon"], sphere=6371))

    def simulator(fields):
        assert fields["sst"].ndim == 4 - merge
        return fields["sst"][..., 0, 1:3] + fields["sst"][..., 2, 3:4]  # Land is zero.

    z = layout.flatten(prior).expand(2, -1, -1).requires_grad_()
    own = layout.operator(simulator, merge=merge, locations=locations)
    found, expected = (
        letf(z, tl.Observation([1, 2], 0.5, operator=operator))
        for operator in (own, layout.at("sst", lat=60, lon=[45, 90]))
    )
    close(found, expected)
    close(*(torch.autograd.grad(x.square().sum(), z)[0] for x in (found, expected)))


def test_fields_that_are_not_returned_stay_and_noise_keeps_them_valid():
    fields = {"level": randn(4000, 2), "share": torch.rand(4000).double()}
    layout = tl.StateLayout(fields, constraints={"share": constraints.unit_interval})
    z = layout.flatten(fields)

    def step(fields, gain):
        return {"level": gain * fields["level"] * fields["share"][..., None]}

    moved = layout.wrap(step)(z, 2.0)
    close(moved, torch.cat([2 * fields["level"] * fields["share"][:, None], z[:, 2:]], 1))
    noisy = layout.wrap(step, noise={"share": 3.0})(z, 2.0)
    close((noisy - moved).std(0), [0, 0, 3], 0.1)
    assert constraints.unit_interval.check(layout.unflatten(noisy)["share"]).all()
    assert torch.autograd.gradcheck(lambda z: layout.wrap(step)(z, 2.0), z[:3].requires_grad_())


def test_a_run_is_labelled_and_its_statistics_are_named_for_what_they_are(tmp_path):
    prior = dataset()
    layout = tl.StateLayout(prior, constraints={"drag": constraints.positive})
    observations = tl.Observation.series([1.0, 2.0], 0.1, operator=layout.at("drag"))
    given = tl.ESRF(), layout.wrap(lambda fields, t0, t1: {}), layout.flatten(prior), observations
    days = np.array(["2020-01-01", "2020-01-05"], "datetime64[D]")
    run = tl.assimilate(*given, times=days, keep=True)
    layout.to_xarray(run).to_netcdf(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc") as found:
        close(found.drag_mean, run.ensembles[..., -1].exp().mean(1))
        close(found.drag_unconstrained_mean, run.mean[:, -1])
        close(found.sst_spread.sel(time=days[1], lat=60, lon=45), run.spread[1, 1])
        assert found.sst_mean[:, 2, 3].isnull().all()
    assert "drag_mean" not in layout.to_xarray(tl.assimilate(*given, times=days))
    analysis = tl.NETF().analyse(given[2], observations[0])
    close(layout.to_xarray(analysis).weights, analysis.weights)


def test_the_cost_is_linear_in_the_grid():
    fields = torch.randn(2, 1000, 1000)
    layout, points = tl.StateLayout(fields, dims=("y", "x")), np.arange(100_000) % 999
    found = layout.at(y=points + 0.5, x=points)(layout.flatten(fields))
    close(found[:, 7], fields[:, 7:9, 7].mean(1), 1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: tl.StateLayout(p, constraints={"u": constraints.positive}), "field 'u' has the"),
        (lambda p: tl.StateLayout(p, member="run"), "member="),
        (lambda p: tl.StateLayout(p).operator(abs, locations={"z": 1}), "which no field has"),
        (lambda p: tl.StateLayout(p).at("salt"), "'salt', which is no field"),
        (lambda p: tl.StateLayout(p).at("sst", x=1), "no dimension 'x'"),
        (lambda p: tl.StateLayout(p).localization(1, ["depth"]), "which no field has"),
        (lambda p: tl.StateLayout(p).localization([1, 2], ["lat", "lon"]), "vertical="),
        (lambda p: tl.StateLayout(p).localization(1, "lat", vertical=2), "dimension and its"),
        (lambda p: tl.StateLayout(p).localization(1, ["lon", "lon_u"], sphere=1), "one latitude"),
        (lambda p: tl.StateLayout(p).flatten(p.assign_coords(lon=p.lon + 1)), "other 'lon'"),
        (lambda p: tl.ESRF()(p, tl.Observation(1, 1)), "StateLayout"),
        (lambda p: tl.ESRF()(randn(10, 8, 8), tl.Observation(randn(64), 1)), "StateLayout"),
    ],
)
def test_a_mistake_names_its_remedy(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(dataset())


@pytest.mark.parametrize("nested", [False, True])
def test_tensor_limits_follow_the_state_to_its_device(nested):
    limits = constraints.interval(torch.zeros(2), torch.tensor([1.0, 5.0]))
    prior = torch.rand(9, 2)
    layout = tl.StateLayout(
        prior, constraints=constraints.independent(limits, 1) if nested else limits
    )
    assert layout.unflatten(torch.zeros(9, 2, device="meta")).is_meta
    assert torch.vmap(layout.flatten)(prior.to("meta")).is_meta  # Under vmap no number is read.
    unflatten = torch.compile(layout.wrap(lambda x: x / 2), backend="eager", fullgraph=True)
    close(layout.unflatten(unflatten(layout.flatten(prior))), prior / 2, 1e-6)
