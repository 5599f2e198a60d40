"""Checking a panel of series, in which a bad column fails alone."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.limits import MAX_LENGTH, check_count, check_limit
from jaxgarch.models.model import Model
from jaxgarch.models.structure import measure_of, observed_columns
from jaxgarch.notes import Note, about
from jaxgarch.series.arrays import as_floats, over_columns
from jaxgarch.series.dated import with_every_lag
from jaxgarch.series.ordering import check_order, periods_of, times_of
from jaxgarch.series.regressors import Columns, Regressors, aligned_measure, regressor_columns
from jaxgarch.series.sample import Sample, fewest_for, prepare, usable_rows
from jaxgarch.series.slips import STALE_SHARE, look_like_prices, measure_notes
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

    @np.errstate(invalid="ignore")
    def ends(columns: slice) -> list[np.ndarray]:
        block = values[:, columns]
        return [block.max(axis=0, initial=-np.inf), block.min(axis=0, initial=np.inf)]

    high, low = np.hstack(over_columns(ends, values.shape))
    with np.errstate(invalid="ignore"):
        size = np.maximum(high, -low)
        ordinary = (
            (high - low > 1e-12 * size)
            & (size > 1e-29)
            & (size < 1e29)
            & (rows >= fewest_for(model))
        )
    # A stretch of each column tells prices from returns, at a small part of a fit's cost.
    looks = over_columns(
        lambda own: look_like_prices(values[-_PRICE_ROWS:, own], model), values.shape
    )
    prices = ordinary & np.concatenate(looks)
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


def _closed_up(values: np.ndarray) -> np.ndarray:
    if not (missing := np.isnan(values)).any():
        return values
    return np.take_along_axis(values, np.argsort(missing, axis=0, kind="stable"), 0)


class PanelSample(NamedTuple):
    """A checked panel. Series k is `length[k]` rows of `packed`, from `first[k]` on.

    `packed` is `values` with any gaps closed. A series with a fault has a length of 0.
    """

    values: np.ndarray
    index: pd.Index
    names: pd.Index
    columns: Columns | None
    packed: np.ndarray
    first: np.ndarray
    length: np.ndarray
    faults: dict[int, str]

    def rows(self, chosen: np.ndarray) -> tuple[Inputs, np.ndarray]:
        """The chosen series as rows, and their lengths."""
        rows = self.packed.T if len(chosen) == len(self.names) else self.packed.T[chosen]
        beside = jax.tree.map(lambda x: x if x.ndim == 1 else x.T[chosen], self.columns)
        return aligned_rows(rows, self.first[chosen], self.length[chosen], beside), self.length[
            chosen
        ]

    @property
    def last_labels(self) -> pd.Index:
        """Each series' last period."""
        last = len(self.index) - 1 - np.argmin(np.isnan(self.values[::-1]), axis=0)
        return self.index.to_flat_index()[last]


def checked_panel(
    panel: Panel, model: Model, regressors: Regressors | None, skip_missing: bool
) -> PanelSample:
    if shape := getattr(panel, "shape", ()):
        check_limit(f"The panel has {shape[0]:,} rows", shape[0], MAX_LENGTH)
    panel, unread = numeric_panel(panel)
    values = as_floats("panel", panel)
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"panel has shape {values.shape}, but needs rows of time and a column for each series."
        )
    check_count("The number of rows", len(values), 1, MAX_LENGTH)
    index, names = (
        (panel.index, panel.columns)
        if isinstance(panel, pd.DataFrame)
        else map(pd.RangeIndex, values.shape)
    )
    check_order(index)
    periods, measures = periods_of(panel, len(index)), measure_table(model, regressors)
    rows, notes = with_every_lag(model, regressors, index, slice(0, len(index)), fewest_for(model))
    for note in notes:
        warn(note)
    given, values = values, np.empty(values.shape, order="F")
    over_columns(lambda own: np.copyto(values[:, own], given[:, own]), values.shape)
    columns = regressor_columns(model, regressors, periods, rows, observed=measures is None)
    values, index = values[rows], index[rows]
    if skip_missing and observed_columns(model):
        raise InputError("skip_missing cannot be combined with regressors. Drop those rows first.")
    packed = _closed_up(values) if skip_missing else values
    first, length, faults = screen_columns(packed, index, model)
    faults.update(unread)
    if measures is not None:
        own, unusable = panel_measures(model, measures, names, periods, values, length > 0)
        columns, length[list(unusable)] = {**(columns or {}), **own}, 0
        faults.update(unusable)
    return PanelSample(values, index, names, columns, packed, first, length, faults)


def fitted_panel(
    values: np.ndarray,
    index: pd.Index,
    names: pd.Index,
    columns: Columns | None,
    fitted: np.ndarray,
) -> PanelSample:
    """A panel whose `fitted` series have passed the checks. With regressors, none has a gap."""
    present = ~np.isnan(values)
    packed = values if columns else _closed_up(values)
    first = present.argmax(axis=0) if columns else np.zeros(len(names), int)
    return PanelSample(
        values, index, names, columns, packed, first, present.sum(axis=0) * fitted, {}
    )


def column_sample(data: PanelSample, column: int, model: Model) -> Sample:
    returns = pd.Series(data.values[:, column], data.index, name=data.names[column])
    if returns.loc[returns.first_valid_index() : returns.last_valid_index()].hasnans:
        returns = returns.dropna()
    own = data.columns and {k: x if x.ndim == 1 else x[:, column] for k, x in data.columns.items()}
    return prepare(returns, model, own)


def suspect_columns(data: PanelSample, model: Model) -> np.ndarray:
    """The series that may raise `suspicions`, from a part of the work."""
    last = (data.first + data.length - 1 - np.arange(_PRICE_ROWS)[::-1, None]).clip(data.first)
    stale = (data.values == 0).sum(axis=0) > STALE_SHARE * data.length
    return stale | look_like_prices(np.take_along_axis(data.packed, last, 0), model)
