"""One fit's value at risk and expected shortfall, as functions of the parameters."""

from functools import cached_property, partial

import numpy as np

from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.kernels.forecast import ForecastData, ForecastSpec
from jaxgarch.risk.tails import (
    RiskQuery,
    checked_paths,
    empirical_tail,
    resampling_error,
    tail_count,
    tail_error,
)


def _read(rows: slice, beyond: int | None, simple: bool, found: np.ndarray) -> np.ndarray:
    if beyond is None:
        return -found
    return -empirical_tail(beyond, np.expm1(found[:, rows]) if simple else found[:, rows])


def _order_statistics(rows: slice, ranks: list[int], simple: bool, found: np.ndarray) -> np.ndarray:
    ordered = np.sort(found[:, rows], axis=1)
    chosen = np.pad(ordered, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))[:, ranks]
    return -(np.expm1(chosen) if simple else chosen)


class Losses:
    """`beyond` of the outcomes in `rows` lie in the tail, or None if the kernel gives the tail."""

    def __init__(self, fitted: Evaluation, query: RiskQuery) -> None:
        method, horizon, paths, _, _, tail, simple = self.query = query
        self.fitted, self.tail, self.simple, self.historical = (
            fitted,
            tail,
            simple,
            query.historical,
        )
        model, self.beyond = fitted.model, None
        self.rows = self._residual_rows = slice(model.hold_back, len(fitted.sample))
        if self.historical:
            self.beyond = tail_count(self.rows.stop - self.rows.start, tail, "residuals")
        if method == "analytic":
            self.spec = ForecastSpec(model, 1, method, "simple tail" if simple else "tail")
        elif self.historical and horizon == 1:
            self.spec = ForecastSpec(model, 1, "analytic", "residuals")
        else:
            self.spec = ForecastSpec(model, horizon, method, "totals")
            self.rows = slice(0, checked_paths(paths, horizon))
            self.beyond = tail_count(paths, tail, "paths")

    @cached_property
    def data(self) -> ForecastData:
        query = self.query
        return forecast_data(
            self.fitted, self.spec, query.regressors, query.paths, query.seed, self.tail
        )

    def at(self, table: np.ndarray) -> np.ndarray:
        """The two losses at each point."""
        read = partial(_read, self.rows, self.beyond, self.simple)
        return forecasts_at(self.spec, table, self.data, read)

    def order_statistics(self, table: np.ndarray, ranks: list[int]) -> np.ndarray:
        """Losses at these 1-based ranks, where rank 0 and rank n + 1 are infinite."""
        read = partial(_order_statistics, self.rows, ranks, self.simple)
        return forecasts_at(self.spec, table, self.data, read)

    def outcomes(self, point: np.ndarray, data: ForecastData | None = None) -> np.ndarray:
        found = forecasts_at(self.spec, point[None], data or self.data)[0, self.rows]
        return np.expm1(found) if self.simple else found

    @cached_property
    def slopes(self) -> np.ndarray:
        """The two losses' derivatives in the parameters, at the estimate."""
        point = self.fitted.point
        jacobian = forecasts_at(self.spec._replace(differentiate=True), point[None], self.data)[0]
        if (count := self.beyond) is None:
            return -jacobian
        outcomes = self.outcomes(point)
        jacobian = jacobian[self.rows] * (1 + outcomes[:, None] if self.simple else 1.0)
        ordered = jacobian[np.argsort(outcomes)]
        # One order statistic's derivative is noisy, so its neighbours' are averaged.
        near = ordered[count - 1 - count // 3 : count + count // 3]
        return -np.stack([near.mean(axis=0), ordered[:count].mean(axis=0)])

    def noise_error(self, point: np.ndarray, level: float) -> np.ndarray:
        """How far below and above the historical losses lie, as the residuals are only a sample.

        Over several periods that takes a bootstrap, and the paths' own error is added.
        """
        direct = tail_error(self.outcomes(point), self.tail, level)
        if self.spec.output == "residuals":
            return direct
        residuals = self.fitted.residuals[self._residual_rows]
        places = (self.data.uniforms * len(residuals)).astype(int)

        def resampled(rows: np.ndarray) -> np.ndarray:
            return self.outcomes(
                point, self.data._replace(uniforms=(rows[places] + 0.5) / len(rows))
            )

        return resampling_error(residuals, resampled, direct, self.query, level)
