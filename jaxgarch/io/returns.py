"""Reading returns from the files that people download."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.io.cells import HEAD_LINES
from jaxgarch.io.column import Member, Reading, check_unrepeated, read_column
from jaxgarch.io.formats import read_cells
from jaxgarch.io.layout import TableLayout
from jaxgarch.io.numbers import missing_codes
from jaxgarch.io.options import PERIODS, ReadOptions
from jaxgarch.io.source import Source, read_bytes, source_name
from jaxgarch.io.table import Table
from jaxgarch.labels import listing
from jaxgarch.limits import check_choice, check_keywords
from jaxgarch.notes import Note
from jaxgarch.wording import either, keyword, offered, option

_EXAMPLE = "WTI crude oil spot price (US Energy Information Administration)"
_MOST_LISTED = 8


@contextmanager
def opened(source: Source, options: ReadOptions) -> Iterator[list[TableLayout]]:
    """The file's tables. Any mistake is reported under the file's name."""
    check_keywords(options, ReadOptions)
    given: dict[str, Any] = dict(options)
    for name, choices in (
        ("kind", ("prices", "returns")),
        ("frequency", PERIODS),
        ("decimal", (".", ",")),
    ):
        if given.get(name) is not None:
            check_choice(name, given[name], choices)
    separator = {"tab": "\t", "\\t": "\t"}.get(given.get("separator") or "", given.get("separator"))
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(
            f"{option('separator')} must be one character or 'tab', not {separator!r}."
        )
    try:
        tables = read_cells(
            read_bytes(source),
            separator=separator,
            **{x: given.get(x) for x in ("decimal", "encoding", "sheet")},
        )
        yield [TableLayout(Table(x, given.get("decimal"), given.get("day_first"))) for x in tables]
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None


def _repeated_rows(readings: Sequence[Reading]) -> list[Note]:
    lines = np.unique(np.concatenate([reading.repeated_lines for reading in readings]))
    if not len(lines):
        return []
    tickers = [x.member.ticker for x in readings if len(x.repeated_lines) and x.member.ticker]
    text = (
        f"A row is repeated, with the same date and value, at line{'s' * (len(lines) > 1)} "
        f"{listing(lines)}{f' ({listing(tickers)})' if tickers else ''}. Each such duplicate was "
        "left out."
    )
    return [Note("repeated_rows", text)]


def announce(
    result: pd.Series | pd.DataFrame,
    source: Source,
    description: str,
    readings: Sequence[Reading],
    taken: Mapping[TableLayout, set[int]],
    more: Sequence[Note] = (),
) -> list[Note]:
    """Say what was read and what was left out, and warn. Gives the notes of the whole file."""
    parts, left_out, notes = [description], list[str](), _repeated_rows(readings)
    for layout, columns in taken.items():
        table = layout.table
        parts += layout.stacks.remarks if layout.stacks else []
        left_out += [str(table.title(k)) for k in layout.left_out(columns)]
        left_out += table.cells.unread
        notes += [*table.cells.notes, *layout.order_notes()]
    if left_out := list(dict.fromkeys(left_out)):
        parts.append(f"left out: {listing(left_out, _MOST_LISTED)}")
    result.attrs["description"] = f"Read {source_name(source)}: {'; '.join(parts)}."
    result.attrs["left_out"] = left_out
    logging.getLogger("jaxgarch").info(result.attrs["description"])
    for note in (*notes, *more, *(note for reading in readings for note in reading.cautions)):
        warn(note)
    return [*notes, *more]


def read_returns(
    path: Source, *, column: str | int | None = None, **options: Unpack[ReadOptions]
) -> pd.Series:
    r"""Read a file of prices or returns, as a Series of returns, oldest first.

    Prices become decimal log returns, and returns pass through unchanged.
    `attrs["description"]` says what was taken, and `attrs["kind"]` what the column held.
    `attrs["left_out"]` lists the file's other columns.

    - Numbers may have decimal commas, thousands marks and currency signs. `1.5%` is 0.015.
    - Dates may be numeric, have month names in several languages, or be epoch times. Two-digit
      years take the centuries that keep the rows in order and do not end in the future.
    - Daily rows keep their local date, and intraday times become UTC.
    - Rows are sorted by date. Without dates they are taken as oldest first.
    - Missing values are skipped, so a return can span a holiday. Codes such as -99.99 count as
      missing where they lie far from the other values.

    Args:
        path: CSV, TSV, JSON records, Excel, Stata or Parquet, plain or compressed; an open file;
            or "-" for standard input.
        column: A name, a position from 0, or a ticker of a long table. By default the adjusted
            close, else the close.

    Examples:
        >>> from io import StringIO
        >>> import jaxgarch as jg
        >>> file = StringIO("Date,A,B\n2024-01-02,100,50\n2024-01-03,102,49\n2024-01-04,101,51")
        >>> jg.read_returns(file, column="A").round(4).tolist()
        [0.0198, -0.0099]
    """
    return series_reading(path, column, options).returns


def _all_series() -> str:
    """How the caller asks for every series of a file."""
    return either("read_panel", "--all" if offered("every") else "jaxgarch fit --all")


def _one_table(
    layouts: list[TableLayout], column: str | int | None
) -> tuple[TableLayout, str | int | None]:
    """The table that is meant, and what is left of `column`, which may have named it."""
    if titled := [x for x in layouts if len(layouts) > 1 and x.table.cells.title == column]:
        return titled[0], None
    sizes = [min(len(x.table.cells.lines), HEAD_LINES) for x in layouts]
    large = [x for x, size in zip(layouts, sizes, strict=True) if size > max(sizes) / 4]
    if len(large) > 1:
        large = [x for x in large if column in x.table.names] or large
    if len(large) > 1:
        choose = keyword("sheet" if "workbook" in large[0].table.cells.form else "column")
        raise InputError(
            f"It holds {len(large)} tables of data: "
            f"{listing((x.table.cells.title for x in large), 12)}. Choose one with {choose}, or "
            f"read them all with {_all_series()}."
        )
    return large[0], column


def _stacking_error(layout: TableLayout) -> InputError:
    assert layout.stacks is not None
    table, ((first, _), (second, rows), *_) = layout.table, layout.tickers.items()
    return InputError(
        f"Several series are stacked in one column: {table.title(layout.stacks.name_column)} "
        f"changes from {first} to {second} at line {table.cells.lines[rows[0]]}. Choose a ticker "
        f"with {keyword('column')}, or read them all with {_all_series()}."
    )


def _one_member(layout: TableLayout, column: str | int | None) -> Member:
    table, ticker = layout.table, None if column is None else layout.ticker(column)
    if layout.stacks and ticker is None:
        raise _stacking_error(layout)
    series, principal, _ = layout.choice
    if column is not None and ticker is None:
        return Member(layout, table.find(column, series))
    chosen = series if principal is None else [principal]
    if len(chosen := [k for k in chosen if table.varies(k)] or chosen) > 1:
        raise InputError(
            f"It holds several series: {table.listed(chosen)}. "
            f"Choose one with {keyword('column')}, "
            f"or fit them all with {_all_series()}."
        )
    return Member(layout, chosen[0], ticker)


def series_reading(path: Source, column: str | int | None, options: ReadOptions) -> Reading:
    with opened(path, options) as layouts:
        layout, column = _one_table(layouts, column)
        reading = read_column(member := _one_member(layout, column), options)
    reading.returns.attrs["kind"] = reading.kind
    others = [x.table.cells.title for x in layouts if x is not layout]
    description = (
        reading.description
        + f"; of {layout.table.cells.title}, not {listing(others)}" * bool(others)
    )
    # A caller who named the column has left the others out.
    taken = (
        {member.position}
        if column is None or member.ticker
        else set(range(len(layout.table.names)))
    )
    notes = announce(reading.returns, path, description, [reading], {layout: taken})
    return reading._replace(cautions=[*notes, *reading.cautions])


def read_columns(
    path: Source, names: Sequence[str], **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """The named columns as they stand, oldest first."""
    with opened(path, options) as layouts:
        layout = _one_table(layouts, names[0])[0]
        if layout.stacks:
            raise _stacking_error(layout)
        table, dates = layout.table, layout.dates
        values = {name: table.values(table.find(name, layout.choice.series)) for name in names}
        found = pd.DataFrame(
            {name: np.where(missing_codes(x), np.nan, x) for name, x in values.items()}, dates
        )
        if dates is None:
            return found
        order = np.argsort(dates.asi8, kind="stable")
        check_unrepeated(dates[order], table.cells.lines[order])
        return found.iloc[order]


def example_returns(**options: Unpack[ReadOptions]) -> pd.Series:
    """Ten years of daily log returns of the WTI crude oil spot price, 2009 to 2018.

    The prices are public-domain data of the US Energy Information Administration.

    Examples:
        >>> import jaxgarch as jg
        >>> len(jg.example_returns(start="2018", end="2018"))
        249
    """
    return example_reading(options).returns


def example_reading(options: ReadOptions) -> Reading:
    with (files("jaxgarch") / "data" / "wti.csv").open("rb") as file:
        reading = series_reading(file, None, options)
    attrs = reading.returns.attrs
    attrs["description"] = attrs["description"].replace(
        "the stream", f"the example, the {_EXAMPLE}"
    )
    return reading
