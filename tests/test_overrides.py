"""A subclass's own methods and a module's hooks act in every kind of run, or are refused."""

import dataclasses

import pytest
import torch
from support import close, randn

import torch_letf as tl


class Analysing(tl.ESRF):
    def analyse(self, ensemble, observation, generator=None):
        return super().analyse(ensemble, doubted(observation), generator=generator)


class Forwarding(tl.ESRF):
    def forward(self, ensemble, observation):
        return super().forward(ensemble, doubted(observation))


class Both(Analysing):
    def forward(self, *given, **keywords):
        return self.analyse(*given, **keywords).ensemble


def doubted(observation):
    given = {"operator": observation.operator}
    return tl.Observation(observation.value, 3 * observation.variance, **given)


def hooked():
    letf = tl.ESRF()
    letf.register_forward_pre_hook(lambda _, given: (given[0], doubted(given[1])))
    return letf


RUNS = {
    "plain": tl.assimilate,
    "lag": lambda *given: tl.smooth(*given, lag=2),
    "backward": tl.smooth,
    "lookback": lambda *given: tl.smooth(*given, lookback=2, lag=1),
    "tempered": lambda letf, *given: tl.assimilate(tl.Tempered(letf, 3), *given),
    "localized": lambda letf, *given: tl.smooth(
        tl.Tempered(letf, 2, localization=tl.Localization(1.5)), *given, lookback=1
    ),
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
@pytest.mark.parametrize("make", [Analysing, Forwarding, Both, hooked])
def test_a_changed_observation_is_the_one_that_is_assimilated(make, run):
    ensemble, values = randn(2, 7, 3), randn(4, 2)
    found, expected = (
        run(letf, torch.sin, ensemble, tl.Observation.series(values, variance, operator=[0, 2]))
        for letf, variance in ((make(), 1.0), (tl.ESRF(), 3.0))
    )
    for name in ("mean", "spread", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name))


def test_a_changed_result_is_the_runs_and_the_plain_calls():
    class Shifted(tl.ESRF):
        def analyse(self, *given, **keywords):
            found = super().analyse(*given, **keywords)
            return dataclasses.replace(found, ensemble=found.ensemble + 1, ess=found.ess / 2)

    ensemble, observation, letf = randn(6, 2), tl.Observation([0, 1], 1.0), Shifted()
    expected = tl.ESRF()(ensemble, observation)
    close(letf(ensemble, observation), expected + 1)
    letf.register_forward_hook(lambda *given: given[-1] + 10)
    run = tl.assimilate(letf, lambda z: z, ensemble, [observation, None])
    close(run.ensemble, expected + 11)
    close(run.ess, [3, 6])


def test_an_analyse_that_calls_the_filter_acts_once():
    class Own(tl.ESRF):
        def analyse(self, ensemble, observation):
            found = super().analyse(ensemble, observation)
            return dataclasses.replace(found, ensemble=self(ensemble, observation) + 1)

    ensemble, observation = randn(6, 2), tl.Observation([0, 1], 1.0)
    for found in (Own()(ensemble, observation), Own().analyse(ensemble, observation).ensemble):
        close(found, tl.ESRF()(ensemble, observation) + 1)


def test_what_cannot_act_is_refused_by_name():
    class Nudging(tl.EnsembleFilter):
        def forward(self, ensemble, observation):
            return (ensemble + observation.value) / 2

    class Twice(Analysing, Forwarding):
        pass

    given = lambda z: z, randn(6, 2), [tl.Observation([0, 0], 1.0)] * 2
    run = tl.assimilate(Nudging(), *given)
    close(run.ensemble, given[1] / 4)
    assert run.log_likelihood.isnan().all()
    with pytest.raises(TypeError, match="Nudging's own forward must call"):
        tl.smooth(Nudging(), *given, lag=1)
    with pytest.raises(TypeError, match="Twice's own forward and analyse would both act"):
        tl.assimilate(Twice(), *given)
    with pytest.raises(ValueError, match="kalman stage, a ESRF, has its own hooks"):
        tl.Hybrid(kalman=hooked())


@pytest.mark.parametrize("lookback", [0, 1])
def test_the_users_networks_run_under_the_users_autocast(lookback):
    seen = []

    def network(z, *_):
        seen.append(torch.is_autocast_enabled("cpu"))
        return 0.9 * z

    series = tl.Observation.series(torch.zeros(3, 2), 1.0, operator=network)
    letf, ensemble = tl.Learned(tl.Hybrid(tl.NETF()), network), torch.randn(8, 2)
    letf.register_forward_hook(lambda *given: network(given[-1]))
    with torch.autocast("cpu", torch.bfloat16):
        found = tl.assimilate(letf, network, ensemble, series, lookback=lookback)
    assert all(seen)
    close(found.mean, tl.assimilate(letf, network, ensemble, series, lookback=lookback).mean, 0)


def test_a_gap_keeps_its_forecast_whatever_a_hook_does():
    letf, ensemble = tl.ESRF(), randn(2, 6, 1)
    letf.register_forward_pre_hook(lambda _, given: (2 * given[0], given[1]))
    observation = tl.Observation([[torch.nan], [0.0]], 1.0)
    found = tl.assimilate(letf, lambda z: z, ensemble, [observation]).ensemble
    close(found, torch.stack([ensemble[0], tl.ESRF()(2 * ensemble, observation)[1]]))


def test_a_matrix_as_operator_ignores_autocast():
    def results():
        torch.manual_seed(0)
        ensemble, errors = 290 + torch.randn(8, 2), {"variance": 0.01, "operator": [[0.7, 0.3]]}
        series = tl.simulate(torch.clone, ensemble[0], 2, **errors)[1]
        return tl.assimilate(tl.ESRF(), torch.clone, ensemble, series, lookback=1).mean

    with torch.autocast("cpu"):
        found = results()
    close(found, results(), 0)


def test_an_own_analyse_does_not_hide_a_model_that_fails_on_the_way_back_to_the_present():
    def model(z):
        return z.where(z < 10, torch.nan)

    observation = tl.Observation([[500.0], [0.0]], 1.0)
    with pytest.warns(tl.ConvergenceWarning):
        run = tl.assimilate(Analysing(), model, randn(2, 9, 1), [observation], lookback=1)
    assert run.converged.tolist() == [[False, True]]
    for numbers in (run.mean[..., 0], run.log_likelihood, run.ess, run.misfit):
        assert numbers.isnan().tolist() == [[True, False]]


class Noisy(tl.Hybrid):
    def analyse(self, ensemble, observation, generator=None):
        value = observation.value + torch.randn(3, generator=generator)
        noisy = tl.Observation(value, observation.variance)
        return super().analyse(ensemble, noisy, generator=generator)


def test_transform_is_that_of_an_overridden_analyse():
    z, observation = randn(8, 3), tl.Observation(randn(3), 1.0)
    close(Analysing().transform(z, observation), tl.ESRF().transform(z, doubted(observation)))


@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize("in_a_run", [False, True])
def test_a_hook_repeats_the_draws_of_an_overridden_analyse(own_generator, in_a_run):
    def result():
        torch.manual_seed(1)
        generator = torch.Generator().manual_seed(2) if own_generator else None
        if in_a_run:
            return tl.assimilate(
                letf, torch.sin, z, [observation] * 2, generator=generator
            ).ensemble
        return letf(letf(z, observation, generator=generator), observation, generator=generator)

    def look(module, given, analysis):
        close(module.analyse(*given).ensemble, analysis)
        close(module.transform(*given).mT @ given[0], analysis)

    letf, z, observation = Noisy(kalman=tl.EnKF()), randn(8, 3), tl.Observation(randn(3), 1.0)
    expected = result()
    letf.register_forward_hook(look)
    close(result(), expected, 0)


def test_a_changed_forecast_is_refused_where_it_parts_from_the_past_or_from_d():
    class Reversing(tl.ESRF):
        def analyse(self, ensemble, observation):
            return super().analyse(ensemble.flip(-2), observation)

    z, observation = randn(8, 3), tl.Observation(randn(3), 1.0)
    with pytest.raises(TypeError, match="reorders the members"):
        tl.smooth(Reversing(), torch.sin, z, [observation] * 2, lag=1)
    with pytest.raises(TypeError, match="changes the forecast"):
        Reversing().transform(z, observation)
