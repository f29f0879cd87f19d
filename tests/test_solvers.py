import warnings

import numpy as np
import ot
import pytest
import scipy.linalg
import torch
from support import close, moments, randn, relative_error

import torch_letf as tl

TRANSPORTS = [tl.Exact(), tl.Sinkhorn(10), tl.Sinkhorn(), tl.Sinkhorn(3000), tl.GeomLoss(300)]


def cost(points):
    squared = ot.dist(points.numpy())
    return squared / squared.max()


def target(weights):
    return len(weights) * (torch.diag(weights) - torch.outer(weights, weights))


@pytest.mark.parametrize("solver", [tl.Sinkhorn, tl.GeomLoss])
@pytest.mark.parametrize("lam", [0.1, 10, 40, 400])
def test_entropic_plans_equal_pots(solver, lam):
    points, weights = randn(3, 10, 3), randn(3, 10).softmax(-1)
    for z, w, plan in zip(points, weights, solver(lam, tol=1e-12)(points, weights), strict=True):
        expected = ot.sinkhorn(
            w.numpy(), ot.unif(10), cost(z), 1 / lam, numItermax=10**5, stopThr=1e-13
        )
        close(plan, 10 * expected, 1e-8)


@pytest.mark.parametrize("components", [1, 3])
def test_exact_plans_equal_pots(components):
    points, weights = randn(40, 25, components), (2 * randn(40, 25)).softmax(-1)
    torch.set_num_threads(2)
    plans = tl.Exact()(points, weights)
    torch.set_num_threads(1)
    for z, w, plan in zip(points, weights, plans, strict=True):
        close(plan, 25 * ot.emd(w.numpy(), ot.unif(25), cost(z)), 1e-12)


def test_a_scalar_cost_does_not_call_pot(monkeypatch):
    monkeypatch.delattr("ot.lp.emd_wrap.emd_c")
    plan = tl.Exact()([[2.0], [0.0], [1.0]], [0.5, 0.5, 0.0])
    close(plan, [[1, 0, 0.5], [0, 1, 0.5], [0, 0, 0]])


@pytest.mark.parametrize("solver", [tl.Sinkhorn, tl.GeomLoss])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_lam_approaches_exact(solver, dtype):
    points, weights = randn(6, 15, 2).to(dtype), randn(6, 15).softmax(-1)
    exact = tl.Exact()(points, weights)
    errors = [relative_error(solver(lam)(points, weights), exact) for lam in (1e2, 1e3, 1e4, 1e8)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("transport", TRANSPORTS, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_zero_one_hot_and_tiny_weights(transport, dtype):
    weights = torch.stack(
        [torch.eye(8)[2], torch.tensor([1.0, 0] * 4) / 4, (40 * randn(8)).softmax(0)]
    ).to(dtype)
    plan = transport(randn(3, 8, 2).to(dtype), weights)
    rounding = 50 * torch.finfo(dtype).eps
    close(plan.sum(-2), 1, rounding)
    close(plan.sum(-1), 8 * weights, rounding)
    close(plan[0], weights[0, :, None].expand(8, 8), rounding)
    assert plan.min() > -1e-5


def test_marginals_are_exact_when_sinkhorn_is_stopped_early():
    points, weights = randn(4, 20, 3), randn(4, 20).softmax(-1)
    with pytest.warns(tl.ConvergenceWarning, match="4 of 4"):
        plan = tl.Sinkhorn(max_iter=2)(points, weights)
    close(plan.sum(-2), 1, 1e-14)
    close(plan.sum(-1), 20 * weights, 1e-14)


@pytest.mark.parametrize("solver", [tl.Sinkhorn, tl.GeomLoss])
def test_each_entry_has_its_own_lam_and_its_own_stop(solver):
    lams, points, weights = [1.0, 40.0, 200.0, 5000.0], randn(4, 12, 2), randn(4, 12).softmax(-1)
    together = solver(lams, tol=1e-4)(points, weights)
    for lam, z, w, plan in zip(lams, points, weights, together, strict=True):
        close(plan, solver(lam, tol=1e-4)(z, w), 1e-10)


@pytest.mark.parametrize("transport", TRANSPORTS, ids=repr)
def test_a_nan_gives_nan_in_its_own_entry(transport):
    points, weights = randn(3, 8, 2), randn(3, 8).softmax(-1)
    clean = transport(points, weights)
    points[1, 0, 0] = torch.nan
    with pytest.warns(tl.ConvergenceWarning, match="1 of 3"):
        plan = transport(points, weights)
    assert plan[1].isnan().all()
    close(plan[::2], clean[::2], 1e-12)


def test_first_order_sets_the_mean_and_keeps_the_anomalies():
    matrix, weights = randn(2, 6, 6).softmax(-2), randn(2, 6).softmax(-1)
    repaired = tl.first_order(matrix, 3 * weights)
    close(repaired.sum(-2), 1)
    close(repaired.sum(-1), 6 * weights)
    close(repaired.diff(dim=-1), matrix.diff(dim=-1))


@pytest.mark.parametrize("transport", TRANSPORTS, ids=repr)
@pytest.mark.parametrize("members", [2, 5, 30])
def test_riccati_equals_the_schur_solution(transport, members):
    points, weights = randn(4, members, 3), randn(4, members).softmax(-1)
    plans = transport(points, weights)
    basis = scipy.linalg.null_space(np.ones((1, members)))
    for plan, w, found in zip(plans, weights, tl.Riccati(1e-12)(plans, weights), strict=True):
        b = basis.T @ (plan - w[:, None]).numpy() @ basis
        a = basis.T @ target(w).numpy() @ basis - b @ b.T
        eye = np.eye(members - 1)
        delta = scipy.linalg.solve_continuous_are(-b.T, eye, (a + a.T) / 2, eye)
        close(found - plan, basis @ delta @ basis.T, 1e-8)


@pytest.mark.parametrize("transport", TRANSPORTS[:3], ids=repr)
@pytest.mark.parametrize("sharpness", [0.05, 1, 5])
@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_riccati_meets_its_tolerance(transport, sharpness, tol):
    points, weights = randn(50, 30, 3), (sharpness * randn(50, 30)).softmax(-1)
    roots = tl.Riccati(tol)(transport(points, weights), weights) - weights[..., None]
    assert relative_error(roots @ roots.mT, torch.stack([*map(target, weights)])) <= 1.01 * tol


@pytest.mark.parametrize("count", [6, 7, 8])
def test_riccati_with_as_many_problems_as_members(count):
    points, weights = randn(7, 3), (3 * randn(7)).softmax(-1)
    plan, riccati = tl.Exact()(points, weights), tl.Riccati(1e-12)
    close(riccati(plan.expand(count, 7, 7), weights), riccati(plan, weights).expand(count, 7, 7))


def test_riccati_out_of_steps_is_flagged_and_no_worse_than_its_input():
    points, weights = randn(60, 30, 3), (0.3 * randn(60, 30)).softmax(-1)
    plans, wanted = tl.Exact()(points, weights), torch.stack([*map(target, weights)])
    with pytest.warns(tl.ConvergenceWarning):
        corrected = tl.Riccati(1e-12, max_iter=1)(plans, weights)
    before, after = (x - weights[..., None] for x in (plans, corrected))
    errors = [(x @ x.mT - wanted).norm(dim=(1, 2)) for x in (before, after)]
    assert (errors[1] <= errors[0] + 1e-12).all()


def test_euler_riccati_is_the_published_recipe():
    points, weights = randn(3, 20, 3), randn(3, 20).softmax(-1)
    plans = tl.Sinkhorn(10)(points, weights)
    for plan, w, found in zip(plans, weights, tl.EulerRiccati()(plans, weights), strict=True):
        b = (plan - w[:, None]).numpy()
        a, delta, change = target(w).numpy() - b @ b.T, np.zeros((20, 20)), np.inf
        while change > 1e-3:
            step = 0.1 * (a - b @ delta - delta @ b.T - delta @ delta)
            delta, change = delta + step, np.linalg.norm(step, np.inf)
        close(found - plan, delta, 1e-12)


def test_where_the_published_recipe_diverges_it_is_flagged_and_riccati_holds():
    points, weights = randn(400, 2), torch.full((400,), 1e-6, dtype=torch.float64)
    weights[:2] = (1 - 398e-6) / 2
    plan = weights[:, None].expand(400, 400)
    with pytest.warns(tl.ConvergenceWarning):
        tl.EulerRiccati(step=0.2, max_iter=100)(plan, weights)
    root = tl.Riccati()(tl.Sinkhorn(10)(points, weights), weights) - weights[:, None]
    assert relative_error(root @ root.T, target(weights)) < 1e-3


def test_scaling_alone_solves_most_plans_at_a_large_lambda():
    points = randn(32, 60, 3)
    weights = (-points[..., 0].square()).softmax(1)
    # With so few iterations none is left for Newton's method.
    solver, lam = tl.Sinkhorn(200, tol=1e-4, max_iter=160), torch.full((32,), 200.0).double()
    assert solver.solve(points, weights, lam)[1].sum() >= 30


def flagged_result(solver, *given):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = solver(*given)
    return any(warning.category is tl.ConvergenceWarning for warning in caught), found


def test_riccati_is_flagged_just_when_it_misses_its_tolerance():
    points, weights = randn(12, 3), randn(12).softmax(-1)
    plan, flags = tl.Exact()(points, weights), set()
    for tol in np.logspace(-9, -1, 17):
        flagged, found = flagged_result(tl.Riccati(tol, max_iter=2), plan, weights)
        root = found - weights[:, None]
        assert flagged == (relative_error(root @ root.T, target(weights)) > tol)
        flags.add(flagged)
    assert flags == {True, False}


def test_a_sinkhorn_plan_that_is_not_flagged_is_within_its_tolerance_of_pots():
    points, weights, flags = randn(12, 3), randn(12).softmax(-1), set()
    exact = ot.sinkhorn(weights.numpy(), np.full(12, 1 / 12), cost(points), 1 / 10, stopThr=1e-14)
    for tol in np.logspace(-9, -1, 17):
        flagged, found = flagged_result(tl.Sinkhorn(10, tol, max_iter=5), points, weights)
        assert flagged or np.linalg.norm(found.numpy() / 12 - exact) < tol
        flags.add(flagged)
    assert flags == {True, False}


@pytest.mark.filterwarnings("ignore:numItermax")
def test_an_exact_plan_is_flagged_if_the_simplex_runs_out_of_pivots(monkeypatch):
    simplex = ot.lp.emd_wrap.emd_c
    monkeypatch.setattr(ot.lp.emd_wrap, "emd_c", lambda *x: simplex(*x[:3], 2, *x[4:]))
    with pytest.warns(tl.ConvergenceWarning, match="Exact failed"):
        tl.Exact()(randn(12, 3), randn(12).softmax(-1))


def test_the_covariance_is_within_five_tolerances_though_light_members_lie_far_out():
    ensemble = randn(40, 20, 3)
    ensemble[:, :4, 1] *= 100
    log_weights = randn(40, 20).index_fill(1, torch.arange(4), -8.0)
    found = moments(tl.SecondOrderETPF(riccati=tl.Riccati(1e-3))(ensemble, log_weights=log_weights))
    expected = moments(ensemble, log_weights.softmax(1))[1]
    spread = expected.diagonal(0, 1, 2).sqrt()
    units = spread[:, None] * spread[:, :, None]
    assert relative_error(found[1] / units, expected / units) < 5e-3
