"""Bringing a panel's assets onto common periods, with an account of every period that goes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.wording import option

GAPS = ("merge", "drop")
_LONGEST_HOLIDAY = 7


class Aligned(NamedTuple):
    """`dropped` has each lost period's `reason`, and an `asset` that lacks it."""

    returns: pd.DataFrame
    dropped: pd.DataFrame
    notes: list[Note]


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
            if reopening - first <= _LONGEST_HOLIDAY:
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
    names, dates = panel.columns, present.index[missed]
    others = [
        f"{label_text(names[k])} ({label_text(dates[k])})"
        for k in rest
        if missed[k] > _LONGEST_HOLIDAY
    ]
    return (
        f"{side} {label_text(names[worst])} {event}, at {label_text(dates[worst])}. Leave that "
        "asset out to keep more."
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
                    f"as for a holiday. Missing: {lacking}. {option('gaps', 'drop')} drops them "
                    "instead.",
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
    return Aligned(pd.DataFrame(returns, index, panel.columns), dropped, _notes(dropped, panel))
