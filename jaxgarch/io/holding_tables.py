"""Finding the names and the numbers in a file of holdings."""

import csv
import io
import json
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxgarch.errors import InputError
from jaxgarch.io.names import fold
from jaxgarch.io.numbers import currency_of, decimal_evidence, is_number, parse_numbers
from jaxgarch.io.source import Source, decode, is_workbook, read_bytes
from jaxgarch.io.workbooks import OLD_WORKBOOK, open_book
from jaxgarch.labels import listing

FORM = "Write a name and a weight on each line, as AAPL,0.25."
_NAME_HEADINGS = ("ticker", "symbol", "asset", "name")
# What a heading says of its column, the best first.
_HEADINGS = {
    "weight": r"\b(weight\w*|allocation|gewicht\w*|poids|peso)\b"
    r"|(%|\bpercent\w*|\bpct) (of )?(net|port|fund|assets|nav|total)|^(%|percent\w*|pct|share)$",
    "amount": r"\b(value|amount|exposure|notional|wert|betrag|valeur|montant|valor|importe)\b",
    "quantity": r"\b(shares|quantity|qty|units|stuck\w*|anzahl)\b",
}
_MULTIPLES = {"K": 1e3, "M": 1e6, "B": 1e9}
_WORDS_IN_A_SENTENCE = 4

Rows = list[list[str]]


class Entries(NamedTuple):
    """The names and numbers as written. `others` are the file's other numbers, as evidence.

    `columns` has every heading with its cells, if the file has headings.
    """

    names: list[str]
    cells: list[str]
    heading: str = ""
    others: tuple[str, ...] = ()
    separator: str = ","
    footer_rows: int = 0
    columns: tuple[tuple[str, list[str]], ...] = ()


def meaning_of(heading: str) -> str | None:
    return next((k for k, words in _HEADINGS.items() if re.search(words, fold(heading))), None)


def _is_figure(cell: str) -> bool:
    return is_number(re.sub(r"(?<=\d) ?[kmb]$", "", cell))


def _split(text: str) -> tuple[Rows, str]:
    """The rows, under the separator that sets the most numbers beside something else."""

    def at(separator: str) -> Rows:
        lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in lines]

    def merit(separator: str) -> int:
        return sum(len(row) > 1 and any(map(_is_figure, row)) for row in at(separator))

    separator = max("\t;|,", key=merit)
    separator = separator if merit(separator) else " "
    return [row for row in at(separator) if not "".join(row).lower().startswith("sep=")], separator


def _from_json(text: str) -> Rows:
    found = json.loads(text, object_pairs_hook=tuple, parse_float=str, parse_int=str)
    if isinstance(found, tuple):
        return [[name, str(value)] for name, value in found]
    if not all(isinstance(record, tuple) for record in found):
        return [list(map(str, row)) for row in found]
    keys = list(dict.fromkeys(key for record in found for key, _ in record))
    return [keys, *([str(dict(record).get(key) or "") for key in keys] for record in found)]


def _table(content: bytes) -> tuple[Rows, str]:
    if is_workbook(content) or content.startswith(OLD_WORKBOOK):
        sheets = open_book(content, None).sheets
        filled = [k for k, rows in sheets.items() if any(is_number(x) for r in rows for x in r)]
        if len(filled) != 1:
            raise InputError(f"It has {len(filled)} sheets with numbers. Keep only the holdings.")
        return [[cell.strip() for cell in row] for row in sheets[filled[0]]], ","
    text = decode(content, None)
    try:
        return (_from_json(text), ",") if text.lstrip()[0] in "{[" else _split(text)
    except (ValueError, TypeError, RecursionError, csv.Error) as error:
        raise InputError(f"It is not a readable table ({error}). {FORM}") from None


def _figure_column(table: Rows, meanings: Sequence[str]) -> tuple[int, int] | None:
    """The row and column of the heading over the weights. Titles may come before it."""

    def figures_below(k: int, j: int) -> int:
        return sum(j < len(row) and _is_figure(row[j]) for row in table[k + 1 :])

    found = [
        (meanings.index(meaning), -k, len(fold(cell).replace("%", "").split()), j)
        for k, row in enumerate(table[:100])
        if sum(map(bool, row)) > 1 and not any(map(is_number, row))
        for j, cell in enumerate(row)
        if (meaning := meaning_of(cell))
        and 2 * figures_below(k, j)
        >= sum(len(list(filter(None, x))) > 1 for x in table[k + 1 :])
        > 0
    ]
    if not found:
        return None
    rank, row, length, column = min(found)
    equals = [x[-1] for x in found if x[:-1] == (rank, row, length)]
    if len(equals) > 1 and meanings[rank] == "weight":
        raise InputError(
            f"It has several columns of weights: {listing(table[-row][j] for j in equals)}. Keep "
            "one."
        )
    return -row, column


def _name_columns(
    heading: list[str], rows: Rows, figures: int, assets: Collection[str]
) -> list[int]:
    """The columns that could name the assets, the best first."""

    def merit(j: int) -> tuple[int, int, int, bool]:
        words = fold(heading[j]).split()
        known = [k for k, word in enumerate(_NAME_HEADINGS) if word in words]
        known = known if len(words) == 1 or known != [2] else []
        cells = {row[j] for row in rows}
        rank = min(known, default=len(_NAME_HEADINGS))
        return -len(cells & set(assets)), rank, -len(cells), all(map(is_number, cells))

    columns = [j for j in range(len(heading)) if j != figures and any(row[j] for row in rows)]
    texts = [j for j in columns if not all(is_number(row[j]) for row in rows if row[j])]
    return sorted(
        (j for j in columns if j in texts or merit(j)[:2] < (0, len(_NAME_HEADINGS)) or not texts),
        key=merit,
    )


def _under_heading(table: Rows, start: int, figures: int, assets: Collection[str]) -> Entries:
    heading, rows, footer = table[start], [row for row in table[start + 1 :] if any(row)], 0
    while (
        len(last := list(filter(None, rows[-1]))) == 1
        and len(last[0].split()) >= _WORDS_IN_A_SENTENCE
        and last[0] not in assets
    ):
        rows, footer = rows[:-1], footer + 1
    rows = [row + [""] * len(heading) for row in rows]
    if not (columns := _name_columns(heading, rows, figures, assets)):
        raise InputError(f"It has no column of names. {FORM}")
    # A fund's cash has a name but no ticker.
    names = [next(filter(None, (row[j] for j in columns)), "") for row in rows]
    for name, row in zip(names, rows, strict=True):
        if any(row[len(heading) :]):
            raise InputError(f"The row of {name} has too many cells. {FORM}")
    others = tuple(x for row in rows for j, x in enumerate(row) if j != figures and is_number(x))
    every = tuple((title, [row[j] for row in rows]) for j, title in enumerate(heading))
    return Entries(names, every[figures][1], heading[figures], others, ",", footer, every)


def _pairs(table: Rows) -> Entries:
    """Names and numbers under no known heading: down two columns, or along two rows."""
    rows = [list(filter(None, row)) for row in table if any(row)]
    across = len(rows) == 2 and len(rows[0]) == len(rows[1]) and all(map(_is_figure, rows[1]))
    if across and (len(rows[0]) > 2 or not _is_figure(rows[0][-1])):
        return Entries(rows[0], rows[1])
    # pandas writes a Series under the heading ",0".
    headed = len(rows) > 1 and (rows[0] == ["0"] or not re.search(r"\d", rows[0][-1]))
    for row in rows[headed:]:
        if len(row) != 2:
            raise InputError(f"{' '.join(row)[:60]!r} is not one name and one weight. {FORM}")
    if not rows:
        raise InputError(f"It holds no weights. {FORM}")
    names, cells = map(list, zip(*rows[headed:], strict=True))
    return Entries(names, cells, rows[0][-1] if headed else "")


def parsed(cells: list[str], decimal: str) -> np.ndarray:
    multiples = [re.search(r"(?<=\d) ?([KMBkmb])$", cell) for cell in cells]
    plain = [cell[: x.start()] if x else cell for cell, x in zip(cells, multiples, strict=True)]
    values, _ = parse_numbers(pa.array(plain, pa.string()), decimal)
    return values * [_MULTIPLES[x[1].upper()] if x else 1 for x in multiples]


def decimal_mark(entries: Entries, in_money: bool) -> str:
    """Only numbers such as 25,000 and 25.000 leave any doubt."""
    cells = [cell.rstrip("kmb") for cell in entries.cells]
    if not (marked := [cell for cell in cells if is_number(cell) and re.search("[.,]", cell)]):
        return "."
    if len(evidence := decimal_evidence(cells) or decimal_evidence(entries.others)) == 1:
        return min(evidence)
    marks = {mark for mark in ".," if any(mark in cell for cell in marked)}
    if len(marks) == 1:
        mark, other = (".", ",") if "." in marks else (",", ".")
        total = np.nansum(parsed(entries.cells, mark))
        usual = mark == "." and entries.separator != ";"
        if not in_money and (usual or "%" in marked[0] or np.isclose(total, [1, 100], 0.02).any()):
            return mark
        # Money has no three decimals, and a comma in a comma-separated file groups thousands.
        if (in_money and not (usual and currency_of(marked[0]) != "€")) or (
            mark == "," == entries.separator
        ):
            return other
    raise InputError(
        f"In weights such as {marked[0]} the mark could be a decimal or a thousands separator. "
        "Write them all with a decimal point and no thousands marks."
    )


def ends_in_total(names: list[str], values: np.ndarray, assets: Collection[str]) -> bool:
    name = names[-1]
    named = not name or re.search(r"\b(total|totals|sum|summe|gesamt)\b", fold(name))
    adds_up = len(values) > 1 and np.isclose(values[-1], np.nansum(values[:-1]), 0.02)
    return bool(name not in assets and named and adds_up)


def typed_entries(text: str, heading: str) -> Entries:
    """From NAME=NUMBER pairs. The comma in A=$25,000 begins no new pair."""
    pairs = [item.rsplit("=", 1) for item in re.split(r",(?=[^,=]*=)", text.rstrip(", "))]
    entries = _pairs([[x.strip() for x in pair] for pair in [["", "weight"], *pairs]])
    return entries._replace(heading=heading)


def file_entries(source: Source, assets: Collection[str], meanings: Sequence[str]) -> Entries:
    """The numbers are those of the first of the `meanings` that a heading has."""
    table, separator = _table(read_bytes(source))
    if not any(re.search(r"\d", cell) for row in table for cell in row):
        raise InputError(f"It holds no {meanings[0]}s. {FORM}")
    place = _figure_column(table, meanings)
    entries = _pairs(table) if place is None else _under_heading(table, *place, assets)
    return entries._replace(separator=separator)
