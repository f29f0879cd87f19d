"""The manual's first advice, on what a first user brings."""

import copy

import numpy as np
import pytest
import torch
from statsmodels.datasets import elnino, nile
from support import close, kalman_filter, randn

import torch_letf as tl


def advised(**options):
    return tl.ESRF(adaptive_inflation="capped", **options)


@pytest.mark.parametrize("local", [None, tl.Localization(2)])
def test_it_is_the_finite_size_filter_but_never_wider_than_its_forecast(local):
    ensemble, observation = randn(8, 12), tl.Observation([2.0, -1.5], 0.5, operator=[0, 1])
    plain = tl.ESRF(adaptive_inflation=True, localization=local)(ensemble, observation)
    assert (plain.std(0) > 1.02 * ensemble.std(0)).any()
    found = advised(localization=local)(ensemble, observation)
    close(found.mean(0), plain.mean(0))
    close(found.T.corrcoef(), plain.T.corrcoef())
    assert (found.std(0) < ensemble.std(0) + 1e-12).all()
    assert (found.std(0) > plain.std(0).minimum(ensemble.std(0)) - 1e-12).all()
    close(tl.Hybrid(tl.NETF(), advised(localization=local), alpha=0)(ensemble, observation), found)


def test_a_value_just_inside_the_gate_at_most_doubles_the_variance():
    ensemble, observation = 0.15 * randn(15, 1), tl.Observation(4.9, 0.25, gate=10)
    doubled = ensemble.mean() + 2**0.5 * (ensemble - ensemble.mean())
    for letf in (advised(), advised(fused=True)):
        close(letf(ensemble, observation).mean(), tl.ESRF()(doubled, observation).mean())


def test_the_setting_is_shown_copied_and_checked():
    letf = copy.deepcopy(advised())
    assert "adaptive_inflation='capped'" in repr(letf)
    letf.adaptive_inflation = True
    assert "capped" not in repr(letf)
    with pytest.raises(ValueError, match='pass "capped"'):
        tl.ESRF(adaptive_inflation="True")


def test_a_parameter_that_nothing_informs_stays_near_its_prior_under_a_poor_model():
    def model(z, noise=0.1):
        return torch.cat([0.9 * z[..., :1] + noise * torch.randn_like(z[..., :1]), z[..., 1:]], -1)

    series = tl.simulate(lambda z: model(z, 0.3), randn(2), 150, variance=0.1, operator=[0])[1]
    run = tl.assimilate(advised(), model, randn(20, 50, 2), series)
    assert 0.75 < run.spread[-1, :, 1].median() < 1.05
    assert (run.spread[..., 1].diff(dim=0) < 1e-12).all()


def sea_surface(months):
    table = elnino.load_pandas().data.set_index("YEAR")
    return (table - table.mean()).to_numpy().ravel()[:months].copy()


def test_parameters_keep_the_exact_spread_over_twenty_years_of_months():
    """The second is a rate of decay, and nothing depends on the third."""

    def model(z):
        return torch.cat([z[..., 1:2] * z[..., :1] + 0.4 * randn(10, 50, 1), z[..., 1:]], -1)

    values, rates = sea_surface(240), np.linspace(0.5, 1.1, 300)
    mean, variance, energy = 0, 1, (rates - 0.85) ** 2 / 0.01
    for y in values:
        mean, variance = rates * mean, rates**2 * variance + 0.16
        total = variance + 0.03
        energy += (y - mean) ** 2 / total + np.log(total)
        mean, variance = mean + variance / total * (y - mean), variance * 0.03 / total
    exact = np.cov(rates, aweights=np.exp((energy.min() - energy) / 2), ddof=0) ** 0.5
    prior = randn(10, 50, 3) * torch.tensor([1, 0.1, 1]) + torch.tensor([0, 0.85, 0])
    run = tl.assimilate(advised(), model, prior, tl.Observation.series(values, 0.03, operator=[0]))
    close(run.spread[-1, :, 1:].mean(0) / torch.tensor([exact, 1]), 1, 0.35)


def test_a_wild_value_in_a_real_record_is_a_gap_or_is_named():
    wild = sea_surface(120)
    wild[60] = -99.9
    prior, noise = randn(40, 2), iter(0.4 * randn(120, 40).repeat(3, 1))

    def run(values, gate):
        def model(z):
            return torch.stack([0.9 * z[:, 0] + next(noise), z[:, 1]], 1)

        series = tl.Observation.series(values, 0.03, operator=[0], gate=gate)
        return tl.assimilate(advised(), model, prior, series)

    close(run(wild, 10).mean, run(np.where(wild < -99, np.nan, wild), None).mean)
    with pytest.warns(tl.DivergenceWarning, match="cycle 61.*gate"):
        assert run(wild, None).spread[:, 1].max() <= prior[:, 1].std() + 1e-12


def test_the_nile_and_a_sharp_inverse_problem_get_their_exact_answers():
    flow, one = nile.load_pandas().data["volume"].to_numpy(), np.eye(1)
    steps = [(one, 0, 38**2 * one, one, 15100 * one, y) for y in flow[:, None]]
    exact = kalman_filter(np.array([1100.0]), 200**2 * one, steps)
    series = tl.Observation.series(flow, 15100, gate=10)
    run = tl.assimilate(
        advised(), lambda z: z + 38 * randn(200, 1), 1100 + 200 * randn(200, 1), series
    )
    close(run.mean, [x[3] for x in exact], 20)
    close(run.spread.mean(), np.mean([x[4] ** 0.5 for x in exact]), 2)

    matrix, truth = randn(5, 3), randn(3)
    found = advised()(randn(50, 3), tl.Observation(matrix @ truth, 1e-6, operator=matrix, gate=10))
    close(found.mean(0), truth, 1e-4)
    close(found.std(0) / (1e-6 * (matrix.T @ matrix).inverse().diag()).sqrt(), 1, 1e-3)
