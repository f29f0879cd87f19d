"""The batch of one call: flattening to it, its options and its random draws."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import fits
from torch_letf.core.options import Configurable


class Batch:
    """The leading dimensions of a ``(..., M, N)`` tensor, seen as one of length ``size``."""

    def __init__(self, like: Tensor, generator: torch.Generator | None = None) -> None:
        self.shape = like.shape[:-2]
        self.size = self.shape.numel()
        self.dtype, self.device = like.dtype, like.device
        self.generator = checked_generator(generator)
        self.fingerprints: list[Tensor] = []

    def flatten(self, tensor: Tensor, name: str, trailing: int = 0) -> Tensor:
        """Convert and broadcast ``(..., *rest)`` to ``(size, *rest)``; rest has ``trailing``."""
        split = tensor.ndim - trailing
        leading, rest = tensor.shape[:split], tensor.shape[split:]
        if not fits(leading, self.shape):
            raise ValueError(
                f"{name} has batch shape {tuple(leading)}, which does not broadcast to the "
                f"ensemble's, {tuple(self.shape)}; reshape {name}, or expand the ensemble so that "
                "each entry has its own"
            )
        if tensor.dtype != self.dtype or tensor.device != self.device:
            tensor = tensor.to(self.device, self.dtype)
        if leading != self.shape:
            tensor = tensor.expand(self.shape + rest)
        return tensor if len(self.shape) == 1 else tensor.reshape(self.size, *rest)

    def unflatten(self, tensor: Tensor) -> Tensor:
        """``(size, *rest)`` to ``(..., *rest)``."""
        return tensor if len(self.shape) == 1 else tensor.reshape(self.shape + tensor.shape[1:])

    def full(self, value: float) -> Tensor:
        """One value for every entry, ``(size,)``. Booleans stay booleans."""
        dtype = torch.bool if isinstance(value, bool) else self.dtype
        return torch.full((self.size,), value, dtype=dtype, device=self.device)

    def option(self, module: Configurable, name: str) -> Tensor:
        """A numeric option for every entry, ``(size,)``."""
        value = module._option(name)
        return self.flatten(value, name) if isinstance(value, Tensor) else self.full(value)

    def random(self, sampler: Callable[..., Tensor], *shape: int) -> Tensor:
        """Draws of ``torch.randn`` or ``torch.rand``, ``(size, *shape)``."""
        draws = draw(sampler, (self.size, *shape), self.dtype, self.device, self.generator)
        if self.generator is not None and torch.is_grad_enabled():
            self.fingerprints.append(draws.flatten()[:4].clone())
        return draws

    def guard_draws(self, result: Tensor) -> Tensor:
        """``result``, with a backward pass that fails if it was recomputed with other draws."""
        if self.fingerprints and result.requires_grad:
            return _SameDraws.apply(result, torch.cat(self.fingerprints))
        return result


class _SameDraws(torch.autograd.Function):
    """Activation checkpointing rewinds torch's global generator, but not a user's own."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, fingerprint: Tensor) -> Tensor:
        ctx.save_for_backward(fingerprint)  # Checkpointing replaces this one with the recomputed.
        ctx.original = fingerprint
        return result.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if not torch.equal(ctx.saved_tensors[0], ctx.original):
            raise RuntimeError(
                "generator gave other draws when the checkpointed step was recomputed; leave "
                "generator out, or create and seed it inside the checkpointed function"
            )
        return grad, None


def finite_entries(values: Tensor) -> Tensor:
    """The entries of ``(batch, M, N)`` that are finite, and small enough that their sums are."""
    return torch.linalg.vector_norm(values.detach(), 1, (1, 2)) < torch.finfo(values.dtype).max / 4


def set_aside(values: Tensor) -> tuple[Tensor, Tensor]:
    """``values`` with zeros in all but its `finite_entries`, and which entries got them."""
    finite = finite_entries(values)
    return values if finite.all() else values.where(finite[:, None, None], 0.0), ~finite


def checked_generator(generator: object) -> torch.Generator | None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator is {generator!r:.60}; pass torch.Generator().manual_seed(seed), or None"
        )
    return generator


def draw(
    sampler: Callable[..., Tensor],
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    """Random numbers on ``device``, whichever device the generator is on."""
    source = device if generator is None else generator.device
    return sampler(shape, dtype=dtype, device=source, generator=generator).to(device)
