"""capturable=True against the default, and under the tools that only it can take."""

import pytest
import torch
from support import close, moments, problem, randn, relative_error, seeded
from torch.distributions import MultivariateNormal
from torch.utils._python_dispatch import TorchDispatchMode

import torch_letf as tl

RING = tl.Localization(1.5, period=4)
FIVE = {
    "etpf": lambda **o: tl.ETPF(tl.Sinkhorn(10), **o),
    "second-order": lambda **o: tl.SecondOrderETPF(tl.Sinkhorn(10), **o),
    "netf": tl.NETF,
    "esrf": tl.ESRF,
    "hybrid": lambda **o: tl.Hybrid(tl.SecondOrderETPF(tl.Sinkhorn(10)), **o),
}
FILTERS = FIVE | {
    "netf-symmetric": lambda **o: tl.NETF("symmetric", **o),
    "netf-random": lambda **o: tl.NETF("random", **o),
    "enkf": tl.EnKF,
    "esrf-random": lambda **o: tl.ESRF("random", **o),
    "sir": lambda localization=None, **o: tl.SIR(**o),
    "hybrid-ess": lambda **o: tl.Hybrid(tl.NETF(), target_ess=0.8, **o),
    "tempered": lambda **o: tl.Tempered(tl.ESRF(**o), 2),
    "learned": lambda **o: tl.Learned(tl.NETF(**o), lambda f, a, _: a.lerp(f, 0.1)),
}
SPREAD = {"inflation": 1.05, "rejuvenation": 0.2, "relaxation": 0.2, "jitter": 0.1}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.launches = set(), 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.names.add(function.namespace)
        self.launches += not function.is_view
        return function(*arguments, **keywords or {})


class Layer(torch.nn.Module):
    def __init__(self, letf):
        super().__init__()
        self.letf = letf

    def forward(self, z, y):
        found = self.letf.analyse(z, tl.Observation(y, 1.5, operator=[0, 2]))
        return found.ensemble, found.log_likelihood, found.converged


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("options", [{}, {"localization": RING, **SPREAD}], ids=["plain", "all"])
@pytest.mark.parametrize("members", [4, 12])
def test_results_and_gradients_are_the_defaults(name, options, members):
    z, y = problem(3, members=members, components=4)[0].requires_grad_(), randn(3, 4)
    y[1, 0] = y[2] = torch.nan

    def results(**mode):
        observation = tl.Observation(y, 4.0, gate=9)
        found = FILTERS[name](**options, **mode).analyse(z, observation, generator=seeded())
        loss = found.ensemble.sin().sum() + found.log_likelihood.sum()
        return found, torch.autograd.grad(loss, z)[0]

    (found, gradient), (expected, right) = results(capturable=True), results()
    assert found.converged.all()
    assert torch.equal(found.ensemble[2], z[2])
    close(found.ensemble, expected.ensemble, 2e-2 if name in FIVE else 1e-4)
    close(found.log_likelihood, expected.log_likelihood, 1e-6)
    assert relative_error(gradient, right) < 0.05  # The worst entry.


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("options", [{}, {"localization": RING, **SPREAD}], ids=["plain", "all"])
def test_it_reads_no_number_and_so_runs_on_meta_tensors(name, options):
    z = torch.empty(2, 8, 4, device="meta", requires_grad=True)
    with Operators() as used:
        found = Layer(FILTERS[name](capturable=True, **options))(
            z, torch.empty(2, 2, device="meta")
        )
        (found[0].sum() + found[1].sum()).backward()
    assert z.grad.shape == z.shape
    assert used.names == {"aten"}


@pytest.mark.parametrize(("name", "most"), [("second-order", 300), ("esrf", 100)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_launches_are_few(name, most, dtype):
    letf, z = FIVE[name](capturable=True), randn(4, 30, 3).to(dtype)
    observation = tl.Observation(z[:, 0], 8.0)
    with Operators() as used:
        letf(z, observation)
    assert used.launches <= most


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:There is a performance drop")
@pytest.mark.parametrize("name", [*FIVE, "hybrid-ess", "netf-symmetric"])
def test_every_kind_of_derivative_is_right(name):
    layer, y = Layer(FILTERS[name](capturable=True)), randn(2).requires_grad_()
    z = problem(members=6, components=4)[0].requires_grad_()

    def function(z, y):
        return layer(z, y)[:2]

    assert torch.autograd.gradcheck(function, (z, y), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, (z, y), fast_mode=True)

    def loss(y):
        return function(z, y)[0].sin().sum()

    close(
        torch.func.hessian(loss)(y),
        torch.autograd.functional.hessian(loss, y, vectorize=True),
        1e-6,
    )


def check_curvature(function):
    zero, step = torch.zeros((), dtype=torch.float64), 1e-4
    expected = (function(zero + step) + function(zero - step) - 2 * function(zero)) / step**2
    close(torch.autograd.functional.hessian(function, zero), expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "options", "variance"),
    [
        ("esrf", {"relaxation": 0.5}, 1.0),
        ("esrf", {"localization": tl.CorrelationLocalization(1.0)}, 1.0),
    ],
)
def test_second_derivatives_survive_no_spread_and_full_correlation(name, options, variance):
    z, letf = randn(4, 8, 3), FIVE[name](capturable=True, **options)
    z[..., 2] = 1
    observation = tl.Observation([0.5, 0.1], variance, operator=[0, 1])
    check_curvature(lambda t: letf(z * (1 + t), observation, generator=seeded()).sin().sum())


def test_relaxing_a_collapsed_analysis_has_a_finite_hessian():
    letf, z = tl.NETF(relaxation=0.5, capturable=True), randn(4, 8, 3)
    observation = tl.Observation([0.5, 0.1], 1e-5, operator=[0, 1])
    found = torch.autograd.functional.hessian(lambda t: letf(z * t, observation).sum(), randn(1))
    assert found.isfinite().all()


@pytest.mark.parametrize("lag", [0, 1])
def test_a_smoothed_spread_and_an_error_have_second_derivatives_at_zero(lag):
    z, series = randn(8, 2), tl.Observation.series(torch.ones(3, 1), 1.0, operator=[0])
    z[:, 1] = 0

    def loss(t, lag=lag):
        run = tl.smooth(tl.ESRF(capturable=True), lambda z: z * (1 + t), z, series, lag=lag)
        return run.spread.sum() + tl.metrics.rmse(run.mean[:, 1:], torch.zeros(3, 1)).sum()

    check_curvature(loss)
    with pytest.raises(NotImplementedError, match="lag="):
        check_curvature(lambda t: loss(t, None))


@pytest.mark.parametrize(("shape", "variance"), [((20, 3), 1.0), ((20, 40), 1.0), ((5, 8), 0.02)])
def test_the_optimal_netf_has_the_defaults_gradient_in_float32_at_any_ess(shape, variance):
    z, observation = randn(20, *shape), tl.Observation([0.5, 0.1], variance, operator=[0, 1])

    def gradient(z, **mode):
        return torch.func.grad(lambda z: tl.NETF(**mode)(z, observation).sin().sum())(z).double()

    assert relative_error(gradient(z.float(), capturable=True), gradient(z)) < 1e-5


@pytest.mark.parametrize("variance", [[1e-16] * 2, [1e-30] * 2, [1e-20, 1e-18, *[1.0] * 8]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nearly_exact_values_have_the_right_likelihood(variance, dtype):
    z, y = randn(8, len(variance)).requires_grad_(), torch.linspace(-1, 1, len(variance)).double()
    variance = torch.tensor(variance).double()
    found = tl.ESRF(capturable=True).analyse(z.to(dtype), tl.Observation(y, variance))
    expected = MultivariateNormal(z.mean(0), z.T.cov() + variance.diag()).log_prob(y)
    assert not found.converged
    assert torch.autograd.grad(found.ensemble.sum(), z, retain_graph=True)[0].isfinite().all()
    close(found.log_likelihood.double(), expected, 1e-4)
    gradients = [torch.autograd.grad(x, z)[0] for x in (found.log_likelihood, expected)]
    assert relative_error(*gradients) < 1e-3


def test_a_run_has_a_hessian():
    z, series = randn(20, 1), tl.Observation.series(torch.ones(3, 1), 1.0)

    def score(shift):
        run = tl.assimilate(tl.ESRF(capturable=True), lambda z: z, z + shift, series)
        return run.log_likelihood.sum()

    close(torch.autograd.functional.hessian(score, randn(1)[0]), -3 / (1 + 3 * z.var()))


@pytest.mark.parametrize("name", [*FIVE, "enkf", "sir"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore::torch_letf.DivergenceWarning")
def test_hard_problems_are_finite_and_right_or_flagged(name, dtype):
    z, variance = randn(8, 12, 3), torch.tensor([1e-2, 1e-4, 1e-9, 1e-20, 1, 1, 1, 1]).double()
    z[4], z[5, 6:], z[6, :, 1], z[7, :, 2] = z[4, 0], z[5, :6], 2.0, 1e-4 * z[7, :, 2]
    observation = tl.Observation(randn(8, 2), variance[:, None], operator=[0, 1])
    given = z.to(dtype).requires_grad_()
    found = FILTERS[name](capturable=True).analyse(given, observation, generator=seeded())
    assert torch.autograd.grad(found.ensemble.sum(), given)[0].isfinite().all()
    assert found.ensemble.isfinite().all()
    assert found.converged[[0, 4, 6, 7]].all()
    if name in ("second-order", "netf", "esrf"):
        expected = FILTERS[name]()(z.detach(), observation)
        for pair in zip(moments(found.ensemble.double()), moments(expected), strict=True):
            close(*[x[found.converged] for x in pair], 1e-2)


@pytest.mark.parametrize(
    "solvers", [{"transport": tl.Sinkhorn(iterations=1)}, {"riccati": tl.Riccati(iterations=1)}]
)
def test_too_few_iterations_are_flagged_and_a_run_warns(solvers):
    letf, (z, _) = tl.SecondOrderETPF(**solvers, capturable=True), problem(2, members=30)
    observation = tl.Observation([[1.5], [torch.nan]], 0.3, operator=[0])
    assert letf.analyse(z, observation).converged.tolist() == [False, True]
    with pytest.warns(tl.ConvergenceWarning, match=r"1 of 2 entries \(0\).*more iterations"):
        tl.assimilate(letf, lambda z: z, z, [observation])
    letf.capturable = None
    with pytest.warns(tl.ConvergenceWarning, match="hit its iterations"):
        letf(z, observation)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_iterations_reach_the_exact_solution(dtype):
    z, w = problem(4)[0], randn(4, 12).exp()
    w[0, :5] = 0
    plan = tl.Sinkhorn(40, iterations=300)(z.to(dtype), w)
    close(plan, tl.Sinkhorn(40, 1e-13)(z, w), 1e-4)
    close(tl.Riccati(iterations=60)(plan, w), tl.Riccati(1e-8)(plan.double(), w), 1e-2)


@pytest.mark.parametrize(
    ("letf", "words"),
    [
        (tl.ETPF(capturable=True), "Exact"),
        (tl.ETPF(tl.GeomLoss(), capturable=True), "GeomLoss"),
        (tl.SecondOrderETPF(riccati=tl.EulerRiccati(), capturable=True), "EulerRiccati"),
        (tl.Hybrid(tl.NETF(fused=True), capturable=True), "fused"),
        (tl.Hybrid(tl.NETF(capturable=False), capturable=True), "capturable=False"),
        (tl.ESRF(adaptive_inflation=True, capturable=True), "adaptive_inflation"),
        (tl.ESRF(bounds=(0, 1), capturable=True), "bounds"),
        (tl.NETF(replace_failed=True, capturable=True), "replace_failed"),
        (tl.Tempered(tl.ESRF(capturable=True)), "steps"),
    ],
)
def test_what_has_no_fixed_form_is_refused_by_name(letf, words):
    z, observation = problem()
    for use in (
        lambda: letf(z, observation),
        lambda: tl.assimilate(letf, torch.sin, z, [observation]),
    ):
        with pytest.raises(ValueError, match=words):
            use()


class All(torch.nn.ModuleList):
    def forward(self, z, y):
        return [x for layer in self for x in layer(z, y)]


@pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore:overflow"
)
def test_an_exported_program_runs_in_onnx_runtime(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layers = All(Layer(FIVE[name](capturable=True)) for name in ("hybrid", "netf")).eval()
    program = torch.export.export(layers, (torch.randn(2, 8, 3), torch.randn(2, 2)))
    given = torch.randn(2, 8, 3), torch.tensor([[0.5, torch.nan], [-1.0, 0.3]])
    expected = layers(*given)

    torch.onnx.export(program, optimize=False, verbose=False).save(tmp_path / "filter.onnx")
    session = runtime.InferenceSession(tmp_path / "filter.onnx")
    found = session.run(None, {"z": given[0].numpy(), "y": given[1].numpy()})
    for ours, theirs in zip(expected, found, strict=True):
        close(ours.double(), theirs.astype(float), 1e-3)


class Correlated(Layer):
    def forward(self, z, y):
        covariance = (torch.eye(2, dtype=y.dtype) + 1) / 2
        observation = tl.Observation(y, covariance=covariance, operator=[0, 2], gate=5)
        found = self.letf.analyse(z, observation)
        return found.ensemble, found.log_likelihood, found.converged


@pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore:overflow"
)
def test_onnx_takes_a_gate_a_covariance_and_collapsed_members_in_float64(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layer, z, y = Correlated(tl.NETF(capturable=True)).eval(), randn(3, 4, 3), randn(3, 2)
    z[0], y[1, 0] = z[0, 0], 50
    program = torch.export.export(layer, (z, y))
    torch.onnx.export(program, optimize=False, verbose=False).save(tmp_path / "filter.onnx")
    session = runtime.InferenceSession(tmp_path / "filter.onnx")
    found = session.run(None, {"z": z.numpy(), "y": y.numpy()})
    assert found[2].all()
    for ours, theirs in zip(layer(z, y), found, strict=True):
        close(ours.double(), theirs.astype(float), 1e-5)


def test_an_exported_program_has_the_gradient_that_its_example_did_not_need():
    layer = Layer(FIVE["second-order"](capturable=True, relaxation=0.2))
    z, y = randn(2, 6, 3), randn(2, 2)
    program = torch.export.export(layer, (z, y)).module()
    z.requires_grad_()
    close(*[torch.autograd.grad(f(z, y)[0].sin().sum(), z)[0] for f in (program, layer)])


def test_a_likelihood_with_a_covariance_matrix_is_one_graph():
    letf, z, y, covariance = tl.NETF(), randn(8, 2), randn(2), torch.eye(2).double() + 1

    def step(z):
        return letf(z, tl.Observation(y, likelihood=lambda h: MultivariateNormal(h, covariance)))

    torch.compiler.reset()
    found = torch.compile(step, fullgraph=True, backend="eager")(z)
    close(found, letf(z, tl.Observation(y, covariance=covariance)))


def test_the_default_says_what_it_cannot_do_and_keeps_out_of_cuda_graphs():
    z, observation = problem()
    with pytest.raises(NotImplementedError, match="capturable=True"):
        torch.func.jvp(lambda z: tl.NETF()(z, observation), (z,), (z,))
    with pytest.raises(NotImplementedError, match="capturable=True"):
        torch.autograd.functional.jacobian(lambda z: tl.NETF()(z, observation), z, vectorize=True)

    def backend(graph, _):
        tags.extend(x.target.tags for x in graph.graph.nodes if "patch" in str(x.target))
        return graph

    tags = []
    torch.compiler.reset()
    torch.compile(lambda z: tl.ESRF()(z, observation), fullgraph=True, backend=backend)(z)
    assert {torch.Tag.cudagraph_unsafe in found for found in tags} == {True}


def test_it_is_one_graph_for_the_compiler():
    layer, given = Layer(tl.ESRF(localization=RING, capturable=True)), (randn(2, 8, 4), randn(2, 2))
    torch.compiler.reset()
    close(torch.compile(layer, fullgraph=True, backend="eager")(*given)[0], layer(*given)[0])
