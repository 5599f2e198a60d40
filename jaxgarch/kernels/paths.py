"""Whole paths by `lax.scan`: the filter and the simulator. Both are differentiable in reverse."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from jaxgarch.kernels.backend import PLAIN, Layout, fuse
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import Tree, scan
from jaxgarch.kernels.recursion import (
    Inputs,
    Memory,
    SeriesMoments,
    first_direction,
    first_mean_state,
    first_memory,
    first_periods,
    generate,
    moments_of,
    needs_presample_pass,
    observe,
    observe_growth,
    presample_terms,
    resting_memory,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.structure import by_name


class Filtered(NamedTuple):
    """Each period's shock and variance, and the memory after the last one."""

    shock: Scalar
    variance: Scalar
    memory: Memory


class Paths(NamedTuple):
    """Each period's shock, variance and log-likelihood term."""

    shock: Scalar
    variance: Scalar
    log_term: Scalar


def _shaped(tree: Tree, like: Scalar) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, like.dtype) + jnp.zeros_like(like), tree)


def initial_memory(
    model: Model, p: Params, inputs: Inputs, moments: SeriesMoments, length: Scalar
) -> Memory:
    like, averages = moments.mean, None
    state = _shaped(first_mean_state(model, p, moments, first_periods(model, inputs)), like)
    if needs_presample_pass(model):
        terms = lax.scan(partial(presample_terms, model, p), state, inputs)[1]
        count = 1 if model.init == "first" else length
        used = jnp.arange(len(inputs.returns)) < count
        averages = tuple(jnp.where(used, term, 0.0).sum() / count for term in terms)
    return _shaped(first_memory(model, p, moments, state, averages)[0], like)


def filter_from(
    model: Model, p: Params, memory: Memory, inputs: Inputs, length: Scalar, layout: Layout = PLAIN
) -> Filtered:
    """Filter one series. The memory stops changing after `length` periods."""

    def body(memory: Memory, item: tuple[Inputs, jax.Array]) -> tuple[Memory, State]:
        following, shock, variance = observe(model, p, memory, item[0])
        kept = jax.tree.map(lambda a, b: jnp.where(item[1] < length, a, b), following, memory)
        return kept, (shock, variance)

    memory, (shocks, variances) = scan(
        layout, body, memory, (inputs, jnp.arange(len(inputs.returns)))
    )
    return Filtered(shocks, variances, memory)


def filter_series(model: Model, p: Params, inputs: Inputs) -> Filtered:
    """Filter one series that has no padding, from its own presample."""
    length = len(inputs.returns)
    memory = initial_memory(model, p, inputs, moments_of(model, inputs.returns), length)
    return filter_from(model, p, memory, inputs, length)


def series_loglik(model: Model, params: ArrayLike, inputs: Inputs) -> jax.Array:
    p = by_name(model, jnp.asarray(params, inputs.returns.dtype))
    (shock, variance, _), kept = filter_series(model, p, inputs), slice(model.hold_back, None)
    terms = model.dist.log_term(shock[kept], variance[kept], p)
    return jnp.sum(terms if inputs.weights is None else terms * inputs.weights[kept])


def filter_growth(
    model: Model, p: Params, memory: Memory, inputs: Inputs, length: Scalar
) -> Scalar:
    """The sum of the bounds of `observe_growth` over `length` periods."""

    def body(carry: tuple[Memory, State], now: Inputs) -> tuple[tuple[Memory, State], Scalar]:
        (following, _, _), direction, growth = observe_growth(model, p, *carry, now)
        return (following, direction), growth

    first = (memory, _shaped(first_direction(model), memory.variance[0]))
    counted = jnp.arange(len(inputs.returns)) < length
    return jnp.where(counted, lax.scan(body, first, inputs)[1], 0.0).sum()


def generate_from(
    model: Model, p: Params, memory: Memory, inputs: Inputs, layout: Layout = PLAIN
) -> tuple[Scalar, Scalar]:
    """Returns and variances from the innovations in `inputs.returns`, time first."""
    like = inputs.returns[0]

    def body(memory: Memory, now: Inputs) -> tuple[Memory, State]:
        following, value, variance = generate(model, p, memory, now)
        return _shaped(following, like), (value, variance)

    return scan(layout, body, _shaped(memory, like), inputs)[1]


def simulate_series(
    model: Model, p: Params, noise: jax.Array, regressors: Params | None, layout: Layout = PLAIN
) -> jax.Array:
    """Returns from innovations, time first, starting at rest."""
    return generate_from(
        model, p, resting_memory(model, p), Inputs(noise, None, regressors), layout
    )[0]


def filter_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, SeriesBatch], _: None
) -> Paths:
    """Each row's paths, at that row's parameters.

    The presample comes from the first `length` values, and the filter runs on through the rest.
    """

    def one(params: jax.Array, batch: SeriesBatch) -> Paths:
        p = by_name(model, params)
        memory = initial_memory(model, p, batch.inputs, batch.moments, batch.length)
        shock, variance, _ = filter_from(
            model, p, memory, batch.inputs, len(batch.inputs.returns), layout
        )
        return Paths(shock, variance, model.dist.log_term(shock, variance, p))

    return jax.vmap(one)(*items)


def simulation_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, Scalar], regressors: Params | None
) -> jax.Array:
    """Each row's returns, from its parameters and its innovations."""

    def run(params: jax.Array, noise: jax.Array, regressors: Params | None) -> jax.Array:
        return simulate_series(model, by_name(model, params), noise, regressors, layout)

    return fuse(layout, run, items[0], items[1].T, regressors).T
