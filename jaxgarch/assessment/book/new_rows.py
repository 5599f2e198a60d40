"""A saved book's returns, with newer ones added."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.assessment.book.calendar import book_frame
from jaxgarch.assessment.result import with_rows
from jaxgarch.errors import InputError, warn
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.series.ordering import gap_note
from jaxgarch.series.panel import Panel

# Adjusted prices are rounded afresh in each download, which moves returns by less than this share
# of their standard deviation.
_REVISED = 0.1
# A last price may be corrected, but more revisions than these mean another series.
_MOST_REVISED = 2
_MOST_REVISED_SHARE = 0.02
# In standard deviations. The crash of 1987 was about 15, and a percentage is about 70.
_OTHER_UNITS = 30
_FEWEST_TO_JUDGE = 3


def _revision_notes(old: np.ndarray, new: np.ndarray, names: pd.Index) -> list[Note]:
    shared = (~np.isnan(old + new)).sum(axis=0)
    if not shared.any():
        return []
    size = np.sqrt(np.nansum(old**2, axis=0) / np.maximum((~np.isnan(old)).sum(axis=0), 1))
    revised = (np.abs(new - old) > _REVISED * size).sum(axis=0)
    if (other := revised > np.maximum(_MOST_REVISED, _MOST_REVISED_SHARE * shared)).any():
        raise InputError(
            f"The new returns of {listing(names[other])} disagree with the saved ones on dates "
            "that both have. Check the files and their units, or make a new assessment."
        )
    text = f"Some saved returns of {listing(names[revised > 0])} were replaced by revised ones."
    return [Note("updated", text)] if revised.any() else []


def _size_notes(old: pd.DataFrame, longer: pd.DataFrame, needed: pd.Index) -> list[Note]:
    """Refuses new returns that are typically far too large, and warns of a single one."""
    names = old.columns.intersection(needed)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        sizes = np.abs(longer[names].to_numpy()[len(old) :]) / np.nanstd(old[names], axis=0)
        if not (large := (sizes > _OTHER_UNITS).any(axis=0)).any():
            return []
        judged = [x for x in (sizes, *sizes.T) if np.isfinite(x).sum() >= _FEWEST_TO_JUDGE]
    text = (
        f"The new returns of {listing(names[large])} reach {np.nanmax(sizes):,.0f} times their "
        "usual size. Check that they are decimals, and that the prices have kept their units."
    )
    if any(np.nanmedian(x) > _OTHER_UNITS for x in judged):
        raise InputError(text)
    return [warn(Note("mixed_units", text))]


def _gap_notes(old: pd.Index, new: pd.Index) -> list[Note]:
    if not isinstance(old, pd.DatetimeIndex) or new[0] - old[-1] <= (old[1:] - old[:-1]).max():
        return []
    return [warn(gap_note("new returns", new[0], old[-1]))]


def with_new_rows(
    old: pd.DataFrame, rows: ArrayLike | Panel, needed: pd.Index
) -> tuple[pd.DataFrame, list[Note]]:
    """Dated rows may repeat the saved ones, and add columns. They must have those `needed`."""
    if isinstance(rows, pd.DataFrame) and rows.empty:
        return old, []
    longer, notes = _joined(old, rows, needed)
    return longer, notes + _size_notes(old, longer, needed)


def _joined(
    old: pd.DataFrame, rows: ArrayLike | Panel, needed: pd.Index
) -> tuple[pd.DataFrame, list[Note]]:
    if isinstance(rows, pd.Series) and type(rows.index) is not type(old.index):
        rows = rows.to_frame().T
    dated = isinstance(old.index, pd.DatetimeIndex | pd.PeriodIndex)
    if not dated or not isinstance(rows, pd.DataFrame | pd.Series):
        return book_frame(with_rows(old, rows))[0], []
    new, faults = book_frame(rows)
    if type(new.index) is not type(old.index) or (
        (getattr(new.index, "tz", None) is None) != (getattr(old.index, "tz", None) is None)
    ):
        raise InputError(
            f"The new returns must be labelled by dates, such as {old.index[-1]}, as the saved "
            "ones are."
        )
    for name in (name for name in needed if name in faults):
        raise InputError(f"The new returns of {label_text(name)} cannot be read. {faults[name]}")
    if absent := [name for name in needed if name in old and name not in new]:
        raise InputError(
            f"The new returns lack {listing(absent, 20)}. Give each position's, with NaN on a "
            "holiday."
        )
    index, columns = old.index.union(new.index), old.columns.union(new.columns, sort=False)
    before, after = (x.reindex(index=index, columns=columns).to_numpy() for x in (old, new))
    notes = _gap_notes(old.index, new.index) + _revision_notes(before, after, columns)
    merged = pd.DataFrame(np.where(np.isnan(after), before, after), index, columns)
    return book_frame(merged)[0], notes
