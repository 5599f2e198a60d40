"""One series as a `Predictive`, and as a `History`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.engine.batches import (
    fit_batch,
    fit_slots,
    hidden_at,
    law_tails_at,
    residuals_at,
    series_batch,
)
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import path_uniforms
from jaxgarch.engine.launch import join, slots
from jaxgarch.fitting.cautions import contradicted_law_notes, unsound_fits
from jaxgarch.fitting.fit_result import Fit, cautions_of, evaluation_of
from jaxgarch.fitting.prediction import (
    OneStep,
    each_series,
    forecast_data,
    forecasts_at,
    one_step_at,
    shock_echoes,
)
from jaxgarch.inference.regions.region import Region, projection_of
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.forecast import ForecastSpec, Horizon, has_closed_form
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.optax_fit import OptaxSearch
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, is_scaled, lacks_moment
from jaxgarch.notes import Note
from jaxgarch.risk.aimed import aimed_request, loss_band
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.tails import (
    Outlook,
    RiskQuery,
    check_residuals,
    checked_paths,
    combined,
    fitted_tails,
    mixture_tails,
)
from jaxgarch.risk.uncertainty import (
    Band,
    RiskEstimate,
    Uncertainty,
    band_of,
    check_source,
    source_identity,
)
from jaxgarch.series.dated import as_known_at_origin, future_notes
from jaxgarch.series.points import PointsLike, as_params
from jaxgarch.series.sample import Sample, fewest_for

_ORIGINS_AT_ONCE = 8


def _region_for_any_law(uncertainty: Uncertainty) -> Region | None:
    if isinstance(uncertainty, Region) and projection_of(uncertainty).criterion.holds_for_any_law:
        return uncertainty
    return None


def _distribution_free(region: Region, losses: Losses) -> Band:
    """Over a ScoPe region, with the noise's quantile bounded by the residuals' order statistics.

    Volatility times a residual does not depend on the scale that ScoPe cannot see. The order
    statistics add half of the region's error rate, by Bonferroni's inequality.
    """
    size, error = losses.rows.stop - losses.rows.start, (1 - region.level) / 2
    below = special.bdtr(np.arange(size + 1), size, losses.tail)
    ranks = [int(np.sum(below <= error / 2)), int(np.sum(below < 1 - error / 2)) + 1]
    projection = projection_of(region)
    found = losses.order_statistics(projection.inside, ranks)
    source = (
        f"projection of the {region.method} with order statistics for the quantile, for "
        "any distribution"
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


def _band(
    fit: Fit, losses: Losses, figures: np.ndarray, uncertainty: Uncertainty, level: float
) -> tuple[Band, list[Note]]:
    """The band of a `Region`, a `Bootstrap` or the delta method, and its notes."""
    free_of_law = _region_for_any_law(uncertainty)
    if free_of_law is not None and (losses.query.method, losses.spec.horizon) == ("historical", 1):
        note = Note(
            "no_interval",
            "Expected shortfall has no interval that is valid for every distribution.",
        )
        return _distribution_free(free_of_law, losses), [note]
    band = band_of(fit, uncertainty, level, figures, losses.at, lambda: losses.slopes)
    if losses.query.historical:
        centre = np.clip(figures, band.lower, band.upper)
        own = np.array([centre - band.lower, band.upper - centre])
        lower, upper = combined(centre, own, losses.noise_error(losses.fitted.point, level))
        source = f"{band.source}, with the error of the residuals' tail"
        return Band(lower, upper, level, "approximate", source), []
    note = Note(
        "method",
        "The interval covers the parameters' uncertainty only, and takes the distribution as "
        "known.",
    )
    return (band, []) if free_of_law is None else (band._replace(guarantee="approximate"), [note])


class SeriesPredictive:
    weights = None

    def __init__(self, fit: Fit) -> None:
        self.fit, self.model, self.fitted = fit, fit.model, evaluation_of(fit)
        sample = self.fitted.sample
        self.values, self.index, self.estimated = sample.values, sample.index, sample.fitted
        self.notes = cautions_of(fit) + future_notes(fit.model)

    def identity(self) -> tuple[object, ...]:
        return self.model, self.fitted.point, self.fitted.sample.identity()

    def at(self, params: PointsLike) -> "SeriesPredictive":
        point = {**self.fit.params, **params} if isinstance(params, Mapping) else params
        return SeriesPredictive(
            replace(self.fit, params=pd.Series(as_params(self.model, point), self.model.names))
        )

    def paths(
        self, query: RiskQuery, stop: int, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        check_residuals(stop - self.model.hold_back, query.method)
        spec = ForecastSpec(self.model, query.horizon, query.method, "paths")
        paths = checked_paths(query.paths, query.horizon, 1)
        data = forecast_data(self.fitted, spec, query.regressors, paths, query.seed, stop=stop)
        returns, variance = np.array(forecasts_at(spec, self.fitted.point[None], data)[0])
        return returns, variance

    def risk(
        self, query: RiskQuery, uncertainty: Uncertainty, level: float | None, run: RunOptions
    ) -> RiskEstimate:
        fitted, level = self.fitted, check_source(self.fit, uncertainty, level)
        aimed, losses = aimed_request(fitted, uncertainty, level, query.seed), Losses(fitted, query)
        asked = (query.tail, query.paths, query.seed, query.simple, source_identity(uncertainty))
        # The kernel alone does not tell one period's Pareto losses from the historical ones.
        spec = (*losses.spec, *["pareto"] * (query.method == "pareto"))
        with running(
            run,
            ("value_at_risk", *self.identity()[1:], spec, *asked, query.regressors),
        ):
            figures = losses.at(fitted.point[None])[0]
            notes = self.notes + ([] if query.historical else contradicted_law_notes(fitted))
            if uncertainty is None:
                return RiskEstimate(figures, notes)
            if aimed is None:
                band, more = _band(self.fit, losses, figures, uncertainty, level)
                return RiskEstimate(figures, notes + more, band=band)
            if not query.historical:
                losses = Losses(fitted, query._replace(method="historical"))
            return RiskEstimate(figures, notes, band=loss_band(losses, aimed, figures))


def moments_spec(model: Model, point: np.ndarray, horizon: int, method: str) -> ForecastSpec:
    """For the variances beside a method's losses. A Pareto tail's own can be infinite."""
    closed = method != "historical" and has_closed_form(model, horizon)
    if method == "pareto":
        closed = closed and not (horizon > 1 and lacks_moment(model, by_name(model, point)))
        method = "historical"
    return ForecastSpec(model, horizon, "analytic" if closed else method, "moments")


def summed_variance_weights(model: Model, point: np.ndarray, horizon: int) -> np.ndarray:
    """What each step's variance adds to that of the summed return."""
    return shock_echoes(model, by_name(model, point), horizon).cumsum()[::-1] ** 2


class SeriesRefits:
    def __init__(self, model: Model, batch: SeriesBatch, fits: Estimates) -> None:
        self._model, self._batch = model, batch
        self.params, self.loglik, self.status = fits.params, fits.loglik, fits.status
        self.deviation = np.sqrt(self._batch.moments.variance)
        self.unsound = unsound_fits(model, fits, self._batch)

    def one_step(self) -> OneStep:
        return one_step_at(self._model, self.params, self._batch)

    def tails(self, path: OneStep, periods: np.ndarray, query: RiskQuery) -> np.ndarray:
        model, params, batch = self._model, self.params, self._batch
        if is_scaled(model) and query.historical:
            return fitted_tails(path.residuals, model.hold_back, batch.length, query)
        if is_scaled(model):
            return law_tails_at(model, params, query.tail)
        at = (np.arange(len(periods))[:, None], periods)
        coming, residuals = jax.tree.map(itemgetter(at), hidden_at(model, params, batch)), []
        if query.historical:
            rows = zip(residuals_at(model, params, batch), batch.length, strict=True)
            residuals = [z[model.hold_back : n] for z, n in rows]
        return (
            mixture_tails(model, params, coming, query, residuals) / path.volatility[at][..., None]
        )

    def outlooks(self, query: RiskQuery, step: int) -> Iterator[Outlook]:
        model, horizon = self._model, query.horizon
        source = query.method if query.historical else "simulation"
        totals = ForecastSpec(model, horizon, source, "totals")
        draws = path_uniforms(model, horizon, query.paths, query.seed)
        specs = [moments_spec(model, point, horizon, source) for point in self.params]
        weights = [summed_variance_weights(model, point, horizon) for point in self.params]
        size = slots(96 * draws.size, _ORIGINS_AT_ONCE)
        for first in range(0, len(specs) * step, size):
            # The last group wraps round, so that all have one size and share their kernels.
            fit, offset = np.divmod(np.arange(first, first + size) % (len(specs) * step), step)
            batch = rows_of(self._batch, fit)
            stop = batch.length + offset.astype(np.int32)
            ahead = (np.arange(size)[:, None], stop[:, None] + np.arange(horizon))
            future = jax.tree.map(itemgetter(ahead), batch.inputs.regressors)
            own = Horizon(stop, as_known_at_origin(model, future))
            forecasts = {
                spec: each_series(spec, self.params[fit], batch, own, Horizon(uniforms=draws))
                for spec in {totals, *(specs[k] for k in fit)}
            }
            for row, k in enumerate(fit[: len(specs) * step - first]):
                variance, mean = forecasts[specs[k]][row]
                volatility = np.sqrt(variance @ weights[k])
                yield Outlook(mean.sum(), volatility, variance, forecasts[totals][row])


class SeriesHistory:
    weights = None

    def __init__(self, sample: Sample, model: Model, search: OptaxSearch | None = None) -> None:
        self._sample, self.spec, self.model, self.search = sample, model, model, search
        self.returns, self.index, self.notes = sample.values, sample.index, list(sample.notes)
        self.names, self.fewest = list(model.names), fewest_for(model)

    @staticmethod
    def end_to_end(histories: "list[SeriesHistory]") -> "SeriesHistory":
        values, columns = join([(x.returns, x._sample.regressors) for x in histories])  # noqa: SLF001
        sample = Sample(values, pd.RangeIndex(len(values)), None, columns, len(values))
        return SeriesHistory(sample, histories[0].model, histories[0].search)

    def identity(self, *asked: object) -> tuple[object, ...]:
        if not asked:
            return self._sample.identity()
        return (
            (self.model, (self.returns, None, self._sample.regressors, None), *asked),
            *filter(None, [self.search]),
        )

    def check(self, window: int, count: int, query: RiskQuery) -> None:
        """Every window of a checked series can be tried."""

    def slots(self, periods: int) -> int:
        return fit_slots(periods, 2)

    def refitted(self, periods: np.ndarray, length: np.ndarray) -> SeriesRefits:
        windows = rows_of(Inputs(self.returns, None, self._sample.regressors), periods)
        batch = series_batch(self.model, windows, length)
        return SeriesRefits(self.model, batch, self._estimates(batch))

    def _estimates(self, batch: SeriesBatch) -> Estimates:
        return fit_batch(self.model, batch, search=self.search)
