"""One table of intervals for a portfolio: the correlation parameters, and its risk."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES, DEFAULT_TAIL
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.inference.bootstrap.intervals import check_enough
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice, check_probability, check_replicates, check_seed
from jaxgarch.multivariate.bootstrap import SCHEME, failure_notes
from jaxgarch.multivariate.ends import bias_notes, parameter_ends, risk_ends
from jaxgarch.multivariate.naming import Weights, checked_weights, weight_notes
from jaxgarch.multivariate.next_period import Answer, Question, next_period
from jaxgarch.multivariate.replicates import Estimates, replicated
from jaxgarch.multivariate.result import DCCFit, cautions_of, workings_of
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.tails import open_tail_notes
from jaxgarch.series.regressors import Regressors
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
            f"volatility, var, es: for the period after {label_text(self.origin)}. "
            f"Losses are for a tail of {100 * self.tail:g}% ({self.method}). Each interval holds "
            f"singly, and comes from a {SCHEME} ({self.replicates:,} replicates)."
        )
        return [
            f"{100 * self.level:g}% intervals",
            table_text(self._table),
            *paragraphs([explained]),
            *paragraphs(self.notes, "Note: "),
        ]


def interval_table(
    fit: DCCFit,
    question: Question,
    answer: Answer,
    level: float,
    seed: int,
    replicates: int | Estimates,
) -> tuple[pd.DataFrame, list[Note]]:
    """The table and its notes, from so many new replicates or from known ones."""
    work = workings_of(fit)
    known = replicates if isinstance(replicates, Estimates) else None
    count = len(replicates.status) if isinstance(replicates, Estimates) else replicates
    check_enough(count, (1 - level) / 2)
    found, figures = replicated(work, count, seed, question, known)
    usable = (found.status == CONVERGED) & np.isfinite(figures).all(axis=1)
    params = fit.params[work.recipe.free_names]
    draws = pd.DataFrame(found.point[usable], columns=NAMES)[params.index]
    risk = risk_ends(question, answer, figures[usable], level)
    table = pd.concat([parameter_ends(params, draws, level), risk])
    table.insert(0, "estimate", [*params, *answer.parts.sum(axis=0)])
    open_ends = open_tail_notes(risk.upper[["var", "es"]], fit.nobs, question.tail)
    return table, failure_notes(~usable) + bias_notes(table) + open_ends


def intervals(
    fit: DCCFit,
    *,
    weights: Weights = None,
    level: float = 0.95,
    tail: float = DEFAULT_TAIL,
    method: str = "historical",
    replicates: int = DEFAULT_PANEL_REPLICATES,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> PortfolioIntervals:
    """Given a `DCCFit`: intervals for a, b, g and nu, and a portfolio's volatility, VaR and ES.

    They come from `bootstrap`, and are approximate.

    Args:
        method: "historical" assumes no law for the noise, and "analytic" takes the fitted one.
        weights, regressors: As in `value_at_risk`.
    """
    work, level = workings_of(fit), check_probability("level", level)
    held, tail = checked_weights(work.assets, weights), check_probability("tail", tail)
    check_choice("method", method, ("analytic", "historical"))
    count, seed = check_replicates(replicates, 2), check_seed(seed)
    question = Question(held.to_numpy(), tail, method == "historical", work.future(regressors, 1))
    notes = [*cautions_of(fit), *weight_notes(held), *tail_notes(tail)]
    with running(run, ("intervals", work.identity(), question, count, seed)):
        answer = next_period(work, question)
        table, more = interval_table(fit, question, answer, level, seed, count)
    notes += answer.notes + more
    return PortfolioIntervals(
        level, tail, method, count, seed, held, work.index[-1], tuple(notes), table
    )
