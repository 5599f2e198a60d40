"""The one check of order, uniqueness and alignment that every labelled input passes.

Labels that tell the time must increase. Other labels may be mere row numbers, as after sorting a
table by its dates, so a fault in them is a warning. Inputs that go together are matched by label.
"""

import datetime
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.labels import label_text
from jaxgarch.notes import Note
from jaxgarch.wording import option

_DATE_LIKE = re.compile(
    r"\s*(\d{1,4}[-/. ]\w{1,9}|[A-Za-z]{3,9}\.?[- ]\d{1,4}|\d{4}-?[QM]\d|\d{8}\s*$)"
)


def labels_of(data: object) -> pd.Index | None:
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


def _plain(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    return index.left if isinstance(index, pd.IntervalIndex) else index


def _text_as_times(index: pd.Index) -> pd.Index | None:
    """Of the ways to read the text as dates, one in which they increase, if there is one."""
    readings = []
    text = index.str.replace(r"^(\d{4})M(\d\d?)$", r"\1-\2", regex=True)
    for how in ({"format": "ISO8601"}, {}, {"dayfirst": True}):
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            readings.append(pd.to_datetime(text, utc=True, **how))
            if "format" in how or readings[-1].is_monotonic_increasing:
                return readings[-1]
    if readings:
        return readings[0]
    # pandas takes the format from the first label, and "May" is both a short and a full name.
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(text, utc=True, format="mixed")
    return None


def times_of(index: pd.Index) -> pd.Index | None:
    """The times that the labels tell, or None if they tell none."""
    if isinstance(index, pd.MultiIndex):
        levels = (times_of(index.get_level_values(k)) for k in range(index.nlevels))
        found = [level for level in levels if level is not None]
        return max(found, key=lambda level: level.nunique()) if found else None
    index = _plain(index)
    if isinstance(index, pd.PeriodIndex) or index.dtype.kind in "Mm":
        return index
    if index.dtype.kind not in "OU" or not len(known := index.dropna()):
        return None
    if isinstance(first := known[0], str):
        return _text_as_times(index) if _DATE_LIKE.match(first) else None
    with suppress(ValueError, TypeError):
        if isinstance(first, pd.Period):
            return pd.PeriodIndex(index)
        if isinstance(first, datetime.timedelta):
            return pd.to_timedelta(index)
        if isinstance(first, datetime.date | np.datetime64):
            return pd.to_datetime(index, utc=True)
    return None


def _counts_within_times(index: pd.Index) -> bool:
    """Whether further levels, such as the hour, order the rows that share a date."""
    if not (isinstance(index, pd.MultiIndex) and index.is_unique):
        return False
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    names = [x for x in levels if x.inferred_type == "string" and times_of(x) is None]
    return index.is_monotonic_increasing and all(
        x.nunique() == 1 or x.str.match(r"\d\d?:\d\d").all() for x in names
    )


def check_order(index: pd.Index, what: str = "returns") -> list[Note]:
    """Refuse times that are missing, out of order or repeated. Gives the warnings, as notes."""
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return []
    if (times := times_of(index)) is None:
        return _doubt_order(_plain(index), what)
    if times.hasnans:
        raise InputError(f"A date of the {what} is missing, at position {np.argmax(times.isna())}.")
    if not times.is_monotonic_increasing:
        late = int(np.argmax(np.asarray(times[1:] < times[:-1], bool)))
        raise InputError(
            f"The dates of the {what} are not in increasing order: {label_text(index[late + 1])} "
            f"follows {label_text(index[late])}. Sort them by date, as with sort_index()."
        )
    if not times.is_unique and not _counts_within_times(index):
        raise InputError(
            f"The dates of the {what} repeat, first at {label_text(index[times.duplicated()][0])}. "
            "Keep one row for each, or pass .to_numpy() if the rows are meant as they are."
        )
    return []


def _doubt_order(index: pd.Index, what: str) -> list[Note]:
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    numbers = [level for level in levels if level.inferred_type in ("integer", "floating")]
    backwards = len(numbers) == sum(level.nunique() > 1 for level in levels) and numbers
    if not index.is_unique:
        fault = "repeat"
    elif backwards and not index.is_monotonic_increasing:
        fault = "are not in increasing order"
    else:
        return []
    note = Note(
        "label_order",
        f"The labels of the {what} {fault}. The rows are taken as they stand, oldest first. If "
        "that is meant, call reset_index(drop=True); if not, sort them and drop the repeats.",
    )
    warn(note)
    return [note]


def comparable(index: pd.Index) -> pd.Index:
    """Labels in a form that is the same whether a date is held as text, a date or a period."""
    times = times_of(index)
    if times is None or not times.is_unique:
        return _plain(index)
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        return times.tz_convert(None)
    return times


def is_unlabelled(labels: pd.Index, wanted: pd.Index) -> bool:
    """Whether labels only count or name the rows, and have nothing to do with those `wanted`."""
    counts = isinstance(labels, pd.RangeIndex) and labels.step > 0 and wanted.dtype.kind not in "iu"
    names = labels.inferred_type == "string" and times_of(labels) is None
    return counts or (names and not labels.isin(wanted).any())


def matching_rows(
    labels: pd.Index | None, wanted: pd.Index | None, what: str, needed: slice = slice(None)
) -> np.ndarray | None:
    """The row of an input with `labels` for each label `wanted`, or None to pair by position.

    Only the `needed` part of `wanted` must be found. The rest gets -1.
    """
    if labels is None or (wanted is not None and labels.equals(wanted)):
        return None
    # pandas numbers rows that have no labels, and those cannot be matched with dates.
    numbered = isinstance(wanted, pd.RangeIndex) and _plain(labels).dtype.kind not in "iu"
    if wanted is None or numbered:
        check_order(labels, what)
        return None
    if not labels.is_unique:
        raise InputError(f"The {what} is misaligned with the returns: its index repeats.")
    same_kind = type(labels) is type(wanted) and labels.dtype == wanted.dtype
    ours, theirs = (wanted, labels) if same_kind else (comparable(wanted), comparable(labels))
    rows = np.full(len(wanted), -1)
    with suppress(TypeError, ValueError):
        rows = theirs.get_indexer(ours)
    if (absent := rows[needed] < 0).any():
        raise InputError(
            f"The {what} is misaligned with the returns: it has no row for "
            f"{label_text(wanted[needed][np.argmax(absent)])}. Labelled inputs are matched by "
            "label; to pair them by position, pass .to_numpy()."
        )
    return rows


def check_follows(labels: pd.Index, earlier: pd.Index, what: str) -> None:
    """Check that an input is in order and lies wholly after the `earlier` labels."""
    check_order(labels, what)
    dated = [times_of(index) is not None for index in (labels, earlier)]
    counted = all(index.dtype.kind in "iu" for index in (labels, earlier))
    # Numbers from 0 or 1 count the input's own rows.
    if not len(labels) or not (all(dated) or (counted and labels.min() > 1)):
        return
    first, last = comparable(labels)[0], comparable(earlier)[-1]
    if not earlier.is_monotonic_increasing and counted:
        return
    with suppress(TypeError):
        if first <= last:
            raise InputError(
                f"The {what} must have labels after {label_text(earlier[-1])}, but begin at "
                f"{label_text(labels[0])}."
            )
    step = 1 if isinstance(earlier, pd.RangeIndex) else getattr(earlier, "freq", None)
    if step is not None and first > comparable(pd.Index([earlier[-1] + step]))[0]:
        warn(gap_note(what, labels[0], earlier[-1]))


def gap_note(what: str, first: object, last_before: object) -> Note:
    return Note(
        "label_gap",
        f"The {what} begin at {label_text(first)}, which leaves a gap after "
        f"{label_text(last_before)}. They are taken as the very next periods.",
    )


def _continues(old: pd.Index, new: pd.Index) -> bool:
    if (times_of(old) is None) != (times_of(new) is None) or old.nlevels != new.nlevels:
        return False
    if type(old) is not type(new) and times_of(old) is not None:
        return False
    unlabelled = isinstance(new, pd.RangeIndex) and new.start == 0
    return not unlabelled and not new.isin(old).any()


def continued_labels(old: pd.Index, new: pd.Index) -> pd.Index:
    """The labels under which new returns follow the old ones."""
    check_follows(new, old, "new returns")
    if isinstance(old, pd.RangeIndex):
        first = old[-1] + old.step
        return pd.RangeIndex(first, first + old.step * len(new), old.step)
    if not _continues(old, new):
        raise InputError(
            f"The new returns must be a Series with labels after {label_text(old[-1])}."
        )
    return new


def periods_of(data: object, count: int) -> pd.Index | int:
    """An input's labels, or its number of rows if it has none."""
    return count if (labels := labels_of(data)) is None else labels


def row_labelled(index: pd.Index, label: object) -> int | None:
    """The row of a label, or None unless exactly one has it."""
    try:
        rows = np.arange(len(index))[index.get_loc(label)]
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return None
    return int(rows.item()) if np.size(rows) == 1 else None


def first_row_from(index: pd.Index, label: object, name: str) -> int:
    """The row with the label of the option `name`, or the first one after it, as for a holiday."""
    if (row := row_labelled(index, label)) is not None:
        return row
    times, wanted = times_of(index), label
    labels: Any = index if times is None else times
    with suppress(TypeError, ValueError):
        if isinstance(labels, pd.PeriodIndex):
            labels = labels.to_timestamp()
        if isinstance(labels, pd.DatetimeIndex):
            date = pd.Timestamp(str(label))
            wanted = date.tz_localize(labels.tz) if date.tz is None else date
        elif isinstance(label, str):
            wanted = float(label)
        if labels.is_monotonic_increasing and labels[0] <= wanted <= labels[-1]:
            return int(labels.searchsorted(wanted))
    raise InputError(
        f"{option(name, label_text(label))} is outside the sample, which runs from "
        f"{label_text(index[0])} to {label_text(index[-1])}."
    )
