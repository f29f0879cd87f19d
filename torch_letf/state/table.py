"""A DataFrame as it comes from a file: finding its columns, reading its cells, and its faults."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torch_letf.core.labels import is_pandas, plain_name
from torch_letf.core.warnings import require

_BLANK = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat")  # As for read_csv.
_POINT = re.compile(r"[-+−]?\d*\.\d+")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}\.\d{3}")
EMPTY = "empty; fill it in"


class Table:
    """The columns are known by their *roles*, and the rows by their positions.

    Attributes:
        open: The rows that are still in use.
    """

    def __init__(
        self, frame: Any, columns: Mapping[Any, Any] | None, roles: Collection[str]
    ) -> None:
        self.pandas = require("pandas", "xarray")
        frame = self.pandas.DataFrame(frame) if isinstance(frame, dict) else frame
        if not is_pandas(frame) or frame.ndim != 2:
            raise TypeError(
                f"table is a {type(frame).__name__}; pass a DataFrame with one row for each value, "
                "as from pandas.read_csv"
            )
        self.index = frame.index
        self._columns = [(name, frame.iloc[:, n]) for n, name in enumerate(frame.columns)]
        for level, name in enumerate(frame.index.names):
            if name is not None and name not in frame.columns:
                self._columns.append((name, self.index.get_level_values(level).to_series()))
        self._mapped = self._checked(columns or {}, {plain_name(role) for role in roles})
        self.open = np.ones(len(frame), bool)
        self._reasons = np.full(len(frame), None, object)
        self._first: tuple[int, str] | None = None
        self._faults = 0

    def find(self, *roles: str) -> int | None:
        """The number of the column for the first of these roles that has one."""
        wanted = [plain_name(role) for role in roles]
        for role in wanted:
            if role in self._mapped:
                return self._mapped[role]
        for role in wanted:
            found = [n for n in self._named(role) if n not in self._mapped.values()]
            if len(found) > 1:
                raise ValueError(
                    f"the table's columns {[self._columns[n][0] for n in found]} could each be "
                    f"{role!r}; drop all but one, or choose with columns="
                )
            if found:
                return found[0]
        return None

    def need(self, role: str) -> int:
        if (found := self.find(role)) is None:
            raise ValueError(
                f"the table has no column {role!r}, but {self._listed()}; name it with "
                f"columns={{'its name': {role!r}}}, or check sep= and header= where it was read"
            )
        return found

    def is_mapped(self, role: str) -> bool:
        return role in self._mapped

    def unread(self, pattern: str, roles: Collection[str]) -> dict[Any, int]:
        """The columns that have none of these roles, and whose plain names match, by name."""
        used = {*self._mapped.values(), *map(self.find, roles)}
        found = {name: n for n, (name, _) in enumerate(self._columns) if n not in used}
        return {name: n for name, n in found.items() if re.fullmatch(pattern, plain_name(name))}

    def cells(self, column: int) -> Any:
        return self._columns[column][1]

    def texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Each row's place in a list of the distinct cells as text. An empty cell is ""."""
        codes, cells = self.pandas.factorize(self.cells(column))
        return codes, [*(" ".join(str(cell).split()) for cell in cells), ""]

    def blank(self, column: int) -> np.ndarray:
        if self.cells(column).dtype.kind in "iufMm":
            return self.cells(column).isna().to_numpy()
        codes, texts = self.texts(column)
        return np.array([text.lower() in _BLANK for text in texts])[codes]

    def numbers(self, column: int, rows: np.ndarray) -> np.ndarray:
        """The whole column. In ``rows``, anything but a finite number is a fault."""
        if self.cells(column).dtype.kind in "iuf":
            found = self.cells(column).to_numpy(float, na_value=np.nan)
        else:
            codes, texts = self.texts(column)
            found = np.array([_number(text) for text in texts])[codes]
            self.check_thousands(column, rows)
        if (rows & np.isnan(found)).any():
            self.fault(rows & self.blank(column), [column], EMPTY)
        remedy = "correct it, or check decimal=, thousands= and na_values= where it was read"
        self.fault(rows & ~np.isfinite(found), [column], f"not a finite number; {remedy}")
        return found

    def check_thousands(self, column: int, rows: np.ndarray) -> None:
        """Text such as 1.250 is a fault, unless other text shows that the point is decimal."""
        codes, cells = self.pandas.factorize(self.cells(column))
        unsure = [isinstance(x, str) and bool(_THOUSANDS.fullmatch(x.strip())) for x in cells]
        if not any(unsure):
            return
        others = [n for n in (column, self.find("value"), self.find("error")) if n is not None]
        texts = (x.strip() for n in others for x in self.cells(n).unique() if isinstance(x, str))
        if not any(_POINT.fullmatch(x) and not _THOUSANDS.fullmatch(x) for x in texts):
            remedy = "pass thousands= where it was read, or convert it with pandas.to_numeric"
            reason = f"text whose point may mark thousands or decimals; {remedy}"
            self.fault(rows & np.append(unsure, False)[codes], [column], reason)

    def leave(self, rows: np.ndarray, reason: str | None) -> None:
        """Stop using rows that are not at fault. With no reason they are not even listed."""
        self._reasons[rows & self.open] = reason
        self.open &= ~rows

    def fault(self, rows: np.ndarray, columns: Sequence[int], reason: str) -> None:
        """Stop using rows for what their cells in these columns are: "reason; remedy"."""
        found = np.flatnonzero(rows & self.open)
        if not len(found):
            return
        names = " and ".join(repr(self._columns[n][0]) for n in columns)
        self.leave(rows, f"{names}: {reason.split('; ')[0]}")
        self._faults += len(found)
        if self._first is None or found[0] < self._first[0]:
            row = found[0]
            label = self.index[row : row + 1].tolist()[0]
            position = "" if self.index.is_unique else f" (at position {row})"
            own = [self.cells(n).iloc[row : row + 1].tolist()[0] for n in columns]
            cells = "the cell" if reason == EMPTY else " and ".join(map(repr, own))
            self._first = row, f"row {label!r}{position}, column {names}: {cells} is {reason}"

    def raise_first(self, hint: str) -> None:
        if self._first is not None:
            more = f" In all, {self._faults} rows have a fault." * (self._faults > 1)
            raise ValueError(f"the table's {self._first[1]}.{more} {hint}")

    def dropped(self) -> Any:
        """The reasons, as a Series with the table's own index."""
        rows = np.flatnonzero(self._reasons != None)  # noqa: E711
        return self.pandas.Series(self._reasons[rows], self.index[rows], object, "reason")

    def _named(self, name: Any) -> list[int]:
        return [n for n, (x, _) in enumerate(self._columns) if plain_name(x) == plain_name(name)]

    def _checked(self, columns: Mapping[Any, Any], roles: set[str]) -> dict[str, int]:
        """The user's choice of columns, which may be written either way round."""
        if not isinstance(columns, Mapping):
            raise TypeError(f"columns is {columns!r:.60}; pass a dict, as in {{'obs': 'value'}}")
        mapped: dict[str, int] = {}
        for pair in columns.items():
            for name, role in (pair, pair[::-1]):
                exact = [n for n, (x, _) in enumerate(self._columns) if x == name]
                found = exact or self._named(name)
                if len(found) == 1 and plain_name(role) in roles - mapped.keys():
                    mapped[plain_name(role)] = found[0]
                    break
            else:
                raise ValueError(
                    f"columns has {pair[0]!r}: {pair[1]!r}; map one of the table's columns, "
                    f"{self._listed()}, to each of some of {sorted(roles)}"
                )
        return mapped

    def _listed(self) -> str:
        return f"{[name for name, _ in self._columns]!r:.300}"


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text.replace("−", "-"))
    except ValueError:
        return np.nan
