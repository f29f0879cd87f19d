"""A member without weight counts for nothing, and equal log-weights ask for nothing."""

import pytest
import torch
from support import close, randn, seeded

import torch_letf as tl


def padded(members, fill, count=10):
    rows = torch.full((count, members.shape[1]), fill).double()
    log_weights = torch.cat([torch.zeros(len(members)), torch.full((count,), -torch.inf)])
    return torch.cat([members, rows]), log_weights


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("fill", [0.0, -9999.0, torch.nan])
def test_padding_changes_neither_the_gate_nor_the_misfit(fill, capturable):
    members, seen = 300 + randn(30, 2), tl.Observation([250.0, 301.0], 1.0, gate=4)
    more, log_weights = padded(members, fill)
    found = tl.NETF(capturable=capturable).analyse(more, seen, log_weights=log_weights)
    assert found.rejected.tolist() == [True, False]
    expected = (301 - members[:, 1].mean()) ** 2 / (members[:, 1].var() + 1)
    close(found.misfit, expected, 1e-8)


@pytest.mark.parametrize("option", ["relaxation", "rejuvenation", "jitter"])
@pytest.mark.parametrize("how", ["padding", "likelihood"])
@pytest.mark.parametrize("make", [tl.NETF, tl.SIR])
def test_a_far_member_without_weight_adds_no_spread(make, how, option):
    members, letf = randn(60, 2), make(**{option: 0.3})
    seen = tl.Observation(1.0, 1.0, operator=[0])
    more, log_weights = padded(members, 200.0, 2)
    log_weights = log_weights if how == "padding" else None
    found = letf(more.expand(20, -1, -1), seen, log_weights=log_weights)
    close(found.std(1).mean(0), letf(members.expand(20, -1, -1), seen).std(1).mean(0), 0.1)


def test_members_that_a_sharp_likelihood_rules_out_still_give_their_spread():
    members, seen = randn(200, 1), tl.Observation(0.0, 1e-3)
    close(tl.NETF(relaxation=1.0)(members, seen).std(), members.std(), 1e-8)


@pytest.mark.parametrize(
    "letf",
    [
        tl.Learned(tl.SIR(), lambda f, a, seen: a + f.mean(-2) + seen.predicted.mean(-2)),
        tl.NETF(localization=tl.CorrelationLocalization()),
    ],
    ids=["network", "correlation"],
)
def test_the_value_of_the_padding_reaches_no_other_part(letf):
    members, seen, means = randn(40, 2), tl.Observation(1.0, 1.0, operator=[0]), []
    for fill in (5.0, -50.0):
        more, log_weights = padded(members, fill)
        means.append(letf(more, seen, log_weights=log_weights, generator=seeded()).mean(0))
    close(*means, 1e-8)


@pytest.mark.parametrize(
    "letf",
    [
        tl.ESRF(inflation=2),
        tl.Hybrid(),
        tl.Tempered(tl.SIR()),
        tl.Learned(tl.ESRF(), lambda f, a, _: 2 * a, inflation=2),
    ],
)
def test_equal_log_weights_pass_through_a_gap(letf):
    members, source = randn(8, 2), randn(8).requires_grad_()
    found = letf.analyse(members, None, log_weights=3 + (source - source.detach()))
    assert torch.equal(found.ensemble, members)
    assert found.log_likelihood == 3
    gradient = torch.autograd.grad(found.log_likelihood + found.log_weights[2], source)[0]
    close(gradient, torch.eye(8).double()[2], 1e-12)
    with pytest.raises(ValueError, match="observation is None"):
        letf(members, log_weights=source)


def test_a_gap_hands_an_override_no_generator_that_the_user_did_not_give():
    class Plain(tl.SIR):
        def analyse(self, ensemble, observation):
            return super().analyse(ensemble, observation)

    members, before = randn(8, 1), torch.get_rng_state()
    found = tl.Tempered(Plain(), 2)(members, tl.Observation(torch.nan, 1.0))
    assert torch.equal(found, members)
    assert torch.equal(torch.get_rng_state(), before)
