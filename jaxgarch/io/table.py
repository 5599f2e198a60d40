"""A table of cells understood: its column names, its dates, and which columns are series."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.io.cells import Cells
from jaxgarch.io.dates import is_clock, is_date, is_date_number, parse_dates
from jaxgarch.io.header import column_names, header_rows
from jaxgarch.io.names import DATE_PARTS, Role, fold, role_of
from jaxgarch.io.numbers import UNSTORED, decimal_mark, is_missing, is_number, parse_numbers
from jaxgarch.wording import either, keyword, offered

_PROBED_ROWS = 150
_DRESSED_DATE = re.compile(r"^(18|19|20)(?:[^\w/-](\d{3})[^\w/-](\d{3})(?:[.,]0+)?|(\d{6})[.,]0+)$")


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def all_series() -> str:
    """How the caller asks for every series of a file."""
    return either("read_panel", "--all" if offered("every") else "jaxgarch fit --all")


class Table:
    def __init__(self, cells: Cells, decimal: str | None, day_first: bool | None) -> None:
        self.cells, self._decimal, self._day_first = cells, decimal, day_first
        count = len(cells.lines)
        rows = np.unique(
            np.r_[np.linspace(0, count - 1, _PROBED_ROWS).astype(int), np.arange(min(count, 20))]
        )
        self._probes = [column.take(rows).to_pylist() for column in cells.columns]
        self._filled = [[cell for cell in probe if not is_missing(cell)] for probe in self._probes]
        width = len(cells.columns)
        self._above = header_rows(cells.above, width, bool(self._filled[-1]))
        numeric = [k for k in range(width) if self._mostly(k, is_number)]
        fields, self.labels = column_names(self._above, numeric, width)
        self.roles = [role_of(field) for field in fields]
        self.names = [f"{a} {b}".strip() for a, b in zip(fields, self.labels, strict=True)]
        self._restore_packed_dates()
        self._parts = self._date_parts()
        self._date = self._date_column()
        self._clock = self._clock_column()
        self._values: dict[int, np.ndarray] = {}

    def _mostly(self, k: int, test: Callable[[str], bool]) -> bool:
        some = self._filled[k][:: 1 + len(self._filled[k]) // 20]
        return sum(map(test, some)) > 0.6 * len(some)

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
        for words in DATE_PARTS:
            named = [k for k in whole if fold(self.names[k]) in words]
            if not named:
                break
            found.append(named[0])
        if not any(self.names) and whole[:3] == [0, 1, 2] and len(self.names) > 3:
            years, months, days = ([x for x in self._filled[k] if x.isdigit()] for k in range(3))
            sizes = [max(map(int, cells)) for cells in (years, months, days)]
            found = [0, 1, 2] * (1800 < sizes[0] < 2200 and sizes[1] <= 12 and sizes[2] <= 31)
        return found if len(found) > 1 else []

    def _date_column(self) -> int | None:
        for k in range(len(self.names)):
            if UNSTORED in self._filled[k] and (k == 0 or self.roles[k] == Role.DATE):
                raise self._unstored(k)
            if self._mostly(k, is_date):
                self._parts = []
                return k
        for k, role in enumerate(self.roles if self._parts else ()):
            if role == Role.DATE and k not in self._parts and is_date_number(self._filled[k], True):
                self._parts = []
        if self._parts:
            return self._parts[0]
        for k, role in enumerate(self.roles):
            if (
                len(self.roles) > 1
                and (role == Role.DATE or (k == 0 and role > Role.RETURN))
                and is_date_number(self._filled[k], role == Role.DATE)
            ):
                return k
        for k, role in enumerate(self.roles):
            if role == Role.DATE and self._filled[k] and not self._mostly(k, is_number):
                raise InputError(
                    f"The column {self.names[k]} holds {self._filled[k][0]!r}, which is not a "
                    "date that jaxgarch knows. Write dates as 2024-01-31."
                )
        return None

    def _unstored(self, k: int) -> InputError:
        return InputError(
            f"The column {self.title(k)} holds formulas whose values were never stored. Open the "
            "workbook in a spreadsheet program and save it, so that they are computed."
        )

    def _clock_column(self) -> int | None:
        if self._date is None or (k := max([self._date, *self._parts]) + 1) == len(self.names):
            return None
        packed = self.roles[k] == Role.DATE and self._mostly(
            k, lambda cell: len(cell) == 6 and cell.isdigit()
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
    def dates(self) -> pd.DatetimeIndex | None:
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
        dates = parse_dates(cells, self._day_first)
        if dates.hasnans:
            row = int(np.argmax(dates.isna()))
            raise InputError(
                f"Line {self.cells.lines[row]} has {cells[row].as_py()!r} where a date like those "
                "in the other rows is expected."
            )
        return dates.rename("date")

    @cached_property
    def _repeats_dates(self) -> bool:
        if self.dates is None:
            return False
        steps = np.diff(self.dates.asi8)
        return not ((steps > 0).all() or (steps < 0).all() or self.dates.is_unique)

    @cached_property
    def ticker_column(self) -> int | None:
        """The column that tells apart several series which are stacked in one."""
        dates, found = self.dates, []
        for k, role in enumerate(self.roles):
            if k in (self._date, self._clock) or not self.varies(k):
                continue
            texts = not self._mostly(k, is_number)
            if dates is not None and self._repeats_dates and (texts or role == Role.SYMBOL):
                codes = pc.dictionary_encode(_whole(self.cells.columns[k])).indices.to_numpy()
                repeats = pd.DataFrame({"code": codes, "date": dates}).duplicated().sum()
                # A column of remarks may change too, but does not explain the repeats.
                if role == Role.SYMBOL or repeats < dates.duplicated().sum() / 2 > 1:
                    found.append((repeats, role != Role.SYMBOL, not texts, codes.max(), k))
            elif role == Role.SYMBOL and texts:
                found.append((0, False, False, 0, k))
        return min(found)[-1] if found else None

    @cached_property
    def tickers(self) -> dict[str, np.ndarray]:
        """Each stacked series' rows, in the order of first appearance."""
        if (k := self.ticker_column) is None:
            return {}
        names = pc.utf8_trim_whitespace(_whole(self.cells.columns[k])).to_pandas()
        if (names == "").any():
            line = self.cells.lines[np.argmax(names == "")]
            raise InputError(f"Line {line} has nothing in the column {self.title(k)}.")
        rows = names.groupby(names, sort=False).indices
        return {name: rows[name] for name in names.unique()}

    def stacking_error(self) -> InputError:
        (first, _), (second, rows), *_ = self.tickers.items()
        return InputError(
            f"Several series are stacked in one column: {self.title(self.ticker_column or 0)} "
            f"changes from {first} to {second} at line {self.cells.lines[rows[0]]}. Choose a "
            f"ticker with {keyword('column')}, "
            f"or read them all with {all_series()}."
        )

    def values(self, k: int) -> np.ndarray:
        if k not in self._values:
            self._values[k] = self._parsed(k)
        return self._values[k]

    def _parsed(self, k: int) -> np.ndarray:
        others = (
            cell
            for j, cells in enumerate(self._filled)
            if j not in (k, self._date)
            for cell in cells[:40]
        )
        decimal = self._decimal or decimal_mark(self._filled[k], others, self.cells.dot_is_usual)
        cells = _whole(self.cells.columns[k])
        values, unreadable = parse_numbers(cells, decimal)
        if unreadable.any():
            row = int(np.argmax(unreadable))
            if cells[row].as_py() == UNSTORED:
                raise self._unstored(k)
            raise InputError(
                f"Line {self.cells.lines[row]} has {cells[row].as_py()!r} in the column "
                f"{self.title(k)}, which is not a number. Mend it, or empty the cell."
            )
        return values

    def in_percent(self, k: int) -> bool:
        return any("%" in cell for cell in self._filled[k])

    def find(self, column: str | int) -> int:
        """A column by its name, loosely matched, or by its position from 0."""
        for spelling in (str, fold):
            matches = [
                k
                for k, name in enumerate(self.names)
                if name and spelling(name) == spelling(str(column))
            ]
            matches = matches or [
                k
                for k in self.series()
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
        titles = [str(self.title(k)) for k in columns]
        return ", ".join(titles[:12]) + (
            f" and {len(titles) - 12} more" if len(titles) > 12 else ""
        )

    def series(self) -> list[int]:
        """The columns that could be the series, keeping only the best kind among them."""
        numeric = [
            k
            for k in range(len(self.names))
            if k not in (*self.date_columns, self.ticker_column) and self._mostly(k, is_number)
        ]
        numeric = [k for k in numeric if not self._counts_rows(k)] or numeric
        if not numeric:
            raise InputError("It has no column of numbers beside its dates.")
        best = min(self.roles[k] for k in numeric)
        if best >= Role.UNKNOWN and (close := self._close_of_bars(numeric)) is not None:
            return [close]
        chosen = [k for k in numeric if self.roles[k] == best]
        returns = [k for k in numeric if self.roles[k] == Role.RETURN]
        unadjusted = best in (Role.CLOSE, Role.PRICE) and len(chosen) == 1
        if unadjusted and returns and self._returns_are_better(chosen[0], returns[0]):
            return returns[:1]
        # Tickers such as LOW or RET look like roles, so a weak one never wins over plain names.
        weak = (
            best in (Role.RETURN, Role.UNKNOWN)
            and sum(self.roles[k] == Role.UNKNOWN for k in numeric) > 1
        )
        return [k for k in numeric if self.roles[k] <= Role.OTHER] if weak else chosen

    def _returns_are_better(self, prices: int, returns: int) -> bool:
        """Whether the prices are CRSP's, which are never adjusted, or jump where returns do not."""
        if fold(self.names[prices]).endswith("prc"):
            return True
        if self.tickers:
            return False
        with suppress(InputError), np.errstate(all="ignore"):
            moves, given = (
                np.abs(np.diff(np.log(self.values(prices)))),
                np.abs(self.values(returns)),
            )
            beside = np.fmax(given[1:], given[:-1]) * np.nanmedian(moves) / np.nanmedian(given)
            return bool(((moves > 0.37) & (beside < moves / 3)).any())
        return False

    def varies(self, k: int) -> bool:
        return len(set(self._filled[k])) > 1

    def _counts_rows(self, k: int) -> bool:
        first = [cell.strip() for cell in self._probes[k][:20]]
        return (
            all(map(str.isdigit, first))
            and len(first) > 2
            and set(np.diff(list(map(int, first)))) in ({1}, {-1})
        )

    def _close_of_bars(self, numeric: list[int]) -> int | None:
        """Without telling names, four columns that behave as open, high, low and close will do."""
        if len(numeric) < 4:
            return None
        try:
            opening, high, low, close = (self.values(k) for k in numeric[:4])
        except InputError:
            return None
        sound = ~np.isnan(opening + high + low + close)
        bars = (high >= np.maximum(opening, close)) & (low <= np.minimum(opening, close))
        crosses = (opening > close).any() and (opening < close).any()
        return numeric[3] if crosses and bars[sound].mean() > 0.98 else None
