"""Reading tables of numbers as people save them. What is ambiguous is refused, with its line."""

import codecs
import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

_DELIMITERS = "\t;|, "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPLIT_FRACTION = re.compile(r"0\d+|\d\d+[eE]-\d+")  # What follows the comma of 0,05 or 1,25e-6.
_COMMENT = re.compile(r"\s*#+( |$)")  # With the space, since #N/A is a spreadsheet's broken cell.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it begins with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def mistake(path: Path, line: int, cause: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {cause}")


def read_columns(path: Path, required: Sequence[str], optional: Sequence[str]) -> list[Row]:
    """The cells under these headings, in this order. Absent optional columns are left out."""
    lines, nearest = _lines(path), (0, 1, list(required))
    for index, (line, text) in enumerate(lines):
        for delimiter in _DELIMITERS:
            names = [name.casefold() for name in _split(path, line, text.lstrip("#"), delimiter)]
            absent = [name for name in required if name not in names]
            if not absent:
                wanted = [*required, *(name for name in optional if name in names)]
                return _under(path, Row(line, names), lines[index + 1 :], delimiter, wanted)
            nearest = max(nearest, (len(required) - len(absent), line, absent), key=lambda x: x[0])
    cause = f"no column is headed {', '.join(nearest[2])}; the header needs {', '.join(required)}"
    raise mistake(path, nearest[1], cause)


def read_grid(path: Path) -> tuple[np.ndarray, list[int]]:
    """A rectangle of numbers below any title, and the line of each row."""
    lines = [(line, text) for line, text in _lines(path) if not _COMMENT.match(text)]
    if not lines:
        raise mistake(path, 1, "there are no numbers; give one row of the map on each line")
    last = lines[-1][1]
    spaced = re.search(r"[^,\s]\s+[^,\s]", last)  # Unlike "1, 2", which commas divide.
    delimiter = next((mark for mark in "\t;|" if mark in last), " " if spaced else ",")
    rows = [Row(line, _split(path, line, text, delimiter)) for line, text in lines]
    width = len(rows[-1].cells)
    while len(rows) > 1 and _is_title(rows[0].cells, width):
        del rows[0]
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            cause = f"it has {len(cells)} values, but line {rows[0].line} has {len(rows[0].cells)}"
            raise mistake(path, line, f"{cause}; make the rows equally long, and remove any notes")
    if delimiter == "," and not any(re.search("[.,]", cell) for row in rows for cell in row.cells):
        for line, cells in rows:
            if any(map(_SPLIT_FRACTION.fullmatch, cells[1::2])):
                raise mistake(path, line, "commas seem to divide and to be decimal marks; use ';'")
    grid = to_numbers(path, rows)
    for edge, name in ((grid[0], "row"), (grid[:, 0], "column")):
        if len(edge) > 3 and edge[0] in (0, 1) and (np.diff(edge) == 1).all():
            cause = f"the first {name} counts upwards like an index; save the values alone"
            raise mistake(path, rows[0].line, cause)
    return grid, [row.line for row in rows]


def to_numbers(path: Path, rows: Sequence[Row]) -> np.ndarray:
    """The cells as finite numbers. All must have the same decimal mark."""
    marked: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for line, cells in rows:
        for cell in cells:
            if as_number(cell) is None:
                cause = f"found {cell!r:.30} where a number belongs; mend the row or remove it"
                raise mistake(path, line, cause)
            for mark in marked.keys() & set(cell):
                marked[mark].append((line, cell))
    rare, usual = sorted(marked.values(), key=len)
    if rare:
        cause = f"{rare[0][1]!r} and {usual[0][1]!r} on line {usual[0][0]} have different marks"
        raise mistake(path, rare[0][0], f"{cause}; use one for decimals and none for thousands")
    # If every cell of a column has a mark, it is a decimal one: thousands come now and then.
    columns = zip(*(row.cells for row in rows), strict=True)
    throughout = any(all(re.search("[.,]", cell) for cell in column) for column in columns)
    if usual and not throughout and all(_MAY_BE_THOUSANDS.fullmatch(cell) for _, cell in usual):
        cause = f"{usual[0][1]!r} may have a decimal or a thousands mark"
        raise mistake(path, usual[0][0], f"{cause}; remove it, or write a fourth decimal")
    return np.array([[as_number(cell) for cell in row.cells] for row in rows], dtype=float)


def as_number(cell: str) -> float | None:
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return number if math.isfinite(number) else None


def _under(
    path: Path, header: Row, lines: Sequence[tuple[int, str]], delimiter: str, wanted: Sequence[str]
) -> list[Row]:
    names, rows = header.cells, []
    for name in wanted:
        if names.count(name) > 1:
            raise mistake(path, header.line, f"two columns are headed {name}; rename one")
    places = [names.index(name) for name in wanted]
    for line, text in lines:
        cells = _split(path, line, text, delimiter)
        if _COMMENT.match(text) or [cell.casefold() for cell in cells] == names:
            continue  # A comment, or the header again where files were joined.
        # A short row is unambiguous only if a delimiter stands for each of its empty cells.
        short = len(cells) < len(names) and (
            delimiter == " " or text.count(delimiter) < len(names) - 1
        )
        if short or len(cells) > len(names):
            cause = f"it has {len(cells)} cells, but the header has {len(names)}"
            raise mistake(path, line, f"{cause}; check for a gap, a note or a stray {delimiter!r}")
        cells += [""] * (len(names) - len(cells))
        for name, place in zip(wanted, places, strict=True):
            if not cells[place]:
                raise mistake(path, line, f"{name} is empty; fill it in or remove the row")
        rows.append(Row(line, [cells[place] for place in places]))
    if not rows:
        raise mistake(path, header.line, "there are no rows below the header")
    return rows


def _is_title(cells: Sequence[str], width: int) -> bool:
    """Words, as opposed to a row with a few damaged numbers."""
    numbers = [as_number(cell) is not None for cell in cells]
    words = any(cell.casefold() not in ("", "na", "nan", "inf") for cell in cells[:1])
    return words and not numbers[0] and 2 * sum(numbers) < width


def _split(path: Path, line: int, text: str, delimiter: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    text = " ".join(text.split()) if delimiter == " " else text
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise mistake(path, line, f"{error}; save the table as plain text") from None
    cells = [cell.strip().replace("−", "-") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    text = _decode(path).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise mistake(path, 1, "this is not a text file; export the table as CSV")
    lines = enumerate(re.split(r"\r*\n|\r", text), 1)
    return [(line, text) for line, text in lines if not re.fullmatch(r'[\s;|,"]*', text)]


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:  # UTF-16 without its mark.
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and headings are ASCII in every code page, and labels need only stay distinct.
        return data.decode("latin-1")
