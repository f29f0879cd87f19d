import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.spatial.distance import pdist
from support import close, randn

from torch_letf.metrics import coverage, crps, energy_score, rank_histogram, rmse


def test_rmse():
    close(rmse([[3, 4], [1, 1]], [0, 0]), [12.5**0.5, 1])
    close(rmse([0, 0], [[3, 4], [1, 1]]), [12.5**0.5, 1])


def test_crps_is_the_integral_of_the_squared_difference_of_the_distribution_functions():
    ensemble, truth = randn(2, 7, 3), randn(2, 3)
    x = torch.linspace(-5, 5, 20_001, dtype=torch.float64)[:, None, None]
    gap = (ensemble <= x[..., None]).double().mean(2) - (truth <= x).double()
    close(crps(ensemble, truth), gap.square().sum(0) * 5e-4, 1e-3)


def test_crps_of_one_member_is_its_error_at_any_offset():
    close(crps(torch.tensor([[101325.5]]), [101325]), [0.5])


def test_rank_histogram_counts_the_members_below_and_leaves_nan_out():
    ensemble = np.tile([[1.0], [2.0], [3.0]], (1, 5))
    assert rank_histogram(ensemble, [0, 2.5, 2.7, 9, np.nan]).tolist() == [1, 0, 2, 1]


def test_a_perfect_forecast_of_rain_has_a_flat_histogram_at_once_or_case_by_case():
    rain = (randn(20_000, 10, 1) - 0.3).clamp_min(0)
    counts = rank_histogram(rain[:, 1:], rain[:, 0])
    assert counts.sum() == 20_000
    close(counts, 2000, 130)
    assert rank_histogram(torch.tensor([0.0, 1, 1, 2])[:, None].expand(4, 6), [1] * 6).tolist() == [
        0,
        2,
        2,
        2,
        0,
    ]
    close(sum(rank_histogram(torch.zeros(3, 1), [0]) for _ in range(400)), 100, 30)


def test_the_fair_crps_of_three_members_is_that_of_their_distribution():
    exact = (2**0.5 - 1) / np.pi**0.5  # Of N(0, 1), for a truth of 0.
    close(crps(randn(3, 100_000), torch.zeros(100_000), fair=True).mean(), exact, 3e-3)


@pytest.mark.parametrize(("fair", "pairs"), [(False, 900), (True, 870)])
def test_energy_score_against_scipy_at_a_large_offset(fair, pairs):
    ensemble, truth = 1e8 + randn(2, 30, 4), 1e8 + randn(4)
    wanted = [(z - truth).norm(dim=1).mean() - pdist(z).sum() / pairs for z in ensemble]
    close(energy_score(ensemble, truth, fair), wanted)
    first = ensemble[..., :1], truth[:1], fair
    close(energy_score(*first), crps(*first)[..., 0])


def test_energy_score_has_gradients_even_where_members_coincide():
    assert torch.autograd.gradcheck(
        energy_score, [randn(*s).requires_grad_() for s in ((5, 3), (3,))]
    )
    same = torch.zeros(4, 2, requires_grad=True)
    energy_score(same, [0, 0], fair=True).backward()
    close(same.grad, 0)


@pytest.mark.parametrize(("members", "level"), [(19, 0.9), (30, 0.9), (10, 0.5), (5, 0.05)])
def test_coverage_is_its_level_for_a_truth_drawn_like_a_member(members, level):
    ensemble, truth = randn(members, 20_000), randn(20_000)
    ends = np.quantile(ensemble, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
    found = coverage(ensemble, truth, level)
    close(found, (ends[0] <= truth.numpy()) & (truth.numpy() <= ends[1]))
    close(found.mean(), level, 0.015)


def test_coverage_marks_gaps_and_warns_of_too_few_members():
    with pytest.warns(UserWarning, match="only 0.50; lower the level, or use 19 members"):
        found = coverage(np.tile([[0.0], [0], [2]], 3), [0, 3, np.nan])
    np.testing.assert_equal(found.numpy(), [1, 0, np.nan])
    assert coverage(np.r_[np.linspace(-1, 1, 19), np.inf][:, None], [0]) == 1
    with pytest.raises(ValueError, match="between 0 and 1"):
        coverage(randn(30, 1), [0], 90)
    with pytest.raises(ValueError, match="two members"):
        crps(randn(1, 1), [0], fair=True)


def test_a_labelled_truth_is_lined_up_or_refused():
    table, truth = (
        pd.DataFrame(randn(5, 2).numpy(), columns=["a", "b"]),
        pd.Series({"b": 9, "a": 1}),
    )
    close(crps(table, truth), crps(table.to_numpy(), [1, 9]))
    cube = xr.DataArray(randn(3, 3, 3).numpy(), dims=("time", "member", "x"))
    close(rmse(cube, cube.T), 0)
    close(energy_score(cube, cube[:, 0].T), energy_score(cube.values, cube.values[:, 0]))
    with pytest.raises(ValueError, match="labels"):
        rmse(table, truth.rename({"b": "c"}))


def test_a_detection_limit_ties_with_a_float32_truth():
    ensemble, truth = np.full((3, 400), 0.7), np.full(400, 0.7, np.float32)
    assert rank_histogram(ensemble, truth).tolist() == [100] * 4
    close(coverage(ensemble, truth, 0.5), 1)


@pytest.mark.parametrize("score", [crps, energy_score, lambda z, y: rmse(z.mean(-2), y)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_cases_that_a_loss_leaves_out_do_not_spoil_its_gradient(score, bad):
    ensemble, truth = randn(3, 5, 2), randn(3, 2)
    truth[1, 0] = ensemble[2, 3, 0] = bad
    z, alone = ensemble.clone().requires_grad_(), ensemble[0].requires_grad_()
    found = score(z, truth)
    np.testing.assert_equal(found.detach().numpy(), score(ensemble, truth).numpy())
    assert not found.view(3, -1)[1:, 0].isfinite().any()
    (found[0].sum() + score(alone, truth[0]).sum()).backward()
    close(z.grad[0], alone.grad)
    close(z.grad[1:], 0)


def test_the_energy_scores_backward_pass_is_small_and_resolves_close_members():
    ensemble = randn(8, 32, 1024).float()
    ensemble[:, 1] = ensemble[:, 0] + 1e-6 * ensemble[:, 1]
    z, exact = ensemble.requires_grad_(), ensemble.detach().double().requires_grad_()
    loss = energy_score(z, torch.zeros(1024)).sum()
    with torch.profiler.profile(profile_memory=True) as profile:
        loss.backward()
    assert not any(x.name == "aten::_cdist_backward" for x in profile.events())
    assert max(x.self_cpu_memory_usage for x in profile.events()) <= 4 * z.nbytes
    apart = torch.cdist(exact, exact, compute_mode="donot_use_mm_for_euclid_dist")
    (exact.norm(dim=-1).sum() / 32 - apart.sum() / 2048).backward()
    close(z.grad.double(), exact.grad, 1e-8)
    gradient = torch.vmap(torch.func.grad(lambda x: energy_score(x, torch.zeros(1024))))
    close(gradient(ensemble.detach()[:1]), z.grad[:1], 1e-8)


@pytest.mark.parametrize("name", ["ens_member", "run"])
def test_the_members_are_found_along_any_dimension(name):
    cube, truth = randn(3, 3, 3).numpy(), xr.DataArray(randn(3, 3).numpy(), dims=("time", "x"))
    labelled = xr.DataArray(cube, dims=("time", name, "x"))
    for dims in ((name, "time", "x"), ("time", "x", name)):
        close(crps(labelled.transpose(*dims), truth), crps(cube, truth.values))
    with pytest.raises(ValueError, match="any of"):
        crps(labelled.rename({name: "draw"}).transpose("draw", "x", "time"), truth[0])


@pytest.mark.parametrize("score", [rmse, crps])
def test_a_truth_in_other_units_or_of_another_time_is_refused(score):
    labels = {"time": pd.date_range("2024", periods=2), "member": range(4), "x": range(3)}
    cube = xr.DataArray(randn(2, 4, 3).numpy(), labels, attrs={"units": "K"}).assign_coords(z=0.1)
    truth = cube[0, 0].assign_attrs(units="kelvin").assign_coords(z=np.float32(0.1))
    close(score(cube[0], truth), score(cube[0].values, truth.values))
    with pytest.raises(ValueError, match="units 'degC'"):
        score(cube[0], truth.assign_attrs(units="degC"))
    with pytest.raises(ValueError, match="time = 2024-01-01"):
        score(cube[1], truth)


@pytest.mark.filterwarnings("error")
def test_units_differ_by_the_case_of_a_prefix_and_in_coordinates():
    def array(units, along="m"):
        return xr.DataArray([1.0], {"x": ("x", [1], {"units": along})}, attrs={"units": units})

    for one, other in ("psu", "PSU"), ("mg/l", "mg/L"), ("m/s", "M/S"), ("mm", "MM"), ("Pa", "pa"):
        close(rmse(array(one), array(other, "metres")), 0)
    for one, other in ("mW", "MW"), ("mg/ha", "Mg/ha"), ("mm3", "Mm3"), ("pg", "Pg"), ("mm", "mM"):
        with pytest.warns(UserWarning, match=f"units '{other}'"):
            rmse(array(one), array(other))
    with pytest.raises(ValueError, match="coordinate 'x' has the units 'km'"):
        rmse(array("K"), array("K", "km"))
