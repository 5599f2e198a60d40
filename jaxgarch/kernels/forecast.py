"""What a parameter vector implies beyond the sample: variances, means and the return's tail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import PLAIN, Layout
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.draws import noise_from
from jaxgarch.kernels.loops import row
from jaxgarch.kernels.pareto import pareto_draws
from jaxgarch.kernels.paths import (
    Filtered,
    filter_from,
    generate_from,
    initial_memory,
    noise_inputs,
)
from jaxgarch.kernels.recursion import Inputs, Memory, measure_in, with_regressors
from jaxgarch.models.laws.base import tail_of
from jaxgarch.models.mixture import Mixture
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import shock_of
from jaxgarch.models.structure import (
    by_name,
    expectation_of,
    hints_of,
    noise_count,
    start_values,
    variance_columns,
)


class ForecastSpec(NamedTuple):
    """What to compute. `source` is "analytic", "simulation", "historical", "pareto" or "given".

    `output` is "moments" (variance and mean by step), "paths" (simulated returns and variances),
    "observed" (those returns, and any realized measure), "totals" (each path's summed return),
    "tail" or "simple tail" (the next return's quantile and tail mean), or "residuals" (the next
    return under each residual).
    """

    model: Model
    horizon: int
    source: str
    output: str
    differentiate: bool = False


class ForecastData(NamedTuple):
    """The series, with `stop` observations; `future` regressors; and uniforms.

    These have a column for each path, and `noise_count` rows for each step.
    """

    batch: SeriesBatch
    stop: Scalar
    future: Params | None
    uniforms: Scalar
    tail: Scalar


class Horizon(NamedTuple):
    """The part of `ForecastData` beside the series. None leaves a field to another `Horizon`."""

    stop: Scalar = None
    future: Params | None = None
    uniforms: Scalar = None
    tail: Scalar = None


class Past(NamedTuple):
    """What a forecast takes from a filtered series. Residuals are 0 unless `counted`."""

    memory: Memory
    residuals: Scalar = None
    counted: Scalar = None
    measure_noise: Scalar = None


def has_closed_form(model: Model, horizon: int) -> bool:
    if horizon == 1:
        return True
    scaling = hints_of(model).columns_scale and not model.variance_regressors
    simple = model.mean.in_mean != "volatility" and (scaling or not variance_columns(model))
    if hints_of(model).linear_in_squares:
        return simple
    p = start_values(model)
    state = (0.0,) * model.variance.state_size

    def forecast(state: State) -> jax.Array | None:
        return model.variance.expected_variances(p, state, 2, expectation_of(model, p))

    return simple and jax.eval_shape(forecast, state) is not None


def expected_moments(
    model: Model, p: Params, memory: Memory, horizon: int, future: Inputs
) -> tuple[jax.Array, jax.Array]:
    family, state = model.variance, with_regressors(model, p, memory.variance, row(future, 0))
    variance: Scalar = family.variance(p, state)[None]
    if horizon > 1 and hints_of(model).linear_in_squares:
        # The variance is linear in past squares, so their expectations can stand in for them.
        ones = future._replace(returns=jnp.ones(horizon, variance.dtype))
        variance = generate_from(model, p, memory, ones).variance
    elif horizon > 1:
        variance = model.variance.expected_variances(p, state, horizon, expectation_of(model, p))
        if variance_columns(model):
            each = jax.vmap(lambda now: family.variance(p, with_regressors(model, p, state, now)))
            variance = variance * each(future) / family.variance(p, state)

    def ahead(state: State, now: tuple[jax.Array, Params | None]) -> tuple[State, Scalar]:
        mean = model.mean.predict(p, state, now[0], now[1] or {}) + 0 * now[0]
        return model.mean.step(p, state, mean, 0.0), mean

    finite = jnp.minimum(variance, min(1e300, float(jnp.finfo(variance.dtype).max)))
    return variance, lax.scan(ahead, memory.mean, (finite, future.regressors))[1]


def past_of(model: Model, p: Params, filtered: Filtered, inputs: Inputs, stop: Scalar) -> Past:
    shock, conditional, memory = filtered
    time, own = jnp.arange(len(shock)), None
    counted = (time >= model.hold_back) & (time < stop)
    if equation := model.variance._explained:
        own = equation.noise(p, shock, conditional.variance, measure_in(model, inputs))
        own = jnp.where(counted, own, 0.0)
    residuals = jnp.where(counted, conditional.innovation(p, model.dist, shock), 0.0)
    return Past(memory, residuals, counted, own)


def forecast_from(
    spec: ForecastSpec,
    p: Params,
    past: Past,
    future: Inputs,
    uniforms: Scalar,
    tail: Scalar,
    layout: Layout = PLAIN,
) -> jax.Array:
    """`future` holds the regressors and any variance term of the periods ahead."""
    model, (memory, residuals, counted, own) = spec.model, past
    if spec.source == "analytic":
        variance, mean = expected_moments(model, p, memory, spec.horizon, future)
        if spec.output == "moments":
            return jnp.stack([variance, mean])

        state = with_regressors(model, p, memory.variance, row(future, 0))
        coming = model.variance._predict_period(p, state)

        def outcome(z: Scalar) -> Scalar:
            value = mean[0] + coming.shock(p, model.dist, shock_of(z)).value
            return jnp.expm1(value) if spec.output == "simple tail" else value

        return (
            outcome(residuals)
            if spec.output == "residuals"
            else tail_of(model.dist, p, tail, outcome)
        )

    if spec.source == "given":
        noise = uniforms
    elif spec.source == "simulation":
        noise = noise_from(model, p, uniforms)
    else:
        places = uniforms[:: noise_count(model)] * counted.sum()
        picked = model.hold_back + places.astype(jnp.int32)
        noise = residuals[picked]
        if spec.source == "pareto":
            noise = pareto_draws(residuals, counted, picked, places - jnp.floor(places))
        if own is not None:
            noise = jnp.stack([noise, own[picked]], axis=1).reshape(uniforms.shape)
    inputs = noise_inputs(model, noise, future.regressors)._replace(
        variance_term=future.variance_term
    )
    values, variances, shocks, measures = generate_from(
        model, p, memory, inputs, layout, scaled=spec.source == "given"
    )
    if spec.output == "paths":
        return jnp.stack([values, variances])
    if spec.output == "observed":
        return values[None] if measures is None else jnp.stack([values, measures])
    if spec.output == "totals":
        return values.sum(axis=0)
    return jnp.stack([variances.mean(axis=1), (values - shocks).mean(axis=1)])


def _forecast(
    spec: ForecastSpec, layout: Layout, params: jax.Array, data: ForecastData
) -> jax.Array:
    model, p, batch = spec.model, by_name(spec.model, params), row(data.batch, 0)
    memory = initial_memory(model, p, batch.inputs, batch.moments, batch.length, layout)
    filtered = filter_from(model, p, memory, batch.inputs, data.stop, layout)
    past = past_of(model, p, filtered, batch.inputs, data.stop)
    return forecast_from(
        spec, p, past, Inputs(None, None, data.future), data.uniforms, data.tail, layout
    )


def forecast_kernel(
    spec: ForecastSpec, layout: Layout, params: jax.Array, data: ForecastData
) -> jax.Array:
    """The forecast at each point, or its Jacobian with the parameters along a last axis."""

    def forecast(params: jax.Array) -> jax.Array:
        # A single launch has no derivative.
        return _forecast(
            spec, layout._replace(one_launch=False) if spec.differentiate else layout, params, data
        )

    return jax.vmap(jax.jacfwd(forecast) if spec.differentiate else forecast)(params)


def panel_forecast_kernel(
    spec: ForecastSpec, layout: Layout, items: tuple[Scalar, SeriesBatch, Horizon], shared: Horizon
) -> jax.Array:
    """Each series' forecast at its own point. Its own horizon comes before the shared one."""

    def forecast(params: jax.Array, series: SeriesBatch, own: Horizon) -> jax.Array:
        ahead = (b if a is None else a for a, b in zip(own, shared, strict=True))
        batch = jax.tree.map(lambda x: x[None], series)
        return _forecast(spec, layout, params, ForecastData(batch, *ahead))

    return jax.vmap(forecast)(*items)


def mixture_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, Scalar, Scalar, Scalar], tail: Scalar
) -> jax.Array:
    """From each point, weights and variances: the shocks of its draws, or else the law's tail."""

    def one(params: jax.Array, weights: jax.Array, variances: jax.Array, draws: Scalar) -> Scalar:
        p, coming = by_name(model, params), Mixture(tuple(weights), tuple(variances))

        def shocks(z: jax.Array) -> Scalar:
            return coming.shock(p, model.dist, shock_of(z)).value

        return tail_of(model.dist, p, tail, shocks) if draws is None else shocks(draws)

    return jax.vmap(one)(*items)


def law_tail_kernel(model: Model, layout: Layout, params: jax.Array, tail: Scalar) -> jax.Array:
    return jax.vmap(lambda x: tail_of(model.dist, by_name(model, x), tail, lambda z: z))(params)
