"""Keeping members that crash in a user's function out of its gradient.

Masking them afterwards is not enough: their zero gradient meets infinities in the backward pass,
and a shared parameter gets NaN. So the function is run again, with a sound member in place of each
that crashed. Its noise may have been the cause, so that member's random numbers are copied too.
"""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.linalg import all_finite
from torch_letf.core.modes import traced
from torch_letf.core.private import DispatchMode, tree_leaves
from torch_letf.core.warnings import warn

_ATTEMPTS = 8  # One is enough with torch's global generator, and two with any other of torch's.


def call_without_nan_gradients(
    function: Callable[[Tensor], Tensor], states: Tensor, needed: Tensor | None = None
) -> Tensor:
    """``function(states)``, for ``(..., M, N)``. Only its ``needed`` ``(..., N)`` can crash."""
    if not torch.is_grad_enabled() or traced():
        return function(states)
    generators = default_generators(states.device)
    before = [generator.get_state() for generator in generators]
    first = function(states)
    if not first.requires_grad or all_finite(first):
        return first

    def crashes(result: Tensor) -> Tensor:
        return among_needed(~result.isfinite(), needed).any(-1)

    crashed = failed = crashes(first)
    if not crashed.any() or crashed.all():
        return first.detach() if crashed.any() else first
    draws: list[Tensor] = []
    for _ in range(_ATTEMPTS):
        for generator, state in zip(generators, before, strict=True):
            generator.set_state(state)
        left_out, donors = crashed | failed, _donors(crashed | failed)
        spare = states.detach().flatten(0, -2)[donors].view(states.shape)
        with _Copying(draws, donors):
            again = function(states.where(~left_out[..., None], spare))
        earlier, failed = failed, crashes(again)
        if not failed.any() or torch.equal(failed, earlier):
            break
    if failed.any():
        warn(
            "a member crashes again with another's state and noise, so the gradients of shared "
            "parameters may be NaN; check that member's own inputs, and draw noise with torch"
        )
    return again.where(~left_out[..., None], first.detach().where(crashed[..., None], torch.nan))


def among_needed(marks: Tensor, present: Tensor | None) -> Tensor:
    """The ``marks`` of predictions ``(batch, M, N)`` that a ``present`` value may depend on."""
    if present is None:
        return marks
    paired = present.shape[1] == marks.shape[2]
    return marks & (present if paired else present.any(1, keepdim=True))[:, None]


def default_generators(device: torch.device) -> list[Any]:
    """What gets and sets the state of the CPU's, and of the device's own."""
    module: Any = getattr(torch, device.type, None)
    if not hasattr(module, "get_rng_state"):
        return [torch.default_generator]
    read, write = (partial(x, device=device) for x in (module.get_rng_state, module.set_rng_state))
    return [torch.default_generator, SimpleNamespace(get_state=read, set_state=write)]


def _donors(failed: Tensor) -> Tensor:
    """Flat indices: a sound member's own, and for another one of its entry's, or else of any."""
    sound = ~failed.reshape(-1, failed.shape[-1])
    index = torch.arange(sound.numel(), device=failed.device).view(sound.shape)
    near = index.where(sound, -1).amax(1, keepdim=True)
    return index.where(sound, near.where(near >= 0, near.max().clamp_min(0))).flatten()


class _Copying(DispatchMode):
    """Repeats the ``draws`` of an earlier run, and gives each member those of its donor."""

    def __init__(self, draws: list[Tensor], donors: Tensor) -> None:
        super().__init__()
        self._draws, self._donors, self._count = draws, donors, 0

    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        result = function(*arguments, **(keywords or {}))
        if torch.Tag.nondeterministic_seeded in function.tags:
            for drawn in tree_leaves(result):
                if isinstance(drawn, Tensor):
                    self._copy_into(drawn)
        return result

    def _copy_into(self, drawn: Tensor) -> None:
        if self._count == len(self._draws):
            self._draws.append(drawn.clone())
        earlier, self._count = self._draws[self._count], self._count + 1
        if earlier.shape != drawn.shape or drawn.numel() == 0:
            return
        rows = len(self._donors)
        if any(math.prod(drawn.shape[:end]) == rows for end in range(1, drawn.ndim + 1)):
            earlier = earlier.reshape(rows, -1)[self._donors.to(drawn.device)].view(drawn.shape)
        drawn.copy_(earlier)
