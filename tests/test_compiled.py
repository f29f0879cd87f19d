"""compile=True against eager runs. Only one test builds machine code, since that is slow."""

import shutil
from unittest import mock

import numpy as np
import pytest
import torch
from support import close, randn, seeded
from torch._dynamo.backends.debugging import aot_eager

import torch_letf as tl
from torch_letf.cycling.compiling import inductor


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that get compiled."""
    found = []

    def backend(graph, inputs):
        inductor.simplify_scans(graph)
        program = aot_eager(graph, inputs)
        found.append(graph)
        return program

    monkeypatch.setattr(inductor, "backend", backend)
    monkeypatch.setattr(inductor, "_FEW", 1)
    return found


def both(run, *given, **keywords):
    return [run(*given, compile=flag, generator=seeded(), **keywords) for flag in (True, False)]


def agree(found, expected, tol=1e-9):
    for name, value in vars(expected).items():
        torch.testing.assert_close(getattr(found, name), value, rtol=0, atol=tol, equal_nan=True)


def series(count, **keywords):
    values = randn(count, 2, 2)
    values[3], values[5, 0] = np.nan, np.nan
    return tl.Observation.series(values, 1 + torch.rand(count, 1, 2), operator=[0, 2], **keywords)


@pytest.mark.skipif(shutil.which("g++") is None, reason="there is no C++ compiler")
@pytest.mark.filterwarnings("error:compile=True")
def test_a_lorenz_run_is_one_loop_in_machine_code(monkeypatch):
    builder = mock.Mock(wraps=torch._inductor.compile)
    monkeypatch.setattr(torch._inductor, "compile", builder)
    monkeypatch.setattr(inductor, "_FEW", 1)
    model, start = tl.models.Lorenz63(), torch.tensor([1.5, -1.5, 25.5]) + randn(2, 3)
    _, observations = tl.simulate(model, start, 120, variance=8.0, operator=[0, 2])
    given = tl.ESRF(inflation=1.1), model, start[:, None] + randn(2, 8, 3), observations
    agree(*both(tl.assimilate, *given), 1e-6)
    ((graph, _, options),) = (call.args for call in builder.call_args_list)
    assert "scan" in graph.code
    assert any(node.target is inductor.store for x in graph.children() for node in x.graph.nodes)
    assert options["cpp_wrapper"]


def test_a_batch_of_one_with_a_constant_for_each_member_is_one_loop(graphs):
    model = tl.models.Lorenz63(steps=2, rho=28 + randn(6))
    observations = tl.Observation.series(randn(5, 1), 8.0, operator=[0])
    agree(*both(tl.assimilate, tl.ESRF(), model, randn(1, 6, 3), observations))
    assert ["scan" in graph.code for graph in graphs] == [True]


def test_a_models_masks_keep_their_meaning_in_a_loop(graphs):
    def model(z):
        odd = z.where(z < 1, np.inf).where(z > -1, np.nan).where(z.abs() > 0.1, -np.inf)
        some, every = odd.isfinite().any(-1)[..., None], odd.isfinite().all(-1)[..., None]
        return (2 * z.sin()).where(some, z.cos()) + every + z.round().all(-1)[..., None]

    agree(*both(tl.assimilate, tl.ESRF(), model, randn(3, 2, 6, 3), series(8)))
    assert ["scan" in graph.code for graph in graphs] == [True]


def test_a_series_is_one_program_with_the_same_draws(graphs, monkeypatch):
    monkeypatch.setattr("torch_letf.cycling.compiling.compiled._CYCLES_A_CALL", 4)

    def model(z):
        return z.view(-1, 3).sin().view(z.shape)

    agree(*both(tl.assimilate, tl.ESRF(jitter=0.3), model, randn(2, 6, 3), series(12)))
    assert ["scan" in graph.code for graph in graphs] == [True]


def test_times_inputs_gaps_and_a_lag_need_one_program(graphs):
    def model(z, t0, t1, u):
        return (z * (t1 - t0)).sin() + u

    observations = [*series(8)[:6], None, *series(8)[:3]]
    timing = {"times": np.arange(10.0) ** 1.3, "inputs": randn(10, 3), "lag": 2}
    letf = tl.EnKF(localization=tl.Localization(1))
    agree(*both(tl.smooth, letf, model, randn(2, 6, 3), observations, **timing))
    assert len(graphs) == 1


@pytest.mark.filterwarnings("ignore:.*innovations stay:torch_letf.DivergenceWarning")
def test_a_crash_keeps_its_flag_and_its_warning(graphs):
    def model(z):
        return (z + 1).where(z[..., 1:2] < 4, np.nan)

    ensemble = randn(2, 6, 3) / 9
    ensemble[1, :, 1] -= 50
    with pytest.warns(tl.ConvergenceWarning, match=r"1 of 2 entries \(0\)") as caught:
        found, expected = both(tl.assimilate, tl.NETF(jitter=0.1), model, ensemble, series(9))
    agree(found, expected)
    assert [w.category for w in caught].count(tl.ConvergenceWarning) == 2
    assert graphs
    assert found.converged[:3].all()


def test_a_member_is_replaced_and_gradients_pass(graphs):
    gain = torch.tensor(0.9).double().requires_grad_()

    def model(z, crash):
        return (gain * z).where(crash[:, None] == 0, np.nan)

    crashes = torch.zeros(6, 6)
    crashes[4, 1] = 1
    given = tl.ESRF(replace_failed=True), model, randn(2, 6, 3), series(6)
    found, expected = both(tl.assimilate, *given, inputs=crashes)
    agree(found, expected)
    close(*[torch.autograd.grad(run.log_likelihood.sum(), gain)[0] for run in (found, expected)])


def test_a_network_and_an_option_that_is_a_module_are_compiled_with_their_gradients(graphs):
    class Inflation(torch.nn.Linear):
        def forward(self, forecast, observation):
            return 1 + super().forward(forecast.std(-2))[..., 0].sigmoid()

    network = tl.networks.Perceptron(randn(9, 3), width=2, depth=1)
    torch.nn.init.normal_(network.last.weight)
    letf = tl.Learned(tl.ESRF(inflation=Inflation(3, 1)), network).double()
    runs = both(tl.assimilate, letf, torch.sin, randn(2, 6, 3).requires_grad_(), series(6))
    agree(*runs)
    slopes = [torch.autograd.grad(run.mean.sum(), list(letf.parameters())) for run in runs]
    torch.testing.assert_close(*slopes)
    assert graphs


def test_looking_back_compiles_the_model_alone(graphs):
    given = tl.Tempered(tl.ESRF(), 2), tl.models.Lorenz63(steps=3), randn(2, 6, 3), series(6)
    agree(*both(tl.assimilate, *given, lookback=2))
    assert len(graphs) == 1


def test_a_lorenz_models_constant_gets_its_gradient(graphs):
    model = tl.models.Lorenz63(steps=2, rho=torch.nn.Parameter(torch.tensor(27.0).double()))
    runs = both(tl.assimilate, tl.ESRF(), model, randn(2, 6, 3), series(6)[:2], lookback=1)
    close(*[torch.autograd.grad(run.log_likelihood.sum(), model.rho)[0] for run in runs])
    assert len(graphs) <= 2  # The first ensemble has no gradient of its own.


@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
def test_anomalies_whose_squares_overflow_are_left_to_an_eager_step(graphs):
    values, variances = randn(6, 1).float(), torch.ones(6, 1).float()
    variances[3] = 1e-40
    observations = tl.Observation.series(values, variances, operator=[0])
    found, expected = both(tl.assimilate, tl.ESRF(), torch.sin, randn(6, 3).float(), observations)
    agree(found, expected, 1e-5)
    close(found.mean[3, 0], values[3, 0], 1e-6)
    assert graphs


def test_an_interrupt_or_error_that_machine_code_loses_is_raised_again():
    lost = RuntimeError('aoti_torch_call_dispatcher("torch_letf::patch", "") API call failed')
    program = inductor.Program(lambda: None, tl.ESRF())
    program._function = mock.Mock(side_effect=[lost, 1, RuntimeError("its own"), lost, lost])
    with pytest.raises(KeyboardInterrupt):
        program()
    with pytest.raises(RuntimeError, match="its own"):
        program()
    with pytest.warns(UserWarning, match="the run is eager"):
        assert program() is None


def test_without_a_compiler_it_warns_and_runs_eagerly(monkeypatch):
    def no_compiler(*_):
        raise OSError("no C++ compiler")

    monkeypatch.setattr(inductor, "backend", no_compiler)
    with pytest.warns(UserWarning, match=r"the run is eager \(no C\+\+ compiler"):
        agree(*both(tl.assimilate, tl.ESRF(), torch.sin, randn(2, 6, 3), series(8)))


@pytest.mark.filterwarnings("error:compile=True")
def test_torchs_own_switches_make_the_run_eager(graphs):
    switches = (
        mock.patch.dict("os.environ", TORCHDYNAMO_DISABLE="1"),
        torch._dynamo.config.patch(disable=True),
        mock.patch.object(torch._dynamo.eval_frame._stance, "stance", "force_eager"),
    )
    for switch in switches:
        with switch:
            agree(*both(tl.assimilate, tl.ESRF(), torch.sin, randn(2, 6, 3), series(8)))
    with mock.patch("torch.__version__", "2.4.0"), pytest.warns(UserWarning, match="found 2.4.0"):
        agree(*both(tl.assimilate, tl.ESRF(), torch.sin, randn(2, 6, 3), series(8)))
    assert not graphs


def test_strides_are_checked_if_the_user_has_an_operator(monkeypatch):
    @torch.library.custom_op("user::step", mutates_args=())
    def step(z: torch.Tensor) -> torch.Tensor:
        return z.sin().T.contiguous().T

    step.register_fake(torch.empty_like)
    monkeypatch.setattr(torch._inductor, "compile", lambda graph, inputs, options: options)
    for model, checked in ((step, True), (torch.sin, False)):
        graph = torch.fx.experimental.proxy_tensor.make_fx(lambda z: model(z))(randn(2, 3))  # noqa: B023
        assert inductor.backend(graph, [])["size_asserts"] == checked


def test_resampling_keeps_its_gradient_where_the_members_have_none(graphs):
    variance, z, values = torch.tensor(1.0).requires_grad_(), randn(2, 8, 1), randn(5, 2, 1)
    runs = both(tl.assimilate, tl.SIR(), torch.sin, z, tl.Observation.series(values, variance))
    close(*[torch.autograd.grad(run.log_likelihood.sum(), variance)[0] for run in runs], 1e-6)
    assert graphs
