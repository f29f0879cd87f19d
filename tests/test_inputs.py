"""Every form of observation and array, and input that is hard but legitimate."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import DEFAULT, KALMAN, PARTICLE, close, moments, problem, randn, seeded
from torch.distributions import Laplace, MultivariateNormal, Normal, Poisson, Uniform

import torch_letf as tl


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def frame(array):
    return pd.DataFrame(array) if array.ndim == 2 else pd.Series(array)


KINDS = {
    "list": lambda a: a.tolist(),
    "list of tensors": lambda a: list(torch.from_numpy(a)),
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "reversed": lambda a: a[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "masked": lambda a: np.ma.array(np.nan_to_num(a, nan=-999), mask=np.isnan(a)),
    "masked integers": lambda a: np.ma.array(np.nan_to_num(a).astype(int), mask=np.isnan(a)),
    "pandas": frame,
    "pandas Float64": lambda a: frame(a).astype("Float64"),
    "pandas Int64": lambda a: frame(a).astype("Int64"),
    "xarray": xarray.DataArray,
}
cases = given(
    name=st.sampled_from(list(DEFAULT)),
    seed=st.integers(0, 10**6),
    members=st.integers(2, 24),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    localized=st.booleans(),
)


def drawn(name, seed, members, dtype, localized):
    torch.manual_seed(seed)
    local = tl.Localization(1.5) if localized and name != "sir" else None
    return DEFAULT[name](localization=local), problem(3, members=members)[0].to(dtype)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.filterwarnings("error")
def test_every_kind_of_array_gives_the_tensors_result(kind):
    arrays = (
        (3 * randn(8, 3)).round().numpy(),
        *np.array([[1, np.nan, 2], [4, np.nan, 9], [0, 1, 3]]),
    )

    def analysis(convert):
        ensemble, value, variance, places = map(convert, arrays)
        letf = tl.Hybrid(tl.NETF(), localization=tl.Localization(2, places))
        return letf(ensemble, tl.Observation(value, variance, locations=places))

    kept = [array.copy() for array in arrays]
    close(analysis(kind), analysis(torch.from_numpy), 0)
    np.testing.assert_equal(list(arrays), kept)


def test_every_kind_of_operator_gives_the_same_analysis():
    ensemble, value, matrix = randn(2, 9, 4), randn(2, 2), np.eye(4)[[3, 1]]
    linear = torch.nn.Linear(4, 2, bias=False).double()
    linear.weight.data = torch.tensor(matrix)
    operators = [[-1, 1], np.array([3, 1], ">u2"), torch.tensor([3, 1]), slice(None, None, -2)]
    operators += [pd.Index([3, 1]), matrix, matrix.astype(int), linear, lambda z: z[..., [3, 1]]]
    expected = tl.Hybrid()(ensemble, tl.Observation(value, 2.0, operator=[3, 1]))
    for operator in operators:
        close(tl.Hybrid()(ensemble, tl.Observation(value, 2.0, operator=operator)), expected)


COVARIANCE = np.array([[2.0, 0.7], [0.7, 1.0]])


@pytest.mark.parametrize(
    ("errors", "density"),
    [
        ({"variance": [4, 9]}, lambda y, hz: stats.norm(hz, [2, 3]).logpdf(y).sum(1)),
        (
            {"covariance": COVARIANCE},
            lambda y, hz: stats.multivariate_normal(y, COVARIANCE).logpdf(hz),
        ),
        (
            {"likelihood": lambda hz: MultivariateNormal(hz, torch.tensor(COVARIANCE))},
            lambda y, hz: stats.multivariate_normal(y, COVARIANCE).logpdf(hz),
        ),
        (
            {"likelihood": lambda hz: Laplace(hz, 2.0), "variance": 1.0},
            lambda y, hz: stats.laplace(hz, 2).logpdf(y).sum(1),
        ),
        (
            {"likelihood": lambda hz: Poisson(hz.exp())},
            lambda y, hz: stats.poisson(np.exp(hz)).logpmf(y).sum(1),
        ),
        (
            {"likelihood": lambda hz: Uniform(hz - 2, hz + 2)},
            lambda y, hz: stats.uniform(hz - 2, 4).logpdf(y).sum(1),
        ),
    ],
)
def test_weights_and_log_likelihood_equal_scipys_densities(errors, density):
    ensemble, counts, prior = randn(20, 2), [2, 0], randn(20)
    analysis = tl.NETF().analyse(ensemble, tl.Observation(counts, **errors), log_weights=prior)
    terms = density(counts, ensemble.numpy()) + prior.numpy()
    close(analysis.weights, special.softmax(terms))
    close(analysis.ess, 1 / (special.softmax(terms) ** 2).sum())
    close(analysis.log_likelihood, special.logsumexp(terms) - np.log(20))


def test_a_series_splits_a_variance_with_as_many_dimensions_as_the_values():
    assert [o.variance.tolist() for o in tl.Observation.series([1, 2], [3, 4])] == [[3], [4]]
    shared = tl.Observation.series([[1, 2], [5, 6]], [3, 4])
    assert [(o.value.tolist(), o.variance.tolist()) for o in shared[::-1]] == [
        ([5, 6], [3, 4]),
        ([1, 2], [3, 4]),
    ]


@cases
@pytest.mark.filterwarnings("ignore:.*one member has all the weight:torch_letf.DivergenceWarning")
def test_an_observation_a_thousand_deviations_out(name, seed, members, dtype, localized):
    letf, ensemble = drawn(name, seed, members, dtype, localized)
    analysis = letf.analyse(ensemble, tl.Observation(1000.0, 1.0, operator=[0]))
    assert analysis.converged.all()
    assert (analysis.ensemble[..., 0].mean(1) > ensemble[..., 0].mean(1)).all()
    assert analysis.log_likelihood.isfinite().all()


@given(st.sampled_from([*PARTICLE]), st.integers(0, 10**6), st.integers(2, 24))
@pytest.mark.filterwarnings("ignore:.*one member has all the weight:torch_letf.DivergenceWarning")
def test_log_weights_of_minus_infinity(name, seed, members):
    letf, ensemble = drawn(name, seed, members, torch.float64, False)
    log_weights = randn(3, members).masked_fill(torch.rand(3, members) < 0.6, -torch.inf)
    log_weights[:, seed % members] = 0
    found = letf(ensemble, log_weights=log_weights).mean(1)
    close(found, moments(ensemble, log_weights.softmax(1))[0])


@cases
def test_a_collapsed_ensemble_and_a_constant_component(name, seed, members, dtype, localized):
    letf, ensemble = drawn(name, seed, members, dtype, localized)
    ensemble[0], ensemble[1, :, 1] = ensemble[0, 0].clone(), 101325.3
    letf.inflation, letf.rejuvenation = 1.1, 0.2
    found = letf(ensemble, tl.Observation([0.5, 0.0], 1.0, operator=[0, 2]))
    close(found[0], ensemble[0], 0)
    close(found[1, :, 1], ensemble[1, :, 1], 0)


@cases
def test_components_whose_sizes_differ_by_1e8(name, seed, members, dtype, localized):
    letf, ensemble = drawn(name, seed, members, dtype, localized)
    units = torch.tensor([1e4, 1e-4, 1], dtype=dtype)
    plain = tl.Observation([0.3, -0.2], 2.0, operator=[0, 1])
    mixed = tl.Observation(plain.value * units[:2], 2 * units[:2] ** 2, operator=[0, 1])
    found = letf(ensemble * units, mixed, generator=seeded()) / units
    expected = letf(ensemble, plain, generator=seeded())
    # A hybrid's second stage sees the first one's rotation, which depends on the units.
    close(found.mean(1), expected.mean(1), 0.02 if "hybrid" in name else 1e-4)
    if not name.startswith("etpf"):
        close(moments(found)[1], moments(expected)[1], 0.02 * ensemble.var(1).max().item())


@cases
def test_nothing_observed_keeps_the_forecast(name, seed, members, dtype, localized):
    letf, ensemble = drawn(name, seed, members, dtype, localized)
    for nothing in (tl.Observation([], 1.0, operator=[]), tl.Observation([np.nan] * 3, np.nan)):
        analysis = letf.analyse(ensemble, nothing)
        close(analysis.ensemble, ensemble, 0)
        close(analysis.log_likelihood, 0, 1e-6)
        close(analysis.ess, members, 1e-4)


@pytest.mark.parametrize("name", [name for name in DEFAULT if name not in KALMAN])
def test_an_entry_whose_weights_are_all_zero_keeps_its_forecast_and_is_flagged(name):
    ensemble = randn(2, 8, 1)
    observation = tl.Observation([[0], [50]], 1, likelihood=lambda hz: Uniform(hz - 4, hz + 4))
    with pytest.warns(tl.ConvergenceWarning, match="1 of 2"):
        analysis = DEFAULT[name]().analyse(ensemble, observation)
    assert analysis.converged.tolist() == [True, False]
    assert analysis.log_likelihood[1] == -torch.inf
    close(analysis.ensemble[1], ensemble[1], 0)


def test_a_matrix_operator_ignores_autocast_when_it_draws():
    ensemble = 290 + torch.rand(5, 2)
    observation = tl.Observation([np.nan], 1e-12, operator=[[0.25, 0.75]])
    with torch.autocast("cpu", torch.bfloat16):
        found = observation.draw(ensemble)
    close(found[:, 0], ensemble.numpy() @ [0.25, 0.75], 1e-4)


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("where", ["operator", "likelihood"])
def test_an_operator_or_a_likelihood_may_work_in_place(where, recorded):
    def reading(add):
        if where == "operator":
            return tl.Observation(5.0, 1.0, operator=lambda z: add(z[..., :1], 5))
        return tl.Observation([5.0] * 3, 1.0, likelihood=lambda h: Normal(add(h, 5), 1.0))

    plain = randn(12, 3)
    forecast = plain.clone().requires_grad_(recorded)
    close(tl.Hybrid()(forecast, reading(torch.Tensor.add_)), tl.Hybrid()(plain, reading(torch.add)))
    reading(torch.Tensor.add_).draw(forecast)
    close(forecast, plain, 0)
