"""Tables as CSV files and workbooks, in which users' text stays text."""

import datetime
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.outputs import replacing
from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.limits import check_limit

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
_OTHER_FORMATS = {".xls", ".xlsb", ".xlsm", ".xlsx", ".ods", ".parquet", ".feather", ".dta", ".zst"}
_SHEET_ROWS = 2**20
_SHEET_COLUMNS = 2**14
_CELL_LENGTH = 2**15 - 1
_COLUMN_WIDTH = 14
# XML cannot hold these characters, so a workbook spells them as _x001B_.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def is_workbook_name(path: str | os.PathLike[str]) -> bool:
    """Refuses a name that promises some other format than the CSV that would be written."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    if suffixes[-1:] == [".xlsx"]:
        return True
    named = [x for x in suffixes if x not in (".gz", ".bz2", ".xz", ".zip")][-1:]
    if _OTHER_FORMATS.intersection(named):
        raise InputError(
            f"A table cannot be written as {Path(path).name}. End the name in .xlsx, or in .csv, "
            "to which .gz, .bz2, .xz or .zip may be added."
        )
    return False


def _looks_like_a_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_MARKS)


def _write_csv(table: pd.DataFrame, path: Path, index: bool) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if _looks_like_a_formula(cell) else cell

    table = table.rename(columns=inert)
    table = table.rename(index=inert) if table.index.dtype.kind == "O" else table
    table = table.rename_axis([inert(name) for name in table.index.names])
    table = table.apply(lambda column: column.map(inert) if column.dtype.kind == "O" else column)
    table.to_csv(path, index=index)


def _cell_value(item: object) -> object:
    """A workbook has no infinity, no time zones and no dates before 1900, so those become text."""
    item = item.item() if isinstance(item, np.number | np.bool_) else item
    if item is None or item is pd.NaT or item is pd.NA:
        return None
    if isinstance(item, float) and not math.isfinite(item):
        return None if math.isnan(item) else str(item)
    if isinstance(item, datetime.datetime) and item.tzinfo is None and item.year > 1900:
        return item.date() if item.time() == datetime.time() else item
    if isinstance(item, int | float):
        return item
    text = str(item) if isinstance(item, datetime.datetime) else label_text(item)
    check_limit(f"A cell has {len(text):,} characters", len(text), _CELL_LENGTH, "Write CSV.")
    return _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", text) or None


def _add_sheet(book: Any, name: str, table: pd.DataFrame, index: bool) -> None:
    from openpyxl.cell import WriteOnlyCell

    labels = [table.index.get_level_values(k) for k in range(table.index.nlevels * index)]
    depth, width = table.columns.nlevels, len(labels) + table.shape[1]
    check_limit(
        f"The sheet has {len(table) + depth:,} rows", len(table) + depth, _SHEET_ROWS, "Write CSV."
    )
    check_limit(f"The sheet has {width:,} columns", width, _SHEET_COLUMNS, "Write CSV.")
    sheet = book.create_sheet(name)
    sheet.sheet_format.defaultColWidth = _COLUMN_WIDTH

    def cell(item: object) -> object:
        if not isinstance(value := _cell_value(item), str):
            return value
        found = WriteOnlyCell(sheet, value)
        # openpyxl would take "=A1" for a formula and "#N/A" for an error.
        found.data_type = "s"
        found.quotePrefix = _looks_like_a_formula(value)
        return found

    for level in range(depth):
        corner = [x.name if level == depth - 1 else None for x in labels]
        sheet.append(list(map(cell, [*corner, *table.columns.get_level_values(level)])))
    for row in zip(*labels, *(column for _, column in table.items()), strict=True):
        sheet.append(list(map(cell, row)))


def check_workbook_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"A workbook cannot be written as {Path(path).name}. End it in .xlsx.")


def write_workbook(
    sheets: Mapping[str, pd.DataFrame], path: str | os.PathLike[str], *, index: bool = False
) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    with replacing(path) as temporary:
        for name, table in sheets.items():
            _add_sheet(book, name, table, index)
        book.save(temporary)


def write_table(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """As a workbook if the name ends in .xlsx, and otherwise as CSV."""
    if is_workbook_name(path):
        write_workbook({"jaxgarch": table}, path, index=index)
        return
    with replacing(path) as temporary:
        _write_csv(table, temporary, index)
