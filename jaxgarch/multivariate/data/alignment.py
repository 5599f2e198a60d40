"""Bringing a panel's assets onto common periods, and refusing one that cannot be fitted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_ASSETS, MAX_FULL_ASSETS, MAX_PANEL_VALUES, check_limit
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import check_order
from jaxgarch.series.panel import Panel, numeric_panel
from jaxgarch.series.sample import fewest_for, usable_rows
from jaxgarch.wording import either, option

GAPS = ("merge", "drop")
LONGEST_HOLIDAY = 7
# A market trades on a day of the week that has this share of its returns.
REGULAR_DAY = 0.05
_SPARE_PERIODS = 30
# An asset is collinear if the earlier ones leave less than this share of its variance unexplained.
_LEAST_OWN_SHARE = 1e-6


class Aligned(NamedTuple):
    """`dropped` has each lost period's `reason`, and an `asset` that lacks it.

    `spans` counts the periods in each row of `returns`.
    """

    returns: pd.DataFrame
    dropped: pd.DataFrame
    notes: list[Note]
    spans: np.ndarray


def _reasons(present: np.ndarray, gaps: str) -> np.ndarray:
    """Why each period goes, or "" if it stays."""
    reasons = np.full(len(present), "empty", object)
    traded = np.flatnonzero(present.any(axis=1))
    complete = np.flatnonzero(present[traded].all(axis=1))
    found = np.full(len(traded), "gap", object)
    found[complete] = ""
    if gaps == "merge":
        for k in np.flatnonzero(np.diff(complete) > 1):
            first, reopening = complete[k] + 1, complete[k + 1]
            if reopening - first <= LONGEST_HOLIDAY:
                found[first:reopening] = "merged"
            else:
                # The absent asset's next return may span the whole gap.
                found[reopening] = "gap"
    reasons[traded] = found
    begun, ended = present.argmax(axis=0).max(), len(present) - present[::-1].argmax(axis=0).max()
    reasons[traded[traded < begun]], reasons[traded[traded >= ended]] = "before", "after"
    return reasons


def _shortest_lives(panel: pd.DataFrame, late: bool) -> str:
    """The asset that begins last or ends first, and the others that would then take its place."""
    present = panel.dropna(how="all").notna().iloc[:: 1 if late else -1]
    missed = present.to_numpy().argmax(axis=0)
    worst, *rest = np.argsort(-missed, kind="stable")
    event, side = ("begins", "before") if late else ("ends", "after")
    book = either("jg.assess with positions", "jaxgarch risk --positions")
    names, dates = panel.columns, present.index[missed]
    others = [
        f"{label_text(names[k])} ({label_text(dates[k])})"
        for k in rest
        if missed[k] > LONGEST_HOLIDAY
    ]
    return (
        f"{side} {label_text(names[worst])} {event}, at {label_text(dates[worst])}. Leave that "
        f"asset out to keep more, or use {book}, which keeps every date."
        + f" Others that {'begin late' if late else 'end early'}: {listing(others)}."
        * bool(others)
    )


def _notes(dropped: pd.DataFrame, panel: pd.DataFrame) -> list[Note]:
    notes = []
    for reason, rows in dropped.groupby("reason", sort=False):
        periods = f"{len(rows):,} period{'s' * (len(rows) > 1)}"
        culprits = rows.asset.value_counts()
        lacking = listing(f"{label_text(name)} ({count})" for name, count in culprits.items())
        if reason == "empty":
            notes.append(
                Note("dropped_missing", f"Dropped {periods} in which no asset has a return.")
            )
        elif reason == "merged":
            notes.append(
                Note(
                    "merged_periods",
                    f"Merged {periods} into the next that all assets share, by adding the returns, "
                    f"as for a holiday. Forecasts are still for single periods. Missing: "
                    f"{lacking}. {option('gaps', 'drop')} drops them instead.",
                )
            )
        elif reason == "gap":
            notes.append(Note("dropped_periods", f"Dropped {periods} at gaps. Missing: {lacking}."))
        else:
            notes.append(
                Note(
                    "dropped_periods",
                    f"Dropped {periods} {_shortest_lives(panel, reason == 'before')}",
                )
            )
    return notes


def aligned(panel: pd.DataFrame, gaps: str) -> Aligned:
    """The periods in which every asset has a return."""
    values = panel.to_numpy()
    present = ~np.isnan(values)
    if not (seen := present.any(axis=0)).all():
        raise InputError(f"{listing(panel.columns[~seen])} has no returns. Leave it out.")
    reasons = _reasons(present, gaps)
    lost, kept = np.flatnonzero(reasons != ""), np.flatnonzero(reasons == "")
    merged, returns = np.flatnonzero(reasons == "merged"), values[kept]
    with np.errstate(invalid="ignore"):
        added = np.where(present[merged], values[merged], 0.0)
        np.add.at(returns, np.searchsorted(kept, merged), added)

    # Of the assets that lack a period, the one named is the one that lacks the most.
    absent = ~present[lost]
    blamed = pd.Series(
        np.where(absent.any(axis=1), (absent * absent.sum(axis=0)).argmax(axis=1), -1)
    )
    blamed = blamed.where(blamed >= 0).ffill().to_numpy(int, copy=True)
    blamed[reasons[lost] == "before"] = present.argmax(axis=0).argmax()
    blamed[reasons[lost] == "after"] = present[::-1].argmax(axis=0).argmax()
    assets = panel.columns.to_flat_index().to_numpy(object)[blamed]
    assets[reasons[lost] == "empty"] = None
    dropped = pd.DataFrame(
        {"reason": reasons[lost], "asset": assets}, panel.index[lost], dtype=object
    )
    index = panel.index[kept] if len(lost) else panel.index
    if isinstance(index, pd.DatetimeIndex):
        # A weekend on which only some assets trade is part of every Monday, and lengthens none.
        usual = np.bincount(index.day_of_week, minlength=7) > REGULAR_DAY * len(index)
        merged = merged[usual[panel.index.day_of_week[merged]]]
    spans = 1 + np.bincount(np.searchsorted(kept, merged), minlength=len(kept))
    frame = pd.DataFrame(returns, index, panel.columns)
    return Aligned(frame, dropped, _notes(dropped, panel), spans)


def _leave_out() -> str:
    return either("Leave it out of the panel.", "Leave it out with --exclude.")


def _check_size(shape: tuple[int, ...], method: str) -> None:
    periods, assets = shape
    check_limit(f"The panel has {assets:,} assets", assets, MAX_ASSETS, "Choose fewer.")
    values = periods * assets
    check_limit(f"The panel has {values:,} values", values, MAX_PANEL_VALUES, "Shorten it.")
    if method == "full":
        request, remedy = f"The full likelihood has {assets} assets", option("method", "composite")
        check_limit(request, assets, MAX_FULL_ASSETS, f"Use {remedy}.")


def panel_frame(panel: Panel, method: str) -> pd.DataFrame:
    """The panel as floats with labels, in order and within the limits."""
    if len(shape := getattr(panel, "shape", ())) == 2:
        _check_size(shape, method)
    panel, unread = numeric_panel(panel)
    values = as_floats("panel", panel)
    if values.ndim != 2 or values.shape[1] < 2 or not len(values):
        raise InputError(
            f"The panel has shape {values.shape}, but needs rows of time and a column for each of "
            f"two or more assets. For one series, use {either('jg.fit', 'jaxgarch report')}."
        )
    _check_size(values.shape, method)
    labels = (panel.index, panel.columns) if isinstance(panel, pd.DataFrame) else ()
    frame = pd.DataFrame(values, *labels)
    for k in unread:
        raise InputError(
            f"The column {label_text(frame.columns[k])} does not hold numbers. {_leave_out()} "
            "Dates belong in the index."
        )
    check_order(frame.index)
    return frame


def fewest_periods(model: Model, assets: int) -> int:
    return max(fewest_for(model), model.hold_back + assets + _SPARE_PERIODS)


def check_periods(returns: pd.DataFrame, model: Model, notes: list[Note]) -> None:
    periods, assets = returns.shape
    if periods < (needed := fewest_periods(model, assets)):
        supported = periods - model.hold_back - _SPARE_PERIODS
        fewer = f", or at most {supported:,} assets" * (2 <= supported < assets)
        raise InputError(
            f"The {assets:,} assets ({listing(returns.columns)}) share {periods:,} periods, too "
            f"few to support them: they need at least {needed:,}. Use more periods{fewer}. "
            + " ".join(notes)
        )


def check_columns(returns: pd.DataFrame, model: Model) -> None:
    values, names = returns.to_numpy(), [label_text(name) for name in returns]
    for name, column in zip(names, values.T, strict=True):
        if (column == column[0]).all():
            raise InputError(
                f"{name} is constant: every return is {column[0]:g}, so it has no correlation. "
                + _leave_out()
            )
        try:
            usable_rows(column, returns.index, model, None)
        except InputError as error:
            raise InputError(f"{name} cannot be fitted. {error}") from None
    correlation = np.corrcoef(values.T)
    lower, broke_at = linalg.lapack.dpotrf(correlation, lower=True)
    own_share = lower.diagonal() ** 2
    if broke_at:
        own_share[broke_at - 1 :] = 0.0
    for k in np.flatnonzero(own_share < _LEAST_OWN_SHARE):
        loads = np.abs(linalg.cho_solve((lower[:k, :k], True), correlation[:k, k]))
        others = [names[j] for j in np.flatnonzero(loads > 1e-3 * loads.max())]
        relation = "repeats" if len(others) == 1 else "is collinear with"
        raise InputError(
            f"{names[k]} {relation} {listing(others)}: its returns follow from theirs, so the "
            f"correlation matrix is singular. {_leave_out()}"
        )
