"""One run of a simulator, in whichever process it takes place."""

import contextvars
import copy
import ctypes
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_letf.core.private import tree_map_only


class Failure(NamedTuple):
    """An exception that can travel between processes, and its traceback as text.

    Attributes:
        running: Whether the member has timed out, and could not be stopped.
    """

    error: BaseException
    text: str
    running: bool = False


class _Late(BaseException):
    """Interrupts a function. Its own ``except Exception`` does not catch this."""


@dataclass(eq=False, repr=False)
class Attempt:
    """A call that returns its result or a `Failure`.

    Attributes:
        in_place: Whether it needs the thread that calls it, even if there is a timeout.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    timeout: float | None
    in_place: bool

    def __call__(self, _token: str = "") -> Any:
        """A token of its own keeps Dask from running equal members once for all."""
        if self.timeout is None:
            return self._caught()
        if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
            return self._interrupted(self.timeout)
        return (self._interrupted_in_thread if self.in_place else self._abandoned)(self.timeout)

    def _caught(self) -> Any:
        # The members share their arguments, and the function may write into them.
        arguments, keywords = tree_map_only(np.ndarray, copy.copy, (self.arguments, self.keywords))
        try:
            return self.function(*arguments, **keywords)
        except (Exception, SystemExit) as error:
            return failure_of(error)

    def _interrupted(self, timeout: float) -> Any:
        """Stop the function by an alarm. One that was already set rings afterwards."""

        def ring(*_: object) -> None:
            raise _Late

        handler, began = signal.signal(signal.SIGALRM, ring), time.monotonic()
        left, interval = signal.getitimer(signal.ITIMER_REAL)
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, timeout)
                return self._caught()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except _Late as where:
            return failure_of(too_late(timeout).with_traceback(where.__traceback__))
        finally:
            signal.signal(signal.SIGALRM, signal.SIG_DFL if handler is None else handler)
            if left:
                left = max(left - (time.monotonic() - began), 1e-6)
                signal.setitimer(signal.ITIMER_REAL, left, interval)

    def _interrupted_in_thread(self, timeout: float) -> Any:
        """Stop the function by an exception, which arrives with its next line of Python."""
        raise_in, own = ctypes.pythonapi.PyThreadState_SetAsyncExc, threading.get_ident()
        timer = threading.Timer(timeout, raise_in, (ctypes.c_ulong(own), ctypes.py_object(_Late)))
        try:
            try:
                timer.start()
                return self._caught()
            finally:
                timer.cancel()
                timer.join()  # So that it cannot strike the pool, or the next member.
        except _Late as where:
            return failure_of(too_late(timeout).with_traceback(where.__traceback__))

    def _abandoned(self, timeout: float) -> Any:
        """Run the function in a thread of its own, so that one which hangs holds no worker."""
        result: Future[Any] = Future()
        run = contextvars.copy_context().run
        threading.Thread(target=lambda: result.set_result(run(self._caught)), daemon=True).start()
        if not wait([result], timeout).done:
            return still_running(timeout)
        if isinstance(found := result.result(), Failure):
            return found._replace(
                text=f"{found.text}For its timeout, it ran in a thread of its own."
            )
        return found


def too_late(timeout: float) -> TimeoutError:
    return TimeoutError(f"the member took longer than its timeout of {timeout:g} seconds")


def still_running(timeout: float) -> Failure:
    error = too_late(timeout)
    error.add_note("It could not be stopped, and was left running.")
    return failure_of(error)._replace(running=True)


def failure_of(error: BaseException) -> Failure:
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))  # One that does not load again breaks a process pool.
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if isinstance(error, SystemExit):
        error = RuntimeError(f"the function called exit({error.code!r})")
    return Failure(error, text)
