"""Settings of modules, and numeric options: numbers, tensors or parameters."""

import difflib
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, TypeAlias

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_letf.core.arrays import ArrayLike, as_tensor
from torch_letf.core.modes import traced
from torch_letf.core.warnings import warn

Option: TypeAlias = ArrayLike
"""A number, an array that broadcasts to the batch shape, or an ``nn.Parameter``.

A filter's may also be a module, which gives it for each analysis.
"""


@dataclass(frozen=True)
class Range:
    """The values that an option may take, in words and as a test."""

    words: str
    contains: Callable[[Any], Any]

    def check(self, value: float | Tensor, name: str, remedy: str | None = None) -> None:
        inside = self.contains(value)
        if isinstance(value, Tensor):
            if value.is_meta or inside.all():
                return
            learned = value.requires_grad or isinstance(value, nn.Parameter)
            found = value.detach()[~inside].flatten()[0].item()
        elif inside:
            return
        else:
            learned, found = False, value
        if remedy is None and learned:
            remedy = "keep a learned option there with torch.nn.utils.parametrize"
        remedy = remedy or "pass a value in that range"
        raise ValueError(f"{name} must be {self.words}, found {found:g}; {remedy}")


FINITE = Range("finite", lambda x: abs(x) < math.inf)
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < math.inf))
NON_NEGATIVE = Range("zero or positive, and finite", lambda x: (x >= 0) & (x < math.inf))
FRACTION = Range("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
ESS_FRACTION = Range("a fraction of M, above 0 and at most 1", lambda x: (x > 0) & (x <= 1))


def positive_number(value: object, name: str, remedy: str = "pass a number") -> float:
    """A plain positive number, for a setting that can be neither batched nor learned."""
    if isinstance(value, float | int):
        POSITIVE.check(value, name)
        return float(value)
    number = as_tensor(value, name)
    if number.ndim or number.requires_grad:
        raise TypeError(f"{name} cannot be batched or learned, found {value!r:.60}; {remedy}")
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
    a parameter, any other array as a buffer and a module as a submodule. The names in ``_shown``
    make up the ``repr``, and those in ``_parts`` are submodules.
    """

    _ranges: ClassVar[dict[str, Range]] = {}
    _optional: ClassVar[tuple[str, ...]] = ()
    _shown: ClassVar[tuple[str, ...]] = ()
    _parts: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("fused", "capturable") and not isinstance(value, bool | None):
            raise TypeError(f"{name} is {value!r:.60}; pass True, False or None")
        if name not in self._ranges or parametrize.is_parametrized(self, name):
            self._check_spelling(name)
            super().__setattr__(name, value)
            return
        if isinstance(value, type):
            raise TypeError(f"{name} is the class {value.__name__}; pass an instance of it")
        if not callable(value) and (value is not None or name not in self._optional):
            value = float(value) if isinstance(value, Real) else as_tensor(value, name)
            if not traced():
                self._ranges[name].check(value, name)
                self._check_computed(name, value)
        with suppress(AttributeError):
            delattr(self, name)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            # A copy, so that load_state_dict does not write into the caller's tensor.
            self.register_buffer(name, value if value.requires_grad else value.clone())
        else:
            super().__setattr__(name, value)

    def _check_computed(self, name: str, value: float | Tensor) -> None:
        if isinstance(value, Tensor) and not value.is_leaf and type(vars(self).get(name)) is float:
            warn(
                f"{name} was a number and is now a computed tensor, which stays in state_dict() "
                "and cannot be copied; use torch.nn.utils.parametrize, or give a filter a module "
                f"as {name}, which it calls with (forecast, observation)"
            )

    def _check_spelling(self, name: str) -> None:
        known = {*self._shown, *self._ranges, *self._parts}
        if name in known or name.startswith("_") or hasattr(self, name):
            return
        for close in difflib.get_close_matches(name.lower(), known, 1, 0.75):
            warn(
                f"{type(self).__name__} has no option {name!r}, so assigning it changes nothing; "
                f"did you mean {close!r}?"
            )

    def _option(self, name: str) -> Any:
        """An option's current value, checked again because an optimiser may have moved it.

        While tracing it gets a harmless value instead, and `_out_of_range` tells.
        """
        value = getattr(self, name)
        if callable(value):
            raise TypeError(
                f"{name} of {type(self).__name__} is a module or function, which only an option "
                "of a filter can be, in an analysis; pass a number, a tensor or a parameter, or "
                "to smooth with such a radius, a lag"
            )
        if isinstance(value, Tensor):
            if traced():
                return value.where(self._ranges[name].contains(value), 0.5)
            self._ranges[name].check(value, name)
        return value

    def _out_of_range(self) -> list[Tensor]:
        """For each option that is a tensor, whether any of its values is out of range."""
        values = [(getattr(self, name), allowed) for name, allowed in self._ranges.items()]
        return [~allowed.contains(x).all() for x, allowed in values if isinstance(x, Tensor)]

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in self._shown)
        plain = [(name, x) for name, x in values if not isinstance(x, nn.Module | None)]
        return ", ".join(f"{name}={_brief(value)}" for name, value in plain)


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    kind = "Parameter" if isinstance(value, nn.Parameter) else "tensor"
    if value.ndim or value.is_meta:
        return f"{kind}(shape={tuple(value.shape)})"
    return f"{kind}({value.item():g})"
