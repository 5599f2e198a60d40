"""A table of cells understood: its column names, its dates and its numbers."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.io.cells import Cells
from jaxgarch.io.dates import Dates, is_clock, is_date, is_date_number, parse_dates
from jaxgarch.io.header import column_names, header_rows
from jaxgarch.io.names import DATE_PARTS, Role, fold, owner_of, role_of
from jaxgarch.io.numbers import (
    UNSTORED,
    are_missing,
    decimal_evidence,
    decimal_mark,
    is_missing,
    is_number,
    missing_codes,
    parse_numbers,
)
from jaxgarch.labels import listing

_PROBED_ROWS = 150
_FEWEST_PROBED = 20
# Beside the letter codes of CRSP, those of Stata and SAS begin with a dot.
_LETTER_CODE = r"^\s*\.?[A-Za-z]\s*$"
_PACKED_DAY = re.compile(r"\s*\d{8}\s*")
_DATE_PART_RANGES = ((0, 2200), (1, 12), (1, 31), (0, 24), (0, 59))
_DRESSED_DATE = re.compile(r"^(18|19|20)(?:[^\w/-](\d{3})[^\w/-](\d{3})(?:[.,]0+)?|(\d{6})[.,]0+)$")


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _is_among(numbers: set[int], cell: str) -> bool:
    return cell.isdecimal() and int(cell) in numbers


def _spread(count: int) -> np.ndarray:
    rows = np.linspace(0, count - 1, min(count, _PROBED_ROWS)).astype(int)
    return np.union1d(rows, np.arange(min(count, _FEWEST_PROBED)))


def _probed(column: pa.Array, rows: np.ndarray) -> list[str]:
    """Some cells that are not missing. A short-lived asset's may all lie between the `rows`."""
    found = [cell for cell in column.take(rows).to_pylist() if not is_missing(cell)]
    if len(found) >= _FEWEST_PROBED or len(rows) == len(column):
        return found
    present = column.filter(pa.array(~are_missing(column)))
    return present.take(_spread(len(present))).to_pylist()


class Table:
    """`fields` are the columns' headings, and `labels` those of a second row, such as tickers."""

    def __init__(self, cells: Cells, decimal: str | None, day_first: bool | None) -> None:
        self.cells, self._decimal, self._day_first = cells, decimal, day_first
        rows = _spread(len(cells.lines))
        self._filled = [_probed(_whole(column), rows) for column in cells.columns]
        width = len(cells.columns)
        self._above = header_rows(cells.above, width, bool(self._filled[-1]))
        self.numeric = [k for k in range(width) if self._mostly(k, is_number)]
        self.fields, self.labels = column_names(self._above, self.numeric, width)
        self.roles = [role_of(field) for field in self.fields]
        self.names = [f"{a} {b}".strip() for a, b in zip(self.fields, self.labels, strict=True)]
        self._restore_packed_dates()
        self._parts = self._date_parts()
        self._date = self._date_column()
        self._clock = self._clock_column()
        self._values: dict[int, np.ndarray] = {}
        self._marks: dict[int, str] = {}

    def share(self, k: int, test: Callable[[str], object]) -> float:
        """Of the column's cells that are not missing, about how many pass. 0 if it is empty."""
        some = self._filled[k][:: 1 + len(self._filled[k]) // 20]
        return sum(bool(test(cell)) for cell in some) / max(1, len(some))

    def always(self, k: int, test: Callable[[str], object]) -> bool:
        """Whether the column has cells, and all of those probed pass."""
        return bool(self._filled[k]) and all(map(test, self._filled[k]))

    def _mostly(self, k: int, test: Callable[[str], object]) -> bool:
        return self.share(k, test) > 0.6

    def texts(self, k: int) -> pa.Array:
        return pc.utf8_trim_whitespace(_whole(self.cells.columns[k]))

    def is_empty(self, k: int) -> bool:
        return not self._filled[k]

    def _restore_packed_dates(self) -> None:
        """A spreadsheet takes 20240131 for a number, and may save it as 20,240,131.00."""
        for k, role in enumerate(self.roles):
            if role == Role.DATE and self._mostly(k, lambda x: bool(_DRESSED_DATE.match(x))):
                self.cells.columns[k] = pc.replace_substring_regex(
                    self.cells.columns[k], _DRESSED_DATE.pattern, r"\1\2\3\4"
                )
                self._filled[k] = [_DRESSED_DATE.sub(r"\1\2\3\4", x) for x in self._filled[k]]

    def _date_parts(self) -> list[int]:
        """The columns of a date that is split into year, month and perhaps day and time."""
        whole = [k for k in range(len(self.names)) if self._mostly(k, str.isdigit)]
        found = []
        for words, (low, high) in zip(DATE_PARTS, _DATE_PART_RANGES, strict=True):
            named = [k for k in whole if fold(self.names[k]) in words]
            # Y, M and D are tickers too.
            allowed = set(range(low, high + 1))
            named = [k for k in named if self._mostly(k, partial(_is_among, allowed))]
            if not named:
                break
            found.append(named[0])
        if not any(self.names) and whole[:3] == [0, 1, 2] and len(self.names) > 3:
            years, months, days = ([x for x in self._filled[k] if x.isdigit()] for k in range(3))
            sizes = [max(map(int, cells)) for cells in (years, months, days)]
            found = [0, 1, 2] * (1800 < sizes[0] < 2200 and sizes[1] <= 12 and sizes[2] <= 31)
        return found if len(found) > 1 else []

    def _date_column(self) -> int | None:
        # Contracts such as Dec-24 may stand before the column that is headed as the dates.
        headed = [
            k for k, x in enumerate(self.fields) if self.roles[k] == Role.DATE and not owner_of(x)
        ]
        for k in (*headed, *range(len(self.names))):
            if UNSTORED in self._filled[k] and (k == 0 or self.roles[k] == Role.DATE):
                raise self._unstored(k)
            if self._mostly(k, is_date) or (k in headed and self._holds_packed_days(k)):
                self._parts = []
                return k
        for k, role in enumerate(self.roles if self._parts else ()):
            if role == Role.DATE and k not in self._parts and is_date_number(self._filled[k], True):
                self._parts = []
        if self._parts:
            return self._parts[0]
        for k, role in enumerate(self.roles):
            possible = role == Role.DATE or k == 0 or self.share(k, _PACKED_DAY.fullmatch) == 1
            if (
                len(self.roles) > 1
                and possible
                and is_date_number(self._filled[k], role == Role.DATE)
            ):
                return k
        for k, role in enumerate(self.roles):
            # An asset called DAY may hold some text among its prices.
            if role == Role.DATE and self._filled[k] and not self.share(k, is_number):
                raise InputError(
                    f"The column {self.names[k]} holds {self._filled[k][0]!r}, which is not a "
                    "date that jaxgarch knows. Write dates as 2024-01-31."
                )
        return None

    def _holds_packed_days(self, k: int) -> bool:
        return self.always(k, _PACKED_DAY.fullmatch) and is_date_number(self._filled[k], True)

    def _unstored(self, k: int) -> InputError:
        return InputError(
            f"The column {self.title(k)} holds formulas whose values were never stored. Open the "
            "workbook in a spreadsheet program and save it, so that they are computed."
        )

    def _clock_column(self) -> int | None:
        if self._date is None or (k := max([self._date, *self._parts]) + 1) == len(self.names):
            return None
        packed = (
            self.roles[k] == Role.DATE
            and self._mostly(k, re.compile(r"[0-2]\d[0-5]\d[0-5]\d").fullmatch)
            and not owner_of(self.fields[k])
        )
        return k if packed or self._mostly(k, is_clock) else None

    @property
    def date_columns(self) -> list[int]:
        """The columns that together give the date and time."""
        return [k for k in (self._date, *self._parts[1:], self._clock) if k is not None]

    def title(self, k: int) -> str | int:
        """The column's name, or its position from 0 if it has none."""
        return self.names[k] or k

    @cached_property
    def dates(self) -> Dates | None:
        if self._date is None:
            return None
        cells = _whole(self.cells.columns[self._date])
        for k, mark in zip(self._parts[1:], "-- :", strict=False):
            part = pc.utf8_lpad(pc.utf8_trim_whitespace(_whole(self.cells.columns[k])), 2, "0")
            cells = pc.binary_join_element_wise(cells, part, mark)
        if len(self._parts) == 4:
            cells = pc.binary_join_element_wise(cells, "00", ":")
        if self._clock is not None:
            cells = pc.binary_join_element_wise(cells, _whole(self.cells.columns[self._clock]), " ")
        times, local_days = parse_dates(cells, self._day_first, self.cells.epoch)
        if times.hasnans:
            row = int(np.argmax(times.isna()))
            raise InputError(
                f"Line {self.cells.lines[row]} has {cells[row].as_py()!r} where a date like those "
                "in the other rows is expected."
            )
        return Dates(
            times.rename("date"), None if local_days is None else local_days.rename("date")
        )

    def values(self, k: int) -> np.ndarray:
        if k not in self._values:
            self._values[k] = self._parsed(k)
        return self._values[k]

    @cached_property
    def _decimal_evidence(self) -> set[str]:
        columns = (k for k in self.numeric if k not in self.date_columns)
        return decimal_evidence(cell for k in columns for cell in self._filled[k][:40])

    def _decimal_mark(self, k: int) -> str:
        if k not in self._marks:
            self._marks[k] = self._decimal or decimal_mark(
                self._filled[k], lambda: self._decimal_evidence, self.cells.dot_is_usual
            )
        return self._marks[k]

    def sample(self, k: int, rows: np.ndarray) -> np.ndarray:
        """These rows' numbers, as evidence of what the column is. Any fault gives NaN."""
        try:
            decimal = self._decimal_mark(k)
        except InputError:
            decimal = "."
        values, unreadable = parse_numbers(_whole(self.cells.columns[k].take(rows)), decimal)
        values = np.where(unreadable, np.nan, values)
        return np.where(missing_codes(values), np.nan, values)

    def letter_codes(self, k: int) -> np.ndarray:
        """Where a column of returns has a letter for a missing one."""
        if self.roles[k] != Role.RETURN:
            return np.zeros(len(self.cells.lines), bool)
        found = pc.match_substring_regex(_whole(self.cells.columns[k]), _LETTER_CODE)
        return found.to_numpy(zero_copy_only=False)

    def _parsed(self, k: int) -> np.ndarray:
        cells = _whole(self.cells.columns[k])
        values, unreadable = parse_numbers(cells, self._decimal_mark(k))
        if unreadable.any():
            unreadable &= ~self.letter_codes(k)
        if unreadable.any():
            row = int(np.argmax(unreadable))
            if cells[row].as_py() == UNSTORED:
                raise self._unstored(k)
            raise InputError(
                f"Line {self.cells.lines[row]} has {cells[row].as_py()!r} in the column "
                f"{self.title(k)}, which is not a number. Correct it, or empty the cell."
            )
        return values

    def in_percent(self, k: int) -> bool:
        return any("%" in cell for cell in self._filled[k])

    def find(self, column: str | int, series: Iterable[int] = ()) -> int:
        """A column by its name, loosely matched, or by its position from 0.

        A label, such as a ticker over several fields, names its column among the `series`.
        """
        for spelling in (str, fold):
            matches = [
                k
                for k, name in enumerate(self.names)
                if name and spelling(name) == spelling(str(column))
            ]
            matches = matches or [
                k
                for k in series
                if self.labels[k] and spelling(self.labels[k]) == spelling(str(column))
            ]
            matches = matches or self._named_above(column, spelling)
            if len(matches) > 1:
                raise InputError(
                    f"{len(matches)} columns are named {column!r}. Choose by position: "
                    f"{', '.join(map(str, matches))}."
                )
            if matches and isinstance(column, str):
                return matches[0]
        if str(column).isdigit() and int(column) < len(self.names):
            return int(column)
        raise InputError(
            f"It has no column {column!r}. Its columns are {self.listed(range(len(self.names)))}. "
            "Name one of them."
        )

    def _named_above(self, column: str | int, spelling: Callable[[str], str]) -> list[int]:
        """The columns that any header row calls so, as one of series codes does."""
        if not isinstance(column, str) or column.isdigit():
            return []
        cells = ((k, cell) for row in self._above for k, cell in enumerate(row) if cell)
        return sorted({k for k, cell in cells if spelling(cell) == spelling(column)})

    def listed(self, columns: Iterable[int]) -> str:
        return listing(map(self.title, columns), 12)

    def varies(self, k: int) -> bool:
        return len(set(self._filled[k])) > 1
