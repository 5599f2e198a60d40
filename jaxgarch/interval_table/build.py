"""`intervals`: one table for a fit, or for a panel's fits as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Unpack, overload

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_AIMED_M, DEFAULT_PANEL_REPLICATES, DEFAULT_TAIL
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of, fit_identity
from jaxgarch.inference.aimed.aims import (
    UNTESTABLE,
    aimed_test,
    function_aims,
    is_scale_free,
    standard_search,
)
from jaxgarch.inference.aimed.result import Intervals
from jaxgarch.inference.aimed.statistic import AimedTest
from jaxgarch.interval_table.portfolio import PortfolioIntervals, portfolio_intervals
from jaxgarch.interval_table.quantities import OwnFunction, Quantities, chosen_rows
from jaxgarch.interval_table.rows import SeriesRows
from jaxgarch.kernels.loops import rows_of
from jaxgarch.labels import label_text
from jaxgarch.limits import check_probability, check_seed, refuse_options
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import measure_of, permuted_names
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.notes_of_format_2 import coded
from jaxgarch.risk.portfolio import PortfolioPredictive
from jaxgarch.risk.tails import RiskQuery
from jaxgarch.series.regressors import Regressors, future_columns
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import ONE_SERIES_ONLY, PORTFOLIO_ONLY, either

_NUMBERS = ["estimate", "lower", "upper", "asymptotic_lower", "asymptotic_upper"]


class TableRequest(NamedTuple):
    rows: dict[str, str | OwnFunction]
    level: float
    tail: float
    test: AimedTest
    seed: int
    future: Params | None


def _of_equal_length(
    plan: TableRequest, fits: Sequence[Fit]
) -> list[tuple[list, list[str], list[Note]]]:
    """Each series' numbers, guarantees and notes."""
    model, standard, own = fits[0].model, None, {}
    if permuted_names(model):
        fitted = [evaluation_of(fit) for fit in fits]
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
        series = SeriesRows(fit, rows_of(standard, k), plan.level, plan.tail, plan.future)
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
    lengths = np.array([len(evaluation_of(fit).sample) for fit in fits])
    with np.errstate(all="ignore"):
        found = [
            table
            for length in np.unique(lengths)
            for table in _of_equal_length(plan, list(fits[lengths == length]))
        ]
    numbers, guarantees, notes = zip(*found, strict=True)
    # A checkpoint holds arrays, so each series' notes are the lines of one text.
    return {
        "numbers": np.array(numbers),
        "guarantees": np.array(guarantees),
        "notes": np.array(["\n".join(x.replace("\n", " ") for x in own) for own in notes]),
        "codes": np.array([" ".join(x.code for x in own) for own in notes]),
    }


def _unpacked(text: str, codes: str) -> list[Note]:
    """A checkpoint from before format 3 has no codes."""
    lines = text.split("\n") if text else []
    return list(map(Note, codes.split(), lines) if codes else map(coded, lines))


def _method(model: Model, what: str | OwnFunction) -> str:
    if measure_of(model):
        return "robust standard errors of the joint likelihood" + " with the residuals' tail" * (
            what in ("var", "es")
        )
    if what in ("var", "es"):
        return "aimed permutations with the residuals' tail"
    if what in model.names and what not in permuted_names(model):
        return "robust standard errors, which permutations cannot replace here"
    return "aimed permutations"


def _usable(fits: Fits) -> tuple[dict[int, Fit], list[str]]:
    """The fits by position, and each series' status."""
    if fits.params.index.has_duplicates:
        raise InputError("The panel repeats a column's name. Give each series its own.")
    found, status = {}, []
    for k, name in enumerate(fits):
        try:
            found[k] = check_fit(fits[name])
            status.append("ok")
        except InputError:
            status.append(fits.status.iloc[k])
    return found, status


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
    tail: float = ..., seed: int = ..., regressors: Regressors | None = ...,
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

    Each comes from a permutation test aimed at that one quantity, and assumes no noise law.
    For a `DCCFit` the rows are a, b, g and nu, and a portfolio's volatility, VaR and ES. Those come
    from `bootstrap`, and are approximate.

    Args:
        fit: A fit, or a panel's `Fits`, in which a bad series fails alone.
        level: Each interval's coverage, a multiple of 1 / m.
        tail: The probability of a loss beyond `var`. `var` and `es` are the historical ones.
        quantities: Rows by name, or a mapping from new names to smooth functions of the
            parameters, such as `{"ratio": lambda p: p["alpha1"] / p["beta1"]}`, or a list of both.
        m: The number of trajectories, the observed one included.
        regressors: The regressors' values in the next period.
        weights, method, replicates: A portfolio's weights, "historical" or "analytic" for its tail,
            and the number of its bootstrap's refits. It takes no `quantities` or `m`.
    """
    level, tail = check_probability("level", level), check_probability("tail", tail)
    if isinstance(fit, DCCFit):
        refuse_options(ONE_SERIES_ONLY, quantities=quantities is not None, m=m != DEFAULT_AIMED_M)
        query = RiskQuery(method, seed=check_seed(seed), regressors=regressors, tail=tail)
        return portfolio_intervals(PortfolioPredictive(fit, weights), query, level, replicates, run)
    refuse_options(
        PORTFOLIO_ONLY,
        weights=weights is not None,
        method=method != "historical",
        replicates=replicates != DEFAULT_PANEL_REPLICATES,
    )
    fits, status = _usable(fit) if isinstance(fit, Fits) else ({0: check_fit(fit)}, ["ok"])
    model, lengths = fit.model, {k: len(evaluation_of(x).sample) for k, x in fits.items()}
    test = aimed_test(model, max(lengths.values(), default=0), level, m)
    rows, notes = chosen_rows(model, quantities), tail_notes(tail)
    numbers = np.full((len(status), len(rows), len(_NUMBERS)), np.nan)
    guarantees = np.full(numbers.shape[:2], "none", object)
    remarks = [[Note("series_failed", f"No intervals: {text.rstrip('.')}.")] for text in status]
    if order := sorted(fits, key=lengths.__getitem__):
        longest = evaluation_of(fits[order[-1]])
        future = None
        if regressors is not None:
            future = future_columns(model, regressors, longest.sample.index, 1)
        plan = TableRequest(rows, level, tail, test, check_seed(seed), future)
        asked = {k: x if isinstance(x, str) else x.function for k, x in rows.items()}
        settings = ([fit_identity(x) for x in fits.values()], asked, level, tail, m, seed, future)
        with running(run, ("intervals", *settings)), np.errstate(all="ignore"):
            for what in rows.values():
                if isinstance(what, OwnFunction):
                    what.check(longest.point)
            size = slots(2**12 * (m + 256) * (4 + len(permuted_names(model)) ** 2), 8)
            items = np.array([fits[k] for k in order], object)
            found = map_chunks(partial(tables_of, plan), items, size=size, unit="series", least=1)
        numbers[order], guarantees[order] = found["numbers"], found["guarantees"]
        codes = found.get("codes", [""] * len(order))
        for k, text, own in zip(order, found["notes"].tolist(), codes, strict=True):
            remarks[k] = _unpacked(text, own)

    table = pd.DataFrame(numbers.reshape(-1, len(_NUMBERS)), columns=_NUMBERS)
    table.insert(3, "guarantee", guarantees.ravel())
    methods = pd.Series({k: _method(model, x) for k, x in rows.items()}, name="method")
    labels, asked_for = (
        methods.index.rename("quantity"),
        (model, level, tail, test.m, int(seed), methods),
    )
    if isinstance(fit, Fit):
        notes += remarks[0]
        return Intervals(*asked_for, tuple(notes), None, table.set_axis(labels), fit)
    names = fit.params.index.to_flat_index().rename("series")
    shared: dict[Note, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for note in own:
            shared.setdefault(note, []).append(label_text(name))
    notes += [Note(x.code, f"{x} Series: {', '.join(labels)}.") for x, labels in shared.items()]
    if failed := len(status) - len(fits):
        warn(
            Note(
                "series_failed",
                f"{failed} of {len(status)} series have no intervals. "
                f"See {either('`status`', 'the notes')}.",
            )
        )
    table.index = pd.MultiIndex.from_product([names, labels])
    return Intervals(*asked_for, tuple(notes), pd.Series(status, names, name="status"), table, None)
