"""`WhatIf`: a book's figures before and after some trades."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgarch.assessment.book.book import Book
from jaxgarch.assessment.figures import AssessmentRequest
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import money_table, paragraphs


@dataclass(frozen=True, eq=False, repr=False)
class WhatIf(Result):
    """A book's figures before and after some trades, in money, on the same scenarios.

    Attributes:
        positions: Each asset's amount `before`, its `trade`, and its amount `after`.
    """

    positions: pd.DataFrame
    currency: str
    notes: tuple[Note, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """`measure`, `tail`, `horizon`, `before`, `after` and `change`."""
        return self._table.copy()

    def _document(self) -> dict[str, object]:
        figures = {"figures": self._table.to_dict("records")}
        return self._attributes("positions", "currency", "notes") | figures

    def _lines(self) -> list[str]:
        return [
            "Risk before and after the trades" + f", in {self.currency}" * bool(self.currency),
            money_table(self._table, ["before", "after", "change"], index=False),
            money_table(self.positions[self.positions.trade != 0], list(self.positions)),
            *paragraphs(self.notes, "Note: "),
        ]


def after_trades(
    book: Book,
    request: AssessmentRequest,
    figures: pd.DataFrame,
    amounts: tuple[pd.Series, pd.Series],
    currency: str,
) -> WhatIf:
    """`figures` are the assessment's, and `amounts` are its positions and the trades."""
    names = amounts[0].index.union(amounts[1].index, sort=False)
    before, trade = (x.reindex(names, fill_value=0.0) for x in amounts)
    after = np.where(figures.estimate.isna(), np.nan, book.estimates(before + trade, request))
    table = figures[["measure", "tail", "horizon"]].assign(
        before=figures.estimate, after=after, change=after - figures.estimate
    )
    positions = pd.DataFrame({"before": before, "trade": trade, "after": before + trade})
    return WhatIf(positions, currency, tuple(book.notes_on(names[len(amounts[0]) :])), table)
