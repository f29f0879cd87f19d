import numpy as np
import torch
from support import close, randn

from torch_letf.metrics import crps, rank_histogram, rmse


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
