"""A model or an operator from a function of one member."""

import math
import uuid
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, suppress
from dataclasses import dataclass, field
from operator import itemgetter
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_letf.core.arrays import as_tensor, to_numpy_copy
from torch_letf.core.labels import Read
from torch_letf.core.modes import needs_grad
from torch_letf.core.options import positive_number
from torch_letf.core.precision import cast_like
from torch_letf.core.private import tree_leaves, tree_map_only
from torch_letf.core.progress import progress_bar
from torch_letf.core.warnings import warn
from torch_letf.simulators.attempt import Attempt, failure_of, still_running
from torch_letf.simulators.results import kept, mapped, stacked, unchanged

Shape = torch.Size | None

_GRACE = 30.0  # Seconds in which a worker may start, or load what the function needs.
_BAR_AFTER = 2.0  # Seconds.
_ANEW = "Some members have not run; call again with a new executor, best from a checkpoint."


def per_member(
    function: Callable[..., Any],
    *,
    executor: Executor | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    index: bool = False,
) -> "PerMember":
    """A model or an operator from a function of one member.

    A member that raises, times out or returns another shape than most do is NaN, and a warning
    gives their number and the first traceback. If all fail, that exception is raised.
    A pandas or xarray result is lined up by its labels. Draw any noise from a new
    ``np.random.default_rng()``, since forked workers share the state of NumPy's global generator.

    A timeout interrupts Python in this process, in a process pool, or in a thread pool with an
    ``initializer``. Compiled code may not heed that, and a pool is given up once no member has
    ended for twice the timeout and 30 seconds. In other threads, on Dask and on Windows, the
    member is left running. Give an outside program ``subprocess``'s own timeout, which kills it.
    A worker that dies breaks a process pool, and the call raises that exception.

    Args:
        function: Takes a NumPy vector, or through a `StateLayout` its fields as NumPy arrays.
            Further arguments pass through, tensors as NumPy arrays. Of times for each entry, a
            member gets its own. It has no gradient.
        executor: Any ``concurrent.futures.Executor``. None runs the members in turn, here.
            For a process pool, define the function at the top level of a file, and start the work
            under ``if __name__ == "__main__":``. Dask's workers need ``torch_letf`` too.
        timeout: In seconds, for each member from its own start.
        progress: Whether a call that takes some seconds shows a bar. None shows one on a terminal
            or in a notebook.
        index: Whether the function also gets ``member=``, the member's position in its ensemble.
    """
    if not callable(function):
        raise TypeError(f"function is {function!r:.60}; pass a function of one member")
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor is {executor!r:.60}; pass a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor() or a Dask client's get_executor()"
        )
    if not isinstance(index, bool):
        raise TypeError(f"index is {index!r:.60}; pass True or False")
    if timeout is not None:
        timeout = positive_number(timeout, "timeout", "pass a number of seconds")
    return PerMember(function, executor, timeout, progress, index)


@dataclass(eq=False, repr=False)
class PerMember:
    """What `per_member` returns. It maps ``(..., Nz)`` to ``(..., any)``."""

    function: Callable[..., Any]
    executor: Executor | None
    timeout: float | None
    progress: bool | None
    index: bool = False  # Also for those that were pickled before it was there.
    _stuck: set[Future[Any]] = field(default_factory=set)

    def __deepcopy__(self, _memo: object) -> "PerMember":
        return self  # An executor cannot be copied.

    def __call__(self, members: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(members, Mapping):
            return self.on_rows(unchanged, None, members, *arguments, **keywords)
        return self.call_and_read(unchanged, members, *arguments, **keywords)

    def call_and_read(self, read: Read, members: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """For flat states, with ``read`` applied to each member's result."""
        members = torch.atleast_1d(as_tensor(members, "members"))
        timed = any(_are_times(arguments, members.shape[:end]) for end in (-2, -1))
        _check_shared(arguments[2 * timed :], members.shape[:-2])
        if timed:
            arguments = times_by_row(arguments, members)
        rows = members.reshape(-1, members.shape[-1])
        found = self.on_rows(read, members.shape, rows, *arguments, **keywords)
        if isinstance(found, Mapping) or found.ndim > 2:
            what = "a dict" if isinstance(found, Mapping) else f"shape {tuple(found.shape[1:])}"
            raise TypeError(
                f"the function returned {what}; return one vector, or if it is a model of fields, "
                "use a StateLayout's wrap"
            )
        return found.reshape(*members.shape[:-1], -1)

    def on_rows(
        self, read: Read, shape: Shape, members: Any, /, *arguments: Any, **keywords: Any
    ) -> Any:
        """For an array ``(n, ...)``, or a dict of them: the n results, stacked likewise.

        The rows are those of flat states of this ``shape``, or with None of one ensemble.
        """
        if self.index and "member" in keywords:
            raise TypeError("member= is given, and index=True would replace it; leave one out")
        members = mapped(lambda x: as_tensor(x, "members"), members)
        like = next(iter(members.values())) if isinstance(members, Mapping) else members
        arrays, rest, named = tree_map_only(Tensor, _array, (members, arguments, keywords))
        own = 2 * _are_times(arguments, like.shape[:1])
        rows = [[mapped(itemgetter(k), x) for x in (arrays, *rest[:own])] for k in range(len(like))]
        size = len(like) if shape is None else math.prod(shape[-2:-1])
        # What a thread pool's initializer has set up is there in the pool's own threads alone.
        in_place = getattr(self.executor, "_initializer", None) is not None
        attempts = []
        for number, row in enumerate(rows):
            given = named | {"member": number % size} if self.index else named
            attempts.append(
                Attempt(self.function, (*row, *rest[own:]), given, self.timeout, in_place)
            )
        results: list[Any] = [None] * len(attempts)
        bar = progress_bar(self.progress, len(attempts), "member", leave=False, delay=_BAR_AFTER)
        with bar, closing(self._results(attempts)) as finished:
            for index, result in finished:
                results[index] = kept(result, read)
                bar.update()
        found = mapped(lambda x: cast_like(x, like), stacked(results))
        if shape is not None and not self.index:
            _check_own_inputs(members, found, rest[own:], size)
        return found

    def _results(self, attempts: Sequence[Attempt]) -> Generator[tuple[int, Any], None, None]:
        """Each member's number and result, as they come. Whatever ends it cancels the rest."""
        if self.executor is None:
            yield from enumerate(attempt() for attempt in attempts)
            return
        waiting: dict[Future[Any], int] = {}
        ended: SimpleQueue[Future[Any]] = (
            SimpleQueue()
        )  # `wait` would miss what a shutdown cancels.
        try:
            for index, attempt in enumerate(attempts):
                future = self.executor.submit(attempt, uuid.uuid4().hex)
                waiting[future] = index
                future.add_done_callback(ended.put)
            while waiting and (done := self._next_done(waiting, ended)):
                yield waiting.pop(done), _result_of(done)
            if any([future.cancel() for future in waiting]):  # noqa: C419
                raise TimeoutError(f"the workers are stuck, and cannot be interrupted. {_ANEW}")
            for index in waiting.values():
                yield index, still_running(self.timeout or 0)
        finally:
            for future in waiting:
                future.cancel()

    def _next_done(
        self, futures: Collection[Future[Any]], ended: SimpleQueue[Future[Any]]
    ) -> Future[Any] | None:
        """None if the workers are stuck where they cannot be interrupted."""
        # A process pool counts a member as running while it is next in line.
        patience = None if self.timeout is None else 2 * self.timeout + _GRACE
        while True:
            with suppress(Empty):
                return ended.get(timeout=patience)
            self._stuck = {future for future in (*futures, *self._stuck) if future.running()}
            if self._stuck:  # Otherwise they wait in a queue, which may take any time.
                return None


def called(
    function: Callable[..., Any], read: Read, shape: Shape, /, *arguments: Any, **keywords: Any
) -> Any:
    """``read`` of a function's result. Of a `PerMember`'s, each row is read while it has labels."""
    if isinstance(function, PerMember):
        return function.on_rows(read, shape, *arguments, **keywords)
    return read(function(*arguments, **keywords))


def times_by_row(arguments: tuple[Any, ...], states: Tensor) -> tuple[Any, ...]:
    """The arguments with each entry's own t0 and t1, the first two, repeated for its members."""
    rows = states.shape[arguments[0].ndim : -1].numel()  # One, for a truth.
    return *[t.flatten().repeat_interleave(rows) for t in arguments[:2]], *arguments[2:]


def _result_of(future: Future[Any]) -> Any:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:  # No fault of this member's.
        error.add_note(f"The executor has lost a worker, or was shut down. {_ANEW}")
        raise
    except Exception as error:  # It has killed its workers, or could not be sent.
        return failure_of(error)


def _are_times(arguments: Sequence[Any], shape: torch.Size) -> bool:
    """Whether they begin with a t0 and a t1 for each entry, as a run with such times gives them."""
    kinds = [(x.shape, x.dtype) for x in arguments[:2] if isinstance(x, Tensor)]
    return len(shape) > 0 and kinds == [(shape, torch.float64)] * 2


def _check_shared(arguments: Sequence[Any], batch: torch.Size) -> None:
    shapes = [x.shape for x in tree_leaves(arguments) if isinstance(x, Tensor)]
    if batch.numel() > 1 and any(shape[: len(batch)] == batch for shape in shapes):
        warn(
            f"per_member gives every member all of an argument that begins with the batch's shape "
            f"{tuple(batch)}; for inputs of each entry's own, run the entries one by one"
        )


def _check_own_inputs(fields: Any, found: Any, arguments: Sequence[Any], size: int) -> None:
    """Name the cause where an argument for each member has given each the results of all."""
    if not (isinstance(fields, Mapping) and isinstance(found, Mapping) and arguments):
        return
    for name in fields.keys() & found.keys():
        if size in found[name].shape[1:] and size not in fields[name].shape[1:]:
            raise ValueError(
                f"the function returned {size} values of {name!r} for one of {size} members, as "
                "each gets all of the inputs; pass index=True, and let it take inputs[member]"
            )


def _array(tensor: Tensor) -> np.ndarray:
    if needs_grad(tensor):
        raise TypeError(
            "per_member got a tensor that needs a gradient, but its function has none; detach "
            "the tensor, or use torch.no_grad()"
        )
    return to_numpy_copy(tensor)
