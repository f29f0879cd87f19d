"""The kernel of the NETF with the optimal rotation."""

import torch
from torch import Tensor

from torch_letf.core.modes import needs_grad
from torch_letf.core.tracing import Tensors, routine
from torch_letf.kernels.launch import call, finished, launch, usable
from torch_letf.kernels.reach import find_strays
from torch_letf.solvers import netf
from torch_letf.solvers.reach import within_reach

_MOST = 9  # Components. From so many on, a library's decompositions are as fast.


def takes(anomalies: Tensor, log_weights: Tensor) -> bool:
    components, members = anomalies.shape[1:]
    few = components < min(members - 1, _MOST)
    return few and not needs_grad(anomalies, log_weights) and usable("netf", anomalies)


def optimal_change(anomalies: Tensor, log_weights: Tensor, reach: float | None) -> Tensor:
    """`netf.optimal_change` of the anomalies themselves."""
    return call(fused_netf, lambda rows, _: [rows], (anomalies, log_weights), reach or 0.0)[0]


@routine
def fused_netf(anomalies: Tensor, log_weights: Tensor, reach: float = 0.0) -> Tensors:
    def by_tensors(anomalies: Tensor, log_weights: Tensor, targets: Tensor) -> Tensors:
        return [netf.optimal_change(anomalies, log_weights, anomalies, targets)]

    count, components, members = anomalies.shape
    change, solved = torch.empty_like(anomalies), anomalies.new_zeros(count, dtype=torch.bool)
    work, weights = 100 * members * components**2, log_weights.softmax(1)
    launch("netf", count, work, anomalies, weights, change, solved)
    targets = within_reach(anomalies.mT, weights, reach or None, find_strays).mT
    if targets.data_ptr() != anomalies.data_ptr():  # The kernel knows no other targets.
        solved &= (targets == anomalies).flatten(1).all(1)
    return finished(solved, [change], by_tensors, (anomalies, log_weights, targets))
