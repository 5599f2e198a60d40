"""Whole paths by `lax.scan`: the filter and the simulator. Both are differentiable in reverse."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.recursion import (
    Inputs,
    Memory,
    Origin,
    first_memory,
    generate,
    needs_presample_pass,
    observe,
    presample_terms,
    resting_memory,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar


class Filtered(NamedTuple):
    """Each period's shock and variance, and the memory after the last one."""

    shock: Scalar
    variance: Scalar
    memory: Memory


def _shaped(tree: Any, like: Scalar) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x, like.dtype) + jnp.zeros_like(like), tree)


def initial_memory(
    model: Model, p: Params, inputs: Inputs, origin: Origin, length: Scalar
) -> Memory:
    like, averages = origin.level, None
    if needs_presample_pass(model):
        state = _shaped(model.mean.start(p, origin.level), like)
        terms = lax.scan(partial(presample_terms, model, p), state, inputs)[1]
        count = 1 if model.init == "first" else length
        used = jnp.arange(len(inputs.returns)) < count
        averages = tuple(jnp.where(used, term, 0.0).sum() / count for term in terms)
    return _shaped(first_memory(model, p, origin, averages)[0], like)


def filter_from(
    model: Model, p: Params, memory: Memory, inputs: Inputs, length: Scalar
) -> Filtered:
    """Filter one series. The memory stops changing after `length` periods."""

    def body(memory: Memory, item: Any) -> tuple[Memory, Any]:
        following, shock, variance = observe(model, p, memory, item[0])
        kept = jax.tree.map(lambda a, b: jnp.where(item[1] < length, a, b), following, memory)
        return kept, (shock, variance)

    memory, (shocks, variances) = lax.scan(body, memory, (inputs, jnp.arange(len(inputs.returns))))
    return Filtered(shocks, variances, memory)


def generate_from(model: Model, p: Params, memory: Memory, inputs: Inputs) -> tuple[Scalar, Scalar]:
    """Returns and variances from the innovations in `inputs.returns`, time first."""
    like = inputs.returns[0]

    def body(memory: Memory, now: Inputs) -> tuple[Memory, Any]:
        following, value, variance = generate(model, p, memory, now)
        return _shaped(following, like), (value, variance)

    return lax.scan(body, _shaped(memory, like), inputs)[1]


def filter_kernel(model: Model, layout: Layout, batch: tuple[Scalar, Pool], _: None) -> Any:
    """Each row's shocks, variances and log-likelihood terms.

    The presample comes from the first `length` values, and the filter runs on through the rest.
    """

    def one(params: jax.Array, pool: Pool) -> Any:
        p = model._named(params)
        memory = initial_memory(model, p, pool.inputs, pool.origin, pool.length)
        shock, variance, _ = filter_from(model, p, memory, pool.inputs, len(pool.inputs.returns))
        return shock, variance, model.dist.log_term(shock, variance, p)

    return jax.vmap(one)(*batch)


def simulation_kernel(
    model: Model, layout: Layout, batch: tuple[Scalar, Scalar], regressors: Any
) -> Any:
    """Each row's returns, from its parameters and its innovations."""

    def run(params: jax.Array, noise: jax.Array, regressors: Any) -> jax.Array:
        p = model._named(params)
        return generate_from(model, p, resting_memory(model, p), Inputs(noise, None, regressors))[0]

    return fuse(layout, run, batch[0], batch[1].T, regressors).T
