"""Reading a panel from one file, from several, or from a folder of them."""

from __future__ import annotations

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeGuard, Unpack, cast

import pandas as pd

from jaxgarch.errors import InputError, JaxgarchWarning, warn
from jaxgarch.io.column import Reading, period_ends
from jaxgarch.io.options import PERIODS, ReadOptions
from jaxgarch.io.panel import Name, PanelReading, panel_reading
from jaxgarch.io.source import Source, source_name
from jaxgarch.io.units import mixed_unit_notes
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_FILES, check_keywords, check_limit
from jaxgarch.notes import Note, about

Sources = Source | Sequence[Source]

_SUFFIXES = r"(?i)(\.(csv|tsv|txt|json|xlsx|xlsm|xls|dta|parquet|gz|bz2|xz|zip|zst))+$"


def _is_folder(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()


def is_table_name(path: Path) -> bool:
    """Whether a folder's file is read. Hidden ones, and a spreadsheet's locks, are not."""
    return bool(re.search(_SUFFIXES, path.name)) and path.name[0] not in ".~"


def _listed(sources: Sources, besides: Collection[str]) -> list[Source]:
    """Each file once. A folder gives its tables in the order of their names."""
    files: dict[object, Source] = {}
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        own = [cast(Source, source)]
        if _is_folder(source):
            inside = sorted(Path(source).expanduser().iterdir())
            own = [x for x in inside if is_table_name(x)]
        files |= {os.path.realpath(x) if isinstance(x, str | os.PathLike) else x: x for x in own}
    others = set(map(os.path.realpath, besides))
    if not (listed := [source for key, source in files.items() if key not in others]):
        raise InputError("There is no file of prices or returns there. Check the path.")
    check_limit(f"There are {len(listed):,} files", len(listed), MAX_FILES, "Choose fewer.")
    return listed


def _stem(source: Source) -> str:
    return re.sub(_SUFFIXES, "", source_name(source))


def _of_one(source: Source, options: ReadOptions) -> PanelReading:
    """With a lone series named by its file, and with the file's name in each note."""
    with warnings.catch_warnings(action="ignore", category=JaxgarchWarning):
        panel, readings, cautions = panel_reading(source, None, options)
    if not isinstance(panel.index, pd.DatetimeIndex):
        raise InputError(f"{source_name(source)}: It has no dates, so it cannot be joined.")
    names = {k: _stem(source) if panel.shape[1] == 1 else k for k in panel}
    led = [about(source_name(source), note) for note in cautions]
    panel.attrs["faults"] = {names[k]: why for k, why in panel.attrs["faults"].items()}
    return PanelReading(
        panel.rename(columns=names),
        {
            names[k]: x._replace(cautions=[about(source_name(source), n) for n in x.cautions])
            for k, x in readings.items()
        },
        led,
    )


def _on_shared_dates(readings: dict[Name, Reading], frequency: str | None) -> dict[Name, Reading]:
    """Daily files stamp their dates with different hours, and end a week on different days."""
    labels = {name: x.values.index for name, x in readings.items()}
    if all(index.normalize().is_unique for index in labels.values()):
        labels = {name: index.normalize() for name, index in labels.items()}
    if frequency is not None:
        first, *rest = labels.values()
        ends = period_ends(first.append(rest).unique().sort_values(), frequency)
        labels = {
            name: pd.DatetimeIndex(ends[index.to_period(PERIODS[frequency])], name="date")
            for name, index in labels.items()
        }
    return {
        name: x._replace(
            values=x.values.set_axis(labels[name]),
            returns=x.returns.set_axis(labels[name][-len(x.returns) :]),
        )
        for name, x in readings.items()
    }


def _joined(
    files: list[Source], columns: Sequence[Name] | None, options: ReadOptions
) -> PanelReading:
    readings, faults = dict[Name, Reading](), dict[Name, str]()
    owners, notes = dict[Name, list[str]](), list[Note]()
    for source in files:
        try:
            part = _of_one(source, options)
        except InputError as error:
            if isinstance(source, str | os.PathLike) and not Path(source).expanduser().exists():
                raise
            own: dict[Name, str] = {_stem(source): str(error)}
        else:
            own, notes = part.returns.attrs["faults"], notes + part.cautions
            readings |= part.readings
            for name in part.readings:
                owners.setdefault(name, []).append(source_name(source))
        faults |= own
    for name, sources in (x for x in owners.items() if len(x[1]) > 1):
        raise InputError(f"{name} is a series of {listing(sources)}. Keep one, or rename it.")
    faults = {name: why for name, why in faults.items() if name not in readings}
    names = [*readings, *faults] if columns is None else list(columns)
    if unknown := [name for name in names if name not in readings and name not in faults]:
        raise InputError(f"The files have no series {unknown[0]!r}. They have {listing(readings)}.")
    if not (readings := {name: readings[name] for name in names if name in readings}):
        raise InputError(next(iter(faults.values()), "No columns were chosen."))
    readings = _on_shared_dates(readings, options.get("frequency"))
    panel = pd.concat({k: x.returns for k, x in readings.items()}, axis=1, sort=True)
    panel, faults = panel.reindex(columns=names), {k: faults[k] for k in names if k in faults}
    if not all(reading.in_decimals for reading in readings.values()):
        notes += mixed_unit_notes(panel)
    kinds = Counter(reading.kind for reading in readings.values())
    panel.attrs = {
        "description": f"Read {len(files):,} file{'s' * (len(files) > 1)}: {len(readings):,} "
        f"series of {' and '.join(sorted(kinds))}, joined by date, {label_text(panel.index[0])} to "
        f"{label_text(panel.index[-1])}.",
        "faults": faults,
        "left_out": [],
    }
    unread = [Note("unread_column", f"{name} was not read. {why}") for name, why in faults.items()]
    for note in (*notes, *unread, *(note for x in readings.values() for note in x.cautions)):
        warn(note)
    return PanelReading(panel, readings, notes)


def is_several(sources: Sources) -> bool:
    return isinstance(sources, list | tuple) or _is_folder(sources)


def files_reading(
    sources: Sources,
    columns: Sequence[Name] | None,
    options: ReadOptions,
    besides: Collection[str] = (),
) -> PanelReading:
    """`besides` are files that lie among the others, and hold no series."""
    if not is_several(sources):
        return panel_reading(cast(Source, sources), columns, options)
    check_keywords(options, ReadOptions)
    return _joined(_listed(sources, besides), columns, options)


def read_panel(
    path: Sources, *, columns: Sequence[str | int] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    r"""Read every series of a file, as a DataFrame of returns with NaN where one has no value.

    A long table gives a series for each ticker, and a workbook one for each sheet; `columns` may
    name those too. `attrs["description"]` says what was taken, and `attrs["left_out"]` the rest.
    A column that cannot be read is left as NaN, with a warning, and `attrs["faults"]` says why.

    A folder or a list of files is joined by date. A file with one series gives it its own name.

    Examples:
        >>> from io import StringIO
        >>> import jaxgarch as jg
        >>> file = StringIO("Date,A,B\n2024-01-02,100,50\n2024-01-03,102,49\n2024-01-04,101,51")
        >>> jg.read_panel(file).round(3).to_numpy()
        array([[ 0.02, -0.02],
               [-0.01,  0.04]])
    """
    return files_reading(path, columns, options).returns


def prices_of(readings: dict[Name, Reading]) -> pd.DataFrame:
    prices = {name: x.values for name, x in readings.items() if x.kind == "prices"}
    return pd.concat(prices, axis=1, sort=True) if prices else pd.DataFrame()


def read_prices(
    path: Sources, *, columns: Sequence[str | int] | None = None, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    r"""The prices from which `read_panel` takes its returns, under the same names.

    They value a book's quantities, and give its exchange rates. A series of returns has no column.

    Examples:
        >>> from io import StringIO
        >>> import jaxgarch as jg
        >>> file = StringIO("Date,A,B\n2024-01-02,100,50\n2024-01-03,102,49\n2024-01-04,101,51")
        >>> jg.read_prices(file).iloc[-1].to_dict()
        {'A': 101.0, 'B': 51.0}
    """
    if not (prices := prices_of(files_reading(path, columns, options).readings)).size:
        raise InputError("These series are returns, so they have no prices.")
    return prices
