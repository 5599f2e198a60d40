"""`PanelResults`: one call's results for each series of a panel."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import note_lines, number, table_text


@dataclass(frozen=True, eq=False, repr=False)
class PanelResults(Result):
    """A result for each series. `results[name]` is that series' own.

    Attributes:
        status: "ok", or why the series has no result.
        notes: Each ends with the series that it is about.
    """

    _heading: str
    status: pd.Series
    notes: tuple[Note, ...]
    _table: pd.DataFrame
    _summary: pd.DataFrame | None = None
    _parts: tuple[Result | None, ...] = ()

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.status.index)

    def __getitem__(self, name: Hashable) -> Any:
        row = self.status.index.get_loc(name)
        if self.status.iloc[row] != "ok":
            raise InputError(f"{label_text(name)} has no result; {self.status.iloc[row]}")
        return self._of_series(row)

    def _of_series(self, row: int) -> Any:
        return self._parts[row]

    def to_frame(self) -> pd.DataFrame:
        """Every series' rows, in one table whose first label is the series."""
        return self._table.copy()

    def _document(self) -> dict[str, object]:
        names = [x.name for x in fields(self) if not x.name.startswith("_") and x.name != "fits"]
        return {**self._attributes(*names), "rows": self._table.reset_index().to_dict("records")}

    def _lines(self, whole: bool = False) -> list[str]:
        shown = self._table if self._summary is None else self._summary
        text = shown.to_string(float_format=number) if whole else table_text(shown)
        return [self._heading, text, *note_lines(self.notes, whole)]


def whole_text(results: PanelResults) -> str:
    """With no series or note left out, as a command prints it."""
    return "\n".join(results._lines(whole=True))  # noqa: SLF001
