"""The optimiser of the learned filters."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_REFRESH = 20  # Steps between eigendecompositions.
_FAST, _SLOW = 0.9, 0.98  # Adam's two rates of forgetting.


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbases of each matrix's gradients G Gᵀ and Gᵀ G (Vyas et al., 2024).

    A vector counts as one column. On these small networks a step costs little beside the filter's,
    and gains more than one of Adam's.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                grad = weight.grad.reshape(len(weight), -1)
                weight.sub_(_direction(self.state[weight], grad).view_as(weight), alpha=group["lr"])


def _direction(state: dict[str, Any], grad: Tensor) -> Tensor:
    def averaged(name: str, new: Tensor, kept: float) -> Tensor:
        state[name] = state.get(name, torch.zeros_like(new)).lerp(new, 1 - kept)
        return state[name] / (1 - kept**count)

    state["count"] = count = state.get("count", 0) + 1
    for side, rows in (("left", grad), ("right", grad.T)):
        squares = averaged(f"{side} squares", rows @ rows.T, _SLOW)
        if count % _REFRESH == 0 or count < _REFRESH / 2:
            state[side] = torch.linalg.eigh(squares.double())[1].to(grad.dtype)
    left, right = state["left"], state["right"]
    mean = left.T @ averaged("mean", grad, _FAST) @ right
    size = averaged("size", (left.T @ grad @ right).square(), _SLOW).sqrt()
    # After a new basis, the sizes are out of date for some steps.
    return left @ (mean / (size + 1e-8)).clamp(-2, 2) @ right.T
