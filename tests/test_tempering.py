"""Tempered, and the two other filters that calibration leans on."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.stats import norm
from support import close, problem, randn, relative_error, seeded

import torch_letf as tl

TIMES = np.linspace(0.2, 3, 12)


def decay(z):
    z = np.asarray(z)
    return np.exp(z[..., :1] - np.exp(z[..., 1:2]) * TIMES) + 0.2 * z[..., 2:]


@pytest.mark.parametrize("steps", [1, 5, [0.1, 0.2, 0.7], None])
@pytest.mark.parametrize("errors", [{"variance": 0.01}, {"covariance": [[0.1, 0.05], [0.05, 0.2]]}])
def test_on_a_linear_problem_any_steps_are_one_kalman_update(steps, errors):
    ensemble, observation = (
        problem(3)[0],
        tl.Observation(randn(3, 2), **errors, operator=randn(2, 3)),
    )
    found, once = (
        x.analyse(ensemble, observation) for x in (tl.Tempered(tl.ESRF(), steps), tl.ESRF())
    )
    close(found.ensemble, once.ensemble)
    close(found.log_likelihood, once.log_likelihood)


def test_a_sharp_nonlinear_problem_gets_the_posterior_of_mcmc():
    rng, truth = np.random.default_rng(0), np.array([0.5, -0.3, 0.4])
    y = decay(truth) + 0.01 * rng.normal(size=12)

    def log_posterior(z):
        return -(((decay(z) - y) / 0.01) ** 2).sum(1) / 2 - ((z / 0.5) ** 2).sum(1) / 2

    chains = truth + 0.01 * rng.normal(size=(2000, 3))
    for _ in range(400):  # Metropolis, with steps along the differences of other chains.
        proposed = chains + 0.7 * (rng.permutation(chains) - rng.permutation(chains))
        accept = np.log(rng.random(2000)) < log_posterior(proposed) - log_posterior(chains)
        chains[accept] = proposed[accept]
    prior, observation = 0.5 * randn(400, 3), tl.Observation(y, 0.01**2, operator=decay)
    found, once = (x(prior, observation).numpy() for x in (tl.Tempered(tl.ESRF()), tl.ESRF()))
    close((found.mean(0) - chains.mean(0)) / chains.std(0), 0, 0.3)
    close(found.std(0) / chains.std(0), 1, 0.15)
    assert (once.std(0) / chains.std(0)).max() > 2


def test_the_simulator_runs_once_a_step_and_may_crash():
    calls = []

    def simulator(z):
        calls.append(len(z))
        return np.where(np.arange(len(z))[:, None] == len(calls), np.nan, decay(z))

    observation = tl.Observation(decay([0.5, -0.3, 0.4]), 0.05**2, operator=simulator)
    found = tl.Tempered(tl.ESRF(), 6, replace_failed=True).analyse(0.5 * randn(60, 3), observation)
    assert (len(calls), int(found.replaced.sum()), bool(found.converged)) == (6, 6, True)
    close(found.ensemble.mean(0), [0.5, -0.3, 0.4], 0.2)


def test_an_entry_at_max_steps_finishes_the_likelihood_and_is_flagged():
    ensemble, observation = randn(2, 30, 3), tl.Observation(randn(3), [[100.0], [1e-6]])
    with pytest.warns(tl.ConvergenceWarning, match="max_steps"):
        found = tl.Tempered(tl.ESRF(), max_steps=3).analyse(ensemble, observation)
    assert found.converged.tolist() == [True, False]
    close(found.ensemble, tl.ESRF()(ensemble, observation), 1e-7)


def test_inner_options_act_in_every_step_and_outer_ones_once():
    ensemble, vague = randn(9, 2), tl.Observation([0, 0], 1e30)
    found = tl.Tempered(tl.ESRF(inflation=2), 3, inflation=5)(ensemble, vague)
    close(found.std(0), 40 * ensemble.std(0))


def test_a_long_call_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("torch_letf.core.progress._PATIENCE", 0)
    tl.Tempered(tl.ESRF(), 3, progress=True)(*problem())
    assert "of the likelihood" in capsys.readouterr().err


@pytest.mark.parametrize("errors", [{"variance": [0.5, 2]}, {"covariance": [[1, 0.6], [0.6, 1]]}])
def test_the_enkf_has_the_kalman_mean_and_on_average_its_covariance(errors):
    ensemble, observation = problem()[0], tl.Observation([1, 0], **errors, operator=[0, 1])
    expected = tl.ESRF()(ensemble, observation)
    hybrid = tl.Hybrid(tl.NETF(), tl.EnKF(), alpha=0)
    for letf in (tl.EnKF(), hybrid, tl.Tempered(tl.EnKF(), 1)):
        found = letf(ensemble.expand(3000, -1, -1), observation)
        close(found.mean(1) - expected.mean(0), 0)
        anomalies = found - expected.mean(0)
        assert relative_error((anomalies.mT @ anomalies).mean(0) / 11, expected.T.cov()) < 0.03


@pytest.mark.parametrize(("observed", "certainty", "far"), [(2, True, 4), (12, 2.0, 2), (3, 1, 0)])
def test_adaptive_inflation_minimises_the_dual_cost(observed, certainty, far):
    ensemble, y, M = randn(8, 12), far * randn(observed), 8
    mean = ensemble.mean(0)
    u, s, _ = np.linalg.svd((ensemble - mean).numpy()[:, :observed].T / 0.5**0.5, False)
    d = u.T @ (y - mean[:observed]).numpy() / 0.5**0.5
    p = ((M - 1) / (np.pad(s, (0, M - len(s))) ** 2 + M - 1)).mean()
    mode = ((M + 1) / M / (M / (M - 1))) ** (p / 2)
    e, c = certainty * (M + 1) / M / mode, certainty * M / (M - 1) * mode

    def cost(x):
        return (d**2 / (x**2 * s**2 + M - 1)).sum() + e / x**2 + c * np.log(x**2)

    factor = minimize_scalar(cost, bounds=(0.3, 10), options={"xatol": 1e-10}).x
    observation = tl.Observation(y, 0.5, operator=slice(observed))
    expected = tl.ESRF()(mean + factor * (ensemble - mean), observation)
    close(tl.ESRF(adaptive_inflation=certainty)(ensemble, observation), expected, 1e-6)


@pytest.mark.parametrize("letf", [tl.ESRF(adaptive_inflation=True), tl.ESRF("random"), tl.EnKF()])
def test_many_more_parameters_than_members_move_as_each_would_alone(letf):
    ensemble, observation = randn(6, 40), tl.Observation(randn(4), 0.1, operator=slice(4))
    found, alone = (letf(z, observation, generator=seeded()) for z in (ensemble, ensemble[:, :6]))
    close(found[:, :6], alone)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_shares_and_fits_are_those_of_the_steps(simulated, correlation):
    ensemble, matrix, y = randn(2, 8, 12), randn(10, 12), randn(10) / 3
    errors = 4 * (correlation + (1 - correlation) * torch.eye(10).double())
    operator = (lambda z: z @ matrix.T) if simulated else matrix
    given = ensemble, tl.Observation(y, covariance=errors, operator=operator)
    found = tl.Tempered(tl.ESRF(), [0.1, 0.2, 0.7]).analyse(*given)
    close(found.shares, [[0.1, 0.2, 0.7]] * 2)
    for step, share in enumerate([0.1, 0.3, 1.0]):
        after = tl.ESRF()(ensemble, tl.Observation(y, covariance=errors / share, operator=matrix))
        left = after.mean(1) @ matrix.T - y
        close(found.fits[:, step], (left @ errors.inverse() * left).mean(1))
    assert tl.Tempered(tl.ESRF(), 1).analyse(*given).fits.isnan().all() == simulated
    assert tl.ESRF().analyse(*problem()).fits is None


def test_an_entry_that_ends_early_keeps_its_last_fit():
    observation = tl.Observation([0.5], [[100.0], [1e-3]], operator=[0])
    found = tl.Tempered(tl.ESRF()).analyse(randn(2, 30, 2), observation)
    assert found.shares[0, -1] == 0
    expected = (found.ensemble.mean(1)[:, 0] - 0.5) ** 2 / observation.variance[:, 0]
    close(found.fits[:, -1], expected)


def test_a_result_that_misses_what_a_linear_update_would_fit_is_reported():
    def fitted(letf, size, value, function):
        observation = tl.Observation(value, 1e-4, operator=lambda z: function(z).mean(-1, True))
        found = letf.analyse(randn(40, size), observation)
        return found.fits[-1] / ((function(found.ensemble).mean() - value) ** 2 / 1e-4)

    local = tl.Tempered(tl.ESRF(localization=tl.CorrelationLocalization()), 4)
    with pytest.warns(tl.DivergenceWarning, match="errors off"):
        close(fitted(local, 50, 0.4, lambda z: z), 1, 0.2)
    with pytest.warns(tl.DivergenceWarning, match="errors off"):
        fitted(tl.Tempered(tl.ESRF(), 2), 1, 3.0, lambda z: (2 * z).exp())
    with pytest.warns(tl.DivergenceWarning, match="give the bounds to the filter inside"):
        fitted(tl.Tempered(tl.ESRF(), 4, bounds=(0, 1)), 1, 1.5, lambda z: z)


@pytest.mark.filterwarnings("error")
def test_a_reading_that_conflicts_with_the_others_is_named_or_rejected():
    prior, y = 0.5 * randn(100, 3), decay([0.5, -0.3, 0.4]) + 0.01 * randn(12).numpy()

    def fitted(shift, **gate):
        given = tl.Observation(y + shift * (np.arange(12) == 5), 1e-4, operator=decay, **gate)
        return tl.Tempered(tl.ESRF()).analyse(prior, given)

    assert fitted(0).fits[-1] < 2
    with pytest.warns(tl.DivergenceWarning, match="value 5 is 2. ?.* errors off"):
        fitted(0.3)
    emulator = torch.nn.Linear(3, 12).double()  # Its weights make autograd record.
    with pytest.warns(tl.DivergenceWarning, match="errors off"):
        tl.Tempered(tl.ESRF(), 2)(prior, tl.Observation(y, 1e-4, operator=emulator))
    with warnings.catch_warnings(action="ignore"):
        found = fitted(0.3, gate=4)
    assert found.rejected.tolist() == [index == 5 for index in range(12)]
    close((found.ensemble - fitted(0).ensemble).mean(0) / found.ensemble.std(0), 0, 2)


class Simulator:
    """It has noise of its own, a member that always crashes, and mishaps in some calls."""

    def __init__(self, killed=None, outage=None):
        self.calls, self.killed, self.outage = 0, killed, outage

    def __call__(self, z):
        self.calls += 1
        if self.calls == self.killed:
            raise KeyboardInterrupt
        found = decay(z) + 1e-3 * randn(len(z), 12).numpy()
        found[: 30 if self.calls == self.outage else 1] = np.nan
        return found


def calibrated(simulator, path=None, prior=0.5, shift=0, **options):
    letf = tl.Tempered(tl.EnKF(), **{"steps": 5} | options, replace_failed=True, checkpoint=path)
    observation = tl.Observation(decay([0.5, -0.3, 0.4]) + shift, 0.05**2, operator=simulator)
    return letf.analyse(prior * torch.randn(40, 3, generator=seeded()).double(), observation)


@pytest.mark.parametrize("killed", [1, 2, 5])
def test_a_checkpoint_goes_on_where_it_was_killed_with_the_same_draws(killed, tmp_path):
    path, expected = tmp_path / "new" / "fit", calibrated(Simulator())
    torch.manual_seed(0)
    with pytest.raises(KeyboardInterrupt) as caught:
        calibrated(Simulator(killed), path)
    close(getattr(caught.value, "share", 0), (killed - 1) / 5)
    for calls in (6 - killed, 0):
        torch.manual_seed(1)
        found = calibrated(simulator := Simulator(), path)
        assert simulator.calls == calls
        for name in ("ensemble", "log_likelihood", "fits"):
            close(getattr(found, name), getattr(expected, name), 0)
    assert torch.load(path, weights_only=True)["format"] == 1


def test_an_outage_keeps_the_steps_before_it_and_is_tried_anew(tmp_path):
    with pytest.warns(tl.ConvergenceWarning, match="in step 5.*keeps the steps"):
        found = calibrated(Simulator(outage=5), tmp_path)
    assert not found.converged
    close(found.shares, [0.2] * 4 + [0])
    torch.manual_seed(0)
    with pytest.raises(KeyboardInterrupt) as caught:
        calibrated(Simulator(killed=5))
    close(found.ensemble[1:], caught.value.ensemble)
    assert calibrated(simulator := Simulator(), tmp_path).converged
    assert simulator.calls == 1


def test_a_checkpoint_of_something_else_is_refused_and_left_alone(tmp_path):
    calibrated(Simulator(), path := tmp_path / "fit")
    stored = path.read_bytes()
    for other, words in (
        ({"prior": 1}, "prior"),
        ({"shift": 1}, "data"),
        ({"steps": 6}, "settings"),
    ):
        with pytest.raises(ValueError, match=f"other {words}"):
            calibrated(Simulator(), path, **other)
    assert path.read_bytes() == stored
    path.write_bytes(stored[:-100])
    with pytest.raises(ValueError, match="damaged"):
        calibrated(Simulator(), path)


def test_a_checkpoint_notices_a_setting_that_moves_one_component_of_many(tmp_path):
    prior, places = randn(8, 500), 10.0 * torch.arange(500)

    def calibrate():
        letf = tl.Tempered(tl.ESRF(localization=tl.Localization(1, places)), 2, checkpoint=tmp_path)
        return letf(prior, tl.Observation(0.5, 0.1, operator=lambda z: z[:, :1], locations=[0]))

    calibrate()
    places[77] = 0.1
    with pytest.raises(ValueError, match="other settings"):
        calibrate()


def test_a_checkpoint_knows_its_labels_and_points_and_serves_one_analysis(tmp_path):
    layout = tl.StateLayout(prior := randn(8, 2), dims=["x"])
    simulator = tl.per_member(lambda z: pd.Series(z, ["a", "b"]))
    labelled = [
        tl.Observation(pd.Series([1, 0], [*x]), 1, operator=simulator) for x in ("ab", "ba")
    ]
    placed = [tl.Observation(1, 1, operator=layout.at("state", x=x)) for x in (0, 1)]
    for name, (one, other) in {"labelled": labelled, "placed": placed}.items():
        letf = tl.Tempered(tl.ESRF(), 2, checkpoint=tmp_path / name)
        close(letf(prior, one), letf(prior, one), 0)
        with pytest.raises(ValueError, match="other data"):
            letf(prior, other)
    with pytest.raises(ValueError, match="serves one analysis, and a run"):
        tl.assimilate(letf, torch.sin, prior, placed[:1])


def test_a_value_that_a_later_step_rejects_costs_that_steps_share_of_one_at_the_gate():
    prior, h = 10 * randn(20, 1), np.linspace(-3, 3, 6001)
    observation = tl.Observation([0.0, 20.0], [0.01, 1.0], operator=[0, 0], gate=4)
    with pytest.warns(tl.DivergenceWarning, match="rejected value 1 only after"):
        found = tl.Tempered(tl.ESRF(), 2).analyse(prior, observation)

    precise, far = norm.pdf(0, h, 0.1), norm.pdf(20, h, 1)
    halfway = norm.pdf(h, prior.mean(), prior.std()) * np.sqrt(precise * far)
    deviation = (np.cov(h, aweights=halfway, ddof=0) + 1) ** 0.5
    at_the_gate = norm.logpdf(4 * deviation, 0, deviation)
    evidence = (halfway * np.sqrt(precise)).sum() * (h[1] - h[0])
    close(found.log_likelihood, np.log(evidence) + at_the_gate / 2, 1e-6)


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_notices_a_simulator_with_other_code_or_numbers(tmp_path):
    layout, calls = tl.StateLayout({"x": randn(8, 1)}), 0

    def scaled(factor):
        def simulator(z):
            nonlocal calls
            calls += 1
            return factor * z

        return simulator

    def wrapped(factor):
        return layout.operator(tl.per_member(lambda fields: scaled(factor)(fields["x"])))

    prior, emulators = randn(8, 1), [torch.nn.Linear(1, 1).requires_grad_(False) for _ in "ab"]
    pairs = [(lambda z: 2 * z, lambda z: 3 * z), (lambda z: z.sin(), lambda z: z.tanh()), emulators]
    pairs += [(scaled(1), scaled(2)), (wrapped(np.ones(1)), wrapped(np.full(1, 2)))]
    for number, (one, other) in enumerate(pairs):
        letf = tl.Tempered(tl.ESRF(), 3, checkpoint=tmp_path / str(number))
        for _ in range(2):
            letf(prior, tl.Observation(0.5, 1.0, operator=one))
        with pytest.warns(UserWarning, match="other code or numbers"):
            letf(prior, tl.Observation(0.5, 1.0, operator=other))


def test_two_steps_that_fit_are_seldom_doubted():
    def curve(z):
        return (0.3 * z[..., :1] - (0.3 * z[..., 1:] - 0.5).exp() * torch.linspace(0, 4, 12)).exp()

    values = curve(randn(300, 2)) + 0.01 * randn(300, 12)
    given = randn(300, 50, 2), tl.Observation(values, 0.01**2, operator=curve)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = tl.Tempered(tl.ESRF(), 2)(*given)
    poor = ((values - curve(found).mean(1)) / 0.01).square().mean(1) > 3.3
    assert sum(int(str(w.message).split(" in ")[1].split()[0]) for w in caught) < poor.sum() + 9


SOURCES = [
    "def s(z, *, k=@): return k * z",
    "k = pd.DataFrame({'a': [@], 'b': 'text'})\ndef s(z): return k.a[0] * z",
    "k = xr.Dataset({'a': ('x', [@])})\ndef s(z): return k.a.item() * z",
    "k = sparse.csr_matrix([[@]])\ndef s(z): return k[0, 0] * z",
    "k = pd.Timestamp(2024, 3, @)\ndef s(z): return k.day * z",
    "k = pd.Timedelta(days=@).to_pytimedelta()\ndef s(z): return k.days * z",
    "k = pd.Period('2024-0@')\ndef s(z): return k.month * z",
    "k = pd.Timestamp(2024, 3, @).asm8\ndef s(z): return pd.Timestamp(k).day * z",
    "k = pd.Series(1.0, pd.to_datetime(['2024-03-0@']))\ndef s(z): return k.index[0].day * z",
    "k = pd.Series(pd.to_datetime(['2024-03-0@']))\ndef s(z): return k[0].day * z",
    "class K: k = @\ndef s(z): return K.k * z",
    "class K: __slots__ = 'k'\nk = K(); k.k = @.0\ndef s(z): return k.k * z",
    "class A:\n def h(self, z): return @ * z\n"
    "class B(A):\n n = 0\n def __call__(self, z): B.n += 1; return self.h(z)\ns = B()",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", SOURCES)
def test_a_checkpoint_notices_a_number_wherever_the_simulator_keeps_it(source, tmp_path):
    def made(number):
        exec(source.replace("@", number), names := {"pd": pd, "xr": xr, "sparse": sparse} | main)
        return tl.Observation(0.5, 1.0, operator=names["s"])

    main, prior = {"__name__": "__main__"}, randn(8, 1)
    letf, first = tl.Tempered(tl.ESRF(), 2, checkpoint=tmp_path), made("2")
    for same in (first, first, made("2")):
        letf(prior, same)
    with pytest.warns(UserWarning, match="other code or numbers"):
        letf(prior, made("3"))
