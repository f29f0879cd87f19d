"""A model's constants, which may differ by batch entry or by member."""

from torch import Tensor, nn

from torch_letf.core.arrays import fits
from torch_letf.core.precision import cast_like


def constant_for(model: nn.Module, name: str, state: Tensor) -> float | Tensor:
    """A number, or a tensor like ``state`` that broadcasts to ``state[..., 0]``."""
    value = getattr(model, name)
    if callable(value):
        raise TypeError(
            f"{name} is a module, which only a filter can call; pass a number or a tensor"
        )
    if not isinstance(value, Tensor):
        return value
    if not fits(value.shape, state.shape[:-1]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to z[..., 0], "
            f"{tuple(state.shape[:-1])}; for an ensemble pass (..., 1) for one value a filter, "
            "or (..., M) for one a member"
        )
    return cast_like(value, state)
