"""A study's folder, and the tables and figures that go into it."""

import csv
import hashlib
import io
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torch_letf.core.files import write_atomically
from torch_letf.core.warnings import require
from torch_letf.montecarlo.checkpoints import claim

Rows = Sequence[Mapping[str, object]]


def open_folder(out: Path | None, settings: Mapping[str, Any]) -> Path:
    """The folder for these settings. By default it is named after them, so any command resumes."""
    settings = {**settings, "device": torch.device(settings["device"]).type}
    if out is None:
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
        out = Path("results") / f"{settings['study']}-{digest[:8]}"
    claim(out, settings, "*.csv", "*.png")
    return out


def report_table(folder: Path, rows: Rows, shown: Rows | None = None) -> None:
    """Print the rows, or ``shown`` in their place, and write them to ``results.csv``."""
    _print_table(shown or rows)
    _write_table(folder / "results.csv", rows)


def _print_table(rows: Rows) -> None:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [list(rows[0]), *(list(map(_cell, row.values())) for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for label, *cells in lines:
        print(label.ljust(first), *map(str.rjust, cells, widths), sep="  ")
    print()


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else "" if value is None else str(value)


def _write_table(path: Path, rows: Rows) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([f"{x:.6g}" if isinstance(x, float) else x for x in r.values()] for r in rows)
    write_atomically(path, lambda temporary: temporary.write_text(text.getvalue()))
    print(f"Wrote {path}")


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
