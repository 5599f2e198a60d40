"""From one column of a table to its returns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.names import Role
from jaxgarch.io.numbers import missing_codes
from jaxgarch.io.options import PERIODS, ReadOptions
from jaxgarch.io.table import Table
from jaxgarch.labels import label_text
from jaxgarch.wording import keyword, option

_SPLIT_RATIOS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])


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
        f"Say what they are with {keyword('kind')}."
    )


def _date_range(index: pd.Index, options: ReadOptions) -> slice:
    start, end = options.get("start"), options.get("end")
    if start is None and end is None and options.get("frequency") is None:
        return slice(0, len(index))
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(
            f"It has no dates, so {option('start')}, {option('end')} and {option('frequency')} "
            "cannot apply. Leave them out, or add a column of dates."
        )
    try:
        rows = index.slice_indexer(*(None if end is None else str(end) for end in (start, end)))
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{option('start')} and {option('end')} must be dates such as 2024-01-31, not "
            f"{' and '.join(repr(x) for x in (start, end) if x is not None)}."
        ) from None
    if rows.start >= rows.stop:
        raise InputError(
            f"No row lies in that date range; it runs from {label_text(index[0])} to "
            f"{label_text(index[-1])}. Change {option('start')} or {option('end')}."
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
    places = [
        f"{np.exp(size[k]):.3g} at line {lines[k]} ({label_text(returns.index[k])})" for k in jumps
    ]
    more = f" and {len(places) - 50} more" if len(places) > 50 else ""
    return (
        f"{returns.name} changes by a factor of {', '.join(places[:50])}{more}, which looks like "
        "an unadjusted split or a typing error. Use adjusted prices or a column of returns, or "
        f"keep to the dates on one side with {option('start')} or {option('end')}. "
        "Deleting the row only moves the jump."
    )


def check_unrepeated(dates: pd.DatetimeIndex, lines: np.ndarray) -> None:
    """`dates` ascend."""
    if len(same := np.flatnonzero(np.diff(dates.asi8) == 0)):
        row = same[0]
        raise InputError(
            f"The date {label_text(dates[row])} is on line {lines[row]} and again on line "
            f"{lines[row + 1]}. Remove the duplicate rows."
        )


def _resampled(
    column: pd.Series, lines: np.ndarray, kind: str, frequency: str
) -> tuple[pd.Series, np.ndarray]:
    """Each period's last price or summed returns, and the line of its last row."""
    periods = column.index.to_period(PERIODS[frequency])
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
            f"{option('kind', 'returns')} if these are returns."
        )
    if len(prices) < 2:
        raise InputError(
            "Only one price lies in that date range, and a return needs two. "
            f"Change {option('start')} or {option('end')}."
        )
    return pd.Series(np.log(prices[1:] / prices[:-1]), column.index[1:], name=column.name)


class Reading(NamedTuple):
    """One column's returns, and how they came about.

    `values` are the prices or returns that were used, from these `lines` of the file. `merged`
    and `outside` count the rows that resampling and the date range left out.
    """

    returns: pd.Series
    kind: str
    description: str
    cautions: list[str]
    table: Table
    position: int
    values: pd.Series
    lines: np.ndarray
    missing_lines: np.ndarray
    merged: int
    outside: int
    reordered: bool

    @property
    def in_decimals(self) -> bool:
        """Whether the returns are known to be decimals."""
        return self.kind == "prices" or self.table.in_percent(self.position)


def read_column(table: Table, k: int, options: ReadOptions, ticker: str | None = None) -> Reading:
    """One column's returns, from the rows of one `ticker` if given."""
    own = slice(None) if ticker is None else table.tickers[ticker]
    values, lines = table.values(k)[own], table.cells.lines[own]
    dates = None if table.dates is None else table.dates[own]
    column = pd.Series(values, dates, name=ticker or table.title(k))
    cautions = []
    if (coded := missing_codes(values)).any():
        column = column.mask(coded)
        codes = ", ".join(f"{code:g}" for code in np.unique(values[coded]))
        cautions.append(
            f"{column.name} holds the missing-value code {codes} in {coded.sum():,} of its rows, "
            f"first at line {lines[coded][0]}. They were skipped."
        )
    newest_first = False
    if dates is not None and not dates.is_monotonic_increasing:
        order, newest_first = np.argsort(dates.asi8, kind="stable"), True
        column, lines = column.iloc[order], lines[order]
    every_date, every_line = column.index, lines
    missing = column.isna().to_numpy()
    if missing.any():
        column, lines = column[~missing], lines[~missing]
    if len(column) < 2:
        raise InputError(
            f"The column {table.title(k)} has {len(column)} values, too few for a series. "
            f"Choose another with {keyword('column')}."
        )
    kind = options.get("kind") or _infer_kind(column.to_numpy(), table.roles[k])
    if (frequency := options.get("frequency")) is not None:
        _date_range(column.index, options)
        column, lines = _resampled(column, lines, kind, frequency)
    rows = _date_range(column.index, options)
    rows = slice(max(0, rows.start - (kind == "prices")), rows.stop)
    if dates is not None:
        # A period's summed returns reach back to the end of the period before it.
        first = rows.start - (frequency is not None and kind == "returns")
        ends = (column.index[first] if first > 0 else None, column.index[rows.stop - 1])
        used = every_date.slice_indexer(*ends) if options.get("end") or first > 0 else slice(None)
        check_unrepeated(every_date[used], every_line[used])
    merged, outside = int((~missing).sum()) - len(column), len(column) - (rows.stop - rows.start)
    column, lines, warning = column.iloc[rows], lines[rows], None
    returns = column
    if kind == "prices":
        returns = _log_returns(column, lines)
        warning = _split_warning(returns, lines[1:])
    if dates is None:
        returns = returns.reset_index(drop=True)

    what = f"{frequency} {kind}" if frequency else kind
    parts = [
        f"{len(column):,} {what} from column {table.title(k)!r}" + f" for {ticker}" * bool(ticker)
    ]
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
    cautions += filter(None, [warning])
    left_out = (every_line[missing], merged, outside)
    return Reading(
        returns, kind, ", ".join(parts), cautions, table, k, column, lines, *left_out, newest_first
    )
