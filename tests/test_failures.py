"""Members that crash, and values that are wild."""

import numpy as np
import pytest
import torch
from support import DEFAULT, close, problem, randn

import torch_letf as tl

DRAWING = ("netf-random", "esrf-random", "enkf-random", "sir")


@pytest.mark.parametrize("name", [name for name in DEFAULT if name not in DRAWING])
@pytest.mark.parametrize("local", [None, tl.Localization(1.5)], ids=["global", "local"])
def test_the_survivors_get_the_analysis_that_they_would_have_alone(name, local):
    (ensemble, observation), failed = problem(3), [[], [7], [0, 3]]
    for entry, members in enumerate(failed):
        ensemble[entry, members, entry] = [0, np.nan, np.inf][entry]
    letf = DEFAULT[name](localization=local, inflation=1.1, replace_failed=True)
    found = letf.analyse(ensemble, observation)
    assert found.converged.all()
    assert found.ensemble.isfinite().all()
    for entry, members in enumerate(failed):
        kept = ~found.replaced[entry]
        assert (~kept).nonzero().flatten().tolist() == members
        own = tl.Observation(observation.value[entry], observation.variance, operator=[0, 1])
        alone = letf.analyse(ensemble[entry, kept], own)
        close(found.ensemble[entry, kept], alone.ensemble, 1e-7)
        close(found.log_likelihood[entry], alone.log_likelihood, 1e-7)


@pytest.mark.parametrize("make", [tl.ESRF, tl.EnKF, tl.Hybrid, tl.SIR])
def test_a_run_goes_on_after_a_crash(make):
    def model(z, crash):
        z[7] = np.nan if crash else z[7]
        return z

    observations, crashes = [tl.Observation(1.0, 1.0)] * 20, [k == 2 for k in range(20)]
    run = tl.assimilate(
        make(replace_failed=True), model, randn(80, 1), observations, inputs=crashes
    )
    assert run.converged.all()
    close(run.mean[-1], 20 / 21, 0.15)


def test_an_entry_with_fewer_than_half_left_still_fails():
    ensemble, observation = problem(2)
    ensemble[0, :6], ensemble[1, :7] = np.nan, np.nan
    with pytest.warns(tl.ConvergenceWarning):
        found = tl.ESRF(replace_failed=True).analyse(ensemble, observation)
    assert found.converged.tolist() == [True, False]
    assert found.replaced.sum(1).tolist() == [6, 0]


def test_a_blow_up_stays_out_of_a_shared_parameters_gradient():
    start = torch.tensor([1.5, -1.5, 25.5]).double()
    _, observations = tl.simulate(tl.models.Lorenz63(), start, 4, variance=2.0)
    sound = start + randn(3, 12, 3)
    blown = sound.clone()
    blown[0, 0], blown[1] = 1e4, 1e4

    def gradient(ensemble, **options):
        model = tl.models.Lorenz63(rho=torch.nn.Parameter(torch.tensor(27.0).double()))
        run = tl.assimilate(tl.ESRF(**options), model, ensemble, observations)
        return torch.autograd.grad(run.log_likelihood[:, 2].sum(), model.rho)[0]

    with pytest.warns(tl.ConvergenceWarning):
        close(gradient(blown, replace_failed=True), gradient(sound))
    with pytest.warns(tl.ConvergenceWarning, match="will be NaN, unless .* replace_failed=True"):
        assert gradient(blown).isnan()


@pytest.mark.parametrize("make", [tl.ESRF, tl.Hybrid, lambda **o: tl.Tempered(tl.NETF(), 3, **o)])
@pytest.mark.parametrize("errors", [{"variance": 1.0}, {"covariance": np.eye(3) + 0.3}])
@pytest.mark.parametrize("local", [None, tl.Localization(1.5)], ids=["global", "local"])
def test_a_value_beyond_the_gate_is_missing(make, errors, local):
    ensemble, letf = problem(2)[0], make(localization=local)
    deviation = (ensemble.var(1) + (1.0 if "variance" in errors else 1.3)).sqrt()
    surprise = torch.tensor([[0.5, 3.01, -2.99], [-40, 0, 1]])
    y = ensemble.mean(1) + surprise * deviation
    found = letf.analyse(ensemble, tl.Observation(y, **errors, gate=3))
    assert torch.equal(found.rejected, surprise.abs() > 3)
    missing = letf.analyse(ensemble, tl.Observation(y.where(~found.rejected, np.nan), **errors))
    close(found.ensemble, missing.ensemble)
    at_gate = torch.distributions.Normal(0, deviation).log_prob(3 * deviation)
    close(found.log_likelihood, missing.log_likelihood + (at_gate * found.rejected).sum(1))


@pytest.mark.parametrize("generator", [None, torch.Generator()], ids=["global", "own"])
def test_a_crash_that_the_models_noise_causes_stays_out_of_the_gradient(generator):
    def score(gain):
        torch.manual_seed(1)
        own = generator and generator.manual_seed(1)

        def model(z):
            return (gain * z + 0.6 * torch.randn(z.shape, dtype=z.dtype, generator=own)).sqrt()

        observations = tl.Observation.series(np.ones(3), 1.0)
        letf = tl.ESRF(replace_failed=True)
        found = list(tl.cycle(letf, model, torch.ones(2, 100, 1).double(), observations))
        assert all(analysis.replaced.any() for analysis in found)
        return sum(analysis.log_likelihood.sum() for analysis in found)

    gain = torch.tensor(1.0).double().requires_grad_()
    (slope,) = torch.autograd.grad(score(gain), gain)
    with torch.set_grad_enabled(generator is not None):  # Its draws cannot be taken back.
        close(slope, (score(gain + 1e-7) - score(gain - 1e-7)) / 2e-7, 1e-5)


@pytest.mark.parametrize("depth", [0, 1, 2])
def test_members_are_replaced_at_any_depth_and_keep_their_places_in_the_operator(depth):
    ensemble, offsets = randn(12, 2) / 2 + 4, randn(12, 1)
    ensemble[3] = -1
    options = [{"replace_failed": level == depth} for level in range(3)]
    letf = tl.Tempered(
        tl.Tempered(tl.Hybrid(tl.NETF(), **options[2]), 2, **options[1]), 2, **options[0]
    )
    found = letf.analyse(ensemble, tl.Observation([2, 2], 1, operator=lambda z: z.sqrt() + offsets))
    kept = ~found.replaced
    assert kept.tolist() == [member != 3 for member in range(12)]
    alone = tl.Observation([2, 2], 1, operator=lambda z: z.sqrt() + offsets[kept])
    close(found.ensemble[kept], letf(ensemble[kept], alone))


def test_crashes_do_not_pile_up_in_a_long_gap_when_looking_back():
    def model(z):
        assert z.isfinite().all()
        return torch.where((1e3 * z).sin() > 0.95, np.nan, 0.9 * z + 0.1)

    run = tl.assimilate(tl.ESRF(replace_failed=True), model, randn(60, 1), [None] * 20, lookback=2)
    assert run.converged.all()


def test_a_crash_that_no_other_member_can_stand_in_for_warns_of_its_gradient():
    rain = torch.ones(1, 8, 1).index_fill(1, torch.tensor(3), -1).requires_grad_()
    with pytest.warns(UserWarning, match="may be NaN"):
        tl.assimilate(
            tl.ESRF(replace_failed=True),
            lambda z, u: z + u.sqrt(),
            randn(8, 1),
            [None],
            inputs=rain,
        )


def test_one_survivor_of_two_is_too_few():
    ensemble, observation = problem(2, members=2)
    ensemble[1, 0] = np.nan
    with pytest.warns(tl.ConvergenceWarning, match="member 0 is not finite"):
        found = tl.ESRF(replace_failed=True).analyse(ensemble, observation)
    assert found.converged.tolist() == [True, False]
    assert not found.replaced.any()


def test_new_members_are_draws_from_the_survivors_gaussian_within_their_range():
    ensemble, observation = problem(members=16)
    ensemble = ensemble.index_fill(0, torch.arange(10, 16), np.nan).expand(1000, -1, -1)
    found = tl.ESRF(replace_failed=True)(ensemble, observation)
    kept, new = found[0, :10], found[:, 10:].flatten(0, 1)
    low, high = kept.amin(0), kept.amax(0)
    assert ((low - 1e-12 <= new) & (new <= high + 1e-12)).all()
    expected = (kept.mean(0) + kept.std(0) * randn(20_000, 3)).clamp(low, high)
    close(new.std(0) / expected.std(0), 1, 0.04)
    close((new.mean(0) - expected.mean(0)) / expected.std(0), 0, 0.06)


def test_a_failure_in_a_hybrids_second_stage_is_flagged():
    ensemble = randn(2, 12, 1)

    def fails_once_moved(z):
        return z.where((z == ensemble) | torch.tensor([True, False])[:, None, None], np.nan)

    with pytest.warns(tl.ConvergenceWarning, match="operator's result"):
        found = tl.Hybrid().analyse(ensemble, tl.Observation(0.5, 1.0, operator=fails_once_moved))
    assert found.converged.tolist() == [True, False]
    close(found.ensemble[1], ensemble[1], 0)


@pytest.mark.parametrize("make", [tl.ETPF, tl.SecondOrderETPF])
def test_a_filter_is_flagged_if_its_transport_stops_early(make):
    with pytest.warns(tl.ConvergenceWarning):
        found = make(tl.Sinkhorn(max_iter=2)).analyse(*problem(2))
    assert not found.converged.any()


def test_an_etpf_smoother_is_flagged_if_the_correction_of_its_past_fails(monkeypatch):
    def giving_up(_, plan, weights, points=None):
        return plan, torch.tensor([True, False])

    monkeypatch.setattr(tl.Riccati, "solve", giving_up)
    ensemble, observation = problem(2)
    with pytest.warns(tl.ConvergenceWarning):
        run = tl.smooth(tl.ETPF(), torch.sin, ensemble, [None, observation], lag=1)
    assert run.converged[1].tolist() == [True, False]


def test_a_covariance_may_be_asymmetric_by_rounding_and_no_more():
    tl.Observation([0, 0], covariance=[[1e-6, 5e-4], [5.000001e-4, 1]])
    with pytest.raises(ValueError, match="not symmetric"):
        tl.Observation([0, 0], covariance=[[1e-6, 5e-4], [5.1e-4, 1]])
