"""A portfolio's risk in the period after the last, which needs no simulation."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.multivariate.stages import law_tails, portfolio_of
from jaxgarch.multivariate.workings import Workings
from jaxgarch.notes import Note
from jaxgarch.risk.tails import fitted_tails
from jaxgarch.series.regressors import Columns
from jaxgarch.wording import option

# The law is said to be contradicted if so many violations would be rarer than this under it.
_UNLIKELY = 0.02


class Question(NamedTuple):
    weights: np.ndarray
    tail: float
    historical: bool
    future: Columns | None


class Answer(NamedTuple):
    """`parts` are the contributions (assets, 3) to the `FIGURES`; `residuals` the portfolio's."""

    parts: np.ndarray
    residuals: np.ndarray
    notes: list[Note]


def next_period(work: Workings, question: Question) -> Answer:
    recipe, periods, weights = work.recipe, len(work.index), question.weights
    margins = work.through_next(question.future)
    portfolio = portfolio_of(recipe, work.dynamics, margins, weights)
    residuals, notes = portfolio.residuals[0, work.counted], []
    if question.historical:
        length = np.array([periods])
        tails = fitted_tails(portfolio.residuals, recipe.model.hold_back, length, question.tail)[0]
    else:
        tails = law_tails(recipe, work.point[None], question.tail)[0]
        count = int((residuals < tails[0]).sum())
        if count and special.bdtrc(count - 1, len(residuals), question.tail) < _UNLIKELY:
            notes.append(
                Note(
                    "law_contradicted",
                    f"The residuals contradict the {recipe.dist} law: the portfolio passed its "
                    f"value at risk {count} times in the sample, where "
                    f"{question.tail * len(residuals):.0f} were expected. Use "
                    f"{option('method', 'historical')}.",
                )
            )
    exposure = weights * margins.volatility[0, periods]
    variance = exposure * (work.correlation_at(periods) @ exposure)
    volatility = variance / np.sqrt(variance.sum())
    losses = -(weights * margins.mean[0, periods])[:, None] - np.outer(volatility, tails)
    return Answer(np.c_[volatility, losses], residuals, notes)
