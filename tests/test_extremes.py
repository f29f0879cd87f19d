"""Valid input at the ends of a dtype's range, with gaps, or with likelihoods of zero."""

import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import norm
from support import DEFAULT, PARTICLE, close, every_filter, problem, randn, seeded
from torch.distributions import Poisson

import torch_letf as tl

LOCAL = pytest.mark.parametrize("local", [None, tl.Localization(1e9)], ids=["global", "local"])


def exact_kalman(ensemble, variance, y):
    """The mean, the spread and the log-likelihood, in 700 digits."""
    with mpmath.workdps(700):
        z, (members, size) = mpmath.matrix(ensemble.tolist()), ensemble.shape
        mean = z.T * mpmath.ones(members, 1) / members
        anomalies = z - mpmath.ones(members, 1) * mean.T
        prior = anomalies.T * anomalies / (members - 1)
        total, innovation = prior + mpmath.diag(variance.tolist()), mpmath.matrix(y.tolist()) - mean
        inverse = total**-1
        energy = (innovation.T * inverse * innovation)[0] + mpmath.log(mpmath.det(total))
        after = prior - prior * inverse * prior
        return (
            [float(x) for x in mean + prior * inverse * innovation],
            [float(after[i, i]) ** 0.5 for i in range(size)],
            float(-(energy + size * mpmath.log(2 * mpmath.pi)) / 2),
        )


@LOCAL
@pytest.mark.parametrize("size", [4, 12])
@pytest.mark.parametrize(
    ("dtype", "tiny", "tol"),
    [
        (torch.float64, 1e-10, 1e-8),
        (torch.float64, 1e-40, 1e-8),
        (torch.float64, 1e-300, 1e-8),
        (torch.float32, 1e-8, 2e-4),
        (torch.float32, 1e-36, 2e-4),
    ],
)
def test_nearly_exact_values_among_ordinary_ones(size, dtype, tiny, tol, local):
    ensemble, y, variance = (1e3 * randn(8, size)).to(dtype), 1e3 * randn(size), torch.ones(size)
    variance = 1e6 * variance.double()
    variance[1], variance[3] = tiny, tiny**0.5
    mean, spread, score = exact_kalman(ensemble, variance, y)
    found = tl.ESRF(localization=local).analyse(ensemble, tl.Observation(y, variance))
    close(found.ensemble.mean(0), mean, 1e3 * tol)
    close(found.ensemble.std(0), spread, 1e3 * tol)
    close(found.log_likelihood, score, 100 * tol)
    perturbed = tl.EnKF(localization=local)(ensemble, tl.Observation(y, variance))
    close(perturbed.mean(0), mean, 1e3 * tol)


def test_the_gradient_beside_a_nearly_exact_value():
    def outputs(ensemble, y):
        found = tl.ESRF().analyse(ensemble, tl.Observation(y, [1.0, 1e-14, 2.0]))
        return found.ensemble, found.log_likelihood

    assert torch.autograd.gradcheck(outputs, [randn(*s).requires_grad_() for s in [(6, 3), (3,)]])


@LOCAL
@pytest.mark.parametrize("name", [*PARTICLE, "sir"])
@pytest.mark.parametrize(("dtype", "big"), [(torch.float32, 1e10), (torch.float64, 1e200)])
def test_a_member_that_blew_up_counts_for_nothing(name, dtype, big, local):
    ensemble = randn(20, 3)
    weights = (-0.5 * (ensemble[1:] - 0.5).square().sum(1)).softmax(0)
    expected, ensemble[0] = weights @ ensemble[1:], big
    letf = DEFAULT[name](localization=None if name == "sir" else local, rejuvenation=1e-6)
    found = letf(ensemble.to(dtype), tl.Observation([0.5] * 3, 1.0))
    close(found.mean(0), expected, 0.3 if name == "sir" else 1e-4)


def test_a_kalman_filter_flags_a_member_that_swamps_the_others():
    ensemble = randn(2, 20, 3)
    ensemble[1, 4] = 1e30
    with pytest.warns(tl.ConvergenceWarning, match=r"\(1\): member 4 lies so far out"):
        found = tl.ESRF().analyse(ensemble, tl.Observation([0.5] * 3, 1.0))
    assert found.converged.tolist() == [True, False]


@every_filter
@pytest.mark.parametrize("local", [False, True])
def test_a_constant_of_any_size_passes_through(make, local):
    ensemble, observation = problem(2)
    fill = torch.full((2, 12, 1), 9.96921e36)
    places = {"localization": tl.Localization(2)} if local and make is not tl.SIR else {}
    letf = make(inflation=1.1, relaxation=0.3, **places)
    found = letf(torch.cat([ensemble.float(), fill], 2), observation, generator=seeded())
    expected = letf(torch.cat([ensemble.float(), 0 * fill], 2), observation, generator=seeded())
    assert torch.equal(found[..., 3:], fill)
    close(found[..., :3], expected[..., :3], 1e-5)


@every_filter
def test_an_entry_with_no_value_is_left_exactly_alone(make):
    letf = make(inflation=1.5, rejuvenation=0.3, jitter=0.2, relaxation=0.5, bounds=(-0.5, 0.5))
    ensemble, values = problem(2)[0], [[np.nan, np.nan], [0.1, np.nan]]
    found = letf.analyse(ensemble, tl.Observation(values, 1.0, operator=[0, 1]))
    assert torch.equal(found.ensemble[0], ensemble[0])
    assert found.ensemble[1].abs().max() <= 0.5
    assert (found.log_likelihood[0], found.misfit.isnan().tolist()) == (0, [True, False])


def test_a_gap_of_nan_is_a_gap_of_none_also_in_what_is_drawn():
    ensemble, observation = problem()
    runs = [
        tl.assimilate(
            tl.Hybrid(rejuvenation=0.2), torch.sin, ensemble, [gap, observation], generator=seeded()
        )
        for gap in (None, tl.Observation([np.nan] * 3, 1.0))
    ]
    assert torch.equal(runs[0].ensemble, runs[1].ensemble)


@pytest.mark.parametrize("count", [0.0, 2.0, np.nan])
@pytest.mark.parametrize("inside", ["operator", "likelihood"])
@pytest.mark.parametrize("letf", [tl.NETF(), tl.SecondOrderETPF(localization=tl.Localization(1))])
def test_rates_of_zero_and_missing_counts_leave_the_gradient_right(count, inside, letf):
    states, share = torch.tensor([0.0, 0, 1, 2, 3, 5]).double(), torch.tensor(0.5).requires_grad_()
    scaled = {"likelihood": lambda h: Poisson(share * h)}
    if inside == "operator":
        scaled = {"likelihood": Poisson, "operator": lambda z: share * z, "locations": [0]}
    found = letf.analyse(states[:, None], tl.Observation(count, **scaled))
    (gradient,) = torch.autograd.grad(found.log_likelihood, share, retain_graph=True)
    terms = (0.5 * states) ** count * (-0.5 * states).exp()
    expected = 0 if np.isnan(count) else (terms * (count / 0.5 - states)).sum() / terms.sum()
    close(gradient, expected, 1e-6)
    assert torch.autograd.grad(found.ensemble.square().sum(), share)[0].isfinite()


@pytest.mark.parametrize(("dtype", "spread"), [(torch.float32, 1e25), (torch.float64, 1e200)])
def test_the_likelihood_of_one_value_where_the_forecasts_variance_overflows(dtype, spread):
    z = randn(10, 1)
    found = tl.ESRF().analyse((spread * z).to(dtype), tl.Observation(0.0, 1.0)).log_likelihood
    close(found, norm.logpdf(0, z.mean(), z.std()) - np.log(spread), 1e-4)
