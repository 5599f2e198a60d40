"""Fitting a panel of series as one batch."""

from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.engine.batches import fit_pool, fit_slots, pool_of
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_many_result import Fits
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import NOT_FINITE, STATUS_NAMES
from jaxgarch.kernels.solver.space import limit_names
from jaxgarch.limits import MAX_LENGTH, check_count
from jaxgarch.models.model import Model
from jaxgarch.series.points import as_start
from jaxgarch.series.sample import (
    as_floats,
    check_model,
    check_order,
    fewest_for,
    regressor_columns,
    usable_rows,
    warn,
)


def _fit_rows(
    model: Model, start: np.ndarray | None, items: tuple[Inputs, np.ndarray | None]
) -> dict[str, np.ndarray]:
    """`items` holds rows of series, and their lengths."""
    return fit_pool(model, pool_of(model, *items), start)._asdict()


def _screen(
    values: np.ndarray, index: pd.Index, model: Model
) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Each column's first row and length, and the reasons for which some cannot be fitted."""
    rows, count = values.shape
    first, length, faults = np.zeros(count, int), np.full(count, rows), {}
    with np.errstate(invalid="ignore"):
        high = values.max(axis=0, initial=-np.inf)
        low = values.min(axis=0, initial=np.inf)
        size = np.maximum(high, -low)
        ordinary = (
            (high - low > 1e-12 * size)
            & (size > 1e-29)
            & (size < 1e29)
            & (rows >= fewest_for(model))
        )
    for column in np.flatnonzero(~ordinary).tolist():
        try:
            kept = usable_rows(values[:, column], index, model, None)
            first[column], length[column] = kept.start, kept.stop - kept.start
        except InputError as error:
            length[column], faults[column] = 0, f"bad input: {error}"
    if (low > 0).any():
        warn(
            f"{(low > 0).sum()} of the series are positive throughout and look like prices. "
            "Pass their log differences."
        )
    return first, length, faults


def _numeric(panel: Any) -> tuple[Any, dict[int, str]]:
    """The panel with NaN for each column that does not hold numbers, and why it does not."""
    if isinstance(panel, dict):
        panel = pd.DataFrame({name: pd.Series(column) for name, column in panel.items()})
    if not isinstance(panel, pd.DataFrame):
        return panel, {}
    if not panel.columns.is_unique:
        repeated = panel.columns[panel.columns.duplicated()][0]
        raise InputError(f"The panel has two columns named {repeated!r}.")
    panel, faults = panel.copy(deep=False), {}
    for k, (name, kind) in enumerate(panel.dtypes.items()):
        if kind.kind not in "fiu":
            try:
                panel[name] = as_floats(f"The column {name!r}", panel[name])
            except InputError as error:
                panel[name], faults[k] = np.nan, f"bad input: {error}"
    return panel, faults


def _aligned(rows: np.ndarray, first: np.ndarray, length: np.ndarray, columns: Any) -> Inputs:
    """The series and their regressors, each moved to start at its `first` value."""
    width = rows.shape[1]
    rows = np.nan_to_num(rows) if (length < width).any() else rows
    inputs = Inputs(rows, None, jax.tree.map(lambda x: np.broadcast_to(x, rows.shape), columns))
    if not first.any():
        return inputs
    shifted = np.minimum(first[:, None] + np.arange(width), width - 1)
    return jax.tree.map(lambda x: np.take_along_axis(x, shifted, axis=1), inputs)


def fit_many(
    panel: Any,
    model: Model | None = None,
    *,
    regressors: Any = None,
    start: Any = None,
    skip_missing: bool = False,
    **run: Unpack[RunOptions],
) -> Fits:
    """Fit each column of a panel. A bad column fails alone, and `status` says why.

    Args:
        panel: Rows are time and columns are series. Shorter series are padded with NaN at the ends.
        model: As in `fit`.
        regressors: As in `fit`; all series share them.
        start: As in `fit`; all series share them.
        skip_missing: Close up NaNs inside a series, as when markets have different holidays.
    """
    model = check_model(model)
    panel, unread = _numeric(panel)
    values = as_floats("panel", panel)
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"panel has shape {values.shape}, but needs rows of time and a column for each series."
        )
    check_count("The number of rows", len(values), 1, MAX_LENGTH)
    labelled = isinstance(panel, pd.DataFrame)
    index, names = (panel.index, panel.columns) if labelled else map(pd.RangeIndex, values.shape)
    check_order(index)
    values = np.array(values, order="F")
    columns = regressor_columns(model, regressors, index, slice(None))
    first_start = as_start(model, start)
    if skip_missing and columns:
        raise InputError("skip_missing cannot be combined with regressors. Drop those rows first.")
    packed = values
    if skip_missing:
        packed = np.take_along_axis(values, np.argsort(np.isnan(values), axis=0, kind="stable"), 0)
    first, length, faults = _screen(packed, index, model)
    faults.update(unread)

    good, count = np.flatnonzero(length), len(length)
    limits = limit_names(model)
    blank = np.full((count, len(model.names)), np.nan)
    results = Estimates(
        blank, blank[:, 0].copy(), np.full(count, NOT_FINITE), np.zeros((count, len(limits))), None
    )
    if len(good):
        rows = packed.T if len(good) == count else packed.T[good]
        items = (_aligned(rows, first[good], length[good], columns), length[good])
        with running(run, ("fit_many", model, packed, columns, first_start)):
            task = partial(_fit_rows, model, first_start)
            done = map_chunks(task, items, size=fit_slots(len(values)), unit="fits")
        for name in ("params", "loglik", "status", "side"):
            getattr(results, name)[good] = done[name]

    status = np.array(STATUS_NAMES, object)[results.status]
    status[list(faults)] = list(faults.values())
    if failed := int((results.status != 0).sum()):
        warn(f"{failed} of {count} series were not fitted or did not converge. See `status`.")
    return Fits(
        model,
        pd.DataFrame(results.params, names, model.names),
        pd.Series(results.loglik, names, name="loglik"),
        pd.Series(status, names, name="status"),
        pd.DataFrame(results.side != 0, names, limits),
        values,
        index,
        columns,
    )
