import itertools

import numpy as np
import pytest
import torch
from support import close, randn

import torch_letf as tl

TURN = torch.tensor([[0.9, 0.4, 0], [-0.4, 0.9, 0.1], [0, 0.2, 0.8]]).double()


def bent(z):
    return (z @ TURN).sin() + 0.3 * z


def network():
    return [
        tl.Observation(0.5, 1.0, operator=[0]),
        None,
        tl.Observation([np.nan, 0.3], 0.5, operator=[0, 2]),
        tl.Observation(np.nan, 1.0, operator=[1]),
        tl.Observation(randn(3), 2.0),
        tl.Observation(-0.2, 1.0, operator=[1]),
    ]


@pytest.mark.parametrize("depth", [1, 3, 10])
@pytest.mark.parametrize("local", [None, tl.Localization(9, taper="step")], ids=["global", "wide"])
def test_on_a_linear_model_it_changes_nothing(depth, local):
    def model(z, t0, t1, u):
        return z @ TURN.matrix_power(int(t1 - t0)) + u

    given = tl.ESRF(localization=local), model, randn(2, 7, 3), network()
    timing = {"times": [1, 2, 4, 5, 5, 8], "inputs": randn(6, 3)}
    found, expected = (tl.assimilate(*given, **timing, lookback=x) for x in (depth, 0))
    for name in ("mean", "spread", "forecast_mean", "log_likelihood", "misfit"):
        close(getattr(found, name).nan_to_num(), getattr(expected, name).nan_to_num())
    for lag in (2, None):
        found, expected = (tl.smooth(*given, **timing, lookback=x, lag=lag) for x in (depth, 0))
        close(found.mean, expected.mean)


@pytest.mark.parametrize(
    ("letf", "runs"),
    [
        (tl.NETF(inflation=1.1), 3),
        (tl.Hybrid(tl.NETF(), localization=tl.Localization(1.5)), 5),
        (tl.Tempered(tl.ESRF(), 3), 7),
    ],
)
def test_it_is_the_filter_with_the_model_in_its_operator_and_wastes_no_run(letf, runs):
    old, values, calls = randn(9, 3), randn(8, 3), []

    def model(z):
        calls.append(1)
        return bent(z)

    costs = []
    for k, found in enumerate(
        tl.cycle(letf, model, old, tl.Observation.series(values, 1.0), lookback=2)
    ):
        carry = bent if k == 0 else lambda z: bent(bent(z))
        old = bent(old) if k > 1 else old
        old = letf(old, tl.Observation(values[k], 1.0, operator=carry, locations=range(3)))
        close(found.ensemble, carry(old), 1e-8)
        costs.append(len(calls))
    assert np.diff(costs)[4:].tolist() == [runs] * 3


def test_a_model_with_noise_or_a_clock_is_refused():
    clock, slow = itertools.count(), itertools.count()
    for model in (
        lambda z: z + 1e-6 * torch.randn_like(z),
        lambda z: z + np.sin(next(clock)),
        lambda z: z + (next(slow) > 8),
    ):
        with pytest.raises(ValueError, match="another result for the same input"):
            tl.assimilate(tl.ESRF(), model, randn(5, 3), network(), lookback=2)


def test_a_member_that_crashes_on_the_way_is_replaced():
    def model(z):
        return bent(z).where(z[..., :1] < 5, np.nan)

    ensemble = randn(12, 3)
    ensemble[4, 0] = 6
    letf = tl.ESRF(replace_failed=True)
    found = next(tl.cycle(letf, model, ensemble, [network()[0]], lookback=1))
    alone = next(tl.cycle(letf, model, ensemble[~found.replaced], [network()[0]], lookback=1))
    assert found.replaced.nonzero().tolist() == [[4]]
    close(found.ensemble[~found.replaced], alone.ensemble)


def test_gradients():
    observations = network()[:3]

    def outputs(ensemble, gain):
        letf = tl.Hybrid(tl.NETF())
        run = tl.assimilate(letf, lambda z: gain * bent(z), ensemble, observations, lookback=2)
        return run.mean, run.log_likelihood

    given = randn(6, 3), torch.tensor(0.9).double()
    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in given], fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*has collapsed:torch_letf.DivergenceWarning")
def test_the_present_keeps_the_bounds():
    letf, observations = tl.ESRF(bounds=(0, None)), tl.Observation.series([0.0] * 3, 1.0)
    run = tl.assimilate(
        letf, lambda z: z - 0.3, randn(20, 1).abs(), observations, lookback=2, keep=True
    )
    assert run.ensembles.min() == 0
