"""Intervals for a mixture, from a residual bootstrap. Its standard errors are too often wild."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.inference.bootstrap.resampling import Resampling
from jaxgarch.kernels.forecast import ForecastSpec, has_closed_form
from jaxgarch.models.parameter import Params
from jaxgarch.notes import Note

_FEWEST_REPLICATES = 199
# Every replicate gets the same paths, so that few give the ratios of their variances.
_PATHS = 128


class MixtureBootstrap:
    """The bootstrap's estimates, which are made when they are first needed."""

    def __init__(self, fitted: Evaluation, level: float, seed: int) -> None:
        self._fitted, self._tail, self._seed = fitted, (1 - level) / 2, seed
        self.count = max(_FEWEST_REPLICATES, math.ceil(2 / self._tail))

    @cached_property
    def _points(self) -> np.ndarray:
        fitted = self._fitted
        fit = Fit(fitted.model, fitted.params, np.nan, "evaluated", (), fitted.sample)
        recipe = Resampling(fit, "residual", None, fitted.sample.fitted, DEFAULT_BURN, self._seed)
        refits = recipe.refit(self.count)
        return refits["params"][refits["converged"]]

    @property
    def notes(self) -> list[Note]:
        failed = self.count - len(self._points)
        text = f"{failed} of the bootstrap's {self.count} refits failed, and are left out."
        return [Note("failed_replicates", text)] if failed else []

    def ends(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The percentile interval of a function of the points, as (2, ...)."""
        if not len(self._points):
            return np.multiply.outer(
                [-np.inf, np.inf], np.ones_like(function(self._fitted.point[None])[0])
            )
        values = np.sort(function(self._points), axis=0)
        outside = max(int((len(values) + 1) * self._tail + 1e-9), 1)
        return values[[outside - 1, -outside]]

    def variance_ratios(self, future: Params | None, horizon: int, summed: bool) -> np.ndarray:
        """The ends of each step's log variance, or of that of their sum, less the estimate's."""
        model = self._fitted.model
        source = "analytic" if has_closed_form(model, horizon) else "historical"
        spec = ForecastSpec(model, horizon, source, "moments")
        data = forecast_data(self._fitted, spec, future, _PATHS, self._seed)

        def logs(points: np.ndarray) -> np.ndarray:
            variances = forecasts_at(spec, points, data)[:, 0]
            return np.log(variances.sum(axis=1, keepdims=True) if summed else variances)

        return self.ends(logs) - logs(self._fitted.point[None])
