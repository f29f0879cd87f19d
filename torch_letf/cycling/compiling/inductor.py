"""Functions under ``torch.compile``, kept for as long as their filter lives."""

import logging
import os
import types
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_letf.core.private import (
    COMPILER,
    COMPILER_LOG,
    find,
    of_compiler,
    tree_leaves,
    tree_map_only,
    vector_probe,
)
from torch_letf.core.warnings import warn
from torch_letf.cycling.model import Interval, Model, propagate
from torch_letf.filters.base import EnsembleFilter

_COMPILED: WeakKeyDictionary[EnsembleFilter, dict[object, Callable[..., Any]]] = WeakKeyDictionary()
_OLDEST = 2, 13
_FEW = 32  # So few numbers are worked out again sooner than a tensor is made for them.
_ELEMENTWISE = {"add", "sub", "sub_", "mul", "truediv", "addcmul", "where"}
# By method and number of arguments. The compiler joins masks one lane at a time.
_BY_ARITHMETIC = {
    ("isfinite", 1): lambda x: x.abs() < torch.inf,
    ("any", 2): lambda mask, dim: mask.bool().float().sum(dim) > 0,
    ("all", 2): lambda mask, dim: (mask == 0).float().sum(dim) == 0,
}


def can_compile() -> bool:
    """False if the user has switched torch's compiler off, or, with a warning, if it is unfit."""
    old = tuple(int(part) for part in str(torch.__version__).split(".")[:2]) < _OLDEST
    if old or any(find(name, False) is False for name in COMPILER.values()):
        warn(
            f"compile=True needs torch {_OLDEST[0]}.{_OLDEST[1]} or later with the same compiler, "
            f"found {torch.__version__}, so the run is eager; change torch, or use fused=True"
        )
        return False
    off = os.environ.get("TORCHDYNAMO_DISABLE") == "1" or of_compiler("config").disable
    return not off and of_compiler("stance").stance not in ("force_eager", "eager_on_recompile")


class Program:
    """A compiled function. If it cannot be compiled, calling it gives None.

    Args:
        whole: Whether it is of use only without graph breaks. Then its failure is no news.
    """

    def __init__(self, function: Any, letf: EnsembleFilter, whole: bool = False) -> None:
        known = _COMPILED.setdefault(letf, {})
        if function not in known:
            # torch keeps only a few programs for each code object, so each filter gets its own.
            own = types.FunctionType(function.__code__.replace(), function.__globals__)
            known[function] = torch.compile(own, backend=backend, dynamic=False, fullgraph=whole)
        self._function, self._whole, self.failed = known[function], whole, False

    def __call__(self, *arguments: Any) -> Any:
        if self.failed:
            return None
        try:
            return self._function(*arguments)
        except of_compiler("failure") as error:
            cause = getattr(error, "inner_exception", error)
            self.failed, reason = True, (str(cause).strip() or repr(cause)).splitlines()[0]
        except of_compiler("too_many_programs"):
            self.failed, reason = True, "too many programs"
        except RuntimeError as error:
            # C++ loses what a routine raised. If that does not recur, it was an interrupt.
            if "torch_letf::patch" not in str(error):
                raise
            if self._succeeds(arguments):
                raise KeyboardInterrupt from None
            self.failed, reason = True, "a solver raised an error"
        if not self._whole:
            warn(f"compile=True could not compile the cycle, so the run is eager ({reason:.200})")
        return None

    def _succeeds(self, arguments: tuple[Any, ...]) -> bool:
        with suppress(RuntimeError):
            self._function(*arguments)
            return True
        return False


def backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    """torch's own compiler, with the settings that suit many small loops on a CPU."""
    on_cpu = all(x.device.type == "cpu" for x in inputs if isinstance(x, Tensor))
    foreign = _has_foreign_operator(graph)
    # Only a user's operator can return other strides than it has declared.
    wanted: dict[str, Any] = {"size_asserts": foreign}
    if on_cpu:
        _probe_processor()
        simplify_scans(graph)
        wanted["cpp.enable_floating_point_contract_flag"] = "fast"  # As in eager kernels.
        # Loops in C++ and not in Python. Such a program can crash in an operator of the user's.
        wanted["cpp_wrapper"] = not foreign
        # Those loops need little optimising, and headers that are read once no precompiling.
        wanted["cpp_wrapper_build_separate"] = True
        wanted["cpp_cache_precompile_headers"] = not wanted["cpp_wrapper"]
    known = of_compiler("list_options")()
    options = {name: value for name, value in wanted.items() if name in known}
    log = logging.getLogger(COMPILER_LOG)
    log.addFilter(_is_news)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # torch's own.
            return of_compiler("compile")(graph, inputs, options)
    finally:
        log.removeFilter(_is_news)


def store(tensor: Tensor) -> Tensor:
    """Have the compiler keep a tensor, with its longest axis last for later loops to run along."""
    if tensor.dtype == torch.bool:
        return store(tensor.float()) > 0
    order = sorted(range(tensor.ndim), key=lambda axis: tensor.shape[axis])
    kept = tensor.permute(order).contiguous()
    return kept.as_strided(kept.shape, kept.stride()).movedim(list(range(kept.ndim)), order)


def simplify_scans(program: torch.fx.GraphModule) -> None:
    """Spare masks, and `store` what is broadcast, or it is worked out anew for every member."""

    def size(node: torch.fx.Node) -> int:
        count = x.numel() if isinstance(x := node.meta.get("example_value"), Tensor) else 0
        return count if isinstance(count, int) else 0

    bodies: list[Any] = [part for name, part in program.named_children() if "scan" in name]
    for node in (node for body in bodies for node in body.graph.nodes):
        name = getattr(node.target, "__name__", node.target)
        for operand in node.all_input_nodes:
            if name in _ELEMENTWISE and _FEW < size(operand) < size(node):
                with node.graph.inserting_before(node):
                    node.replace_input_with(operand, node.graph.call_function(store, (operand,)))
        rewrite = _BY_ARITHMETIC.get((name, len(node.args)))
        if rewrite and node.op == "call_method" and not node.kwargs:
            node.op, node.target = "call_function", rewrite
    for body in bodies:
        body.recompile()


@cache
def _probe_processor() -> None:
    """torch builds test programs to choose its vector instructions. Do that while it traces."""
    ThreadPoolExecutor(1).submit(vector_probe())


def _is_news(record: logging.LogRecord) -> bool:
    """C++ reaches some factorisations by a detour, which is nothing that a user can change."""
    return "c-shim" not in str(record.msg)


def _has_foreign_operator(graph: torch.fx.GraphModule) -> bool:
    parts = (part for part in graph.modules() if isinstance(part, torch.fx.GraphModule))
    targets = (node.target for part in parts for node in part.graph.nodes)
    kinds = of_compiler("operator"), of_compiler("operators")
    operators = (target for target in targets if isinstance(target, kinds))
    known = "aten.", "prims.", "torch_letf."
    return any(not str(operator).startswith(known) for operator in operators)


def compiled_model(letf: EnsembleFilter, model: Model) -> Callable[[Tensor, Interval], Tensor]:
    """The model alone, for cycles whose course depends on their numbers."""
    program = Program(propagate, letf)

    def compiled(states: Tensor, interval: Interval) -> Tensor:
        traceable = None if interval.empty else in_tensors(interval)
        found = None if traceable is None else program(model, states.contiguous(), traceable)
        return propagate(model, states, interval) if found is None else found

    return compiled


def in_tensors(interval: Interval) -> Interval | None:
    """With floats as tensors, for which a program is not specialised. None if there are others."""
    if not (interval.span or interval.inputs):
        return interval
    parts = interval.span, interval.inputs
    span, inputs = tree_map_only(float, lambda x: torch.tensor(x, dtype=torch.float64), parts)
    traceable = all(isinstance(leaf, Tensor) for leaf in tree_leaves((span, inputs)))
    return interval._replace(span=span, inputs=inputs) if traceable else None
