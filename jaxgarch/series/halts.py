"""Stretches in which a price stood still, as in a trading halt or after a delisting."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import warn
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.series.arrays import over_columns
from jaxgarch.wording import either

# The shortest runs that count: one at the end moves today's figures, an earlier one the estimates.
_SHORTEST_AT_END = 5
_SHORTEST_EARLIER = 10
# A run this long counts however common its value is.
_CERTAIN = 20
_CHANCE = 1e-3
# The volatility has not recovered from a halt that ended so few periods ago.
_RECENT = 10
_MOST_NAMED = 50


class Halt(NamedTuple):
    first: int
    last: int
    length: int
    current: bool


def _halt_in(values: np.ndarray) -> Halt | None:
    """The run of equal returns that the series ends on, or else its longest, unless by chance."""
    rows = np.flatnonzero(~np.isnan(values))
    values = values[rows]
    starts = np.r_[0, 1 + np.flatnonzero(np.diff(values))]
    lengths = np.diff(np.r_[starts, len(values)])
    found = []
    for k in np.flatnonzero((lengths >= _SHORTEST_AT_END) & (lengths < len(values))):
        start, length = int(starts[k]), int(lengths[k])
        since = len(values) - start - length
        share = ((values == values[start]).sum() - length) / (len(values) - length)
        chance = share**length * (len(values) if since else 1)
        if (length >= _SHORTEST_EARLIER or not since) and (chance < _CHANCE or length >= _CERTAIN):
            found.append(Halt(rows[start], rows[start + length - 1], length, since <= _RECENT))
    return max(found, key=lambda halt: (halt.current, halt.length), default=None)


def _suspects(columns: np.ndarray) -> np.ndarray:
    """Which columns may hold a run, from a few rows of each, since a panel can be huge."""
    # Three values in a row of every third are equal in any run of nine.
    sparse = columns[::3]
    early = ((sparse[2:] == sparse[1:-1]) & (sparse[1:-1] == sparse[:-2])).any(axis=0)
    last = columns[-_SHORTEST_AT_END:]
    return early | (last == last[:1]).all(axis=0) | np.isnan(last).any(axis=0)


def halts_in(columns: np.ndarray) -> dict[int, Halt]:
    """The gravest halt of each column that has one."""
    suspects = over_columns(lambda own: _suspects(columns[:, own]), columns.shape)
    halts = {k: _halt_in(columns[:, k]) for k in np.flatnonzero(np.concatenate(suspects)).tolist()}
    return {k: halt for k, halt in halts.items() if halt is not None}


def halt_notes(values: np.ndarray, index: pd.Index, names: Sequence[object] = ()) -> list[Note]:
    """For one series, or for a panel's columns with their `names`."""
    columns, current, past = values.reshape(len(values), -1), list[str](), list[str]()
    for k, halt in halts_in(columns).items():
        span = f"{label_text(index[halt.first])} to {label_text(index[halt.last])}"
        subject = label_text(names[k]) if len(names) else "the series"
        (current if halt.current else past).append(
            f"{subject} (every return is {columns[halt.first, k]:g} for {halt.length:,} periods, "
            f"{span})"
        )
    notes = []
    if current:
        remedy = either("End the sample before it", "Set --end before it")
        remedy += ", or leave the asset out" if len(names) else ""
        notes.append(
            Note(
                "halt",
                f"Trading seems to have halted in {listing(current, _MOST_NAMED)}. The model takes "
                f"a halt for calm, so the volatility and risk are far too low. {remedy}.",
            )
        )
    if past:
        notes.append(
            Note(
                "past_halt",
                f"Trading seems to have halted for a time in {listing(past)}. That distorts the "
                "estimates, so mark those periods as missing or start after them.",
            )
        )
    return notes


def warn_of_halts(notes: Iterable[Note]) -> None:
    """A halt at the end spoils today's figures. An earlier one gets only its note."""
    for note in notes:
        if note.code == "halt":
            warn(note)
