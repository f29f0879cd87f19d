"""What would cost time on a GPU: operator calls, and waits of the host for a result."""

from functools import partial
from statistics import median
from unittest import mock

import torch
from timing import VARIANCE, lorenz63, row, table

import torch_letf as tl
from torch_letf.core import memory

BATCHES = 15
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class Counter(torch.utils._python_dispatch.TorchDispatchMode):
    calls = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # Outside autograd, an operator such as `item` arrives before it is split into its parts.
        if function.has_kernel_for_dispatch_key(COMPOSITE):
            with self:
                return function._op_dk(COMPOSITE, *args, **(kwargs or {}))
        self.calls += 1
        self.waits += function.__name__.split(".")[0] in ("nonzero", "_local_scalar_dense", "equal")
        return function(*args, **(kwargs or {}))


def counts():
    table("One default `Hybrid` analysis at batch 1,024", "mode", "operator calls", "waits")
    # A batch's hardest filter sets its counts, so they are taken on several batches.
    ensembles, observation = lorenz63(BATCHES * 1024)
    problems = [
        (ensemble, tl.Observation(value, VARIANCE, operator=[0]))
        for ensemble, value in zip(
            ensembles.split(1024), observation.value.split(1024), strict=True
        )
    ]
    # A CPU works in chunks that fit its cache. An accelerator takes such a batch whole.
    with mock.patch.object(memory, "_CPU_CHUNK_BYTES", memory._ACCELERATOR_CHUNK_BYTES):
        for mode, count in {"eager": _eager, "compiled": _compiled}.items():
            columns = zip(*count(problems), strict=True)
            row(mode, *(f"{median(x):,} ({min(x):,}–{max(x):,})" for x in columns))


def _eager(problems):
    for problem in problems:
        with Counter() as counter:
            tl.Hybrid()(*problem)
        yield counter.calls, counter.waits


def _compiled(problems):
    """The compiler's loops, library products, and all that the routines call."""
    from torch._inductor.utils import run_and_get_code

    analysis = torch.compile(tl.Hybrid(), fullgraph=True)
    (code,) = run_and_get_code(analysis, *problems[0])[1]
    kernels = sum(
        line.strip().startswith(("cpp_fused", "extern_kernels."))
        for line in code.split("def call")[-1].splitlines()
    )
    routines = code.count("torch.ops.torch_letf.patch.")  # Each waits to learn its rows.

    def counted(counter, routine, *arguments):
        with counter:
            return routine(*arguments)

    for problem in problems:
        counter, known = Counter(), tl.core.tracing._ROUTINES
        with mock.patch.dict(
            known, {name: partial(counted, counter, x) for name, x in known.items()}
        ):
            analysis(*problem)
        yield kernels + routines + counter.calls, routines + counter.waits
