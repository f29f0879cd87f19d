"""Stacking the results of a simulator's runs, some of which may have failed."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torch_letf.core.arrays import as_tensor
from torch_letf.core.warnings import warn
from torch_letf.simulators.attempt import Failure, failure_of


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """``change`` of an array, or of each in a dict."""
    if isinstance(value, Mapping):
        return {name: change(part) for name, part in value.items()}
    return change(value)


def as_numbers(result: Any) -> Any:
    """A result as tensors of its own, since the function may write into its arrays again."""
    if isinstance(result, Failure):
        return result
    try:
        if result is None:
            raise TypeError("the function returned None; return the member's result")
        return mapped(lambda x: as_tensor(x, "the function's result").detach().clone(), result)
    except (TypeError, ValueError) as error:
        return failure_of(error)


def _shapes(result: Any) -> Any:
    if isinstance(result, Mapping):
        return tuple(sorted((name, tuple(x.shape)) for name, x in result.items()))
    return tuple(result.shape)


def stacked(results: list[Any]) -> Any:
    """With NaN for the members that failed, of which it warns."""
    sound = [x for x in results if not isinstance(x, Failure)]
    if not sound:
        error, text = results[0]
        error.add_note(f"All {len(results)} members failed. The first did so:\n{text}")
        raise error
    usual = Counter(map(_shapes, sound)).most_common(1)[0][0]
    failed = {}
    for index, x in enumerate(results):
        if isinstance(x, Failure):
            failed[index] = x.text
        elif _shapes(x) != usual:
            failed[index] = f"It returned the shape {_shapes(x)}, and most return {usual}."
    if failed:
        first = min(failed)
        warn(
            f"per_member gives NaN for {len(failed)} of {len(results)} members, which failed; a "
            f"filter needs replace_failed=True to go on. The first is member {first}:\n"
            f"{failed[first]}"
        )
    model = next(x for index, x in enumerate(results) if index not in failed)
    blank = mapped(lambda x: torch.full_like(x, torch.nan), model)
    rows = [blank if index in failed else x for index, x in enumerate(results)]
    if isinstance(model, Mapping):
        return {name: torch.stack([row[name] for row in rows]) for name in model}
    return torch.stack(rows)
