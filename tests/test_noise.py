"""The noise of a wrapped model, and the errors that an observation draws."""

import copy
import datetime
import warnings
import zoneinfo

import cftime
import numpy as np
import pandas as pd
import pytest
import torch
from support import close, randn, seeded
from torch import nn
from torch.distributions import Laplace, Poisson

import torch_letf as tl

LAYOUT, ZEROS = tl.StateLayout({"a": randn(8, 2)}), torch.zeros(6, 2).double()
BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")


def still(noise, **options):
    return LAYOUT.wrap(lambda fields, *_: {}, noise={"a": noise}, **options)


def factor(call, shape=ZEROS.shape):
    """The result of a call on zeros, over the standard normal numbers that it drew."""
    torch.manual_seed(1)
    found = call(torch.zeros(shape).double())
    torch.manual_seed(1)
    return found / randn(*shape)


@pytest.mark.parametrize(
    ("per", "t0", "t1", "share"),
    [
        (2, 1.0, 9.0, 4),
        ("1D", pd.Timestamp("2024-03-01"), pd.Timestamp("2024-03-01 06:00"), 1 / 4),
        ("h", *(datetime.datetime(2024, 3, day, tzinfo=BERLIN) for day in (31, 31)), 0),
        ("1h", *(datetime.datetime(2024, 3, 31, h, tzinfo=BERLIN) for h in (0, 5)), 4),
        (np.timedelta64(1, "D"), np.datetime64("2024-02"), np.datetime64("2024-03"), 29),
        ("1D", pd.Period("2023-02"), pd.Period("2023-03"), 28),
        (datetime.timedelta(10), *(cftime.Datetime360Day(1, m, 1) for m in (2, 3)), 3),
    ],
)
def test_noise_grows_with_the_root_of_the_interval(per, t0, t1, share):
    close(factor(lambda z: still(0.3, per=per)(z, t0, t1)), ZEROS + 0.3 * share**0.5)


def test_each_entry_has_its_own_deviation_and_interval_and_padding_gets_none():
    deviation = nn.Parameter(torch.tensor([[1.0], [2.0], [3.0]]))
    t1 = torch.tensor([4.0, 9.0, torch.nan]).double()
    model = still(deviation, per=1, merge=True)
    found = factor(lambda z: model(z, 0 * t1, t1), (3, 3, 2))
    close(found, torch.tensor([2.0, 6, 0])[:, None, None].expand(3, 3, 2))
    close(torch.autograd.grad(found.sum(), deviation)[0][:, 0], [12, 18, 0], 1e-5)


def test_merged_fields_get_the_times_of_their_entries():
    model = LAYOUT.wrap(lambda f, t0, t1: {"a": f["a"] + (t1 - t0)[:, None]}, merge=True)
    run = tl.forecast(model, ZEROS.expand(2, 6, 2), times=torch.tensor([[1.0, 3]]), start=0.0)
    close(run.ensemble[..., 0], [[1] * 6, [3] * 6])


def test_noise_for_each_call_warns_of_uneven_times_only():
    def run(model, times):
        tl.assimilate(tl.ESRF(), model, ZEROS, [None] * len(times), times=times)

    with pytest.warns(UserWarning, match="per=") as caught:
        run(still(0.1), [1, 2, 5, 6, 9])
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        run(still(0.1), pd.date_range("2024-01-01", periods=5, freq="MS"))
        run(still(0.1, per=1), [1, 2, 5])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: still(1, per="1D")(ZEROS, 0.0, 1.0), "pass a number"),
        (lambda: still(1, per=1)(ZEROS, *pd.date_range("2024", periods=2)), "pass a time span"),
        (lambda: still(1, per=1)(ZEROS), "times="),
        (lambda: still(1, per="1M"), "fixed length"),
        (lambda: still(1, per=np.timedelta64(1)), "fixed length"),
        (lambda: still(1, per="6"), "time span"),
        (lambda: LAYOUT.wrap(abs, per=1), "without noise"),
        (lambda: still(torch.ones(3, 1))(ZEROS), "expand the ensemble"),
        (lambda: tl.Observation(np.nan, -1.0).draw(ZEROS), "negative"),
        (lambda: tl.Observation([0, 0, 0], [1, 2, 3]).draw(ZEROS), "operator gives 2"),
    ],
)
def test_a_mistake_names_its_remedy(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_learned_noise_follows_whatever_torch_does_to_a_parameter():
    def learned(value):
        return still(nn.Parameter(torch.tensor(value)))

    replaced = {"noise.0": torch.tensor(5.0)}
    close(factor(lambda z: torch.func.functional_call(learned(1.0), replaced, z)), ZEROS + 5)
    model = learned(1.0)
    model.load_state_dict(learned(4.0).state_dict(), assign=True)
    close(factor(copy.deepcopy(model)), ZEROS + 4)
    nn.utils.parametrize.register_parametrization(model.noise, "0", nn.Sigmoid())
    close(factor(model), ZEROS + 1 / (1 + np.exp(-4)), 1e-6)


def test_drawn_measurements_have_the_members_values_plus_the_errors():
    ensemble, covariance = randn(2, 1, 3).expand(2, 20_000, 3), [[4.0, -1], [-1, 1]]
    given = {"value": [np.nan, np.nan], "operator": [2, 0]}

    def errors(**keywords):
        return tl.Observation(**given, **keywords).draw(ensemble) - ensemble[..., [2, 0]]

    close(errors(variance=[[1.0], [9.0]]).std(1), [[1, 1], [3, 3]], 0.06)
    close(errors(covariance=covariance)[1].T.cov(), covariance, 0.12)
    close(errors(variance=1, likelihood=lambda hz: Laplace(hz, 2.0)).abs().mean(), 2, 0.04)
    assert errors(variance=[1, np.nan])[0, 0].isnan().tolist() == [False, True]


@pytest.mark.parametrize("errors", [{"variance": 1.0}, {"likelihood": Poisson}])
def test_a_generator_alone_decides_the_draws(errors):
    observation, rates, before = tl.Observation([0, 0], **errors), ZEROS + 50, torch.get_rng_state()
    first, again, other = (observation.draw(rates, generator=seeded(n)) for n in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


def test_draws_have_gradients():
    def drawn(ensemble, root):
        observation = tl.Observation([0, 0], covariance=root @ root.T, operator=torch.sin)
        return observation.draw(ensemble, generator=seeded())

    assert torch.autograd.gradcheck(drawn, [randn(*s).requires_grad_() for s in [(3, 2), (2, 4)]])


def test_times_that_are_named_set_the_noise_whatever_else_is_passed():
    z = torch.zeros(20_000, 1)
    model = tl.StateLayout(z).wrap(lambda x, u, t0, t1: x, noise=1.0, per=1.0)
    close(model(z, 3.0, t0=100.0, t1=104.0).std(), 2, 0.05)
    close(model(z, 3.0, 100.0, t1=104.0).std(), 2, 0.05)
