"""Objects as pytrees, which is how ``vmap``, export and distributed training find their tensors."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.private import register_keyed_pytree


class _Rest(NamedTuple):
    """All of an object but its leaves. Trees have the same structure if ``fixed`` is the same."""

    names: tuple[str, ...]
    fixed: dict[str, Any]
    carried: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rest) and is_same(self[:2], other[:2])

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.names)


def register_attributes(
    kind: type,
    leaves: Callable[[Any], Iterable[str]],
    carry: Callable[[Any], Any] = lambda _: None,
    restore: Callable[[Any, Any], object] = lambda *_: None,
    hidden: str = "",
) -> None:
    """Make a class a pytree, which is rebuilt with no check, since a leaf may become anything.

    Args:
        kind: The class.
        leaves: Names the attributes of an object that are its children, unless they are None.
        carry: Gives what else an object needs, but is no part of its structure.
        restore: Puts that into the rebuilt object.
        hidden: The attribute that those two look after.
    """

    def flatten(tree: Any) -> tuple[dict[str, Any], _Rest]:
        children = {
            name: x for name in leaves(tree) for x in [getattr(tree, name)] if x is not None
        }
        fixed = {name: x for name, x in vars(tree).items() if name not in (*children, hidden)}
        return children, _Rest(tuple(children), fixed, carry(tree))

    register_keyed_pytree(kind, flatten, partial(_rebuild, kind, restore))


def _rebuild(kind: type, restore: Any, children: Iterable[Any], rest: _Rest) -> Any:
    tree: Any = object.__new__(kind)
    vars(tree).update(zip(rest.names, children, strict=True), **rest.fixed)
    restore(tree, rest.carried)
    return tree


def is_same(one: Any, other: Any) -> bool:
    """Equality of settings that may hold arrays. Two that are being learned are not the same."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(is_same(one[key], other[key]) for key in one)
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, Tensor):
        forms = [(x.shape, x.dtype, x.device) for x in (one, other)]
        fixed = forms[0] == forms[1] and not (one.requires_grad or other.requires_grad)
        return fixed and torch.allclose(one, other, 0, 0, equal_nan=True)
    if hasattr(one, "__dataclass_fields__") and not callable(getattr(one, "forward", None)):
        return is_same(vars(one), vars(other))
    return np.array_equal(one, other) if hasattr(one, "__array__") else bool(one == other)
