from functools import partial

import pytest
import torch
from support import DEFAULT, KALMAN, TIGHT, close, every_tight_filter, problem, randn, seeded, tight
from torch.autograd import forward_ad
from torch.distributions import Beta, Laplace, Poisson

import torch_letf as tl
from torch_letf.models import Lorenz63, Lorenz96


def gradcheck(function, *inputs):
    inputs = [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(
        function, inputs, eps=1e-5, atol=2e-6, rtol=1e-4, fast_mode=True
    )


def outputs(letf, ensemble, observation=None, **keywords):
    analysis = letf.analyse(ensemble, observation, generator=seeded(), **keywords)
    return analysis.ensemble, analysis.log_likelihood


def gradients(function, *inputs):
    """Of a fixed random functional of the outputs."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    directions = seeded(5)
    loss = sum((x * torch.randn(x.shape, generator=directions)).sum() for x in function(*inputs))
    return torch.autograd.grad(loss, inputs)


@every_tight_filter
@pytest.mark.parametrize("localized", [False, True])
@pytest.mark.parametrize("shape", [(2, 7, 3), (2, 4, 6)])
def test_ensemble_value_variance_operator_and_options(make, localized, shape):
    size = shape[-1]
    localization = tl.Localization(1.2, [0, 0, *range(1, size - 1)]) if localized else None

    def function(ensemble, y, variance, operator, inflation, rejuvenation, scale):
        letf = make(
            localization=localization, inflation=inflation, rejuvenation=rejuvenation, scale=scale
        )
        observation = tl.Observation(
            y, variance, operator=operator, locations=torch.arange(size) / 2
        )
        return outputs(letf, ensemble, observation)

    operator, scale = randn(size, size) / 2, (randn(size) / 3).exp()
    gradcheck(
        function, randn(*shape), randn(2, size), [1.5] * size, operator, [1.1, 1.2], 0.2, scale
    )


@pytest.mark.parametrize("name", ["second-order", "netf", "esrf", "hybrid-ess"])
@pytest.mark.parametrize("localization", [None, tl.Localization(1.2)])
def test_covariance_and_likelihood_with_a_missing_value(name, localization):
    gap, letf = torch.tensor([0, torch.nan, 0, 0]), TIGHT[name](localization=localization)

    def correlated(ensemble, y, covariance):
        return outputs(letf, ensemble, tl.Observation(y + gap, covariance=covariance))

    def laplace(ensemble, y, width):
        observation = tl.Observation(y + gap, 1, likelihood=lambda hz: Laplace(hz, width))
        return outputs(letf, ensemble, observation)

    gradcheck(correlated, randn(6, 4), randn(4), torch.eye(4) + 0.3)
    gradcheck(laplace, randn(6, 4), randn(4), 1.3)


@pytest.mark.parametrize("name", ["ensemble", "y", "covariance", "matrix", "radius", "certainty"])
def test_any_one_input_of_a_kalman_stage_may_be_the_only_one_with_a_gradient(name):
    given = {"ensemble": randn(6, 4), "y": randn(4), "covariance": torch.eye(4) + 0.3}
    given |= {"matrix": randn(4, 4), "radius": 1.3, "certainty": 1.5}

    def function(value):
        ensemble, y, covariance, matrix, radius, certainty = (given | {name: value}).values()
        localization = tl.Localization(radius, max_radius=2)
        observation = tl.Observation(y, covariance=covariance, operator=matrix, locations=range(4))
        letf = tl.ESRF(adaptive_inflation=certainty, localization=localization)
        return letf(ensemble, observation)

    gradcheck(function, given[name])


def test_an_analysis_without_a_gradient_can_feed_a_layer_that_learns():
    analysis, weight = tl.ESRF()(*problem(2)), randn(1)[0].requires_grad_()
    loss = (analysis * weight).sum()
    close(torch.autograd.grad(loss, weight, retain_graph=True)[0], analysis.sum())
    analysis.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("solver", [tl.Sinkhorn, tl.GeomLoss])
@pytest.mark.parametrize("share", ["alpha", "target_ess"])
@pytest.mark.parametrize("localization", [None, tl.Localization(2)])
def test_lam_alpha_target_ess_and_log_weights(solver, share, localization):
    ensemble, observation = problem(2)

    def function(lam, fraction, log_weights):
        letf = tl.Hybrid(tight(solver(lam, 1e-13)), localization=localization, **{share: fraction})
        return outputs(letf, ensemble, observation, log_weights=log_weights)

    gradcheck(function, [5.0, 30.0], [0.85, 0.9], randn(2, 12) / 10)


def test_the_published_recipe_and_the_solvers_by_themselves():
    def function(points, weights):
        plan = tl.Sinkhorn(5, 1e-13)(points, weights)
        corrected = tl.EulerRiccati(0.3, 1e-13)(plan, weights)
        return plan, corrected, tl.Exact()(points, weights), tl.first_order(plan, weights.flip(0))

    gradcheck(function, randn(6, 2), (randn(6) / 2).exp())


@pytest.mark.parametrize("name", ["second-order", "netf", "netf-symmetric", "esrf"])
def test_at_uniform_weights_the_gradient_is_the_true_one(name):
    flat = randn(8, 3).index_fill(1, torch.tensor([0]), 0.0)
    gradcheck(
        lambda z: outputs(TIGHT[name](), z + flat, tl.Observation(1, 1, operator=[0]))[0][:, 1:],
        0 * flat,
    )


def test_a_very_informative_observation():
    gradcheck(lambda z: tl.ESRF()(z, tl.Observation([0, 1], 1e-3, operator=[0, 1])), randn(6, 3))


@pytest.mark.parametrize("model", [Lorenz63, Lorenz96])
def test_through_a_run_to_the_models_constant(model):
    size, name, value = (3, "rho", 28.0) if model is Lorenz63 else (5, "forcing", 8.0)
    ensemble, observations = 3 + randn(6, size), tl.Observation.series(3 + randn(3, size), 8.0)

    def function(constant):
        letf = TIGHT["hybrid"](rejuvenation=0.2)
        run = tl.assimilate(
            letf, model(steps=2, **{name: constant}), ensemble, observations, generator=seeded()
        )
        return run.log_likelihood.sum(), run.mean, run.spread

    gradcheck(function, value)


@pytest.mark.parametrize("localization", [None, tl.Localization(2)])
def test_through_bounds(localization):
    ensemble, observation = problem(2)

    def function(ensemble, low):
        return tl.NETF(bounds=(low, 2.5), localization=localization)(ensemble, observation)

    gradcheck(function, ensemble, [-0.9, -0.8, -0.7])


@pytest.mark.parametrize("particle", [tl.NETF(), tight(tl.Sinkhorn(10, 1e-13))])
@pytest.mark.parametrize(("end", "step"), [(0.0, 1e-7), (1.0, -1e-7)])
def test_alpha_has_its_one_sided_derivative_at_the_ends(particle, end, step):
    ensemble, observation = problem()

    def function(alpha):
        return tl.Hybrid(particle, alpha=alpha)(ensemble, observation).square().sum()

    alpha = torch.tensor(end, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(function(alpha), alpha)
    assert found.item() == pytest.approx(
        (function(end + step) - function(end)).item() / step, rel=1e-3
    )


# In float64, a filter that has no tolerance to loosen would be its own reference.
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float32) for name in TIGHT]
    + [(name, torch.float64) for name in TIGHT if DEFAULT[name] is not TIGHT[name]],
)
@pytest.mark.parametrize("sharpness", [0.3, 3, 30])
def test_default_tolerances_and_float32_stay_within_two_per_cent(
    name, dtype, sharpness, monkeypatch
):
    # The same draws in both precisions.
    monkeypatch.setattr(
        "torch_letf.core.batch.draw", lambda f, s, t, *_: f(s, generator=seeded()).to(t.dtype)
    )
    ensemble, y = problem(8, members=30)[0], randn(8, 1)
    reference = {"hybrid": lambda: tl.Hybrid(tight(tl.Sinkhorn(40, 1e-13)))}.get(name, TIGHT[name])

    def function(make):
        return lambda z: [make()(z, tl.Observation(y, 1 / sharpness, operator=[0]))]

    (expected,) = gradients(function(reference), ensemble)
    (found,) = gradients(function(DEFAULT[name]), ensemble.to(dtype))
    assert 0 < ((found - expected).norm(dim=(1, 2)) / expected.norm(dim=(1, 2))).max() < 0.02


@pytest.mark.parametrize("name", DEFAULT)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("localized", [False, True])
def test_gradients_are_finite_where_naive_ones_are_not(name, dtype, localized):
    ensemble, y, variance = randn(7, 8, 3), randn(7, 3), torch.ones(7, 3)
    variance[0] = 1e30  # Uniform weights.
    variance[1] = 1e-5  # One-hot weights.
    ensemble[2, 4:] = ensemble[2, :4]
    ensemble[3] = ensemble[3, 0]
    ensemble[4, :, 1] = 2.0
    y[5, 1] = variance[5, 1] = y[6] = torch.nan
    localization = tl.Localization(1) if localized and name != "sir" else None
    letf = DEFAULT[name](localization=localization, rejuvenation=0.2, bounds=(-2, 3))

    def function(ensemble, y, variance):
        return outputs(letf, ensemble, tl.Observation(y, variance))

    for gradient in gradients(function, *(x.to(dtype) for x in (ensemble, y, variance))):
        assert gradient.isfinite().all()
        assert gradient.abs().max() > 0


@pytest.mark.parametrize("name", [name for name in DEFAULT if name not in KALMAN])
def test_gradients_are_finite_at_log_weights_of_minus_infinity(name):
    ensemble, observation = problem(2)
    log_weights = torch.zeros(2, 12).index_fill(1, torch.arange(5), -torch.inf)
    log_weights[1, :11] = -torch.inf
    found = gradients(
        lambda z, w: outputs(DEFAULT[name](), z, observation, log_weights=w), ensemble, log_weights
    )
    assert all(gradient.isfinite().all() for gradient in found)


@pytest.mark.parametrize(
    ("family", "value"),
    [(lambda hz, k: Poisson(k * hz.exp()), 2.0), (lambda hz, k: Beta(hz.exp(), k), 0.3)],
)
def test_a_missing_value_leaves_no_nan_in_a_likelihoods_parameter(family, value):
    def function(ensemble, k):
        observation = tl.Observation([value, torch.nan], likelihood=lambda hz: family(hz, k))
        return outputs(tl.NETF(), ensemble, observation)

    gradcheck(function, randn(6, 2), 1.5)


@pytest.mark.filterwarnings("ignore::torch_letf.ConvergenceWarning")
@pytest.mark.parametrize("name", DEFAULT)
def test_a_nan_leaves_the_other_entries_gradients_and_a_shared_one_alone(name):
    ensemble, y, variance = randn(3, 8, 3), randn(3, 3), torch.tensor(2.0)

    def function(ensemble, y, variance):
        letf = DEFAULT[name](rejuvenation=0.2)
        return [x[::2] for x in outputs(letf, ensemble, tl.Observation(y, variance))]

    clean = gradients(function, ensemble, y, variance)
    ensemble[1, 0, 0] = torch.nan
    for found, expected in zip(gradients(function, ensemble, y, variance), clean, strict=True):
        close(found, expected, 1e-6 if found.ndim == 0 else 1e-12)


@pytest.mark.parametrize("transport", [tl.Sinkhorn, tl.GeomLoss, lambda *_: tl.Exact()])
def test_backward_memory_does_not_grow_with_the_iterations(transport):
    ensemble, observation = problem(4, members=30)

    def matrices_saved(letf):
        storages = {}

        def pack(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            letf(ensemble.requires_grad_(), observation)
        return sum(storages.values()) / (4 * 30 * 30 * 8)

    few = matrices_saved(tl.SecondOrderETPF(transport(2, 1e-3), tl.Riccati(1e-1)))
    assert few == matrices_saved(tight(transport(500, 1e-12))) < 10


@pytest.mark.parametrize(
    "function",
    [
        *(partial(make(), observation=tl.Observation([0, 1, 0], 1)) for make in DEFAULT.values()),
        lambda z: tl.ETPF().transform(z, log_weights=z[:, 0]),
        lambda z: tl.Hybrid(target_ess=0.9).analyse(z, tl.Observation([0, 1, 0], 1)).weights,
        lambda z: tl.Sinkhorn()(z, z[:, 0].exp()),
    ],
)
def test_second_and_forward_derivatives_raise_and_are_never_wrong_in_silence(function):
    ensemble, direction = randn(2, 8, 3)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.functional.vhp(lambda z: function(z).flatten()[0], ensemble, direction)
    with pytest.raises(NotImplementedError, match=r"forward.mode"), forward_ad.dual_level():
        function(forward_ad.make_dual(ensemble, direction))


class Pull(tl.EnsembleFilter):
    def matrix(self, anomalies, weights):
        unchanged = torch.diag_embed(torch.ones_like(weights))
        return tl.first_order(unchanged, (self.factor * weights.log()).softmax(1))


@pytest.mark.parametrize("fused", [False, True])
def test_a_parameter_of_a_subclass_gets_its_whole_gradient_when_nothing_else_needs_one(fused):
    ensemble, values = randn(2, 6, 4), randn(3, 2, 4)
    values[0, 1] = values[1, 0, :3] = torch.nan
    letf = Pull(localization=tl.Localization(1), fused=fused)

    def function(factor):
        letf.factor = factor
        return tl.smooth(letf, torch.sin, ensemble, tl.Observation.series(values, 1.0), lag=1).mean

    gradcheck(function, 0.8)
