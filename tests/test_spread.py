import pytest
import torch
from support import close, every_tight_filter, problem, randn, relative_error, seeded

import torch_letf as tl


@every_tight_filter
def test_relaxation_mixes_the_two_spreads_and_comes_before_inflation(make):
    (ensemble, observation), weight = problem(2), torch.tensor([[0.25], [1.0]]).double()
    plain = make()(ensemble, observation, generator=seeded())
    found = make(relaxation=weight[:, 0], inflation=1.5)(ensemble, observation, generator=seeded())
    close(found.mean(1), plain.mean(1))
    close(found.std(1), 1.5 * ((1 - weight) * plain.std(1) + weight * ensemble.std(1)))


@pytest.mark.parametrize("components", [3, 9])
def test_jitter_has_the_second_moment_of_the_increments_and_no_mean(components):
    ensemble, observation = problem(members=6, components=components)
    plain = tl.ESRF()(ensemble, observation)
    noise = tl.ESRF(jitter=0.5)(ensemble.expand(4000, -1, -1), observation) - plain
    close(noise.mean(1), 0)
    increments = plain - ensemble
    found = (noise.mT @ noise).mean(0) / 5
    assert relative_error(found, 0.25 * increments.T @ increments / 5) < 0.04


@pytest.mark.parametrize("make", [tl.ESRF, tl.Hybrid, tl.NETF])
def test_a_site_out_of_reach_gets_neither(make):
    ensemble = randn(12, 20)
    letf = make(jitter=0.5, relaxation=0.7, localization=tl.Localization(2))
    found = letf(ensemble, tl.Observation(1.0, 0.5, operator=[0]))
    close(found[:, 5:], ensemble[:, 5:], 1e-14)
    assert (found - ensemble)[:, 0].abs().min() > 0


def test_both_can_be_learned():
    ensemble, observation = problem(members=6)

    def analysis(ensemble, jitter, relaxation):
        letf = tl.ESRF(jitter=jitter, relaxation=relaxation)
        return letf(ensemble, observation, generator=seeded())

    inputs = ensemble, *torch.tensor([0.3, 0.6]).double()
    assert torch.autograd.gradcheck(analysis, [x.clone().requires_grad_() for x in inputs])
