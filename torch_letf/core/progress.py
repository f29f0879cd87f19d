"""Progress bars."""

import sys
from typing import Any


def progress_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """A tqdm bar. If ``progress`` is None, it shows only on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not progress, dynamic_ncols=True)
