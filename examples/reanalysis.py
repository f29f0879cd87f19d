"""From a table of stations and profiles to a labelled reanalysis in three dimensions.

The weather is made up: smooth anomalies of temperature and surface pressure that drift east, and
faster aloft. The result is compared with an LETKF in plain NumPy.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

import torch_letf as tl

GRID = {
    "level": [1e3, 850, 700, 500],
    "lat": np.arange(20.0, 71, 5),
    "lon": np.arange(0.0, 360, 10),
}
RADIUS, VERTICAL, EARTH, INFLATION = 1500, 200, 6371, 1.02


def reanalyse(prior, table):
    layout = tl.StateLayout(prior)
    record = layout.observations(table, every="6h", outside="drop")
    local = layout.localization(RADIUS, ["lat", "lon"], sphere=EARTH, vertical=("level", VERTICAL))
    letkf, model = tl.ESRF(localization=local, inflation=INFLATION), layout.wrap(drift)
    run = tl.assimilate(letkf, model, layout.flatten(prior), record, times=record.times)
    return layout.to_xarray(run), record.dropped


def drift(fields, t0, t1):
    levels = [x.roll(1 + k // 2, -1) for k, x in enumerate(fields["T"].unbind(-3))]
    return {"T": torch.stack(levels, -3), "ps": fields["ps"].roll(1, -1)}


def weather(members, rng):
    noise = rng.normal(size=(members, *map(len, GRID.values())))
    T = gaussian_filter(noise, (0, 1, 2, 2), mode=["nearest"] * 3 + ["wrap"])
    T *= 3 / T.std()
    fields = {"T": (["member", *GRID], T), "ps": (["member", "lat", "lon"], -2 * T[:, 0])}
    return xr.Dataset(fields, GRID)


def advanced(state):
    fields = drift({name: torch.tensor(x.values) for name, x in state.items()}, None, None)
    return state.copy(data={name: x.numpy() for name, x in fields.items()})


def read_off(state, rows):
    """By xarray's own interpolation, ``(members, rows)``."""
    at = {name: xr.DataArray(rows[name].to_numpy(), dims="row") for name in GRID}
    found = state.interp(at | {"level": at["level"].fillna(1000)})
    return np.where(rows["variable"] == "T", found["T"], found["ps"])


def measure(truth, cycles, rng):
    """Barometers every six hours and balloons every twelve, none of them quite on time."""
    places = rng.uniform([20, 0], [70, 350], (65, 2))
    stations = [("ps", lat, lon, np.nan, 1.0) for lat, lon in places[:40]]
    balloons = [("T", lat, lon, p, 0.5) for lat, lon in places[40:] for p in (925, 780, 600, 500)]
    parts, truths = [], []
    for k, time in enumerate(pd.date_range("2024-01-01", periods=cycles, freq="6h")):
        truths.append(truth := advanced(truth))
        names = ["variable", "lat", "lon", "level", "error"]
        rows = pd.DataFrame(stations + balloons * (k % 2 == 0), columns=names)
        rows["value"] = read_off(truth, rows)[0] + rows.error * rng.normal(size=len(rows))
        parts.append(
            rows.assign(time=time + pd.to_timedelta(rng.integers(-50, 50, len(rows)), "m"))
        )
    table = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    table.iloc[0, 1], table.iloc[1, 5] = -41.3, np.nan  # A ship far south, and a missing value.
    return table, xr.concat(truths, "time").squeeze("member")


def gaspari_cohn(r):
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def numpy_letkf(state, rows):
    """One analysis, cell by cell, as in Hunt, Kostelich and Szunyogh (2007)."""
    predicted, state = read_off(state, rows), state.copy(deep=True)
    Y, innovation = predicted - predicted.mean(0), rows.value.to_numpy() - predicted.mean(0)
    lat, lon, level, error = rows[["lat", "lon", "level", "error"]].to_numpy().T
    a, M = np.radians(lat), len(Y)
    for field in state.values():
        for cell in np.ndindex(field.shape[1:]):
            here = {dim: GRID[dim][i] for dim, i in zip(field.dims[1:], cell, strict=True)}
            b, turn = np.radians(here["lat"]), np.radians(here["lon"] - lon)
            arc = np.arccos(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(turn))
            rise = np.nan_to_num(abs(level - here.get("level", np.nan)))
            C = Y * gaspari_cohn(EARTH * arc / RADIUS) * gaspari_cohn(rise / VERTICAL) / error**2
            values, V = np.linalg.eigh((M - 1) * np.eye(M) + C @ Y.T)
            shift, W = V / values @ V.T @ C @ innovation, V * np.sqrt((M - 1) / values) @ V.T
            x = field.values[:, *cell]
            x[:] = x.mean() + (x - x.mean()) @ (shift[:, None] + INFLATION * W)
    return state


def main(cycles=12, members=30):
    rng = np.random.default_rng(0)
    prior, (table, truth) = weather(members, rng), measure(weather(1, rng), cycles, rng)
    table.to_csv("stations.csv", index=False)

    table = pd.read_csv("stations.csv")
    found, dropped = reanalyse(prior, table)
    found.to_netcdf("reanalysis.nc")
    print("Rows left out:", dropped.to_dict())

    state, usable = prior, table.dropna(subset="value").query("lat > 0")
    for _, rows in usable.groupby(pd.to_datetime(usable.time).dt.round("6h")):
        state = numpy_letkf(advanced(state), rows)
    difference = max(float(abs(found[f"{name}_ensemble"] - state[name]).max()) for name in state)
    rmse = np.sqrt(((found.T_mean - truth["T"]) ** 2).mean(list(GRID))).values
    print(f"Largest difference from NumPy's members: {difference:.0e}")
    print(f"RMSE of temperature: {rmse[0]:.2f} K at first, {rmse[-1]:.2f} K at last")

    _, panels = plt.subplots(2, 2, figsize=(11, 5), layout="constrained")
    for column, (title, T) in zip(
        panels.T, {"truth": truth["T"], "reanalysis": found.T_mean}.items(), strict=True
    ):
        style = {"vmin": -8, "vmax": 8, "cmap": "RdBu_r", "cbar_kwargs": {"label": "anomaly (K)"}}
        T[-1].sel(level=700).plot(ax=column[0], **style)
        T[-1].sel(lat=45).plot(ax=column[1], yincrease=False, **style)
        column[0].set_title(f"{title} at 700 hPa")
        column[1].set_title(f"{title} at 45° N")
    panels[0, 1].plot("lon", "lat", "k.", data=usable.query("variable == 'T'"))
    plt.savefig("reanalysis.png")
    return difference, rmse


if __name__ == "__main__":
    main()
