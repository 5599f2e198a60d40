"""`Intervals`: one interval for each thing that a user reports."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.labels import last_period_text
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import note_lines, number, paragraphs, table_text

if TYPE_CHECKING:
    from collections.abc import Hashable

    from matplotlib.figure import Figure

_HOW_TO_READ = (
    "Each interval is for one quantity alone, and the asymptotic ones come from the usual standard "
    "errors. docs/methods/intervals.md explains the guarantees."
)


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Result):
    """An interval for each quantity, in the returns' units. The intervals are not simultaneous.

    All assume the model's variance recursion, with i.i.d. innovations. A "conservative" one covers
    at least at its level, given the true mean and presample. An "approximate" one covers at about
    that level in large samples, if the innovations have a finite variance. "none" marks a row that
    has no interval to rely on.

    Attributes:
        model: The model.
        level: The coverage of each interval.
        tail: The probability of a loss beyond `var`.
        m, seed: The number of orderings of the residuals, and the seed of their permutations.
        methods: How each quantity's interval was made.
        notes: Open ends, rows without an interval, and reasons to doubt the fit.
        status: For a panel, "ok" or why the series has no intervals. Otherwise None.
    """

    model: Model
    level: float
    tail: float
    m: int
    seed: int
    methods: pd.Series
    notes: tuple[Note, ...]
    status: pd.Series | None
    _table: pd.DataFrame
    _fit: Fit | None

    def to_frame(self) -> pd.DataFrame:
        """`estimate`, `lower`, `upper`, `guarantee`, `asymptotic_lower` and `asymptotic_upper`.

        An open end is infinite. For a panel, the rows are (series, quantity).
        """
        return self._table.copy()

    def plot(self, series: "Hashable" = None) -> "Figure":
        """Draw each row's interval beside the asymptotic one, and return the figure.

        A panel is drawn with all its series, or with the one that is named.
        """
        from jaxgarch.plots.intervals import draw_intervals

        table = self._table
        if series is not None:
            if self.status is None or series not in self.status.index:
                raise InputError(f"These intervals have no series {series!r}.")
            table = self._of_series(self.status.index.get_indexer_for([series])[0])
        return draw_intervals(table, f"{100 * self.level:g}% intervals: {self.model}")

    def _of_series(self, row: int) -> pd.DataFrame:
        count = len(self.methods)
        return self._table.iloc[row * count : (row + 1) * count].droplevel(0)

    def _document(self) -> dict[str, object]:
        rows: object = self._table
        if self.status is not None:
            rows = {name: self._of_series(k) for k, name in enumerate(self.status.index)}
        return {
            "model": str(self.model),
            **self._attributes("level", "tail", "m", "seed", "methods", "status", "notes"),
            "intervals": rows,
        }

    def _lines(self) -> list[str]:
        return interval_lines(self, whole=self.status is None)


def interval_lines(result: Intervals, *, whole: bool) -> list[str]:
    """Unless `whole`, a long table and its notes are cut short."""
    table, fit = result.to_frame(), fit_of(result)
    explained = []
    if ahead := [name for name in ("volatility", "var", "es") if name in result.methods]:
        origin = "each series' last" if fit is None else last_period_text(fit.returns.index)
        losses = f" Losses are for the worst {100 * result.tail:g}%." * (ahead != ["volatility"])
        explained.append(f"{', '.join(ahead)}: for the period after {origin}.{losses}")
    if whole:
        table = table.rename_axis([None] * table.index.nlevels)
    return [
        f"{100 * result.level:g}% intervals: {result.model}",
        table.to_string(float_format=number) if whole else table_text(table),
        *paragraphs([*explained, _HOW_TO_READ]),
        *note_lines(result.notes, whole),
    ]


def fit_of(result: Intervals) -> Fit | None:
    """The one fit that the intervals are about, which a panel's lack."""
    return result._fit  # noqa: SLF001
