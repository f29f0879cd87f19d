"""The way back from a filter's flat problems to the call that they belong to.

A user's ``matrix`` sees only n problems, one for each site of some entries. While it runs, their
`Scope` is active. That is how the solvers that it calls find each problem's options and the step's
random numbers, and how their failures reach ``converged``.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import fits
from torch_letf.core.batch import Batch, checked_generator
from torch_letf.core.faults import Faults
from torch_letf.core.options import Configurable


class Scope:
    """n problems of a step.

    Attributes:
        batch: The entries of the whole step.
        size: n.
        of_entries: From a table ``(batch, ...)`` to each problem's row of it, ``(n, ...)``.
        faults: Of these problems, so far.
        parents: If they have been resampled, the member that each new one copies, ``(n, M)``.
    """

    def __init__(
        self,
        batch: Batch,
        size: int,
        of_entries: Callable[[Tensor], Tensor],
        drawn: dict[str, Tensor],
    ) -> None:
        self.batch, self.size, self.of_entries, self._drawn = batch, size, of_entries, drawn
        self.faults: Faults = ()
        self.parents: Tensor | None = None

    def option(self, module: Configurable, name: str) -> Tensor:
        """A numeric option for every problem, ``(n,)``."""
        value = self.batch.setting(module, name, 0)
        spread = isinstance(value, Tensor) and not fits(value.shape, self.batch.shape)
        if spread and value.shape == (self.size,) and _ACTIVE.scope is self:
            return self.batch.convert(value)  # The user's matrix has made it for these problems.
        return self.per_problem(value, name)

    def per_problem(self, value: Tensor | float, name: str) -> Tensor:
        """``(n,)``, from a value that broadcasts to the batch."""
        if not isinstance(value, Tensor):
            return self.batch.like.new_full((self.size,), value)
        return self.of_entries(self.batch.flatten(value, name))

    def draw_once(self, name: str, draw: Callable[[Batch], Tensor]) -> Tensor:
        """``draw(batch)`` for every problem. All sites of an entry share the same draw."""
        if name not in self._drawn:
            self._drawn[name] = draw(self.batch)
        return self.of_entries(self._drawn[name])

    def note(self, faults: Faults, batch: Batch) -> None:
        """Take the faults of a call on a ``batch`` that was made from these problems."""
        for fault in faults:
            entries = fault.entries.to(self.batch.device)
            if batch.shape != (self.size,):  # It is not known which problems they belong to.
                cause = "a solver failed" if batch.traced else fault.explain()
                fault = fault._replace(entries=entries.any().expand(self.size), cause=cause)
            self.faults += (fault,)

    def run(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a function with this scope active."""
        outer, _ACTIVE.scope = _ACTIVE.scope, self
        try:
            return function(*arguments, **keywords)
        finally:
            _ACTIVE.scope = outer


class _Active(threading.local):  # The compiler can follow this, but not a context variable.
    scope: Scope | None = None


_ACTIVE = _Active()


def active_scope() -> Scope | None:
    """That of the ``matrix`` which is running in this thread, if one is."""
    return _ACTIVE.scope


def scope_for(like: Tensor, generator: torch.Generator | None = None) -> Scope:
    """The active scope if ``(..., M, N)`` holds its problems, or else one for this call alone."""
    scope = _ACTIVE.scope
    if scope is not None and generator in (None, scope.batch.generator):
        if like.shape[:-2] == (scope.size,):
            return scope
        generator = scope.batch.generator  # type: ignore[assignment]
    elif generator is not None:
        checked_generator(generator)
    batch = Batch(like, generator)
    return Scope(batch, batch.size, lambda table: table, {})
