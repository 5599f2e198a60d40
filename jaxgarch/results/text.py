"""Results as text."""

import html
from collections.abc import Iterable, Sequence
from textwrap import fill, shorten

import pandas as pd

_WIDTH = 96
_MOST_NOTES, _LONGEST_NOTE = 12, 400


def number(value: float) -> str:
    return f"{value:.5g}"


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=number, max_rows=24, min_rows=12)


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
