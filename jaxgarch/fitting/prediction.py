"""What many parameter vectors imply beyond one fit's sample."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.engine.batches import filtered, padded_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import running
from jaxgarch.engine.devices import DRAW_STEPS
from jaxgarch.engine.draws import path_uniforms
from jaxgarch.engine.launch import capacity, close_capacity, launch, slots
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.forecast import (
    ForecastData,
    ForecastSpec,
    Horizon,
    forecast_kernel,
    panel_forecast_kernel,
)
from jaxgarch.models.mean import ar_weights
from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.parameter import Params, numbered
from jaxgarch.models.structure import variance_reach
from jaxgarch.series.regressors import Regressors, future_columns

Reduction = Callable[[np.ndarray], np.ndarray]
_NUDGE = 1e-7


def forecast_data(
    fitted: Evaluation,
    spec: ForecastSpec,
    regressors: Regressors | None = None,
    paths: int = 0,
    seed: int = 0,
    tail: float = 0.5,
    stop: int | None = None,
) -> ForecastData:
    """Every point gets the same uniforms, so simulated forecasts are smooth in the parameters."""
    model, horizon = fitted.model, spec.horizon
    stop = len(fitted.sample) if stop is None else stop
    future = future_columns(model, regressors, fitted.sample.index[:stop], horizon)
    draws = None if spec.source == "analytic" else path_uniforms(model, horizon, paths, seed)
    return ForecastData(
        padded_batch(fitted.sample.batch(model)), np.int32(stop), future, draws, np.float64(tail)
    )


def _chunk(
    spec: ForecastSpec, data: ForecastData, size: int, reduce: Reduction | None, table: np.ndarray
) -> Outputs:
    found = np.asarray(launch(forecast_kernel, spec, table, data, size=size))
    return {"answer": found if reduce is None else reduce(found)}


def forecasts_at(
    spec: ForecastSpec, table: np.ndarray, data: ForecastData, reduce: Reduction | None = None
) -> np.ndarray:
    """The forecast at each point. `reduce` shrinks each chunk's before they are gathered."""
    values = (
        capacity(int(data.stop))
        + variance_reach(spec.model)
        + (spec.horizon if data.uniforms is None else data.uniforms.size)
    )
    with running(steps=DRAW_STEPS * values * len(table)):
        size = 1 if len(table) == 1 else slots(96 * values, 256)
        task = partial(_chunk, spec, data, size, reduce)
        return map_chunks(task, table, size=size, unit="points", least=size)["answer"]


def each_series(
    spec: ForecastSpec, params: np.ndarray, batch: SeriesBatch, own: Horizon, shared: Horizon
) -> np.ndarray:
    """The forecast of each row of the batch, at its own point and with its `own` horizon."""
    width = close_capacity(batch.inputs.returns.shape[1])
    draws = shared.uniforms if own.uniforms is None else own.uniforms[0]
    values = width + variance_reach(spec.model) + (spec.horizon if draws is None else draws.size)
    size = min(slots(96 * values, 64), 2 ** (len(params) - 1).bit_length())
    widths = (
        0,
        jax.tree.map(lambda x: width * (x.ndim == 2), batch),
        jax.tree.map(lambda _: 0, own),
    )
    items = (params, batch, own)
    return np.asarray(launch(panel_forecast_kernel, spec, items, shared, size=size, widths=widths))


def held_slopes(
    spec: ForecastSpec, point: np.ndarray, data: ForecastData, held: np.ndarray
) -> np.ndarray:
    """The forecast's Jacobian in the few `held` parameters, with zeros for the others.

    Differences reuse the forecast's kernel, where autodiff would compile another for each horizon.
    """
    here = forecasts_at(spec, point[None], data)[0]
    slopes, deviation = np.zeros((*here.shape, len(point))), data.batch.moments.variance[0] ** 0.5
    for k in np.flatnonzero(held):
        size = max(abs(point[k]), 0.01 * deviation ** parameters_of(spec.model)[k].units)
        moved = point + (step := _NUDGE * size) * (np.arange(len(point)) == k)
        slopes[..., k] = (forecasts_at(spec, moved[None], data)[0] - here) / step
    return slopes


def shock_echoes(model: Model, p: Params, horizon: int) -> np.ndarray:
    """What a shock of 1 adds to its own return and to each later one."""
    ar = [-weight for weight in ar_weights(model.mean, p)]
    ma = [p[name] for name in numbered("ma", model.mean.ma)]
    state, found = np.zeros(horizon + len(ar)), np.r_[1.0, ma, np.zeros(horizon)]
    for t in range(horizon):
        found[t] -= state[t]
        state[t + 1 : t + 1 + len(ar)] += found[t] * np.array(ar)
    return found[:horizon]


class OneStep(NamedTuple):
    """Each period's conditional mean and volatility, and its residual, as (rows, periods, ...)."""

    mean: np.ndarray
    volatility: np.ndarray
    residuals: np.ndarray


@np.errstate(all="ignore")
def one_step_at(model: Model, params: np.ndarray, batch: SeriesBatch) -> OneStep:
    shock, variance, _ = filtered(model, params, batch)
    volatility = np.sqrt(variance)
    return OneStep(batch.inputs.returns - shock, volatility, shock / volatility)
