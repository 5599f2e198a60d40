"""How a column was read, step by step, for a user who wants to check."""

from textwrap import fill, indent

import numpy as np
import pandas as pd

from jaxgarch.io.column import Reading
from jaxgarch.io.units import likely_units
from jaxgarch.labels import label_text

_ROWS_AT_EACH_END, _MOST_LINES = 3, 8
_SIZES = {
    "decimal": "they look like decimals",
    "percent": "they look like percentages",
    "plain": "they are too large for percentages",
}


def _rows(count: int, what: str) -> list[str]:
    return [f"{count:,} row{'s' * (count > 1)} {what}"] if count else []


def _at_lines(lines: np.ndarray, what: str) -> list[str]:
    listed = ", ".join(map(str, np.sort(lines)[:_MOST_LINES])) + ", ..." * (
        len(lines) > _MOST_LINES
    )
    return _rows(len(lines), f"{what} (line{'s' * (len(lines) > 1)} {listed})")


def _column(reading: Reading) -> str:
    table, k = reading.member.layout.table, reading.member.position
    text = f"{table.title(k)!r}, at position {k}"
    text += f", in the rows of {reading.member.ticker}" * bool(reading.member.ticker)
    text += f", in {table.cells.title}" * bool(table.cells.title)
    others = [j for j in range(len(table.names)) if j != k and j not in table.date_columns]
    return text + (f". The others are {table.listed(others)}" if others else "")


def _dates(reading: Reading) -> str:
    table, index = reading.member.layout.table, reading.values.index
    if not table.date_columns:
        return "none found, so the rows are taken as oldest first"
    return (
        f"{label_text(index[0])} to {label_text(index[-1])}, "
        f"from {table.listed(table.date_columns)}" + "; sorted oldest first" * reading.reordered
    )


def _units(reading: Reading) -> str:
    if reading.kind == "prices":
        return "prices, turned into log returns as decimals"
    if reading.in_decimals:
        return "returns with a % sign, turned into decimals"
    returns = reading.returns
    return (
        f"returns, unchanged. With a standard deviation of {returns.std():.3g}, "
        f"{_SIZES[likely_units(returns)]}"
    )


def _skipped(reading: Reading) -> str:
    cells = reading.member.layout.table.cells
    between = np.setdiff1d(np.arange(cells.lines[0], cells.lines[-1]), cells.lines)
    parts = [
        *_rows(len(cells.above), "of headings above the data"),
        *_at_lines(between, "of blanks, comments or repeated headers"),
        *_at_lines(reading.missing_lines, "with no value"),
        *_at_lines(reading.repeated_lines, "repeated"),
        *_rows(reading.merged, "merged by resampling"),
        *_rows(reading.outside, "outside the date range"),
        *_rows(cells.footer_rows, "below the data"),
    ]
    return "; ".join(parts) or "nothing"


def _ends(reading: Reading) -> str:
    """The first and last rows, as written and as understood."""
    table, values = reading.member.layout.table, reading.values
    places = np.arange(len(values))
    places = np.union1d(places[:_ROWS_AT_EACH_END], places[-_ROWS_AT_EACH_END:])
    rows, spare = [], len(values) - len(reading.returns)
    for place in places:
        row = int(np.searchsorted(table.cells.lines, reading.lines[place]))
        columns = (*table.date_columns, reading.member.position)
        written = [table.cells.columns[k][row].as_py().strip() for k in columns]
        rows.append(
            {
                "line": reading.lines[place],
                "as written": " | ".join(written),
                **({"date": label_text(values.index[place])} if table.date_columns else {}),
                **({"price": f"{values.iloc[place]:.10g}"} if spare else {}),
                "return": f"{reading.returns.iloc[place - spare]:.6g}" if place >= spare else "",
            }
        )
    lines = pd.DataFrame(rows).to_string(index=False).splitlines()
    if len(values) > len(places):
        lines.insert(1 + _ROWS_AT_EACH_END, " ...")
    return "\n".join(lines)


def explanation(reading: Reading) -> str:
    facts = {
        "Format": reading.member.layout.table.cells.form,
        "Column": _column(reading),
        "Dates": _dates(reading),
        "Units": _units(reading),
        "Skipped": _skipped(reading),
        "Result": f"{len(reading.returns):,} returns",
    }
    lines = [
        fill(f"{name + ':':9}{text}", 96, subsequent_indent=" " * 9) for name, text in facts.items()
    ]
    return "\n".join([*lines, indent(_ends(reading), "  "), ""])
