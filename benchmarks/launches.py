"""What would cost time on a GPU: operator calls, and waits of the host for a result."""

from functools import partial
from unittest import mock

import torch
from timing import lorenz63, row, table

import torch_letf as tl
from torch_letf.core import memory


class Counter(torch.utils._python_dispatch.TorchDispatchMode):
    calls = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        self.waits += function.__name__.split(".")[0] in ("nonzero", "_local_scalar_dense", "equal")
        return function(*args, **(kwargs or {}))


def counts():
    table("One default `Hybrid` analysis at batch 1,024", "mode", "operator calls", "waits")
    problem = lorenz63(1024)
    # A CPU works in chunks that fit its cache. An accelerator takes this batch whole.
    with mock.patch.object(memory, "_CPU_CHUNK_BYTES", memory._ACCELERATOR_CHUNK_BYTES):
        with Counter() as eager:
            tl.Hybrid()(*problem)
        row("eager", f"{eager.calls:,}", eager.waits)
        _compiled(partial(torch.compile(tl.Hybrid(), fullgraph=True), *problem))


def _compiled(analysis):
    """Fused kernels and library products, and all that the routines for hard problems call."""
    from torch._inductor.utils import run_and_get_code

    (code,), counter = run_and_get_code(analysis)[1], Counter()
    kernels = sum(
        line.strip().startswith(("cpp_fused", "extern_kernels."))
        for line in code.split("def call")[-1].splitlines()
    )
    original = tl.core.tracing._with_rows

    def counted(*arguments, **keywords):
        with mock.patch.object(tl.core.tracing, "_with_rows", original), counter:
            return original(*arguments, **keywords)

    with mock.patch.object(tl.core.tracing, "_with_rows", counted):
        analysis()
    routines = code.count("torch.ops.torch_letf.patch.default(")  # Each waits to learn its rows.
    row("compiled", f"{kernels + routines + counter.calls:,}", routines + counter.waits)
