"""Forecasts of the variance and the mean, with bands for the parameters' uncertainty."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import pandas as pd

from jaxgarch.defaults import METHODS
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.devices import DRAW_STEPS
from jaxgarch.engine.draws import path_uniforms
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.each_series import map_series, panel_identity
from jaxgarch.fitting.fit_many import Fits, data_of
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.fitting.prediction import forecast_data, forecasts_at, shock_echoes
from jaxgarch.kernels.correlation.recursion import correlation_of
from jaxgarch.kernels.forecast import ForecastSpec, Horizon, has_closed_form
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import check_choice, check_count, check_horizon, check_seed, refuse_options
from jaxgarch.models.mean import longest_lag
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, lacks_moment, needs_light_tails, regressors_of
from jaxgarch.multivariate.result import DCCFit, filter_of
from jaxgarch.multivariate.simulation import each_margin
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.aimed import aimed_request, volatility_band
from jaxgarch.risk.panels import (
    PanelForecast,
    band_text,
    batched,
    check_panel_source,
    origins,
    panel_notes,
)
from jaxgarch.risk.predictive import predictive_of
from jaxgarch.risk.tails import RiskQuery, check_residuals, checked_paths
from jaxgarch.risk.uncertainty import Uncertainty, band_of, check_source, source_identity
from jaxgarch.series.regressors import Regressors, future_columns
from jaxgarch.wording import ONE_SERIES_ONLY, either, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_COLUMNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """Forecasts by step ahead.

    Attributes:
        variance: The expected conditional variance of each step's shock.
        mean: The expected return.
        lower, upper: A band for `volatility`, or None. It says how uncertain the forecast is, not
            where the return may fall.
        level, guarantee, source: The band's coverage, its promise, and how it was made.
    """

    fit: Fit
    method: str
    variance: pd.Series
    mean: pd.Series
    notes: tuple[Note, ...]
    lower: pd.Series | None = None
    upper: pd.Series | None = None
    level: float | None = None
    guarantee: str | None = None
    source: str | None = None

    @property
    def volatility(self) -> pd.Series:
        """The square root of `variance`."""
        return (self.variance**0.5).rename("volatility")

    @property
    def return_variance(self) -> pd.Series:
        """The variance of each step's return. Under an ARMA mean, earlier shocks add to it."""
        echoes = (
            shock_echoes(self.fit.model, evaluation_of(self.fit).named, len(self.variance)) ** 2
        )
        found = np.convolve(self.variance, np.trim_zeros(echoes, "b"))[: len(echoes)]
        # An infinite variance times an echo of zero is NaN.
        found = np.where(np.isinf(self.variance), np.inf, found)
        return pd.Series(found, self.variance.index, name="return_variance")

    @property
    def origin(self) -> Hashable:
        """The label of the last observation."""
        return evaluation_of(self.fit).sample.index[-1]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the recent volatility and the forecast with its band, and return the figure."""
        from jaxgarch.plots.series import draw_forecast

        fit, band = self.fit, f"{100 * (self.level or 0):g}% band ({self.guarantee})"
        doubt = long_run_doubt(evaluation_of(fit), fit.at_bound, fit.long_run_variance)
        settles = np.isfinite(fit.long_run_variance) and not doubt
        long_run = fit.long_run_variance**0.5 if settles else None
        return draw_forecast(
            fit.volatility.rename(fit.returns.name), self.to_frame(), band, long_run, ax
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each step ahead."""
        mean = self.fit.model.mean
        lagged = self.return_variance if longest_lag(mean) or mean.ma else None
        columns = (self.mean, self.variance, self.volatility, self.lower, self.upper, lagged)
        return pd.concat([column for column in columns if column is not None], axis=1)

    def _document(self) -> dict[str, object]:
        return {
            **self._attributes("origin", "method", "level", "guarantee", "source", "notes"),
            **self.to_frame().reset_index().to_dict("list"),
        }

    def _lines(self) -> list[str]:
        heading = f"Forecast from {label_text(self.origin)} ({self.method})"
        lines = [heading, table_text(self.to_frame())]
        if self.level is not None:
            band = (
                f"lower and upper: a {100 * self.level:g}% {self.guarantee} band for the "
                f"volatility ({self.source})."
            )
            lines += paragraphs([band])
        return lines + paragraphs(self.notes, "Note: ")


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceForecast(Result):
    """A panel's forecasts. Each step's matrices are made when they are asked for.

    Attributes:
        variance, mean: A row for each step ahead and a column for each asset, as in `Forecast`.
        origin: The label of the last observation.
        method: How the variances were forecast.
    """

    variance: pd.DataFrame
    mean: pd.DataFrame
    origin: Hashable
    method: str
    notes: tuple[Note, ...]
    _next: np.ndarray
    _long_run: np.ndarray
    _persistence: float

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self.variance**0.5

    def correlation(self, step: int = 1) -> pd.DataFrame:
        """The correlation matrix `step` periods ahead. Beyond one step it is approximate."""
        left = self._persistence ** (check_count("step", step, 1, len(self.variance)) - 1)
        found = self._long_run + left * (self._next - self._long_run)
        np.fill_diagonal(found, 1.0)
        return pd.DataFrame(found, self.variance.columns, self.variance.columns)

    def covariance(self, step: int = 1) -> pd.DataFrame:
        """The covariance matrix of that one period's shocks."""
        correlation, scale = self.correlation(step), np.sqrt(self.variance.iloc[step - 1])
        return correlation * np.outer(scale, scale)

    def to_frame(self) -> pd.DataFrame:
        """Each asset's volatility, by step ahead."""
        return self.volatility

    def _document(self) -> dict[str, object]:
        return {
            **self._attributes("origin", "method", "notes"),
            "assets": list(self.variance),
            "mean": self.mean.to_numpy(),
            "variance": self.variance.to_numpy(),
            "next_correlation": self._next,
            "long_run_correlation": self._long_run,
            "persistence": self._persistence,
        }

    def _lines(self) -> list[str]:
        count, steps = len(self._next), len(self.variance)
        ends = [
            (self.correlation(k).to_numpy().mean() * count - 1) / (count - 1) for k in (1, steps)
        ]
        shown = f", for {_MOST_COLUMNS} of {count:,} assets" * (count > _MOST_COLUMNS)
        return [
            f"Volatility forecasts from {label_text(self.origin)} ({self.method}){shown}",
            table_text(self.volatility.iloc[:, :_MOST_COLUMNS]),
            f"Mean correlation: {ends[0]:.4f} at step 1"
            + f", {ends[1]:.4f} at step {steps}" * (steps > 1),
            *paragraphs(self.notes, "Note: "),
        ]


def _forecast_method(model: Model, horizon: int, method: str | None) -> str:
    closed = has_closed_form(model, horizon)
    method = ("analytic" if closed else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and not closed:
        raise InputError(
            f"{model} has no closed-form forecast beyond one step. Use method='simulation'."
        )
    return method


def _infinite_rows(spec: ForecastSpec, table: np.ndarray) -> np.ndarray:
    """The points whose expected variance is infinite beyond one step."""
    points = table if spec.horizon > 1 and spec.source != "historical" else table[:0]
    lacks = needs_light_tails if spec.source == "pareto" else lacks_moment
    return np.flatnonzero([lacks(spec.model, by_name(spec.model, x)) for x in points])


def _with_infinities(spec: ForecastSpec, moments: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if spec.source == "analytic":
        moments[rows, 0, 1:] = np.inf
    return moments


def _infinite_note(spec: ForecastSpec, whose: str) -> Note:
    noise = "Pareto" if spec.source == "pareto" else spec.model.dist.label
    text = (
        f"Under {noise} innovations the expected variance of {whose} is infinite beyond "
        f"one step, so a simulated mean does not settle. Use {option('method', 'historical')}"
        f", or {either('jg.assess', 'jaxgarch risk')}."
    )
    return warn(Note("infinite_forecast", text))


def _of_panel(
    fit: DCCFit, spec: ForecastSpec, query: RiskQuery, notes: list[Note]
) -> CovarianceForecast:
    panel, model, index, draws = filter_of(fit), spec.model, data_of(fit.margins)[1], None
    if spec.source != "analytic":
        draws = path_uniforms(model, spec.horizon, query.paths, query.seed)
    future = future_columns(model, query.regressors, index, spec.horizon)
    moments = np.array(each_margin(panel, spec, Horizon(np.int32(len(index)), future, draws)))
    if len(infinite := _infinite_rows(spec, panel.params)):
        notes.append(_infinite_note(spec, listing(fit.assets[infinite])))
    steps = pd.RangeIndex(1, spec.horizon + 1, name="step")
    variance, mean = (
        pd.DataFrame(x, steps, fit.assets)
        for x in _with_infinities(spec, moments, infinite).transpose(1, 2, 0)
    )
    correlations = (
        panel.correlation_at(len(index)),
        correlation_of(panel.targets.whole),
        fit.persistence,
    )
    return CovarianceForecast(variance, mean, index[-1], spec.source, tuple(notes), *correlations)


def _of_series(
    fit: Fit,
    spec: ForecastSpec,
    query: RiskQuery,
    notes: list[Note],
    uncertainty: Uncertainty,
    level: float | None,
) -> Forecast:
    fitted, level = evaluation_of(fit), check_source(fit, uncertainty, level)
    aimed = aimed_request(fitted, uncertainty, level, query.seed)
    if spec.model.mean.in_mean and spec.horizon > 1:
        text = "return_variance leaves out the in-mean term's own variation."
        notes.append(Note("method", text + either(" simulate_ahead has it.", "")))
    if infinite := len(_infinite_rows(spec, fitted.point[None])) > 0:
        notes.append(_infinite_note(spec, "this model"))
    data = forecast_data(fitted, spec, query.regressors, query.paths, query.seed)

    def moments(table: np.ndarray) -> np.ndarray:
        return _with_infinities(
            spec, np.array(forecasts_at(spec, table, data)), np.full(len(table), infinite)
        )

    variance, mean = moments(fitted.point[None])[0]
    by_step = partial(pd.Series, index=pd.RangeIndex(1, spec.horizon + 1, name="step"))
    fields = (
        fit,
        spec.source,
        by_step(variance, name="variance"),
        by_step(mean, name="mean"),
    )
    if uncertainty is None:
        return Forecast(*fields, tuple(notes))

    def slopes() -> np.ndarray:
        jacobian = forecasts_at(spec._replace(differentiate=True), fitted.point[None], data)
        return jacobian[0, 0] / (2 * np.sqrt(variance)[:, None])

    with np.errstate(invalid="ignore"):
        volatility = np.sqrt(variance)
        if aimed is not None:
            band = volatility_band(fitted, aimed, volatility, slopes(), data.future)
        else:
            band = band_of(
                fit, uncertainty, level, volatility, lambda x: np.sqrt(moments(x)[:, 0]), slopes
            )
    ends = by_step(band.lower, name="lower"), by_step(band.upper, name="upper")
    return Forecast(*fields, (*notes, *band.notes), *ends, band.level, band.guarantee, band.source)


def _as_arrays(options: dict[str, Any], fit: Fit) -> tuple[Outputs, tuple[Note, ...]]:
    result = forecast(fit, **options)
    columns = (result.variance, result.mean, result.lower, result.upper)
    return {"figures": np.array([x for x in columns if x is not None])}, result.notes


def _of_fits(fits: Fits, horizon: int, options: dict[str, Any], run: RunOptions) -> PanelForecast:
    """Bands and regressors are each series' own work. The rest is one batch."""
    model, banded = fits.model, check_panel_source(options["uncertainty"], options["level"])
    method, seed = _forecast_method(model, horizon, options["method"]), check_seed(options["seed"])
    paths = 0 if method == "analytic" else checked_paths(options["paths"], horizon)
    spec = ForecastSpec(model, horizon, method, "moments")
    with running(
        run,
        ("forecast", panel_identity(fits), horizon, options),
        steps=DRAW_STEPS * len(fits) * paths * horizon,
    ):
        if banded or regressors_of(model):
            blank = {"figures": np.full((2 + 2 * banded, horizon), np.nan)}
            work = partial(_as_arrays, {**options, "horizon": horizon})
            arrays, status, remarks = map_series(fits, work, blank)
        else:
            arrays, status, remarks = batched(fits, spec, RiskQuery(method, horizon, paths, seed))
            infinite = [
                k for k in _infinite_rows(spec, fits.params.to_numpy()) if status.iloc[k] == "ok"
            ]
            _with_infinities(spec, arrays["figures"], np.array(infinite, int))
            notes = [_infinite_note(spec, "this model")] if infinite else []
            for k in infinite:
                remarks[k] += notes
    steps = pd.RangeIndex(1, horizon + 1, name="step")
    variance, mean, *ends = arrays["figures"].transpose(1, 0, 2).reshape(2 + 2 * banded, -1)
    columns = {"mean": mean, "variance": variance, "volatility": np.sqrt(variance)}
    columns |= dict(zip(("lower", "upper"), ends, strict=False))
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([status.index, steps]))
    shown = pd.DataFrame(columns["volatility"].reshape(-1, horizon), status.index, steps)
    shown = shown[sorted({1, (horizon + 1) // 2, horizon})]
    if banded:
        shown = table.loc[table.index.isin([1, horizon], "step"), "volatility":]
    return PanelForecast(
        f"Each series' volatility forecasts ({method}): {model}"
        + band_text(options["uncertainty"], options["level"]),
        status,
        panel_notes(fits, status, remarks, "forecast"),
        table,
        shown,
        method=method,
        origin=origins(fits, status),
    )


# fmt: off
@overload
def forecast(
    fit: Fits, horizon: int = ..., *, method: str | None = ..., paths: int = ..., seed: int = ...,
    regressors: Regressors | None = ..., uncertainty: str | None = ..., level: float | None = ...,
    **run: Unpack[RunOptions],
) -> PanelForecast: ...
@overload
def forecast(
    fit: DCCFit, horizon: int = ..., *, method: str | None = ..., paths: int = ..., seed: int = ...,
    regressors: Regressors | None = ..., **run: Unpack[RunOptions],
) -> CovarianceForecast: ...
@overload
def forecast(
    fit: Fit, horizon: int = ..., *, method: str | None = ..., paths: int = ..., seed: int = ...,
    regressors: Regressors | None = ..., uncertainty: Uncertainty = ..., level: float | None = ...,
    **run: Unpack[RunOptions],
) -> Forecast: ...
# fmt: on
def forecast(
    fit: Fit | Fits | DCCFit,
    horizon: int = 1,
    *,
    method: str | None = None,
    uncertainty: Uncertainty = None,
    level: float | None = None,
    paths: int = 10_000,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Forecast | PanelForecast | CovarianceForecast:
    """Forecast 1 to `horizon` steps beyond the sample.

    A panel's `Fits` are forecast as one batch, in which a bad series fails alone. For a `DCCFit` it
    gives each asset's own forecast, with no band. The correlations move from the next period's to
    their long-run values at the rate of the fit's `persistence`.

    `variance` is the shock's, and `return_variance` also counts the earlier shocks that an ARMA
    mean passes on. A simulated band draws its paths at every point of a region, which can take
    minutes.

    Args:
        method: "analytic", "simulation" from the fitted distribution, "historical", which resamples
            the residuals, or "pareto", which gives those a generalised Pareto tail of losses. By
            default analytic where a closed form exists, and else simulation.
        uncertainty: Where a band around the volatility comes from. "intervals" is the method of
            `intervals`, and an `Intervals` also gives it its level, m and seed. A `Region`, a
            `Bootstrap` and "delta" are the others.
        level: The band's coverage: a result's own, and otherwise 0.95 by default.
        paths: The number of simulated paths.
        regressors: The regressors' values over the horizon.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> jg.forecast(fit, 3).volatility.round(3).tolist()
        [2.953, 2.948, 2.944]
    """
    if isinstance(fit, Fits):
        options = {"method": method, "paths": paths, "seed": seed, "regressors": regressors}
        band = {"uncertainty": uncertainty, "level": level}
        return _of_fits(fit, check_horizon(horizon), {**options, **band}, run)
    source, horizon = predictive_of(fit), check_horizon(horizon)
    asked = (horizon, method, paths, seed, source_identity(uncertainty), regressors)
    with running(run, ("forecast", *source.identity(), *asked)):
        method = _forecast_method(source.model, horizon, method)
        check_residuals(len(source.index) - source.model.hold_back, method)
        paths = 0 if method == "analytic" else checked_paths(paths, horizon)
        spec = ForecastSpec(source.model, horizon, method, "moments")
        query = RiskQuery(method, horizon, paths, check_seed(seed), regressors)
        if isinstance(fit, Fit):
            return _of_series(fit, spec, query, source.notes, uncertainty, level)
        refuse_options(
            ONE_SERIES_ONLY, uncertainty=uncertainty is not None, level=level is not None
        )
        return _of_panel(fit, spec, query, source.notes)
