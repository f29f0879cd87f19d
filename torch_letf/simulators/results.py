"""Stacking the results of a simulator's runs, some of which may have failed."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor
from torch_letf.core.labels import Read, axes_of
from torch_letf.core.warnings import warn
from torch_letf.simulators.attempt import Failure, failure_of


def unchanged(result: Any) -> Any:
    return result


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """``change`` of an array, or of each in a dict."""
    if isinstance(value, Mapping):
        return {name: change(part) for name, part in value.items()}
    return change(value)


def kept(result: Any, read: Read) -> Any:
    """A result in arrays of its own, since the function may write into its arrays again."""
    if isinstance(result, Failure):
        return result
    try:
        if result is None:
            raise TypeError("the function returned None; return the member's result")
        return mapped(_copied, read(result))
    except (TypeError, ValueError) as error:
        return failure_of(error)


def _copied(array: Any) -> Any:
    numbers = as_tensor(array, "the function's result")
    return array.copy() if axes_of(array) else numbers.detach().clone()


def _shapes(result: Any) -> Any:
    if isinstance(result, Mapping):
        return tuple(sorted((name, tuple(x.shape)) for name, x in result.items()))
    return tuple(result.shape)


def stacked(results: list[Any]) -> Any:
    """With NaN for the members that failed, of which it warns."""
    sound = [x for x in results if not isinstance(x, Failure)]
    if not sound:
        error, text, _ = results[0]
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
        running = sum(isinstance(x, Failure) and x.running for x in results)
        # It comes first, since a run lets only one warning with the same beginning through.
        beside = (
            f"{running} member(s) timed out and were left running beside the later ones, which "
            "spoils those if they share files or memory; a process pool can stop them. "
        )
        warn(
            f"{beside if running else ''}per_member gives NaN for {len(failed)} of {len(results)} "
            "members, which failed; a filter needs replace_failed=True to go on. The first is "
            f"member {first}:\n{failed[first]}"
        )
    rows = [x for index, x in enumerate(results) if index not in failed]
    ran = torch.tensor([index not in failed for index in range(len(results))], device="cpu")
    if isinstance(rows[0], Mapping):
        return {name: _table([row[name] for row in rows], ran) for name in rows[0]}
    return _table(rows, ran)


def _table(rows: list[Any], ran: Tensor) -> Tensor:
    """Rows with labels are put in the order of the first."""
    found = as_tensor(rows, "the function's results")
    table = found.new_full((len(ran), *found.shape[1:]), torch.nan)
    table[ran] = found
    return table
