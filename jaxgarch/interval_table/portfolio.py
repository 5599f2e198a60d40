"""One table of intervals for a portfolio: the correlation parameters, and its risk."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from jaxgarch.defaults import ONE_PERIOD_METHODS
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.inference.bootstrap.of_panel import SCHEME
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice, check_replicates
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.portfolio import PortfolioPredictive
from jaxgarch.risk.tails import RiskQuery
from jaxgarch.series.slips import tail_notes


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioIntervals(Result):
    """Approximate intervals for the correlation parameters and a portfolio's risk.

    Attributes:
        level: The coverage of each interval.
        tail, method: The probability of a loss beyond `var`, and where its quantile comes from.
        replicates, seed: The bootstrap's.
        weights: The portfolio.
        origin: The label of the last observation. The risk is that of the next period.
    """

    level: float
    tail: float
    method: str
    replicates: int
    seed: int
    weights: pd.Series
    origin: Hashable
    notes: tuple[Note, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """`estimate`, `lower`, `upper` and `guarantee`. An open end is infinite."""
        return self._table.copy()

    def _document(self) -> dict[str, object]:
        names = ("level", "tail", "method", "replicates", "seed", "weights", "origin", "notes")
        return {**self._attributes(*names), "intervals": self._table}

    def _lines(self) -> list[str]:
        explained = (
            f"volatility, var, es: for the period after {label_text(self.origin)}. Losses are for "
            f"the worst {100 * self.tail:g}% ({self.method}). Each interval is for one quantity "
            f"alone, and comes from a {SCHEME} ({self.replicates:,} replicates)."
        )
        return [
            f"{100 * self.level:g}% intervals",
            table_text(self._table),
            *paragraphs([explained]),
            *paragraphs(self.notes, "Note: "),
        ]


def portfolio_intervals(
    source: PortfolioPredictive, query: RiskQuery, level: float, replicates: int, run: RunOptions
) -> PortfolioIntervals:
    check_choice("method", query.method, ONE_PERIOD_METHODS)
    losses, count = source.losses(query), check_replicates(replicates, 2)
    with running(run, ("intervals", *source.identity(), losses.identity(), count, query.seed)):
        table, more = losses.intervals(level, query.seed, count)
        notes = (*source.notes, *tail_notes(query.tail), *losses.law_notes(), *more)
    asked = (level, query.tail, query.method, count, query.seed)
    return PortfolioIntervals(*asked, source.weights, source.index[-1], notes, table)
