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
    found = layout.at("sst", lat=20, lon=150)(layout.flatten(prior))
    close(found[:, 0], prior.sst.sel(lat=20, lon=180))
    with pytest.raises(ValueError, match="only masked cells"):
        layout.at("sst", lat=20, lon=135)
    with pytest.raises(ValueError, match=r"point 1 has lat=61.* outside"):
        layout.at("sst", lat=[0, 61], lon=[0, 0])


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
        (lambda p: tl.StateLayout(p).at("salt"), "'salt', which is no field"),
        (lambda p: tl.StateLayout(p).at("sst", x=1), "no dimension 'x'"),
        (lambda p: tl.StateLayout(p).localization(1, ["depth"]), "which no field has"),
        (lambda p: tl.StateLayout(p).flatten(p.assign_coords(lon=p.lon + 1)), "other 'lon'"),
        (lambda p: tl.ESRF()(p, tl.Observation(1, 1)), "StateLayout"),
        (lambda p: tl.ESRF()(randn(10, 8, 8), tl.Observation(randn(64), 1)), "StateLayout"),
    ],
)
def test_a_mistake_names_its_remedy(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(dataset())
