"""`Result`: the base of every result."""

import os
from abc import ABC, abstractmethod
from typing import Any, cast

import pandas as pd

from jaxgarch.engine.outputs import replacing
from jaxgarch.notes import Note, details
from jaxgarch.results.export import json_text, plain
from jaxgarch.results.tables import write_table
from jaxgarch.results.text import Text


class Result(ABC):
    """A result prints as a short table, pickles, and exports to CSV and JSON."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result's main table."""

    @abstractmethod
    def _document(self) -> dict[str, object]: ...

    @abstractmethod
    def _lines(self) -> list[str]: ...

    def _attributes(self, *names: str) -> dict[str, object]:
        return {name: getattr(self, name) for name in names}

    def _document_with_codes(self) -> dict[str, object]:
        document = self._document()
        if "notes" in document:
            document["note_details"] = details(cast("tuple[Note, ...]", document["notes"]))
        return document

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types."""
        return plain(self._document_with_codes())

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON text, which is also written to `path` if one is given."""
        text = json_text(self._document_with_codes())
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(text + "\n", encoding="utf-8")
        return text

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as CSV, or as an Excel workbook if the name ends in .xlsx."""
        write_table(self.to_frame(), path)

    def __repr__(self) -> str:
        try:
            return "\n".join(self._lines())
        except Exception as error:
            return f"<{type(self).__name__}, which could not be printed: {error}>"

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
