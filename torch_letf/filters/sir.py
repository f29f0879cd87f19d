"""The bootstrap particle filter."""

import torch
from torch import Tensor

from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.step import Problem


class SIR(EnsembleFilter):
    """Sequential importance resampling, systematic: the baseline for large ensembles.

    It takes the options of `EnsembleFilter`, but cannot be localized. Resampling is not
    differentiable, so gradients reach the copied members and the log-likelihood, and never pass
    from the analysis to the weights.
    """

    _copies_members = True

    def _move(self, problem: Problem, values: Tensor) -> Tensor:
        members = values.shape[1]
        edges = problem.weights.detach().double().cumsum(1)
        ticks = torch.arange(members, device=values.device) + problem.random(torch.rand, 1).double()
        # Ticks stay below the last edge, so a member of zero weight is never drawn.
        ticks = ticks / members * edges[:, -1:] * (1 - 1e-15)
        parents = torch.searchsorted(edges, ticks, right=True).clamp_max(members - 1)
        return values.gather(1, parents[..., None].expand_as(values))

    def _width(self, members: int, components: int, observations: int) -> int:
        return 1

    def _check_localization(self, localization: Localization | None) -> None:
        if localization is not None:
            raise ValueError(
                "SIR cannot take a localization, because resampling each site apart tears the "
                "members; use ETPF, SecondOrderETPF or NETF, or drop the localization"
            )
