"""Entropic transport by geomloss's annealing."""

import torch
from torch import Tensor

from torch_letf.core.linalg import identity
from torch_letf.core.tracing import Tensors, opaque, routine
from torch_letf.solvers.newton import newton
from torch_letf.solvers.sinkhorn import Entropic

_ANNEALING_STEPS = 50

# The annealed potentials are off by about 1 % of the cost, which λ multiplies. Beyond this λ,
# Newton's continuation goes the rest of the way sooner than it would mend that error.
_MOST_LAM = 1000.0


class GeomLoss(Entropic):
    """Entropically regularised transport from geomloss, for λ in the hundreds and beyond.

    geomloss anneals λ upwards in a fixed number of steps, which leaves the plan a few per cent
    off. Newton steps then finish it, so the plan and its gradient are those of `Sinkhorn`.

    Args:
        lam: λ, a numeric option, with the same meaning as in `Sinkhorn`.
        tol: Stop when ‖D1 / M − w‖ is at most this. None is 1e-8 in float64 and 1e-6 in float32.
        max_iter: The most Newton steps after the annealing.
        cost: As in `Sinkhorn`.
        reach: As in `Sinkhorn`.
    """

    def _scale(self, log_kernel: Tensor, rows: Tensor, lam: Tensor, tol: float) -> Tensors:
        inputs = log_kernel, rows, lam
        return opaque(annealed_plan, (log_kernel, lam), inputs, self.max_iter, tol)


@routine
def annealed_plan(log_kernel: Tensor, rows: Tensor, lam: Tensor, limit: int, tol: float) -> Tensors:
    from geomloss import ot

    annealed = lam.clamp_max(_MOST_LAM)
    gap = lam / annealed
    start = log_kernel / gap[:, None, None]
    # geomloss anneals from the range of all costs in a call. One more problem, with the widest
    # range that any can have, keeps the others from affecting each other.
    widest = 1 - identity(rows.shape[1], rows)[None]
    # It takes one λ a call, and makes its tensors on the default device.
    for value in annealed.unique().tolist():
        same = annealed == value
        cost = torch.cat([widest, (start[same] / -value).nan_to_num(0.0).clamp(0, 1)])
        weights = torch.cat([torch.ones_like(rows[:1]), rows[same]]) / rows.shape[1]
        with torch.device(rows.device):
            result = ot.solve_batch(cost, a=weights, reg=1 / value, max_iter=_ANNEALING_STEPS)
            start[same] += value * result.potential_b[1:, None]
    return newton(start, rows, gap, int(limit), tol)
