"""Fitting a panel of series as one batch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.core._fitting import Estimates
from jaxgarch.core._newton import NOT_FINITE, STATUS_NAMES
from jaxgarch.core._recursion import Inputs
from jaxgarch.core._space import limit_names
from jaxgarch.engine.batches import fit_pool, fit_slots, pool_of
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.inference.fit_result import Fit
from jaxgarch.inference.points import as_start
from jaxgarch.inference.result import Result, table_text
from jaxgarch.inference.sample import (
    as_floats,
    check_model,
    check_order,
    fewest_for,
    prepare,
    regressor_columns,
    usable_rows,
    warn,
)
from jaxgarch.limits import MAX_LENGTH, check_count
from jaxgarch.models.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Result):
    """The fits of a panel. `fits[column]` is that column's `Fit`.

    Attributes:
        model: The model.
        params: A row for each series; NaN where it could not be fitted.
        loglik: Each series' log-likelihood.
        status: As in `Fit`, or "bad input: " and the reason.
        at_bound: Whether each parameter or constraint sits on a limit.
    """

    model: Model
    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    at_bound: pd.DataFrame
    _values: np.ndarray
    _index: pd.Index
    _regressors: dict[str, np.ndarray] | None

    @property
    def converged(self) -> pd.Series:
        """Whether each fit converged."""
        return (self.status == "converged").rename("converged")

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.params.index)

    def __getitem__(self, column: Any) -> Fit:
        row = self.params.index.get_loc(column)
        returns = pd.Series(self._values[:, row], self._index, name=column)
        if self.status.iloc[row].startswith("bad input"):
            raise InputError(f"{column} was not fitted; {self.status.iloc[row]}")
        if returns.loc[returns.first_valid_index() : returns.last_valid_index()].hasnans:
            returns = returns.dropna()
        sample = prepare(returns, self.model, self._regressors)
        held = tuple(self.at_bound.columns[self.at_bound.iloc[row]])
        params = self.params.iloc[row].rename("params")
        return Fit(
            self.model, params, float(self.loglik.iloc[row]), self.status.iloc[row], held, sample
        )

    def to_frame(self) -> pd.DataFrame:
        """The estimates, log-likelihood, bounds reached and status of each series."""
        names = self.at_bound.columns.to_numpy()
        held = [" ".join(names[flags]) for flags in self.at_bound.to_numpy()]
        return self.params.assign(loglik=self.loglik, at_bound=held, status=self.status)

    def _document(self) -> dict[str, Any]:
        shown = ("params", "loglik", "converged", "status")
        return {"model": str(self.model), **{name: getattr(self, name) for name in shown}}

    def _lines(self) -> list[str]:
        table = self.to_frame()
        heading = f"{self.model}: {self.converged.sum():,} of {len(self):,} series converged"
        failures = [f"{name}: {text}" for name, text in self.status.items() if ":" in text][:10]
        return [
            heading,
            table_text(table.assign(status=table.status.str.split(":").str[0])),
            *failures,
        ]


def fit_rows(
    model: Model, start: np.ndarray | None, items: tuple[Inputs, np.ndarray | None]
) -> dict[str, np.ndarray]:
    """The chunk task for any batch of fits: rows of series, and their lengths."""
    return fit_pool(model, pool_of(model, *items), start)._asdict()


def _screen(
    values: np.ndarray, index: pd.Index, model: Model
) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Each column's first row and length, and the reasons for which some cannot be fitted."""
    rows, count = values.shape
    first, length, faults = np.zeros(count, int), np.full(count, rows), {}
    with np.errstate(invalid="ignore"):
        high, low = values.max(axis=0, initial=-np.inf), values.min(axis=0, initial=np.inf)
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
    model, faults = check_model(model), {}
    if isinstance(panel, dict):
        panel = pd.DataFrame({name: pd.Series(column) for name, column in panel.items()})
    if isinstance(panel, pd.DataFrame):
        if not panel.columns.is_unique:
            raise InputError(
                f"The panel has two columns named {panel.columns[panel.columns.duplicated()][0]!r}."
            )
        text = {
            k: name for k, (name, kind) in enumerate(panel.dtypes.items()) if kind.kind not in "fiu"
        }
        for k, name in text.items():
            try:
                column = as_floats(f"The column {name!r}", panel[name])
            except InputError as error:
                column, faults[k] = np.full(len(panel), np.nan), f"bad input: {error}"
            panel = panel.copy(deep=False)
            panel[name] = column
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
    columns, first_start = (
        regressor_columns(model, regressors, index, slice(None)),
        as_start(model, start),
    )
    if skip_missing and columns:
        raise InputError("skip_missing cannot be combined with regressors. Drop those rows first.")
    packed = values
    if skip_missing:
        packed = np.take_along_axis(values, np.argsort(np.isnan(values), axis=0, kind="stable"), 0)
    first, length, found = _screen(packed, index, model)
    faults = {**found, **faults}

    good, count = np.flatnonzero(length), len(length)
    limits = limit_names(model)
    blank = np.full((count, len(model.names)), np.nan)
    results = Estimates(
        blank, blank[:, 0].copy(), np.full(count, NOT_FINITE), np.zeros((count, len(limits))), None
    )
    if len(good):
        rows = packed.T if len(good) == count else packed.T[good]
        rows = np.nan_to_num(rows) if (length[good] < len(values)).any() else rows
        inputs = Inputs(
            rows, None, columns and {k: np.broadcast_to(x, rows.shape) for k, x in columns.items()}
        )
        if first.any():
            shifted = np.minimum(first[good, None] + np.arange(len(values)), len(values) - 1)
            inputs = jax.tree.map(lambda x: np.take_along_axis(x, shifted, axis=1), inputs)
        with running(run, ("fit_many", model, packed, columns, first_start)):
            task = partial(fit_rows, model, first_start)
            done = map_chunks(
                task, (inputs, length[good]), size=fit_slots(len(values)), unit="fits"
            )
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
