"""Forecasts of every asset's variance, and of their correlations."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import uniforms
from jaxgarch.errors import warn
from jaxgarch.kernels.correlation.recursion import correlation_of
from jaxgarch.kernels.forecast import ForecastSpec, Horizon
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import check_count, check_horizon, check_seed
from jaxgarch.models.structure import by_name, lacks_moment, noise_count
from jaxgarch.multivariate.futures import each_margin
from jaxgarch.multivariate.result import DCCFit, cautions_of, workings_of
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.forecast import forecast_method
from jaxgarch.risk.losses import checked_paths
from jaxgarch.series.regressors import Regressors

_MOST_COLUMNS = 8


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


def forecast(
    fit: DCCFit,
    horizon: int = 1,
    *,
    method: str | None = None,
    paths: int = 10_000,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> CovarianceForecast:
    """Given a `DCCFit`: every asset's variance, and the correlation and covariance matrices.

    The variances are each margin's own `forecast`, with these options. The correlations move from
    the next period's to their long-run values at the rate of the fit's `persistence`.
    """
    work, horizon, notes = workings_of(fit), check_horizon(horizon), cautions_of(fit)
    model, future = work.recipe.model, work.future(regressors, horizon)
    with running(run, ("forecast", work.identity(), horizon, method, paths, seed, future)):
        method, draws = forecast_method(model, horizon, method), None
        if method != "analytic":
            rows = range(horizon * noise_count(model))
            draws = uniforms(rows, checked_paths(paths, horizon), (check_seed(seed), 0))
        shared = Horizon(np.int32(len(work.index)), future, draws)
        found = np.array(each_margin(work, ForecastSpec(model, horizon, method, "moments"), shared))
        points = work.fits.params.to_numpy() if horizon > 1 and method != "historical" else []
        infinite = np.flatnonzero([lacks_moment(model, by_name(model, x)) for x in points])
    if len(infinite):
        if method == "analytic":
            found[infinite, 0, 1:] = np.inf
        notes.append(
            Note(
                "infinite_forecast",
                f"Under {model.dist.label} innovations the expected variance of "
                f"{listing(work.assets[infinite])} is infinite beyond one step. "
                "Use method='historical'.",
            )
        )
        warn(notes[-1])
    steps = pd.RangeIndex(1, horizon + 1, name="step")
    return CovarianceForecast(
        pd.DataFrame(found[:, 0].T, steps, work.assets),
        pd.DataFrame(found[:, 1].T, steps, work.assets),
        work.index[-1],
        method,
        tuple(notes),
        work.correlation_at(len(work.index)),
        correlation_of(work.targets.whole),
        fit.persistence,
    )
