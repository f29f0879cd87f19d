"""Running on one thread for a while, one call at a time, and leaving no trace of it.

``torch.set_num_threads`` also switches off MKL's dynamic threading, for good. Batched LU
factorisations of large matrices then hang or return wrong numbers on more than one thread.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from torch_letf.core.private import extension_path
from torch_letf.core.warnings import warn

_PATIENCE = 5.0  # Seconds.
_turn = threading.RLock()
_holders: list[int] = []


@contextmanager
def take_turn() -> Iterator[None]:
    """A context that one thread enters at a time, unless that one may be waiting for the next."""
    before = None
    while not _turn.acquire(timeout=_PATIENCE):
        frame = sys._current_frames().get(next(iter(_holders), 0))
        if frame is before and (frame is None or frame.f_globals is vars(threading)):
            warn(
                "monte_carlo runs beside a call whose experiment waits for a thread, perhaps for "
                "this one, so they share the global random numbers; draw only from the generator "
                "that each experiment is given, or use processes"
            )
            yield
            return
        before = frame
    _holders.append(threading.get_ident())
    try:
        yield
    finally:
        _holders.pop()
        _turn.release()


@contextmanager
def one_thread() -> Iterator[None]:
    """A context in which this thread's tensor operations use no other."""
    threads = torch.get_num_threads()
    with ExitStack() as undo:
        if torch.backends.mkl.is_available():
            _ask_the_libraries(threads, undo)
        if torch.get_num_threads() > 1:
            undo.callback(torch.set_num_threads, threads)
            torch.set_num_threads(1)
        yield


def _ask_the_libraries(threads: int, undo: ExitStack) -> None:
    """Set the calling thread's own counts in the OpenMP and the MKL that torch is linked to."""
    try:
        linked = ctypes.CDLL(extension_path())
        set_openmp, set_mkl = linked.omp_set_num_threads, linked.MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):  # Windows does not look into what a library is linked to.
        return
    undo.callback(set_mkl, set_mkl(1))  # It returns the count that it replaces.
    undo.callback(set_openmp, threads)
    set_openmp(1)
