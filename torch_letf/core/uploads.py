"""Constants that live on the host. Copying one to a device makes the host wait, so it is kept."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

from torch_letf.core.arrays import at_least_float32
from torch_letf.core.modes import compiling
from torch_letf.core.precision import cast_like
from torch_letf.core.private import in_forward_mode, transformed

T = TypeVar("T")

_CAPTURED: dict[int, object] = {}


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at its numbers, and needs no device for that."""
    return not (compiling() or transformed()) and tensor.is_cpu and type(tensor) is Tensor


def is_host_constant(tensor: Tensor, like: Tensor) -> bool:
    """Whether it is readable, has no derivative, and is needed on another device."""
    if like.is_cpu or not is_readable(tensor):
        return False
    return not (tensor.requires_grad or (tensor.is_floating_point() and in_forward_mode()))


def upload_once(tensor: Tensor, like: Tensor) -> Tensor:
    """`cast_like`. Calls with the same numbers may share the result, so do not write into it."""
    ready = tensor.dtype == like.dtype or not tensor.is_floating_point()
    if ready and tensor.device == like.device:
        return tensor
    if not is_host_constant(tensor, like):
        return cast_like(tensor, like)
    tensor = tensor.to(like.dtype) if tensor.is_floating_point() else tensor
    if tensor.ndim == 0:
        return like.new_full((), tensor.item(), dtype=tensor.dtype)
    numbers = at_least_float32(tensor) if tensor.is_floating_point() else tensor
    key = numbers.numpy(force=True).tobytes(), tensor.shape, tensor.dtype
    return keep_for_graph(_upload(_Numbers(key, tensor), like.device), like)


def is_capturing(like: Tensor) -> bool:
    """Whether work on its device goes into a CUDA graph."""
    return like.is_cuda and not compiling() and torch.cuda.is_current_stream_capturing()


def keep_for_graph(cached: T, like: Tensor) -> T:
    """A CUDA graph knows tensors only by their addresses, so no cache may free those it reads."""
    if is_capturing(like):
        _CAPTURED[id(cached)] = cached
    return cached


@dataclass(frozen=True)
class _Numbers:
    """Known by their values, since a module may build its `Observation` anew in each call."""

    key: tuple[object, ...]
    tensor: Tensor = field(compare=False)


@lru_cache(maxsize=64)
def _upload(numbers: _Numbers, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # It may later take part in training.
        return numbers.tensor.to(device)
