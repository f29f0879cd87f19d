import warnings

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import laplace, multivariate_normal, norm
from support import TIGHT, close, randn, seeded
from torch import nn
from torch.distributions import Laplace

import torch_letf as tl
from torch_letf.localization.tapers import gaspari_cohn

SIZE = 9


def local(radius, *locations, **options):
    return tl.Localization(radius, *locations, local_likelihood=True, **options)


def score(letf, ensemble, observation, **keywords):
    return letf.analyse(ensemble, observation, generator=seeded(), **keywords).log_likelihood


def markov(correlation):
    """Errors of which each depends on the one before it alone."""
    index = torch.arange(SIZE).double()
    return 0.7 * correlation ** (index[:, None] - index).abs()


def gappy():
    value = randn(3, SIZE)
    value[0, 3] = value[1] = torch.nan
    return value


ERRORS = {
    "variance": {"variance": torch.linspace(0.5, 2, SIZE)},
    "covariance": {"covariance": markov(0.6) + 0.1},
    "likelihood": {"variance": 1.0, "likelihood": lambda hz: Laplace(hz, 0.8)},
}


@pytest.mark.parametrize("name", ["esrf", "hybrid", "tempered-esrf", "tempered-netf"])
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.filterwarnings("ignore:.*one member has all the weight:torch_letf.DivergenceWarning")
def test_a_radius_that_covers_everything_gives_the_likelihood_of_all_values(name, errors):
    ensemble, observation = randn(3, 5, SIZE), tl.Observation(gappy(), **ERRORS[errors])
    keywords = {} if "esrf" in name else {"log_weights": randn(3, 5)}
    found, expected = (
        score(TIGHT[name](localization=make(20, taper="step")), ensemble, observation, **keywords)
        for make in (local, tl.Localization)
    )
    close(found, expected)


def test_against_a_loop_over_the_values_in_any_order():
    ensemble, value, places = randn(6, SIZE), randn(SIZE), 6 * torch.rand(SIZE).double().sort()[0]
    z, y = ensemble.numpy(), value.numpy()
    tapers = gaspari_cohn((places[:, None] - places).abs() / 1.5).tril().numpy()
    terms, gaussian, weighted = laplace(z, 0.8).logpdf(y), 0, 0
    for j, taper in enumerate(tapers):
        factors = np.outer(taper, taper) + np.diag(1 - taper**2)
        covariance = np.cov(z.T) * factors + 0.5 * np.eye(SIZE)
        gain = np.linalg.solve(covariance[:j, :j], covariance[:j, j])
        mean = z[:, j].mean() + gain @ (y - z.mean(0))[:j]
        gaussian += norm(mean, np.sqrt(covariance[j, j] - gain @ covariance[:j, j])).logpdf(y[j])
        before = terms[:, :j] @ taper[:j]
        weighted += logsumexp(before + terms[:, j]) - logsumexp(before)
    order = torch.randperm(SIZE)
    observation = tl.Observation(
        value[order], 0.5, likelihood=lambda hz: Laplace(hz, 0.8), operator=order
    )
    close(score(tl.ESRF(localization=local(1.5, places)), ensemble, observation), gaussian)
    close(score(tl.NETF(localization=local(1.5, places)), ensemble, observation), weighted)


@pytest.mark.parametrize("make", [tl.ESRF, tl.NETF])
def test_correlated_errors_are_not_tapered(make):
    value, ensemble = randn(SIZE), torch.zeros(4, SIZE).double()
    found = score(
        make(localization=local(1)), ensemble, tl.Observation(value, covariance=markov(0.8))
    )
    close(found, multivariate_normal(cov=markov(0.8)).logpdf(value))


@pytest.mark.parametrize("make", [tl.ESRF, tl.NETF])
def test_a_missing_value_is_one_that_was_left_out_and_a_global_one_is_near_all(make):
    ensemble, value, places = randn(5, SIZE), randn(SIZE), [*range(SIZE - 1), np.nan]
    letf, kept = make(localization=local(2, places)), [0, 1, 2, 4, 5, 6, 7, 8]
    fewer = tl.Observation(value[kept], 1.0, operator=kept)
    value[3] = torch.nan
    close(score(letf, ensemble, tl.Observation(value, 1.0)), score(letf, ensemble, fewer))
    wide = make(localization=local(20, places, taper="step"))
    close(score(wide, ensemble, fewer), score(make(), ensemble, fewer))


@pytest.mark.parametrize("name", ["esrf", "netf", "tempered-esrf"])
@pytest.mark.parametrize("correlated", [False, True])
def test_gradients_with_gaps_and_a_radius_for_each_entry(name, correlated):
    value = gappy()

    def function(ensemble, shift, size, radius):
        errors = {"covariance": size * markov(0.5)} if correlated else {"variance": size}
        letf = TIGHT[name](localization=local(radius, max_radius=2))
        return score(letf, ensemble, tl.Observation(value + shift, **errors))

    inputs = randn(3, 4, SIZE), randn(SIZE), torch.tensor(0.8), torch.tensor([1.2, 1.3, 1.7])
    inputs = [x.double().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs, eps=1e-5, atol=1e-6, fast_mode=True)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("make", [tl.ESRF, tl.NETF])
def test_traced_code_gives_the_same(make, known):
    letf, ensemble, value = make(localization=local(1.5)), randn(3, 5, SIZE), randn(3, SIZE)
    order = torch.randperm(SIZE)
    order = order.tolist() if known else order

    def function(ensemble, value):
        return letf.analyse(ensemble, tl.Observation(value, 0.5, operator=order)).log_likelihood

    close(torch.vmap(function)(ensemble, value), function(ensemble, value))


def test_only_a_gradient_through_too_many_values_warns_and_once_a_run():
    def caught(make, members, result):
        variance = nn.Parameter(torch.tensor(1.0))
        series = tl.Observation.series(randn(3, SIZE), variance)
        with warnings.catch_warnings(record=True, action="always") as found:
            run = tl.assimilate(make, lambda z: z, randn(members, SIZE), series)
            getattr(run, result).sum().backward()
        return sum("local_likelihood=True" in str(warning.message) for warning in found)

    assert caught(tl.ESRF(localization=tl.Localization(2)), 5, "log_likelihood") == 1
    assert caught(tl.NETF(), 5, "log_likelihood") == 1
    assert caught(tl.ESRF(), 5, "mean") == 0
    assert caught(tl.ESRF(), SIZE, "log_likelihood") == 0
    assert caught(tl.ESRF(localization=local(2)), 5, "log_likelihood") == 0


def test_with_correlated_errors_it_is_continuous_where_a_neighbour_comes_into_reach():
    letf = tl.ESRF(localization=local(torch.tensor([0.499, 0.501]), max_radius=1))
    observation = tl.Observation(randn(SIZE), covariance=markov(0.8))
    close(*score(letf, randn(5, SIZE).expand(2, -1, -1), observation), 1e-6)
