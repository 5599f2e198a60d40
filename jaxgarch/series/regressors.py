"""Checking the caller's regressors, and aligning them with the returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError
from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.process import DatedSeries
from jaxgarch.models.structure import measure_of, named_regressors, observed_columns, regressors_of
from jaxgarch.series.arrays import as_floats, one_series, place
from jaxgarch.series.dated import future_lags, given_series, lag_columns
from jaxgarch.series.ordering import check_follows, labels_of, matching_rows
from jaxgarch.wording import either

Regressors = ArrayLike | Mapping[str, ArrayLike]
Columns = dict[str, np.ndarray]


def _with_lags(
    model: Model,
    dated: DatedSeries,
    regressors: Regressors | None,
    periods: pd.Index | int,
    rows: slice,
    simulated: bool,
) -> Regressors:
    """With the dated series' lags, unless they are there already, as in a fit's own columns."""
    named = isinstance(regressors, Mapping | pd.DataFrame)
    others: Any = regressors if named else {}
    if dated.columns[0] in others:
        return others
    if (given := given_series(model, regressors)) is None:
        raise InputError(
            f"The model needs the series {dated.name}. Pass it on its own dates, as "
            f"regressors={{{dated.name!r}: series}}."
        )
    return {**others, **lag_columns(dated, given, periods, rows, simulated=simulated)}


def regressor_columns(
    model: Model,
    regressors: Regressors | None,
    periods: pd.Index | int,
    rows: slice = slice(None),
    *,
    observed: bool = True,
) -> Columns | None:
    """The model's columns for `rows` of the returns, which have these labels or this count.

    Only `observed` periods have a realized measure. In the others the model supplies it.
    """
    names, measure = (observed_columns if observed else regressors_of)(model), measure_of(model)
    if not names and (regressors is None or measure):
        return None
    if not names:
        raise InputError(
            "regressors were given, but the model names none. Use mean=jg.ARMA(regressors=[...]) "
            "or variance_regressors=[...]."
        )
    if regressors is None and measure in names:
        raise InputError(
            f"The model needs the realized measure {measure}. Pass it as "
            f"regressors={{{measure!r}: values}}."
        )
    if dated := model.variance._dated:
        regressors = _with_lags(model, dated, regressors, periods, rows, not observed)
    if regressors is None:
        raise InputError(
            f"The model needs the regressors {', '.join(names)}. Pass them as regressors=."
        )
    if isinstance(regressors, pd.Series) and len(names) == 1:
        regressors = {names[0]: regressors}
    if not isinstance(regressors, Mapping | pd.DataFrame):
        table = as_floats("regressors", regressors)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(
                f"regressors has shape {table.shape}, but needs a column for each of "
                f"{', '.join(names)}."
            )
        regressors = dict(zip(names, table.T, strict=True))
    if absent := [name for name in names if name not in regressors]:
        raise InputError(f"regressors has no column {', '.join(absent)}.")
    columns = {
        name: aligned_measure(name, regressors[name], periods, rows)
        if name == measure
        else aligned_column(f"regressor {name}", regressors[name], periods, rows)
        for name in names
    }
    for item in parameters_of(model):
        name = item.name.removeprefix("variance_")
        if (
            name in model.variance_regressors
            and item.name != name
            and item.lower == 0
            and columns[name].min() < 0
        ):
            raise InputError(
                f"The variance regressor {name} has negative values, which could make the variance "
                f"negative. Square or shift it, or use {either('EGARCH', '--family egarch')}."
            )
    return columns


def future_columns(
    model: Model, regressors: Regressors | None, past: pd.Index, horizon: int
) -> Columns | None:
    """The model's regressors for the `horizon` periods that follow the labels `past`."""
    if (names := named_regressors(model)) and regressors is None:
        raise InputError(
            f"The regressors {', '.join(names)} are absent for the forecast "
            f"horizon. Pass their next {horizon} values as regressors=."
        )
    if dated := model.variance._dated:
        lags = future_lags(dated, regressors, given_series(model, regressors), past, horizon)
        if not names:
            return lags
        given: Any = regressors if isinstance(regressors, Mapping | pd.DataFrame) else {}
        own = {name: given[name] for name in names if name in given}
        return lags | (future_columns(Model(mean=model.mean), own, past, horizon) or {})
    parts = regressors.values() if isinstance(regressors, Mapping) else [regressors]
    labels = [found for found in map(labels_of, parts) if found is not None]
    if not labels:
        return regressor_columns(model, regressors, horizon, observed=False)
    check_follows(labels[0], past, "future regressors")
    periods = labels[0] if len(labels[0]) == horizon else horizon
    return regressor_columns(model, regressors, periods, observed=False)


def aligned_column(
    what: str, column: ArrayLike, periods: pd.Index | int, rows: slice, *, positive: bool = False
) -> np.ndarray:
    wanted = None if isinstance(periods, int) else periods
    index = pd.RangeIndex(periods) if wanted is None else wanted
    values = one_series(column, f"The {what}")[0]
    if (found := matching_rows(labels_of(column), wanted, what, rows)) is not None:
        values = values[found]
    if len(values) != len(index):
        raise InputError(
            f"The {what} is misaligned: it has {len(values)} values for {len(index)} periods."
        )
    kept, first = values[rows], rows.start or 0
    if not np.isfinite(kept).all():
        bad = first + int(np.argmin(np.isfinite(kept)))
        raise InputError(
            f"The {what} is missing or infinite at {place(index, bad)}."
            + either("", " Fill it in, or leave that date out with --start or --end.")
        )
    if positive and (kept <= 0).any():
        bad = first + int(np.argmax(kept <= 0))
        raise InputError(
            f"The {what} is {values[bad]:g} at {place(index, bad)}, but must be positive. Give "
            "a variance, not its log, and leave out periods with no trading."
        )
    return kept


def aligned_measure(
    name: str, column: ArrayLike, periods: pd.Index | int, rows: slice
) -> np.ndarray:
    return aligned_column(f"realized measure {name}", column, periods, rows, positive=True)


def check_collinearity(model: Model, columns: Mapping[str, np.ndarray], length: int) -> None:
    if (dated := model.variance._dated) and not any(np.ptp(columns[x]) for x in dated.columns):
        raise InputError(f"The series {dated.name} does not vary over the returns' dates.")
    for names, constant in (
        (model.mean.regressors, model.mean.constant),
        (model.variance_regressors, True),
    ):
        design = [np.full(length, length**-0.5)] if constant else []
        for name in names:
            design.append(columns[name] / (np.linalg.norm(columns[name]) or 1.0))
            if np.linalg.matrix_rank(np.array(design), tol=1e-9) < len(design):
                raise InputError(
                    f"The regressor {name} is collinear with the constant or the regressors "
                    "before it. Drop it"
                    + either(".", " from --mean-regressors or --variance-regressors.")
                )
