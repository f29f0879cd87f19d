"""Input that is valid but probably not meant, and filters that have gone wrong."""

import re
import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from support import close, problem, randn

import torch_letf as tl

pytestmark = pytest.mark.filterwarnings("error")


def lorenz(count, cycles, members):
    model, start = tl.models.Lorenz63(), torch.tensor([1.5, -1.5, 25.5]) + randn(count, 3)
    truth, observations = tl.simulate(model, start, cycles, variance=8.0, operator=[0])
    return model, start[:, None] + randn(count, members, 3), observations, truth


def with_a_parameter(letf, cycles):
    """The first component is new noise in every cycle, and no value informs the second."""
    ensemble = torch.cat([randn(60, 1), 0.4 + 0.2 * torch.rand(60, 1)], 1)
    observations = tl.Observation.series(randn(cycles), 1.0, operator=[0])
    return tl.assimilate(
        letf, lambda z: torch.cat([randn(60, 1), z[:, 1:]], 1), ensemble, observations
    )


def test_the_misfit_is_the_innovation_in_units_of_its_own_spread():
    ensemble, y = problem(2)[0], torch.tensor([[1.0, np.nan, -2.0], [0.5, 0.0, 1.0]])
    terms = (y - ensemble.mean(1)).square() / (ensemble.var(1) + 0.7)
    for letf in (tl.ESRF(), tl.Hybrid(), tl.Tempered(tl.NETF(), 3)):
        run = tl.assimilate(letf, lambda z: z, ensemble, [tl.Observation(y, 0.7)])
        close(run.misfit[0], terms.nanmean(1))
    counts = tl.Observation([1, 1, 1], likelihood=lambda h: torch.distributions.Laplace(h, 5))
    assert tl.NETF().analyse(ensemble, counts).misfit.isnan().all()


def test_a_healthy_run_is_quiet_and_has_a_misfit_near_one():
    *given, _ = lorenz(8, 200, 25)
    assert 0.8 < tl.assimilate(tl.ESRF(rejuvenation=0.2), *given).misfit.mean() < 1.2


def test_a_filter_that_lost_the_truth_says_so_once_and_changes_nothing():
    model, ensemble, observations, truth = lorenz(2, 250, 10)
    letf = tl.ESRF(inflation=[1.05, 0.7])
    with pytest.warns(tl.DivergenceWarning, match=r"1 of 2 entries \(1\).*; add") as caught:
        run = tl.assimilate(letf, model, ensemble, observations)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert tl.metrics.rmse(run.mean, truth)[:, 1].mean() > 5
    for observation in observations:
        ensemble = letf(model(ensemble), observation)
    assert torch.equal(run.ensemble, ensemble)


@pytest.mark.parametrize(
    ("options", "symptom"),
    [
        ({"rejuvenation": 0.3}, "component 1 grow without end"),
        ({"rejuvenation": 0.4, "bounds": ([None, 0.3], [None, 0.7])}, "bounds of component 1"),
        ({"inflation": 0.8}, "component 1 has collapsed"),
    ],
)
def test_a_parameter_that_is_ruined_is_named(options, symptom):
    with pytest.warns(tl.DivergenceWarning, match=symptom):
        with_a_parameter(tl.ESRF(**options), 300)


def test_jitter_and_relaxation_leave_that_parameter_alone():
    spread = with_a_parameter(tl.ESRF(jitter=0.2, relaxation=0.9), 300).spread[:, 1]
    assert 0.7 < spread[-1] / spread[0] < 1.3


def test_all_the_weight_on_one_member_is_reported_in_a_step_and_in_a_run():
    ensemble, sharp = randn(200, 20), tl.Observation(torch.zeros(20), 1e-4)
    with pytest.warns(tl.DivergenceWarning, match="one member has all the weight; use Tempered"):
        tl.Hybrid(tl.NETF())(ensemble, sharp)
    with pytest.warns(tl.DivergenceWarning, match="one member has all the weight"):
        tl.assimilate(tl.NETF(), torch.randn_like, ensemble, [sharp] * 6)


def test_a_gate_that_rejects_most_values_is_reported():
    observations = tl.Observation.series(np.full(30, 50.0), 1.0, gate=4)
    with pytest.warns(tl.DivergenceWarning, match="gate rejects most values"):
        tl.assimilate(tl.ESRF(), lambda z: z, randn(10, 1), observations)


@pytest.mark.parametrize(
    ("where", "cause"),
    [((7, 1), "member 7 is not finite"), ((slice(None), 2), "component 2 is NaN in every member")],
)
def test_a_failure_names_its_one_cause(where, cause):
    ensemble, observation = problem()
    ensemble[where] = np.nan
    with pytest.warns(tl.ConvergenceWarning, match=cause) as caught:
        tl.Hybrid()(ensemble, observation)
    assert "max_iter" not in str(caught[0].message)


def test_stored_predictions_are_noticed_and_can_ride_in_the_state():
    ensemble, letf = randn(400, 1), tl.Hybrid(tl.NETF())
    with pytest.warns(UserWarning, match="same predictions"):
        letf(ensemble, tl.Observation(2.0, 1.0, operator=lambda _: ensemble))
    riding = letf(torch.cat([ensemble, ensemble], 1), tl.Observation(2.0, 1.0, operator=[1]))
    close(riding[:, 0].mean(), letf(ensemble, tl.Observation(2.0, 1.0)).mean(), 1e-6)
    letf(ensemble, tl.Observation(0.0, 1.0, operator=lambda z: (z > 100).double()))


def test_a_near_miss_of_an_option_warns_and_another_attribute_does_not():
    letf = tl.ESRF()
    letf.note = "mine"
    with pytest.warns(UserWarning, match="did you mean 'localization'"):
        letf.localisation = tl.Localization(3)


def test_labelled_members_in_the_wrong_place_warn():
    ensemble = xr.DataArray(randn(5, 5).numpy(), dims=("member", "x"))
    tl.ESRF()(ensemble, tl.Observation(np.zeros(5), 1.0))
    with pytest.warns(UserWarning, match="not 'member'"):
        tl.ESRF()(ensemble.T, tl.Observation(np.zeros(5), 1.0))


def test_what_varies_in_time_is_split_and_a_covariance_that_seems_to_warns():
    ensemble, values = randn(20, 6), randn(3, 2)
    parts = {
        "covariance": np.stack([scale * np.eye(2) + 0.001 for scale in (100, 1, 0.01)]),
        "operator": randn(3, 2, 6),
        "locations": [[0, 1], [2.5, 4], [5, 1]],
    }
    by_hand = [tl.Observation(values[k], **{n: x[k] for n, x in parts.items()}) for k in range(3)]
    series = tl.Observation.series(values, **parts, varying=list(parts))
    letf = tl.ESRF(localization=tl.Localization(2))
    found, expected = (tl.assimilate(letf, lambda z: z, ensemble, x) for x in (series, by_hand))
    close(found.ensemble, expected.ensemble)
    with pytest.warns(UserWarning, match='varying="covariance"'):
        tl.Observation.series(values, covariance=parts["covariance"])
    with pytest.raises(ValueError, match="time as its first"):
        tl.Observation.series(values[:2], covariance=parts["covariance"], varying="covariance")


def test_no_filter_warns_of_an_ordinary_step():
    with warnings.catch_warnings(record=True) as caught:
        tl.Hybrid(localization=tl.Localization(1))(*problem(50))
    assert not caught


def test_training_on_short_windows_is_quiet_but_a_long_run_is_not():
    ensemble, far = randn(9, 1).requires_grad_(), tl.Observation.series(50 * randn(60), 1.0)
    tl.assimilate(tl.ESRF(), lambda z: z, ensemble, far[:20])
    with pytest.warns(tl.DivergenceWarning, match="innovations"):
        tl.assimilate(tl.ESRF(), lambda z: z, ensemble, far)


def test_a_wild_value_is_named_early_in_training_too():
    values = randn(8) / 2
    values[4] = 1e4
    with pytest.warns(tl.DivergenceWarning, match="in cycle 5 "):
        tl.assimilate(
            tl.ESRF(),
            lambda z: z,
            randn(20, 1).requires_grad_(),
            tl.Observation.series(values, 1.0),
        )


def test_one_wild_value_is_named_by_its_cycle_whatever_it_ruins():
    values = randn(90)
    values[60] = -99.9
    given = (
        tl.ESRF(adaptive_inflation=True),
        lambda z: z + randn(30, 2) * torch.tensor([0.5, 0]),
        randn(30, 2),
    )
    with pytest.warns(tl.DivergenceWarning, match="in cycle 61 .* gate=") as caught:
        tl.assimilate(*given, tl.Observation.series(values, 1.0, operator=[0]))
    assert len(caught) == 1
    assert "inflation" not in str(caught[0].message)


def test_a_sensor_that_stays_shut_out_is_named_and_recorded():
    values = randn(70, 3) / 2
    values[30:, 1], values[35::5, 1], values[::4, 2] = 50, np.nan, 50
    observations = [
        None,
        tl.Observation(0.0, 1, operator=[0]),
        *tl.Observation.series(values, 1, gate=4),
    ]
    with pytest.warns(tl.DivergenceWarning, match="rejected value 1 at least 20 times"):
        run = tl.assimilate(tl.ESRF(), lambda z: z, randn(10, 3), observations)
    assert torch.equal(run.rejected, torch.cat([torch.zeros(2, 3), values]) == 50)
    assert run.to_xarray()["rejected"].dims == ("time", "value")
    assert tl.assimilate(tl.ESRF(), lambda z: z, randn(10, 3), observations[:2]).rejected is None


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
def test_with_a_gate_the_likelihood_is_highest_at_the_true_variance():
    deviations = torch.tensor([3.0, 5, 7, 10, 14])
    series = tl.Observation.series(10 * randn(300, 1, 1), deviations[:, None] ** 2, gate=3)
    run = tl.assimilate(tl.ESRF(), lambda z: z, randn(20, 1).expand(5, 20, 1), series)
    assert deviations[run.log_likelihood.sum(0).argmax()] == 10


def of_white_noise(values, run=None, **keywords):
    """A run whose innovations have a variance of 2 if it is healthy."""
    observations = tl.Observation.series(values, 1.0, **keywords)
    return tl.assimilate(tl.ESRF(), torch.randn_like, run or randn(50, 1), observations)


def test_a_few_outliers_raise_no_alarm():
    values = 2**0.5 * randn(100)
    values[20::30] = 18
    assert of_white_noise(values).misfit.mean() > 4


def test_a_filter_that_recovers_and_is_lost_again_warns_again():
    run, counts = None, []
    for excess in (3, 3, 1, 3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = of_white_noise(excess * 2**0.5 * randn(100), run)
        counts.append(len(caught))
    assert counts == [1, 0, 0, 1]


def test_a_value_that_is_rejected_often_but_never_for_long_raises_no_alarm():
    values = randn(100)
    values[::4] = 50
    assert of_white_noise(values, gate=4).rejected.sum() == 25


def going_astray(count=8):
    """The first entry is lost from the start, the last never, and the others from cycle 150."""
    values = randn(300, count, 1)
    values[:, 0] += 6
    values[150:, 1:-1] += 6
    series = tl.Observation.series(values, 1.0)
    return tl.ESRF(), lambda z: 0.1 * torch.randn_like(z), randn(count, 20, 1), series


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), [str(w.message) for w in caught]


def test_the_warning_counts_all_that_diverged_and_a_later_run_remembers_them():
    run, (message,) = heard(lambda: tl.assimilate(*going_astray()))
    assert "7 of 8 entries" in message
    assert run.diverged.tolist() == [True] * 7 + [False]
    assert run.to_xarray()["diverged"].dims == ("batch",)
    assert torch.equal(tl.forecast(torch.sin, run, 1).diverged, run.diverged)
    _, (early, late) = heard(lambda: list(tl.cycle(*going_astray())))
    assert ("1 of 8" in early, "7 of 8" in late) == (True, True)


def test_a_daily_job_is_told_of_each_entry_that_is_newly_lost():
    letf, model, run, series = going_astray()
    run, first = heard(lambda: tl.assimilate(letf, model, run, series[:150]))
    _, second = heard(lambda: tl.assimilate(letf, model, run, series[150:]))
    assert ["1 of 8" in x for x in first] == ["7 of 8" in x for x in second] == [True]


@pytest.mark.parametrize(
    ("shape", "names"),
    [((3,), "(repeat 5)"), ((2, 3), "(repeat 5)"), ((3, 3), "((2, 2)), in repeats 3 to 5")],
)
def test_under_monte_carlo_a_warning_names_repeats(shape, names):
    def experiment(n, _):
        values = torch.zeros(1, *shape, 1)
        values.view(-1)[-1] = 99
        series = tl.Observation.series(values, 1.0)
        tl.assimilate(tl.ESRF(), torch.sin, randn(*shape, 9, 1), series)
        return {"x": torch.zeros(n)}

    assert names in heard(lambda: tl.monte_carlo(experiment, 6, block=3))[1][1]


def test_a_filter_that_strays_and_comes_back_is_let_off_unless_it_does_so_again_and_again():
    values = 2**0.5 * randn(300)
    values[110:140] = 7
    assert not of_white_noise(values).diverged
    values[170:195] = values[240:265] = 7
    with pytest.warns(tl.DivergenceWarning, match="innovations stay"):
        of_white_noise(values)


@pytest.mark.parametrize("gaps", [0, 3])
def test_a_wild_value_is_reported_though_it_is_the_first(gaps):
    with pytest.warns(tl.DivergenceWarning, match=f"value in cycle {gaps + 1} "):
        of_white_noise([np.nan] * gaps + [99.0])


@pytest.mark.parametrize("form", ["indices", "matrix", "function", "located"])
def test_a_sensor_is_followed_through_any_order_gaps_and_saved_runs(form, tmp_path):
    rng, run = np.random.default_rng(0), randn(2, 10, 6)
    layout, record, messages = tl.StateLayout(run[0], dims=["x"]), [], []
    for _ in range(36):
        places = rng.permutation(6)[:5]
        keywords = {
            "indices": {"operator": places},
            "matrix": {"operator": np.eye(6)[places]},
            "function": {"operator": lambda z, at=places: z[..., at], "locations": places},
            "located": {"operator": layout.at("state", x=places)},
        }[form]
        # In the second entry, each value is wrong now and then.
        values = 50.0 * np.stack([places == 3, np.arange(5) == rng.integers(5)])
        record.append(tl.Observation(values, 1.0, gate=4, **keywords))
    for k in range(0, 36, 12):
        given = tl.ESRF(), lambda z: z, run, record[k : k + 12]
        run, said = heard(lambda given=given: tl.assimilate(*given))
        torch.save(run, tmp_path / "run")
        run, messages = torch.load(tmp_path / "run", weights_only=True), messages + said
    assert run.diverged.tolist() == [True, False]
    (message,) = messages
    position, cycle = map(int, re.search(r"was value (\d+) in cycle (\d+)", message).groups())
    assert record[cycle - 1].value[0, position] == 50


def test_updates_below_rounding_are_reported_and_others_are_not():
    prior, values = randn(20, 1), randn(500, 1)

    def run(offset, dtype):
        series = tl.Observation.series(offset + values, 1.0)
        return tl.assimilate(tl.ESRF(), lambda z: z, (offset + prior).to(dtype), series)

    close(run(300, torch.float32).spread / run(101325, torch.float64).spread, 1, 0.01)
    with pytest.warns(tl.DivergenceWarning, match="component 0 have sunk below rounding"):
        run(101325, torch.float32)
