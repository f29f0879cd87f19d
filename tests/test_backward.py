"""The backward pass with fewer members than components, and the examination of smoothers."""

import dataclasses
import warnings

import numpy as np
import pytest
import torch
from support import close, randn

import torch_letf as tl


def lorenz96(x, h=0.05):
    def slope(x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

    a = slope(x)
    b = slope(x + h / 2 * a)
    c = slope(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))


def crashing(x):
    return lorenz96(x).masked_fill(torch.rand(len(x), 1) < 0.01, torch.nan)


def noisy(z):
    return 0.9 * z + 0.44 * torch.randn_like(z)


def ring(radius, **options):
    return tl.Localization(radius, period=40, **options)


TWINS = {
    "adaptive": (tl.ESRF(adaptive_inflation=True), 28),
    "capped and rotated": (tl.ESRF("random", adaptive_inflation="capped"), 28),
    "tempered": (tl.Tempered(tl.ESRF(inflation=1.03), 2), 28),
    "relaxation": (tl.ESRF(relaxation=0.4), 28),
    "rejuvenation": (tl.ESRF(rejuvenation=0.3), 30),
    "crashes": (tl.ESRF(inflation=1.06, replace_failed=True), 34),
    "step taper": (tl.ESRF(inflation=1.04, localization=ring(4, taper="step")), 10),
}


@pytest.mark.parametrize(("letf", "members"), TWINS.values(), ids=TWINS)
def test_it_beats_its_filter_through_gaps_and_its_spread_fits_its_error(letf, members):
    start = tl.simulate(lorenz96, randn(40), 60, variance=1.0)[0][-1]
    truth, observations = tl.simulate(lorenz96, start, 90, variance=0.5)
    gappy = [None if k % 10 > 7 else x for k, x in enumerate(observations)]
    given = letf, crashing if letf.replace_failed else lorenz96, start + randn(members, 40), gappy
    runs = tl.assimilate(*given), tl.smooth(*given)
    filtered, smoothed = ((run.mean - truth)[20:-10].square().mean() ** 0.5 for run in runs)
    assert smoothed < 0.8 * filtered
    assert 0.65 < runs[1].spread[20:-10].square().mean() ** 0.5 / smoothed < 1.4


FEW = [
    tl.ESRF(relaxation=0.5),
    tl.ESRF(adaptive_inflation="capped", localization=ring(4, taper="step")),
]


def mixed(letf, ensemble, values, rate=0.3, zero=0.0, unit=1.0):
    def model(x):
        return x + rate * unit * ((x - zero) / unit).roll(1, -1).tanh()

    series = tl.Observation.series(values * unit + zero, unit**2)
    run = tl.smooth(letf, model, ensemble * unit + zero, series)
    return (run.mean - zero) / unit, run.spread / unit


@pytest.mark.parametrize("letf", FEW)
def test_neither_units_nor_zero_points_matter(letf):
    given, unit = (letf, randn(8, 40), randn(4, 40)), (4 * randn(40)).exp()
    close(mixed(*given, zero=300 * randn(40) * unit, unit=unit), mixed(*given), 1e-10)


def test_kelvin_in_float32_costs_only_its_rounding():
    given = FEW[0], randn(8, 40).float(), randn(4, 40).float()
    close(mixed(*given, zero=288.0), mixed(*given), 1e-3)


@pytest.mark.parametrize("letf", FEW)
def test_its_gradient_is_that_of_finite_differences(letf):
    given, rate = (letf, randn(8, 40), randn(4, 40)), torch.tensor(0.3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: [y.square().sum() for y in mixed(*given, x)], rate)


def test_a_constant_that_bounds_have_clipped_is_the_same_at_all_times():
    series = tl.Observation.series([0.9, 0.4, np.nan, 0.2, 0.3], 0.3)
    run = tl.smooth(tl.ESRF(bounds=(0, 1)), torch.clone, 0.5 + randn(50, 1), series, keep=True)
    close(run.ensembles - run.ensemble, 0)


def test_inflation_counts_as_a_model_error_of_its_size():
    """A constant, seen twice with a variance of 1. Its forecast gets the variance 1.5² P."""
    ensemble, series = randn(9, 1), tl.Observation.series([1.0, -2.0], 1.0)
    run = tl.smooth(tl.ESRF(inflation=1.5), torch.clone, ensemble, series)
    variance = 1 / (1 / ensemble.var() + 1)
    mean = variance * (ensemble.mean() / ensemble.var() + 1)
    close(run.mean[0], mean + variance * (-2 - mean) / (1.5**2 * variance + 1))


@pytest.mark.parametrize(
    ("letf", "members", "lag", "trusted"),
    [
        (tl.ESRF(), 30, None, False),
        (tl.ESRF(adaptive_inflation="capped"), 30, None, False),
        (tl.ESRF(), 50, None, False),
        (tl.ESRF(), 50, 10, False),
        (tl.ESRF(localization=ring(1)), 20, 40, False),
        (tl.ESRF(localization=ring(1)), 20, 2, True),
        (tl.ESRF(localization=ring(1)), 20, None, True),
    ],
)
def test_a_smoother_warns_unless_its_spread_fits_its_error(letf, members, lag, trusted):
    truth, observations = tl.simulate(noisy, randn(40), 80, variance=1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = tl.smooth(letf, noisy, randn(members, 40), observations, lag=lag)
    said = [str(x.message) for x in caught if "smoother" in str(x.message)]
    assert (run.spread.mean() > 0.75 * (run.mean - truth).std()) == trusted == (not said)
    assert all("lag" in words and "localization" in words for words in said)


def test_an_inflation_that_the_pass_cannot_see_is_noticed():
    class Hidden(tl.ESRF):
        def analyse(self, *arguments, **options):
            found = super().analyse(*arguments, **options)
            wider = found.ensemble + 0.1 * (found.ensemble - found.ensemble.mean(0))
            return dataclasses.replace(found, ensemble=wider)

    start = tl.simulate(lorenz96, randn(40), 60, variance=1.0)[0][-1]
    observations = tl.simulate(lorenz96, start, 120, variance=1.0)[1]
    with pytest.warns(tl.DivergenceWarning, match="far outside the filter's spread"):
        tl.smooth(Hidden(), lorenz96, start + randn(28, 40), observations)


@pytest.mark.filterwarnings("ignore:.*a value in cycle 3:torch_letf.DivergenceWarning")
def test_a_cycle_that_replaces_most_members_cuts_the_pass_and_says_so():
    """Half fail in the forecast, and the others on the way from the analysis to the present."""

    def model(z, before, now):
        crashed = (z > 10) == (torch.arange(6)[:, None] < 3)
        crashed[1] = False
        return z.masked_fill(crashed & (now == 3), np.nan)

    observations = tl.Observation.series(torch.tensor([[0.5], [-0.5], [900.0]]).double(), 0.1)
    given = tl.ESRF(replace_failed=True), model, randn(2, 6, 1)
    with pytest.warns(UserWarning, match=r"most members of 1 of 2 entries \(0\) .* cycle 3"):
        run = tl.smooth(*given, observations, times=[1, 2, 3], start=0, lookback=1)
    close(run.mean[:2, 0], tl.smooth(*given, observations[:2], times=[1, 2], start=0).mean[:, 0])
    close(run.mean[:, 1], tl.smooth(*given, observations, times=[1, 2, 4], start=0).mean[:, 1])
