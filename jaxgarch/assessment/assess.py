"""`assess`: the risk figures of a series, of each series of a panel, or of a book."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Unpack, cast, overload

from numpy.typing import ArrayLike

from jaxgarch.assessment.book.holdings import Positions, Prices, Rates
from jaxgarch.assessment.book.result import BookAssessment, book_assessment
from jaxgarch.assessment.result import Assessment, assessment_of, checked_request, is_table
from jaxgarch.defaults import DEFAULT_HORIZONS, DEFAULT_TAILS
from jaxgarch.engine.context import RunOptions
from jaxgarch.fitting.fit_many import Fits, panel_and_model
from jaxgarch.fitting.fit_result import Fit, returns_and_model
from jaxgarch.limits import refuse_options
from jaxgarch.models.model import Model
from jaxgarch.series.panel import Panel


# fmt: off
@overload
def assess(
    returns: ArrayLike | Panel | Fit | Fits, model: Model | None = ..., *, positions: Positions,
    prices: Prices | None = ..., rates: Rates | None = ..., currency: str | None = ...,
    tails: Iterable[float] | float = ..., horizons: Iterable[int] | int = ..., level: float = ...,
    seed: int = ..., **run: Unpack[RunOptions],
) -> BookAssessment: ...
@overload
def assess(
    returns: ArrayLike | Panel | Fit | Fits, model: Model | None = ..., *, positions: None = ...,
    tails: Iterable[float] | float = ..., horizons: Iterable[int] | int = ..., level: float = ...,
    seed: int = ..., **run: Unpack[RunOptions],
) -> Assessment: ...
# fmt: on
def assess(
    returns: ArrayLike | Panel | Fit | Fits,
    model: Model | None = None,
    *,
    positions: Positions | None = None,
    prices: Prices | None = None,
    rates: Rates | None = None,
    currency: str | None = None,
    tails: Iterable[float] | float = DEFAULT_TAILS,
    horizons: Iterable[int] | int = DEFAULT_HORIZONS,
    level: float = 0.95,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> Assessment:
    """Volatility, value at risk and expected shortfall with intervals, and no choices to make.

    It fits GJR with skewed t innovations, and gives the residuals a Pareto tail. Where
    `specification_test` finds that model wrong, the intervals allow for it. With `positions`, each
    asset gets its own GJR fit, and the result is a `BookAssessment`, in money.

    Args:
        returns: A series, or a panel with a column for each series, in which a bad one fails alone.
            A fit gives its returns, and by default its model. A book needs decimal log returns,
            with NaN where an asset has none.
        model: A model to use in place of our pick. It may not read regressors or a measure.
        positions: Each asset's amount of money, which is negative if it is short. Or a table by
            asset, with the columns `amount` or `quantity`, and perhaps `currency`, which is that of
            both the amount and the prices. Repeated names add up. A column `price` values a
            quantity that `prices` does not.
        prices: For quantities: each asset's last price, or a table such as `read_prices` gives.
        rates: For each other currency, a Series of the price of one unit in the book's own.
        currency: The book's own. By default it is the one that has no rate.
        tails: The probabilities of a loss beyond the value at risk.
        horizons: The numbers of periods over which the return is summed.
        level: Each interval's coverage, a multiple of 1 / 200.

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns()
        >>> table = jg.assess(returns, tails=0.01, horizons=1).to_frame()
        >>> table[["measure", "estimate", "lower", "upper"]].round(1)
              measure  estimate  lower  upper
        0  volatility       3.3    2.7    3.5
        1         var       9.0    7.3    9.8
        2          es      11.5    8.8   14.2
    """
    named = model is not None or isinstance(returns, Fit | Fits)
    if is_table(returns):
        data, model, _ = panel_and_model(cast("Panel | Fits", returns), model, None)
    else:
        data, model, _ = returns_and_model(cast("ArrayLike | Fit", returns), model, None)
    given = model if named else None
    request = checked_request(given, tails, horizons, level, seed)
    if positions is not None:
        return book_assessment(data, given, request, positions, prices, rates, currency, run)
    of_a_book = {"prices": prices, "rates": rates, "currency": currency}
    refuse_options("needs positions.", **{name: x is not None for name, x in of_a_book.items()})
    return assessment_of(data, given, request, run)
