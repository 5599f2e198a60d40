"""A book's returns on one calendar, on which each asset keeps its own history."""

from collections.abc import Hashable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError, warn
from jaxgarch.io.units import mixed_unit_notes
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_ASSETS, MAX_BOOK_DATES, MAX_PANEL_VALUES, check_limit
from jaxgarch.multivariate.data.alignment import LONGEST_HOLIDAY, REGULAR_DAY
from jaxgarch.multivariate.data.cautions import zero_return_notes
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.halts import halts_in
from jaxgarch.series.ordering import check_order
from jaxgarch.series.panel import Panel, numeric_panel
from jaxgarch.wording import either, option

FEWEST_RETURNS = 20
# No asset's decimal returns are typically so large.
_LARGEST_TYPICAL = 0.2
_WORKING_DAYS = 5
_MOST_NAMED = 20


class Calendar(NamedTuple):
    """The usable columns' `returns`, with NaN for no new price, and the other columns' faults."""

    returns: pd.DataFrame
    faults: dict[Hashable, str]
    notes: list[Note]


def book_frame(returns: Panel) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """The returns as floats, in order and within the limits, and why some could not be read."""
    faults = dict(getattr(returns, "attrs", {}).get("faults", {}))
    panel, unread = numeric_panel(returns.to_frame() if isinstance(returns, pd.Series) else returns)
    if len(shape := np.shape(cast(ArrayLike, panel))) != 2 or not all(shape):
        raise InputError(
            f"The returns have shape {shape}, but a book needs rows of time and a column for each "
            "asset."
        )
    check_limit(f"There are {shape[1]:,} assets", shape[1], MAX_ASSETS, "Choose fewer.")
    for what, size, most in (
        ("dates", shape[0], MAX_BOOK_DATES),
        ("values", shape[0] * shape[1], MAX_PANEL_VALUES),
    ):
        check_limit(f"The returns have {size:,} {what}", size, most, "Begin them later.")
    labels = (panel.index, panel.columns) if isinstance(panel, pd.DataFrame) else ()
    frame = pd.DataFrame(as_floats("The returns", panel), *labels, copy=True)
    if not frame.index.is_unique:
        twice = label_text(frame.index[frame.index.duplicated()][0])
        raise InputError(f"The returns have two rows for {twice}. Keep one.")
    check_order(frame.index)
    faults |= {frame.columns[k]: "Its column does not hold numbers." for k in unread}
    return frame, faults


def up_to_last_price(returns: pd.DataFrame, held: pd.Index) -> pd.DataFrame:
    """Without the last rows in which only assets that are not `held` have returns."""
    rows = np.flatnonzero(~np.isnan(returns.to_numpy()[:, returns.columns.isin(held)]).all(axis=1))
    return returns.iloc[: rows[-1] + 1] if len(rows) else returns


def _trading_dates(index: pd.Index, present: np.ndarray) -> np.ndarray:
    """Those on which any asset has a price, but no weekends unless all of them trade then."""
    kept = np.asarray(present.any(axis=1))
    if not isinstance(index, pd.DatetimeIndex) or not kept.any():
        return kept
    counts = np.eye(7)[index.day_of_week].T @ present
    regular = counts > REGULAR_DAY * counts.sum(axis=0)
    if regular.any(axis=1).sum() > _WORKING_DAYS >= regular.sum(axis=0).min():
        last = np.flatnonzero(kept)[-1]
        busiest = np.argsort(-regular.sum(axis=1), kind="stable")[:_WORKING_DAYS]
        kept &= index.day_of_week.isin(busiest)
        kept[last] = True
    return kept


def _gathered(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The kept rows, with each other row's returns added to the next kept one's."""
    rows = np.flatnonzero(kept)
    if kept.all():
        return values
    firsts, part = np.r_[rows[0], rows[:-1] + 1], values[: rows[-1] + 1]
    seen = np.logical_or.reduceat(~np.isnan(part), firsts)
    return np.where(seen, np.add.reduceat(np.nan_to_num(part, posinf=np.inf), firsts), np.nan)


def _fault(column: np.ndarray, index: pd.Index) -> str | None:
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < FEWEST_RETURNS:
        return (
            f"It has {len(rows)} returns in which its price moves, and needs {FEWEST_RETURNS}. "
            "Give a longer history, or that of a similar asset."
        )
    if np.isinf(own := column[rows]).any():
        return f"Its return at {label_text(index[np.isinf(column)][0])} is infinite. Correct it."
    if not np.ptp(own):
        return "Its price never moves, so it shows no risk. Give true prices, or leave it out."
    if (size := np.median(np.abs(own))) > _LARGEST_TYPICAL:
        remedy = either(
            "Divide percentages by 100, or take the log differences of prices.",
            "If they are percentages, use --units percent. If they are prices, use --kind prices.",
        )
        return f"Its typical return is {size:.3g}, so these are not decimal returns. {remedy}"
    if np.median(np.diff(rows)) > 1:
        remedy = either("read_panel(..., frequency='weekly')", option("frequency", "weekly"))
        return (
            f"It has prices on only {len(rows) / (np.ptp(rows) + 1):.0%} of the other assets' "
            f"dates. Give all of them one frequency, as with {remedy}."
        )
    return None


def _without_halts(values: np.ndarray, index: pd.Index, names: pd.Index) -> list[Note]:
    """Marks each halt as missing, in place, lest it pass for calm. `names` lead the columns."""
    spans: dict[bool, list[str]] = {True: [], False: []}
    while halts := halts_in(values):
        for k, halt in halts.items():
            values[halt.first : halt.last + 1, k] = np.nan
            if k < len(names):
                dates = f"{label_text(index[halt.first])} to {label_text(index[halt.last])}"
                spans[halt.current].append(f"{label_text(names[k])} ({dates})")
    notes = [
        Note(
            "halt" if current else "past_halt",
            f"The price of {listing(named, _MOST_NAMED)} stood still, as in a trading halt. Those "
            "dates count as missing, and not as calm."
            + " The price may jump by more than these figures allow when trading resumes."
            * current,
        )
        for current, named in spans.items()
        if named
    ]
    return [warn(note) if note.code == "halt" else note for note in notes]


def without_halts(returns: pd.DataFrame, held: pd.Index) -> tuple[pd.DataFrame, list[Note]]:
    """With the `held` assets first. This precedes conversion, which makes a halted price move."""
    names = [name for name in held if name in returns]
    columns = pd.Index([*names, *returns.columns.drop(names)], tupleize_cols=False)
    values = returns.to_numpy()[:, returns.columns.get_indexer(columns)]
    notes = _without_halts(values, returns.index, columns[: len(names)])
    return pd.DataFrame(values, returns.index, columns, copy=False), notes


def gap_notes(returns: pd.DataFrame) -> list[Note]:
    present, names, index = returns.notna().to_numpy(), returns.columns, returns.index
    first, behind = present.argmax(axis=0), present[::-1].argmax(axis=0)
    missed, notes = len(index) - first - behind - present.sum(axis=0), []

    def named(chosen: np.ndarray, details: object) -> str:
        pairs = zip(names[chosen], np.asarray(details, object)[chosen], strict=True)
        return listing((f"{label_text(k)} ({label_text(x)})" for k, x in pairs), _MOST_NAMED)

    ends, today = index[len(index) - 1 - behind], label_text(index[-1])
    if (stale := behind > _WORKING_DAYS).any():
        text = (
            f"The last price of {named(stale, ends)} is older than a holiday would explain, as the "
            f"other prices run to {today}. Its value and its volatility are those of that date."
        )
        notes.append(warn(Note("stale_price", text)))
    if (closed := (behind > 0) & ~stale).any():
        text = (
            f"{named(closed, ends)} has no price at {today}, as on a holiday, so its last price "
            "and volatility are used."
        )
        notes.append(Note("no_last_price", text))
    if (late := first > LONGEST_HOLIDAY).any():
        text = (
            f"The returns of {named(late, index[first])} begin later than the others'. The "
            "volatility comes from that shorter history, and so do the correlations, by regression "
            "on the other assets. The other assets keep all their dates."
        )
        notes.append(Note("late_start", text))
    if missed.any():
        text = (
            f"Some dates lack a price of {named(missed > 0, missed)}. Each still counts as one "
            "period, and the asset's next return is shared among the dates that it spans."
        )
        notes.append(Note("holidays", text))
    return notes


def on_one_calendar(returns: pd.DataFrame, held: pd.Index) -> Calendar:
    """The dates are those of the `held` assets, so that other columns change no figure."""
    values, is_held = returns.to_numpy(), returns.columns.isin(held)
    if not (kept := _trading_dates(returns.index, ~np.isnan(values[:, is_held]))).any():
        kept[:] = True
    values, index = (
        _gathered(values, kept),
        returns.index[kept] if not kept.all() else returns.index,
    )
    reasons = [_fault(column, index) for column in values.T]
    usable = np.array([reason is None for reason in reasons])
    faults = {name: why for name, why in zip(returns.columns, reasons, strict=True) if why}
    frame = pd.DataFrame(values[:, usable], index, returns.columns[usable], copy=False)
    if not (own := frame.loc[:, is_held[usable]]).size:
        return Calendar(frame, faults, [])
    notes = [*gap_notes(own), *map(warn, mixed_unit_notes(own)), *zero_return_notes(own)]
    if weekends := (~np.isnan(returns.to_numpy()[~kept][:, is_held])).any(axis=1).sum():
        text = (
            f"Only some assets trade at weekends, so their returns on {weekends:,} such dates "
            "were added to the next working day's."
        )
        notes.append(Note("merged_periods", text))
    return Calendar(frame, faults, notes)
