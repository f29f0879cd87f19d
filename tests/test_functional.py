"""The functions against a transcription of the paper, and every other route against them."""

import numpy as np
import ot
import pytest
import scipy.linalg
import torch
from support import close, problem, randn, seeded

import torch_letf as tl
import torch_letf.functional as F
from torch_letf.solvers import riccati

SINKHORN, RICCATI = tl.Sinkhorn(10, 1e-13), tl.Riccati(1e-12)


def weighted(*batch, members=9, components=3):
    ensemble, observation = problem(*batch, members=members, components=components)
    given = ensemble[..., :2], observation.value, observation.variance
    return ensemble, F.importance_weights(*given), given


def test_weights_are_the_normalised_gaussian_likelihood():
    _, w, (predicted, value, variance) = weighted(2, 3)
    density = torch.distributions.Normal(predicted, variance.sqrt()).log_prob(value[..., None, :])
    close(w, density.sum(-1).softmax(-1))


def test_the_transports_are_pots():
    z, w, _ = weighted()
    cost, ones = torch.cdist(z, z).square().numpy(), np.ones(9)
    close(F.etpf(z, w), ot.emd(9 * w.numpy(), ones, cost))
    expected = ot.sinkhorn(9 * w.numpy(), ones, cost / cost.max(), 0.1, stopThr=1e-14)
    close(F.etpf(z, w, SINKHORN), expected)


def test_the_correction_is_the_end_of_the_papers_flow():
    z, w, _ = weighted()
    D = F.etpf(z, w, SINKHORN)
    B = D - w[:, None]
    A, Delta = 9 * (w.diag() - w.outer(w)) - B @ B.T, torch.zeros_like(D)
    for _ in range(3000):
        Delta = Delta + 0.1 * (A - B @ Delta - Delta @ B.T - Delta @ Delta)
    close(F.second_order_etpf(z, w, SINKHORN, RICCATI), D + Delta, 1e-7)
    close(
        riccati.residual(Delta, *riccati.coefficients(D[None], w[None, :, None])), 0 * D[None], 1e-7
    )


@pytest.mark.parametrize("components", [3, 12])
def test_the_netf_is_the_papers(components):
    z, w, _ = weighted(components=components)
    values, vectors = torch.linalg.eigh(9 * (w.diag() - w.outer(w)))
    Delta, Z = vectors * values.where(values > 1e-14, 0).sqrt() @ vectors.T, z - z.mean(0)
    U, _, Vh = torch.linalg.svd(Delta @ Z @ Z.T)
    close(F.netf(z, w, "symmetric"), w[:, None] + Delta)
    close(F.apply_transform(z, F.netf(z, w)), w @ z + (Delta @ U @ Vh).T @ Z)
    X = F.netf(z, w, "random") - w[:, None]
    close(X @ X.T, Delta @ Delta)


@pytest.mark.parametrize("variance", [0.7, 1e-20])
def test_the_esrf_has_the_kalman_moments(variance):
    z, y = randn(9, 4), randn(2)
    P = z.T.cov()
    K = P[:, :2] @ torch.linalg.inv(P[:2, :2] + variance * torch.eye(2).double())
    analysis = F.apply_transform(z, D := F.esrf(z[:, :2], y, variance))
    close(analysis.mean(0), z.mean(0) + K @ (y - z.mean(0)[:2]))
    close(analysis.T.cov(), P - K @ P[:2])
    if variance > 1e-3:
        Y = (z - z.mean(0))[:, :2].numpy()
        T = scipy.linalg.fractional_matrix_power(np.eye(9) + Y @ Y.T / (8 * variance), -0.5)
        close(D - D.mean(1, keepdim=True), T - 1 / 9)


def test_rejuvenation_has_the_forecasts_covariance():
    forecast = problem(members=6)[0].expand(4000, -1, -1)
    noise = F.rejuvenate(0 * forecast, forecast, 0.5, generator=seeded()).flatten(0, 1)
    close(noise.T.cov(), 0.25 * forecast[0].T.cov(), 0.02)


def particle(transform):
    return lambda z, *given, **draws: transform(z, F.importance_weights(*given), **draws)


DEFINITIONS = {
    "etpf": (tl.ETPF, particle(lambda z, w, **_: F.etpf(z, w))),
    "sinkhorn": (
        lambda **o: tl.ETPF(SINKHORN, **o),
        particle(lambda z, w, **_: F.etpf(z, w, SINKHORN)),
    ),
    "second-order": (
        lambda **o: tl.SecondOrderETPF(SINKHORN, RICCATI, **o),
        particle(lambda z, w, **_: F.second_order_etpf(z, w, SINKHORN, RICCATI)),
    ),
    **{
        f"netf-{Q}": (
            lambda Q=Q, **o: tl.NETF(Q, **o),
            particle(lambda z, w, Q=Q, **draws: F.netf(z, w, Q, **draws)),
        )
        for Q in ("optimal", "symmetric", "random")
    },
    "esrf": (tl.ESRF, lambda _, *given, **__: F.esrf(*given)),
}


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(
    ("shape", "values", "variance"),
    # Each takes another of the fast routes: one value, a polynomial, an iteration, eigenvalues.
    [
        ((2, 8, 1), 1, 1.0),
        ((2, 3, 8, 3), 2, 3.0),
        ((5, 12), 7, 4.0),
        ((8, 3), 3, 0.4),
        ((8, 3), 2, 1e-3),
    ],
)
def test_a_module_is_its_function_in_values_and_gradients(name, fused, shape, values, variance):
    make, define = DEFINITIONS[name]
    variance = variance if name == "esrf" else max(variance, 1.0)

    def by_module(z, y, beta):
        letf = make(fused=fused, inflation=1.1, rejuvenation=beta)
        return letf(z, tl.Observation(y, variance, operator=slice(values)), generator=seeded())

    def by_functions(z, y, beta):
        generator = seeded()
        D = define(z, z[..., :values], y, variance, generator=generator)
        return F.rejuvenate(F.inflate(F.apply_transform(z, D), 1.1), z, beta, generator=generator)

    given = randn(*shape), 0.5 * randn(*shape[:-2], values), torch.tensor(0.2).double()
    close(by_module(*given), by_functions(*given), 1e-7)
    given = [x.requires_grad_() for x in given]
    found, expected = (
        torch.autograd.grad(f(*given).sin().sum(), given) for f in (by_module, by_functions)
    )
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-5)


def test_the_shortcuts_for_large_states_are_the_function_too():
    z, y = randn(6, 100_000), randn(4)
    found = tl.ESRF()(z, tl.Observation(y, 0.5, operator=slice(4)))
    close(found, F.apply_transform(z, F.esrf(z[:, :4], y, 0.5)))


def hybrid(z, y, alpha=0.4):
    w = F.importance_weights(z[..., :1], y, 1 / alpha)
    between = F.apply_transform(z, F.netf(z, w, "symmetric"))
    between = F.apply_transform(between, F.second_order_etpf(z, 0 * w + 1, SINKHORN, RICCATI))
    return F.inflate(F.apply_transform(between, F.esrf(between[..., :1], y, 1 / (1 - alpha))), 1.1)


@pytest.mark.parametrize("mode", ["compile", "vmap"])
def test_they_can_be_traced_and_then_give_nan_for_what_they_refuse(mode):
    z, y = randn(3, 8, 2), randn(3, 1)
    torch.compiler.reset()
    traced = (
        torch.vmap(hybrid)
        if mode == "vmap"
        else torch.compile(hybrid, fullgraph=True, backend="eager")
    )
    close(traced(z, y), hybrid(z, y), 1e-8)
    y[1] = torch.nan
    assert traced(z, y).isnan().flatten(1).any(1).tolist() == [False, True, False]


Z, W = randn(2, 5, 3), torch.ones(5)
MISTAKES = {
    r"value has shape \(2,\)": lambda: F.importance_weights(Z, [0, 0], 1.0),
    r"value has shape \(4, 3\)": lambda: F.esrf(Z, torch.zeros(4, 3), 1.0),
    "value must be finite.*module": lambda: F.esrf(Z, [0, torch.nan, 0], 1.0),
    "variance must be positive": lambda: F.importance_weights(Z, [0, 0, 0], 0.0),
    "there are 5 members": lambda: F.netf(Z, torch.ones(4)),
    "negative entry.*softmax": lambda: F.second_order_etpf(Z, -W),
    "sum of the weights": lambda: F.netf(Z, 0 * W),
    "weights must": lambda: F.etpf(Z, W * torch.nan),
    "transpose": lambda: F.apply_transform(Z, F.etpf(Z, torch.arange(5)).mT),
    "total mass 1": lambda: F.apply_transform(Z, torch.eye(5) / 5),
    "factor has batch shape": lambda: F.inflate(Z, [1.0, 1.1, 1.2]),
    "forecast has shape": lambda: F.rejuvenate(Z, Z[:, :4], 0.2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
