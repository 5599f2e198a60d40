"""The work behind `rolling`: fit a chunk of windows, and forecast from each period after them."""

from typing import NamedTuple

import numpy as np

from jaxgarch.engine.batches import filtered, fit_batch, law_tails_at, padded_batch, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.draws import uniforms
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.cautions import tied_share
from jaxgarch.fitting.prediction import shock_echoes
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.forecast import ForecastData, ForecastSpec, forecast_kernel, has_closed_form
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import reached_limits
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, noise_count
from jaxgarch.models.walls import INVERTIBILITY
from jaxgarch.risk.tails import empirical_tail, fitted_tails, tail_count

# A forecast volatility this many times above or below its window's deviation is not believed.
_IMPLAUSIBLE = 20.0


class Windows(NamedTuple):
    model: Model
    inputs: Inputs
    window: int
    step: int
    expanding: bool
    tail: float
    historical: bool
    horizon: int
    paths: int
    seed: int


def implausible(ratio: np.ndarray) -> np.ndarray:
    """For each forecast's volatility over its window's deviation."""
    return ~((ratio < _IMPLAUSIBLE) & (ratio > 1 / _IMPLAUSIBLE))


def refit(plan: Windows, ends: np.ndarray) -> Outputs:
    """Fit the windows that stop before `ends`, and filter on through the periods that follow."""
    model, total = plan.model, len(plan.inputs.returns)
    length = ends if plan.expanding else np.full_like(ends, plan.window)
    width = length.max() + plan.step + plan.horizon - 1
    periods = np.minimum((ends - length)[:, None] + np.arange(width), total - 1)
    batch = series_batch(model, rows_of(plan.inputs, periods), length)
    found = fit_batch(model, batch)
    with np.errstate(all="ignore"):
        ahead = (_one_period if plan.horizon == 1 else _several_periods)(plan, found.params, batch)
        ratio = ahead["volatility"] / np.sqrt(batch.moments.variance * plan.horizon)[:, None]
    tied = [tied_share(model, y[:n]) for y, n in zip(batch.inputs.returns, length, strict=True)]
    reached = reached_limits(model, found.side, found.walled)
    unsound = reached.get(INVERTIBILITY, False) | (np.array(tied) > 0)
    return {
        "params": found.params,
        "loglik": found.loglik,
        "status": found.status,
        **ahead,
        "degenerate": unsound[:, None] | implausible(ratio),
    }


def _one_period(plan: Windows, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    model, length = plan.model, batch.length
    shock, variance, _ = filtered(model, params, batch)
    ahead = (np.arange(len(length))[:, None], length[:, None] + np.arange(plan.step))
    if plan.historical:
        tails = fitted_tails(shock / np.sqrt(variance), model.hold_back, length, plan.tail)
    else:
        tails = law_tails_at(model, params, plan.tail)
    mean, volatility = (batch.inputs.returns - shock)[ahead], np.sqrt(variance[ahead])
    losses = {name: -mean - volatility * tails[:, k, None] for k, name in enumerate(("var", "es"))}
    return {"mean": mean, "volatility": volatility, **losses}


def _several_periods(plan: Windows, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    """The return summed over the horizon, as `forecast` and `value_at_risk` would give it."""
    model, horizon = plan.model, plan.horizon
    source = "historical" if plan.historical else "simulation"
    totals = ForecastSpec(model, horizon, source, "totals")
    closed = not plan.historical and has_closed_form(model, horizon)
    moments = ForecastSpec(model, horizon, "analytic" if closed else source, "moments")
    draws = uniforms(range(horizon * noise_count(model)), plan.paths, (plan.seed, 0))
    beyond = tail_count(plan.paths, plan.tail, "paths")
    figures = np.empty((4, len(params), plan.step))
    by_step = np.empty((len(params), plan.step, horizon))
    for k, point in enumerate(params):
        series = rows_of(batch, slice(k, k + 1))
        padded = padded_batch(series)
        reach = shock_echoes(model, by_name(model, point), horizon).cumsum()[::-1]
        for later, stop in enumerate(batch.length[k] + np.arange(plan.step, dtype=np.int32)):
            future = rows_of(rows_of(series.inputs.regressors, 0), slice(stop, stop + horizon))
            data = ForecastData(padded, stop, future, draws, np.float64(plan.tail))
            variance, mean = launch(forecast_kernel, moments, point[None], data, size=1)[0]
            outcomes = launch(forecast_kernel, totals, point[None], data, size=1)[0]
            losses = -empirical_tail(beyond, np.asarray(outcomes))
            figures[:, k, later] = mean.sum(), np.sqrt(variance @ reach**2), *losses
            by_step[k, later] = variance
    names = ("mean", "volatility", "var", "es")
    return {**dict(zip(names, figures, strict=True)), "variance": by_step}
