"""Fitting a panel of series as one batch, and `Fits`, the result."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.engine.batches import fit_batch, fit_slots, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates, reached_limits
from jaxgarch.kernels.solver.newton import NOT_FINITE, STATUS_NAMES
from jaxgarch.kernels.solver.space import limit_names
from jaxgarch.labels import label_text
from jaxgarch.limits import MAX_LENGTH, check_count, check_limit
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.models.walls import wall_parameters
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.halts import halt_notes, warn_of_halts
from jaxgarch.series.ordering import check_order, periods_of
from jaxgarch.series.panel import (
    Panel,
    aligned_rows,
    measure_table,
    numeric_panel,
    panel_measures,
    screen_columns,
)
from jaxgarch.series.points import PointsLike, as_start
from jaxgarch.series.regressors import Columns, Regressors, regressor_columns
from jaxgarch.series.sample import check_model, prepare
from jaxgarch.wording import either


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
    _regressors: Columns | None

    @property
    def converged(self) -> pd.Series:
        """Whether each fit converged."""
        return (self.status == "converged").rename("converged")

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The series in which trading seems to have halted. Each `Fit` has its own notes too."""
        return tuple(halt_notes(self._values, self._index, self.params.index))

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.params.index)

    def __getitem__(self, column: Hashable) -> Fit:
        row = self.params.index.get_loc(column)
        returns = pd.Series(self._values[:, row], self._index, name=column)
        if self.status.iloc[row].startswith("bad input"):
            raise InputError(f"{column} was not fitted; {self.status.iloc[row]}")
        if returns.loc[returns.first_valid_index() : returns.last_valid_index()].hasnans:
            returns = returns.dropna()
        own = self._regressors and {
            name: x if x.ndim == 1 else x[:, row] for name, x in self._regressors.items()
        }
        sample = prepare(returns, self.model, own)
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

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes("params", "loglik", "converged", "status", "notes"),
        }

    def _lines(self) -> list[str]:
        table = self.to_frame()
        heading = f"{self.model}: {self.converged.sum():,} of {len(self):,} series converged"
        failures = [f"{name}: {text}" for name, text in self.status.items() if ":" in text][:10]
        return [
            heading,
            table_text(table.assign(status=table.status.str.split(":").str[0])),
            *failures,
            *paragraphs(self.notes, "Note: "),
        ]


def data_of(fits: Fits) -> tuple[np.ndarray, pd.Index, Columns | None]:
    """The panel's values, its labels and its regressors."""
    return fits._values, fits._index, fits._regressors  # noqa: SLF001


def with_read_faults(fits: Fits, panel: object) -> Fits:
    """With the reader's reason as the status of each column that `read_panel` could not read."""
    faults, names = getattr(panel, "attrs", {}).get("faults", {}), fits.status.index
    unread = {name: f"bad input: {why}" for name, why in faults.items()}
    if not unread:
        return fits
    return replace(fits, status=fits.status.where(~names.isin(unread), names.map(unread.get)))


def usable_fits(fits: Fit | Fits) -> tuple[dict[int, Fit], list[str]]:
    """The fits by position, from the shortest up, and each series' status."""
    if not isinstance(fits, Fits):
        return {0: check_fit(fits)}, ["ok"]
    if fits.params.index.has_duplicates:
        raise InputError("The panel repeats a column's name. Give each series its own.")
    usable, status = {}, []
    for k, name in enumerate(fits):
        try:
            usable[k] = check_fit(fits[name])
            status.append("ok")
        except InputError:
            status.append(fits.status.iloc[k])
    return dict(sorted(usable.items(), key=lambda item: _length(item[1]))), status


def _length(fit: Fit) -> int:
    return len(evaluation_of(fit).sample)


def by_length(fits: Iterable[Fit]) -> Iterator[list[Fit]]:
    """The runs of fits of one model and length, which can share every launch."""
    return (list(run) for _, run in groupby(fits, lambda x: (x.model, _length(x))))


def series_notes(
    names: pd.Index, remarks: Iterable[Iterable[Note]], failed: int, result: str
) -> tuple[Note, ...]:
    """Each series' notes, with those that several share given once. It warns of the `failed`."""
    shared: dict[Note, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for note in own:
            shared.setdefault(note, []).append(label_text(name))
    if failed:
        text = f"{failed} of {len(names)} series have no {result}."
        warn(Note("series_failed", f"{text} See {either('`status`', 'the notes')}."))
    return tuple(Note(x.code, f"{x} Series: {', '.join(labels)}.") for x, labels in shared.items())


def _fit_rows(
    model: Model, start: np.ndarray | None, items: tuple[Inputs, np.ndarray | None]
) -> Outputs:
    """`items` holds rows of series, and their lengths."""
    return fit_batch(model, series_batch(model, *items), start)._asdict()


def panel_and_model(
    panel: Panel | Fits, model: Model | None, regressors: Regressors | None
) -> tuple[Panel, Model, Regressors | None]:
    """`returns_and_model`, for a panel."""
    if isinstance(panel, Fits):
        (values, index, columns), model = data_of(panel), panel.model if model is None else model
        if regressors is None and observed_columns(check_model(model)):
            regressors = columns
        panel = pd.DataFrame(values, index, panel.params.index)
    if isinstance(panel, Result):
        raise InputError(
            f"Expected a panel or its Fits, not {type(panel).__name__}. Pass a DCCFit's margins."
        )
    return panel, check_model(model), regressors


def fit_many(
    panel: Panel | Fits,
    model: Model | None = None,
    *,
    regressors: Regressors | None = None,
    start: PointsLike | None = None,
    skip_missing: bool = False,
    **run: Unpack[RunOptions],
) -> Fits:
    """Fit each column of a panel. A bad column fails alone, and `status` says why.

    Args:
        panel: Rows are time and columns are series. Shorter series are padded with NaN at the ends.
            Earlier `Fits` give their panel, and by default their model and regressors.
        model: As in `fit`.
        regressors: As in `fit`; all series share them. A realized measure may instead be a panel
            of its own, as in `{"rv": measures}`.
        start: As in `fit`; all series share them.
        skip_missing: Close up NaNs inside a series, as when markets have different holidays.
    """
    panel, model, regressors = panel_and_model(panel, model, regressors)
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
    values = np.array(values, order="F")
    periods, measures = periods_of(panel, len(index)), measure_table(model, regressors)
    columns = regressor_columns(model, regressors, periods, observed=measures is None)
    first_start = as_start(model, start)
    if skip_missing and observed_columns(model):
        raise InputError("skip_missing cannot be combined with regressors. Drop those rows first.")
    packed = values
    if skip_missing:
        packed = np.take_along_axis(values, np.argsort(np.isnan(values), axis=0, kind="stable"), 0)
    first, length, faults = screen_columns(packed, index, model)
    faults.update(unread)
    if measures is not None:
        own, unusable = panel_measures(model, measures, names, periods, values, length > 0)
        columns, length[list(unusable)] = {**(columns or {}), **own}, 0
        faults.update(unusable)

    good, count = np.flatnonzero(length), len(length)
    limits = limit_names(model)
    blank = np.full((count, len(model.names)), np.nan)
    results = Estimates(
        blank,
        blank[:, 0].copy(),
        np.full(count, NOT_FINITE),
        np.zeros((count, len(limits))),
        None,
        np.zeros((count, max(1, len(wall_parameters(model)))), bool),
    )
    if len(good):
        rows = packed.T if len(good) == count else packed.T[good]
        beside = jax.tree.map(lambda x: x if x.ndim == 1 else x.T[good], columns)
        items = (aligned_rows(rows, first[good], length[good], beside), length[good])
        with running(run, ("fit_many", model, packed, columns, first_start)):
            task = partial(_fit_rows, model, first_start)
            done = map_chunks(task, items, size=fit_slots(len(values)), unit="fits")
        for name in ("params", "loglik", "status", "side", "walled"):
            getattr(results, name)[good] = done.get(name, False)

    status = np.array(STATUS_NAMES, object)[results.status]
    status[list(faults)] = list(faults.values())
    if failed := int((results.status != 0).sum()):
        warn(
            Note(
                "series_failed",
                f"{failed} of {count} series were not fitted or did not converge. "
                f"See {either('`status`', 'the status column')}.",
            )
        )
    fits = Fits(
        model,
        pd.DataFrame(results.params, names, model.names),
        pd.Series(results.loglik, names, name="loglik"),
        pd.Series(status, names, name="status"),
        pd.DataFrame(reached_limits(model, results.side, results.walled), names),
        values,
        index,
        columns,
    )
    warn_of_halts(fits.notes)
    return fits
