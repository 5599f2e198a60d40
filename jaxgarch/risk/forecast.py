"""Forecasts of the variance and the mean, with bands for the parameters' uncertainty."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.fitting.prediction import forecast_data, forecasts_at, shock_echoes
from jaxgarch.kernels.forecast import ForecastSpec, has_closed_form
from jaxgarch.labels import label_text
from jaxgarch.limits import (
    check_choice,
    check_horizon,
    check_seed,
)
from jaxgarch.models.mean import longest_lag
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.aimed import aimed_request, volatility_band
from jaxgarch.risk.losses import checked_paths
from jaxgarch.risk.uncertainty import Uncertainty, band_of, check_source, source_identity
from jaxgarch.series.regressors import Regressors
from jaxgarch.wording import either, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


METHODS = ("analytic", "simulation", "historical")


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

    def plot(self, ax: "Axes | None" = None) -> "Figure":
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


def forecast_method(model: Model, horizon: int, method: str | None) -> str:
    closed = has_closed_form(model, horizon)
    method = ("analytic" if closed else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and not closed:
        raise InputError(
            f"{model} has no closed-form forecast beyond one step. Use method='simulation'."
        )
    return method


def forecast(
    fit: Fit,
    horizon: int = 1,
    *,
    method: str | None = None,
    uncertainty: Uncertainty = None,
    level: float | None = None,
    paths: int = 10_000,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Forecast:
    """Forecast 1 to `horizon` steps beyond the sample.

    Args:
        method: "analytic", "simulation" from the fitted law, or "historical", which resamples the
            residuals. By default analytic where a closed form exists, and else simulation.
        uncertainty: Where a band around the volatility comes from. "intervals" is the method of
            `intervals`, and an `Intervals` also gives it its level, m and seed. A `Region`, a
            `Bootstrap` and "delta" are the others.
        level: The band's coverage: a result's own, and otherwise 0.95 by default.
        paths: The number of simulated paths.
        regressors: The regressors' values over the horizon.
    """
    fit = check_fit(fit)
    horizon = check_horizon(horizon)
    model, fitted = fit.model, evaluation_of(fit)
    level = check_source(fit, uncertainty, level)
    aimed = aimed_request(fitted, uncertainty, level, check_seed(seed))
    notes = cautions_of(fit)
    if model.mean.in_mean and horizon > 1:
        notes.append(
            Note(
                "method",
                "return_variance leaves out the in-mean term's own variation."
                + either(" simulate_ahead has it.", ""),
            )
        )
    asked = (horizon, method, paths, seed, source_identity(uncertainty), regressors)
    with running(run, ("forecast", model, fitted.point, fitted.sample.identity(), *asked)):
        method = forecast_method(model, horizon, method)
        infinite = horizon > 1 and method != "historical" and fitted.lacks_moment
        if infinite:
            notes.append(
                Note(
                    "infinite_forecast",
                    f"Under {model.dist.label} innovations this model's expected variance is "
                    "infinite beyond one step, so a simulated mean does not settle. "
                    f"Use {option('method', 'historical')}{either(', or value_at_risk', '')}.",
                )
            )
            warn(notes[-1])
        spec = ForecastSpec(model, horizon, method, "moments")
        paths = 0 if method == "analytic" else checked_paths(paths, horizon)
        data = forecast_data(fitted, spec, regressors, paths, seed)

        def moments(table: np.ndarray) -> np.ndarray:
            found = np.array(forecasts_at(spec, table, data))
            if infinite and method == "analytic":
                found[:, 0, 1:] = np.inf
            return found

        variance, mean = moments(fitted.point[None])[0]
        steps = pd.RangeIndex(1, horizon + 1, name="step")
        result = (
            fit,
            method,
            pd.Series(variance, steps, name="variance"),
            pd.Series(mean, steps, name="mean"),
            tuple(notes),
        )
        if uncertainty is None:
            return Forecast(*result)

        def slopes() -> np.ndarray:
            found = forecasts_at(spec._replace(differentiate=True), fitted.point[None], data)
            return found[0, 0] / (2 * np.sqrt(variance)[:, None])

        with np.errstate(invalid="ignore"):
            volatility = np.sqrt(variance)
            if aimed is not None:
                band = volatility_band(fitted, aimed, volatility, slopes(), data.future)
            else:
                band = band_of(
                    fit, uncertainty, level, volatility, lambda x: np.sqrt(moments(x)[:, 0]), slopes
                )
    lower = pd.Series(band.lower, steps, name="lower")
    upper = pd.Series(band.upper, steps, name="upper")
    return Forecast(*result, lower, upper, band.level, band.guarantee, band.source)
