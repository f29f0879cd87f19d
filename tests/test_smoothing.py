import numpy as np
import pytest
import torch
from support import (
    DEFAULT,
    TIGHT,
    close,
    kalman_filter,
    moments,
    problem,
    randn,
    rts_smoother,
    sample_moments,
    seeded,
)

import torch_letf as tl

F = np.array([[0.9, 0.4, 0], [-0.4, 0.9, 0.1], [0, 0.2, 0.8]])
VALUES = np.array([[0.5, 1], [np.nan, 0.2], [np.nan, np.nan], [-1, 0.3], [0.1, -0.6]])
OBSERVATIONS = tl.Observation.series(VALUES, 0.8, operator=[0, 2])
BOTH = pytest.mark.parametrize("lag", [9, None])


def linear(z):
    return z @ torch.from_numpy(F).T


def exact(mean, covariance, noise=0.0, times=5):
    steps = [(F, 0, noise**2 * np.eye(3), np.eye(3)[::2], 0.8 * np.eye(2), y) for y in VALUES]
    return rts_smoother(kalman_filter(mean, covariance, steps[:times]))


@BOTH
@pytest.mark.parametrize("rotation", ["symmetric", "random"])
@pytest.mark.parametrize("local", [None, tl.Localization(9, taper="step")], ids=["global", "wide"])
def test_without_noise_both_are_the_rts_smoother(lag, rotation, local):
    ensemble = randn(2, 7, 3)
    run = tl.smooth(tl.ESRF(rotation, localization=local), linear, ensemble, OBSERVATIONS, lag=lag)
    mean, spread = exact(*sample_moments(ensemble[1]))
    close(run.mean[:, 1], mean)
    close(run.spread[:, 1], spread)


@pytest.mark.parametrize("lag", [0, 1, 2])
def test_a_lag_uses_just_so_many_later_observations(lag):
    ensemble = randn(7, 3)
    run = tl.smooth(tl.ESRF(), linear, ensemble, iter(OBSERVATIONS), lag=lag, keep=True)
    expected = [exact(*sample_moments(ensemble), times=k + lag + 1)[0][k] for k in range(5)]
    close(run.mean, expected)
    close(run.ensembles.mean(1), expected)


# The symmetric NETF gives a Gaussian heavy tails at any M, so not even its filter converges.
@BOTH
@pytest.mark.parametrize(
    "name", [n for n in DEFAULT if not n.endswith(("geomloss", "sinkhorn", "symmetric"))]
)
def test_with_noise_every_filter_approaches_it(name, lag):
    mean, spread = (torch.tensor(x)[:, None] for x in exact(np.zeros(3), np.eye(3), 0.4))

    def model(z):
        return linear(z) + 0.4 * randn(*z.shape)

    def errors(*shape):
        run = tl.smooth(DEFAULT[name](), model, randn(*shape, 3), OBSERVATIONS, lag=lag)
        return np.array(
            [x.square().mean() ** 0.5 for x in (run.mean - mean, run.spread / spread - 1)]
        )

    few, many = errors(30, 12), errors(4, 200)
    assert (many < 0.5 * few).all()
    assert (many < 0.125).all()


@pytest.mark.parametrize("name", [name for name in TIGHT if name.startswith(("second", "netf"))])
@pytest.mark.parametrize("components", [3, 14])
def test_a_second_order_smoother_gives_the_past_its_weighted_moments(name, components):
    past, observation = problem(components=components)
    options = {"inflation": 1.3, "rejuvenation": 0.2}

    def model(z, bend):
        return (2 * z).sin() if bend else z

    given = TIGHT[name](**options), model, past, [None, observation]
    smoothed = tl.smooth(*given, lag=1, keep=True, inputs=[False, True]).ensembles[0]
    weights = tl.NETF().analyse((2 * past).sin(), observation).weights
    for found, expected in zip(moments(smoothed), moments(past, weights), strict=True):
        close(found, expected, 1e-8)


@pytest.mark.parametrize(
    "make", [tl.Hybrid, tl.NETF, tl.EnKF, lambda **o: tl.Tempered(tl.ESRF(), 2, **o)]
)
def test_a_past_component_takes_its_own_sites_transform(make):
    past, letf = randn(9, 6), make(localization=tl.Localization(1))
    observation = tl.Observation(randn(2), 1.0, operator=[0, 3])
    given = letf, lambda z, bend: z.sin() if bend else z, past, [None, observation]
    run = tl.smooth(*given, lag=1, keep=True, inputs=[False, True], generator=seeded())
    matrices = letf.transform(past.sin(), observation, generator=seeded())
    close(run.ensembles[0], torch.einsum("sij,is->js", matrices, past))


@BOTH
def test_units_constants_and_small_ensembles_do_no_harm(lag):
    ensemble, units = randn(4, 6), torch.tensor([1e6, 1e-6, 1, 1, 1e3, 1]).double()
    ensemble[:, 5] = 1e30
    observations = tl.Observation.series(randn(4), 1.0, operator=[2])

    def model(z):
        return torch.cat([z[:, :5].roll(1, 1), z[:, 5:]], 1)

    scaled = tl.smooth(
        tl.ESRF(), lambda z: model(z / units) * units, ensemble * units, observations, lag=lag
    )
    plain = tl.smooth(tl.ESRF(), model, ensemble, observations, lag=9)
    close(scaled.mean / units, plain.mean, 1e-7)


@BOTH
def test_smoothed_members_keep_their_bounds_through_a_crash(lag):
    def model(z, t0, t1):
        z[3] = np.nan if t1 == 2 else z[3]
        return linear(z) + 0.3 * randn(*z.shape)

    letf = tl.ESRF(bounds=(-0.5, None), replace_failed=True, inflation=1.05)
    observations = [OBSERVATIONS[0]] * 4
    run = tl.smooth(letf, model, randn(30, 3), observations, lag=lag, times=range(4), keep=True)
    assert run.ensembles.min() == -0.5


@BOTH
@pytest.mark.parametrize(
    "letf", [tl.ESRF(inflation=1.1), tl.Hybrid(tl.NETF(), localization=tl.Localization(1.5))]
)
def test_gradients(lag, letf):
    def smoothed(ensemble):
        run = tl.smooth(letf, lambda z: linear(z.tanh()), ensemble, OBSERVATIONS[:2], lag=lag)
        return run.mean, run.spread

    assert torch.autograd.gradcheck(smoothed, randn(6, 3).requires_grad_(), fast_mode=True)


def test_a_lag_forms_no_matrix_and_a_record_too_large_is_refused_first(monkeypatch):
    monkeypatch.setenv("TORCH_LETF_MEMORY_GIB", "0.005")
    ensemble, observations = randn(5000, 3), [OBSERVATIONS[0]] * 20
    for letf in (tl.NETF(), tl.ESRF()):
        assert tl.smooth(letf, linear, ensemble, observations, lag=2).mean.shape == (20, 3)
    with pytest.raises(ValueError, match="pass lag="):
        tl.smooth(tl.ESRF(), lambda z: 1 / 0, ensemble, observations)


@pytest.mark.parametrize("shape", [(9, 2), (9, 7), (30, 3)])
def test_a_constant_component_does_not_change_the_netfs_past(shape):
    def past(ensemble):
        record = [None, tl.Observation(0.5, 1.0, operator=[0])]
        run = tl.smooth(tl.NETF(), model, ensemble, record, lag=1, keep=True)
        return run.ensembles[0, :, : shape[1]]

    def model(z):
        return z + 2 * z.sin() * z.roll(1, -2).cos()

    ensemble = randn(*shape)
    close(past(torch.cat([ensemble, 0 * ensemble[:, :1]], 1)), past(ensemble))


def test_a_backward_pass_that_narrows_an_uninformed_constant_says_so():
    def model(z):
        return torch.cat([0.8 * z[:, :1] + 0.6 * randn(len(z), 1), z[:, 1:]], 1)

    readings = tl.Observation.series(1.2 * randn(150), 1.0, operator=[0])
    given = tl.ESRF(relaxation=0.9), model, randn(12, 2), readings
    with pytest.warns(tl.DivergenceWarning, match="narrows a constant"):
        run = tl.smooth(*given)
    assert run.diverged
    assert run.spread[:, 1].min() < 0.7 * given[2][:, 1].std()
    assert tl.forecast(model, run, 1).diverged
    assert not tl.smooth(*given[:3], readings[:40], lag=3).diverged


@pytest.mark.parametrize("steps", [1, 2])
def test_with_a_lag_a_constants_past_is_its_present_however_much_the_bounds_clip(steps):
    letf, prior = tl.Tempered(tl.ESRF(bounds=(0, None)), steps), (0.6 + randn(3, 400, 1)).abs()
    readings = tl.Observation.series(np.r_[-0.5, np.nan, -0.5, -0.5, np.ones(12)], 1.0)
    filtered = tl.assimilate(letf, lambda z: z, prior, readings, keep=True)
    assert (filtered.ensembles[3] == 0).double().mean() > 0.2
    run = tl.smooth(letf, lambda z: z, prior, readings, lag=16, keep=True)
    close(run.ensembles - filtered.ensemble, 0)


def test_a_backward_pass_that_is_far_wider_than_its_filter_says_so():
    """Nine members just span eight components, so the fit magnifies what looking back bends."""
    turn, prior = randn(8, 8) / 8, randn(40, 9, 8)
    readings = tl.Observation.series(0.7 * randn(5, 40, 4), 2.0, operator=slice(4))
    given = (
        tl.ESRF(),
        lambda z: z + z @ (turn - turn.T) + 0.8 * z.roll(1, -1).sin(),
        prior,
        readings,
    )
    with pytest.warns(tl.DivergenceWarning, match="smoother is not to be trusted"):
        run = tl.smooth(*given, lookback=2)
    ratio = (run.spread / tl.assimilate(*given, lookback=2).spread).amax((0, 2))
    assert run.diverged[ratio > 3].all()
    assert run.diverged[ratio < 4].any()
    assert not run.diverged[ratio < 1.2].any()
