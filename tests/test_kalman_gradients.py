"""The hand-written derivatives of the Kalman stage, with tensors and in the kernel."""

import shutil

import kernel_problems
import pytest
import torch
from support import close, randn, seeded
from torch.distributions import MultivariateNormal

import torch_letf as tl
from torch_letf import functional
from torch_letf.kernels import launch

needs_compiler = pytest.mark.skipif(shutil.which("c++") is None, reason="there is no C++ compiler")
either_way = pytest.mark.parametrize("fused", [False, pytest.param(True, marks=needs_compiler)])


def gradients(ensemble, score, inputs):
    weights = torch.arange(1, 1 + score.numel()).view(score.shape)
    found = torch.autograd.grad(ensemble.sin().sum() + (weights * score).sum(), inputs)
    return [ensemble, score, *found]


def agree(found, expected, tol):
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.double(), theirs, tol * max(1, theirs.abs().max().item()))


def by_definition(z, value, log_variance):
    """One entry's analysis and log-likelihood, from the values that are present."""
    present = value.isfinite().nonzero()[:, 0]
    predicted, value, variance = z[:, present], value[present], log_variance[present].exp()
    covariance = torch.atleast_2d(predicted.T.cov()) + variance.diag()
    score = MultivariateNormal(predicted.mean(0), covariance).log_prob(value)
    return functional.apply_transform(z, functional.esrf(predicted, value, variance)), score


@pytest.mark.filterwarnings("ignore:the gradient of log_likelihood is biased")
@either_way
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
@pytest.mark.parametrize(("members", "size"), [(9, 4), (5, 8), (6, 6), (3, 7), (7, 1)])
@pytest.mark.parametrize("components", [9, 27])  # The kernel moves many in blocks of twelve.
def test_the_gradient_is_that_of_the_definition(components, members, size, dtype, tol, fused):
    z, value = randn(6, members, components).to(dtype), randn(6, size).to(dtype)
    variance = torch.ones_like(value)
    z[0] = torch.eye(members, components)  # Repeated eigenvalues,
    z[1] = 0.5  # all of them zero,
    value[2, 1::2] = torch.nan  # gaps,
    variance[3] = 0.01  # a strong observation,
    variance[4, 0] = 1e-8  # and one that is too precise for a Gram matrix.
    inputs = [x.requires_grad_() for x in (z, value, variance.log())]
    variance = inputs[2].exp()
    found = tl.ESRF(fused=fused).analyse(z, tl.Observation(value, variance, operator=slice(size)))
    found = gradients(found.ensemble, found.log_likelihood, inputs)
    inputs = [x.detach().double().requires_grad_() for x in inputs]
    expected = map(torch.stack, zip(*map(by_definition, *inputs), strict=True))
    expected = gradients(*expected, inputs)
    for entry, limit in enumerate([tol] * 4 + [max(1e-6, 100 * tol), tol]):
        agree(*([x[entry] for x in parts] for parts in (found, expected)), limit)


@either_way
@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("variance", [10.0, 0.1, 1e-3])
@pytest.mark.parametrize("members", [4, 9])
def test_a_wild_value_without_spread_leaves_the_others_alone(members, variance, recorded, fused):
    z, value, others = randn(members, 5), randn(5), [0, 1, 3, 4]
    z[:, 2], value[2] = 1.0, 1e20
    expected = functional.apply_transform(z, functional.esrf(z[:, others], value[others], variance))
    close(functional.apply_transform(z, functional.esrf(z, value, variance)), expected, 1e-8)
    found = tl.ESRF(fused=fused)(z.requires_grad_(recorded), tl.Observation(value, variance))
    close(found, expected, 1e-8)


FILTERS = {
    "esrf": lambda number, **o: tl.ESRF("random", inflation=1 + number, **o),
    "enkf": lambda number, **o: tl.EnKF(inflation=1 + number, **o),
    "adaptive": lambda number, **o: tl.ESRF(adaptive_inflation=2 * number, **o),
    "capped": lambda number, **o: tl.ESRF(adaptive_inflation="capped", inflation=1 + number, **o),
    "share": lambda number, **o: tl.Hybrid(tl.NETF("symmetric"), alpha=number, **o),
    "enkf's share": lambda number, **o: tl.Hybrid(
        tl.NETF("symmetric"), tl.EnKF(), alpha=number, **o
    ),
}


def smoothed(name, members, local, fused, number=0.4):
    """Two cycles with gaps and a lag, and their gradients for all that can be learned."""
    torch.manual_seed(0)
    inputs = [randn(3, members, 12), 2 * randn(2, 3, 6), 0.5 + randn(6).square()]
    inputs[1][0, 1], inputs[1][1, 2, :4] = torch.nan, torch.nan
    inputs += [torch.tensor(x).double() for x in ([number, 2.6] if local else [number])]
    z, values, variance, number, *radius = [x.requires_grad_() for x in inputs]
    ring = tl.Localization(*radius, period=12, max_radius=3) if local else None
    letf = FILTERS[name](number, localization=ring, fused=fused)
    series = tl.Observation.series(values, variance, operator=slice(0, None, 2))
    run = tl.smooth(letf, torch.asinh, 2 * z, series, lag=1, keep=True, generator=seeded())
    return gradients(run.ensembles, run.log_likelihood, inputs)


@needs_compiler
@pytest.mark.filterwarnings("ignore:the gradient of log_likelihood is biased")
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("members", [4, 9])
@pytest.mark.parametrize("local", [False, True])
def test_the_kernel_differentiates_every_option(name, members, local):
    with kernel_problems.watch_kernels() as launched:
        found = smoothed(name, members, local, True)
    assert sum(launched["kalman_backward"]) >= 2 * 3 * (12 if local else 1)
    agree(found, smoothed(name, members, local, False), 1e-8)


@needs_compiler
def test_a_share_of_zero_keeps_its_one_sided_derivative():
    found, expected = (smoothed("share", 9, True, fused, number=1.0) for fused in (True, False))
    assert expected[5].abs() > 0.1
    agree(found, expected, 1e-8)


@needs_compiler
def test_a_gradient_does_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(launch, "_WORK_A_THREAD", 1)
    found = []
    for threads in (1, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(smoothed("adaptive", 9, True, True))
    assert all(map(torch.equal, *found))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@either_way
@pytest.mark.parametrize("members", [3, 6])
def test_a_batch_of_gradients(members, fused):
    def analysis(z):
        return tl.ESRF(fused=fused)(z, tl.Observation([0.0, 1, 0, 1], 1.0))

    z = randn(members, 4).requires_grad_()
    expected = torch.autograd.functional.jacobian(analysis, z)
    close(torch.autograd.functional.jacobian(analysis, z, vectorize=True), expected, 1e-12)
    result, rows = analysis(z), torch.eye(z.numel()).double().view(-1, *z.shape)
    found = torch.vmap(lambda row: torch.autograd.grad(result, z, row, retain_graph=True)[0])(rows)
    close(found.view(expected.shape), expected, 1e-12)


def test_the_gradient_reaches_a_model_in_the_order_of_its_states():
    z = randn(4, 10, 12).requires_grad_()
    forecast, strides = 2 * z, []
    forecast.register_hook(lambda grad: strides.append(grad.stride()))
    tl.ESRF()(forecast, tl.Observation([0.0, 1.0], 1.0, operator=[0, 1])).mT.sum(2).sum().backward()
    assert strides == [z.stride()]


def test_a_shared_covariance_is_scored_in_chunks(monkeypatch):
    monkeypatch.setattr("torch_letf.core.memory._CPU_CHUNK_BYTES", 400)
    z, value, covariance = randn(5, 8, 3), randn(3), torch.eye(3).double() + 0.5
    found = tl.ESRF().analyse(z, tl.Observation(value, covariance=covariance)).log_likelihood
    expected = MultivariateNormal(z.mean(1), torch.stack([x.T.cov() for x in z]) + covariance)
    close(found, expected.log_prob(value))


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_a_biased_score_has_a_vectorized_jacobian():
    z = randn(2, 3, 5)

    def score(value):
        return tl.ESRF().analyse(z, tl.Observation(value, 1.0)).log_likelihood

    value = randn(5)
    with pytest.warns(UserWarning, match="biased"):
        found = [
            torch.autograd.functional.jacobian(score, value, vectorize=x) for x in (False, True)
        ]
    close(*found)
