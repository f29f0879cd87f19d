"""Progress bars."""

import sys
import time
from typing import Any

from torch import Tensor

from torch_letf.core.modes import traced

_PATIENCE = 2.0  # Seconds.


def progress_bar(progress: bool | None, total: float | None, unit: str, **style: Any) -> Any:
    """A tqdm bar. If ``progress`` is None, it shows only on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not progress, dynamic_ncols=True, **style)


class LateBar:
    """A bar that appears only once the work has taken a while, and so costs short calls nothing."""

    def __init__(self, progress: bool | None, what: str) -> None:
        self._progress, self._what = progress, what
        self._start, self._steps = 0.0 if traced() else time.monotonic(), 0
        self._bar: Any = None

    def __enter__(self) -> "LateBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, left: Tensor, whole: Tensor) -> None:
        """One more step is done, and of the ``whole`` so much is ``left`` in each entry."""
        self._steps += 1
        if traced() or time.monotonic() - self._start < _PATIENCE:
            return
        if self._bar is None:
            form = "{desc}: {n:.2g} " + self._what + " |{bar}| {elapsed}"
            self._bar = progress_bar(self._progress, 1.0, "", bar_format=form, leave=False)
        self._bar.n = 1 - (left / whole).nan_to_num(0.0).max().item()
        self._bar.set_description_str(f"step {self._steps}")
