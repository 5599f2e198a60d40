"""A table of cells understood: its column names, its dates, and which columns are series."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.io.cells import Cells
from jaxgarch.io.dates import is_clock, is_date, is_date_number, parse_dates
from jaxgarch.io.names import Role, fold, role_of
from jaxgarch.io.numbers import decimal_mark, is_missing, is_number, parse_numbers
from jaxgarch.labels import label_text

_PROBED_ROWS = 150


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


class Table:
    def __init__(self, cells: Cells, decimal: str | None, day_first: bool | None) -> None:
        self.cells, self._decimal, self._day_first = cells, decimal, day_first
        count = len(cells.lines)
        rows = np.unique(
            np.r_[np.linspace(0, count - 1, _PROBED_ROWS).astype(int), np.arange(min(count, 20))]
        )
        self._probes = [column.take(rows).to_pylist() for column in cells.columns]
        self._filled = [[cell for cell in probe if not is_missing(cell)] for probe in self._probes]
        fields, self.labels = self._header()
        self.roles = [role_of(field) for field in fields]
        self.names = [f"{a} {b}".strip() for a, b in zip(fields, self.labels, strict=True)]
        self._date = self._date_column()
        self._clock = self._clock_column()

    def _mostly(self, k: int, test: Callable[[str], bool]) -> bool:
        some = self._filled[k][:: 1 + len(self._filled[k]) // 20]
        return sum(map(test, some)) > 0.6 * len(some)

    def _header(self) -> tuple[list[str], list[str]]:
        """Each column's name, and its label from a second header row such as yfinance's tickers."""
        width = len(self.cells.columns)
        rows = [[cell.strip() for cell in row] for row in self.cells.above]
        while rows and not any(rows[-1]):
            rows.pop()
        rows = rows[max((k + 1 for k, row in enumerate(rows) if not any(row)), default=0) :]
        # R leaves the row names' column out of the header.
        rows = [
            ([""] + row if len(row) == width - 1 > 0 and self._filled[-1] else row + [""] * width)[
                :width
            ]
            for row in rows
        ]
        numeric = [k for k in range(width) if self._mostly(k, is_number)]
        rows = [
            row for row in rows if sum(bool(row[k]) for k in numeric) >= max(1, len(numeric) / 2)
        ]
        if not rows:
            return [""] * width, [""] * width

        def merit(k: int) -> tuple[bool, bool, int]:
            known = any(
                role_of(rows[k][j]) <= Role.RETURN and len(rows[k][j]) < 30 for j in numeric
            )
            dated = any(role_of(cell) == Role.DATE and len(cell) < 20 for cell in rows[k])
            return known, dated, k if known or dated else -k

        names = rows[max(range(len(rows)), key=merit)]
        others = [row for row in rows if row is not names and len({row[k] for k in numeric}) > 1]
        if len({names[k] for k in numeric}) == len(numeric) or not others:
            return [name.lstrip("# ") for name in names], [""] * width
        return names, [label if k in numeric else "" for k, label in enumerate(others[0])]

    def _date_column(self) -> int | None:
        for k in range(len(self.names)):
            if self._mostly(k, is_date):
                return k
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

    def _clock_column(self) -> int | None:
        if self._date is None or self._date + 1 == len(self.names):
            return None
        k = self._date + 1
        packed = self.roles[k] == Role.DATE and self._mostly(
            k, lambda cell: len(cell) == 6 and cell.isdigit()
        )
        return k if packed or self._mostly(k, is_clock) else None

    def title(self, k: int) -> str | int:
        """The column's name, or its position from 0 if it has none."""
        return self.names[k] or k

    @cached_property
    def dates(self) -> pd.DatetimeIndex | None:
        if self._date is None:
            return None
        cells = _whole(self.cells.columns[self._date])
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

    def check_one_series_a_column(self) -> None:
        """Refuse stacked tickers and repeated dates."""
        lines, dates = self.cells.lines, self.dates
        ordered = dates is None or bool(
            (np.diff(dates.asi8) > 0).all() or (np.diff(dates.asi8) < 0).all()
        )
        repeated = not ordered and dates is not None and not dates.is_unique
        for k, role in enumerate(self.roles):
            texts = not self._mostly(k, is_number) and k not in (self._date, self._clock)
            if (
                (role == Role.SYMBOL or (repeated and texts))
                and len(set(self._filled[k])) > 1
                and (texts or repeated)
            ):
                column = _whole(self.cells.columns[k])
                row = pc.index(pc.not_equal(column, column[0]), True).as_py()
                raise InputError(
                    f"Several series are stacked in one column: {self.title(k)} changes from "
                    f"{column[0]} to {column[row]} "
                    f"at line {lines[row]}. Keep one ticker's rows, or give each ticker its own "
                    "column."
                )
        if repeated and dates is not None:
            row = int(np.argmax(dates.duplicated()))
            earlier = int(np.argmax(dates == dates[row]))
            raise InputError(
                f"The date {label_text(dates[row])} is on line "
                f"{lines[earlier]} and again on line {lines[row]}. Remove the duplicate rows."
            )

    def values(self, k: int) -> np.ndarray:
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
            f"It has no column {column!r}. Its columns are {self.listed(range(len(self.names)))}."
        )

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
            if k not in (self._date, self._clock) and self._mostly(k, is_number)
        ]
        numeric = [k for k in numeric if not self._counts_rows(k)] or numeric
        if not numeric:
            raise InputError("It has no column of numbers beside its dates.")
        best = min(self.roles[k] for k in numeric)
        if best >= Role.UNKNOWN and (close := self._close_of_bars(numeric)) is not None:
            return [close]
        chosen = [k for k in numeric if self.roles[k] == best]
        # Tickers such as LOW or RET look like roles, so a weak one never wins over plain names.
        weak = (
            best in (Role.RETURN, Role.UNKNOWN)
            and sum(self.roles[k] == Role.UNKNOWN for k in numeric) > 1
        )
        return [k for k in numeric if self.roles[k] <= Role.OTHER] if weak else chosen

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
