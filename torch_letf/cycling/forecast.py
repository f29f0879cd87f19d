"""Calling a user's model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.linalg import all_finite
from torch_letf.core.modes import traced
from torch_letf.core.precision import restored
from torch_letf.cycling.schedule import Arguments
from torch_letf.observation.operators import call_in_own_dtype

Model = Callable[..., ArrayLike]


def forecast(model: Model, states: Tensor, arguments: Arguments, mend: bool = False) -> Tensor:
    """Advance by one interval. ``mend`` keeps members that blow up out of the gradient."""
    if arguments is None:
        return states
    # A copy, because a model that steps in place would overwrite the input and the record.
    result = as_tensor(call_in_own_dtype(model, states.clone(), *arguments), "the model's result")
    if result.shape != states.shape:
        raise ValueError(
            f"model maps shape {tuple(states.shape)} to {tuple(result.shape)}; it must return "
            "the shape that it is given, with the components last"
        )
    result = restored(result, states)
    if not mend or not result.requires_grad or traced() or all_finite(result):
        return result
    # Their zero gradient would meet infinities in the backward pass, and give NaN. So run the
    # model again, with a sound member of the same entry, or else of any, in their place.
    sound = result.isfinite().all(-1, keepdim=True)
    if sound.all() or not sound.any():
        return result if sound.any() else result.detach()
    own = states.take_along_dim(sound.to(torch.int8).argmax(-2, keepdim=True), -2)
    spare = own.where(sound.any(-2, keepdim=True), states[sound[..., 0]][0]).detach()
    return forecast(model, states.where(sound, spare), arguments).where(sound, result.detach())
