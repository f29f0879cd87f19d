import gc
import itertools
import sys
import warnings

import numpy as np
import pytest
import torch
import xarray
from scipy.integrate import solve_ivp
from statsmodels.datasets import nile
from support import close, randn, seeded

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96

WALK, NOISE = 1469.1, 15099.0
FLOW = nile.load_pandas().data["volume"]


def kalman_filter(values, mean, variance):
    means, log_likelihood = [], 0.0
    for y in values:
        total = variance + NOISE
        log_likelihood -= (np.log(2 * np.pi * total) + (y - mean) ** 2 / total) / 2
        mean, variance = mean + variance / total * (y - mean), variance * NOISE / total + WALK
        means.append(mean)
    return np.array(means), log_likelihood


def test_the_esrf_is_the_kalman_filter_on_the_nile():
    def widen(z):
        mean = z.mean(0)
        return mean + (z - mean) * (1 + WALK / z.var()).sqrt()

    start = randn(10, 1)
    start = (start - start.mean()) / start.std() * (1e7 - WALK) ** 0.5
    run = tl.assimilate(tl.ESRF(), widen, start, tl.Observation.series(FLOW, NOISE))
    close(run.log_likelihood.sum(), -641.5856, 1e-4)
    close(run.mean[-1], [798.3703], 1e-4)
    close(run.spread[-1] ** 2, [4032.158], 1e-3)
    close(run.mean[:, 0], kalman_filter(FLOW, 0, 1e7)[0], 1e-8)


@pytest.mark.parametrize("make", [tl.ETPF, tl.SecondOrderETPF, tl.NETF, tl.SIR, tl.Hybrid])
def test_particle_filters_approach_the_kalman_filter_on_the_nile(make):
    means, log_likelihood = kalman_filter(FLOW, 1100, 200**2 + WALK)

    def errors(members):
        run = tl.assimilate(
            make(),
            lambda z: z + WALK**0.5 * torch.randn_like(z),
            1100 + 200 * torch.randn(6, members, 1),
            tl.Observation.series(FLOW, NOISE),
        )
        mean_error = (run.mean[..., 0] - torch.tensor(means)[:, None]).square().mean().sqrt()
        return mean_error, (run.log_likelihood.sum(0) - log_likelihood).abs().mean()

    few, many = errors(8), errors(128)
    assert many[0] < min(few[0] / 2.5, 13)  # A fifth of the posterior's spread.
    assert many[1] < min(few[1] / 2, 1.5)


@pytest.mark.parametrize(
    ("letf", "members", "published"),
    [
        (tl.ESRF("random", inflation=1.013), 24, 0.18),
        (tl.ESRF("random", inflation=1.04, localization=tl.Localization(7.28, period=40)), 7, 0.22),
    ],
)
def test_dappers_published_lorenz96_scores(letf, members, published):
    model, start = Lorenz96(dt=0.05, steps=1), Lorenz96(steps=1000)(8 + randn(16, 40))
    truth, observations = tl.simulate(model, start, 600, variance=1.0)
    run = tl.assimilate(letf, model, start[:, None] + 0.3 * randn(16, members, 40), observations)
    # The median, because at this inflation an occasional repeat loses track.
    close(tl.metrics.rmse(run.mean, truth)[200:].mean(0).median(), published, 0.015)


def test_simulate_starts_after_the_state_and_adds_noise_of_the_variance():
    truth, observations = tl.simulate(
        lambda z: z + 1, torch.zeros(5000, 3), 2, variance=[4.0, 0.25], operator=[2, 0]
    )
    close(truth[:, 0], [[1, 1, 1], [2, 2, 2]])
    close(observations[1].value.mean(0), [2, 2], 0.1)
    close(observations[1].value.std(0), [2, 0.5], 0.06)


@pytest.mark.parametrize("localization", [None, tl.Localization(1)])
@pytest.mark.filterwarnings("ignore:.*Hybrid is not to be trusted:torch_letf.DivergenceWarning")
def test_assimilate_is_a_loop_over_observations_of_any_size_and_gaps(localization, monkeypatch):
    letf = tl.Hybrid(tl.NETF(), rejuvenation=0.1, localization=localization)
    model, start = Lorenz63(), randn(2, 9, 3)
    record = [tl.Observation(1.0, 2.0, operator=[1]), None, tl.Observation(randn(2, 3), 3.0)] * 6
    monkeypatch.setattr("torch_letf.cycling.loop.BYTES_A_STACK", 3000)
    run = tl.assimilate(letf, model, start, iter(record), keep=True, generator=seeded())

    ensemble, generator = start, seeded()
    for time, observation in enumerate(record):
        ensemble = model(ensemble)
        if observation is not None:
            ensemble = letf(ensemble, observation, generator=generator)
        close(run.ensembles[time], ensemble, 0)
    close(run.ensemble, ensemble, 0)
    close(run.mean, run.ensembles.mean(2))
    close(run.spread, run.ensembles.std(2))
    assert run.ess.shape == ((18, 2, 3) if localization else (18, 2))
    assert (run.ess[1] == 9).all()
    assert (run.log_likelihood[1] == 0).all()


def test_no_observations_give_an_empty_run():
    run = tl.assimilate(tl.ESRF(), Lorenz63(), randn(4, 5, 3), [])
    assert run.mean.shape == (0, 4, 3)
    assert run.ensemble.shape == (4, 5, 3)


def test_models_in_numpy_in_scipy_and_in_place():
    def in_place(z):
        z *= np.exp(-1)
        return z

    def scipy_model(z):
        end = solve_ivp(lambda _, x: -x, (0, 1), z.numpy().ravel(), rtol=1e-11, atol=1e-12).y[:, -1]
        return end.reshape(z.shape)

    start, record = randn(6, 2), tl.Observation.series(randn(4, 2), 1.0)
    kept = start.clone()
    expected = tl.assimilate(tl.NETF(), lambda z: z / np.e, start, record, keep=True).ensembles
    for model in (in_place, scipy_model, lambda z: z.numpy() / np.e):
        close(tl.assimilate(tl.NETF(), model, start, record, keep=True).ensembles, expected)
    close(start, kept, 0)


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
def test_an_entry_that_blows_up_warns_once_a_run_and_spares_the_others():
    start, record = randn(3, 8, 3), tl.Observation.series(randn(20, 3), 4.0)
    expected = tl.assimilate(tl.Hybrid(), Lorenz63(), start[1:], record)
    start[0] *= 1e4
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tl.ConvergenceWarning)
            run = tl.assimilate(tl.Hybrid(), Lorenz63(), start, record)
        assert [w.category for w in caught] == [tl.ConvergenceWarning]
        assert caught[0].filename == __file__
    assert run.converged[-1].tolist() == [False, True, True]
    close(run.mean[:, 1:], expected.mean, 1e-6)


def test_cycle_keeps_nothing_from_earlier_cycles():
    letf = tl.Hybrid(tl.NETF(), localization=tl.Localization(1))
    moving = (tl.Observation(0.0, 1, operator=[0], locations=[1 / k]) for k in itertools.count(1))
    analyses = tl.cycle(letf, lambda z: z + torch.randn_like(z), randn(5, 2), moving)

    def blocks_after(cycles):
        for _ in itertools.islice(analyses, cycles):
            pass
        gc.collect()
        return sys.getallocatedblocks()

    before = blocks_after(200)
    assert blocks_after(400) - before < 200


def test_the_progress_bar_shows_when_asked_and_not_in_a_pipe(capsys):
    arguments = tl.ESRF(), Lorenz63(), randn(5, 3), [None] * 7
    tl.assimilate(*arguments)
    assert capsys.readouterr().err == ""
    tl.assimilate(*arguments, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_to_xarray_names_the_dimensions_and_writes_netcdf(tmp_path):
    letf, record = tl.ESRF(localization=tl.Localization(1)), tl.Observation.series(randn(4, 3), 1)
    run = tl.assimilate(letf, Lorenz63(), randn(2, 5, 3).requires_grad_(), record, keep=True)
    run.to_xarray().to_netcdf(tmp_path / "run.nc")
    with xarray.open_dataset(tmp_path / "run.nc") as stored:
        assert dict(stored.sizes) == {"time": 4, "batch": 2, "member": 5, "component": 3, "site": 3}
        assert stored["converged"].dtype == bool
        close(stored["ensembles"].mean("member"), run.mean)
        close(stored["ess"].transpose("time", "batch", "site"), run.ess)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="'xarray' extra"):
        tl.assimilate(tl.ESRF(), Lorenz63(), randn(5, 3), [None]).to_xarray()


def test_a_lorenz_models_learned_constants_do_not_set_the_precision_of_a_run():
    rho, start = torch.full((2, 1), 28.0, dtype=torch.float32), randn(2, 5, 3)
    run = tl.forecast(Lorenz63(rho=torch.nn.Parameter(rho)), start, 1)
    close(run.ensemble, Lorenz63()(start), 1e-12)
