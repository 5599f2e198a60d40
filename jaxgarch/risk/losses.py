"""One fit's value at risk and expected shortfall, as functions of the parameters."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial

import numpy as np

from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.prediction import forecast_data, forecasts_at, held_slopes
from jaxgarch.kernels.forecast import ForecastData, ForecastSpec
from jaxgarch.models.model import Model
from jaxgarch.risk.tails import (
    RiskQuery,
    check_residuals,
    checked_paths,
    resampling_error,
    sample_tail,
    tail_count,
    tail_error,
)

_NUDGE = 1e-7


def loss_spec(model: Model, query: RiskQuery) -> tuple[ForecastSpec, str | None]:
    """What the kernel gives, and the method that reads a tail from that, if it needs one."""
    if query.method == "analytic":
        return ForecastSpec(model, 1, "analytic", "simple tail" if query.simple else "tail"), None
    if not query.simulated:
        return ForecastSpec(model, 1, "analytic", "residuals"), query.method
    tail_count(checked_paths(query.paths, query.horizon), query.tail, "paths")
    return ForecastSpec(model, query.horizon, query.method, "totals"), "simulation"


def read_losses(rows: slice, method: str | None, query: RiskQuery, found: np.ndarray) -> np.ndarray:
    if method is None:
        return -found
    return -sample_tail(found[..., rows], query.tail, method).figures(query.simple)


def _order_statistics(rows: slice, ranks: list[int], simple: bool, found: np.ndarray) -> np.ndarray:
    ordered = np.sort(found[:, rows], axis=1)
    chosen = np.pad(ordered, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))[:, ranks]
    return -(np.expm1(chosen) if simple else chosen)


class Losses:
    """`read` takes the two losses from the kernel's output, whose outcomes lie in `rows`.

    Those of one fit that differ in their tail alone can share their outcomes through `kept`.
    With a mask of `held` parameters, `slopes` are taken in those alone.
    """

    def __init__(
        self,
        fitted: Evaluation,
        query: RiskQuery,
        kept: dict[Hashable, np.ndarray] | None = None,
        held: np.ndarray | None = None,
    ) -> None:
        self._kept, self._held = kept, held
        method, *_, tail, simple = self.query = query
        self.fitted, self.tail, self.simple, model = fitted, tail, simple, fitted.model
        self.rows = self._residual_rows = slice(model.hold_back, len(fitted.sample))
        check_residuals(self.rows.stop - self.rows.start, method, tail)
        self.spec, self._tail_method = loss_spec(model, query)
        if query.simulated:
            self.rows = slice(0, query.paths)
        self.read = partial(read_losses, self.rows, self._tail_method, query)

    @cached_property
    def data(self) -> ForecastData:
        query = self.query
        return forecast_data(
            self.fitted, self.spec, query.regressors, query.paths, query.seed, self.tail
        )

    def at(self, table: np.ndarray) -> np.ndarray:
        """The two losses at each point."""
        return forecasts_at(self.spec, table, self.data, self.read)

    def order_statistics(self, table: np.ndarray, ranks: list[int]) -> np.ndarray:
        """Losses at these 1-based ranks, where rank 0 and rank n + 1 are infinite."""
        read = partial(_order_statistics, self.rows, ranks, self.simple)
        return forecasts_at(self.spec, table, self.data, read)

    def _once(self, key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self._kept is None:
            return compute()
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def output(self, point: np.ndarray) -> np.ndarray:
        """The kernel's at one point."""
        key = (self.spec, point.tobytes())
        return self._once(key, lambda: forecasts_at(self.spec, point[None], self.data)[0])

    def _jacobian(self) -> np.ndarray:
        point = self.fitted.point
        if self._held is not None:
            return held_slopes(self.spec, point, self.data, self._held)
        return forecasts_at(self.spec._replace(differentiate=True), point[None], self.data)[0]

    def outcomes(self, output: np.ndarray) -> np.ndarray:
        return np.expm1(output[self.rows]) if self.simple else output[self.rows]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The two losses' derivatives in the parameters, at the estimate."""
        point = self.fitted.point
        jacobian = self._once((self.spec, "slopes"), self._jacobian)
        if self._tail_method is None:
            return -jacobian
        output = self.output(point)
        if self._tail_method == "pareto":
            # A Pareto tail is smooth in the outcomes, so a small move of them all will do.
            sizes = np.abs(jacobian[self.rows]).max(axis=0)
            steps = _NUDGE * output[self.rows].std() / np.where(sizes > 0, sizes, 1.0)
            return (self.read(output + (jacobian * steps).T) - self.read(output)).T / steps
        outcomes = self.outcomes(output)
        count = tail_count(len(outcomes), self.tail, "paths")
        jacobian = jacobian[self.rows] * (1 + outcomes[:, None] if self.simple else 1.0)
        ordered = jacobian[np.argsort(outcomes)]
        # One order statistic's derivative is noisy, so its neighbours' are averaged.
        near = ordered[count - 1 - count // 3 : count + count // 3]
        return -np.stack([near.mean(axis=0), ordered[:count].mean(axis=0)])

    def noise_error(self, point: np.ndarray, level: float) -> np.ndarray:
        """How far below and above the historical losses lie, as the residuals are only a sample.

        Over several periods that takes a bootstrap, and the paths' own error is added.
        """
        outcomes = self.outcomes(self.output(point))
        direct = tail_error(outcomes, self.tail, level, str(self._tail_method))
        if self.spec.output == "residuals":
            return direct
        residuals = self.fitted.residuals[self._residual_rows]
        places = (self.data.uniforms * len(residuals)).astype(int)

        def resampled(rows: np.ndarray) -> np.ndarray:
            def output() -> np.ndarray:
                data = self.data._replace(uniforms=((rows + 0.5) / len(rows))[places])
                return forecasts_at(self.spec, point[None], data)[0]

            return self.outcomes(self._once((self.spec, point.tobytes(), rows.tobytes()), output))

        return resampling_error(residuals, resampled, direct, self.query, level)
