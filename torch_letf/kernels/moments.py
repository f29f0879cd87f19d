"""The kernel for the members' mean and spread, which tensors take many passes to find."""

from torch import Tensor

from torch_letf.core.modes import needs_grad, traced
from torch_letf.kernels.launch import launch, usable


def takes(values: Tensor, *options: Tensor) -> bool:
    """It has no derivative, and the compiler joins those passes itself."""
    return not (needs_grad(values, *options) or traced()) and usable("moments", values)


def mean_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """Of ``(n, M, d)``, each ``(n, d)``."""
    count, members, components = values.shape
    found = values.new_empty(count, components), values.new_empty(count, components)
    launch("moments", count * components, 8 * members, values.resolve_neg(), *found, None, None)
    return found


def inflate(values: Tensor, factor: Tensor) -> Tensor:
    """``(n, M, d)`` with its anomalies times a ``factor`` ``(n,)``."""
    (count, members, components), inflated = values.shape, values.new_empty(values.shape)
    arguments = values.resolve_neg(), None, None, factor.resolve_neg(), inflated
    launch("moments", count * components, 8 * members, *arguments)
    return inflated
