"""Run every filter on a device that, like Apple's MPS, has no float64 and no factorisations.

It borrows the name of torch's meta device. What the library learns of a device it remembers, so
this is a script.
"""

import warnings

import torch
from support import DEFAULT, close, problem, seeded
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_letf as tl

torch.set_num_threads(1)
DEVICE, aten = torch.device("meta"), torch.ops.aten
MISSING = ("eigh", "svd", "linalg_qr", "cholesky", "solve")


class Pretend(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        if inner.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        layout = inner.shape, inner.stride(), inner.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=DEVICE)
        self.inner = inner
        return self

    def tolist(self):
        return self.inner.tolist()

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return run(function, *args, **(kwargs or {}))


def mapped(change, value):
    """Change each tensor among an operator's arguments or results. Torch's pytrees are slow."""
    if isinstance(value, list | tuple):
        return type(value)([mapped(change, part) for part in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def run(function, *args, **kwargs):
    if any(word in function.__name__ for word in MISSING):
        raise NotImplementedError(f"this device has no {function}")
    given = {}

    def unwrapped(x):
        stray = not isinstance(x, Pretend) and x.ndim and x.is_floating_point()
        if stray and function not in (aten.copy_.default, aten._to_copy.default):
            raise RuntimeError(f"{function} got tensors on two devices")
        inner = x.inner if isinstance(x, Pretend) else x
        given[id(inner)] = x
        return inner

    keywords = {key: mapped(unwrapped, value) for key, value in kwargs.items()}
    keywords |= {"device": "cpu"} if "device" in kwargs else {}
    found = function(*mapped(unwrapped, args), **keywords)
    if kwargs.get("device") is not None and kwargs["device"].type == "cpu":
        return found
    known = given if function._schema.is_mutable else {}
    return mapped(lambda x: known[id(x)] if id(x) in known else Pretend(x), found)


class Factories(TorchFunctionMode):
    """Tensors that are made from Python's own numbers."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Pretend):
            return Pretend(args[0].inner.new_tensor(*args[1:], **kwargs))
        if function is torch.tensor and kwargs.get("device") == DEVICE:
            return Pretend(function(*args, **kwargs | {"device": "cpu"}))
        return function(*args, **kwargs)


class Arrivals(TorchDispatchMode):
    """Tensors that are made on the device, or copied to it."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if kwargs.get("device") == DEVICE:
            return run(function, *args, **kwargs)
        return function(*args, **kwargs)


warnings.simplefilter("ignore", tl.DivergenceWarning)

ensemble = problem(2)[0].float()
OBSERVATIONS = [
    tl.Observation([0.1, torch.nan, 0.3], [1, 1, 1e-9]),
    tl.Observation([0.1, 0.2], covariance=[[1, 0.5], [0.5, 1]], operator=[0, 1]),
]
for name, make in DEFAULT.items():
    for local, lag in zip((None, tl.Localization(1.5)), (1, None), strict=True):
        letf = make(localization=None if name == "sir" else local, jitter=0.1, bounds=(-3, 3))
        results = []
        for z in (ensemble.clone().requires_grad_(), Pretend(ensemble).requires_grad_()):
            with Factories(), Arrivals(), torch.autograd.set_multithreading_enabled(False):
                given = letf, torch.sin, z, OBSERVATIONS[name.startswith(("etpf", "sec")) :]
                found = tl.smooth(*given, lag=lag, generator=seeded())
                (gradient,) = torch.autograd.grad(found.mean.sum() + found.log_likelihood.sum(), z)
            assert found.mean.device == gradient.device == z.device
            assert gradient.cpu().isfinite().all()
            results.append(found.mean.cpu())
        close(*results, 2e-3)
counts, results = torch.arange(1, 5).view(2, 2, 1), []  # Also as inputs and as times.
for z, y in ((ensemble, counts), (Pretend(ensemble), Pretend(counts))):
    with Factories(), Arrivals():
        given = lambda z, t0, t1, u: z + u[:, None], z, tl.Observation.series(y, 1.0, operator=[0])
        results.append(tl.assimilate(tl.ESRF(), *given, times=y[..., 0], inputs=y).mean.cpu())
close(*results, 1e-4)
print("ran", len(DEFAULT))
