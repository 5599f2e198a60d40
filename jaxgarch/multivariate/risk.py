"""A portfolio's volatility, value at risk and expected shortfall, and each asset's part in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES, DEFAULT_PATHS, DEFAULT_TAIL
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.limits import (
    MAX_SIMULATED_VALUES,
    check_horizon,
    check_limit,
    check_probability,
    check_seed,
)
from jaxgarch.multivariate.bootstrap import SCHEME, DCCBootstrap, estimates_of
from jaxgarch.multivariate.futures import Plan, plan_for, simulated
from jaxgarch.multivariate.intervals import interval_table
from jaxgarch.multivariate.naming import Weights, checked_weights, weight_notes
from jaxgarch.multivariate.next_period import Question, next_period
from jaxgarch.multivariate.replicates import Estimates
from jaxgarch.multivariate.result import DCCFit, cautions_of, workings_of
from jaxgarch.multivariate.stages import FIGURES
from jaxgarch.multivariate.workings import Workings
from jaxgarch.notes import Note
from jaxgarch.results.text import table_text
from jaxgarch.risk.losses import checked_paths
from jaxgarch.risk.tails import tail_count
from jaxgarch.risk.value_at_risk import ValueAtRisk, loss_method
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import tail_notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioRisk(ValueAtRisk):
    """A `ValueAtRisk` for the weighted sum of the assets' returns.

    Attributes:
        volatility: The standard deviation of that return over the horizon.
        contributions: Each asset's `weight`, and its part of the `volatility`, `var` and `es`: the
            weight times the figure's derivative in it. The parts add up to the figures.
    """

    volatility: float
    contributions: pd.DataFrame

    def _lines(self) -> list[str]:
        heading, table, *rest = super()._lines()
        parts = self.contributions.sort_values("var", ascending=False, kind="stable")
        shares = f"Volatility {self.volatility:.5g}. Each asset's contribution:"
        return [heading, table, shares, table_text(parts), *rest]


def _totals(plan: Plan, size: int, weights: np.ndarray, numbers: range) -> Outputs:
    return {"parts": simulated(plan, numbers, size)[0].sum(axis=2) * weights}


def _parts_of_paths(parts: np.ndarray, beyond: int) -> np.ndarray:
    """Contributions (assets, 3), from each asset's part of each path's return."""
    total = parts.sum(axis=1)
    if not np.isfinite(total).all():
        raise InputError(
            "Some paths overflowed, because a margin is explosive. Shorten the horizon."
        )
    order, centred = np.argsort(total), total - total.mean()
    # One path's parts are noise, so its neighbours' are averaged and moved to its own total.
    near = parts[order[beyond - 1 - beyond // 2 : beyond + beyond // 2]].mean(axis=0)
    betas = centred @ parts / (centred @ centred)
    at_quantile = near + betas * (total[order[beyond - 1]] - near.sum())
    return np.c_[betas * total.std(), -at_quantile, -parts[order[:beyond]].mean(axis=0)]


def _simulated_parts(
    work: Workings, question: Question, horizon: int, paths: int, seed: int
) -> np.ndarray:
    beyond = tail_count(paths := checked_paths(paths, horizon), question.tail, "paths")
    values = paths * len(work.assets)
    check_limit(f"paths times assets is {values:,}", values, MAX_SIMULATED_VALUES // 10)
    plan = plan_for(
        work,
        len(work.index),
        (horizon, paths),
        question.future,
        seed,
        historical=question.historical,
        remedy="Use fewer paths, a shorter horizon, or the method 'simulation'.",
    )
    task = partial(_totals, plan, size := min(paths, plan.slots), question.weights)
    return _parts_of_paths(map_chunks(task, range(paths), size=size, unit="paths")["parts"], beyond)


def _checked_level(uncertainty: object, level: float | None, one_period: bool) -> float:
    named = isinstance(uncertainty, str) and uncertainty in ("bootstrap", "intervals")
    if not (uncertainty is None or named or isinstance(uncertainty, DCCBootstrap)):
        raise InputError(
            "For a portfolio, uncertainty must be 'bootstrap' or the result of jg.bootstrap(fit), "
            f"not {uncertainty if isinstance(uncertainty, str) else type(uncertainty).__name__!r}."
        )
    if uncertainty is None and level is not None:
        raise InputError("level is a band's coverage, so it needs uncertainty='bootstrap'.")
    if uncertainty is not None and not one_period:
        raise InputError(
            "A portfolio's intervals are for one period, by method='analytic' or 'historical'. "
            "Leave out uncertainty, or the horizon and the method."
        )
    return check_probability("level", 0.95 if level is None else level)


def value_at_risk(
    fit: DCCFit,
    *,
    weights: Weights = None,
    tail: float = DEFAULT_TAIL,
    horizon: int = 1,
    method: str | None = None,
    uncertainty: DCCBootstrap | str | None = None,
    level: float | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> PortfolioRisk:
    """Given a `DCCFit`: the risk of a portfolio, with each asset's contribution.

    Args:
        weights: A mapping or Series, matched by name, or an array in the columns' order. They are
            used as given, and are equal by default.
        method: As for one series. Over one period, "historical" takes the quantile from the
            portfolio's own residuals. Over more it resamples whole rows of the decorrelated ones.
        uncertainty: For one period, "bootstrap", or a `bootstrap` of this fit, which spares the
            refits. Either gives the rows of `intervals`, and makes "historical" the default method.
        tail, horizon, level, paths, seed, regressors: As for one series.
    """
    work, horizon, tail = workings_of(fit), check_horizon(horizon), check_probability("tail", tail)
    held = checked_weights(work.assets, weights)
    method = loss_method(
        horizon, "historical" if method is None and uncertainty is not None else method
    )
    one_period = horizon == 1 and method != "simulation"
    level = _checked_level(uncertainty, level, one_period)
    question = Question(
        held.to_numpy(), tail, method == "historical", work.future(regressors, horizon)
    )
    notes = [*cautions_of(fit), *weight_notes(held), *tail_notes(tail)]
    replicates: int | Estimates = DEFAULT_PANEL_REPLICATES
    if isinstance(uncertainty, DCCBootstrap):
        replicates, seed = estimates_of(uncertainty, fit)
    asked = (question, horizon, method, paths, check_seed(seed), replicates)
    with running(run, ("value_at_risk", work.identity(), *asked)):
        if one_period:
            answer = next_period(work, question)
            parts, notes = answer.parts, answer.notes + notes
        else:
            parts = _simulated_parts(work, question, horizon, paths, seed)
        volatility, var, es = parts.sum(axis=0).tolist()
        result = PortfolioRisk(
            *(var, es, tail, horizon, method, work.index[-1], tuple(notes)),
            volatility=volatility,
            contributions=held.to_frame().join(pd.DataFrame(parts, work.assets, FIGURES)),
        )
        if uncertainty is None:
            return result
        table, more = interval_table(fit, question, answer, level, seed, replicates)
    return with_intervals(result, table, level, more)


def with_intervals(
    risk: PortfolioRisk, table: pd.DataFrame, level: float, notes: Iterable[Note]
) -> PortfolioRisk:
    var, es = ((float(table.lower[name]), float(table.upper[name])) for name in ("var", "es"))
    return replace(
        risk,
        notes=tuple(dict.fromkeys((*risk.notes, *notes))),
        var_interval=var,
        es_interval=es,
        level=level,
        guarantee="approximate",
        source=SCHEME,
    )
