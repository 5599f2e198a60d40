"""Reading a portfolio's holdings: a name for each asset, and its share or its amount."""

import os
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.holding_tables import (
    Entries,
    decimal_mark,
    ends_in_total,
    file_entries,
    meaning_of,
    parsed,
    typed_entries,
)
from jaxgarch.io.names import fold
from jaxgarch.io.numbers import currency_of
from jaxgarch.io.source import source_name
from jaxgarch.io.units import likely_weight_unit
from jaxgarch.labels import listing
from jaxgarch.notes import Note
from jaxgarch.wording import option


def _written_unit(entries: Entries) -> tuple[str | None, str]:
    """The unit that the cells or their heading state, if they do, and the currency."""
    heading, nonzero = entries.heading, [x for x in entries.cells if re.search("[1-9]", x)]
    currencies = set(filter(None, map(currency_of, entries.cells)))
    signs = {"%" in cell for cell in nonzero}
    in_percent = bool(re.search(r"%|\bpercent|\bpct\b", fold(heading)))
    if len(currencies) > 1:
        raise InputError(
            f"The amounts are in {listing(sorted(currencies))}. Convert them to one currency."
        )
    if True in signs and (currencies or (False in signs and not in_percent)):
        raise InputError("Some weights have a % sign and some do not. Write them all in one unit.")
    if meaning_of(heading) == "quantity" and not (currencies or in_percent or True in signs):
        raise InputError(
            f"The column {heading} counts what is held, and so gives no weights. Add a column of "
            "values: each quantity times its price."
        )
    if True in signs or (in_percent and not currencies):
        return "percent", ""
    if currencies or meaning_of(heading) == "amount" or currency_of(heading):
        return "amount", min(currencies, default=currency_of(heading))
    return None, ""


def _without_total(weights: pd.Series, assets: Collection[str]) -> tuple[pd.Series, list[Note]]:
    if not ends_in_total(list(weights.index), weights.to_numpy(), assets):
        return weights, []
    return weights.iloc[:-1], [
        Note("weights_read", "The weights' last row is their total, and was left out.")
    ]


def _weights(entries: Entries, unit: str | None, assets: Collection[str]) -> pd.Series:
    written, currency = _written_unit(entries)
    cells = entries.cells
    in_money = (unit or written) == "amount"
    values = parsed([cell.replace("%", "") for cell in cells], decimal_mark(entries, in_money))
    for k in np.flatnonzero(~np.isfinite(values)):
        owner = entries.names[k] or "a row with no name"
        raise InputError(f"The weight of {owner} is {cells[k]!r}, not a number. Correct it.")
    weights, notes = _without_total(pd.Series(values, entries.names), assets)
    if entries.footer_rows:
        notes.append(Note("weights_read", "The text below the weights was left out."))
    likely, total = likely_weight_unit(weights.to_numpy()), weights.sum()
    if unit is None and written and not (currency or any("%" in cell for cell in cells)):
        # A spreadsheet keeps 25% as 0.25, and a heading of "value" may stand over shares.
        unit = "share" if likely == "share" and np.isclose(total, 1, 0.02) else written
        if unit != written:
            notes.append(
                Note(
                    "weights_read",
                    f"The weights sum to {total:.4g}, so they were read as shares, despite their "
                    "heading.",
                )
            )
    unit = unit or written
    if unit is None and (unit := likely) != "share":
        clear = unit == "percent" or weights.abs().max() > 100
        other = "amount" if unit == "percent" else "percent"
        text = (
            f"The weights sum to {total:,.6g}, so they were read as "
            f"{'percentages' if unit == 'percent' else 'amounts'}. If they are not, use "
            f"{option('weights_as', other)} or {option('weights_as', 'share')}."
        )
        notes.append(Note("weights_read" if clear else "weights_sum", text))
    weights = (weights / 100 if unit == "percent" else weights).rename("weight")
    weights.attrs = {"in_money": unit == "amount", "currency": currency, "notes": notes}
    return weights


def read_weights(source: str, unit: str | None = None, assets: Collection[str] = ()) -> pd.Series:
    """From NAME=WEIGHT pairs with commas between, or from a CSV, JSON or Excel file.

    Percentages become shares. `attrs` says whether the weights are `in_money`, and has their
    `currency` and `notes`.

    Args:
        unit: "share", "percent" or "amount"; by default from the signs, the heading and the sizes.
        assets: The panel's names, which tell the right column of names from the others.
    """
    if "=" in source and not os.path.exists(source):
        return _weights(typed_entries(source, "weight"), unit, assets)
    try:
        entries = file_entries(source, assets, ("weight", "amount", "quantity"))
        return _weights(entries, unit, assets)
    except InputError as error:
        raise InputError(f"{source_name(source)}: {error}") from None
