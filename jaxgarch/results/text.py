"""Results as text."""

import html
from collections.abc import Iterable
from textwrap import fill

import pandas as pd

_WIDTH = 96


def number(value: float) -> str:
    return f"{value:.5g}"


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=number, max_rows=24, min_rows=12)


def paragraphs(lines: Iterable[str], prefix: str = "") -> list[str]:
    return [fill(prefix + line, _WIDTH, subsequent_indent="  ") for line in lines]


class Text(str):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
