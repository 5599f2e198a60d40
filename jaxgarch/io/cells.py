"""From text or rows to a table of cells: the separator, and where the data lie."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from jaxgarch.errors import InputError
from jaxgarch.io.dates import is_clock, is_date
from jaxgarch.io.names import Role, owner_of, role_of
from jaxgarch.io.numbers import is_missing, is_number
from jaxgarch.labels import listing
from jaxgarch.notes import Note
from jaxgarch.wording import keyword, option

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NO_SEPARATOR = "\x1f"
EXCEL_EPOCH = "1899-12-30"
HEAD_LINES, _FOOT_LINES = 300, 60
# Below the data, more rows of numbers than this are no totals or averages.
_MOST_SUMMARY_ROWS = 20

Rows = Sequence[Sequence[str]]


class Cells(NamedTuple):
    """`above` holds the rows before the data, and `lines` each data row's line in the file.

    `dot_is_usual` says that 1.234 is a decimal unless the file shows otherwise. `form` names the
    format, and `title` the table, if the file has several. A count of days starts at `epoch`.
    `unread` names the file's other parts, which have no cells here.
    """

    above: Rows
    columns: list[pa.Array]
    lines: np.ndarray
    footer_rows: int
    dot_is_usual: bool
    form: str = ""
    title: str = ""
    epoch: str = EXCEL_EPOCH
    unread: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell)


def _split(text: str, separator: str) -> list[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    try:
        return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"It is not a readable table ({error}).") from None


def _choose_separator(head: str, decimal: str | None) -> str:
    """The separator under which the most of the text falls into numbers and dates."""

    def merit(separator: str) -> float:
        rows = [row for row in _split(head, separator) if any(row)]
        cells = [cell for row in rows[len(rows) // 3 :][:40] for cell in row]
        if separator != _NO_SEPARATOR and len(cells) < 1.5 * len(rows[len(rows) // 3 :][:40]):
            return -1.0
        unread = sum(len(cell) for cell in cells if not (_is_value(cell) or is_missing(cell)))
        return 1 - unread / max(1, sum(map(len, cells))) - 0.15 * (separator == " ")

    merits = {separator: merit(separator) for separator in (*_SEPARATORS, _NO_SEPARATOR)}
    best = max(merits, key=lambda separator: merits[separator] > max(merits.values()) - 0.01)
    lines = [line for line in head.splitlines() if line.strip()]
    if best == "\t":
        words, tabs = ({len(line.split(mark)) for line in lines[:-1]} for mark in (None, "\t"))
        if len(words) == 1 and len(tabs) > 1:
            return " "
    body = [line for line in lines if is_number(line)]
    if best == "," and len(body) > 0.8 * len(lines):
        # Lines such as 0,0123 are one number or two. A header with no comma says one.
        header = lines[: lines.index(body[0])]
        if decimal == "," or (header and "," not in header[-1]):
            return _NO_SEPARATOR
        if not header and decimal is None:
            raise InputError(
                f"In lines such as {body[0]} the comma could separate columns or be part of a "
                "number. "
                f"Give {option('separator', ',')} or {option('decimal', ',')}."
            )
    return best


def _date_position(rows: Rows) -> int | None:
    """A contract may be called Dec-24, so a column of dates that change comes first."""
    dates = defaultdict(list)
    for row in rows:
        for k, cell in enumerate(row):
            if is_date(cell):
                dates[k].append(cell)
    usual = [k for k, cells in dates.items() if 2 * len(cells) >= len(rows)]
    return min(usual, key=lambda k: (len(set(dates[k])) == 1, -len(dates[k]), k), default=None)


class _Shape:
    """What a data row of this file looks like, learnt from its first rows."""

    def __init__(self, rows: Rows) -> None:
        numeric = [row for row in rows if any(map(is_number, row))]
        if not numeric:
            raise InputError(
                "It holds no numbers, only text or dates. For an odd separator, "
                f"give {keyword('separator')}."
            )
        numeric = numeric[len(numeric) // 4 :][:60]
        self.date = _date_position(numeric)
        self.width = Counter(map(len, numeric)).most_common(1)[0][0]
        counts = Counter(k for row in numeric for k, cell in enumerate(row) if is_number(cell))
        self.numeric = [k for k, count in counts.items() if count > 0.5 * len(numeric)] or list(
            counts
        )
        self._figures = [k for k in self.numeric if k < self.width]
        texts = {
            k for row in numeric for k, x in enumerate(row) if not (is_number(x) or is_missing(x))
        }
        self._names_first = self.date != 0 and 0 not in self.numeric
        self._wordless = set(range(self.width)) - texts

    def fits(self, row: Sequence[str]) -> bool:
        if self.date is not None:
            return len(row) > self.date and is_date(row[self.date])
        cells = [row[k] for k in self.numeric if k < len(row)]
        if not any(map(is_number, cells)):
            # The assets that the first rows lack may be the only ones left.
            cells = list(row)
        return any(map(is_number, cells)) and all(is_number(x) or is_missing(x) for x in cells)

    def begins_with_a_name(self, row: Sequence[str]) -> bool:
        """Whether a row that looks like a comment is one of a long table, for a fund called #1."""
        return self._names_first and len(row) == self.width and self.fits(row)

    def _holds_codes(self, row: Sequence[str], below: Rows) -> bool:
        """Whether a first row that holds numbers names its columns, as 7203 and 6758 do."""
        cells = _filled(row)
        if self.date is not None:
            return False
        if any(
            k in self._wordless and not (is_number(x) or is_missing(x)) for k, x in enumerate(row)
        ):
            return not any(re.search(r"\d[.,]\d", x) for x in cells)
        if not all(x.isdecimal() or is_missing(x) for x in cells):
            return False
        # pandas heads unnamed columns 0, 1, ...
        if cells == [str(k) for k in range(len(cells))]:
            return "." in "".join(below[-1]) if below else False
        pairs = [
            (x, y)
            for x, y in zip(row, below[0] if below else (), strict=False)
            if x.isdecimal() and is_number(y)
        ]
        fractions = [y for _, y in pairs if re.search(r"\d[.,]\d", y)]
        digits = [len(x.strip()) != len(re.split("[.,]", y.strip())[0]) for x, y in pairs]
        distinct = len(set(cells)) == len(cells) > 1 and min(map(len, cells)) > 1
        return distinct and bool(fractions) and 2 * sum(digits) > len(digits)

    def first_row(self, rows: Rows) -> int:
        fitting = [
            k
            for k, row in enumerate(rows)
            if self.fits(row) and not (k == 0 and self._holds_codes(row, rows[1:]))
        ]
        if not fitting:
            raise InputError(
                "No rows of data were found. If it has an unusual separator, "
                f"give {keyword('separator')}."
            )
        # A title may hold a date too, but then the header comes after it.
        headers = [
            k
            for k in range(fitting[0], min(len(rows) - 1, fitting[0] + 6))
            if any(role_of(x) == Role.DATE for x in rows[k]) and not self.fits(rows[k])
        ]
        titled = headers and fitting[0] + 2 > headers[0] - sum(
            not any(row) for row in rows[fitting[0] : headers[0]]
        )
        first = next((k for k in fitting if k > headers[0]), fitting[0]) if titled else fitting[0]
        while (first > 1 and self._is_faulty_data(rows[first - 1])) or (
            first > 0
            and self._lacks_only_its_date(rows[first - 1], rows[first : first + 30])
            and not self._heads_the_dates(rows, first - 1)
        ):
            first -= 1
        return first

    def _heads_the_dates(self, rows: Rows, k: int) -> bool:
        """DIA is Spanish for a day, but an asset's name repeats from row to row."""
        assert self.date is not None
        cell = rows[k][self.date]
        return (
            role_of(cell) in (Role.DATE, Role.SYMBOL)
            and not re.search(r"\d|\b(no|not|bad|invalid|unknown|missing)\b", cell.lower())
            and sum(cell in row for row in rows[max(0, k - 1) : k + 2]) == 1
        )

    def _lacks_only_its_date(self, row: Sequence[str], later: Rows) -> bool:
        """Whether a row's numbers are written like the data's, as a header's would not be."""
        if self.date is None or len(row) <= max(self.date, *self.numeric):
            return False

        def form(cell: str) -> tuple[bool, bool]:
            return is_number(cell), bool(re.search("[.,]", cell))

        filled = [k for k in self.numeric if not is_missing(row[k])]
        counts = [row[k].strip() for k in filled] == [str(k) for k in range(len(filled))]
        alike = [form(row[k]) in {form(x[k]) for x in later if k < len(x)} for k in filled]
        return (
            all(is_number(row[k]) for k in filled) and not counts and 2 * sum(alike) >= len(alike)
        )

    def _is_faulty_data(self, row: Sequence[str]) -> bool:
        """A bad first row must be reported or counted, and not pass for a second header."""
        cells = [row[k].strip() for k in self.numeric if k < len(row)]
        if self.date is not None:
            return bool(cells) and all(is_number(x) and re.search(r"[.,]", x) for x in cells)
        return any(
            x and (is_missing(x) or re.search(r"(?i)\d[.,]\d|^[#-]?inf|^#\w+\W*[\d!?]", x))
            for x in cells
        )

    def footer_rows(self, rows: Rows) -> int:
        """Trailing rows that are not data. One that begins like data is kept, to be reported."""
        count = 0
        for row in reversed(rows):
            if self.fits(row) or (row and re.match(r"\d[^A-Za-z]*$", row[0]) and any(row)):
                break
            count += 1
        alike = [
            k
            for k, row in enumerate(rows[len(rows) - count :][::-1])
            if len(row) == self.width and any(is_number(row[j]) for j in self._figures)
        ]
        return alike[0] if len(alike) > _MOST_SUMMARY_ROWS else count


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _later_tables(rows: Rows, first: int, last: int, shape: _Shape) -> list[tuple[int, str]]:
    """The row at which each further table begins, and its title.

    The first table's own header, alone or under its own title, only continues it.
    """
    above, found = [_filled(row) for row in rows[:first]], []
    for k in range(first + 2, last) if first else ():
        # Nearly every row is data, which this cheap test passes over.
        if any(rows[k - 1][1:]) or (shape.width == 1 and any(rows[k - 1])):
            continue
        names = _filled(rows[k])
        if shape.fits(rows[k]) or len(names) < min(2, shape.width) or any(map(is_number, names)):
            continue
        start = k
        while len(_filled(rows[start - 1])) < 2 and not shape.fits(rows[start - 1]):
            start -= 1
        titles = [x for x in map(_filled, rows[start:k]) if x and not x[0].startswith("#")]
        if start < k and any(x not in above for x in (*titles, names)):
            found.append((start, titles[-1][0] if titles else ", ".join(names[:3])))
    return found


def _tables_note(later: list[tuple[int, str]], titled: Rows) -> Note:
    titles = [x[0] for x in map(_filled, titled[-3:]) if len(x) == 1]
    first = f" ({titles[-1]})" if titles and len(titled[-1]) > 1 else ""
    return Note(
        "tables_left_out",
        f"The file stacks {len(later) + 1} tables, and only the first{first} was read. The others, "
        f"from line {later[0][0] + 1} on, are: {listing((title for _, title in later), 12)}. To "
        "read one of them, save it as a file of its own.",
    )


def from_rows(rows: Rows, dot_is_usual: bool) -> Cells:
    shape = _Shape(rows[:HEAD_LINES])
    first = shape.first_row(rows[:HEAD_LINES])
    last = len(rows) - shape.footer_rows(rows[first:])
    footer_rows = sum(any(row) for row in rows[last:])
    if later := _later_tables(rows, first, last, shape):
        last = later[0][0]
    header_width = max(
        (len(row) for row in rows[max(0, first - 3) : first] if len(row) > 1), default=shape.width
    )
    width = max(shape.width, header_width)

    def is_filler(row: Sequence[str]) -> bool:
        comment = bool(row) and row[0].startswith("#") and not is_missing(row[0])
        comment = comment and not shape.begins_with_a_name(row)
        return comment or not any(map(str.strip, row)) or (first > 0 and row == rows[first - 1])

    kept = [k for k in range(first, last) if not is_filler(rows[k])]
    for k in kept:
        if any(rows[k][header_width if first else width :]):
            raise InputError(
                f"Line {k + 1} has {len(rows[k])} fields where {header_width} are expected. "
                "A number may hold an unquoted separator."
            )
    if len(rows[kept[-1]]) < min(len(rows[k]) for k in kept[:-1] or kept):
        raise InputError(
            f"The last row, line {kept[-1] + 1}, is cut short, so the file is truncated. "
            "Download it again or delete that line."
        )
    columns = [
        pa.array([rows[k][j] if j < len(rows[k]) else "" for k in kept], pa.string())
        for j in range(width)
    ]
    return Cells(
        rows[:first],
        columns,
        np.array(kept) + 1,
        footer_rows,
        dot_is_usual,
        unread=(f"{len(later)} further table{'s' * (len(later) > 1)}",) if later else (),
        notes=(_tables_note(later, rows[:first]),) if later else (),
    )


def _own_calendars(rows: Rows) -> list[int]:
    """The columns at which tables begin that stand side by side, each with its own dates."""
    dated = [row for row in rows[:40] if any(map(is_date, row[:2]))][:8]
    counts = Counter(k for row in dated for k, cell in enumerate(row) if is_date(cell))
    starts = sorted(k for k, count in counts.items() if count > 2)
    if len(starts) < 2 or len(set(np.diff(starts))) > 1 or starts[1] - starts[0] < 2:
        return []
    cells = [[row[k] for row in rows if k < len(row) and row[k].strip()] for k in starts]
    headings = [[x for x in column[:6] if not is_date(x)] for column in cells]
    dates = [column[len(own) :] for column, own in zip(cells, headings, strict=True)]
    # A day of settlement has another heading, and the week that a row lies in repeats.
    alike = len({re.sub(r"\W*\d+$", "", own[-1]) if own else "" for own in headings}) == 1
    # Headings such as "AAPL date" and "AAPL close" pair off.
    names = next(
        (
            row
            for row in rows[:40]
            if all(
                own[-1:] == list(row[k : k + 1]) for k, own in zip(starts, headings, strict=True)
            )
        ),
        (),
    )
    alike |= all(
        k + 1 < len(names) and owner_of(names[k]) == owner_of(names[k + 1]) != "" for k in starts
    )
    distinct = all(len(set(column)) == len(column) for column in dates)
    return starts if alike and distinct and any(x != dates[0] for x in dates) else []


def tables_in(rows: Rows, dot_is_usual: bool) -> list[Cells]:
    """The one table, or those that stand side by side."""
    if not (starts := _own_calendars(rows)):
        return [from_rows(rows, dot_is_usual)]
    found = []
    for start, stop in zip(starts, [*starts[1:], max(map(len, rows))], strict=True):
        width = stop - start
        cells = from_rows([[*row[start:stop], *[""] * width][:width] for row in rows], dot_is_usual)
        *upper, headings = [x for x in map(_filled, cells.above) if x] or [[]]
        own = headings[1] if len(headings) == 2 else f"column {start}"
        found.append(cells._replace(title=upper[0][0] if upper else own))
    return found


def _check_unshifted(cells: Cells, rows: Rows) -> None:
    """Between spaces an empty cell cannot be seen, and the cells after it would move left."""
    counts = np.array([len(rows[line - 1]) for line in cells.lines])
    if len(short := np.flatnonzero(counts < counts.max())):
        raise InputError(
            f"Line {cells.lines[short[0]]} has {counts[short[0]]} fields where others have "
            f"{counts.max()}, and spaces cannot show which is missing. Write NA in its place."
        )


def from_text(text: str, separator: str | None, decimal: str | None) -> list[Cells]:
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    head = text[: 2**20].split("\n")[:HEAD_LINES]
    separator = separator or _choose_separator("\n".join(head), decimal)
    if text.count('"', text.rfind("\n")) % 2:
        raise InputError(
            "The last line ends inside a quoted field, so the file is truncated. Download it again."
        )
    fast = (
        _from_regular_text(text, head, separator)
        if len(text) > 2**18 and separator != " "
        else None
    )
    rows = [] if fast else _split(text, separator)
    tables = [fast] if fast else tables_in(rows, separator != ";")
    if separator == " ":
        _check_unshifted(tables[0], rows)
    form = "text in one column" if separator == _NO_SEPARATOR else f"text, split at {separator!r}"
    return [cells._replace(form=form) for cells in tables]


def _from_regular_text(text: str, head: list[str], separator: str) -> Cells | None:
    """A long file whose data rows all have one width, through Arrow's parser; else None."""
    rows = _split("\n".join(head), separator)
    foot = text[-(2**16) :].split("\n")[1:][-_FOOT_LINES:]
    ends = _split("\n".join(foot) + "\n", separator)
    shape = _Shape(rows)
    first, footer = shape.first_row(rows), shape.footer_rows(ends)
    if (
        len(rows) < len(head) - 1
        or len(ends) != len(foot)
        or footer == len(ends)
        or sum(map(is_date, rows[first])) > 1
        or (first and len(rows[first - 1]) < shape.width)
    ):
        return None
    start = sum(len(line) + 1 for line in head[:first])
    stop = len(text) - sum(len(x) + 1 for x in foot[len(foot) - footer :])
    body = text[start:stop].encode()
    names = [str(k) for k in range(shape.width)]
    if (
        b"\n\n" in body
        or b"\n#" in body
        or f"\n{separator * (shape.width - 1)}\n".encode() in body
        or (first and head[first - 1] and head[first - 1].encode() + b"\n" in body)
    ):
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = first + 1 + np.arange(len(table))
    return Cells(
        rows[:first],
        table.columns,
        lines,
        sum(map(any, ends[len(ends) - footer :])),
        separator != ";",
    )
