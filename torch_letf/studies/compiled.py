"""Compiling a Lorenz model, for runs long enough to repay it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_letf.models import Lorenz63, Lorenz96

# Runge–Kutta steps of one number. So many take a few times as long as compiling does.
_WORTHWHILE = 2e10


def fastest(model: Lorenz63 | Lorenz96, numbers: float) -> Callable[[Tensor], Tensor]:
    """The model, compiled if it is to advance ``numbers`` values in all and a compiler is there."""
    if numbers * model.steps < _WORTHWHILE:
        return model
    plain = model._step
    # One step of a flat batch of any size, so that a whole study compiles once.
    model._step = torch.compile(plain, dynamic=True)  # type: ignore[method-assign]

    def advance(states: Tensor) -> Tensor:
        try:
            # Floats that are left dynamic cost more in each call than the step itself.
            with torch._dynamo.config.patch(specialize_float=True):
                return model(states.flatten(0, -2)).view_as(states)
        except torch._dynamo.exc.BackendCompilerFailed:
            model._step = plain  # type: ignore[method-assign]
            return model(states)

    return advance
