"""Settings of modules, and numeric options: numbers, tensors or parameters."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, TypeAlias

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_letf.core.arrays import ArrayLike, as_tensor

Option: TypeAlias = ArrayLike
"""A number, an array that broadcasts to the batch shape, or an ``nn.Parameter``."""


@dataclass(frozen=True)
class Range:
    """The values that an option may take, in words and as a test."""

    words: str
    contains: Callable[[Any], Any]

    def check(self, value: float | Tensor, name: str) -> None:
        inside = self.contains(value)
        if isinstance(value, Tensor):
            if inside.all():
                return
            learned = value.requires_grad or isinstance(value, nn.Parameter)
            found = value.detach()[~inside].flatten()[0].item()
        elif inside:
            return
        else:
            learned, found = False, value
        remedy = "keep a learned option there with torch.nn.utils.parametrize"
        raise ValueError(
            f"{name} must be {self.words}, found {found:g}; "
            + (remedy if learned else "pass a value in that range")
        )


FINITE = Range("finite", lambda x: abs(x) < math.inf)
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < math.inf))
NON_NEGATIVE = Range("zero or positive, and finite", lambda x: (x >= 0) & (x < math.inf))
FRACTION = Range("between 0 and 1", lambda x: (x >= 0) & (x <= 1))


def positive_number(value: object, name: str) -> float:
    """A plain positive number, for a setting that can be neither batched nor learned."""
    number = as_tensor(value, name)
    if number.ndim or number.requires_grad:
        raise TypeError(f"{name} cannot be batched or learned, found {value!r:.60}; pass a number")
    POSITIVE.check(number, name)
    return number.item()


def choice(value: object, name: str, choices: Collection[str]) -> str:
    """One of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


class Configurable(nn.Module):
    """A module whose numeric options are checked, registered and shown.

    Assigning to a name in ``_ranges`` keeps a number as a float, registers an ``nn.Parameter`` as
    a parameter and any other array as a buffer. The names in ``_shown`` make up the ``repr``.
    """

    _ranges: ClassVar[dict[str, Range]] = {}
    _optional: ClassVar[tuple[str, ...]] = ()
    _shown: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._ranges or parametrize.is_parametrized(self, name):
            super().__setattr__(name, value)
            return
        if value is not None or name not in self._optional:
            value = float(value) if isinstance(value, Real) else as_tensor(value, name)
            self._ranges[name].check(value, name)
        for store in (self.__dict__, self._parameters, self._buffers):
            store.pop(name, None)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            # A copy, so that load_state_dict does not write into the caller's tensor.
            self._buffers[name] = value if value.requires_grad else value.clone()
        else:
            super().__setattr__(name, value)

    def _option(self, name: str) -> Any:
        """An option's current value, checked again because an optimiser may have moved it."""
        value = getattr(self, name)
        if isinstance(value, Tensor):
            self._ranges[name].check(value, name)
        return value

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in self._shown)
        return ", ".join(f"{name}={_brief(value)}" for name, value in values if value is not None)


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    kind = "Parameter" if isinstance(value, nn.Parameter) else "tensor"
    if value.ndim or value.is_meta:
        return f"{kind}(shape={tuple(value.shape)})"
    return f"{kind}({value.item():g})"
