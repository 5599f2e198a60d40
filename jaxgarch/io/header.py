"""Which of the rows above the data name the columns."""

from jaxgarch.io.cells import Rows
from jaxgarch.io.dates import is_date
from jaxgarch.io.names import Role, role_of


def header_rows(above: Rows, width: int, last_is_filled: bool) -> list[list[str]]:
    """The rows above the data, each with a cell for every column."""
    rows = [[cell.strip() for cell in row] for row in above]
    # R leaves the row names' column out of the header.
    return [
        ([""] + row if len(row) == width - 1 > 0 and last_is_filled else row + [""] * width)[:width]
        for row in rows
    ]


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
    if not (rows := list(filter(covers, rows))):
        return [""] * width, [""] * width

    def merit(k: int) -> tuple[bool, bool, int]:
        known = any(role_of(rows[k][j]) <= Role.RETURN and len(rows[k][j]) < 30 for j in numeric)
        dated = any(role_of(cell) == Role.DATE and len(cell) < 20 for cell in rows[k])
        return known, dated, k if known or dated else -k

    best = max(range(len(rows)), key=merit)
    names = rows[best]
    if any(is_date(names[k]) for k in numeric) or not (merit(best)[0] or tells_apart(names)):
        # Rows of notes, such as each series' source or date of publication, do not name it.
        titles = (row for row in above if covers(row) and tells_apart(row))
        if len(rows) > 2 and (title := next(titles, None)) is not None:
            names = [title[k] if k in numeric else "" for k in range(width)]
    others = [row for row in rows if row is not names and len({row[k] for k in numeric}) > 1]
    if tells_apart(names) or not others:
        return [name.lstrip("# ") for name in names], [""] * width
    return names, [label if k in numeric else "" for k, label in enumerate(others[0])]
