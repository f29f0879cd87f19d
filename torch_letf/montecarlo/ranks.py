"""The processes that ``torchrun`` starts, or the one process without it."""

import atexit
import os
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as distributed

T = TypeVar("T")

_PATIENCE = timedelta(days=30)  # A rank waits for the others' blocks, however long they take.


def position() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "MASTER_ADDR" in os.environ:
        return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    return 0, 1


def own_device(device: str | torch.device) -> torch.device:
    """``device``, checked; a bare ``"cuda"`` is this rank's own GPU."""
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device is {device!r}; pass 'cpu', 'cuda' or 'cuda:N'") from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    if device.type != "cpu" and (
        device.type != "cuda" or device.index >= torch.cuda.device_count()
    ):
        raise ValueError(
            f"device is {str(device)!r}, and there are {torch.cuda.device_count()} CUDA devices; "
            "pass 'cpu' or one of those"
        )
    return device


def join(device: torch.device) -> None:
    """Start the process group if there are several ranks and the user has not started it."""
    if position()[1] > 1 and not distributed.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        distributed.init_process_group(
            "nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE
        )
        atexit.register(
            lambda: distributed.is_initialized() and distributed.destroy_process_group()
        )


def gather(part: T) -> list[T]:
    """Every rank's ``part``, on every rank."""
    parts = [part] * position()[1]
    if len(parts) > 1:
        distributed.all_gather_object(parts, part)
    return parts
