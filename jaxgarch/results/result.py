"""What every result shares: printing, and export to CSV and JSON."""

import html
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.archive import FORMAT_VERSION, replacing

_WIDTH = 96
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def number(value: float) -> str:
    return f"{value:.5g}"


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=number, max_rows=24, min_rows=12)


def paragraphs(lines: Iterable[str], prefix: str = "") -> list[str]:
    return [fill(prefix + line, _WIDTH, subsequent_indent="  ") for line in lines]


def label_text(label: Any) -> str:
    """A date without its midnight, or any other label as it is."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def plain(item: Any) -> Any:
    """`item` in JSON's types, with null for a number that is not finite."""
    if isinstance(item, pd.DataFrame):
        return {
            label_text(key): plain(row)
            for key, row in zip(item.index, item.to_dict("records"), strict=True)
        }
    if isinstance(item, Mapping | pd.Series):
        return {label_text(key): plain(value) for key, value in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist())
    if isinstance(item, list | tuple):
        return [plain(entry) for entry in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if item is None or isinstance(item, bool | int | str) else label_text(item)


def json_text(document: Mapping[str, Any]) -> str:
    return json.dumps(
        {"format_version": FORMAT_VERSION, **plain(document)}, indent=2, allow_nan=False
    )


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_MARKS)
            else cell
        )

    table = table.rename(columns=inert)
    table = table.rename(index=inert) if table.index.dtype.kind == "O" else table
    table = table.rename_axis([inert(name) for name in table.index.names])
    table = table.apply(lambda column: column.map(inert) if column.dtype.kind == "O" else column)
    with replacing(path) as temporary:
        table.to_csv(temporary, index=index)


class Text(str):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class Result(ABC):
    """A result prints as a short table, pickles, and exports to CSV and JSON."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result's main table."""

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...

    @abstractmethod
    def _lines(self) -> list[str]: ...

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types."""
        return plain(self._document())

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON text, which is also written to `path` if one is given."""
        text = json_text(self._document())
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(text + "\n", encoding="utf-8")
        return text

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as CSV."""
        write_csv(self.to_frame(), path)

    def __repr__(self) -> str:
        try:
            return "\n".join(self._lines())
        except Exception as error:
            return f"<{type(self).__name__}, which could not be printed: {error}>"

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


def figures() -> Any:
    """The drawing functions, imported on first use so that matplotlib is too."""
    from jaxgarch.plots import series as figures

    return figures
