"""Localization by correlation, against a Kalman filter in NumPy for each component."""

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from support import Largest, close, randn, seeded

import torch_letf as tl


def tapers(ensemble, predicted, threshold=3):
    size = ensemble.shape[1]
    r = np.corrcoef(ensemble.T, predicted.T)[:size, size:]
    return 1 / (1 + (threshold / (np.abs(np.arctanh(r)) * np.sqrt(len(ensemble) - 3))) ** 8)


def powers(ensemble, predicted, variance, threshold=3):
    taper = tapers(ensemble, predicted, threshold)
    return taper / (1 + (1 - taper) * predicted.var(0, ddof=1) / variance)


def by_component(ensemble, predicted, y, variance, threshold=3):
    (count, _), found = ensemble.shape, ensemble.copy()
    Y, present = predicted - predicted.mean(0), ~np.isnan(y)
    for x, taper in zip(found.T, powers(ensemble, predicted, variance, threshold), strict=True):
        weighted = Y * taper * present / variance / (count - 1)
        inverse = np.linalg.inv(np.eye(count) + weighted @ Y.T)
        shift = inverse @ weighted @ np.nan_to_num(y - predicted.mean(0))
        x[:] = x.mean() + (x - x.mean()) @ (shift[:, None] + sqrtm(inverse).real)
    return found


def simulator(z):
    return (z[..., :9] + 0.5 * z[..., 1:10]).sinh()


def local(threshold=3.0):
    return tl.CorrelationLocalization(threshold)


@pytest.mark.parametrize("size", [12, 150])  # With many components, Lanczos' method is used.
@pytest.mark.parametrize("variance", [1.0, 1e-3, 3e-7])
def test_each_component_is_an_esrf_with_the_tapers_of_its_correlations(size, variance):
    ensemble, y = 5 + randn(2, 20, size) * torch.logspace(0, 3, size).flip(0) / 1000, randn(2, 9)
    y[1, 4] = np.nan
    observation = tl.Observation(y, variance, operator=lambda z: simulator(z - 5))
    found = tl.ESRF(localization=local([3.0, 2.0]))(ensemble, observation)
    for z, own, value, threshold in zip(ensemble, found, y.numpy(), (3, 2), strict=True):
        close(
            own, by_component(z.numpy(), simulator(z - 5).numpy(), value, variance, threshold), 1e-6
        )


@pytest.mark.parametrize("make", [tl.EnKF, lambda **o: tl.ESRF("random", fused=True, **o)])
@pytest.mark.parametrize(("dtype", "variance"), [(torch.float64, 3e-7), (torch.float32, 0.1)])
@pytest.mark.filterwarnings("ignore:.*errors off:torch_letf.DivergenceWarning")
def test_the_result_is_the_same_under_autograd(make, dtype, variance):
    ensemble = randn(2, 20, 150).to(dtype).index_fill(2, torch.tensor(99), 7.0)
    y = randn(2, 9).index_fill(0, torch.tensor(0), torch.nan)
    letf = tl.Tempered(make(localization=local()), 2)
    found, expected = (
        letf(z, tl.Observation(y, variance, operator=simulator), generator=seeded())
        for z in (ensemble, ensemble.clone().requires_grad_())
    )
    close(found, expected, 1e-6 if dtype == torch.float64 else 1e-3)
    assert torch.equal(found[0], ensemble[0])
    assert (found[..., 99] == 7).all()


@pytest.mark.parametrize("variance", [10, 1e-2, 1e-12])
def test_a_lone_value_moves_each_mean_by_the_tapers_part_however_precise(variance):
    ensemble = randn(20, 150) + torch.linspace(0, 2, 150) * (common := randn(20, 1))
    observation = tl.Observation(1.0, variance, operator=lambda _: common)
    plain, found = (tl.ESRF(localization=x)(ensemble, observation) for x in (None, local()))
    taper = tapers(ensemble.numpy(), common.numpy())[:, 0]
    close((found - ensemble).mean(0), (plain - ensemble).mean(0).numpy() * taper, 1e-7)


def test_a_particle_stage_tapers_its_log_likelihoods():
    ensemble, y = randn(30, 12), randn(9)
    found = tl.NETF(localization=local()).analyse(
        ensemble, tl.Observation(y, 1, operator=simulator)
    )
    taper = torch.tensor(powers(ensemble.numpy(), simulator(ensemble).numpy(), 1))
    close(found.weights, (taper @ (y - simulator(ensemble)).square().T / -2).softmax(1))


@pytest.mark.parametrize("make", [tl.ESRF, lambda **o: tl.Hybrid(tl.NETF(), **o)])
def test_gradients_reach_the_members_and_the_threshold(make):
    y = randn(9)

    def analysis(ensemble, threshold):
        constant = torch.ones_like(ensemble[:, :1])
        observation = tl.Observation(y, covariance=torch.eye(9) + 0.2, operator=simulator)
        return make(localization=local(threshold))(torch.cat([ensemble, constant], 1), observation)

    given = randn(12, 10), torch.tensor(2.0).double()
    assert torch.autograd.gradcheck(analysis, [x.requires_grad_() for x in given], fast_mode=True)


@pytest.mark.parametrize(("steps", "variance"), [(4, 0.1), (None, 0.1), (4, 1e-4)])
def test_it_keeps_the_spread_of_what_no_value_informs(steps, variance):
    prior, truth = randn(40, 400), randn(400)
    observation = tl.Observation(truth[:60], variance, operator=lambda z: z[..., :60])
    with pytest.warns(tl.DivergenceWarning, match="errors off"):
        plain = tl.Tempered(tl.ESRF(), steps)(prior, observation)
    found = tl.Tempered(tl.ESRF(localization=local()), steps)(prior, observation)
    exact = torch.cat([truth[:60] / (1 + variance), torch.zeros(340)])
    assert (found.mean(0) - exact).norm() < 0.6 * (plain.mean(0) - exact).norm()
    assert plain[:, 60:].std(0).mean() < 0.4 < 0.8 < found[:, 60:].std(0).mean()


def test_too_few_members_are_warned_of_and_a_backward_pass_is_refused():
    letf, series = tl.ESRF(localization=local()), tl.Observation.series(randn(3, 2), 1.0)
    with pytest.warns(UserWarning, match="more than 9 members"):
        letf(randn(8, 2), series[0])
    with pytest.raises(ValueError, match="lag="):
        tl.smooth(letf, lambda z: z, randn(20, 2), series)
    run = tl.smooth(letf, lambda z: z, randn(20, 2), series, lag=2)
    close(run.mean[0], run.mean[-1])


def test_no_tensor_holds_a_weight_for_every_component_and_value():
    with Largest() as largest:
        observation = tl.Observation(randn(1000), 100.0, operator=slice(1000))
        tl.Tempered(tl.ESRF(localization=local()))(randn(12, 1500), observation)
    assert largest.elements < 1500 * 1000 / 4


@pytest.mark.parametrize("make", [tl.ESRF, tl.EnKF, tl.NETF])
def test_a_value_that_does_not_pass_tells_nothing_of_anothers_error(make):
    ensemble = torch.linalg.qr(randn(400, 3).index_fill(1, torch.tensor(0), 1))[0][:, 1:] * 20
    observation = tl.Observation([1.5, 1.5], covariance=[[1, 0.95], [0.95, 1]])
    found = make(localization=local())(ensemble, observation)
    close(found.mean(0), 0.75, 0.1)
    close(found.std(0), 0.5**0.5, 0.1)


@pytest.mark.filterwarnings("error")
def test_a_sharp_step_by_values_that_share_parameters_is_right_or_warned_of():
    t = torch.linspace(0, 1, 50).double()
    matrix, prior = torch.stack([t**0, t, (6 * t).sin(), (9 * t).cos() / 5], 1), randn(8, 50, 4)
    y = randn(8, 4) @ matrix.T + 0.03 * randn(8, 50)
    covariance = (torch.eye(4) + matrix.T @ matrix / 0.03**2).inverse()
    mean, deviation = y @ matrix @ covariance / 0.03**2, covariance.diag().sqrt()
    observation = tl.Observation(y, 0.03**2, operator=matrix)
    for make, steps in ((tl.EnKF, 4), (tl.ESRF, None)):
        found = tl.Tempered(make(localization=local()), steps)(prior, observation)
        assert ((found.mean(1) - mean) / deviation).square().mean() < 0.6**2
        assert 0.9 < (found.std(1) / deviation).mean() < 1.5
    with pytest.warns(UserWarning, match="use EnKF"):
        tl.Tempered(tl.ESRF(localization=local()), 4)(prior, observation)
    repeated = tl.Observation(y, 0.03**2, operator=[0, 1] * 25)
    tl.ESRF(localization=local())(prior, repeated)
