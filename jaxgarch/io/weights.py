"""Reading a portfolio's weights: a name and a number for each asset."""

import csv
import io
import json
import os

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxgarch.errors import InputError
from jaxgarch.io.numbers import is_number, parse_numbers
from jaxgarch.io.source import decode, is_workbook, read_bytes, source_name

_FORM = "Write a name and a weight on each line, as AAPL,0.25."
_NAME_HEADINGS = ("ticker", "symbol", "asset", "name")


def _under_heading(table: list[list[str]]) -> list[list[str]] | None:
    """If a column is headed as the weights: it, and the column of names. Titles may come first."""
    for k, heading in enumerate(table):
        titles = [cell.casefold() for cell in heading]
        found = [j for j, title in enumerate(titles) if title in ("weight", "weights")]
        if found and len(titles) > 1 and not any(map(is_number, titles)):
            known = [titles.index(title) for title in _NAME_HEADINGS if title in titles]
            columns = (known[0] if known else int(found[0] == 0), found[0])
            rows = [row + [""] * len(titles) for row in table[k + 1 :] if any(row)]
            for row in rows:
                if any(row[len(titles) :]):
                    raise InputError(f"The row of {row[columns[0]]} has too many cells. {_FORM}")
            return [[row[j] for j in columns] for row in rows]
    return None


def _rows(text: str) -> list[list[str]]:
    try:
        if text.lstrip().startswith("{"):
            pairs = json.loads(text, object_pairs_hook=list, parse_float=str, parse_int=str)
            return [[name, str(value)] for name, value in pairs]
        separator = next((mark for mark in "\t;|," if mark in text), " ")
        lines = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        table = [[cell.strip() for cell in row] for row in lines]
    except (ValueError, RecursionError, csv.Error) as error:
        raise InputError(f"It is not a readable table ({error}). {_FORM}") from None
    if (named := _under_heading(table)) is not None:
        return named
    rows = [list(filter(None, row)) for row in table if any(row)]
    rows = [row for row in rows if not row[0].lower().startswith("sep=")]
    across = len(rows) == 2 and len(rows[0]) == len(rows[1]) and all(map(is_number, rows[1]))
    if across and (len(rows[0]) > 2 or not is_number(rows[0][-1])):
        return [list(pair) for pair in zip(*rows, strict=True)]
    # pandas writes a Series under the heading ",0".
    headed = len(rows) > 1 and (rows[0] == ["0"] or not is_number(rows[0][-1]))
    return rows[headed:]


def _weights(rows: list[list[str]]) -> pd.Series:
    for row in rows:
        if len(row) != 2:
            raise InputError(f"{' '.join(row)[:60]!r} is not one name and one weight. {_FORM}")
    if not rows:
        raise InputError(f"It holds no weights. {_FORM}")
    names, cells = map(list, zip(*rows, strict=True))
    # No weight is in the thousands, so a lone mark is the decimal one.
    mark = "," if any("," in x for x in cells) and not any("." in x for x in cells) else "."
    values, _ = parse_numbers(pa.array(cells), mark)
    for k in np.flatnonzero(~np.isfinite(values)):
        raise InputError(f"The weight of {names[k]} is {cells[k]!r}, not a number. Mend it.")
    return pd.Series(values, names, name="weight")


def read_weights(source: str) -> pd.Series:
    """From NAME=WEIGHT pairs with commas between, or from a CSV or JSON file."""
    if "=" in source and not os.path.exists(source):
        return _weights([[x.strip() for x in item.rsplit("=", 1)] for item in source.split(",")])
    try:
        if is_workbook(content := read_bytes(source)):
            raise InputError(f"It is a workbook. Save it as CSV. {_FORM}")
        return _weights(_rows(decode(content, None)))
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None
