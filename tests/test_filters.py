import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from support import (
    DEFAULT,
    PARTICLE,
    close,
    every_filter,
    every_tight_filter,
    moments,
    problem,
    randn,
    relative_error,
    seeded,
    tight,
)

import torch_letf as tl


@every_filter
@pytest.mark.parametrize("components", [3, 15])
def test_the_transform_has_unit_column_sums_and_gives_the_analysis(make, components):
    ensemble, observation = problem(2, 3, components=components)
    matrix = make().transform(ensemble, observation, generator=seeded())
    close(matrix.sum(-2), 1, 1e-13)
    close(matrix.mT @ ensemble, make()(ensemble, observation, generator=seeded()))


@pytest.mark.parametrize("name", PARTICLE)
def test_particle_transforms_have_the_weights_as_row_sums(name):
    ensemble, log_weights = randn(5, 12, 3), 3 * randn(5, 12)
    matrix = DEFAULT[name]().transform(ensemble, log_weights=log_weights)
    close(matrix.sum(-1), 12 * log_weights.softmax(-1), 1e-12)


@pytest.mark.parametrize("members", [2, 3, 30, 150, 500])
@pytest.mark.parametrize("case", ["mild", "sharp", "duplicates"])
def test_the_importance_sampling_moments(members, case):
    ensemble = problem(1 if members > 100 else 6, members=members)[0]
    if case == "duplicates":
        ensemble[:, : members // 3] = ensemble[:, -(members // 3) or members :]
    misfit = (ensemble[..., 0] - 0.5) ** 2
    log_weights = -misfit / 4
    if case == "sharp":
        log_weights = -4 * misfit / misfit.sort().values[:, [min(2, members - 1)]]
    mean, covariance = moments(ensemble, log_weights.softmax(-1))
    filters = [(tl.NETF(rotation), 1e-11) for rotation in ("optimal", "symmetric", "random")]
    for transport in (tl.Exact(), tl.Sinkhorn(10), tl.Sinkhorn(), tl.GeomLoss(200)):
        filters.append((tl.SecondOrderETPF(transport), 0.02))
        filters.append((tl.SecondOrderETPF(transport, tl.Riccati(1e-9)), 1e-6))
    for letf, tol in filters:
        found = moments(letf(ensemble, log_weights=log_weights))
        close(found[0], mean, 1e-12)
        assert relative_error(found[1], covariance) < tol, letf


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("transport", [tl.Exact(), tl.Sinkhorn()], ids=repr)
def test_a_sharply_observed_component_gets_its_small_variance(transport, dtype):
    ensemble = randn(200, 30, 2)
    log_weights = -30 * ensemble[..., 0] ** 2
    analysis = tl.SecondOrderETPF(transport)(ensemble.to(dtype), log_weights=log_weights)
    wanted = moments(ensemble, log_weights.softmax(-1))[1][:, 0, 0]
    close(moments(analysis.double())[1][:, 0, 0] / wanted, 1, 0.02)


@pytest.mark.parametrize("rotation", ["optimal", "symmetric", "random"])
def test_netf_transforms_are_second_order(rotation):
    log_weights = randn(9)
    w = log_weights.softmax(0)
    root = tl.NETF(rotation).transform(randn(9, 2), log_weights=log_weights) - w[:, None]
    close(root @ root.T, 9 * (torch.diag(w) - torch.outer(w, w)), 1e-13)


def test_the_symmetric_netf_is_the_matrix_square_root_and_the_limit_of_small_lam():
    ensemble, log_weights = randn(10, 3), randn(10)
    w = log_weights.softmax(0).numpy()
    expected = w[:, None] + scipy.linalg.sqrtm(10 * (np.diag(w) - np.outer(w, w)) + 0.1) - 0.1
    close(tl.NETF("symmetric").transform(ensemble, log_weights=log_weights), expected, 1e-13)
    close(tight(tl.Sinkhorn(1e-7)).transform(ensemble, log_weights=log_weights), expected, 1e-6)


@pytest.mark.parametrize("components", [1, 3, 7, 8, 20])
def test_no_rotation_moves_the_members_less_than_the_optimal_one(components):
    ensemble, log_weights = randn(8, components), randn(8)
    optimal = tl.NETF()(ensemble, log_weights=log_weights)
    others = tl.NETF("random")(ensemble.expand(500, -1, -1), log_weights=log_weights)
    assert (optimal - ensemble).norm() < (others - ensemble).norm(dim=(1, 2)).min()

    symmetric = tl.NETF("symmetric")(ensemble, log_weights=log_weights).numpy()
    mean, anomalies = symmetric.mean(0), (ensemble - ensemble.mean(0)).numpy()
    rotation, _ = scipy.linalg.orthogonal_procrustes((symmetric - mean).T, anomalies.T)
    close(optimal, mean + rotation.T @ (symmetric - mean))


@pytest.mark.parametrize("make", [tl.NETF, tl.ESRF])
def test_a_random_rotation_prefers_no_member(make):
    ensemble, observation = problem(members=4)
    analyses = make("random")(ensemble.expand(20_000, -1, -1), observation)
    close(analyses.mean(0), analyses.mean((0, 1)).expand(4, 3), 0.04)


@pytest.mark.parametrize("rotation", ["symmetric", "random"])
@pytest.mark.parametrize("observed", [1, 4, 9, 10, 25])
@pytest.mark.parametrize("size", [1e-4, 3.0])
def test_the_esrf_equals_the_kalman_filter(rotation, observed, size):
    ensemble, h, y, root = randn(10, 5), randn(observed, 5), randn(observed), randn(observed, 40)
    errors = size * root @ root.T / 40
    found = tl.ESRF(rotation).analyse(ensemble, tl.Observation(y, covariance=errors, operator=h))
    mean, prior = ensemble.mean(0), ensemble.T.cov()
    innovation = h @ prior @ h.T + errors
    gain = prior @ h.T @ innovation.inverse()
    close(found.ensemble.mean(0), mean + gain @ (y - h @ mean), 1e-8)
    close(found.ensemble.T.cov(), prior - gain @ h @ prior, 1e-8)
    density = scipy.stats.multivariate_normal(h @ mean, innovation).logpdf(y)
    assert found.log_likelihood.item() == pytest.approx(density, rel=1e-8)
    close(found.weights, 0.1)


def test_the_esrf_keeps_a_weak_observation_beside_a_precise_one_in_float32():
    ensemble = randn(20, 30)
    observation = tl.Observation(randn(30), [1e-7] + [1.0] * 29)
    close(tl.ESRF()(ensemble.float(), observation), tl.ESRF()(ensemble, observation), 1e-4)


@pytest.mark.parametrize("name", [*PARTICLE, "sir"])
def test_alpha_zero_and_one_are_the_pure_filters(name):
    ensemble, observation = problem(2)
    both = tl.Hybrid(DEFAULT[name](), alpha=[0, 1])(ensemble, observation, generator=seeded())
    close(both[0], tl.ESRF()(ensemble, observation)[0], 1e-12)
    close(both[1], DEFAULT[name]()(ensemble, observation, generator=seeded())[1], 1e-12)


def test_a_hybrid_is_its_two_stages_with_the_operator_evaluated_again():
    ensemble, y, log_weights = randn(12, 3), randn(3), randn(12)
    first = tl.NETF().analyse(
        ensemble, tl.Observation(y, 2 / 0.3, operator=torch.sin), log_weights=log_weights
    )
    observation = tl.Observation(y, 2, operator=torch.sin)
    found = tl.Hybrid(tl.NETF(), alpha=0.3).analyse(ensemble, observation, log_weights=log_weights)
    close(found.ensemble, tl.ESRF()(first.ensemble, tl.Observation(y, 2 / 0.7, operator=torch.sin)))
    close(found.weights, first.weights)
    density = scipy.stats.norm(ensemble.sin(), 2**0.5).pdf(y).prod(1)
    close(found.log_likelihood, np.log(np.mean(density * log_weights.exp().numpy())))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore:.*one member has all the weight:torch_letf.DivergenceWarning")
def test_target_ess_is_met_by_the_largest_alpha(dtype):
    ensemble = randn(4, 20, 2).to(dtype)
    observation = tl.Observation([0.0, 0.0], [[1e-8], [0.1], [0.1], [1e3]])
    found = tl.Hybrid(tl.NETF(), target_ess=[0.5, 0.5, 0.9, 0.5]).analyse(ensemble, observation)
    close(found.ess[:3], [10, 10, 18], 1e-3)
    close(found.ensemble[3], tl.NETF()(ensemble, observation)[3], 1e-5)


def test_target_ess_finds_an_alpha_at_which_the_likelihood_undoes_the_log_weights():
    ensemble = randn(20, 1)
    found = tl.Hybrid(tl.NETF(), target_ess=0.9).analyse(
        ensemble, tl.Observation(0.0, 0.1), log_weights=2.5 * ensemble[:, 0] ** 2
    )
    close(found.ess, 18, 1e-8)
    assert found.weights.argmax() == ensemble.abs().argmin()


def test_sir_copies_each_member_in_proportion_to_its_weight():
    ensemble, log_weights = randn(10, 2), 2 * randn(10)
    analyses = tl.SIR()(ensemble.expand(4000, -1, -1), log_weights=log_weights)
    copies = (analyses[:, :, None] == ensemble).all(-1).sum(1)
    assert (copies.sum(1) == 10).all()
    assert ((copies - 10 * log_weights.softmax(0)).abs() < 1).all()
    close(copies.double().mean(0), 10 * log_weights.softmax(0), 0.03)


@pytest.mark.parametrize("name", [name for name in DEFAULT if "random" not in name][:-1])
def test_a_batch_equals_a_loop(name):
    ensemble, values = randn(2, 3, 12, 3), randn(2, 3, 3)
    variances, inflation = randn(2, 3, 1).mul(2).exp(), torch.tensor([1.0, 1.5, 2.0])
    together = DEFAULT[name](inflation=inflation).analyse(
        ensemble, tl.Observation(values, variances)
    )
    for i in np.ndindex(2, 3):
        letf = DEFAULT[name](inflation=inflation[i[1]])
        alone = letf.analyse(ensemble[i], tl.Observation(values[i], variances[i]))
        for field, value in vars(alone).items():
            close(getattr(together, field)[i].double(), value.double())


@every_filter
def test_the_chunk_size_changes_nothing(make, monkeypatch):
    ensemble, observation = problem(7)
    whole = make(rejuvenation=0.1)(ensemble, observation, generator=seeded())
    monkeypatch.setattr("torch_letf.core.memory._CPU_CHUNK_BYTES", 500)
    close(make(rejuvenation=0.1)(ensemble, observation, generator=seeded()), whole)


@every_filter
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_nan_flags_its_entry_and_changes_no_other(make, poison):
    ensemble, observation = problem(3)
    letf = make(inflation=1.1, rejuvenation=0.2, bounds=(-1.5, None))
    clean = letf.analyse(ensemble, observation, generator=seeded())
    ensemble[1, 4, 2] = poison
    with pytest.warns(tl.ConvergenceWarning, match="1 of 3"):
        found = letf.analyse(ensemble, observation, generator=seeded())
    assert found.converged.tolist() == [True, False, True]
    np.testing.assert_array_equal(found.ensemble[1], ensemble[1])
    close(found.ensemble[::2], clean.ensemble[::2], 1e-13)
    close(found.log_likelihood[::2], clean.log_likelihood[::2], 1e-13)


def test_a_solver_at_its_limit_flags_only_the_entries_that_needed_more():
    ensemble, observation = problem(2)
    letf = tl.ETPF(tl.Sinkhorn([1e-3, 40], max_iter=5))
    with pytest.warns(tl.ConvergenceWarning):
        assert letf.analyse(ensemble, observation).converged.tolist() == [True, False]


@pytest.mark.parametrize("name", [name for name in DEFAULT if "random" not in name][:-1])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (101325, 100), (0, 1e-9), (0, 1e15)])
def test_float32_agrees_with_float64_in_any_unit(name, offset, unit):
    ensemble, y = (offset + unit * randn(4, 20, 3)).float(), (offset + unit * randn(4, 1)).float()
    found = DEFAULT[name]()(ensemble, tl.Observation(y, unit**2, operator=[0]))
    assert found.dtype == torch.float32
    ensemble, y, found = ((x.double() - offset) / unit for x in (ensemble, y, found))
    expected = DEFAULT[name]()(ensemble, tl.Observation(y, 1, operator=[0]))
    close(found, expected, 1e-3)


@every_tight_filter
def test_scale_makes_the_result_independent_of_each_components_unit(make):
    ensemble, observation = problem(2)
    units = torch.tensor([1.0, 1.0, 1e5], dtype=torch.float64)
    found = make(scale=units)(ensemble * units, observation, generator=seeded())
    close(found / units, make()(ensemble, observation, generator=seeded()))


def test_inflation_multiplies_the_anomalies():
    ensemble, observation = problem()
    plain, inflated = (tl.NETF(inflation=x)(ensemble, observation) for x in (1, 1.3))
    close(inflated, plain.mean(0) + 1.3 * (plain - plain.mean(0)))


@pytest.mark.parametrize("components", [3, 8])
def test_rejuvenation_has_the_forecasts_covariance_and_stays_in_its_span(components):
    ensemble, observation = problem(members=6, components=components)
    ensemble[:, 2] = ensemble[:, 0] + ensemble[:, 1]
    many = ensemble.expand(5000, -1, -1)
    noise = tl.ESRF(rejuvenation=0.5, inflation=2)(many, observation)
    noise = noise - tl.ESRF(inflation=2)(many, observation)
    assert relative_error(noise.flatten(0, 1).T.cov(), 0.25 * ensemble.T.cov()) < 0.03
    close(noise[..., 2], noise[..., 0] + noise[..., 1], 1e-12)
    close(noise[..., 0].T.corrcoef(), torch.eye(6), 0.06)


def test_a_generator_leaves_the_global_one_alone():
    ensemble, observation = problem()
    before = torch.get_rng_state()
    tl.Hybrid(tl.SIR(), tl.ESRF("random"), rejuvenation=1)(
        ensemble, observation, generator=seeded()
    )
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("make", [tl.ESRF, tl.SIR, tl.NETF])
def test_linear_filters_take_100_000_members(make):
    analysis = make(rejuvenation=0.1)(randn(100_000, 3), tl.Observation(1.0, 1.0, operator=[0]))
    close(analysis.mean(0), [0.5, 0, 0], 0.02)
    close(analysis.var(0), [0.51, 1.01, 1.01], 0.02)


def test_a_subclass_needs_one_method():
    class Collapse(tl.EnsembleFilter):
        def matrix(self, anomalies, weights):
            return weights[:, :, None].expand(-1, -1, weights.shape[1])

    ensemble, observation = problem(2, components=5)
    found = Collapse(localization=tl.Localization(3)).analyse(ensemble, observation)
    close(found.ensemble, (found.weights.mT * ensemble).sum(1, keepdim=True).expand(2, 12, 5))


@pytest.mark.parametrize("letf", [tl.ESRF("random", adaptive_inflation=True), tl.EnKF()])
def test_a_very_large_state_moves_as_its_parts_do(letf):
    ensemble, values = 1e4 + randn(2, 8, 70_000), 1e4 + randn(2, 5)
    values[1] = torch.nan
    observation = tl.Observation(values, 0.1, operator=slice(5))
    found = letf(ensemble, observation, generator=seeded())
    part = torch.cat([ensemble[..., :5], ensemble[..., -3:]], 2)
    close(found[..., -3:], letf(part, observation, generator=seeded())[..., 5:])
    assert torch.equal(found[1], ensemble[1])
