"""A run's statistics, for ensembles that are stacked first and for those that are too large."""

import shutil
from dataclasses import replace

import pytest
import torch
from support import close, randn

import torch_letf as tl

pytestmark = pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
needs_compiler = pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")
either_way = pytest.mark.parametrize("fused", [False, pytest.param(True, marks=needs_compiler)])
NUMBERS = "ensemble", "log_likelihood", "misfit"
SHAPES = [(2, 5, 3), (800, 7, 3), (2, 3, 6, 501), (9, 2001)]  # All but the first are large.


def model(z):
    return z + z.sin()


def record(count):
    return [
        None if k == 1 else tl.Observation(randn(2), 2.0, operator=[0, 1]) for k in range(count)
    ]


@either_way
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_they_are_those_of_each_cycle_and_have_its_gradients(shape, fused):
    start, observations = randn(*shape).requires_grad_(), record(4)
    run = tl.assimilate(tl.ESRF(inflation=1.1, fused=fused), model, start, observations)
    run.ensemble.add_(1)  # Which the gradients must survive.
    ensemble, rows = start, []
    for observation in observations:
        ensemble = forecast = model(ensemble)
        if observation is not None:
            ensemble = tl.ESRF(inflation=1.1)(forecast, observation)
        rows.append([ensemble.mean(-2), ensemble.std(-2), forecast.mean(-2), forecast.std(-2)])
    names = "mean", "spread", "forecast_mean", "forecast_spread"
    for name, column in zip(names, zip(*rows, strict=True), strict=True):
        pair = getattr(run, name), torch.stack(column)
        close(*pair)
        close(*[torch.autograd.grad(x.sin().sum(), start, retain_graph=True)[0] for x in pair])


@either_way
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("dtype", "unit"), [(torch.float64, 1e200), (torch.float32, 1e25)])
def test_spreads_and_inflation_hold_in_any_units(shape, dtype, unit, fused):
    plain, units = randn(*shape).to(dtype), torch.ones(shape[-1], dtype=dtype)
    plain[..., 0], units[1], units[2] = 1e15 / 7, unit, 1 / unit
    letf, useless = (
        tl.ESRF(inflation=1.5, fused=fused),
        tl.Observation(1e15 / 7, 1e30, operator=[0]),
    )
    run = tl.assimilate(letf, lambda z: z, plain * units, [useless])
    assert (run.spread[..., 0] == 0).all()
    close((run.forecast_spread[0] / units)[..., 1:], plain.std(-2)[..., 1:], 1e-5)
    close((run.spread[0] / units)[..., 1:], 1.5 * plain.std(-2)[..., 1:], 1e-5)
    close((run.mean[0] / units)[..., 1:], plain.mean(-2)[..., 1:], 1e-5)


@either_way
@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
def test_a_model_may_return_the_same_memory_each_time(shape, fused):
    start, observations, letf = randn(*shape), record(5), tl.ESRF(fused=fused)
    memory = torch.empty_like(start)
    found, expected = (
        tl.assimilate(letf, function, start, observations, keep=True)
        for function in (lambda z: memory.copy_(model(z)), model)
    )
    for name in ("ensembles", "mean", "spread", "forecast_mean", "forecast_spread"):
        close(getattr(found, name), getattr(expected, name), 0)
    truth = tl.simulate(lambda z: memory.copy_(model(z)), start, 2, variance=1.0)[0]
    close(truth, torch.stack([model(start), model(model(start))]), 0)


@pytest.mark.parametrize("count", [1, 3, 60])
def test_large_ensembles_have_the_same_scores_and_flags(count, monkeypatch):
    def crashing(z):
        return model(z).index_fill(0, torch.tensor([1]), torch.nan)

    observations = [*record(count), tl.Observation([90.0], 1.0, operator=[2], gate=3)]
    given = tl.NETF(localization=tl.Localization(1)), crashing, randn(3, 6, 3), observations
    with pytest.warns(tl.ConvergenceWarning):
        expected = tl.assimilate(*given)
    monkeypatch.setattr("torch_letf.cycling.loop.LARGE", 1)
    with pytest.warns(tl.ConvergenceWarning):
        found = tl.assimilate(*given)
    assert expected.rejected.any()
    for name, value in vars(expected).items():
        torch.testing.assert_close(getattr(found, name), value, rtol=0, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize("kind", ["network", "hook", "override"])
def test_a_filters_own_code_may_return_the_same_memory_each_time(kind):
    def build(keep):
        class Own(tl.ESRF):
            def analyse(self, *given, **keywords):
                found = super().analyse(*given, **keywords)
                return replace(found, **{x: keep(x, getattr(found, x)) for x in NUMBERS})

        if kind == "network":
            return tl.Learned(tl.ESRF(), lambda _, analysis, __: keep("ensemble", analysis))
        if kind == "override":
            return Own()
        letf = tl.ESRF()
        letf.register_forward_hook(lambda _, __, analysis: keep("ensemble", analysis))
        return letf

    memory, given = {}, (model, randn(2, 5, 3), record(4))
    reusing = build(lambda name, x: memory.setdefault(name, x.clone()).copy_(x))
    found, expected = (tl.assimilate(x, *given, keep=True) for x in (reusing, tl.ESRF()))
    for name in ("ensembles", "mean", "log_likelihood", "misfit"):
        close(getattr(found, name).nan_to_num(), getattr(expected, name).nan_to_num())


@pytest.mark.parametrize("value", [100.0, torch.nan])
def test_a_forecast_with_a_crashed_member_has_no_mean_in_that_component(value):
    start = 100 + randn(2, 5, 2)
    start[0, 2, 1] = torch.nan
    with pytest.warns(tl.ConvergenceWarning):
        run = tl.assimilate(tl.ESRF(), lambda z: z, start, [tl.Observation(value, 1, operator=[0])])
    torch.testing.assert_close(run.forecast_mean[0], start.mean(1), equal_nan=True)
    torch.testing.assert_close(run.forecast_spread[0], start.std(1), equal_nan=True)


def test_a_runs_statistics_can_be_changed_in_place_before_their_gradient():
    start, observations, found = randn(2, 5, 3).requires_grad_(), record(3), []
    for double in (torch.Tensor.mul_, torch.mul):
        run = tl.assimilate(tl.ESRF(), model, start, observations)
        found += torch.autograd.grad((double(run.mean, 2) * double(run.spread, 2)).sum(), start)
    close(*found)
