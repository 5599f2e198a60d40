"""Reading returns from the files that people download."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.io.column import Reading, check_unrepeated, read_column
from jaxgarch.io.formats import read_cells
from jaxgarch.io.numbers import missing_codes
from jaxgarch.io.options import PERIODS, ReadOptions
from jaxgarch.io.source import Source, read_bytes, source_name
from jaxgarch.io.table import Table, all_series
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice, check_keywords
from jaxgarch.wording import keyword, option

_EXAMPLE = "WTI crude oil spot price (US Energy Information Administration)"


@contextmanager
def _opened(source: Source, options: ReadOptions) -> Iterator[Table]:
    """The file's table. Any mistake is reported under the file's name."""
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
        cells = read_cells(
            read_bytes(source),
            separator=separator,
            **{x: given.get(x) for x in ("decimal", "encoding", "sheet")},
        )
        yield Table(cells, given.get("decimal"), given.get("day_first"))
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None


def _announce(
    result: pd.Series | pd.DataFrame, source: Source, description: str, cautions: list[str]
) -> None:
    result.attrs["description"] = f"Read {source_name(source)}: {description}."
    logging.getLogger("jaxgarch").info(result.attrs["description"])
    for caution in cautions:
        warn(caution)


def read_returns(
    path: Source, *, column: str | int | None = None, **options: Unpack[ReadOptions]
) -> pd.Series:
    """Read a file of prices or returns, as a Series of returns, oldest first.

    Prices become decimal log returns, and returns pass through unchanged.
    `attrs["description"]` says what was taken, and `attrs["kind"]` what the column held.

    Args:
        path: CSV, TSV, JSON records, Excel, Stata or Parquet, plain or compressed; an open file;
            or "-" for standard input.
        column: A name, a position from 0, or a ticker of a long table. By default the adjusted
            close, else the close.
    """
    return series_reading(path, column, options).returns


def series_reading(path: Source, column: str | int | None, options: ReadOptions) -> Reading:
    with _opened(path, options) as table:
        ticker = str(column) if str(column) in table.tickers else None
        if len(table.tickers) > 1 and ticker is None:
            raise table.stacking_error()
        chosen = table.series() if column is None or ticker else [table.find(column)]
        chosen = [k for k in chosen if table.varies(k)] or chosen
        if len(chosen) > 1:
            raise InputError(
                f"It holds several series: {table.listed(chosen)}. "
                f"Choose one with {keyword('column')}, "
                f"or fit them all with {all_series()}."
            )
        reading = read_column(table, chosen[0], options, ticker)
    reading.returns.attrs["kind"] = reading.kind
    _announce(reading.returns, path, reading.description, reading.cautions)
    return reading


def _panel_members(
    table: Table, columns: Sequence[str | int] | None
) -> Iterator[tuple[str | int, int, str | None]]:
    """Each series' name, column and ticker."""
    tickers = [str(x) for x in columns or () if str(x) in table.tickers]
    named = [x for x in columns or () if str(x) not in table.tickers]
    chosen = (
        table.series() if columns is None or (tickers and not named) else map(table.find, named)
    )
    if not table.tickers:
        for k in chosen:
            yield (table.labels[k] if columns is None else "") or table.title(k), k, None
        return
    chosen = list(chosen)
    for ticker, k in product(tickers or table.tickers, chosen):
        yield ticker if len(chosen) == 1 else f"{ticker} {table.title(k)}", k, ticker


def read_columns(
    path: Source, names: Sequence[str], **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """The named columns as they stand, oldest first."""
    with _opened(path, options) as table:
        if len(table.tickers) > 1:
            raise table.stacking_error()
        values = {name: table.values(table.find(name)) for name in names}
        found = pd.DataFrame(
            {name: np.where(missing_codes(x), np.nan, x) for name, x in values.items()}, table.dates
        )
        if table.dates is None:
            return found
        order = np.argsort(table.dates.asi8, kind="stable")
        check_unrepeated(table.dates[order], table.cells.lines[order])
        return found.iloc[order]


def read_panel(
    path: Source, *, columns: Sequence[str | int] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Read every series of a file, as a DataFrame of returns with NaN where one has no value.

    A long table gives a series for each ticker, and `columns` may name tickers too.
    A column that cannot be read is left as NaN, with a warning, and `attrs["faults"]` says why.
    """
    return panel_readings(path, columns, options)[0]


def panel_readings(
    path: Source, columns: Sequence[str | int] | None, options: ReadOptions
) -> tuple[pd.DataFrame, dict[str | int, Reading]]:
    """The panel, and the reading of each column that could be read."""
    names: dict[str | int, None] = {}
    readings, faults = {}, {}
    with _opened(path, options) as table:
        for name, k, ticker in _panel_members(table, columns):
            name = f"{name} ({k})" if name in names else name
            names[name] = None
            try:
                readings[name] = read_column(table, k, options, ticker)
            except InputError as error:
                faults[name] = str(error)
        if not readings:
            raise InputError(next(iter(faults.values()), "No columns were chosen."))
    found = {name: reading.returns for name, reading in readings.items()}
    panel = pd.concat(found, axis=1, sort=True).reindex(columns=list(names))
    kinds = {reading.kind for reading in readings.values()}
    cautions = [caution for reading in readings.values() for caution in reading.cautions]
    panel.attrs["faults"] = faults
    dated = isinstance(panel.index, pd.DatetimeIndex)
    span = f", {label_text(panel.index[0])} to {label_text(panel.index[-1])}" if dated else ""
    cautions += [f"The column {name} was not read. {fault}" for name, fault in faults.items()]
    _announce(panel, path, f"{len(names)} series of {' and '.join(sorted(kinds))}{span}", cautions)
    return panel, readings


def example_returns(**options: Unpack[ReadOptions]) -> pd.Series:
    """Ten years of daily log returns of the WTI crude oil spot price, 2009 to 2018.

    The prices are public-domain data of the US Energy Information Administration.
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
