"""What the core's functions compute, from checked arguments: the static ones, then the arrays."""

import jax
import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import PLAIN
from jaxgarch.kernels.draws import noise_from, uniforms_from
from jaxgarch.kernels.forecast import expected_moments, has_closed_form
from jaxgarch.kernels.implicit import maximum
from jaxgarch.kernels.paths import (
    filter_series,
    generate_from,
    noise_inputs,
    series_loglik,
    simulate_series,
)
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import by_name, lacks_moment, measure_of, noise_count, regressors_of

score = jax.jacfwd(series_loglik, 1)
hessian = jax.jacfwd(score, 1)


def variance(model: Model, params: jax.Array, inputs: Inputs) -> jax.Array:
    return filter_series(model, by_name(model, params), inputs).conditional.variance


def _noise(model: Model, params: jax.Array, uniforms: jax.Array) -> jax.Array:
    return noise_from(model, by_name(model, params), uniforms).astype(params.dtype)


def _replicate_keys(key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(count))


def simulate(
    model: Model, n: int, burn: int, params: jax.Array, key: jax.Array, columns: Params | None
) -> Inputs:
    """A series with its columns: the given regressors, and any realized measure."""
    given = {name: (columns or {})[name] for name in regressors_of(model)}
    longer = jax.tree.map(lambda x: jnp.concatenate([jnp.full(burn, x.mean()), x]), given)
    noise = _noise(model, params, uniforms_from(key, (burn + n) * noise_count(model), params.dtype))
    found = simulate_series(model, PLAIN, params, noise, (longer or None, None))
    if measure := measure_of(model):
        given[measure] = found.measure[burn:]
    return Inputs(found.returns[burn:], None, given or None)


def forecast_variance(
    model: Model,
    horizon: int,
    paths: int,
    params: jax.Array,
    inputs: Inputs,
    future: Params | None,
    key: jax.Array | None,
) -> jax.Array:
    p = by_name(model, params)
    memory = filter_series(model, p, inputs).memory
    if key is not None:
        steps = _replicate_keys(key, horizon * noise_count(model))
        uniforms = jax.vmap(lambda step: uniforms_from(step, paths, params.dtype))(steps)
        ahead = noise_inputs(model, _noise(model, params, uniforms), future)
        found = generate_from(model, p, memory, ahead).variance.mean(axis=1)
    elif has_closed_form(model, horizon):
        found = expected_moments(model, p, memory, horizon, future)[0]
    else:
        raise InputError(
            f"{model} has no closed-form forecast beyond one step. Pass a key, to simulate it."
        )
    infinite = lacks_moment(model, p) & (jnp.arange(horizon) > 0)
    return jnp.where(infinite, jnp.inf, found).astype(params.dtype)


def fit(model: Model, inputs: Inputs) -> tuple[jax.Array, jax.Array, jax.Array]:
    found = maximum(model, inputs)
    return found.params, series_loglik(model, found.params, inputs), found.status.astype(jnp.int32)


def lr_test(
    model: Model, replicates: int, burn: int, params: jax.Array, inputs: Inputs, key: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Luger's Algorithm 1, as in `inference/lr/algorithms.py`. One batch fits every sample."""
    null, columns = jax.lax.stop_gradient((params, inputs.regressors))

    def sample(key: jax.Array) -> Inputs:
        return simulate(model, len(inputs.returns), burn, null, key, columns)

    def ratio(data: Inputs) -> tuple[jax.Array, jax.Array, jax.Array]:
        _, loglik, status = fit(model, data)
        found = 2 * (loglik - series_loglik(model, params, data))
        return jnp.where(jnp.isnan(found), jnp.inf, jnp.maximum(found, 0.0)), loglik, status

    samples = jax.vmap(sample)(_replicate_keys(key, replicates))
    together = jax.tree.map(lambda *rows: jnp.vstack(rows), inputs, samples)
    ratios, logliks, status = jax.vmap(ratio)(together)
    fitted = jnp.isfinite(logliks)
    reached = ((ratios >= ratios[0]) | ~fitted).sum().astype(params.dtype)
    p_value = jnp.where(fitted[0], reached / (replicates + 1), jnp.nan)
    return p_value, ratios[0], (status != CONVERGED).sum(dtype=jnp.int32)
