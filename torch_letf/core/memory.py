"""How much is worked on at once, and what is refused as too large."""

import os
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torch_letf.core.modes import compiling

LIMIT_VARIABLE = "TORCH_LETF_MEMORY_GIB"

# The size of one working tensor. On a CPU a handful of them stay in the last-level cache; an
# accelerator needs far more work in each kernel to be busy.
_CPU_CHUNK_BYTES = 2**22
_ACCELERATOR_CHUNK_BYTES = 2**27

# The M × M matrices that one problem holds at the solvers' peak.
_WORKING_MATRICES = 16

# Each chunk's backward pass fills a gradient of the whole input, so their number is capped to
# keep that pass linear. Autograd keeps every chunk's tensors whatever their size.
_MOST_RECORDED_CHUNKS = 32

# This lets one chunk reuse the pages of the chunk before it. glibc gives freed memory back to the
# system beyond twice the largest block that it has ever freed, up to 32 MiB, and faulting those
# pages in again takes as long as the arithmetic on them.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def chunk_size(problems: int, elements: int, like: Tensor, recorded: bool = False) -> int:
    """How many problems to solve at once, if the largest tensor of each has ``elements``."""
    if compiling():  # Chunks would be unrolled, and the compiler plans the memory itself.
        return max(1, problems)
    budget = _CPU_CHUNK_BYTES if like.device.type == "cpu" else _ACCELERATOR_CHUNK_BYTES
    most = max(1, budget // max(1, elements * like.element_size()))
    chunks = max(1, -(-problems // most))
    return max(1, -(-problems // (min(chunks, _MOST_RECORDED_CHUNKS) if recorded else chunks)))


def check_matrices(members: int, like: Tensor, kept: int = 0) -> None:
    """Refuse work on M × M matrices that cannot fit, with ``kept`` more held to the end."""
    if compiling():
        return
    needed = (_WORKING_MATRICES + kept) * members**2 * like.element_size() / 2**30
    limit = _limit(like.device)
    if needed > limit:
        raise ValueError(
            f"an ensemble of {members:,} members needs about {needed:,.1f} GiB here for M × M "
            f"matrices, over the limit of {limit:,.1f} GiB (half of the device's memory, unless "
            f"{LIMIT_VARIABLE} is set); use fewer members or a smaller batch, or call NETF(), "
            "ESRF() or SIR(), which form such matrices only in transform() or when the state or "
            "observation has as many components as there are members"
        )


def check_record(states: int, like: Tensor, remedy: str) -> None:
    """Refuse to keep so many tensors ``like`` this one if they cannot fit."""
    needed = states * like.numel() * like.element_size()
    check_bytes(needed, like.device, f"keeping {states:,} ensembles", remedy)


def check_bytes(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse ``what`` if so many bytes cannot fit."""
    if not fits_memory(needed, device):
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, over the limit of "
            f"{_limit(device):,.1f} GiB (half of the device's memory, unless {LIMIT_VARIABLE} is "
            f"set); {remedy}"
        )


def fits_memory(needed: float, device: torch.device) -> bool:
    return needed / 2**30 <= _limit(device)


def _limit(device: torch.device) -> float:
    setting = os.environ.get(LIMIT_VARIABLE)
    if setting is None:
        return _device_bytes(device) / 2**31
    try:
        return float(setting)
    except ValueError:
        raise ValueError(f"{LIMIT_VARIABLE} is {setting!r}; set it to a number of GiB") from None


@cache
def _device_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if hasattr(os, "sysconf"):
        return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()])
    return 2**34  # Windows has no sysconf.


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's container or job, and of the groups above it."""
    limits = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            text = _read(root / "sys/fs/cgroup" / mount / folder / file).strip()
            limits += [int(text)] if text.isdigit() else []
    return limits


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
