"""The Lorenz models' kernel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_letf.core.tracing import Tensors, routine
from torch_letf.kernels.launch import call, launch


def advance(states: Tensor, constants: Sequence[float | Tensor], dt: float, steps: int) -> Tensor:
    """Runge–Kutta steps of ``(..., Nz)``. Three constants are Lorenz-63's, and one Lorenz-96's."""
    rows = states.resolve_neg().reshape(-1, states.shape[-1])
    if any(isinstance(x, Tensor) for x in constants):
        each = [states.new_zeros(states.shape[:-1]) + x for x in constants]
        table = torch.stack(each, -1).view(-1, len(constants))
    else:
        table = rows.new_tensor(constants).expand(rows.shape[0], -1)
    return call(fused_lorenz, lambda rows, _: [rows], (rows, table), dt, steps)[0].view(
        states.shape
    )


@routine
def fused_lorenz(states: Tensor, constants: Tensor, dt: float, steps: int) -> Tensors:
    moved, work = states.new_empty(states.shape), 20 * int(steps) * states.shape[1]
    if not launch("lorenz", states.shape[0], work, states, constants, moved, dt, steps):
        raise RuntimeError("the Lorenz kernel is gone; compile the model again, with fused=False")
    return [moved]
