"""Values with a period, against the same problem turned so that nothing wraps."""

import math

import pytest
import torch
from support import TIGHT, close, randn, seeded
from torch.distributions import Laplace, VonMises

import torch_letf as tl


def wrapped(z):
    return torch.cat([(z[..., :1] + 180) % 360 - 180, z[..., 1:2]], -1)


@pytest.mark.parametrize("make", [tl.EnKF, tl.NETF, TIGHT["hybrid-ess"], TIGHT["tempered-esrf"]])
@pytest.mark.parametrize("localization", [None, tl.Localization(2)])
def test_a_value_and_predictions_on_any_turn_equal_those_that_need_no_wrapping(make, localization):
    ensemble, letf = 178 + 5 * randn(2, 12, 3), make(localization=localization)
    y, given = torch.tensor([[184.0, 170], [175, 900]]), {"locations": [0, 1], "gate": 5}
    plain = tl.Observation(y, 30, operator=[0, 1], **given)
    turned = y + torch.tensor([[-720], [360]]) * torch.tensor([1, 0])
    periodic = tl.Observation(turned, 30, operator=wrapped, period=[360, None], **given)
    found, expected = (letf.analyse(ensemble, x, generator=seeded()) for x in (periodic, plain))
    for name in ("ensemble", "log_likelihood", "misfit"):
        close(getattr(found, name), getattr(expected, name), 1e-7)
    assert found.rejected.tolist() == [[False, False], [False, True]]


def test_members_opposite_the_value_move_one_way_and_are_weighed_one_by_one():
    ensemble = 175 + 10 * randn(50, 1)
    periodic = tl.Observation(0, 400, period=360)
    close(tl.ESRF()(ensemble, periodic), tl.ESRF()(ensemble, tl.Observation(0, 400)))
    expected = (torch.minimum(ensemble, 360 - ensemble)[:, 0] ** 2 / -800).softmax(0)
    close(tl.NETF().analyse(ensemble, periodic).weights, expected)


@pytest.mark.parametrize("likelihood", [lambda hz: Laplace(hz, 1), lambda hz: VonMises(hz, 2)])
def test_a_likelihood_gets_each_members_nearest_turn(likelihood):
    ensemble = 9 * randn(30, 1)
    gap = (ensemble - 3 + math.pi) % (2 * math.pi) - math.pi
    found = tl.NETF().analyse(
        ensemble, tl.Observation(3, likelihood=likelihood, period=2 * math.pi)
    )
    close(found.weights, likelihood(gap).log_prob(0 * gap)[:, 0].softmax(0), 1e-7)


def test_a_series_has_the_period_and_gradients_pass():
    def means(values, period):
        series = tl.Observation.series(values, 1.0, period=period)
        return tl.assimilate(tl.ESRF(), lambda z: z + 1, start, series, lookback=1).mean

    start, hours = 22 + randn(8, 1), torch.tensor([23.0, 24.5, 25]).double()
    close(means(hours % 24, 24), means(hours, None))
    assert torch.autograd.gradcheck(lambda y: means(y, 24), (hours % 24).requires_grad_())
    with pytest.raises(ValueError, match="one for each value"):
        tl.Observation([0, 0], 1, period=[1, 2, 3])
