"""Intervals for a book's figures, from the assessment of the book's own past return.

That series has intervals that allow for a wrong model, at a cost that does not grow with the number
of assets. The book's figures take their ends in proportion. docs/methods/portfolios.md has more.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.assessment.book.book import Book
from jaxgarch.assessment.book.scenarios import BookFigures, Revaluation, most_lost
from jaxgarch.assessment.figures import AssessmentRequest
from jaxgarch.assessment.result import assessment_of
from jaxgarch.errors import InputError, JaxgarchWarning
from jaxgarch.kernels.book import DECAY
from jaxgarch.notes import Note
from jaxgarch.risk.tails import FEW_IN_TAIL, open_tail_notes, short_tail_notes

# About the relative standard error of one asset's figure, times the root of its number of returns.
_ERRORS = {"volatility": 1.4, "var": 3.0, "es": 4.0}
# A path with this share of the expected shortfall decides it.
_DECISIVE = 0.2


def _tracking_error(book: Book, amounts: pd.Series) -> float:
    """In the log volatility. No length of history removes the error of following correlations.

    It is taken to be the usual change, over a half-life, of the scale that follows them.
    """
    rows = book.places(amounts.index)
    scales = Revaluation(book.market, rows).log_scales(amounts.to_numpy())
    lag = min(round(np.log(0.5) / np.log(DECAY)), len(scales) // 2)
    return float(np.sqrt(np.mean((scales[lag:] - scales[:-lag]) ** 2)))


def relative_ends(
    book: Book, amounts: pd.Series, request: AssessmentRequest, first: BookFigures
) -> pd.DataFrame:
    """Each row's `lower` and `upper` over its estimate, and `status`. `first` is of a horizon."""
    try:
        with warnings.catch_warnings(action="ignore", category=JaxgarchWarning):
            own = assessment_of(book.own_returns(amounts), None, request, {}).to_frame()
    except InputError:
        blank = {"lower": np.nan, "upper": np.nan, "status": "no interval"}
        return pd.DataFrame(blank, range(len(request.rows)))
    ratios = own[["lower", "upper"]].div(own.estimate.where(own.estimate > 0), axis=0)
    # The two models' volatilities are both plausible, so an interval holds either.
    ours = first.figures[0] / amounts.abs().sum()
    rival = own.estimate[0] / ours if ours else 1.0
    least = np.exp(special.ndtri((1 + request.level) / 2) * _tracking_error(book, amounts))
    return pd.DataFrame(
        {
            "lower": ratios.lower.clip(0, min(rival, 1 / least)),
            "upper": ratios.upper.clip(max(rival, least)),
            "status": own.status,
        }
    )


def figure_table(
    book: Book,
    amounts: pd.Series,
    request: AssessmentRequest,
    by_horizon: Sequence[BookFigures],
    ratios: pd.DataFrame,
) -> tuple[pd.DataFrame, list[Note]]:
    """As `Assessment.to_frame` gives it, and the notes on its figures."""
    figures, parts, elasticity = map(np.hstack, zip(*(x[:3] for x in by_horizon), strict=True))
    measures, tails, _ = map(np.array, zip(*request.rows, strict=True))
    count, lengths = len(book.returns), (~np.isnan(book.market.returns[: len(amounts)])).sum(axis=1)
    with np.errstate(all="ignore"):
        # The book's own return fills a late starter's past, and so overstates what is known of it.
        unseen = np.sqrt((1 / lengths - 1 / count) @ (parts / figures) ** 2)
        unseen *= special.ndtri((1 + request.level) / 2) * np.array([_ERRORS[x] for x in measures])
        logs = np.hypot(np.log(ratios[["lower", "upper"]].to_numpy().T), unseen) * [[-1], [1]]
        ends = np.sort(figures * np.exp(logs * np.maximum(elasticity, 1e-3)), axis=0)
    is_loss = measures != "volatility"
    ends[:, is_loss] = np.minimum(ends[:, is_loss], most_lost(amounts.to_numpy()))
    numbers, status, notes = np.c_[figures, ends.T], ratios.status.to_numpy(copy=True), []
    for tail in request.tails:
        if too_short := short_tail_notes(count, request.query(tail, 1)):
            numbers[tails == tail], status[tails == tail] = np.nan, "too few returns"
        upper = numbers[tails == tail, 2].reshape(-1, 2).max(axis=0)
        notes += too_short + open_tail_notes(upper, count, tail)
    if 1 <= (rare := count * min(request.tails)) < FEW_IN_TAIL:
        text = (
            f"Only about {rare:.2g} of the {count:,} dates lie in the worst "
            f"{100 * min(request.tails):g}%, so those losses are rough. Give longer histories."
        )
        notes.append(Note("few_tail_returns", text))
    if any(x.worst_share > _DECISIVE for x in by_horizon) and (amounts < 0).any():
        text = (
            "A short position can lose without limit, and one simulated path gives over "
            f"{_DECISIVE:.0%} of an expected shortfall here. That figure can be far higher than "
            "shown, so rely on the value at risk."
        )
        notes.append(Note("unbounded_loss", text))
    if (status == "no interval").any():
        text = "The book's own past return could not be fitted, so the figures have no intervals."
        notes.append(Note("no_interval", text))
    if np.isin(status, ["widened", "in doubt"]).any():
        text = (
            "A test of the book's own past return finds patterns that its model misses, so the "
            "intervals are wider than they would otherwise be."
        )
        notes.append(Note("widened", text))
    table = pd.DataFrame(request.rows, columns=["measure", "tail", "horizon"])
    columns = dict(zip(("estimate", "lower", "upper"), numbers.T, strict=True))
    return table.assign(**columns, status=status), notes
