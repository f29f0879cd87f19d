"""Recorded scan paths and saliency maps."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_letf.studies.tables import Row, as_number, mistake, read_columns, read_grid, to_numbers

_SHORTEST_PLAUSIBLE_MS = 10.0


class ScanPath(NamedTuple):
    """Positions ``(n, 2)`` and durations ``(n,)`` in seconds."""

    positions: np.ndarray
    durations: np.ndarray


def read_saliency(path: Path) -> np.ndarray:
    grid, lines = read_grid(path)
    if min(grid.shape) < 2 or not grid.any():
        cause = f"the map has shape {grid.shape} or is all zero; give one of its rows on each line"
        raise mistake(path, lines[0], cause)
    for row, column in np.argwhere(grid < 0):
        raise mistake(path, lines[row], f"found {grid[row, column]:g}; saliency cannot be negative")
    return grid


def read_scan_paths(path: Path, extent: Sequence[float]) -> list[ScanPath]:
    """One path for each ``subj`` and ``trial``, in their order, sorted by any ``fixation``."""
    rows = read_columns(path, ["subj", "trial", "xpos", "ypos", "fdur"], ["fixation"])
    numbers = to_numbers(path, [Row(row.line, row.cells[2:]) for row in rows])
    positions, milliseconds = numbers[:, :2], numbers[:, 2]
    lines = np.array([row.line for row in rows])
    _check_units(path, lines, positions, milliseconds, extent)

    paths: dict[tuple[tuple[float, str], ...], dict[float, int]] = defaultdict(dict)
    order = numbers[:, 3] if numbers.shape[1] > 3 else lines
    for index, (row, number) in enumerate(zip(rows, order, strict=True)):
        first = paths[tuple(map(_label, row.cells[:2]))].setdefault(number, index)
        if first != index:
            cause = f"line {lines[first]} has the same subj, trial and fixation; remove one of them"
            raise mistake(path, row.line, cause)
    indices = ([index for _, index in sorted(paths[key].items())] for key in sorted(paths))
    found = [ScanPath(positions[i], milliseconds[i] / 1000) for i in indices if len(i) > 1]
    if not found:
        raise mistake(path, lines[0], "no subj and trial has two fixations, so none can be scored")
    return found


def _label(cell: str) -> tuple[float, str]:
    """A key under which 1, 01 and 1.0 are the same, and 2 comes before 10."""
    number = as_number(cell)
    return (np.inf, cell) if number is None else (number, "")


def _check_units(
    path: Path,
    lines: np.ndarray,
    positions: np.ndarray,
    milliseconds: np.ndarray,
    extent: Sequence[float],
) -> None:
    for index in np.flatnonzero(milliseconds < 0):
        raise mistake(path, lines[index], f"fdur is {milliseconds[index]:g}; it cannot be negative")
    if milliseconds.max() < _SHORTEST_PLAUSIBLE_MS:
        cause = f"the longest fdur is {milliseconds.max():g}; give it in milliseconds"
        raise mistake(path, lines[milliseconds.argmax()], cause)
    outside = ((positions < extent[::2]) | (positions > extent[1::2])).any(1)
    if outside.mean() > 0.5:
        cause = f"{outside.sum()} of {len(lines)} fixations lie outside --extent"
        raise mistake(path, lines[outside.argmax()], f"{cause}; give both in degrees")
