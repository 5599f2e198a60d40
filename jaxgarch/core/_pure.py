"""What the core's functions compute, from checked arguments: the static ones, then the arrays."""

import jax
import jax.numpy as jnp

from jaxgarch.kernels.draws import noise_from, uniforms_from
from jaxgarch.kernels.implicit import maximum
from jaxgarch.kernels.paths import (
    filter_series,
    generate_from,
    noise_inputs,
    series_loglik,
)
from jaxgarch.kernels.recursion import Inputs, Memory, mean_of, resting_memory
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, measure_of, noise_count, regressors_of

score = jax.jacfwd(series_loglik, 1)
hessian = jax.jacfwd(score, 1)


def outside_padding(path: jax.Array, inputs: Inputs) -> jax.Array:
    return path if inputs.present is None else jnp.where(inputs.present > 0, path, jnp.nan)


def variance(model: Model, params: jax.Array, inputs: Inputs, first: Memory | None) -> jax.Array:
    filtered = filter_series(model, by_name(model, params), inputs, first)
    return outside_padding(filtered.conditional.variance, inputs)


def residuals(model: Model, params: jax.Array, inputs: Inputs, first: Memory | None) -> jax.Array:
    shock, conditional, _ = filter_series(model, p := by_name(model, params), inputs, first)
    return outside_padding(conditional.innovation(p, model.dist, shock), inputs)


def memory(model: Model, params: jax.Array, inputs: Inputs, first: Memory | None) -> Memory:
    return filter_series(model, by_name(model, params), inputs, first).memory


def replicate_keys(key: jax.Array, count: int) -> jax.Array:
    return jax.vmap(lambda i: jax.random.fold_in(key, i))(jnp.arange(count))


def drawn_noise(model: Model, length: int, params: jax.Array, key: jax.Array) -> jax.Array:
    uniforms = uniforms_from(key, length * noise_count(model), params.dtype)
    return noise_from(model, by_name(model, params), uniforms).astype(params.dtype)


def simulate(
    model: Model,
    burn: int,
    params: jax.Array,
    noise: jax.Array,
    given: Inputs,
    first: Memory | None,
) -> Inputs:
    """A series with its columns: the `given` ones, and any realized measure."""

    def with_burn(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.full(burn, mean_of(x, given.present)), x])

    p, columns = (
        by_name(model, params),
        {x: (given.regressors or {})[x] for x in regressors_of(model)},
    )
    longer, term = jax.tree.map(with_burn, (columns or None, given.variance_term))
    inputs = noise_inputs(model, noise, longer)._replace(variance_term=term)
    paths = generate_from(model, p, resting_memory(model, p) if first is None else first, inputs)
    if measure := measure_of(model):
        columns[measure] = paths.measure[burn:]
    return given._replace(returns=paths.returns[burn:], regressors=columns or None)


def fit(
    model: Model, inputs: Inputs, start: jax.Array | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    found = maximum(model, inputs, start)
    return found.params, series_loglik(model, found.params, inputs), found.status.astype(jnp.int32)


def lr_test(
    model: Model, replicates: int, burn: int, params: jax.Array, inputs: Inputs, key: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Luger's Algorithm 1, as in `inference/lr/algorithms.py`. One batch fits every sample."""
    null, given = jax.lax.stop_gradient((params, inputs))

    def sample(key: jax.Array) -> Inputs:
        noise = drawn_noise(model, burn + len(inputs.returns), null, key)
        return simulate(model, burn, null, noise, given, None)

    def ratio(data: Inputs) -> tuple[jax.Array, jax.Array, jax.Array]:
        _, loglik, status = fit(model, data)
        found = 2 * (loglik - series_loglik(model, params, data))
        return jnp.where(jnp.isnan(found), jnp.inf, jnp.maximum(found, 0.0)), loglik, status

    samples = jax.vmap(sample)(replicate_keys(key, replicates))
    together = jax.tree.map(lambda *rows: jnp.vstack(rows), inputs, samples)
    ratios, logliks, status = jax.vmap(ratio)(together)
    fitted = jnp.isfinite(logliks)
    reached = ((ratios >= ratios[0]) | ~fitted).sum().astype(params.dtype)
    p_value = jnp.where(fitted[0], reached / (replicates + 1), jnp.nan)
    return p_value, ratios[0], (status != CONVERGED).sum(dtype=jnp.int32)
