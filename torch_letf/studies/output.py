"""A study's folder, and the tables and figures that go into it."""

import csv
import hashlib
import io
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torch_letf.core.files import write_atomically
from torch_letf.core.warnings import require
from torch_letf.montecarlo.checkpoints import Settings, claim, read_mark
from torch_letf.studies.names import EXACT_NOTE, is_exact

Rows = Sequence[Mapping[str, object]]


def open_folder(out: Path | None, settings: Settings) -> tuple[Path, int | None]:
    """The folder for these settings, and the repeats that it was begun with, if it says."""
    # The kernels change digits, but not what is estimated. Any choice of set-ups shares one folder.
    settings = {name: x for name, x in settings.items() if name not in ("fused", "only")}
    settings["device"] = torch.device(settings["device"]).type
    out = out or _default_folder(settings)
    return out, claim(out, settings, "*.csv", "*.png")["settings"].get("repeats")


def _default_folder(settings: Settings) -> Path:
    """One named after the settings, so any command resumes. Or that of a study of fewer repeats."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    own, smaller = Path("results") / f"{settings['study']}-{digest[:8]}", []
    for folder in own.parent.glob(f"{settings['study']}-{'[0-9a-f]' * 8}"):
        with suppress(ValueError, OSError):
            smaller.append((read_mark(folder, settings)["settings"].get("repeats") or 0, folder))
    return own if own.exists() or not smaller else max(smaller)[1]


def report_table(folder: Path, rows: Rows, shown: Rows | None = None) -> None:
    """Print the rows, or ``shown`` in their place, and write them to ``results.csv``."""
    _print_table(shown or rows)
    if any(is_exact(str(row.get("filter"))) for row in rows):
        print(EXACT_NOTE)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(_cells(rows, ".6g"))
    write_atomically(folder / "results.csv", lambda new: new.write_text(text.getvalue()))
    print(f"Wrote {folder / 'results.csv'}")


def _print_table(rows: Rows) -> None:
    """Aligned columns: the first to the left, the others to the right."""
    lines = _cells(rows, ".3f")
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for label, *cells in lines:
        print(label.ljust(first), *map(str.rjust, cells, widths), sep="  ")
    print()


def _cells(rows: Rows, digits: str) -> list[list[str]]:
    """The headings and the rows as text, with floats in the format ``digits``."""

    def text(x: object) -> str:
        return format(x, digits) if isinstance(x, float) else "" if x is None else str(x)

    return [list(rows[0]), *(list(map(text, row.values())) for row in rows)]


def write_figure(path: Path, draw: Callable[[Any], None]) -> None:
    """Let ``draw`` fill a figure and save it. Without matplotlib, say so and go on."""
    try:
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    except ImportError as error:
        print(f"Skipped {path}: {error}", file=sys.stderr)
        return
    draw(figure)
    write_atomically(path, lambda temporary: figure.savefig(temporary, format="png", dpi=110))
    print(f"Wrote {path}")
