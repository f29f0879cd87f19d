"""The batch of one call: flattening to it, its options and its random draws."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor, fits
from torch_letf.core.modes import traced
from torch_letf.core.options import Configurable

Sampler: TypeAlias = Callable[..., Tensor]
T = TypeVar("T", Tensor, Tensor | None)


class Draws:
    """What can stand in for a generator, which the compiler cannot trace."""

    def next(self, sampler: Sampler, shape: tuple[int, ...], like: Tensor) -> Tensor:
        raise NotImplementedError


class Batch:
    """The leading dimensions of a ``(..., M, N)`` tensor, seen as one of length ``size``.

    Attributes:
        traced: Whether Python must not look at the numbers of this call's tensors.
        out_of_range: While tracing, masks of the entries in which a module's option was.
    """

    def __init__(self, like: Tensor, generator: torch.Generator | Draws | None = None) -> None:
        self.like, self.shape = like, like.shape[:-2]
        self.size = 1
        for length in self.shape:
            self.size *= length
        self.dtype, self.device = like.dtype, like.device
        self.generator, self.traced = generator, traced()
        self.fingerprints: list[Tensor] = []
        self.out_of_range: list[Tensor] = []
        self._ask: Callable[[Any], Any] | None = None
        self._answers: list[tuple[Any, Any]] = []

    def flatten(self, tensor: Tensor, name: str, trailing: int = 0) -> Tensor:
        """Convert and broadcast ``(..., *rest)`` to ``(size, *rest)``; rest has ``trailing``."""
        split = tensor.ndim - trailing
        leading, rest = tensor.shape[:split], tensor.shape[split:]
        if tensor.dtype != self.dtype or tensor.device != self.device:
            tensor = self.convert(tensor)
        if leading != self.shape:
            if not fits(leading, self.shape):
                raise ValueError(
                    f"{name} has batch shape {tuple(leading)}, which does not broadcast to the "
                    f"ensemble's, {tuple(self.shape)}; reshape {name}, or expand the ensemble so "
                    f"that each entry has its own{self.image_hint()}"
                )
            tensor = tensor.expand(*self.shape, *rest)
        if not self.shape:
            return tensor.unsqueeze(0)
        return tensor if len(self.shape) == 1 else tensor.reshape(self.size, *rest)

    def unflatten(self, tensor: Tensor) -> Tensor:
        """``(size, *rest)`` to ``(..., *rest)``."""
        if not self.shape:
            return tensor.squeeze(0)
        return tensor if len(self.shape) == 1 else tensor.reshape((*self.shape, *tensor.shape[1:]))

    def convert(self, tensor: Tensor) -> Tensor:
        """In the batch's dtype and then on its device, which may have no float64."""
        tensor = tensor if tensor.dtype == self.dtype else tensor.to(self.dtype)
        return tensor if tensor.device == self.device else tensor.to(self.device)

    def image_hint(self) -> str:
        """The end of a shape error's message, for an ensemble that looks like a stack of images."""
        shape = tuple(self.like.shape)
        if len(shape) < 3 or min(shape[-2:]) < 4:
            return ""
        return (
            f". The ensemble's shape {shape} is read as (..., M, Nz); if it holds images or "
            "fields, flatten them with a StateLayout"
        )

    def full(self, value: float) -> Tensor:
        """One value for every entry, ``(size,)``. Booleans stay booleans."""
        dtype = torch.bool if isinstance(value, bool) else self.dtype
        return torch.full((self.size,), value, dtype=dtype, device=self.device)

    def asking(self, ask: Callable[[Any], Any]) -> "Batch":
        """This batch in one analysis, in which an option that is a module is ``ask(option)``."""
        if self._ask is not None:
            return self
        other = object.__new__(Batch)
        other.__dict__.update(self.__dict__)
        other._ask, other._answers, other.out_of_range = ask, [], []
        return other

    def answer(self, option: Callable[..., Any], name: str) -> Tensor:
        """What an option that is a module says about this analysis. Each is asked once."""
        assert self._ask is not None
        for asked, answer in self._answers:
            if asked is option:
                return answer
        self._answers.append((option, as_tensor(self._ask(option), name)))
        return self._answers[-1][1]

    def setting(self, module: Configurable, name: str, trailing: int = 1) -> Any:
        """A numeric option with so many dimensions after the batch's. A module is asked for it."""
        option = getattr(module, name)
        if self._ask is None or not callable(option):
            return module._option(name)
        allowed, value = module._ranges[name], self.answer(option, name)
        if not self.traced:
            allowed.check(value, name, "end its module in a sigmoid, a softplus or the like")
            return value
        entries = inside = allowed.contains(value)
        for _ in range(min(trailing, inside.ndim)):
            entries = entries.all(-1)
        self.out_of_range.append(self.flatten(entries, name) == 0)
        return value.where(inside, 0.5)

    def option(self, module: Configurable, name: str) -> Tensor:
        """A numeric option for every entry, ``(size,)``."""
        value = self.setting(module, name, 0)
        return self.flatten(value, name) if isinstance(value, Tensor) else self.full(value)

    def random(self, sampler: Sampler, *shape: int) -> Tensor:
        """Draws of ``torch.randn`` or ``torch.rand``, ``(size, *shape)``."""
        shape, generator = (self.size, *shape), self.generator
        if generator is None:
            return draw(sampler, shape, self.like, None)
        if not isinstance(generator, torch.Generator):
            return generator.next(sampler, shape, self.like)
        draws = draw(sampler, shape, self.like, generator)
        if torch.is_grad_enabled() and not self.traced:
            self.fingerprints.append(draws.flatten()[:4].clone())
        return draws

    def own_generator(self) -> torch.Generator | None:
        """For the user's code to draw from."""
        generator = self.generator
        if not isinstance(generator, torch.Generator):
            return None
        if torch.is_grad_enabled() and not self.traced:
            self.fingerprints.append(self.convert(generator.get_state()))
        return generator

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


def checked_generator(generator: object) -> torch.Generator | None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator is {generator!r:.60}; pass torch.Generator().manual_seed(seed), or None"
        )
    return generator


def draw(
    sampler: Sampler, shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Random numbers of the dtype and device of ``like``, whichever device the generator is on."""
    if generator is None:
        return sampler(shape, dtype=like.dtype, device=like.device)
    draws = sampler(shape, dtype=like.dtype, device=generator.device, generator=generator)
    return draws.to(like.device)


def keep(entries: Tensor, these: Tensor, others: Tensor | float) -> Tensor:
    """``these`` in some ``entries`` ``(...)`` of the batch, and ``others`` in the rest."""
    entries = entries.view((*entries.shape, *(1,) * (these.ndim - entries.ndim)))
    return these.where(entries.to(these.device), others)


def choose(entries: Tensor | None, these: Tensor | None, others: T) -> T:
    """`keep`, for which None is all entries. Without both values it gives the ``others``."""
    if these is None or others is None or these is others:
        return others
    return these if entries is None else keep(entries, these, others)


def union(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Of two masks, of which None is empty."""
    return first if second is None else second if first is None else first | second
