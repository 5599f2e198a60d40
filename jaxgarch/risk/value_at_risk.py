"""Value at risk and expected shortfall, with intervals for their own uncertainty."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.inference.regions.region import Region, projection_of
from jaxgarch.kernels.forecast import ForecastData, ForecastSpec
from jaxgarch.labels import label_text
from jaxgarch.limits import (
    check_choice,
    check_horizon,
    check_probability,
    check_seed,
)
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.forecast import METHODS, checked_paths
from jaxgarch.risk.tails import empirical_tail, tail_count
from jaxgarch.risk.uncertainty import Band, Uncertainty, band_of, check_source, source_identity
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import tail_notes, unit_notes


@dataclass(frozen=True, eq=False, repr=False)
class ValueAtRisk(Result):
    """Losses as positive numbers, in the returns' units.

    Attributes:
        var: The loss over the horizon that is exceeded with probability `tail`.
        es: The expected loss when it is.
        origin: The label of the last observation. The target is `horizon` periods later.
        var_interval, es_interval: (lower, upper) for the figures themselves, or None. They say how
            uncertain the VaR is, not where the return may fall.
        level, guarantee, source: The VaR interval's coverage, its promise, and how it was made.
    """

    var: float
    es: float
    tail: float
    horizon: int
    method: str
    origin: Hashable
    notes: tuple[str, ...] = ()
    var_interval: tuple[float, float] | None = None
    es_interval: tuple[float, float] | None = None
    level: float | None = None
    guarantee: str | None = None
    source: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """The two losses, with their intervals if there are any."""
        table = pd.DataFrame({"loss": [self.var, self.es]}, ["var", "es"])
        if self.var_interval and self.es_interval:
            table["lower"], table["upper"] = zip(self.var_interval, self.es_interval, strict=True)
        return table

    def _document(self) -> dict[str, object]:
        return self._attributes(*self.__dataclass_fields__)

    def _lines(self) -> list[str]:
        span = "the period" if self.horizon == 1 else f"the {self.horizon} periods"
        heading = (
            f"{100 * self.tail:g}% value at risk and expected shortfall for {span} after "
            f"{label_text(self.origin)} ({self.method})"
        )
        lines = [heading, table_text(self.to_frame())]
        if self.level is not None:
            band = (
                f"lower and upper: {100 * self.level:g}% {self.guarantee} ({self.source}). "
                "They say how uncertain these figures are, not where the return may fall."
            )
            lines += paragraphs([band])
        return lines + paragraphs(self.notes, "Note: ")


class _TailReader(NamedTuple):
    """How losses are read from the kernel's forecasts.

    `beyond` of the outcomes in `rows` lie in the tail, or None if the kernel gives the tail itself.
    """

    probability: float
    simple: bool
    rows: slice
    beyond: int | None

    def losses(self, found: np.ndarray) -> np.ndarray:
        if self.beyond is None:
            return -found
        outcomes = found[:, self.rows]
        return -empirical_tail(self.beyond, np.expm1(outcomes) if self.simple else outcomes)

    def order_statistics(self, ranks: list[int], found: np.ndarray) -> np.ndarray:
        """Losses at these 1-based ranks, where rank 0 and rank n + 1 are infinite."""
        ordered = np.sort(found[:, self.rows], axis=1)
        chosen = np.pad(ordered, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))[:, ranks]
        return -(np.expm1(chosen) if self.simple else chosen)

    def slopes(self, spec: ForecastSpec, data: ForecastData, point: np.ndarray) -> np.ndarray:
        """The two losses' derivatives in the parameters."""
        jacobian = forecasts_at(spec._replace(differentiate=True), point[None], data)[0]
        if (count := self.beyond) is None:
            return -jacobian
        outcomes = forecasts_at(spec, point[None], data)[0, self.rows]
        jacobian = jacobian[self.rows] * (np.exp(outcomes)[:, None] if self.simple else 1.0)
        ordered = jacobian[np.argsort(outcomes)]
        # One order statistic's derivative is noisy, so its neighbours' are averaged.
        near = ordered[count - 1 - count // 3 : count + count // 3]
        return -np.stack([near.mean(axis=0), ordered[:count].mean(axis=0)])


def _spec_for(
    fitted: Evaluation, method: str, horizon: int, tail: float, paths: int, simple: bool
) -> tuple[ForecastSpec, _TailReader]:
    model, rows, count = fitted.model, slice(fitted.model.hold_back, len(fitted.sample)), None
    if method == "historical":
        count = tail_count(rows.stop - rows.start, tail, "residuals")
    if method == "analytic":
        spec = ForecastSpec(model, 1, method, "simple tail" if simple else "tail")
    elif method == "historical" and horizon == 1:
        spec = ForecastSpec(model, 1, "analytic", "residuals")
    else:
        spec = ForecastSpec(model, horizon, method, "totals")
        rows = slice(0, checked_paths(paths, horizon))
        count = tail_count(paths, tail, "paths")
    return spec, _TailReader(tail, simple, rows, count)


def _region_for_any_law(uncertainty: Uncertainty) -> Region | None:
    if isinstance(uncertainty, Region) and projection_of(uncertainty).criterion.holds_for_any_law:
        return uncertainty
    return None


def _distribution_free(
    region: Region, spec: ForecastSpec, data: ForecastData, tail: _TailReader
) -> Band:
    """Over a ScoPe region, with the noise's quantile bounded by the residuals' order statistics.

    Volatility times a residual does not depend on the scale that ScoPe cannot see. The order
    statistics add half of the region's error rate, by Bonferroni's inequality.
    """
    size, error = tail.rows.stop - tail.rows.start, (1 - region.level) / 2
    below = special.bdtr(np.arange(size + 1), size, tail.probability)
    ranks = [int(np.sum(below <= error / 2)), int(np.sum(below < 1 - error / 2)) + 1]
    projection = projection_of(region)
    found = forecasts_at(spec, projection.inside, data, partial(tail.order_statistics, ranks))
    source = (
        f"projection of the {region.method} with order statistics for the quantile, for any noise "
        "law"
    )
    lower = np.array([found[:, 1].min(), np.nan])
    upper = np.array([found[:, 0].max(), np.nan])
    return Band(
        lower,
        upper,
        round(region.level - error, 12),
        projection.guarantee_for("beta1" if "beta1" in region.points else "alpha1/omega"),
        source,
    )


def value_at_risk(
    fit: Fit,
    *,
    tail: float = DEFAULT_TAIL,
    horizon: int = 1,
    method: str | None = None,
    uncertainty: Uncertainty = None,
    level: float | None = None,
    paths: int = 20_000,
    seed: int = 0,
    simple: bool = False,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> ValueAtRisk:
    """The value at risk and expected shortfall of the return over the next `horizon` periods.

    Args:
        tail: The probability of a larger loss.
        method: "analytic" (the default for one period), "simulation" from the fitted law (the
            default for more), or "historical", which filters and reuses the residuals.
        uncertainty, level, paths, regressors: As in `forecast`. With "historical", one period and a
            ScoPe region, the VaR interval holds for any noise law.
        simple: Report 1 - exp(return), the share of value lost, for decimal log returns.
    """
    fitted = evaluation_of(check_fit(fit))
    horizon = check_horizon(horizon)
    tail = check_probability("tail", tail)
    level = check_source(fit, uncertainty, level)
    method = ("analytic" if horizon == 1 else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and horizon > 1:
        raise InputError(
            "A return over several periods does not follow the one-period law. "
            "Use method='simulation' or 'historical'."
        )
    if simple and fitted.sample.values.std() > 0.5:
        raise InputError(
            "simple=True needs decimal log returns, and these look like percentages. "
            "Divide them by 100."
        )
    spec, reading = _spec_for(fitted, method, horizon, tail, paths, simple)
    notes = [*cautions_of(fit), *tail_notes(tail)]
    notes += unit_notes(fitted.sample.values) if simple else []
    computed = (fit.model, spec.horizon, spec.source, spec.output, False)
    asked = (computed, tail, paths, seed, simple, source_identity(uncertainty), regressors)
    with running(run, ("value_at_risk", fitted.point, fitted.sample.identity(), *asked)):
        data = forecast_data(fitted, spec, regressors, paths, check_seed(seed), tail)
        losses_at = partial(forecasts_at, spec, data=data, reduce=reading.losses)
        losses = losses_at(fitted.point[None])[0]
        figures = (
            float(losses[0]),
            float(losses[1]),
            tail,
            horizon,
            method,
            fitted.sample.index[-1],
        )
        if uncertainty is None:
            return ValueAtRisk(*figures, tuple(notes))
        free_of_law = _region_for_any_law(uncertainty)
        if free_of_law is not None and spec.output == "residuals":
            band = _distribution_free(free_of_law, spec, data, reading)
            notes.append("Expected shortfall has no interval that holds for every noise law.")
            if np.isinf(band.upper[0]):
                notes.append(
                    "The series is too short to bound this quantile from above for every law."
                )
        else:
            slopes = partial(reading.slopes, spec, data, fitted.point)
            band = band_of(fit, uncertainty, level, losses, losses_at, slopes)
            if free_of_law is not None or method == "historical":
                band = band._replace(guarantee="approximate")
                notes.append(
                    "The interval covers the parameters' uncertainty only, and takes the noise's "
                    "law as known."
                )
    var_ends, es_ends = (
        (float(low), float(high)) for low, high in zip(band.lower, band.upper, strict=True)
    )
    return ValueAtRisk(
        *figures, tuple(notes), var_ends, es_ends, band.level, band.guarantee, band.source
    )
