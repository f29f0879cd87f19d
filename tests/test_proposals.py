"""Proposals, on x′ = a x + u + N(0, t1 − t0) with y = x + N(0, 0.1)."""

import math

import pytest
import torch
from support import close, randn, seeded
from torch.distributions import Normal

import torch_letf as tl

NAN, ERROR = math.nan, 0.1
# The second entry has a gap, a time twice, and padding.
VALUES = torch.tensor([[1.2, 0.3], [-0.4, NAN], [NAN, 1.0], [0.9, 1.3], [2.0, 5.0]]).double()
TIMES = torch.tensor([[1, 0.5], [2, 2], [4, 3], [4.5, 3], [6, NAN]]).double()
INPUTS = torch.tensor([[0.3, 0], [0, -0.5], [1, 0.2], [0, 0.4], [0.5, NAN]]).double()


class Linear:
    def __init__(self):
        self.a = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)

    def prior(self, z, t0, t1, u):
        return self.a * z + u[..., None, None], (t1 - t0).clamp_min(1e-9)[..., None, None]

    def __call__(self, z, *arguments):
        mean, variance = self.prior(z, *arguments)
        return mean + variance.sqrt() * torch.randn_like(z)

    def optimal(self, z, observation, *arguments):
        mean, variance = self.prior(z, *arguments)
        gain = variance / (variance + ERROR)
        own = Normal(mean + gain * (observation.value[..., None, :] - mean), (gain * ERROR).sqrt())
        z = own.rsample()
        return z, (Normal(mean, variance.sqrt()).log_prob(z) - own.log_prob(z)).sum(-1)

    def exact(self, entry):
        mean, variance, before, total = 0.0, 1.0, 0.0, 0.0
        for y, now, u in zip(*(x[:, entry].tolist() for x in (VALUES, TIMES, INPUTS)), strict=True):
            if now > before:
                mean, variance = self.a * mean + u, self.a**2 * variance + now - before
            if not math.isnan(y + now):
                total = total + Normal(mean, (variance + ERROR) ** 0.5).log_prob(
                    VALUES.new_tensor(y)
                )
                gain = variance / (variance + ERROR)
                mean, variance = mean + gain * (y - mean), (1 - gain) * variance
            before = now
        return total

    def estimates(self, letf, repeats=100, members=30, **keywords):
        """Of each entry's log-likelihood, ``(repeats, 2)``."""
        values, times, inputs = (
            x[:, None].expand(-1, repeats, -1) for x in (VALUES, TIMES, INPUTS)
        )
        series = tl.Observation.series(values[..., None], ERROR)
        keywords |= {"times": times, "start": 0.0, "inputs": inputs}
        run = tl.assimilate(letf, self, randn(repeats, 2, members, 1), series, **keywords)
        return run.log_likelihood.sum(0)


class Plain(tl.SIR):
    def analyse(self, ensemble, observation):
        return super().analyse(ensemble, observation)


@pytest.mark.parametrize(
    "letf", [tl.SIR(), Plain(), tl.NETF("symmetric")], ids=["sir", "override", "netf"]
)
def test_the_optimal_proposal_gives_the_kalman_filters_likelihood_and_gradient(letf):
    model = Linear()
    found = model.estimates(letf, proposal=model.optimal).exp().mean(0).log()
    expected = torch.stack([model.exact(0), model.exact(1)])
    close(found, expected, 0.06)
    close(*[torch.autograd.grad(x.sum(), model.a)[0] for x in (found, expected)], 0.15)


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
def test_the_optimal_proposal_has_less_variance_than_the_bootstrap():
    model = Linear()
    guided, blind = (model.estimates(tl.SIR(), proposal=x) for x in (model.optimal, None))
    assert (guided.var(0) < blind.var(0) / 2).all()


@pytest.mark.parametrize(
    "letf", [tl.SecondOrderETPF(), tl.Learned(tl.NETF(), lambda f, a, _: a / 2)]
)
def test_a_cycle_is_an_analysis_of_the_proposed_members_with_their_weights(letf):
    z, observation = randn(2, 9, 3), tl.Observation(randn(2, 3), 2.0)

    def proposal(z, observation):
        return z + 0.1 * observation.value[:, None], 3 + z[..., 0].sin()

    found, gap = tl.cycle(letf, torch.cos, z, [observation, None], proposal=proposal)
    members, ratio = proposal(z, observation)
    torch.testing.assert_close(
        vars(found), vars(letf.analyse(members, observation, log_weights=ratio))
    )
    assert torch.equal(gap.ensemble, found.ensemble.cos())


def test_a_member_whose_weight_is_nan_has_failed():
    k, z = torch.tensor(1.0, requires_grad=True), randn(10, 1).abs()
    z[3] = -1

    def run(letf):
        given = letf, torch.sin, z, [tl.Observation(0.0, 1.0)]
        return next(
            tl.cycle(*given, proposal=lambda z, _: (z, (k * z[:, 0]).sqrt()), generator=seeded())
        )

    found = run(tl.SIR(replace_failed=True))
    assert found.replaced.nonzero().tolist() == [[3]]
    assert torch.autograd.grad(found.log_likelihood, k)[0].isfinite()
    with pytest.warns(tl.ConvergenceWarning, match="member 3 is not finite"):
        assert not run(tl.SIR()).converged


class Alone(tl.SIR):
    def analyse(self, ensemble, observation):
        return tl.ESRF().analyse(ensemble, observation)


@pytest.mark.parametrize(
    "changes",
    [
        {"letf": tl.Learned(tl.ESRF(), lambda f, a, _: a)},
        {"letf": tl.Tempered(tl.NETF())},
        {"letf": tl.Hybrid()},
        {"letf": tl.NETF(localization=tl.Localization(1.0))},
        {"letf": Alone()},
        {"lookback": 1},
        {"observations": [tl.Observation(0.0, 1.0, gate=4)]},
        {"proposal": 3},
        {"proposal": lambda z, _: z},
        {"proposal": lambda z, _: (z, z)},
    ],
)
def test_what_cannot_honour_a_proposal_refuses_it_by_name(changes):
    given = {"letf": tl.SIR(), "observations": [tl.Observation(0.0, 1.0)]}
    given["proposal"] = lambda z, _: (z, z[:, 0])
    with pytest.raises((TypeError, ValueError), match="proposal"):
        tl.assimilate(model=torch.sin, ensemble=randn(6, 1), **given | changes)


@pytest.mark.parametrize("option", ["relaxation", "rejuvenation", "jitter"])
def test_options_that_need_the_forecast_refuse_a_proposal(option):
    def run(**options):
        given = tl.NETF(**options), lambda z: z, randn(8, 1), [tl.Observation(0.0, 4.0)]
        return tl.assimilate(*given, proposal=lambda z, _: (z, 0 * z[:, 0]))

    assert run(**{option: 0, "inflation": 1.1}).mean.isfinite().all()
    with pytest.raises(ValueError, match=f"{option} would take a proposal's members"):
        run(**{option: 0.2})
