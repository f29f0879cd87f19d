"""A user's likelihood: its support at any depth, its gaps, and operators of any width."""

import pickle
import threading

import numpy as np
import pytest
import torch
from scipy import stats
from support import close, randn, seeded
from torch import distributions as D

import torch_letf as tl
from torch_letf.observation.likelihood import log_densities

WIDTHS = torch.tensor([0.5, 1.5], dtype=torch.float64)


def delayed(h, k):
    return D.TransformedDistribution(D.Exponential(k.expand(h.shape)), D.AffineTransform(h, k))


def skewed(h, k):
    shift = D.ComposeTransform([D.ExpTransform(), D.AffineTransform(h, k)])
    return D.TransformedDistribution(D.Normal(0 * h, k), shift)


def mixed(components, k):
    return D.MixtureSameFamily(D.Categorical(torch.stack([k, 1 + 0 * k])), components)


class Late(D.Distribution):
    def __init__(self, h, k):
        self.h, self.delay = h, D.Exponential(k, validate_args=True)
        super().__init__(h.shape, validate_args=False)

    def log_prob(self, value):
        return self.delay.log_prob(value - self.h)


def blend(densities, k):
    return densities @ np.array([k, 1]) / (k + 1)


# Each with its density by SciPy, for values y, predictions h and a parameter k.
NESTED = {
    "transformed": (delayed, lambda y, h, k: stats.expon.pdf(y, h, 1)),
    "composed": (skewed, lambda y, h, k: stats.lognorm.pdf(y, k, h, k)),
    "own class": (Late, lambda y, h, k: stats.expon.pdf(y, h, 1 / k)),
    "independent": (
        lambda h, k: D.Independent(skewed(h, k), 1),
        lambda y, h, k: stats.lognorm.pdf(y, k, h, k),
    ),
    "mixed": (
        lambda h, k: mixed(D.Uniform(h[..., None] - k * WIDTHS, h[..., None] + WIDTHS), k),
        lambda y, h, k: blend(
            stats.uniform.pdf((y - h)[..., None], -k * WIDTHS.numpy(), (k + 1) * WIDTHS.numpy()), k
        ),
    ),
    "mixed and transformed": (
        lambda h, k: mixed(skewed(h[..., None] - WIDTHS, k), k),
        lambda y, h, k: blend(stats.lognorm.pdf((y - h)[..., None], k, -WIDTHS.numpy(), k), k),
    ),
}


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("second", [0.9, np.nan])
@pytest.mark.filterwarnings("ignore:the likelihood.s support moves")
def test_a_support_counts_at_any_depth(name, second):
    (likelihood, density), letf = NESTED[name], tl.NETF()
    values = np.array([0.3, 0.5 if name == "independent" else second])
    z, k = (
        (1 + randn(30, 2)).requires_grad_(),
        torch.tensor(0.8, dtype=torch.float64, requires_grad=True),
    )

    def analyse(z, k):
        return letf.analyse(z, tl.Observation(values, likelihood=lambda h: likelihood(h, k)))

    def exact(z, k):
        return np.nanprod(density(values, z, k), 1)

    found, members, step = analyse(z, k), z.detach().numpy(), 1e-6 * randn(30, 2).numpy()
    expected = exact(members, 0.8)
    assert 0 < (expected == 0).sum() < 30
    close(found.weights, expected / expected.sum())
    close(found.log_likelihood, np.log(expected.mean()))

    slopes = torch.autograd.grad(found.log_likelihood, (z, k))
    ahead, behind = (np.log(exact(members + x * step, 0.8 + x * 1e-6).mean()) for x in (1, -1))
    close((slopes[0].numpy() * step).sum() + slopes[1] * 1e-6, (ahead - behind) / 2, 1e-11)
    traced = torch.func.grad(lambda *given: analyse(*given).log_likelihood, (0, 1))(z, k)
    torch.testing.assert_close(traced, slopes)


def test_a_component_with_a_density_of_zero_leaves_the_gradient_finite():
    def likelihood(h):
        rates = torch.stack([0 * h, h.exp()], -1)
        return D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Poisson(rates))

    z = randn(10, 1).requires_grad_()
    found = tl.NETF().analyse(z, tl.Observation(0, likelihood=likelihood)).log_likelihood
    expected = ((1 + (-z.exp()).exp()) / 2).mean().log()
    close(*[torch.autograd.grad(x, z)[0] for x in (found, expected)], 1e-6)


def test_an_invalid_parameter_deep_inside_fails_its_entry_alone():
    z = torch.stack([randn(10, 1).abs(), -randn(10, 1).abs()])
    shifted = tl.Observation(
        1.0,
        likelihood=lambda h: D.Independent(mixed(D.Poisson(h[..., None] * WIDTHS), WIDTHS[0]), 1),
    )
    with pytest.warns(tl.ConvergenceWarning, match="keep its parameters valid"):
        assert tl.NETF().analyse(z, shifted).converged.tolist() == [True, False]


def test_a_gap_keeps_the_gradient_of_a_likelihood_that_mixes_columns():
    z = randn(10, 2).requires_grad_()
    observation = tl.Observation([0.3, np.nan], likelihood=lambda h: D.Normal(h.flip(-1), 1.0))
    found = tl.NETF().analyse(z, observation).log_likelihood
    expected = (-((z[:, 1] - 0.3) ** 2) / 2).logsumexp(0)
    close(*[torch.autograd.grad(x, z)[0] for x in (found, expected)])


def test_a_missing_label_is_a_gap():
    def classes(h):
        return D.Categorical(logits=torch.stack([h, -h, 0 * h], -1))

    z = randn(3, 3, 3).requires_grad_()  # Equal sizes, so that a mask fits along any dimension.
    labels = torch.tensor([[1, np.nan, 2], [np.nan] * 3, [0, 0, np.nan]])
    found = tl.NETF().analyse(z, tl.Observation(labels, likelihood=classes))
    terms = classes(z).log_prob(labels.nan_to_num(0)[:, None]) * ~labels.isnan()[:, None]
    expected = terms.sum(2).exp().mean(1).log()
    close(found.log_likelihood, expected)
    close(*[torch.autograd.grad(x.sum(), z)[0] for x in (found.log_likelihood, expected)])
    assert torch.equal(found.ensemble[1], z[1])


def test_what_another_thread_makes_meanwhile_is_an_ordinary_distribution(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)  # The compiler switches it off.
    made = []

    def likelihood(h):
        thread = threading.Thread(target=lambda: made.append(D.Exponential(1.0).expand([2])))
        thread.start()
        thread.join()
        return D.Normal(h, 1.0)

    tl.NETF()(randn(10, 1), tl.Observation(0.0, likelihood=likelihood))
    with pytest.raises(ValueError, match="support"):
        pickle.loads(pickle.dumps(made[0])).log_prob(-torch.ones(2))


def head(z):
    return torch.cat([z[..., :2], z[..., 1:].sin()], -1)


def mean_and_scale(h):
    return D.Normal(h[..., :2], 1 + h[..., 2:].exp())


def of_two(h):
    """`mean_and_scale` of h beside its sine."""
    return D.Normal(h, 1 + h.sin().exp())


def wide(value=(0.1, 0.2), **keywords):
    return tl.Observation(value, likelihood=mean_and_scale, **{"operator": head} | keywords)


@pytest.mark.parametrize(
    "letf",
    [
        tl.NETF(localization=tl.Localization(1.5, local_likelihood=True)),
        tl.Tempered(tl.NETF(), target_ess=0.9),
        tl.Learned(tl.NETF(), lambda f, a, y: a + y.value.nansum(-1)[..., None, None]),
        tl.NETF(replace_failed=True),
    ],
    ids=["localized", "tempered", "learned", "replaced"],
)
def test_a_wide_operator_equals_a_likelihood_that_widens(letf):
    z = randn(3, 12, 3).requires_grad_()
    first = z[0, 4].detach()
    value, found = torch.tensor([[0.3, np.nan], [np.nan] * 2, [0.5, -1]]), []

    def first_two(z):
        lost = (z == first).all(-1, keepdim=True) & letf.replace_failed
        return z[..., :2].masked_fill(lost, torch.nan)

    for likelihood, operator in (
        (mean_and_scale, lambda z: torch.cat([first_two(z), first_two(z).sin()], -1)),
        (of_two, first_two),
    ):
        given = tl.Observation(value, likelihood=likelihood, operator=operator, locations=[0, 2])
        analysis = letf.analyse(z, given, generator=seeded())
        loss = analysis.log_likelihood.sum() + analysis.ensemble.sin().sum()
        found.append([analysis.ensemble, analysis.log_likelihood, *torch.autograd.grad(loss, z)])
    torch.testing.assert_close(*found)


def test_labels_are_drawn_and_simulated_from_logits():
    logits = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64).log()
    labels = {"likelihood": lambda h: D.Categorical(logits=h[..., None, :])}
    members = logits.repeat(4000, 1).index_put(
        (torch.tensor(0), torch.tensor(1)), logits[0] * np.nan
    )
    drawn = tl.Observation(0, **labels).draw(members, generator=seeded())
    _, series = tl.simulate(lambda z: z, logits.expand(2000, 3), 2, **labels, generator=seeded())
    assert drawn.shape == (4000, 1)
    assert drawn[0].isnan()
    for found in (drawn[1:], torch.cat([x.value for x in series])):
        close(found[:, 0].long().bincount() / len(found), logits.exp(), 0.03)
    weights = tl.NETF().analyse(logits.expand(2000, 2, 3), series[0]).log_likelihood
    close(weights, logits[series[0].value[:, 0].long()])


@pytest.mark.parametrize(
    ("letf", "keywords", "words"),
    [
        (tl.NETF(), {"variance": 1.0}, "likelihood alone, without variance"),
        (tl.NETF(), {"period": 6.0}, "likelihood alone, without .* period"),
        (tl.NETF(), {"value": [0.0]}, r"must describe each member's values, \(12, 1\)"),
        (tl.Hybrid(), {}, "Kalman step cannot use a likelihood alone"),
        (tl.NETF(localization=tl.Localization(1)), {"operator": [0, 1, 2, 2]}, "locations="),
        (tl.NETF(localization=tl.CorrelationLocalization()), {"locations": [0, 1]}, "use a Local"),
        (tl.Learned(tl.NETF(), tl.networks.Perceptron(torch.eye(3))), {}, "network of your own"),
    ],
)
def test_what_needs_a_prediction_for_each_value_refuses_a_wide_operator(letf, keywords, words):
    with pytest.raises(ValueError, match=words):
        letf(randn(12, 3), wide(**keywords))


def test_a_nested_likelihood_compiles_to_one_graph():
    def table(z, value):
        return log_densities(lambda h: skewed(h, WIDTHS[0]), z, value)[0]

    given = randn(6, 2), torch.tensor([[0.3, np.nan]]).double()
    found = torch.compile(table, fullgraph=True, backend="eager")(*given)
    close(found[:, 0].exp(), stats.lognorm.pdf(given[1][0, 0], 0.5, given[0][:, 0], 0.5))
    assert not found[:, 1].any()


def test_a_gradient_warns_if_members_lie_beyond_a_moving_edge(recwarn):
    def evaluate(likelihood, value, recorded=True):
        predicted = torch.tensor([[0.0], [1.0], [2.0]], requires_grad=recorded)
        log_densities(likelihood, predicted, torch.tensor([[value]]))

    def pareto(h):
        return D.Pareto(h.exp(), 2.0)

    evaluate(pareto, 1.5, recorded=False)
    evaluate(pareto, 9.0)
    evaluate(pareto, torch.nan)
    evaluate(D.Poisson, 1.0)  # It falls to zero smoothly.
    evaluate(lambda h: D.Exponential(h + 1), -1.0)  # Its edge stays.
    assert not recwarn
    for likelihood in (pareto, lambda h: delayed(h, torch.ones(()))):
        with pytest.warns(UserWarning, match="support moves with the state"):
            evaluate(likelihood, 1.5)
