"""What went wrong in which entries, and how a warning says so."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, TypeAlias

from torch import Tensor

from torch_letf.core.batch import Batch
from torch_letf.core.modes import may_be_true
from torch_letf.core.warnings import ConvergenceWarning, distrust, name_entries, warn

Kind: TypeAlias = Literal["broken", "impossible", "stopped", "inexact", "doubtful"]
"""A broken entry keeps its forecast, and its statistics are NaN. An impossible one keeps it with a
likelihood of zero. A stopped one keeps the steps of tempering that it had finished. An inexact one
has the best analysis that was found. A doubtful one has converged, but is not to be trusted."""

_RESULTS = {"inexact": "is not exact", "stopped": "keeps the steps that it had finished"}


class Fault(NamedTuple):
    """One cause of failure.

    Attributes:
        entries: Where it occurred, ``(batch,)``.
        cause: In words, or a function that finds the words for one entry when they are needed.
    """

    entries: Tensor
    cause: str | Callable[[int], str]
    kind: Kind = "broken"

    def explain(self, entry: int | None = None) -> str:
        """The cause in one of its entries, by default the first."""
        if isinstance(self.cause, str):
            return self.cause
        return self.cause(int(self.entries.nonzero()[0]) if entry is None else entry)


Faults: TypeAlias = tuple[Fault, ...]


def fault_if_any(
    entries: Tensor, cause: str | Callable[[int], str], kind: Kind = "broken"
) -> Faults:
    """That fault, unless it is known to have occurred in no entry."""
    return (Fault(entries, cause, kind),) if may_be_true(entries) else ()


def affected(faults: Iterable[Fault], *kinds: Kind) -> Tensor | None:
    """The entries with a fault of these kinds, by default all that have not converged, or None."""
    found = None
    for fault in faults:
        if fault.kind in kinds if kinds else fault.kind != "doubtful":
            found = fault.entries if found is None else found | fault.entries
    return found


def restrict(faults: Faults, entries: Tensor) -> Faults:
    """The faults as far as they concern some ``entries``."""
    kept = [fault._replace(entries=fault.entries & entries) for fault in faults]
    return tuple([fault for fault in kept if may_be_true(fault.entries)])


def describe(faults: Faults, source: object, batch: Batch) -> str:
    """Where the first fault occurred, in whichever chunk of the batch, and why."""
    first = faults[0]
    alike = [x for x in faults if _origin(x) == _origin(first)]
    where = name_entries(batch.unflatten(affected(alike, first.kind)))  # type: ignore[arg-type]
    return f"{type(source).__name__} failed in {where}: {first.explain()}"


def report(faults: Faults, source: object, batch: Batch, advice: str = "") -> None:
    """Warn of the first failure, which the others may follow from, and of each doubt."""
    if batch.traced:
        return
    failures = [x for x in faults if x.kind != "doubtful"]
    failures.sort(key=lambda x: x.kind == "inexact")
    if failures:
        kind = failures[0].kind
        warn(
            f"{describe(tuple(failures), source, batch)}. Such an entry "
            f"{_RESULTS.get(kind, 'keeps its forecast')}, and Analysis.converged flags it."
            + (advice if kind == "broken" else ""),
            ConvergenceWarning,
        )
    for fault in faults:
        if fault.kind == "doubtful":
            distrust(type(source).__name__, batch.unflatten(fault.entries), fault.explain())


def _origin(fault: Fault) -> object:
    return getattr(fault.cause, "func", fault.cause)
