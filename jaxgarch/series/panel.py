"""Checking a panel of series, in which a bad column fails alone."""

from collections.abc import Hashable, Mapping

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.model import Model
from jaxgarch.models.structure import measure_of
from jaxgarch.notes import Note, about
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import check_order, times_of
from jaxgarch.series.regressors import Columns, Regressors, aligned_measure
from jaxgarch.series.sample import fewest_for, usable_rows
from jaxgarch.series.slips import look_like_prices, measure_notes
from jaxgarch.wording import either

_PRICE_ROWS = 128
Panel = ArrayLike | Mapping[Hashable, ArrayLike]


def _joined(columns: Mapping[Hashable, pd.Series]) -> pd.DataFrame:
    indexes = [column.index for column in columns.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return pd.DataFrame(columns)
    for name, column in columns.items():
        check_order(column.index, f"series {name!r}")
        if not column.index.is_unique:
            raise InputError(f"The series {name!r} cannot be aligned, since its labels repeat.")
    if len({times_of(index) is None for index in indexes}) > 1:
        raise InputError("Some of the panel's series have dates and some have none to align by.")
    try:
        table = pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        raise InputError(f"The panel's series have labels of different kinds: {error}") from None
    times = times_of(table.index)
    return table if times is None else table.iloc[times.argsort()]


def numeric_panel(panel: Panel) -> tuple[Panel, dict[int, str]]:
    """The panel with NaN for each column that does not hold numbers, and why it does not."""
    if isinstance(panel, dict):
        panel = _joined({name: pd.Series(column) for name, column in panel.items()})
    if not isinstance(panel, pd.DataFrame):
        return panel, {}
    if not panel.columns.is_unique:
        repeated = panel.columns[panel.columns.duplicated()][0]
        raise InputError(f"The panel has two columns named {repeated!r}.")
    table: pd.DataFrame = panel.copy(deep=False)
    faults = {}
    for k, (name, kind) in enumerate(table.dtypes.items()):
        if kind.kind not in "fiu":
            try:
                table[name] = as_floats(f"The column {name!r}", table[name])
            except InputError as error:
                table[name], faults[k] = np.nan, f"bad input: {error}"
    return table, faults


def screen_columns(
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
    # A stretch of each column tells prices from returns, at a small part of a fit's cost.
    prices = ordinary & look_like_prices(values[-_PRICE_ROWS:], model)
    for column in np.flatnonzero(~ordinary).tolist():
        try:
            kept = usable_rows(values[:, column], index, model, None)
            first[column], length[column] = kept.start, kept.stop - kept.start
            prices[column] = look_like_prices(values[kept, column], model)
        except InputError as error:
            length[column], faults[column] = 0, f"bad input: {error}"
    if prices.any():
        warn(
            Note(
                "prices_as_returns",
                f"{prices.sum()} of the series look like prices. "
                + either("Pass their log differences.", "Use --kind prices."),
            )
        )
    return first, length, faults


def measure_table(model: Model, regressors: Regressors | None) -> ArrayLike | None:
    """The realized measure, if it was given with a column for each series."""
    name = measure_of(model)
    found = regressors.get(name) if name and isinstance(regressors, Mapping) else None
    return found if found is not None and np.ndim(found) == 2 else None


def panel_measures(
    model: Model,
    table: ArrayLike,
    names: pd.Index,
    periods: pd.Index | int,
    values: np.ndarray,
    usable: np.ndarray,
) -> tuple[Columns, dict[int, str]]:
    """Each usable series' measure, laid out like its `values`, and why some cannot serve."""
    name, found, faults = str(measure_of(model)), np.ones_like(values), {}
    by_name = isinstance(table, pd.DataFrame) and not isinstance(periods, int)
    if not by_name and np.shape(table) != values.shape:
        raise InputError(
            f"The realized measure {name} has shape {np.shape(table)}, and the panel "
            f"{values.shape}. Give a column for each series."
        )
    frame: pd.DataFrame = table if by_name else pd.DataFrame(np.asarray(table), columns=names)
    for k in np.flatnonzero(usable).tolist():
        present = np.flatnonzero(~np.isnan(values[:, k]))
        rows = slice(present[0], present[-1] + 1)
        try:
            if names[k] not in frame:
                raise InputError(f"The realized measure {name} has no column {names[k]!r}.")
            found[rows, k] = aligned_measure(name, frame[names[k]], periods, rows)
            for note in measure_notes(name, found[rows, k], values[rows, k], fitting=True):
                warn(about(names[k], note))
        except InputError as error:
            faults[k] = f"bad input: {error}"
    return {name: found}, faults


def aligned_rows(
    rows: np.ndarray, first: np.ndarray, length: np.ndarray, columns: Columns | None
) -> Inputs:
    """The series and their regressors, each moved to start at its `first` value."""
    width = rows.shape[1]
    rows = np.nan_to_num(rows) if (length < width).any() else rows
    inputs = Inputs(rows, None, jax.tree.map(lambda x: np.broadcast_to(x, rows.shape), columns))
    if not first.any():
        return inputs
    shifted = np.minimum(first[:, None] + np.arange(width), width - 1)
    return jax.tree.map(lambda x: np.take_along_axis(x, shifted, axis=1), inputs)
