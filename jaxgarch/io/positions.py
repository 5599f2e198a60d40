"""Reading a book's positions: each asset's amount or quantity, its side and its currency."""

from __future__ import annotations

import os
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.io import holding_tables as tables
from jaxgarch.io.holding_tables import Entries
from jaxgarch.io.names import fold
from jaxgarch.io.numbers import currency_of, is_number
from jaxgarch.io.source import Source, source_name
from jaxgarch.labels import listing
from jaxgarch.notes import Note

_CURRENCY_HEADING = r"(currency|ccy|cur|curr|crncy|wahrung|devise|moneda|divisa|valuta)( code)?"
_PRICE_HEADING = r"(last |market |current |close )?(price|kurs|prix|precio)|last"
_SIDE_HEADING = r"side|direction|long short|l s|buy sell|b s|position|position type|type"
_SIDES = {
    **dict.fromkeys(("long", "l", "buy", "b", "bought"), 1),
    **dict.fromkeys(("short", "s", "sell", "sold", "sell short"), -1),
}
_SYMBOLS = {
    **{"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "₩": "KRW"},
    **{"R$": "BRL", "HK$": "HKD", "A$": "AUD", "C$": "CAD", "S$": "SGD", "₽": "RUB", "₺": "TRY"},
}
_FORM = "Write a name and an amount on each line, as AAPL,25000, or head the column quantity."


def _numbers(entries: Entries, cells: list[str]) -> np.ndarray:
    values = tables.parsed(cells, tables.decimal_mark(entries._replace(cells=cells), True))
    for name, cell, value in zip(entries.names, cells, values, strict=True):
        if "%" in cell or (not np.isfinite(value) and cell not in ("", "-")):
            raise InputError(
                f"The position in {name or 'a row with no name'} is {cell!r}, which is no amount "
                "or quantity. Correct it."
            )
    return values


def _column(entries: Entries, pattern: str) -> list[str] | None:
    return next((x for k, x in entries.columns if re.fullmatch(pattern, fold(k))), None)


def _prices(entries: Entries) -> list[str] | None:
    """Text among them, such as n/a, is no reason to refuse a book."""
    cells = _column(entries, _PRICE_HEADING)
    return cells and [cell if is_number(cell) and "%" not in cell else "" for cell in cells]


def _first_meaning(entries: Entries, meaning: str) -> tuple[str, list[str]] | None:
    if tables.meaning_of(entries.heading) == meaning:
        return entries.heading, entries.cells
    return next((x for x in entries.columns if tables.meaning_of(x[0]) == meaning), None)


def _signs(entries: Entries) -> np.ndarray:
    """-1 for each row that a column of sides calls short."""
    for heading, cells in entries.columns:
        words = [fold(cell) for cell in cells]
        if re.fullmatch(_SIDE_HEADING, fold(heading)) and _SIDES.keys() & set(words):
            if unknown := [
                x for x, word in zip(cells, words, strict=True) if word not in ("", *_SIDES)
            ]:
                raise InputError(f"The side {unknown[0]!r} is neither long nor short. Correct it.")
            return np.array([_SIDES.get(word, 1) for word in words])
    return np.ones(len(entries.names))


def _written_currency(cell: str, heading: str) -> str:
    words = re.split(r"[\s()\[\]_]+", heading)
    mark = currency_of(cell) or next(filter(None, map(currency_of, words)), "")
    return _SYMBOLS.get(mark, mark)


def _positions(entries: Entries, assets: Collection[str]) -> tuple[pd.DataFrame, list[Note]]:
    names, notes = entries.names, []
    amounts, quantities = (_first_meaning(entries, x) for x in ("amount", "quantity"))
    if amounts is None and quantities is None:
        if tables.meaning_of(entries.heading) == "weight":
            raise InputError(f"The column {entries.heading} holds weights, not money. {_FORM}")
        amounts = (entries.heading, entries.cells)
        if entries.heading not in ("", "0") and not _written_currency(
            entries.cells[0], entries.heading
        ):
            text = (
                f"The column {entries.heading} was read as amounts of money. If it counts shares, "
                "head it quantity."
            )
            notes.append(Note("positions_unclear", text))
    blank = ("", [""] * len(names))
    (heading, cells), counts = amounts or blank, (quantities or blank)[1]
    amount, quantity = _numbers(entries, cells), _numbers(entries, counts)
    if (empty := np.isnan(amount) & np.isnan(quantity)).any():
        raise InputError(f"The position in {listing(np.array(names)[empty])} is blank. Correct it.")
    # A broker's file may give a short position's value without its sign.
    short = (amount < 0) | (quantity < 0) | (_signs(entries) < 0)
    amount, quantity = (np.where(short, -np.abs(x), x) for x in (amount, quantity))
    written = np.array([_written_currency(cell, heading) for cell in cells])
    stated = np.array(_column(entries, _CURRENCY_HEADING) or blank[1])
    # Many currencies are dollars, so the sign alone contradicts none of them.
    differs = (written != "") & (stated != "") & (written != np.char.upper(stated))
    differs &= np.array(["$" not in cell for cell in cells]) | ~np.char.endswith(stated, "D")
    if (lacking := differs & np.isnan(quantity)).any():
        raise InputError(
            f"The amount of {listing(np.array(names)[lacking])} is not in the currency of its "
            "prices. Give it in that currency, or add a column of quantities."
        )
    columns = {"amount": np.where(differs, np.nan, amount), "quantity": quantity}
    table = pd.DataFrame(columns, pd.Index(names, name="asset"))
    table["price"] = _numbers(entries, _prices(entries) or blank[1])
    table["currency"] = np.where(stated == "", written, stated)
    if tables.ends_in_total(names, amount if amounts else quantity, assets):
        table = table.iloc[:-1]
        notes.append(
            Note("positions_read", "The last row is the positions' total, and no position.")
        )
    if entries.footer_rows:
        notes.append(Note("positions_read", "The text below the positions was left out."))
    return table, notes


def positions_reading(source: Source, assets: Collection[str]) -> tuple[pd.DataFrame, list[Note]]:
    """`assets` tell the right column of names from the others."""
    if isinstance(source, str) and "=" in source and not os.path.exists(source):
        return _positions(tables.typed_entries(source, ""), assets)
    try:
        return _positions(
            tables.file_entries(source, assets, ("amount", "quantity", "weight")), assets
        )
    except InputError as error:
        message = str(error).replace(tables.FORM, _FORM).replace("weight.", "amount.")
        raise InputError(f"{source_name(source)}: {message}") from None


def read_positions(path: Source) -> pd.DataFrame:
    r"""Read a book from a CSV, JSON or Excel file, as `assess` takes it.

    The table has a row for each line, by asset, with `amount`, `quantity`, `price` and `currency`.
    A column of sides, such as Long and Short, sets the signs. `attrs["notes"]` names any row that
    was left out, such as a total.

    An amount is used in preference to a quantity, with a warning if the two differ twentyfold. The
    currency is that of both the amount and the prices, and GBp and GBX are pence.

    Examples:
        >>> from pathlib import Path
        >>> import jaxgarch as jg
        >>> size = Path("book.csv").write_text("Asset,Amount,Side\nKO,25000,Long\nXOM,10000,Short")
        >>> jg.read_positions("book.csv").amount.to_dict()
        {'KO': 25000.0, 'XOM': -10000.0}
    """
    table, notes = positions_reading(path, ())
    for note in notes:
        if note.severity != "info":
            warn(note)
    table.attrs["notes"] = notes
    return table
