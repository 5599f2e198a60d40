"""Reading every series of a file as one panel."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.column import Member, Reading, period_ends, read_column
from jaxgarch.io.layout import TableLayout
from jaxgarch.io.names import Role, owner_of
from jaxgarch.io.options import ReadOptions
from jaxgarch.io.returns import announce, opened
from jaxgarch.io.source import Source
from jaxgarch.io.units import mixed_unit_notes
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.wording import keyword, offered

Name = str | int


class PanelReading(NamedTuple):
    """`readings` has each series that could be read, and `cautions` the whole file's notes."""

    returns: pd.DataFrame
    readings: dict[Name, Reading]
    cautions: list[Note]


def _members_of(layout: TableLayout, columns: Sequence[Name] | None) -> list[tuple[Name, Member]]:
    table, series = layout.table, layout.choice.series
    tickers = list(filter(None, map(layout.ticker, columns or ())))
    named = [x for x in columns or () if layout.ticker(x) is None]
    chosen = (
        series
        if columns is None or (tickers and not named)
        else [table.find(x, series) for x in named]
    )
    if layout.stacks:
        return [
            (
                ticker if len(chosen) == 1 else f"{ticker} {table.title(k)}",
                Member(layout, k, ticker),
            )
            for ticker, k in product(tickers or layout.tickers, chosen)
        ]
    uses = Counter(table.labels[k] for k in chosen)
    labels = {k: table.labels[k] for k in chosen if columns is None and uses[table.labels[k]] == 1}
    return [(labels.get(k) or table.title(k), Member(layout, k)) for k in chosen]


def _members_of_several(
    layouts: list[TableLayout], columns: Sequence[Name] | None
) -> list[tuple[Name, Member]]:
    """A table with one series gives it the table's title, unless its own name tells it apart."""
    each, found = [_members_of(layout, None) for layout in layouts], list[tuple[Name, Member]]()
    uses = Counter(name for members in each for name, _ in members)
    for layout, members in zip(layouts, each, strict=True):
        title, (name, member) = layout.table.cells.title, members[0]
        shared = [x for x, _ in members if uses[x] > 1]
        if layout.dates is None or (len(members) > 1 and shared):
            fault = (
                "has no dates" if layout.dates is None else f"shares {listing(shared)} with another"
            )
            raise InputError(
                f"Its tables ({listing(x.table.cells.title for x in layouts)}) cannot be joined, "
                f"since {title} {fault}. Choose one with {keyword('sheet')}."
            )
        is_field = isinstance(name, int) or (
            layout.table.roles[member.position] <= Role.RETURN and not owner_of(name)
        )
        found += [(title, member)] if len(members) == 1 and (shared or is_field) else members
    if columns is None:
        return found
    known = dict(found)
    if unknown := [x for x in columns if x not in known]:
        raise InputError(f"It has no series {unknown[0]!r}. Its series are {listing(known, 12)}.")
    return [(name, known[name]) for name in columns]


def _shared_period_ends(members: list[Member], frequency: str | None) -> pd.Series | None:
    """Each period is labelled by its last date in any series, so that all share one row."""
    if frequency is None:
        return None
    dates = []
    for member in members:
        with suppress(InputError):
            if (own := member.layout.dates) is not None:
                present = ~np.isnan(member.layout.table.values(member.position)[member.rows])
                dates.append(own[member.rows][present].to_numpy())
    if not dates:
        return None
    return period_ends(pd.DatetimeIndex(np.unique(np.concatenate(dates))), frequency)


def _description(panel: pd.DataFrame, readings: dict[Name, Reading]) -> str:
    kinds = Counter(reading.kind for reading in readings.values())
    parts = [f"{panel.shape[1]} series of {' and '.join(sorted(kinds))}"]
    if isinstance(panel.index, pd.DatetimeIndex):
        parts.append(f"{label_text(panel.index[0])} to {label_text(panel.index[-1])}")
    else:
        parts.append("no dates, taken as oldest first")
    if len(kinds) > 1:
        rarer = kinds.most_common()[-1][0]
        parts.append(f"{rarer} in {listing(k for k, x in readings.items() if x.kind == rarer)}")
    members = [reading.member for reading in readings.values()]
    layouts = list(dict.fromkeys(member.layout for member in members))
    fields = {x.layout.table.fields[x.position] for x in members}
    if len(fields) == 1 and not fields & {"", *readings}:
        parts.append(f"from the column {min(fields)!r} of each")
    parts += [f"told apart by {x.table.title(x.stacks.identifier)}" for x in layouts if x.stacks]
    parts += [f"joined by date from {len(layouts)} tables"] * (len(layouts) > 1)
    lines = [layout.table.cells.lines for layout in layouts]
    skipped = {
        "blank, comment or header": sum(int(x[-1] - x[0]) + 1 - len(x) for x in lines),
        "footer": sum(layout.table.cells.footer_rows for layout in layouts),
    }
    parts += [f"{n:,} {what} row{'s' * (n > 1)} skipped" for what, n in skipped.items() if n]
    return ", ".join(parts)


def _doubts(layouts: list[TableLayout], every: bool) -> list[Note]:
    notes = []
    for layout in layouts:
        table = layout.table
        if every and (others := layout.other_series()):
            remedy = keyword("columns") if offered("columns") else keyword("column")
            text = (
                f"The file's series was taken to be {table.listed(layout.choice.series)}, and so "
                f"{table.listed(others)} {'were' if len(others) > 1 else 'was'} left out. To "
                f"choose otherwise, use {remedy}."
            )
            notes.append(Note("columns_left_out", text))
        if layout.dates is None and len(set(map(len, layout.tickers.values()))) > 1:
            text = (
                "The stacked series have no dates and differ in length, so they were lined up by "
                "their first rows. Add dates before you compare them."
            )
            notes.append(Note("label_order", text))
    return notes


def panel_reading(
    path: Source, columns: Sequence[Name] | None, options: ReadOptions
) -> PanelReading:
    members: dict[Name, Member] = {}
    readings, faults = {}, {}
    with opened(path, options) as layouts:
        several = len(layouts) > 1
        for name, member in (
            _members_of_several(layouts, columns) if several else _members_of(layouts[0], columns)
        ):
            while name in members:
                name = f"{name} ({member.position})"
            members[name] = member
        ends = _shared_period_ends(list(members.values()), options.get("frequency"))
        for name, member in members.items():
            try:
                readings[name] = read_column(
                    member, options, in_panel=True, ends=ends, name=name if several else None
                )
            except InputError as error:
                faults[name] = str(error)
        if not readings:
            raise InputError(next(iter(faults.values()), "No columns were chosen."))
    found = {name: reading.returns for name, reading in readings.items()}
    panel = pd.concat(found, axis=1, sort=True).reindex(columns=list(members))
    if not isinstance(panel.index, pd.DatetimeIndex):
        panel = panel.reset_index(drop=True)
        readings = {
            k: x._replace(returns=x.returns.reset_index(drop=True)) for k, x in readings.items()
        }
    panel.attrs["faults"] = faults
    notes = _doubts(layouts, every=columns is None)
    if not all(reading.in_decimals for reading in readings.values()):
        notes += mixed_unit_notes(panel)
    unread = [Note("unread_column", f"The column {k} was not read. {x}") for k, x in faults.items()]
    taken: dict[TableLayout, set[int]] = {member.layout: set() for member in members.values()}
    for member in members.values():
        # A caller who named the columns has left the others out.
        every = range(len(member.layout.table.names))
        taken[member.layout].update([member.position] if columns is None else every)
    description = _description(panel, readings)
    notes = announce(panel, path, description, list(readings.values()), taken, notes + unread)
    return PanelReading(panel, readings, [x for x in notes if x.code != "unread_column"])
