"""A device "gpu" in host memory, for a CPU build of torch, and counts of what a device is asked.

It has CUDA's rules on mixing devices, generators of its own, and NaN in fresh memory. Once it is
installed, torch takes it for the machine's accelerator until the process ends.
"""

import ctypes
import hashlib
import os
import re
import shlex
import subprocess
import sys
import types
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_letf.core import precision

NAME = "gpu"
SOURCE = Path(__file__).with_suffix(".cpp")
CACHE = Path(__file__).parents[1] / ".pytest_cache"

# What makes the host wait on CUDA, and so cannot be captured in a CUDA graph.
WAITS = (
    *("upload", "download", "_local_scalar_dense", "equal", "nonzero", "index by a mask"),
    *("masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("repeat_interleave", "_linalg_eigh", "_linalg_svd"),
)
_registrations = []  # torch undoes one when its object is freed.


@cache
def install():
    """Make the device known to torch, and return its library."""
    library = ctypes.CDLL(str(_build()))
    torch.utils.rename_privateuse1_backend(NAME)
    module = types.ModuleType(f"torch.{NAME}")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=lambda _: nullcontext(),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        manual_seed_all=lambda seed: generator.manual_seed(seed ^ 0x5EED),  # Not the CPU's stream.
        get_rng_state=lambda device=0: generator.get_state(),
        set_rng_state=lambda state, device=0: generator.set_state(state),
    )
    torch._register_device_module(NAME, module)
    torch.utils.generate_methods_for_privateuse1_backend()
    generator = torch.Generator(NAME)
    module.default_generators = (generator,)

    aten, rest = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for key in ("Conjugate", "Negative"):  # Else a copy would first copy, for ever.
        aten.impl("_copy_from", torch.library.fallthrough_kernel, key)
    rest.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    _registrations.extend([aten, rest])
    return library


def _build():
    key = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    built = Path(os.environ.get("TORCH_LETF_CACHE") or CACHE, f"second_device-{key}.so")
    if not built.exists():
        built.parent.mkdir(parents=True, exist_ok=True)
        root, partial = Path(torch.__file__).parent, built.with_suffix(f".{os.getpid()}")
        command = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++20", "-shared", "-fPIC"]
        links = [f"-L{root}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run([*command, f"-I{root}/include", SOURCE, *links, "-o", partial], check=True)
        partial.replace(built)
    return built


@contextmanager
def like_mps():
    """Without float64, factorisations and ``default_generators``."""
    module = getattr(torch, NAME)
    generators = vars(module).pop("default_generators")
    install().set_narrow(True)
    precision._makes_float64.cache_clear()
    try:
        yield
    finally:
        module.default_generators = generators
        install().set_narrow(False)
        precision._makes_float64.cache_clear()


@dataclass
class Counts:
    """What a device was asked to do. An upload is also a wait, and a wait also a launch.

    Attributes:
        operators: The launches by name.
        causes: The waits by name and by the package's line, to print when a count is too high.
    """

    launches: int = 0
    waits: int = 0
    uploads: int = 0
    causes: Counter = field(default_factory=Counter)
    operators: Counter = field(default_factory=Counter, repr=False)

    def note(self, name):
        self.launches += 1
        self.uploads += name == "upload"
        self.operators[name] += 1
        if name in WAITS:
            self.waits += 1
            self.causes[f"{name} at {_line_in_package()}"] += 1


def _line_in_package():
    """The innermost outside ``core``, whose helpers serve all."""
    frame = sys._getframe()
    while frame and not re.match(r"torch_letf\.(?!core)", frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    return frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"


@contextmanager
def counted(device):
    """Gives the `Counts` of all that happens on the device inside it, backward passes too."""
    counts = Counts()
    if torch.device(device).type != NAME:
        with Dispatched(counts):
            yield counts
        return
    listener = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(lambda name: counts.note(name.decode()))
    install().listen_to(listener)
    try:
        yield counts
    finally:
        install().listen_to(None)


class Dispatched(TorchDispatchMode):
    """Counts for a real device. It misses ``torch.tensor`` and waits inside other operators."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        # Outside autograd, an operator such as `item` arrives before it is split into its parts.
        composite = torch._C.DispatchKey.CompositeImplicitAutograd
        if function.has_kernel_for_dispatch_key(composite):
            with self:
                return function._op_dk(composite, *arguments, **keywords or {})
        result, name = function(*arguments, **keywords or {}), function.__name__.split(".")[0]
        leaves = torch.utils._pytree.tree_leaves([arguments, result])
        tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
        if function.is_view or "empty" in name or all(x.is_cpu for x in tensors):
            return result
        if name in ("_to_copy", "copy_") and any(x.is_cpu for x in tensors):
            name = "download" if result.is_cpu else "upload"
        self.counts.note(name)
        return result
