"""Filters under torch.compile, torch.export and torch.func, against eager mode."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import DEFAULT, close, problem, randn

import torch_letf as tl

RING = {"localization": tl.Localization(1.0, period=4)}


class Layer(torch.nn.Module):
    def __init__(self, letf):
        super().__init__()
        self.letf, self.gain = letf, torch.nn.Parameter(torch.tensor(1.1).double())

    def forward(self, ensemble, value, variance):
        observation = tl.Observation(value, variance, operator=[0, 2])
        found = self.letf.analyse(self.gain * ensemble, observation)
        return found.ensemble, found.log_likelihood, found.converged


def easy():
    return problem(3, members=8, components=4)[0], randn(3, 2), torch.ones(3, 2).double()


def hard():
    """A sharp likelihood, a missing value beside a member far out, and a member that is NaN."""
    ensemble, value, variance = easy()
    variance[0, 0], value[1, 1], ensemble[1, 0], ensemble[2, 5, 1] = 1e-9, np.nan, 1e5, np.nan
    return ensemble, value, variance


def agree(found, expected):
    assert torch.equal(found[2], expected[2])
    for ours, theirs in zip(found[:2], expected[:2], strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-7, atol=1e-7, equal_nan=True)


def loss(outputs):
    return outputs[0].sin().sum() + outputs[1].sum()


@pytest.mark.filterwarnings("ignore::torch_letf.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [("hybrid", RING), ("netf", {}), ("etpf", {}), ("esrf-adaptive", {})],
    ids=str,
)
def test_a_whole_graph_is_right_forward_and_backward(name, options):
    layer = Layer(DEFAULT[name](**options))
    torch._dynamo.reset()
    compiled, given = torch.compile(layer, fullgraph=True, backend="aot_eager"), easy()
    close(*[torch.autograd.grad(loss(f(*given)), layer.gain)[0] for f in (compiled, layer)], 1e-7)
    given = hard()
    agree(compiled(*given), layer(*given))


@pytest.mark.parametrize(
    ("name", "options"), [("etpf-sinkhorn", RING), ("esrf-adaptive", {})], ids=str
)
def test_a_whole_graph_takes_sizes_that_the_compiler_made_symbolic(name, options):
    layer, given = Layer(DEFAULT[name](**options)), easy()
    for dim in range(3):  # As the compiler does when a second call has other sizes.
        torch._dynamo.maybe_mark_dynamic(given[0], dim)
    torch._dynamo.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    close(*[torch.autograd.grad(loss(f(*given)), layer.gain)[0] for f in (compiled, layer)], 1e-7)


@pytest.mark.filterwarnings("ignore::torch_letf.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [("second-order", {}), ("esrf", RING), ("netf", RING), ("etpf", RING), ("tempered-esrf", {})],
    ids=str,
)
def test_an_exported_program_is_right_on_hard_input(name, options):
    layer, given = Layer(DEFAULT[name](**options)), hard()
    shapes = ({0: torch.export.Dim("batch")},) * 3
    program = torch.export.export(layer, easy(), dynamic_shapes=shapes).module()
    given = [torch.cat([x] * 25) for x in given]  # Larger than any size that picks a method.
    agree(program(*given), layer(*given))


@pytest.mark.parametrize("name", [n for n in DEFAULT if "random" not in n and n != "sir"])
@pytest.mark.parametrize("options", [{}, RING], ids=["global", "local"])
def test_per_sample_gradients(name, options):
    letf, given = DEFAULT[name](**options), easy()
    if name == "tempered-netf":
        letf.max_steps = 12  # A traced call takes them all.
    layer = Layer(letf)

    def score(gain, *sample):
        return loss(torch.func.functional_call(layer, {"gain": gain}, sample))

    found = torch.vmap(torch.func.grad(score), (None, 0, 0, 0))(layer.gain.detach(), *given)
    samples = zip(*given, strict=True)
    close(found, [torch.autograd.grad(loss(layer(*x)), layer.gain)[0] for x in samples], 1e-6)


def test_a_filter_that_draws_can_be_mapped():
    given, mapped = easy(), torch.vmap(Layer(tl.EnKF(jitter=0.1)), randomness="different")
    close(mapped(*given)[0].mean(1), Layer(tl.ESRF())(*given)[0].mean(1))


def test_what_eager_mode_refuses_is_flagged():
    given = easy()
    given[2][1, 0] = -1
    assert torch.vmap(Layer(tl.ESRF()))(*given)[2].tolist() == [True, False, True]


def test_another_thread_keeps_its_checks_while_this_one_compiles():
    def backend(graph, _):
        assert torch.compiler.is_compiling()
        with ThreadPoolExecutor(1) as pool:
            errors.append(pool.submit(tl.Observation, 0.0, -1.0).exception())
        return graph

    errors = []
    torch.compile(lambda x: x + 1, backend=backend, fullgraph=True)(randn(2))
    assert ["must be positive" in str(error) for error in errors] == [True]
