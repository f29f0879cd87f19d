"""The processes that ``torchrun`` or SLURM starts, or the one process without them."""

import atexit
import os
import re
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from torch_letf.core.warnings import warn

T = TypeVar("T")

# A rank waits for the others' blocks, however long they take. c10d counts milliseconds in an int.
PATIENCE = timedelta(days=24)

MEETING_VARIABLE = "TORCH_LETF_MEETING_SECONDS"
_MEETING_SECONDS = 60


def position() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "MASTER_ADDR" in os.environ and "RANK" in os.environ:
        return int(os.environ["RANK"]), int(os.environ.get("WORLD_SIZE", 1))
    # Only srun sets the step's variables. A batch script by itself is one process.
    if "SLURM_STEP_NUM_TASKS" in os.environ and slurm_address() is not None:
        return int(os.environ.get("SLURM_PROCID", 0)), int(os.environ["SLURM_STEP_NUM_TASKS"])
    return 0, 1


def slurm_address() -> str | None:
    """Where the tasks of a step meet: on its first node, unless ``MASTER_ADDR`` names another."""
    first = re.match(r"(?:[^,\[]|\[[^\]]*\])*", os.environ.get("SLURM_STEP_NODELIST", ""))
    node = re.sub(r"\[(\d+)[^\]]*\]", r"\1", first[0]) if first else ""
    job = 7 * int(os.environ.get("SLURM_JOB_ID", 0)) + int(os.environ.get("SLURM_STEP_ID", 0))
    host, port = os.environ.get("MASTER_ADDR", node), os.environ.get("MASTER_PORT")
    return f"tcp://{host}:{port or 20_000 + job % 10_000}" if host else None


def own_device(device: str | torch.device) -> torch.device:
    """``device``, checked; a bare ``"cuda"`` is this rank's own GPU."""
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device is {device!r}; pass 'cpu', 'cuda' or 'cuda:N'") from None
    if device.type == "cuda" and device.index is None:
        # SLURM may show each task only its own GPU.
        task = int(os.environ.get("SLURM_LOCALID", 0)) % max(1, torch.cuda.device_count())
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", task)))
    if device.type != "cpu" and (
        device.type != "cuda" or device.index >= torch.cuda.device_count()
    ):
        raise ValueError(
            f"device is {str(device)!r}, and there are {torch.cuda.device_count()} CUDA devices; "
            "pass 'cpu' or one of those"
        )
    return device


def join() -> Any:
    """A process group of all ranks with a patience of its own, or None if there is one rank."""
    rank, world = position()
    if world == 1:
        tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)
        if tasks > 1 and int(os.environ.get("SLURM_PROCID", 0)) > 0:
            warn(
                "SLURM has started several tasks that cannot find each other, so each runs every "
                "block; start them with srun or torchrun, or pass distributed=False"
            )
        return None
    if not distributed.is_initialized():
        store = distributed.PrefixStore("default_pg", _meet(rank, world))
        distributed.init_process_group("gloo", None, PATIENCE, world, rank, store)
        atexit.register(
            lambda: distributed.is_initialized() and distributed.destroy_process_group()
        )
    return _own_group(distributed.group.WORLD)


def _meet(rank: int, world: int) -> Any:
    """The store of all ranks. In a shell that ``srun`` opened, the others never start Python."""
    address = "env://" if "RANK" in os.environ else str(slurm_address())
    limit = _meeting_time()
    try:
        store = next(distributed.rendezvous(address, rank, world, timeout=limit))[0]
    except (RuntimeError, TimeoutError) as error:
        raise RuntimeError(
            f"rank {rank} of {world} did not meet the others, which have {limit.total_seconds():g} "
            f"seconds to come ({error}). If this is the only Python, as in an interactive SLURM "
            f"shell, pass distributed=False; if the others are slow, raise {MEETING_VARIABLE}"
        ) from error
    store.set_timeout(PATIENCE)
    return store


def _meeting_time() -> timedelta:
    setting = os.environ.get(MEETING_VARIABLE)
    if setting is None:  # torchrun has started every rank, and ends them all if one fails.
        launched = "TORCHELASTIC_RUN_ID" in os.environ
        return PATIENCE if launched else timedelta(seconds=_MEETING_SECONDS)
    if not setting.isdecimal() or int(setting) == 0:
        raise ValueError(f"{MEETING_VARIABLE} is {setting!r}; set it to a whole number above 0")
    return timedelta(seconds=min(int(setting), PATIENCE.total_seconds()))


@cache
def _own_group(_world: object) -> Any:
    """The user's group may time out long before the slowest rank is done. Results are on CPUs."""
    # A group that is still held keeps its threads, which can abort the process as Python ends.
    atexit.register(_own_group.cache_clear)
    return distributed.new_group(backend="gloo", timeout=PATIENCE)


def gather(part: T, group: Any) -> list[T]:
    """Every rank's ``part``, on every rank."""
    if group is None:
        return [part]
    parts = [part] * position()[1]
    distributed.all_gather_object(parts, part, group)
    return parts
