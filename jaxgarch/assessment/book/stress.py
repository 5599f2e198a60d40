"""What a book gains or loses if some assets move and the rest follow, or if past dates recur."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxgarch.assessment.book.book import Book
from jaxgarch.errors import InputError
from jaxgarch.kernels.book import DECAY, LARGEST_NEWS, NEWS_WEIGHT
from jaxgarch.labels import label_text, listing
from jaxgarch.multivariate.data.labels import asset_places
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import money, money_table, paragraphs
from jaxgarch.series.arrays import as_floats

Shocks: TypeAlias = (
    Mapping[Hashable, float] | pd.Series | tuple[Hashable, Hashable] | slice | Hashable
)
# Each further mover shrinks the regression by this much, lest alike movers give wild slopes.
_RIDGE = 1 / 250
_LARGEST_RISE = 10


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Result):
    """A book's profit in one scenario. It says nothing of how likely that is.

    Attributes:
        scenario: The moves, or the dates that are replayed.
    """

    scenario: str
    currency: str
    notes: tuple[Note, ...]
    _table: pd.DataFrame

    @property
    def profit(self) -> float:
        """In money. A loss is negative."""
        return float(self._table.profit.sum())

    def to_frame(self) -> pd.DataFrame:
        """Each position's `amount`, the `move` of its price as a share, and its `profit`.

        `source` says whether the move was "given", "replayed", or "follows" from the others'.
        """
        return self._table.copy()

    def _document(self) -> dict[str, object]:
        return {**self._attributes("scenario", "profit", "currency", "notes")} | {
            "positions": self._table
        }

    def _lines(self) -> list[str]:
        outcome = "loss" if self.profit < 0 else "gain"
        table = self._table.sort_values("profit", kind="stable")
        return [
            f"{self.scenario}: a {outcome} of {money(abs(self.profit), self.currency).strip()}",
            money_table(table.assign(move=table.move.map("{:+.1%}".format)), ["amount", "profit"]),
            *paragraphs(self.notes, "Note: "),
        ]


def _following(book: Book, movers: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Every asset's expected log return, given the movers', at today's covariances."""
    market = book.market
    z = market.residuals.clip(-LARGEST_NEWS, LARGEST_NEWS)
    weights = NEWS_WEIGHT * DECAY ** np.arange(z.shape[1])[::-1]
    weights[: market.fitted] += (1 - weights.sum()) / market.fitted
    z = z * np.sqrt(weights) / np.sqrt(z**2 @ weights)[:, None]
    correlations, volatility = z @ z[movers].T, market.one_step.volatility[:, -1]
    own = correlations[movers] + _RIDGE * (len(movers) - 1) * np.eye(len(movers))
    expected = volatility * (correlations @ np.linalg.solve(own, logs / volatility[movers]))
    expected[movers] = logs
    return expected


def _given(book: Book, shocks: Mapping[Hashable, float]) -> tuple[str, np.ndarray, np.ndarray]:
    if not shocks:
        raise InputError("The shocks are empty. Give a move, as in {'AAPL': -0.2}.")
    for name in (name for name in shocks if name in book.calendar.faults):
        raise InputError(f"{label_text(name)} cannot be moved. {book.calendar.faults[name]}")
    movers = asset_places(book.returns.columns, shocks, "The stress")
    moves = as_floats("The shocks", list(shocks.values()))
    for name, move in zip(shocks, moves, strict=True):
        if not -1 < move < _LARGEST_RISE:
            raise InputError(
                f"The move of {label_text(name)} is {move:g}, but must be a share of its price "
                f"above -1 and below {_LARGEST_RISE}. Write a fall of 20% as -0.2."
            )
    named = (f"{label_text(k)} {100 * x:+.4g}%" for k, x in zip(shocks, moves, strict=True))
    return listing(named), movers, np.log1p(moves)


def _rows(index: pd.Index, dates: Shocks) -> slice:
    if isinstance(dates, slice):
        dates = (dates.start, dates.stop)
    ends = tuple(dates) if isinstance(dates, tuple | list) else (dates, dates)
    if isinstance(index, pd.DatetimeIndex):
        # As text, a day or a month stands for all its rows.
        ends = tuple(None if x is None else label_text(x) for x in ends)
    try:
        rows = range(len(index))[index.slice_indexer(*ends)] if len(ends) == 2 else range(0)
    except (KeyError, TypeError, ValueError):
        rows = range(0)
    if not rows or dates is None:
        raise InputError(
            f"The returns have no date at {dates!r}. They run from {label_text(index[0])} to "
            f"{label_text(index[-1])}. Give one date, a first and a last date, or some assets' "
            "moves."
        )
    return slice(rows.start, rows.stop)


def _replayed(book: Book, dates: Shocks) -> tuple[str, np.ndarray, np.ndarray]:
    """An asset that is not held may reach further back than the book, and lead it there."""
    returns = book.converted.iloc[:, book.converted.columns.get_indexer(book.returns.columns)]
    rows, values = _rows(returns.index, dates), returns.to_numpy()
    present = ~np.isnan(values)
    spanned = present[: rows.start + 1].any(axis=0) & present[rows.stop - 1 :].any(axis=0)
    first, last = (label_text(returns.index[k]) for k in (rows.start, rows.stop - 1))
    span = first if first == last else f"{first} to {last}"
    if not len(movers := np.flatnonzero(spanned & present[rows].any(axis=0))):
        raise InputError(f"No asset has returns for the whole of {span}. Choose other dates.")
    return f"Replay of {span}", movers, np.nansum(values[rows][:, movers], axis=0)


def stressed(book: Book, amounts: pd.Series, currency: str, shocks: Shocks) -> Stress:
    if isinstance(shocks, Mapping | pd.Series):
        kind, (scenario, movers, logs) = "given", _given(book, dict(shocks.items()))
    else:
        kind, (scenario, movers, logs) = "replayed", _replayed(book, shocks)
    held = book.places(amounts.index)
    moves, follows = np.expm1(_following(book, movers, logs)[held]), ~np.isin(held, movers)
    source = np.where(follows, "follows", kind)
    table = amounts.to_frame().assign(move=moves, profit=amounts * moves, source=source)
    text = (
        f"Those dates have no prices for {listing(amounts.index[follows])}. Each follows the other "
        "assets at today's volatilities and correlations."
    )
    notes = [Note("method", text)] if follows.any() and kind == "replayed" else []
    return Stress(scenario, currency, tuple(notes), table)


def worst_replays(book: Book, amounts: pd.Series, currency: str, spans: list[int]) -> list[Stress]:
    """For each number of periods, the dates on which these amounts would have lost the most."""
    sums = np.nan_to_num(book.market.returns[book.places(amounts.index)]).cumsum(axis=1)
    sums, dates, stresses = np.pad(sums, ((0, 0), (1, 0))), book.returns.index, []
    for span in (x for x in spans if x <= len(dates)):
        first = int((amounts.to_numpy() @ np.expm1(sums[:, span:] - sums[:, :-span])).argmin())
        stresses.append(stressed(book, amounts, currency, (dates[first], dates[first + span - 1])))
    return stresses
