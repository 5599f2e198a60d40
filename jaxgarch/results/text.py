"""Results as text."""

import html
import math
from collections.abc import Iterable, Sequence
from textwrap import fill, shorten

import pandas as pd

_WIDTH = 96
_MOST_NOTES, _LONGEST_NOTE = 12, 400


def number(value: float) -> str:
    """Five digits, or a large amount in full."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.5g}"


def money(value: float, currency: str = "") -> str:
    """In whole units from 100 on, with cents below that, and with three digits below 1."""
    size = abs(value)
    digits = f"{size:.3g}" if 0 < size < 1 else f"{size:,.{0 if size >= 100 or not size else 2}f}"
    is_symbol = currency[-1:] in "$€£¥₹₩"
    return "-" * bool(value < 0) + (f"{currency}{digits}" if is_symbol else f"{digits} {currency}")


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=number, max_rows=24, min_rows=12)


def money_places(amounts: pd.Series) -> int:
    """None, or cents, or as many as show three digits of a typical amount."""
    sizes = amounts.abs()
    typical = sizes[(sizes > 0) & (sizes < math.inf)].quantile(0.75)
    return max(2, 2 - math.floor(math.log10(typical))) if typical < 100 else 0


def money_table(
    table: pd.DataFrame, amounts: Sequence[str], *, index: bool = True, whole: bool = False
) -> str:
    """The columns of `amounts` all have the same places."""
    places = money_places(table[list(amounts)].stack())
    written = {k: table[k].map(f"{{:z,.{places}f}}".format, na_action="ignore") for k in amounts}
    rows = None if whole else 24
    return table.assign(**written).to_string(
        index=index, index_names=False, float_format=number, na_rep="", max_rows=rows, min_rows=rows
    )


def paragraphs(lines: Iterable[str], prefix: str = "") -> list[str]:
    return [fill(prefix + line, _WIDTH, subsequent_indent="  ") for line in lines]


def note_lines(notes: Sequence[str], whole: bool = False) -> list[str]:
    """Unless `whole`, the many and long notes of a panel are cut short."""
    shown = list(notes) if whole else [shorten(x, _LONGEST_NOTE) for x in notes[:_MOST_NOTES]]
    if left := len(notes) - len(shown):
        shown.append(f"{left:,} more are in `notes`.")
    return paragraphs(shown, "Note: ")


class Text(str):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
