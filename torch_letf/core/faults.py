"""What went wrong in which entries, and how a warning says so."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import may_be_true, traced
from torch_letf.core.warnings import (
    ONE_MEMBER,
    ConvergenceWarning,
    distrust,
    name_entries,
    warn,
)

Kind: TypeAlias = Literal["broken", "impossible", "stopped", "inexact"]
"""A broken entry keeps its forecast, and its statistics are NaN. An impossible one keeps it with a
likelihood of zero. A stopped one keeps the steps of tempering that it had finished. An inexact one
has the best analysis that was found."""


class Fault(NamedTuple):
    """One cause of failure.

    Attributes:
        entries: Where it occurred, ``(batch,)``.
        cause: In words. ``{member}``, ``{column}`` and ``{where}`` are filled in from ``marks``.
        marks: The numbers at fault, ``(batch, M, N)``.
        column: What the last dimension of ``marks`` counts.
    """

    entries: Tensor
    cause: str
    kind: Kind = "broken"
    marks: Tensor | None = None
    column: str = "component"


Faults: TypeAlias = tuple[Fault, ...]
NO_FAULTS: Faults = ()


def fault_if_any(fault: Fault) -> Faults:
    """The fault, unless it is known not to have occurred."""
    return (fault,) if may_be_true(fault.entries) else ()


def affected(faults: Iterable[Fault], *kinds: Kind) -> Tensor | None:
    """The entries with a fault of these kinds, or of any kind. None if there is no such fault."""
    found = None
    for fault in faults:
        if not kinds or fault.kind in kinds:
            found = fault.entries if found is None else found | fault.entries
    return found


def only(faults: Faults, entries: Tensor) -> Faults:
    """The faults as far as they concern some ``entries``."""
    kept = [fault._replace(entries=fault.entries & entries) for fault in faults]
    return tuple([fault for fault in kept if may_be_true(fault.entries)])


def report(faults: Faults, source: object, batch: Batch, advice: str = "") -> None:
    """Warn of the first fault, which is the one that the others may follow from."""
    if not faults or traced():
        return
    fault = min(faults, key=lambda fault: fault.kind == "inexact")
    results = {"inexact": "is not exact", "stopped": "keeps the steps that it had finished"}
    result = results.get(fault.kind, "keeps its forecast")
    warn(
        f"{type(source).__name__} failed in {name_entries(batch.unflatten(fault.entries))}: "
        f"{_described(fault)}. Such an entry {result}, and Analysis.converged flags it."
        + (advice if fault.kind == "broken" else ""),
        ConvergenceWarning,
    )


def report_weights(log_weights: Tensor | None, source: object, batch: Batch) -> None:
    """Warn of entries in which one member has nearly all the weight, at most of the sites."""
    # In training, a poor encoder or model is meant to give poor weights now and then.
    if log_weights is None or log_weights.requires_grad or log_weights.numel() == 0 or traced():
        return
    if log_weights.max().item() <= math.log(0.999):
        return
    alone = log_weights.amax(2) > math.log(0.999)
    if (entries := 2 * alone.sum(1) > alone.shape[1]).any():
        distrust(type(source).__name__, batch.unflatten(entries), ONE_MEMBER)


def _described(fault: Fault) -> str:
    if fault.marks is None:
        return fault.cause
    marks = fault.marks[fault.entries][0]
    member, column = marks.nonzero()[0].tolist()
    crashed = int(marks.any(1).sum())
    if marks.all():
        where = "no member is finite"
    elif marks.all(0).any():
        where = f"{fault.column} {int(marks.all(0).nonzero()[0])} is NaN in every member, or inf"
        where += "; a StateLayout leaves such cells out" * (fault.column == "component")
    else:
        where = f"member {member} is not finite"
        where += f", nor are {crashed - 1} more" * (crashed > 1)
        where += "; a filter with replace_failed=True replaces such members while half are left"
    return fault.cause.format(member=member, column=column, where=where)
