"""The log-weights that carry the gradient of a resampled likelihood."""

import math

import pytest
import torch
from support import DEFAULT, close, randn, seeded

import torch_letf as tl

VALUES = [1.9, 2.6, None, 0.4, math.nan, -1.2, 0.8]


def parameters():
    """Of x′ = a x + N(0, 0.25) and y = x + N(0, r)."""
    return torch.tensor([0.8, 1.0], dtype=torch.float64, requires_grad=True)


def exact_gradient():
    (a, r), mean, variance, total = (both := parameters()), 0.0, 1.0, 0.0
    for y in VALUES:
        mean, variance = a * mean, a * a * variance + 0.25
        if y is not None and not math.isnan(y):
            total = total - ((y - mean) ** 2 / (variance + r) + (variance + r).log()) / 2
            gain = variance / (variance + r)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return torch.autograd.grad(total, both)[0]


def problem(batch=20, members=2000):
    torch.manual_seed(0)
    a, r = both = parameters()
    record = [None if y is None else tl.Observation(y, r) for y in VALUES]
    return both, lambda z: a * z + 0.5 * torch.randn_like(z), randn(batch, members, 1), record


def gradient_of(letf, batch=20, members=2000, **keywords):
    both, *given = problem(batch, members)
    run = tl.assimilate(letf, *given, **keywords)
    return torch.autograd.grad(run.log_likelihood.sum() / batch, both)[0]


class Plain(tl.SIR):
    def analyse(self, ensemble, observation, generator=None):
        return super().analyse(ensemble, observation, generator=generator)


class Same(tl.SIR):
    def matrix(self, anomalies, weights):
        return super().matrix(anomalies, weights)


class Multinomial(tl.SIR):
    def matrix(self, anomalies, weights):
        parents = weights.multinomial(weights.shape[1], replacement=True)
        return torch.eye(weights.shape[1]).to(weights)[parents].mT


@pytest.mark.parametrize(
    "letf",
    [tl.SIR(), tl.Tempered(Plain(), 2), tl.Hybrid(tl.SIR(), alpha=0.5)],
    ids=["alone", "tempered", "hybrid"],
)
def test_the_gradient_of_a_resampled_likelihood_is_the_kalman_filters(letf):
    close(gradient_of(letf, members=500, batch=80), exact_gradient(), 0.06)


def test_a_matrix_that_resamples_in_its_own_way_has_that_gradient_too():
    close(gradient_of(Multinomial(), 60, 200), exact_gradient(), 0.15)


@pytest.mark.parametrize(
    "letf",
    [Plain(), Same(), tl.Learned(tl.SIR(), lambda f, a, _: a), tl.Hybrid(tl.SIR(), alpha=1.0)],
    ids=["override", "matrix", "learned", "hybrid"],
)
def test_what_changes_nothing_keeps_the_gradient(letf):
    close(gradient_of(letf, 2, 30), gradient_of(tl.SIR(), 2, 30))


def test_a_loop_and_a_run_in_pieces_have_the_gradient_of_the_whole():
    expected = gradient_of(tl.SIR(), 2, 30)
    both, model, run, record = problem(2, 30)
    total = 0
    for part in (record[:2], record[2:3], record[3:]):
        run = tl.assimilate(tl.SIR(), model, run, part)
        total = total + run.log_likelihood.sum()
    close(torch.autograd.grad(total / 2, both)[0], expected)
    later = tl.assimilate(tl.SIR(), torch.sin, run.detach(), [tl.Observation(0.0, 1.0)])
    assert not later.log_likelihood.requires_grad

    both, model, z, record = problem(2, 30)
    total, carried = 0, None
    for observation in record:
        z = model(z)
        if observation is not None:
            analysis = tl.SIR().analyse(z, observation, log_weights=carried)
            z, carried = analysis.ensemble, analysis.log_weights
            total = total + analysis.log_likelihood.sum()
    assert carried.shape == (2, 30)
    assert not carried.any()
    close(torch.autograd.grad(total / 2, both)[0], expected)


def test_a_kalman_filter_after_resampling_has_the_right_gradient():
    both, model, z, record = problem(80, 500)
    first = tl.assimilate(tl.SIR(), model, z, record[:1])
    rest = tl.assimilate(tl.ESRF(), model, first, record[1:])
    total = first.log_likelihood.sum() + rest.log_likelihood.sum()
    close(torch.autograd.grad(total / 80, both)[0], exact_gradient(), 0.06)


@pytest.mark.parametrize("name", [name for name in DEFAULT if "geomloss" not in name])
def test_log_weights_of_zero_change_no_value(name):
    local = {} if name == "sir" else {"localization": tl.Localization(0.6)}
    letf, z = DEFAULT[name](inflation=1.2, rejuvenation=0.1, **local), randn(2, 8, 4)
    observation = tl.Observation([[0.5], [math.nan]], 1.0, operator=[0])
    expected = letf.analyse(z, observation, generator=seeded())
    zeros = expected.log_weights.requires_grad_()
    found = letf.analyse(z, observation, log_weights=zeros, generator=seeded())
    assert torch.equal(found.ensemble[1], z[1])
    torch.testing.assert_close(vars(found), vars(expected), equal_nan=True)


def test_while_traced_a_kalman_filter_flags_unequal_weights():
    def converged(z, log_weights):
        return tl.ESRF().analyse(z, tl.Observation(0.0, 1.0), log_weights=log_weights).converged

    log_weights = torch.stack([torch.zeros(5), torch.arange(5.0)])
    assert torch.vmap(converged)(randn(2, 5, 1), log_weights).tolist() == [True, False]


def test_an_override_inside_a_localized_wrapper_gets_the_weights_of_each_site():
    class Own(tl.NETF):
        def analyse(self, ensemble, observation):
            return super().analyse(ensemble, observation)

    given, local = (randn(8, 3), tl.Observation(randn(3), 4.0)), tl.Localization(1)
    close(*[tl.Tempered(letf, 2, localization=local)(*given) for letf in (Own(), tl.NETF())])
