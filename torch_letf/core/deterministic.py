"""What torch refuses on CUDA under ``torch.use_deterministic_algorithms``."""

import torch
from torch import Tensor


def running_total(weights: Tensor) -> Tensor:
    """``cumsum`` along the last dimension, of numbers that are not negative."""
    if not torch.are_deterministic_algorithms_enabled():
        return weights.cumsum(-1)
    for power in range((weights.shape[-1] - 1).bit_length()):
        weights = weights + torch.nn.functional.pad(weights[..., : -(2**power)], (2**power, 0))
    return weights.cummax(-1).values  # Each total was rounded in its own order.
