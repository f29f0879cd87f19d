"""The kernel that finds the members beyond a solver's reach."""

import torch
from torch import Tensor

from torch_letf.kernels.launch import launch
from torch_letf.solvers.reach import LIGHT, MARGIN, search_strays, widened_for


def find_strays(points: Tensor, weights: Tensor, reach: float) -> Tensor | None:
    """`search_strays`."""
    (count, members, components), stray = points.shape, torch.zeros_like(weights, dtype=torch.bool)
    settings = widened_for(members, reach), LIGHT / members, MARGIN
    if launch("reach", count, 10 * members * components, points, weights, stray, *settings):
        return stray
    return search_strays(points, weights, reach)
