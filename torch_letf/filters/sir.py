"""The bootstrap particle filter."""

import torch
from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.deterministic import running_total
from torch_letf.core.precision import to_float64
from torch_letf.filters.base import EnsembleFilter
from torch_letf.localization import Localization
from torch_letf.step.moving import Moved
from torch_letf.step.particle import Weighted


class SIR(EnsembleFilter):
    """Sequential importance resampling, systematic: the baseline for large ensembles.

    It takes the options of `EnsembleFilter`, but cannot be localized. Resampling is not
    differentiable, so gradients reach the copied members and the log-likelihood, and never pass
    from the analysis to the weights.
    """

    copies_members = True

    def stage_extras(self, batch: Batch, members: int) -> list[Tensor]:
        return [batch.random(torch.rand, 1)]

    def move_weighted(self, problem: Weighted, rows: Tensor) -> Moved:
        members = rows.shape[2]
        edges = running_total(to_float64(problem.log_weights.detach().softmax(1)))
        ticks = torch.arange(members, device=edges.device) + to_float64(problem.extras[0])
        # Ticks stay below the last edge, so a member of zero weight is never drawn.
        ticks = ticks / members * edges[:, -1:] * (1 - 1e-15)
        parents = torch.searchsorted(edges, ticks, right=True).clamp_max(members - 1)
        return Moved(rows.gather(2, parents.to(rows.device)[:, None].expand_as(rows)))

    def working_width(self, members: int, components: int, observations: int) -> int:
        return 1

    def check_localization(self, localization: Localization | None) -> None:
        if localization is not None:
            raise ValueError(
                "SIR cannot take a localization, because resampling each site apart tears the "
                "members; use ETPF, SecondOrderETPF or NETF, or drop the localization"
            )
