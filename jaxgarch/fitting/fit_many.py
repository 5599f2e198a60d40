"""Fitting a panel of series as one batch, and `Fits`, the result."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import fit_batch, fit_slots, series_batch, trait_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.covariance import check_kind
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of
from jaxgarch.fitting.long_run import half_lives
from jaxgarch.fitting.panel_evaluation import PanelEvaluation
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates, reached_limits
from jaxgarch.kernels.solver.newton import NOT_FINITE, STATUS_NAMES
from jaxgarch.kernels.solver.optax_fit import OptaxSearch, Optimizer, chosen_search
from jaxgarch.kernels.solver.space import limit_names
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.models.walls import wall_parameters
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.halts import halt_notes, warn_of_halts
from jaxgarch.series.panel import (
    Panel,
    PanelSample,
    checked_panel,
    column_sample,
    fitted_panel,
)
from jaxgarch.series.points import PointsLike, as_start
from jaxgarch.series.regressors import Columns, Regressors
from jaxgarch.series.sample import check_model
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

    @property
    def nobs(self) -> pd.Series:
        """The number of terms in each likelihood; 0 for a series that has none."""
        terms = np.where(self._data.length > 0, self._data.length - self.model.hold_back, 0)
        return pd.Series(terms, self.params.index, name="nobs")

    @property
    def aic(self) -> pd.Series:
        """Akaike's criterion."""
        return (2 * len(self.model.free_names) - 2 * self.loglik).rename("aic")

    @property
    def bic(self) -> pd.Series:
        """Schwarz's criterion."""
        return (np.log(self.nobs.clip(1)) * len(self.model.free_names) - 2 * self.loglik).rename(
            "bic"
        )

    @property
    def persistence(self) -> pd.Series:
        """Each series' `Fit.persistence`."""
        values = self._evaluation.of_points(partial(trait_at, self.model, "persistence"))
        return pd.Series(values, self.params.index, name="persistence")

    @property
    def half_life(self) -> pd.Series:
        """Each series' `Fit.half_life`."""
        values = self._evaluation.of_points(partial(half_lives, self.model))
        return pd.Series(values, self.params.index, name="half_life")

    @property
    def long_run_variance(self) -> pd.Series:
        """Each series' `Fit.long_run_variance`."""
        values = self._evaluation.long_run_variances()
        return pd.Series(values, self.params.index, name="long_run_variance")

    @property
    def variance(self) -> pd.DataFrame:
        """The conditional variances, laid out as the panel, with NaN where it has no return."""
        return self._by_period(self._evaluation.paths["variance"])

    @property
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviations."""
        return self._by_period(np.sqrt(self._evaluation.paths["variance"]))

    @property
    def mean(self) -> pd.DataFrame:
        """The conditional means."""
        return self._by_period(self._values - self._evaluation.paths["shock"])

    @property
    def shocks(self) -> pd.DataFrame:
        """Each return less its conditional mean."""
        return self._by_period(self._evaluation.paths["shock"])

    @property
    def residuals(self) -> pd.DataFrame:
        """Each series' `Fit.residuals`."""
        return self._by_period(self._evaluation.residuals)

    def std_errors(self, kind: str = "sandwich", *, lags: int | None = None) -> pd.DataFrame:
        """Each series' `Fit.std_errors`, as a row."""
        check_kind(self.model, kind)
        if lags is not None and kind != "hac":
            raise InputError("lags applies to kind='hac' only.")
        if kind == "hac" or self.model.variance_targeting:
            # These need every period's score, which is taken one series at a time.
            errors = np.full(self.params.shape, np.nan)
            for row, fit in usable_fits(self)[0].items():
                errors[row] = fit.std_errors(kind, lags=lags)
        else:
            errors = self._evaluation.std_errors(kind, self.at_bound)
        return pd.DataFrame(errors, self.params.index, self.params.columns)

    def _by_period(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._index, self.params.index, copy=True)

    @cached_property
    def _data(self) -> PanelSample:
        fitted = ~self.status.str.startswith("bad input").to_numpy(bool)
        return fitted_panel(self._values, self._index, self.params.index, self._regressors, fitted)

    @cached_property
    def _evaluation(self) -> PanelEvaluation:
        usable = np.flatnonzero(np.isfinite(self.loglik))
        return PanelEvaluation(self.model, self.params.to_numpy(), self._data, usable)

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.params.index)

    def __getitem__(self, column: Hashable) -> Fit:
        row = self.params.index.get_loc(column)
        if self.status.iloc[row].startswith("bad input"):
            raise InputError(f"{column} was not fitted; {self.status.iloc[row]}")
        sample = column_sample(self._data, row, self.model)
        held = tuple(self.at_bound.columns[self.at_bound.iloc[row]])
        params = self.params.iloc[row].rename("params")
        return Fit(
            self.model, params, float(self.loglik.iloc[row]), self.status.iloc[row], held, sample
        )

    def to_frame(self) -> pd.DataFrame:
        """The estimates, log-likelihood, bounds reached and status of each series."""
        held = limits_reached(self)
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


def limits_reached(fits: Fits) -> list[str]:
    names = list(fits.at_bound.columns)
    return [" ".join(compress(names, flags)) for flags in fits.at_bound.to_numpy().tolist()]


def data_of(fits: Fits) -> tuple[np.ndarray, pd.Index, Columns | None]:
    """The panel's values, its labels and its regressors."""
    return fits._values, fits._index, fits._regressors  # noqa: SLF001


def panel_evaluation_of(fits: Fits) -> PanelEvaluation:
    return fits._evaluation  # noqa: SLF001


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


def _fit_rows(
    model: Model,
    start: np.ndarray | None,
    search: OptaxSearch | None,
    items: tuple[Inputs, np.ndarray | None],
) -> Outputs:
    """`items` holds rows of series, and their lengths."""
    return fit_batch(model, series_batch(model, *items), start, search=search)._asdict()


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


def fit_panel(
    data: PanelSample,
    model: Model,
    start: np.ndarray | None = None,
    search: OptaxSearch | None = None,
) -> Fits:
    good, count = np.flatnonzero(data.length), len(data.length)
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
        task = partial(_fit_rows, model, start, search)
        done = map_chunks(task, data.rows(good), size=fit_slots(len(data.values)), unit="fits")
        for name in ("params", "loglik", "status", "side", "walled"):
            getattr(results, name)[good] = done.get(name, False)
    status, names = np.array(STATUS_NAMES, object)[results.status], data.names
    status[list(data.faults)] = list(data.faults.values())
    return Fits(
        model,
        pd.DataFrame(results.params, names, model.names),
        pd.Series(results.loglik, names, name="loglik"),
        pd.Series(status, names, name="status"),
        pd.DataFrame(reached_limits(model, results.side, results.walled), names),
        data.values,
        data.index,
        data.columns,
    )


def fit_many(
    panel: Panel | Fits,
    model: Model | None = None,
    *,
    regressors: Regressors | None = None,
    start: PointsLike | None = None,
    skip_missing: bool = False,
    optimizer: Optimizer = "newton",
    max_steps: int | None = None,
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
        optimizer, max_steps: As in `fit`.

    Examples:
        >>> import jaxgarch as jg
        >>> jg.fit_many(jg.example_panel()).params.beta1.round(2).to_dict()
        {'bank': 0.9, 'miner': 0.85, 'bond': 0.83, 'insurer': 0.86, 'driller': 0.88}
    """
    panel, model, regressors = panel_and_model(panel, model, regressors)
    data, first_start = (
        checked_panel(panel, model, regressors, skip_missing),
        as_start(model, start),
    )
    search = chosen_search(optimizer, max_steps)
    asked = (model, data.packed, data.columns, first_start, *filter(None, [search]))
    with running(run, ("fit_many", *asked), fitted=data.length.sum()):
        fits = fit_panel(data, model, first_start, search)
    if failed := int((~fits.converged).sum()):
        warn(
            Note(
                "series_failed",
                f"{failed} of {len(fits)} series were not fitted or did not converge. "
                f"See {either('`status`', 'the status column')}.",
            )
        )
    warn_of_halts(fits.notes)
    return fits
