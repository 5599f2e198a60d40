"""`BookAssessment`: the risk of a book of positions in money, and the questions that it answers."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.assessment.backtests import PastResults, past_results
from jaxgarch.assessment.book import holdings
from jaxgarch.assessment.book.book import Book, count_until, fitted_margins, prepared
from jaxgarch.assessment.book.calendar import book_frame, up_to_last_price
from jaxgarch.assessment.book.history import BookBacktest, BookWindows, book_rolling
from jaxgarch.assessment.book.holdings import Currencies, Positions, Prices, Rates
from jaxgarch.assessment.book.intervals import figure_table, relative_ends
from jaxgarch.assessment.book.new_rows import with_new_rows
from jaxgarch.assessment.book.stress import Shocks, Stress, stressed, worst_replays
from jaxgarch.assessment.book.what_if import WhatIf, after_trades
from jaxgarch.assessment.figures import AssessmentRequest
from jaxgarch.assessment.recipe import METHOD, NORMAL_GJR
from jaxgarch.assessment.result import HOW_TO_READ, Assessment
from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, JaxgarchWarning
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.labels import confidence, label_text, last_period_text
from jaxgarch.limits import check_horizon, check_probability
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.text import money, money_table, note_lines, paragraphs
from jaxgarch.risk.rolling import Rolling
from jaxgarch.risk.tails import FIGURES
from jaxgarch.series.panel import Panel
from jaxgarch.series.slips import tail_notes

_KEYS = ["measure", "tail", "horizon"]
# The backtests refit about as often.
_DATES_BETWEEN_FITS = 63
# A traded book keeps its intervals' proportions if its past return is still so like the old one's.
_ALIKE = 0.95


class _Valuation(NamedTuple):
    """The user's returns and last prices, in each asset's own currency, and the amounts."""

    returns: pd.DataFrame
    currencies: Currencies
    prices: Mapping[Hashable, float]
    amounts: pd.Series
    notes: list[Note]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BookAssessment(Assessment):
    """An `Assessment` of a book of positions. Every figure is an amount of money.

    `returns` are as they were given, and `model` is each asset's own.

    The book's dates are those on which any asset has a price. An asset with under 100 returns, or a
    failed fit, takes a typical stock's dynamics, and one with under 20 is refused. Dates on which a
    price stands still count as missing. Notes report all of these, and stale prices too.

    Attributes:
        positions: Each asset's amount in the book's currency, which is negative if it is short.
        currency: The book's own, or "" if it was not named.
        rates: The price of each other currency in the book's own, by date.
        histories: Each asset's `first` and `last` date, its number of `returns`, its `volatility`
            for the next period, and its fit's `status`.
        change: After `update`, each figure `before`, the parts of its change that come from the
            `markets` and from the `positions`, and the figure `after`. Otherwise None.
    """

    positions: pd.Series
    currency: str
    rates: Mapping[str, pd.Series]
    histories: pd.DataFrame
    change: pd.DataFrame | None
    _origin: Hashable
    _foreign: Mapping[Hashable, str]
    _prices: Mapping[Hashable, float]
    _margins: pd.DataFrame
    _fitted_until: Hashable
    _ratios: pd.DataFrame
    _parts: np.ndarray

    @property
    def fit(self) -> Fit:
        """A book has none, so this raises an error."""
        raise InputError("A book has no single fit. `histories` describes each asset's.")

    @property
    def contributions(self) -> pd.DataFrame:
        """`contributions_at` the first tail and the first horizon."""
        return self.contributions_at()

    def contributions_at(
        self, *, tail: float | None = None, horizon: int | None = None
    ) -> pd.DataFrame:
        """Each position's `amount`, and its part of the `volatility`, the `var` and the `es`.

        A part is the amount times the figure's derivative in it, so the parts add up to the figure.
        """
        tail = self.tails[0] if tail is None else tail
        horizon = self.horizons[0] if horizon is None else horizon
        if tail not in self.tails or horizon not in self.horizons:
            raise InputError(
                f"This assessment has the tails {self.tails} and the horizons {self.horizons}. "
                "Choose among those, or assess the book again."
            )
        table = self._table
        rows = (table.horizon == horizon) & (table["tail"].isna() | (table["tail"] == tail))
        parts = np.where(table.estimate[rows].isna(), np.nan, self._parts[:, rows])
        return self.positions.to_frame().assign(**dict(zip(FIGURES, parts.T, strict=True)))

    @property
    def _currencies(self) -> Currencies:
        return Currencies(self.currency, self._foreign, self.rates)

    @cached_property
    def _book(self) -> Book:
        held = self.positions.index
        with warnings.catch_warnings(action="ignore", category=JaxgarchWarning):
            returns = prepared(self.returns, self._currencies, held, {})
        return Book(*returns, held, self.model, self._margins, self._fitted_until)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_book"}

    def what_if(self, trades: Positions, **run: Unpack[RunOptions]) -> WhatIf:
        """The figures before and after these trades. Nothing is refitted.

        Args:
            trades: What is bought, or sold if negative, given as `positions` are. An amount that
                names no currency is in the book's own. Any column of the returns may be traded.
        """
        table, book = holdings.position_table(trades, "trades"), self._book
        book.places(table.index)
        changes = holdings.traded_amounts(table, self._prices, self._currencies, self.returns.index)
        with running({**run, "checkpoint": None}):
            amounts = (self.positions, changes)
            return after_trades(book, self._request, self._table, amounts, self.currency)

    def stress(self, shocks: Shocks) -> Stress:
        """The book's profit if some assets move and the others follow, or if past dates recur.

        Args:
            shocks: Some assets' or currencies' moves, as shares of their prices in the book's
                currency, such as `{"AAPL": -0.2}`. Each other asset makes its expected move, given
                those. Or else a date or a month, or a pair of the first and the last date.
        """
        with running():
            return stressed(self._book, self.positions, self.currency, shocks)

    def _windows(self, tails: Iterable[float]) -> BookWindows:
        returns, amounts = self._book.held_returns, self.positions.to_numpy()
        return BookWindows(returns, amounts, self._given, 0, 1, True, tuple(tails), self.seed)

    def history(
        self,
        window: int = 1000,
        step: int = 20,
        tail: float = DEFAULT_TAIL,
        horizon: int = 1,
        *,
        expanding: bool = False,
        **run: Unpack[RunOptions],
    ) -> Rolling:
        """What the same method would have forecast for today's amounts, on each past date.

        The column `return` holds the profit that came, and `params` has every asset's parameters.
        """
        asked: dict[str, Any] = {"window": window, "step": step, "horizon": check_horizon(horizon)}
        windows = self._windows([check_probability("tail", tail)])
        with running(run, ("book history", *self._identity(), asked, tail, expanding)):
            return book_rolling(replace(windows, expanding=bool(expanding), **asked))

    def _identity(self) -> tuple[object, ...]:
        return self._book.returns, self.positions, self._given, *self._request[:3], self.seed

    def _past(self, run: RunOptions) -> list[PastResults | None]:
        with running(run, ("book backtests", *self._identity())):
            refitting = partial(BookBacktest, self._windows(self.tails))
            return [past_results(refitting, len(self._book.returns), self._request)]

    def _sheets(self, past: list[PastResults | None]) -> dict[str, pd.DataFrame]:
        return book_sheets(self, super()._sheets(past), usual_stresses(self))

    def update(
        self,
        returns: ArrayLike | Panel,
        *,
        positions: Positions | None = None,
        prices: Prices | None = None,
        rates: Rates | None = None,
        **run: Unpack[RunOptions],
    ) -> BookAssessment:
        """The next assessment, whose `change` splits each figure's move by its cause.

        The new returns are filtered in. The assets are refitted only when 63 dates have passed.

        The assets are refitted only when 63 dates have passed or one of them is new.

        Args:
            returns: The new rows. Rows with dates may begin earlier, and repeat the saved ones.
            positions: The book as it now stands. By default it is the same holdings, whose amounts
                have moved with their prices.
            prices: By default the saved ones, moved by the new returns.
            rates: The newer exchange rates, if the book has any.
        """
        table = None if positions is None else holdings.position_table(positions)
        needed = self.positions.index if table is None else table.index
        longer, notes = with_new_rows(self.returns, returns, needed)
        longer = up_to_last_price(longer, self.positions.index.append(needed))
        currencies = holdings.with_newer_rates(self._currencies, holdings.checked_rates(rates))
        moved = np.exp(longer.sum() - self.returns.sum())
        last = {name: x * moved.get(name, 1.0) for name, x in self._prices.items()}
        read = holdings.last_prices(prices, longer.index)
        pairs = np.array([[x.get(name, np.nan) for name in needed] for x in (read, last)])
        notes += holdings.unit_notes(needed, pairs[0], pairs[1], "saved price", "its new prices")
        last |= read
        with running({**run, "checkpoint": None}):
            now = _Valuation(longer, currencies, last, self.positions, notes)
            if table is not None:
                return self._traded(now, table)
            book = self._continued(longer, currencies, self.positions.index)
            notes += [note for note in self.notes if note.code == "weights_left_out"]
            return self._next(book, now._replace(amounts=self._drifted(book)))

    def _drifted(self, book: Book) -> pd.Series:
        """What the same holdings are worth at a later book's prices."""
        later, earlier = (
            np.nansum(x.to_numpy(), axis=0)[x.columns.get_indexer(self.positions.index)]
            for x in (book.converted, self._book.converted)
        )
        return self.positions * np.exp(later - earlier)

    def _continued(self, returns: pd.DataFrame, currencies: Currencies, held: pd.Index) -> Book:
        converted, calendar = prepared(returns, currencies, held, {})
        dates, margins, until = calendar.returns.index, self._margins, self._fitted_until
        since = len(dates) - count_until(dates, until)
        is_new = not held.isin(margins.index).all() or currencies.foreign != self._foreign
        if is_new or since >= _DATES_BETWEEN_FITS:
            margins, until = fitted_margins(self._given, calendar.returns), dates[-1]
        return Book(converted, calendar, held, self.model, margins, until)

    def _traded(self, now: _Valuation, table: pd.DataFrame) -> BookAssessment:
        currencies = holdings.with_positions(now.currencies, table)
        held = table.index.unique().rename("asset")
        book = unchanged = self._continued(now.returns, currencies, held)
        amounts, notes = holdings.amounts_of(table, now.prices, currencies, now.returns.index)
        holdings.check_not_empty(amounts)
        if not amounts.index.equals(self.positions.index) or currencies.foreign != self._foreign:
            # What has been sold needs no warning.
            with warnings.catch_warnings(action="ignore", category=JaxgarchWarning):
                unchanged = self._continued(now.returns, now.currencies, self.positions.index)
        drifted = self._drifted(unchanged)
        old, new = unchanged.own_returns(drifted), book.own_returns(amounts)
        alike = len(old) == len(new) and old @ new > _ALIKE * np.sqrt((old @ old) * (new @ new))
        traded = now._replace(currencies=currencies, amounts=amounts, notes=now.notes + notes)
        return self._next(book, traded, unchanged.estimates(drifted, self._request), alike)

    def _next(
        self, book: Book, now: _Valuation, untraded: np.ndarray | None = None, alike: bool = True
    ) -> BookAssessment:
        ratios = None
        if book.margins is self._margins:
            text = (
                f"The assets were last fitted at {label_text(self._fitted_until)}, and later "
                "returns were filtered in."
            )
            now = now._replace(notes=[*now.notes, Note("updated", text)])
            ratios = self._ratios if alike else None
        return _assessed(book, now, self._given, self._request, ratios, (self, untraded))

    def _document(self) -> dict[str, object]:
        change = None if self.change is None else self.change.to_dict("records")
        return {
            **super()._document(),
            "origin": self._origin,
            **self._attributes("currency", "positions", "histories"),
            "contributions": all_contributions(self).to_dict("records"),
            "change": change,
        }

    def _lines(self) -> list[str]:
        return book_lines(self, whole=False)


def origin_text(result: BookAssessment) -> str:
    """The date of the figures."""
    is_counted = isinstance(result.returns.index, pd.RangeIndex)
    return last_period_text(result.returns.index) if is_counted else label_text(result._origin)  # noqa: SLF001


def with_notes(result: BookAssessment, notes: Iterable[Note]) -> BookAssessment:
    noted = replace(result, notes=tuple(dict.fromkeys((*notes, *result.notes))))
    vars(noted)["_book"] = result._book  # noqa: SLF001
    return noted


def all_contributions(result: BookAssessment) -> pd.DataFrame:
    """A row for each asset, tail and horizon."""
    keys = [(tail, horizon) for horizon in result.horizons for tail in result.tails]
    tables = {key: result.contributions_at(tail=key[0], horizon=key[1]) for key in keys}
    return pd.concat(tables, names=["tail", "horizon"]).reset_index()


def usual_stresses(result: BookAssessment) -> list[Stress]:
    """The book's worst past stretch of each horizon."""
    with running():
        book = result._book  # noqa: SLF001
        return worst_replays(book, result.positions, result.currency, list(result.horizons))


def book_sheets(
    result: BookAssessment,
    common: Mapping[str, pd.DataFrame],
    stresses: Iterable[Stress],
    trades: WhatIf | None = None,
) -> dict[str, pd.DataFrame]:
    """The `common` sheets of any assessment, with a book's own after the figures."""
    sheets = {"Figures": common["Figures"]}
    if result.change is not None:
        sheets["Change"] = result.change
    sheets["Positions"] = result.positions.to_frame().join(result.histories).reset_index()
    sheets["Contributions"] = all_contributions(result)
    if trades is not None:
        sheets["What if"] = trades.to_frame()
    if scenarios := {x.scenario: x.to_frame() for x in stresses}:
        table = pd.concat(scenarios, names=["scenario"]).reset_index()
        sheets["Stresses"] = table.groupby("scenario", sort=False).profit.sum().reset_index()
        sheets["Stresses by position"] = table
    return sheets | dict(common)


def book_lines(result: BookAssessment, *, whole: bool) -> list[str]:
    """Unless `whole`, a long book and its notes are cut short."""
    amounts, unit = result.positions, f" in {result.currency}" * bool(result.currency)
    long, short = (money(x.sum()).strip() for x in (amounts.clip(0), (-amounts).clip(0)))
    parts = result.contributions.sort_values("var", ascending=False, kind="stable")
    lines = [
        f"Risk{unit} after {origin_text(result)}, with {100 * result.level:g}% intervals",
        f"{len(amounts):,} position{'s' * (len(amounts) > 1)}: {long} long, {short} short",
        money_table(result.to_frame(), ["estimate", "lower", "upper"], index=False, whole=True),
    ]
    if result.change is not None:
        table = money_table(result.change, list(result.change)[3:], index=False, whole=True)
        lines += ["", "Change since the last assessment", table]
    return [
        *lines,
        "",
        f"Each position's contribution, at {confidence(result.tails[0])} and a horizon of "
        f"{result.horizons[0]}",
        money_table(parts, list(parts), whole=whole),
        *paragraphs([HOW_TO_READ]),
        *note_lines(result.notes, whole),
    ]


def _assessed(
    book: Book,
    now: _Valuation,
    model: Model | None,
    request: AssessmentRequest,
    ratios: pd.DataFrame | None = None,
    earlier: tuple[BookAssessment, np.ndarray | None] | None = None,
) -> BookAssessment:
    """`earlier` is the last assessment, and what its holdings would now give if any were traded."""
    amounts, change = now.amounts, None
    notes = [note for tail in request.tails for note in tail_notes(tail)]
    notes += [*book.notes(), *now.notes, *holdings.rate_notes(now.currencies, now.returns.index)]
    by_horizon = book.figures(amounts, request)
    ratios = relative_ends(book, amounts, request, by_horizon[0]) if ratios is None else ratios
    table, more = figure_table(book, amounts, request, by_horizon, ratios)
    if earlier is not None:
        before, after = earlier[0].to_frame().estimate, table.estimate
        untraded = after if earlier[1] is None else earlier[1]
        change = table[_KEYS].assign(
            before=before, markets=untraded - before, positions=after - untraded, after=after
        )
    asked = (request.tails, request.horizons, request.level, request.seed)
    result = BookAssessment(
        *(now.returns, book.model, METHOD, *asked, (*notes, *more)),  # type: ignore[arg-type]
        *(None, model is not None, (), (), table),
        positions=amounts,
        currency=now.currencies.own,
        histories=book.histories(),
        change=change,
        _origin=book.returns.index[-1],
        _foreign=now.currencies.foreign,
        rates=now.currencies.rates,
        _prices=now.prices,
        _margins=book.margins,
        _fitted_until=book.fitted_until,
        _ratios=ratios,
        _parts=np.hstack([x.contributions for x in by_horizon]),
    )
    vars(result)["_book"] = book
    return result


def book_assessment(
    returns: Panel,
    model: Model | None,
    request: AssessmentRequest,
    positions: Positions,
    prices: Prices | None,
    rates: Rates | None,
    currency: str | None,
    run: RunOptions,
) -> BookAssessment:
    table, (frame, faults) = holdings.position_table(positions), book_frame(returns)
    currencies = holdings.currencies_of(table, holdings.checked_rates(rates), currency)
    held = table.index.unique().rename("asset")
    frame = up_to_last_price(frame, held)
    converted, calendar = prepared(frame, currencies, held, faults)
    last = holdings.last_prices(prices, frame.index)
    amounts, notes = holdings.amounts_of(table, last, currencies, frame.index)
    holdings.check_not_empty(amounts)
    with running(run, ("assess", calendar.returns, amounts, model, *request[:3], request.seed)):
        margins, until = fitted_margins(model, calendar.returns), calendar.returns.index[-1]
        book = Book(converted, calendar, held, model or NORMAL_GJR, margins, until)
        return _assessed(book, _Valuation(frame, currencies, last, amounts, notes), model, request)
