"""Which of the rows above the data name the columns."""

import re
from itertools import accumulate, pairwise

from jaxgarch.io.cells import Rows
from jaxgarch.io.dates import is_date
from jaxgarch.io.names import Role, could_be_a_ticker, owner_of, role_of


def header_rows(above: Rows, width: int, last_is_filled: bool) -> list[list[str]]:
    """The rows above the data, each with a cell for every column."""
    rows = [[cell.strip() for cell in row] for row in above]
    # R leaves the row names' column out of the header.
    return [
        ([""] + row if len(row) == width - 1 > 0 and last_is_filled else row + [""] * width)[:width]
        for row in rows
    ]


def _this_or_last(last: str, cell: str) -> str:
    return cell or last


def column_names(
    above: list[list[str]], numeric: list[int], width: int
) -> tuple[list[str], list[str]]:
    """Each column's name, and its label from a second header row such as yfinance's tickers."""

    def covers(row: list[str]) -> bool:
        return sum(bool(row[k]) for k in numeric) >= max(1, len(numeric) / 2)

    def tells_apart(row: list[str]) -> bool:
        return len({row[k] for k in numeric}) == len(numeric)

    rows = list(above)
    while rows and not any(rows[-1]):
        rows.pop()
    rows = rows[max((k + 1 for k, row in enumerate(rows) if not any(row)), default=0) :]
    for k, (row, below) in enumerate(pairwise(rows)):
        # A merged heading stands over the first of its columns only.
        first = row[numeric[0]] if numeric else ""
        is_field = role_of(first) <= Role.RETURN and not owner_of(first)
        if first and covers(below) and (is_field or not tells_apart(below)):
            spread = list(accumulate(row, _this_or_last))
            if len({(spread[j], below[j]) for j in numeric}) == len(numeric):
                rows[k] = spread
    if not (rows := list(filter(covers, rows))):
        return [""] * width, [""] * width

    def merit(k: int) -> tuple[int, bool, int]:
        known = [rows[k][j] for j in numeric if len(rows[k][j]) < 30]
        known = [x for x in known if role_of(x) <= Role.OTHER and role_of(x) != Role.UNKNOWN]
        # A row of assets may hold a PX or a T. Rowe Price, but a row of fields holds more such.
        fields = sum(1 if owner_of(x) or could_be_a_ticker(x) else 2 for x in known)
        fields *= any(role_of(x) <= Role.RETURN for x in known)
        dated = any(role_of(cell) == Role.DATE and len(cell) < 20 for cell in rows[k])
        return fields, dated, k if fields or dated else -k

    best = max(range(len(rows)), key=merit)
    names = rows[best]
    if any(is_date(names[k]) for k in numeric) or not (merit(best)[0] or tells_apart(names)):
        # Rows of notes, such as each series' source or date of publication, do not name it.
        titles = (row for row in above if covers(row) and tells_apart(row))
        if len(rows) > 2 and (title := next(titles, None)) is not None:
            names = [title[k] if k in numeric else "" for k in range(width)]
    others = [row for row in rows if row is not names and len({row[k] for k in numeric}) > 1]
    if tells_apart(names) or not others:
        return [re.sub(r"^#(?!\d) *", "", names[0]), *names[1:]], [""] * width
    return names, [label if k in numeric else "" for k, label in enumerate(others[0])]
