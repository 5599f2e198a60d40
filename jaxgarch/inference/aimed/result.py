"""`Intervals`: one interval for each thing that a user reports."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.labels import last_period_text
from jaxgarch.models.model import Model
from jaxgarch.models.structure import is_scaled
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import note_lines, number, paragraphs, table_text
from jaxgarch.wording import either

if TYPE_CHECKING:
    from collections.abc import Hashable

    from matplotlib.figure import Figure

_SINGLY = (
    "Each interval holds singly, not all at once; {scope} makes a joint statement. The "
    "asymptotic ones are the usual sandwich and delta intervals, for comparison."
)
_ASSUMED = (
    "The rows assume that the model's recursion is right. Where a specification test finds that it "
    "misses leverage, clustering or a break, a note says so, and the intervals for volatility and "
    "losses allow for it."
)
_MEANINGS = {
    "conservative": "covers at least at this level for i.i.d. noise of any law, if the mean and "
    "the presample are the true ones. Estimating them moves coverage slightly.",
    "approximate": "covers at about this level in large samples and in the measured cases, for "
    "i.i.d. noise with a finite variance.",
    "none": "the row has no interval to rely on.",
}
_OF_MIXTURE = (
    "covers at about this level in the measured cases, if the noise follows the model's law."
)


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Result):
    """An interval for each quantity, in the returns' units. Each holds singly.

    Attributes:
        model: The model.
        level: The coverage of each interval.
        tail: The probability of a loss beyond `var`.
        m, seed: The number of trajectories, and the seed of their permutations.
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
    explained = [_SINGLY.format(scope=either("jg.scope", "jaxgarch scope")), _ASSUMED]
    if ahead := [name for name in ("volatility", "var", "es") if name in result.methods]:
        origin = "each series' last" if fit is None else last_period_text(fit.returns.index)
        losses = f" Losses are for a tail of {100 * result.tail:g}%." * (ahead != ["volatility"])
        explained.append(f"{', '.join(ahead)}: for the period after {origin}.{losses}")
    used = set(table.guarantee)
    meanings = _MEANINGS if is_scaled(result.model) else {**_MEANINGS, "approximate": _OF_MIXTURE}
    explained += [f"{name}: {text}" for name, text in meanings.items() if name in used]
    methods = result.methods.groupby(result.methods, sort=False).groups
    listed = "; ".join(f"{', '.join(names)} by {method}" for method, names in methods.items())
    return [
        f"{100 * result.level:g}% intervals: {result.model}",
        table.to_string(float_format=number) if whole else table_text(table),
        *paragraphs([*explained, f"Methods: {listed}."]),
        *note_lines(result.notes, whole),
    ]


def fit_of(result: Intervals) -> Fit | None:
    """The one fit that the intervals are about, which a panel's lack."""
    return result._fit  # noqa: SLF001
