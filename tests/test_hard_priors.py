"""Four analyses of priors and likelihoods that are not Gaussian, against quadrature.

The manual's table of which filter is right on which is what this file measures.
"""

import warnings
from pathlib import Path

import pytest
import torch
from torch.distributions import Bernoulli, Normal, Poisson
from torch.nn.functional import softplus
from torch.special import ndtri

import torch_letf as tl

PRIORS = {  # By their quantiles.
    "normal": ndtri,
    "skewed": lambda u: ndtri(u).exp(),
    "heavy-tailed": lambda u: (2 * u - 1) / (2 * u * (1 - u)).sqrt(),
    "bimodal": lambda u: ndtri(2 * u % 1) / 2 + 1.5 * (u - 0.5).sign(),
    "bounded": lambda u: 3 * u,
}
LIKELIHOODS = {
    "Gaussian": (2.0, lambda z: Normal(z, 1.0)),
    "one-sided": (1.0, lambda z: Bernoulli(logits=8 * (z - 1))),
    "two modes": (1.5, lambda z: Normal((z + 0.3).abs(), 0.5)),
    "counts": (3.0, lambda z: Poisson(softplus(z))),
}
PROBLEMS = [(prior, "Gaussian") for prior in PRIORS] + [("normal", x) for x in [*LIKELIHOODS][1:]]
FILTERS = {  # With their numbers of members.
    "SIR()": 2000,
    "ETPF()": 200,
    "SecondOrderETPF(Exact())": 200,
    "SecondOrderETPF()": 200,
    "ETPF(Sinkhorn())": 200,
    "NETF()": 2000,
    'NETF("symmetric")': 2000,
    'NETF("random")': 200,
    "Hybrid()": 200,
    "Hybrid(ETPF())": 200,
    "Hybrid(NETF())": 2000,
    "Hybrid(target_ess=0.8)": 200,
    "ESRF()": 2000,
}


def quantiles(prior, count):
    return PRIORS[prior]((torch.arange(count).double() + 0.5) / count)


def readings(likelihood):
    value, distribution = LIKELIHOODS[likelihood]
    errors = {"variance": 1.0} if likelihood == "Gaussian" else {"likelihood": distribution}
    return [tl.Observation(value, **errors)] * 4


def outcome(name, prior, likelihood):
    """The larger error of mean and spread, in the posterior's spreads, and whether it warned."""
    grid, (value, distribution) = quantiles(prior, 50_000), LIKELIHOODS[likelihood]
    weights = (4 * distribution(grid).log_prob(grid.new_tensor(value))).softmax(0)
    mean = weights @ grid
    spread = (weights @ (grid - mean).square()).sqrt()
    letf, members = eval(name, vars(tl).copy()), quantiles(prior, FILTERS[name])[:, None]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run = tl.assimilate(letf, lambda z: z, members, readings(likelihood))
    error = max(abs(run.mean[-1, 0] - mean), abs(run.spread[-1, 0] - spread)) / spread
    return float(error), any(x.category is tl.DivergenceWarning for x in said)


def row_of_the_manual(name):
    page = (Path(__file__).parents[1] / "docs/choosing.md").read_text("utf-8")
    (line,) = (x for x in page.splitlines() if x.startswith(f"| `{name}` | {FILTERS[name]:,} |"))
    return [cell.strip() for cell in line.split("|")[3:-1]]


@pytest.mark.parametrize("name", FILTERS)
def test_the_manual_says_which_filter_is_right_on_which(name):
    for problem, cell in zip(PROBLEMS, row_of_the_manual(name), strict=True):
        if not cell:
            with pytest.raises(ValueError, match="likelihood alone"):
                outcome(name, *problem)
            continue
        error, warned = outcome(name, *problem)
        assert error == pytest.approx(float(cell.strip("*! ")), abs=0.03), problem
        assert warned == cell.endswith("!"), problem
        assert error < 0.1 or name not in ("SIR()", "ETPF()")


@pytest.mark.parametrize(
    "letf",
    [tl.NETF(fused=True), tl.NETF(localization=tl.Localization(1.0)), tl.Tempered(tl.NETF(), 2)],
    ids=["fused", "localized", "tempered"],
)
def test_a_wrong_shape_is_doubted_in_its_own_entry_and_changes_no_result(letf):
    members = torch.stack([quantiles(x, 4000) for x in ("normal", "bimodal")])[..., None]
    with pytest.warns(tl.DivergenceWarning, match=r"1 of 2 entries \(1\).*shape.*use SIR"):
        analysis = letf.analyse(members, tl.Observation(2.0, 0.5))
    assert analysis.converged.all()


@pytest.mark.parametrize("rotation", ["optimal", "random"])
def test_a_gaussian_problem_is_not_doubted(rotation):
    def model(z):
        return 0.9 * z + 0.5 * torch.randn_like(z)

    _, observations = tl.simulate(model, torch.zeros(4, 3), 30, variance=1.0, operator=[0, 1])
    run = tl.assimilate(tl.NETF(rotation), model, torch.randn(4, 150, 3), observations)
    assert 0.7 < run.misfit.mean() < 1.3


def regimes(letf, start=0, gaps=0, unit=1.0, **options):
    """The warnings of a run whose second component is a regime, which may change from ``start``."""

    def model(z, time):
        change = (torch.rand(len(z)) < 0.2) & (time >= start)
        regime = ((z[:, 1] / unit).round() + change) % 2
        return torch.stack([0.8 * z[:, 0] + torch.randn(len(z)), unit * regime], 1)

    values = torch.randn(40, 2)
    values[:gaps] = torch.nan
    series = tl.Observation.series(values, 2.0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        tl.assimilate(letf, model, torch.zeros(30, 2), series, inputs=torch.arange(40.0), **options)
    return [str(x.message) for x in said if "whole numbers" in str(x.message)]


@pytest.mark.parametrize("options", [{}, {"start": 10}, {"gaps": 33}], ids=str)
@pytest.mark.parametrize(
    "letf", [tl.NETF(), tl.ESRF(), tl.SIR(jitter=0.3), tl.ESRF(capturable=True)], ids=list("nesc")
)
def test_a_run_says_once_that_it_blends_a_regime(letf, options):
    (message,) = regimes(letf, **options)
    assert "component 1" in message
    assert "use SIR()" in message


def test_what_is_copied_constant_or_not_whole_is_not_blended():
    assert not regimes(tl.SIR()) + regimes(tl.NETF(), start=99) + regimes(tl.NETF(), unit=0.7)
