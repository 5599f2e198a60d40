"""Reading returns from the files that people download."""

import datetime
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.io.formats import read_cells
from jaxgarch.io.names import Role
from jaxgarch.io.source import Source, read_bytes, source_name
from jaxgarch.io.table import Table
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice, check_keywords

_PERIODS = {"daily": "D", "weekly": "W", "monthly": "M"}
_SPLIT_RATIOS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])
_EXAMPLE = "WTI crude oil spot price (US Energy Information Administration)"


class ReadOptions(TypedDict, total=False):
    """Keyword options of the readers. Each is inferred or has no effect unless it is given.

    Attributes:
        kind: "prices" or "returns".
        start, end: The first and last date of the returns to keep, both included.
        frequency: "daily", "weekly" or "monthly": each period's last price, or its summed returns.
        separator: The character between columns.
        decimal: "." or ",".
        day_first: Whether 01/02/2024 is in February.
        encoding: A codec's name, such as "cp1252".
        sheet: A workbook's sheet, by name.
    """

    kind: str | None
    start: str | datetime.date | None
    end: str | datetime.date | None
    frequency: str | None
    separator: str | None
    decimal: str | None
    day_first: bool | None
    encoding: str | None
    sheet: str | None


@contextmanager
def _opened(source: Source, options: ReadOptions) -> Iterator[Table]:
    """The file's table. Any mistake is reported under the file's name."""
    check_keywords(options, ReadOptions)
    given: dict[str, Any] = dict(options)
    for name, choices in (
        ("kind", ("prices", "returns")),
        ("frequency", _PERIODS),
        ("decimal", (".", ",")),
    ):
        if given.get(name) is not None:
            check_choice(name, given[name], choices)
    separator = {"tab": "\t", "\\t": "\t"}.get(given.get("separator") or "", given.get("separator"))
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character or 'tab', not {separator!r}.")
    try:
        cells = read_cells(
            read_bytes(source),
            separator=separator,
            **{x: given.get(x) for x in ("decimal", "encoding", "sheet")},
        )
        table = Table(cells, given.get("decimal"), given.get("day_first"))
        table.check_one_series_a_column()
        yield table
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None


def _infer_kind(values: np.ndarray, role: Role) -> str:
    wanders = len(values) > 2 and np.diff(values).var() < values.var()
    if role == Role.RETURN and not (values.min() > 0 and len(values) > 20):
        return "returns"
    if np.mean(values <= 0) > 0.15 and not wanders and role > Role.PRICE:
        return "returns"
    if role <= Role.PRICE or wanders or len(values) < 30 or not np.ptp(values):
        return "prices"
    raise InputError(
        "The values are mostly positive but do not move like prices. "
        "Say what they are with kind= (--kind)."
    )


def _date_range(index: pd.Index, options: ReadOptions) -> slice:
    start, end = options.get("start"), options.get("end")
    if start is None and end is None and options.get("frequency") is None:
        return slice(0, len(index))
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError("It has no dates, so start, end and frequency cannot apply.")
    try:
        rows = index.slice_indexer(*(None if end is None else str(end) for end in (start, end)))
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"start and end must be dates such as 2024-01-31, not {start!r} and {end!r}."
        ) from None
    if rows.start >= rows.stop:
        raise InputError(
            f"No row lies in that date range; it runs from {label_text(index[0])} to "
            f"{label_text(index[-1])}."
        )
    return rows


def _split_warning(returns: pd.Series, lines: np.ndarray) -> str | None:
    size = np.abs(returns.to_numpy())
    if size.max() < 0.37:
        return None
    large = np.flatnonzero((size > 0.37) & (size > 15 * np.median(size)))
    jumps = [
        k
        for k in large
        if size[k] > 1 or np.abs(size[k] - _SPLIT_RATIOS).min() < 0.04 + 0.05 * (size[k] > 0.55)
    ]
    if not jumps:
        return None
    k = jumps[0]
    return (
        f"{returns.name} changes by a factor of {np.exp(size[k]):.3g} at line {lines[k]} "
        f"({label_text(returns.index[k])}), which looks "
        "like an unadjusted split or a typing error. Use adjusted prices, or leave that date out."
    )


def _resampled(
    column: pd.Series, lines: np.ndarray, kind: str, frequency: str
) -> tuple[pd.Series, np.ndarray]:
    """Each period's last price or summed returns, and the line of its last row."""
    periods = column.index.to_period(_PERIODS[frequency])
    last = ~periods.duplicated(keep="last")
    if kind == "prices":
        return column[last], lines[last]
    sums = column.groupby(periods).sum().to_numpy()
    return pd.Series(sums, column.index[last], name=column.name), lines[last]


def _log_returns(column: pd.Series, lines: np.ndarray) -> pd.Series:
    prices = column.to_numpy()
    if prices.min() <= 0:
        row = int(np.argmax(prices <= 0))
        raise InputError(
            f"Line {lines[row]} has the price {prices[row]:g} in the column {column.name}, and a "
            "log return needs a positive one. Empty that cell, choose other dates, or give "
            "kind='returns' (--kind) if these are returns."
        )
    if len(prices) < 2:
        raise InputError("Only one price lies in that date range, and a return needs two.")
    return pd.Series(np.log(prices[1:] / prices[:-1]), column.index[1:], name=column.name)


class _Taken(NamedTuple):
    kind: str
    description: str
    cautions: list[str]


def _series(table: Table, k: int, options: ReadOptions) -> tuple[pd.Series, _Taken]:
    """One column's returns, and what was taken."""
    values, lines, dates = table.values(k), table.cells.lines, table.dates
    column = pd.Series(values, dates, name=table.title(k))
    newest_first = False
    if dates is not None and not dates.is_monotonic_increasing:
        order, newest_first = np.argsort(dates.asi8, kind="stable"), True
        column, lines = column.iloc[order], lines[order]
    missing = column.isna().to_numpy()
    if missing.any():
        column, lines = column[~missing], lines[~missing]
    if len(column) < 2:
        raise InputError(
            f"The column {table.title(k)} has {len(column)} values, too few for a series."
        )
    kind = options.get("kind") or _infer_kind(column.to_numpy(), table.roles[k])
    if (frequency := options.get("frequency")) is not None:
        _date_range(column.index, options)
        column, lines = _resampled(column, lines, kind, frequency)
    rows = _date_range(column.index, options)
    rows = slice(max(0, rows.start - (kind == "prices")), rows.stop)
    column, lines, warning = column.iloc[rows], lines[rows], None
    returns = column
    if kind == "prices":
        returns = _log_returns(column, lines)
        warning = _split_warning(returns, lines[1:])
    if dates is None:
        returns = returns.reset_index(drop=True)

    what = f"{frequency} {kind}" if frequency else kind
    parts = [f"{len(column):,} {what} from column {column.name!r}"]
    if dates is None:
        parts.append("no dates, taken as oldest first")
    else:
        parts.append(f"{label_text(column.index[0])} to {label_text(column.index[-1])}")
    if newest_first:
        parts.append("sorted oldest first")
    if table.in_percent(k):
        parts.append("percentages as decimals")
    skipped = {"missing": int(missing.sum()), "footer": table.cells.footer_rows}
    parts += [
        f"{count:,} {what} row{'s' * (count > 1)} skipped"
        for what, count in skipped.items()
        if count
    ]
    return returns, _Taken(kind, ", ".join(parts), [warning] if warning else [])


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
        path: CSV, TSV, xlsx or Parquet, plain or compressed; an open file; or "-" for standard
            input.
        column: A name, or a position from 0. By default the adjusted close, else the close.
    """
    with _opened(path, options) as table:
        chosen = table.series() if column is None else [table.find(column)]
        if len(chosen) > 1:
            raise InputError(
                f"It holds several series: {table.listed(chosen)}. "
                "Choose one with column= (--column), or fit them all with read_panel (--all)."
            )
        returns, taken = _series(table, chosen[0], options)
    returns.attrs["kind"] = taken.kind
    _announce(returns, path, taken.description, taken.cautions)
    return returns


def read_panel(
    path: Source, *, columns: Sequence[str | int] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Read every series of a file, as a DataFrame of returns with NaN where one has no value.

    A column that cannot be read is left as NaN, with a warning, and `attrs["faults"]` says why.
    """
    found, faults, cautions, kinds = {}, {}, [], set()
    with _opened(path, options) as table:
        for k in table.series() if columns is None else map(table.find, columns):
            name = (table.labels[k] if columns is None else "") or table.title(k)
            name = f"{name} ({k})" if name in found else name
            try:
                found[name], taken = _series(table, k, options)
                cautions += taken.cautions
                kinds.add(taken.kind)
            except InputError as error:
                found[name], faults[name] = None, str(error)
        if len(faults) == len(found):
            raise InputError(next(iter(faults.values()), "No columns were chosen."))
    panel = pd.concat(
        {name: x for name, x in found.items() if x is not None}, axis=1, sort=True
    ).reindex(columns=list(found))
    panel.attrs["faults"] = faults
    dated = isinstance(panel.index, pd.DatetimeIndex)
    span = f", {label_text(panel.index[0])} to {label_text(panel.index[-1])}" if dated else ""
    cautions += [f"The column {name} was not read. {fault}" for name, fault in faults.items()]
    _announce(panel, path, f"{len(found)} series of {' and '.join(sorted(kinds))}{span}", cautions)
    return panel


def example_returns(**options: Unpack[ReadOptions]) -> pd.Series:
    """Ten years of daily log returns of the WTI crude oil spot price, 2009 to 2018.

    The prices are public-domain data of the US Energy Information Administration.
    """
    with (files("jaxgarch") / "data" / "wti.csv").open("rb") as file:
        returns = read_returns(file, **options)
    returns.attrs["description"] = returns.attrs["description"].replace(
        "the stream", f"the example, the {_EXAMPLE}"
    )
    return returns
