"""Observations of one network as a batch, for a ``DataLoader``."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.trees import is_same

_ERRORS = {"variance": 1, "covariance": 2}  # The dimensions of each that follow the batch's.
_WORDS = {"_names": "labels", "_read": "labels", "_columns": "locations"}


def collate(items: Sequence[Any], **_: Any) -> Any:
    """With a new first dimension. Errors that all items share stay as they are."""
    first = items[0]
    for item in items[1:]:
        for name, part in vars(first).items():
            other: Any = getattr(item, name, None)
            if name in _ERRORS:
                part, other = part is None, other is None
            elif name == "value":
                part, other = part.shape, other.shape
            if name != "_network" and not is_same(part, other):
                what = "value's shape" if name == "value" else _WORDS.get(name, name)
                raise ValueError(
                    f"the observations of one batch differ in their {what}; give them the same "
                    "one, with NaN for values that an item lacks, and make a function only once"
                )
    batch = first.with_numbers(torch.stack([item.value for item in items]))
    for name, rank in _ERRORS.items():
        errors = [getattr(item, name) for item in items]
        if not all(is_same(errors[0], x) for x in errors):
            shape = (*first.value.shape, *first.value.shape[-1:] * (rank - 1))
            setattr(batch, name, torch.stack([x.expand(shape) for x in errors]))
    return batch


def collate_series(items: Sequence[Any], **_: Any) -> Sequence[Any]:
    """Time stays first. It is a list if anything but the values and variances varies in time."""
    if len({len(item) for item in items}) > 1:
        raise ValueError("the series of one batch differ in their length; pad them with NaN")
    first = items[0]
    if any(
        x._varying or x._times.step < 0 or x._split_variance != first._split_variance for x in items
    ):
        return [collate(observations) for observations in zip(*items, strict=True)]
    numbers: list[Sequence[Tensor]] = [torch.broadcast_tensors(*item.numbers()) for item in items]
    records = [torch.stack(parts, 1) for parts in zip(*numbers, strict=True)]
    whole = collate([item[0] for item in items]).with_numbers(*records)
    return type(first)(whole, first._split_variance, range(len(first)), {}, ())
