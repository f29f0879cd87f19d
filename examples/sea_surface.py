"""Rebuild one winter's Pacific sea-surface temperatures from 30 stations.

The record is the November-to-March anomalies of 1963 to 2012 that the eofs package ships. The other
49 winters are the ensemble.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from eofs.examples import example_data_path

import torch_letf as tl

ERROR = 0.2


def rebuild(winters, left_out, stations, rng):
    prior = winters.drop_isel(time=left_out)
    layout = tl.StateLayout(prior, member="time")
    operator = layout.at("sst", latitude=stations.latitude, longitude=stations.longitude)
    measured = stations.isel(time=left_out) + ERROR * rng.normal(size=stations.sizes["cell"])
    letkf = tl.ESRF(localization=layout.localization(5000, ["latitude", "longitude"], sphere=6371))
    analysis = letkf(layout.flatten(prior), tl.Observation(measured, ERROR**2, operator=operator))
    return layout.to_xarray(analysis.mean(0))


def main(scored=range(50), shown=35):
    rng, winters = np.random.default_rng(0), xr.load_dataset(example_data_path("sst_ndjfm_anom.nc"))
    sea = winters.sst.stack(cell=["latitude", "longitude"]).dropna("cell")
    stations = sea.isel(cell=rng.choice(sea.sizes["cell"], 30, replace=False))

    errors = []
    for k in scored:
        guesses = winters.sst.drop_isel(time=k).mean("time"), rebuild(winters, k, stations, rng).sst
        errors.append([float(((guess - winters.sst[k]) ** 2).mean() ** 0.5) for guess in guesses])
    climatology, letkf = np.mean(errors, 0)
    print(f"RMSE over {len(errors)} winters: climatology {climatology:.2f}, LETKF {letkf:.2f}")

    rebuilt = rebuild(winters, shown, stations, rng)
    rebuilt.to_netcdf("sea_surface.nc")
    _, panels = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    year = int(winters.time.dt.year[shown])
    maps = {f"winter {year}": winters.sst[shown], "rebuilt from the stations": rebuilt.sst}
    for axes, (title, field) in zip(panels, maps.items(), strict=True):
        field.plot(ax=axes, vmin=-3, vmax=3, cmap="RdBu_r", cbar_kwargs={"label": "anomaly (K)"})
        axes.set(title=title, facecolor="0.6")
    panels[1].plot(stations.longitude, stations.latitude, "k.")
    plt.savefig("sea_surface.png")
    return climatology, letkf


if __name__ == "__main__":
    main()
