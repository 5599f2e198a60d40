"""`intervals`: one table for a fit, or for a panel's fits as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Unpack, overload

import numpy as np
import pandas as pd

from jaxgarch.defaults import (
    DEFAULT_AIMED_M,
    DEFAULT_PANEL_REPLICATES,
    DEFAULT_TAIL,
    RESIDUAL_METHODS,
)
from jaxgarch.engine.checkpoint import Outputs, packed_notes, unpacked_notes
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.fitting.each_series import by_length, notes_with_failures, series_names
from jaxgarch.fitting.fit_many import Fits, usable_fits
from jaxgarch.fitting.fit_result import Fit, evaluation_of, fit_identity
from jaxgarch.inference.aimed.aims import (
    UNTESTABLE,
    aimed_test,
    function_aims,
    is_scale_free,
    search_slots,
    standard_search,
)
from jaxgarch.inference.aimed.result import Intervals
from jaxgarch.inference.aimed.statistic import AimedTest
from jaxgarch.inference.specification import UNTESTED, misfits
from jaxgarch.interval_table.portfolio import PortfolioIntervals, portfolio_intervals
from jaxgarch.interval_table.quantities import AHEAD, OwnFunction, Quantities, chosen_rows
from jaxgarch.interval_table.rows import SeriesRows
from jaxgarch.kernels.loops import rows_of
from jaxgarch.limits import check_choice, check_probability, check_seed, refuse_options
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import (
    hints_of,
    is_scaled,
    measure_of,
    permuted_names,
)
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.risk.portfolio import PortfolioPredictive
from jaxgarch.risk.tails import RiskQuery
from jaxgarch.series.regressors import Regressors, future_columns
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import ONE_SERIES_ONLY, PORTFOLIO_ONLY

_NUMBERS = ["estimate", "lower", "upper", "asymptotic_lower", "asymptotic_upper"]


class TableRequest(NamedTuple):
    rows: dict[str, str | OwnFunction]
    level: float
    tail: float
    test: AimedTest
    seed: int
    future: Params | None
    method: str = "historical"


def _of_equal_length(
    plan: TableRequest, fits: Sequence[Fit]
) -> list[tuple[list, list[str], list[Note]]]:
    """Each series' numbers, guarantees and notes."""
    model, standard, own = fits[0].model, None, {}
    fitted = [evaluation_of(fit) for fit in fits]
    query = RiskQuery(plan.method, seed=plan.seed, regressors=plan.future, tail=plan.tail)
    tested = misfits(fitted, plan.seed) if current().begun >= 3 else [UNTESTED] * len(fits)
    if permuted_names(model):
        search, standard = standard_search(fitted, plan.test, plan.seed, plan.future)
        for label, what in plan.rows.items():
            if isinstance(what, OwnFunction):
                free = all(is_scale_free(model, what, x.point) for x in fitted)
                own[label] = search.extent(function_aims(search.space, what, free))
    found = []
    for k, fit in enumerate(fits):
        if standard is not None and not np.isfinite(standard.misfit[k]):
            found.append(
                (
                    [[np.nan] * len(_NUMBERS)] * len(plan.rows),
                    ["none"] * len(plan.rows),
                    [UNTESTABLE],
                )
            )
            continue
        series = SeriesRows(fit, rows_of(standard, k), tested[k], plan.level, query)
        rows = [
            series.standard(what)
            if isinstance(what, str)
            else series.own(label, what, rows_of(own.get(label), k))
            for label, what in plan.rows.items()
        ]
        series.note_extensions(dict(zip(plan.rows, rows, strict=True)))
        numbers = [[row.estimate, *row.ends, *row.asymptotic] for row in rows]
        notes = list(dict.fromkeys(series.notes))
        found.append((numbers, [row.guarantee for row in rows], notes))
    return found


def tables_of(plan: TableRequest, fits: np.ndarray) -> Outputs:
    """`fits` ascend in length. Those of one length share their permutations and every launch."""
    with np.errstate(all="ignore"):
        tables = [table for alike in by_length(fits) for table in _of_equal_length(plan, alike)]
    numbers, guarantees, notes = zip(*tables, strict=True)
    return {"numbers": np.array(numbers), "guarantees": np.array(guarantees), **packed_notes(notes)}


def _method(model: Model, what: str | OwnFunction, method: str) -> str:
    tail = f" with the residuals'{' Pareto' * (method == 'pareto')} tail" * (what in ("var", "es"))
    if measure_of(model):
        return f"robust standard errors of the joint likelihood{tail}"
    if not is_scaled(model):
        return f"residual bootstrap{tail}"
    if what in model.names and what not in permuted_names(model):
        return "robust standard errors"
    if hints_of(model).misleads_search and what not in AHEAD:
        return "the wider of a permutation test and robust standard errors"
    return f"permutation test{tail}"


# fmt: off
@overload
def intervals(
    fit: DCCFit, *, weights: Weights = ..., method: str = ..., replicates: int = ...,
    level: float = ..., tail: float = ..., seed: int = ..., regressors: Regressors | None = ...,
    **run: Unpack[RunOptions],
) -> PortfolioIntervals: ...
@overload
def intervals(
    fit: Fit | Fits, *, quantities: Quantities = ..., m: int = ..., level: float = ...,
    tail: float = ..., method: str = ..., seed: int = ..., regressors: Regressors | None = ...,
    **run: Unpack[RunOptions],
) -> Intervals: ...
# fmt: on
def intervals(
    fit: Fit | Fits | DCCFit,
    *,
    level: float = 0.95,
    tail: float = DEFAULT_TAIL,
    quantities: Quantities = None,
    seed: int = 0,
    m: int = DEFAULT_AIMED_M,
    regressors: Regressors | None = None,
    weights: Weights = None,
    method: str = "historical",
    replicates: int = DEFAULT_PANEL_REPLICATES,
    **run: Unpack[RunOptions],
) -> Intervals | PortfolioIntervals:
    """An interval for each parameter, persistence, the long run and the next period's risk.

    Each comes from a permutation test of that one quantity, and assumes no distribution. If
    `specification_test` finds the model wrong, the volatility and the losses allow for that. For a
    `DCCFit` the rows are a, b, g and nu, and a portfolio's volatility, VaR and ES. Those come from
    `bootstrap`, and are approximate.

    An end that the data cannot bound is infinite. So `es` has no upper end with under 4 returns in
    the tail, and `var` with under about 2, unless `method="pareto"`.

    Args:
        fit: A fit, or a panel's `Fits`, in which a bad series fails alone.
        level: Each interval's coverage, a multiple of 1 / m.
        tail: The probability of a loss beyond `var`.
        method: "historical" or "pareto", as in `value_at_risk`. A portfolio also takes "analytic".
        quantities: Rows by name, or a mapping from new names to smooth functions of the
            parameters, such as `{"ratio": lambda p: p["alpha1"] / p["beta1"]}`, or a list of both.
        m: The number of orderings of the residuals, the observed one included.
        regressors: The regressors' values in the next period.
        weights, replicates: A portfolio's weights, and the number of its bootstrap's refits. It
            takes no `quantities` or `m`.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> ratio = {"ratio": lambda p: p["alpha1"] / p["beta1"]}
        >>> table = jg.intervals(fit, quantities=["beta1", ratio]).to_frame()
        >>> table[["estimate", "lower", "upper"]].round(2).to_numpy()
        array([[0.93, 0.91, 0.97],
               [0.07, 0.03, 0.09]])
    """
    level, tail = check_probability("level", level), check_probability("tail", tail)
    if isinstance(fit, DCCFit):
        refuse_options(ONE_SERIES_ONLY, quantities=quantities is not None, m=m != DEFAULT_AIMED_M)
        query = RiskQuery(method, seed=check_seed(seed), regressors=regressors, tail=tail)
        return portfolio_intervals(PortfolioPredictive(fit, weights), query, level, replicates, run)
    refuse_options(
        PORTFOLIO_ONLY,
        weights=weights is not None,
        replicates=replicates != DEFAULT_PANEL_REPLICATES,
    )
    check_choice("method", method, RESIDUAL_METHODS)
    fits, status = usable_fits(fit)
    model, lengths = fit.model, [len(evaluation_of(x).sample) for x in fits.values()]
    test = aimed_test(model, max(lengths, default=0), level, m)
    rows, notes = chosen_rows(model, quantities), tail_notes(tail)
    numbers = np.full((len(status), len(rows), len(_NUMBERS)), np.nan)
    guarantees = np.full(numbers.shape[:2], "none", object)
    remarks: list[list[Note]] = [[] for _ in status]
    if order := list(fits):
        longest = evaluation_of(fits[order[-1]])
        future = None
        if regressors is not None:
            future = future_columns(model, regressors, longest.sample.index, 1)
        plan = TableRequest(rows, level, tail, test, check_seed(seed), future, method)
        asked = {k: x if isinstance(x, str) else x.function for k, x in rows.items()}
        sources = [fit_identity(fits[k]) for k in sorted(fits)]
        settings = (asked, level, tail, m, seed, future, *["pareto"] * (method == "pareto"))
        # It states no size: the search is mostly the host's work, and gains nothing from a GPU.
        with running(run, ("intervals", sources, *settings)), np.errstate(all="ignore"):
            for what in rows.values():
                if isinstance(what, OwnFunction):
                    what.check(longest.point)
            size = search_slots(model, test.m)
            items = np.array([fits[k] for k in order], object)
            found = map_chunks(partial(tables_of, plan), items, size=size, unit="series", least=1)
        numbers[order], guarantees[order] = found["numbers"], found["guarantees"]
        for row, k in enumerate(order):
            remarks[k] = unpacked_notes(found, row)

    table = pd.DataFrame(numbers.reshape(-1, len(_NUMBERS)), columns=_NUMBERS)
    table.insert(3, "guarantee", guarantees.ravel())
    methods = pd.Series({k: _method(model, x, method) for k, x in rows.items()}, name="method")
    labels, asked_for = (
        methods.index.rename("quantity"),
        (model, level, tail, test.m, int(seed), methods),
    )
    if isinstance(fit, Fit):
        notes += remarks[0]
        return Intervals(*asked_for, tuple(notes), None, table.set_axis(labels), fit)
    names = series_names(fit)
    outcomes = pd.Series(status, names, name="status")
    notes += notes_with_failures(outcomes, remarks, "intervals")
    table.index = pd.MultiIndex.from_product([names, labels])
    return Intervals(*asked_for, tuple(notes), outcomes, table, None)
