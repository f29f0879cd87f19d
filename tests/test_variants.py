"""A user's own matrix or cost makes a filter like any other."""

import numpy as np
import ot
import pytest
import torch
from support import close, problem, randn, seeded
from torch import nn

import torch_letf as tl
import torch_letf.functional as F

PLACES = tl.Localization(1.5)
BASES = [tl.EnsembleFilter, tl.ETPF, tl.SecondOrderETPF, tl.NETF, tl.SIR]


def collapse(self, anomalies, weights):
    return weights[..., None].expand(-1, -1, weights.shape[1])


def variant(base, matrix):
    return type("Own", (base,), {"matrix": matrix})


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize(
    "wrap",
    [
        lambda letf: letf,
        lambda letf: tl.Hybrid(letf, alpha=1.0, fused=True),
        lambda letf: tl.Tempered(tl.Learned(letf, lambda f, a, _: a), 1, fused=True),
    ],
)
def test_matrix_is_used(base, wrap):
    (z, observation), assigned = problem(2), base()
    assigned.matrix = lambda *given: collapse(None, *given)
    w = F.importance_weights(z[..., :2], observation.value, observation.variance)
    for letf in (variant(base, collapse)(), assigned):
        close(wrap(letf)(z, observation), (w[:, None] @ z).expand_as(z))


@pytest.mark.parametrize(
    ("base", "given"),
    [(tl.ESRF, ()), (tl.EnKF, ()), (tl.Hybrid, ()), (tl.Tempered, (tl.NETF(),))],
)
def test_or_else_it_is_refused(base, given):
    with pytest.raises(TypeError, match="Own has a matrix"):
        variant(base, collapse)(*given)
    with pytest.raises(TypeError, match="has a matrix"):
        base(*given).matrix = collapse
    with pytest.raises(TypeError, match="move_whitened would never be called"):
        type("Own", (base,), {"move_whitened": collapse})


@pytest.mark.parametrize(
    ("slip", "words"),
    [(lambda D: D.mT, "transpose"), (lambda D: D / 12, "mass 1"), (lambda D: 1.01 * D, "1.01")],
)
def test_wrong_column_sums_are_named_or_while_tracing_flagged(slip, words):
    letf, (z, observation) = variant(tl.ETPF, lambda _, *given: slip(F.etpf(*given)))(), problem()
    with pytest.raises(ValueError, match=words):
        letf(z, observation)
    assert not torch.vmap(lambda z: letf.analyse(z, observation))(z[None]).converged


def test_it_gets_the_generator_in_calls_and_runs():
    def resample(self, anomalies, weights, generator):
        parents = torch.multinomial(weights, weights.shape[1], True, generator=generator)
        return torch.eye(weights.shape[1])[parents].mT

    letf, (z, observation) = variant(tl.EnsembleFilter, resample)(), problem()
    w = F.importance_weights(z[:, :2], observation.value, observation.variance)
    expected = z[torch.multinomial(w[None], 12, True, generator=seeded())[0]]
    close(letf(z, observation, generator=seeded()), expected)
    close(tl.assimilate(letf, lambda z: z, z, [observation], generator=seeded()).ensemble, expected)


@pytest.mark.parametrize("chunk", [500, 2**22])
def test_a_solver_that_it_calls_flags_the_right_entries(chunk, monkeypatch):
    monkeypatch.setattr("torch_letf.core.memory._CPU_CHUNK_BYTES", chunk)
    solver = tl.Sinkhorn([1e-3, 40, 1e-3, 40], max_iter=5)
    letf = variant(tl.EnsembleFilter, lambda _, *given: solver(*given))(localization=PLACES)
    with pytest.warns(
        tl.ConvergenceWarning, match=r"2 of 4 entries \(1, 3\): Sinkhorn hit its max_"
    ):
        found = letf.analyse(*problem(4))
    assert found.converged.tolist() == [True, False, True, False]


class Blend(tl.ETPF):
    def __init__(self, strength, **options):
        super().__init__(tl.Sinkhorn(5, 1e-13), **options)
        self.strength = strength

    def matrix(self, anomalies, weights):
        strength = self.per_problem(self.strength)
        sharp = tl.Sinkhorn(20 * strength, 1e-13)(anomalies, weights)
        return sharp.lerp(super().matrix(anomalies, weights), strength[:, None, None])


@pytest.mark.parametrize("chunk", [4 * 12 * 12 * 8, 2**22])  # Four problems, like the batch.
def test_its_own_option_is_swept_and_learned_in_a_localized_batch(chunk, monkeypatch):
    monkeypatch.setattr("torch_letf.core.memory._CPU_CHUNK_BYTES", chunk)
    (z, observation), strengths = problem(components=4), torch.linspace(0.2, 0.8, 4).double()

    def analysis(strength, batch=(4,)):
        return tl.Hybrid(Blend(strength), localization=PLACES)(z.expand(*batch, 12, 4), observation)

    close(analysis(strengths), torch.stack([analysis(x, ()) for x in strengths.tolist()]))
    close(analysis(lambda forecast, _: strengths), analysis(strengths))
    assert torch.autograd.gradcheck(analysis, strengths.requires_grad_(), fast_mode=True)


def test_it_compiles_as_one_graph():
    letf, (z, _) = tl.Hybrid(Blend(torch.tensor([0.3, 0.6])), localization=PLACES), problem(2)

    def layer(z):
        return letf.analyse(z, tl.Observation(z[:, 0, :1], 1.0, operator=[0]))

    torch.compiler.reset()
    found = torch.compile(layer, fullgraph=True, backend="eager")(z)
    close(found.ensemble, layer(z).ensemble)
    assert found.converged.all()


class Uphill(nn.Module):
    """A cost that is not symmetric."""

    def __init__(self):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(0.7).double())

    def forward(self, anomalies):
        steps = anomalies[:, None] - anomalies[:, :, None]
        return steps.abs().sum(-1) + self.slope * steps[..., 0].relu().square()


@pytest.mark.parametrize("components", [1, 3])
@pytest.mark.parametrize("fused", [False, True])
def test_another_cost_gives_pots_plan(components, fused):
    z, log_w, cost, ones = randn(9, components), randn(9), Uphill(), np.ones(9)
    C, rows = cost(z[None])[0].numpy(force=True), 9 * log_w.softmax(0).numpy()

    def plan(solver):
        return tl.ETPF(solver, fused=fused).transform(z, log_weights=log_w)

    expected = ot.sinkhorn(rows, ones, C / C.max(), 1 / 30, stopThr=1e-14, numItermax=10**5)
    for solver in (tl.Sinkhorn, tl.GeomLoss):
        close(plan(solver(30, 1e-13, cost=cost)), expected)
    close(plan(tl.Sinkhorn(30, 1e-13, cost=lambda a: cost(a) - 5)), expected)
    close((plan(tl.Exact(cost)).numpy() * C).sum(), ot.emd2(rows, ones, C))


@pytest.mark.parametrize("penalty", [1e6, 1e15, 1e30])
def test_a_huge_cost_forbids_a_move_and_blurs_no_other(penalty):
    z, log_w = randn(2, 20, 3), randn(2, 20)
    costs = torch.cdist(z, z) ** 2
    forbidden = costs == costs[0].max()  # Only in the first problem, whose best plan lacks it.
    letf = tl.ETPF(tl.Exact(lambda _: costs.masked_fill(forbidden, penalty)))
    for D, C, w in zip(letf.transform(z, log_weights=log_w), costs, log_w.softmax(1), strict=True):
        close((D * C).sum(), ot.emd2(20 * w.numpy(), np.ones(20), C.numpy()))


def test_a_cost_is_learned_and_one_that_is_not_finite_is_flagged():
    letf, given = tl.ETPF(tl.Sinkhorn(10, 1e-13, cost=Uphill()), localization=PLACES), problem(2)

    def analysis(slope):
        return torch.func.functional_call(letf, {"transport.cost.slope": slope}, given)

    assert torch.autograd.gradcheck(analysis, torch.tensor(0.7).double().requires_grad_())
    with pytest.warns(tl.ConvergenceWarning, match="cost is not finite"):
        analysis(torch.tensor(torch.inf))


@pytest.mark.parametrize("make", [tl.SecondOrderETPF, tl.SIR, lambda: tl.Hybrid(kalman=tl.EnKF())])
@pytest.mark.parametrize("keywords", [{}, {"generator": True}, {"lag": 1}])
def test_a_hook_records_the_very_step_and_changes_nothing(make, keywords):
    def run(letf):
        torch.manual_seed(1)
        given = {"lag": 0} | keywords | ({"generator": seeded()} if "generator" in keywords else {})
        return tl.smooth(tl.Tempered(letf, 2), torch.sin, z, [observation] * 2, **given)

    def record(module, given, analysis):
        close(module.transform(*given).mT @ given[0], analysis)
        w = F.importance_weights(given[0][..., :2], observation.value, share * observation.variance)
        close(module.analyse(*given).weights, w)
        calls.append(1)

    (z, observation), letf, calls = problem(2), make(), []
    share = 4 if isinstance(letf, tl.Hybrid) else 2
    letf.register_forward_hook(record)
    found, expected = run(letf), run(make())
    assert len(calls) == 4
    close(found.mean, expected.mean, 0)
    close(found.log_likelihood, expected.log_likelihood, 0)


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("capturable", [None, True])
def test_so_it_does_in_a_plain_call_with_log_weights(observed, capturable):
    (z, observation), log_weights, seen = problem(), randn(12), []
    letf = tl.NETF("random", capturable=capturable)
    given = (z, observation) if observed else (z,)
    letf.register_forward_hook(lambda module, given, _: seen.append(module.transform(*given)))
    generators = seeded(), seeded()
    found = letf(*given, log_weights=log_weights, generator=generators[0])
    close(seen[0].T @ z, found)
    close(found, tl.NETF("random")(*given, log_weights=log_weights, generator=generators[1]))
    assert torch.equal(*[generator.get_state() for generator in generators])


def test_so_it_does_if_the_observation_was_given_by_keyword():
    (z, observation), letf, seen = problem(), tl.Hybrid(), []
    letf.register_forward_hook(lambda module, given, _: seen.append(module.transform(*given)))
    found = letf(z, observation=observation)
    close(seen[0].T @ z, found)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize("learned", [False, True])
def test_an_option_has_no_gradient_where_nothing_is_assimilated(alpha, learned):
    z, alpha = problem(2, components=6)[0], torch.tensor(alpha).requires_grad_(learned)
    observation = tl.Observation([[0.5], [torch.nan]], 1.0, operator=[0])

    def analysis(strength):
        return tl.Hybrid(Blend(strength), alpha=alpha, localization=PLACES)(z, observation)

    assert torch.autograd.gradcheck(
        analysis, torch.tensor(0.4).double().requires_grad_(), fast_mode=True
    )


def test_the_past_gets_the_mean_of_a_variants_own_d():
    letf, (z, observation) = variant(tl.ETPF, lambda _, a, w: F.etpf(a, w.sqrt()))(), problem()
    run = tl.smooth(letf, lambda z: z, z, [None, observation], lag=1)
    close(run.mean[0], run.mean[1])


def test_a_hook_sees_the_sites_of_a_wrapper():
    letf, seen = tl.NETF(), []
    letf.register_forward_hook(lambda module, given, _: seen.append(module.analyse(*given).weights))
    found = tl.Tempered(letf, 1, localization=PLACES).analyse(*problem())
    close(seen[0], found.weights)


def test_a_hook_on_a_solver_is_called():
    letf, (z, observation), seen = tl.SecondOrderETPF(fused=True), problem(), []
    letf.riccati.register_forward_hook(lambda _, given, result: seen.append(result[0]))
    close(letf(z, observation), seen[0].T @ z)
    close(seen[0], tl.SecondOrderETPF().transform(z, observation))


@pytest.mark.parametrize("localization", [None, PLACES])
def test_alpha_is_what_the_hybrid_chose(localization):
    z, value = problem(2)[0], randn(2, 1)
    observation = tl.Observation(value, 0.05, operator=[0])
    found = tl.Hybrid(tl.NETF(), target_ess=0.7, localization=localization).analyse(z, observation)
    assert found.alpha.shape == found.ess.shape
    alpha, weights = (x if localization is None else x[:, 0] for x in (found.alpha, found.weights))
    close(F.importance_weights(z[..., :1], value, 0.05 / alpha[:, None]), weights)
    close(1 / weights.square().sum(1), [0.7 * 12] * 2, 1e-6)
    assert tl.NETF().analyse(z, tl.Observation(value, 1.0, operator=[0])).alpha is None


def test_a_riccati_equation_without_a_solution_is_not_blamed_on_max_iter():
    w = torch.randn(20).double().softmax(0)
    resampling = torch.eye(20).double()[torch.multinomial(w, 20, True)].T
    with pytest.warns(tl.ConvergenceWarning, match="has no solution") as said:
        tl.Riccati(max_iter=500)(resampling, w)
    assert "max_iter" not in str(said[0].message)
    with pytest.warns(tl.ConvergenceWarning, match="hit its max_iter"):
        tl.EulerRiccati(max_iter=1)(F.etpf(randn(20, 2), w), w)
