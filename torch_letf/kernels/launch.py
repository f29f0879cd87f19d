"""Handing tensors to a kernel, on torch's number of threads."""

import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_letf.core.modes import capturing, compiling, concrete, traced
from torch_letf.core.private import count_dispatch_modes, in_forward_mode, static
from torch_letf.core.tracing import Routine, Tensors, constant, opaque, patch
from torch_letf.kernels import build

_WORK_A_THREAD = 2e6  # Multiplications. Fewer take less time than starting a thread.
_TENSOR, _NUMBER = struct.Struct("P8q"), struct.Struct("d")  # As in vectors.h.
_ABSENT = _TENSOR.pack(*[0] * 9)

Field: TypeAlias = Tensor | float | None


def usable(name: str, like: Tensor, members: int = 0) -> bool:
    """Whether the kernel can take such tensors, and nothing records torch's operations on them."""
    if not like.is_cpu or capturing() or (not compiling() and is_watched(like)):
        return False
    return _built(name, like.dtype, members and concrete(members))


def is_watched(like: Tensor) -> bool:
    """Whether a tracer, a mode or a subclass follows torch's eager operations on such tensors."""
    watched = torch.jit.is_tracing() or count_dispatch_modes()
    return watched or in_forward_mode() or type(like) is not Tensor


@static
def _built(name: str, dtype: torch.dtype, members: int) -> bool:
    return _kernel(name, dtype, members) is not None


def _kernel(name: str, dtype: torch.dtype, members: int) -> Any:
    return build.kernel(name, dtype, -(-members // 8) * 8)


def call(
    routine: Routine, results: Callable[..., Tensors], inputs: Tensors, *rest: float
) -> Tensors:
    """A kernel's routine in any mode, with no derivative. ``results`` mimics what it returns."""
    if not traced():
        return routine(*inputs, *rest)
    return constant(lambda *given: opaque(routine, results(*given), given, *rest), *inputs)


def finished(solved: Tensor, results: Tensors, by_tensors: Routine, inputs: Tensors) -> Tensors:
    """A kernel's results, with those of the tensor code where it has not ``solved`` a problem."""
    if solved.all():
        return results
    return patch(~solved, lambda: results, partial(constant, by_tensors), inputs)


def launch(
    name: str, count: int, work: int, *arguments: Field, grain: int = 1, members: int = 0
) -> bool:
    """Run a kernel on ``count`` problems, if it could be built.

    Args:
        name: Of its source.
        count: The number of problems.
        work: About how many multiplications each takes.
        arguments: The fields of its ``Arguments``. The first sets the dtype. None is absent.
        grain: How many problems must stay together, for a result not to depend on the threads.
        members: M, for a kernel that is built for a size.
    """
    dtype = arguments[0].dtype  # type: ignore[union-attr]
    run, fields = _kernel(name, dtype, members), b"".join([_packed(x, dtype) for x in arguments])
    if run is None or count == 0:
        return run is not None
    grains = -(-count // grain)
    threads = min(torch.get_num_threads(), grains, int(count * work / _WORK_A_THREAD))
    if threads < 2:
        done = run(fields, 0, count)
    else:
        own, *others = pairwise(
            min(count, grains * k // threads * grain) for k in range(threads + 1)
        )
        with ThreadPoolExecutor(threads - 1) as pool:  # The tensors outlive it, even on Ctrl-C.
            pending = [pool.submit(run, fields, *part) for part in others]
            done = run(fields, *own) and all(part.result() for part in pending)
    if not done:
        raise MemoryError(f"the {name} kernel could not allocate its memory")
    return True


def _packed(x: Field, dtype: torch.dtype) -> bytes:
    if not isinstance(x, Tensor):
        return _ABSENT if x is None else _NUMBER.pack(x)
    if x.dtype not in (dtype, torch.int64, torch.bool) or not x.is_cpu or x.is_neg():
        raise TypeError(f"a kernel for {dtype} on the CPU was given {x.dtype} on {x.device}")
    shape = x.shape
    rest = (1,) * (4 - len(shape))
    return _TENSOR.pack(0 if 0 in shape else x.data_ptr(), *shape, *rest, *x.stride(), *rest)
