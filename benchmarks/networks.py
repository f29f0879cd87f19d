"""A million components with levels, and a table of a million rows."""

import io
import time

import numpy as np
import pandas as pd
import xarray as xr
from scaling import _in_a_fresh_process, _peak
from timing import figure, row, table

import torch_letf as tl

LEVELS = np.linspace(1000, 100, 19)


def levels():
    """The grid is refined, and the radius and the network with it, so a site sees equally much."""
    table(
        "An LETKF on the sphere with 19 levels and a surface field, M = 20, Ny = Nz / 20, float32",
        *("Nz", "first analysis", "later ones", "values a site", "peak, GiB"),
    )
    for latitudes in (50, 160):
        row(*_in_a_fresh_process(_analyses, latitudes))


def rows():
    table(
        "`layout.observations` from `read_csv`, with dates as text and 240 windows",
        *("rows", "reading the table", "making every observation", "read_csv itself"),
    )
    layout = tl.StateLayout(_prior(50, 2))
    for count in (100_000, 1_000_000):
        file = io.StringIO(_table(count, 60 * 1440).to_csv(index=False))
        frame, parsing = _timed(pd.read_csv, file)
        record, reading = _timed(layout.observations, frame, every="6h")
        _, making = _timed(list, record)
        row(f"{count:,}", reading, making, parsing)


def _analyses(latitudes):
    prior = _prior(latitudes, 20)
    layout = tl.StateLayout(prior)
    z = layout.flatten(prior)
    (observation,) = layout.observations(_table(z.shape[1] // 20, 1))
    local = layout.localization(
        30_000 / latitudes, ["lat", "lon"], sphere=6371, vertical=("level", 75)
    )
    letkf = tl.ESRF(localization=local)
    first, later = (_timed(letkf, z, observation)[1] for _ in range(2))
    seen = sum((block.taper > 0).sum() for block in local._search._kept.layout.blocks) / z.shape[1]
    return f"{z.shape[1]:,}", first, later, f"{seen:.0f}", f"{_peak() / 2**30:.2f}"


def _prior(latitudes, members):
    step, rng = 180 / latitudes, np.random.default_rng(0)
    grid = {
        "level": LEVELS,
        "lat": np.arange(step / 2 - 90, 90, step),
        "lon": np.arange(2 * latitudes) * step,
    }
    T = rng.standard_normal((members, *map(len, grid.values())), np.float32)
    return xr.Dataset(
        {"T": (["member", *grid], T), "ps": (["member", "lat", "lon"], -T[:, 0])}, grid
    )


def _table(count, minutes):
    """Values spread evenly over the sphere. One in twenty is at the surface."""
    rng = np.random.default_rng(1)
    aloft = rng.random(count) > 0.05
    columns = {
        "time": np.datetime64("2024-01-01T00:00") + rng.integers(minutes, size=count),
        "variable": np.where(aloft, "T", "ps"),
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(-180, 180, count),
        "level": np.where(aloft, rng.uniform(100, 1000, count), np.nan),
        "value": rng.normal(size=count),
    }
    return (
        pd.DataFrame(columns).assign(error=1.0).round({"lat": 2, "lon": 2, "level": 0, "value": 2})
    )


def _timed(function, *arguments, **keywords):
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, f"{figure(time.perf_counter() - start)} s"


if __name__ == "__main__":
    levels()
    rows()
