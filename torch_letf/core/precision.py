"""Full precision whatever autocast and TF32 are set to, and on devices that lack float64."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torch_letf.core.modes import capturing, compiling, needs_grad
from torch_letf.core.private import static


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast is off."""
    known = _has_autocast(device.type)
    if known and (compiling() or torch.is_autocast_enabled(device.type)):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@static
def _has_autocast(kind: str) -> bool:
    return kind == "cpu" or (kind != "meta" and _autocast_works(kind))


@cache
def _autocast_works(kind: str) -> bool:
    try:
        torch.autocast(kind, enabled=False)
    except (RuntimeError, AssertionError):
        return False
    return True


@static
def _products_are_rounded(kind: str) -> bool:
    """Whether such a device may round the factors of a float32 product to TF32 or bfloat16."""
    backend = torch.backends.mkldnn if kind in ("cpu", "xpu") else torch.backends.cuda
    if (setting := getattr(getattr(backend, "matmul", None), "fp32_precision", None)) is not None:
        return setting not in ("none", "ieee")
    # Before torch 2.9 there is one setting, and a CPU has no TF32.
    exact = ("highest", "high") if kind == "cpu" else ("highest",)
    return torch.get_float32_matmul_precision() not in exact


@static
def has_float64(kind: str) -> bool:
    """False for a kind of device like Apple's MPS, which also lacks most factorisations."""
    return kind in ("cpu", "cuda") or _makes_float64(kind)


@cache
def _makes_float64(kind: str) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=kind)
    except (TypeError, RuntimeError):
        return False
    return True


def needs_widening(tensor: Tensor) -> bool:
    """Whether products of this tensor are exact only in float64.

    Widening leaves torch's setting alone, which is global, and so shared with other threads.
    """
    if tensor.dtype != torch.float32:
        return False
    return _products_are_rounded(tensor.device.type) and has_float64(tensor.device.type)


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on a device in its own dtype, or where it is if the device lacks that."""
    homeless = tensor.dtype == torch.float64 and not has_float64(device.type)
    return tensor if homeless else tensor.to(device)


def to_linalg_device(tensor: Tensor) -> Tensor:
    """The tensor where it can be factorised: on its own device, or else on the CPU."""
    return tensor if has_float64(tensor.device.type) else tensor.cpu()


def to_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on the CPU if its device has none. `cast_like` is the way back."""
    return tensor if tensor.dtype == torch.float64 else to_linalg_device(tensor).double()


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device of ``like``, and if it is floating-point, of its dtype."""
    if tensor.dtype != like.dtype and tensor.is_floating_point():
        tensor = tensor.to(like.dtype)
    return tensor if tensor.device == like.device else tensor.to(like.device)


def bmm(left: Tensor, right: Tensor) -> Tensor:
    """``torch.bmm``, in the form that is fastest."""
    (count, rows, inner), columns = left.shape, right.shape[2]
    # Below 400 terms torch's own kernel is a plain loop, which is slow along a strided axis.
    many_vectors = not compiling() and rows == 1 and count > 64
    if many_vectors and 100 < inner * columns < 400 and right.stride(2) == 1:
        return (left.unsqueeze(3) * right.unsqueeze(1)).sum(2)
    return torch.bmm(left, right)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`bmm` for code that autograd records: at full precision in both passes."""
    if left.dtype == torch.float32:
        if needs_widening(left):
            return bmm(left.double(), right.double()).float()
        if needs_grad(left, right) and not capturing():
            return _Product.apply(left, right.view_as(right) if left is right else right)
    return bmm(left, right)


def multiply_add(base: Tensor, left: Tensor, right: Tensor, a: float = 1, b: float = 1) -> Tensor:
    """a ``base`` + b ``left`` ``right``, as one operator where that keeps the full precision."""
    if needs_widening(left):
        return torch.add(a * base, product(left, right), alpha=b)
    return torch.baddbmm(base, left, right, beta=a, alpha=b)


class _Product(torch.autograd.Function):
    """torch's own backward pass follows the settings in force when ``backward`` is called."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return bmm(left, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (for_left, for_right) = ctx.saved_tensors, ctx.needs_input_grad
        with without_autocast(grad.device):
            of_left = product(grad, right.mT) if for_left else None
            of_right = product(left.mT, grad) if for_right else None
        return of_left, of_right


def own_dtype(function: object) -> torch.dtype | None:
    """The dtype of a network's weights, if they share one."""
    network = getattr(function, "wrapped_function", function)  # Not the noise that a layout adds.
    if not isinstance(network, nn.Module):
        return None
    dtypes = {parameter.dtype for parameter in network.parameters() if parameter.ndim > 1}
    return dtypes.pop() if len(dtypes) == 1 else None
