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
