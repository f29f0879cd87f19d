"""Repeating an experiment in seeded blocks, on one process or many."""

import json
import os
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_count
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import running_repeats
from torch_letf.montecarlo import ranks
from torch_letf.montecarlo.checkpoints import Checkpoint, Results
from torch_letf.montecarlo.threads import one_thread, take_turn

Experiment = Callable[[int, torch.Generator], Mapping[str, Tensor]]


def monte_carlo(
    experiment: Experiment,
    repeats: int,
    *,
    block: int = 32,
    seed: int = 0,
    device: str | torch.device = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    distributed: bool = True,
) -> dict[str, Tensor]:
    """Run an experiment many times, a block of repeats at once.

    Under ``torchrun`` or ``srun`` the ranks share the blocks, and all must call this alike. Every
    rank gets the whole result. It is the same for any number of ranks: each block is seeded from
    ``seed`` and its own index, and on a CPU it runs on one thread, since threads change the
    rounding and chaos amplifies it. Use ``torchrun`` to fill more cores. Calls in several
    threads take turns, because they would share the global generators.

    On several machines, start ``torchrun`` on each with ``--nnodes``, its own ``--node-rank``, and
    the first one's ``--master-addr`` and ``--master-port``. Have at least as many blocks as ranks.
    Without a shared file system, resume with the same ranks. Under ``srun`` they meet on the first
    node, or at ``MASTER_ADDR`` and ``MASTER_PORT``, within ``TORCH_LETF_MEETING_SECONDS``, by
    default 60. In a job's interactive shell, pass ``distributed=False``.

    Args:
        experiment: ``experiment(n, generator)`` runs n repeats and returns a dict of tensors
            ``(n, ...)``. The generator is on ``device``. The global ones of torch, NumPy and
            Python are seeded too.
        repeats: Their total number.
        block: The repeats in one call.
        seed: A whole number, zero or more.
        device: Where the experiment runs. ``"cuda"`` is each rank's own GPU.
        checkpoint: A folder in which finished blocks are kept, so that they are not run again.
            With more repeats than before, only the new blocks and a short last one are run.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        settings: Whatever else defines the experiment, as JSON values. A checkpoint made with
            other settings, block, seed or kind of device, or begun with more repeats, is refused. A
            change in the experiment that is not named here cannot be noticed.
        distributed: False runs every block here, whatever other ranks there are.

    Returns:
        The experiment's dict, with tensors ``(repeats, ...)`` on ``device``, detached.
    """
    if not callable(experiment):
        raise TypeError(f"experiment is {experiment!r:.60}; pass a function of (n, generator)")
    repeats, block = as_count(repeats, "repeats"), as_count(block, "block")
    seed, device = as_count(seed, "seed", 0), ranks.own_device(device)
    own: dict[str, Any] = {"repeats": repeats, "block": block, "seed": seed, "device": device.type}
    group = ranks.join() if distributed else None
    rank, world = (0, 1) if group is None else ranks.position()
    described = {name: json.dumps(x, default=repr) for name, x in (settings or {}).items()}
    _check_same_settings(ranks.gather(own | {"settings": described}, group))
    folder = None if checkpoint is None else Checkpoint(checkpoint, own, settings)

    sizes = [min(block, repeats - first) for first in range(0, repeats, block)]
    mine = range(rank, len(sizes), world)
    done: dict[int, Results] = {}
    with take_turn(), progress_bar(progress if rank == 0 else False, len(mine), "block") as bar:
        for index in mine:
            results = None if folder is None else folder.load(index, sizes[index])
            if results is None:
                numbers = range(index * block, index * block + sizes[index])
                with _seeded(seed, index, numbers, device) as generator:
                    results = _checked(experiment(sizes[index], generator), sizes[index])
                if folder is not None:
                    _check_alike(done.get(rank, results), results)  # Before it joins the others.
                    folder.save(index, results)
            done[index] = results
            _check_alike(done[rank], results)
            bar.update()

    parts = ranks.gather(done, group)
    blocks = [parts[index % world][index] for index in range(len(sizes))]
    for results in blocks:
        _check_alike(blocks[0], results)
    return {name: torch.cat([part[name] for part in blocks]).to(device) for name in blocks[0]}


def _check_same_settings(everyones: list[dict[str, Any]]) -> None:
    for rank, settings in enumerate(everyones):
        for name in (name for name in settings if settings[name] != everyones[0][name]):
            raise ValueError(
                f"{name} is {everyones[0][name]} on rank 0 "
                f"and {settings[name]} on rank {rank}; pass the same on every rank, which gets "
                "blocks of its own anyway, or distributed=False for separate experiments"
            )


@contextmanager
def _seeded(
    seed: int, index: int, repeats: range, device: torch.device
) -> Iterator[torch.Generator]:
    """One block's generator, with the global state set for it and put back afterwards."""
    own, shared = map(int, np.random.SeedSequence([seed, index]).generate_state(2, np.uint64))
    on_gpu = device.type == "cuda"
    place = torch.cuda.device(device) if on_gpu else one_thread()
    with place, torch.random.fork_rng([device] if on_gpu else []), ExitStack() as undo:
        undo.callback(running_repeats.reset, running_repeats.set(repeats))
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        undo.callback(random.setstate, random.getstate())
        # NumPy's and Python's generators would else draw the same on every rank.
        words = np.random.SeedSequence([seed, index, 1]).generate_state(8)
        np.random.seed(words[:4])
        random.seed(words[4:].tobytes())
        torch.default_generator.manual_seed(shared)
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(shared)
        yield torch.Generator(device).manual_seed(own)


def _checked(results: object, size: int) -> Results:
    if not isinstance(results, Mapping):
        raise TypeError(f"experiment returned {type(results).__name__}; return a dict of tensors")
    for name, value in results.items():
        if not isinstance(name, str) or not isinstance(value, Tensor):
            raise TypeError(
                f"experiment returned {name!r}: {type(value).__name__}; map strings to tensors"
            )
        if value.shape[:1] != (size,):
            raise ValueError(
                f"experiment returned {name!r} with shape {tuple(value.shape)} for {size} repeats; "
                f"put the repeats first, ({size}, ...)"
            )
    return {name: value.detach().to("cpu", copy=True) for name, value in results.items()}


def _check_alike(first: Results, other: Results) -> None:
    kinds = [{k: (tuple(v.shape[1:]), v.dtype) for k, v in part.items()} for part in (first, other)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"experiment gave {kinds[0]} in one block and {kinds[1]} in another; return the same "
            "names, shapes and dtypes, and use a new checkpoint folder for a changed experiment"
        )
