"""How a record is split along time."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from support import close, randn

import torch_letf as tl


def test_a_sweep_of_variances_as_long_as_the_record_is_not_read_as_time():
    values, variances, ensemble = randn(5), torch.arange(1.0, 6), randn(7, 1)

    def last(variance, start):
        return tl.assimilate(tl.ESRF(), torch.clone, start, tl.Observation.series(values, variance))

    alone = torch.stack([last(variance, ensemble).ensemble for variance in variances])
    close(last(variances[:, None], ensemble.expand(5, 7, 1)).ensemble, alone)
    close([x.variance.item() for x in tl.Observation.series(values, variances)], variances)


@pytest.mark.parametrize(("values", "variance"), [((3,), (3, 1)), ((3, 3, 2), (3, 2))])
def test_a_variance_that_is_named_as_varying_has_time_first(values, variance):
    variances = torch.rand(variance) + 1
    series = tl.Observation.series(randn(*values), variances, varying="variance")
    close([x.variance.flatten() for x in series], variances)


@pytest.mark.parametrize(
    "dates",
    [
        xr.date_range("2000", periods=6, freq="MS", calendar="noleap", use_cftime=True),
        pd.period_range("2000", periods=6, freq="M"),
        pd.date_range("2024-03-29", periods=6, tz="Europe/Berlin"),
        pd.to_timedelta(range(6), "h"),
    ],
)
def test_every_kind_of_date_shows_a_missing_row(dates):
    table = pd.Series(np.zeros(6), dates)
    assert not tl.Observation.series(table, 1.0).uneven
    assert tl.Observation.series(table.iloc[[0, 1, 2, 4, 5]], 1.0).uneven
