"""From one column of a table to its returns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.behaviour import SMALLEST_SPLIT, wanders
from jaxgarch.io.layout import TableLayout
from jaxgarch.io.names import Role
from jaxgarch.io.numbers import missing_codes
from jaxgarch.io.options import PERIODS, ReadOptions
from jaxgarch.labels import label_text
from jaxgarch.notes import Note
from jaxgarch.wording import keyword, option

_SPLIT_RATIOS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100])


def _infer_kind(values: np.ndarray, role: Role) -> str:
    if role == Role.RETURN and not (values.min() > 0 and len(values) > 20):
        return "returns"
    if np.mean(values <= 0) > 0.15 and not wanders(values) and role > Role.PRICE:
        return "returns"
    if role <= Role.PRICE or wanders(values) or len(values) < 30 or not np.ptp(values):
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


def _split_warning(returns: pd.Series, lines: np.ndarray) -> Note | None:
    size = np.abs(returns.to_numpy())
    if size.max() < SMALLEST_SPLIT:
        return None
    large = np.flatnonzero((size > SMALLEST_SPLIT) & (size > 15 * np.median(size)))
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
    return Note(
        "split",
        f"{returns.name} changes by a factor of {', '.join(places[:50])}{more}, which looks like "
        "an unadjusted split or a typing error. Use adjusted prices or a column of returns, or "
        f"keep to the dates on one side with {option('start')} or {option('end')}. "
        "Deleting the row only moves the jump.",
    )


def check_unrepeated(dates: pd.DatetimeIndex, lines: np.ndarray) -> None:
    """`dates` ascend."""
    if len(same := np.flatnonzero(np.diff(dates.asi8) == 0)):
        row = same[0]
        raise InputError(
            f"The date {label_text(dates[row])} is on line {lines[row]} and again on line "
            f"{lines[row + 1]}. Keep one row for each date; if the file holds several series or "
            "tables, give each a ticker or a file of its own."
        )


def period_ends(dates: pd.DatetimeIndex, frequency: str) -> pd.Series:
    """The last of the `dates` in each period, by period."""
    return pd.Series(dates).groupby(dates.to_period(PERIODS[frequency])).max()


def _resampled(
    column: pd.Series, lines: np.ndarray, kind: str, frequency: str, ends: pd.Series | None
) -> tuple[pd.Series, np.ndarray]:
    """Each period's last price or summed returns, and the line of its last row."""
    periods = column.index.to_period(PERIODS[frequency])
    last = ~periods.duplicated(keep="last")
    values = column[last] if kind == "prices" else column.groupby(periods).sum()
    labels = column.index[last] if ends is None else pd.DatetimeIndex(ends[periods[last]])
    return pd.Series(values.to_numpy(), labels.rename("date"), name=column.name), lines[last]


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


class Member(NamedTuple):
    """One series of a file: a column, and in a long table the rows of one `ticker`."""

    layout: TableLayout
    position: int
    ticker: str | None = None

    @property
    def rows(self) -> np.ndarray | slice:
        return slice(None) if self.ticker is None else self.layout.tickers[self.ticker]


class Reading(NamedTuple):
    """One column's returns, and how they came about.

    `values` are the prices or returns that were used, from these `lines` of the file. `merged`
    and `outside` count the rows that resampling and the date range left out.
    """

    returns: pd.Series
    kind: str
    description: str
    cautions: list[Note]
    member: Member
    values: pd.Series
    lines: np.ndarray
    missing_lines: np.ndarray
    merged: int
    outside: int
    reordered: bool
    repeated_lines: np.ndarray

    @property
    def in_decimals(self) -> bool:
        """Whether the returns are known to be decimals."""
        return self.kind == "prices" or self.member.layout.table.in_percent(self.member.position)


def _with_codes_missing(member: Member, name: str | int) -> tuple[pd.Series, list[Note]]:
    (layout, k, _), own, table = member, member.rows, member.layout.table
    values, lines = table.values(k)[own], table.cells.lines[own]
    coded = missing_codes(values)
    letters = table.letter_codes(k)[own] if np.isnan(values).any() else np.zeros_like(coded)
    dates = None if layout.dates is None else layout.dates[own]
    column = pd.Series(np.where(coded, np.nan, values), dates, name=name)
    if not (either_kind := coded | letters).any():
        return column, []
    codes = [f"{code:g}" for code in np.unique(values[coded])]
    codes += sorted(
        set(table.texts(k).take(np.searchsorted(table.cells.lines, lines[letters])).to_pylist())
    )
    text = (
        f"{name} holds the missing-value code {', '.join(codes)} in {either_kind.sum():,} of its "
        f"rows, first at line {lines[either_kind][0]}. They were skipped."
    )
    return column, [Note("missing_codes", text)]


def _copies(column: pd.Series) -> np.ndarray:
    """The rows of a sorted column that repeat the one before, in date and in value."""
    values, same_date = column.to_numpy(), np.diff(column.index.asi8) == 0
    alike = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    return np.r_[False, same_date & alike]


def read_column(
    member: Member,
    options: ReadOptions,
    *,
    in_panel: bool = False,
    ends: pd.Series | None = None,
    name: str | int | None = None,
) -> Reading:
    """One series' returns. `ends` labels the periods, where a panel's assets must share them.

    In a panel, returns without dates are labelled by their row, so that rows stay together.
    """
    (layout, k, ticker), table = member, member.layout.table
    column, cautions = _with_codes_missing(member, name or ticker or table.title(k))
    lines = table.cells.lines[member.rows]
    dates = None if layout.dates is None else column.index
    newest_first = False
    if dates is not None and not dates.is_monotonic_increasing:
        order, newest_first = np.argsort(dates.asi8, kind="stable"), True
        column, lines = column.iloc[order], lines[order]
    copied = lines[:0]
    if dates is not None and (in_panel or ticker) and (copies := _copies(column)).any():
        column, lines, copied = column[~copies], lines[~copies], lines[copies]
    every_date, every_line = column.index, lines
    missing = column.isna().to_numpy()
    if missing.any():
        column, lines = column[~missing], lines[~missing]
    if len(column) < 2:
        raise InputError(
            f"The column {table.title(k)} has {len(column)} values, too few for a series. "
            f"Choose another with {keyword('column')}."
        )
    kind = options.get("kind") or layout.kind_of_the_rest(k)
    kind = kind or _infer_kind(column.to_numpy(), layout.role(k))
    if (frequency := options.get("frequency")) is not None:
        _date_range(column.index, options)
        column, lines = _resampled(column, lines, kind, frequency, ends)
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
    if dates is None and not in_panel:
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
    skipped = {
        "missing": int(missing.sum()),
        "repeated": len(copied),
        "footer": table.cells.footer_rows,
    }
    parts += [
        f"{count:,} {what} row{'s' * (count > 1)} skipped"
        for what, count in skipped.items()
        if count
    ]
    cautions += filter(None, [warning])
    left_out = (every_line[missing], merged, outside)
    return Reading(
        returns,
        kind,
        ", ".join(parts),
        cautions,
        member,
        column,
        lines,
        *left_out,
        newest_first,
        copied,
    )
