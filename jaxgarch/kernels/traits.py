"""What a parameter vector implies whatever the data: persistence, the long run and growth."""

from functools import partial
from itertools import zip_longest
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.recursion import Inputs, shock_of, with_regressors
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.structure import by_name, expectation_of, prepared
from jaxgarch.models.variance.base import Presample, Variance
from jaxgarch.models.variance.component import Component
from jaxgarch.models.variance.lagged import Lagged
from jaxgarch.models.variance.long_memory import LongMemory
from jaxgarch.models.variance.realized import Realized, log_measure


def trait_kernel(
    static: tuple[Model, str], layout: Layout, params: jax.Array, _: None
) -> jax.Array:
    """The family's "persistence" or "long_run_variance" at each point."""
    model, trait = static

    def one(params: jax.Array) -> Scalar:
        p = by_name(model, params)
        return getattr(model.variance, trait)(p, expectation_of(model, p)) + 0 * params[0]

    return jax.vmap(one)(params)


def decay_kernel(model: Model, layout: Layout, params: jax.Array, _: None) -> jax.Array:
    """The weight of each earlier level in the expected level of a family with lags."""
    family = cast(Lagged | LongMemory, model.variance)

    def one(params: jax.Array) -> jax.Array:
        p = by_name(model, params)
        if isinstance(family, LongMemory):
            return family.weights(p)
        loadings = [family.loading(p, lag, expectation_of(model, p)) for lag in family.lags]
        pairs = zip_longest(loadings, family.betas(p), [0 * params[0]], fillvalue=0.0)
        return jnp.array([sum(terms) for terms in pairs])

    return jax.vmap(one)(params)


def growth_kernel(model: Model, layout: Layout, noise: jax.Array, params: jax.Array) -> jax.Array:
    """The mean log growth of a perturbation of the state, along each row of innovations.

    The first tenth of a row only turns the perturbation towards the fastest direction.
    """
    p, family = by_name(model, params), model.variance
    state: State = (jnp.ones(()),) * family.state_size
    if isinstance(family, Realized):
        return jnp.full(len(noise), jnp.log(jnp.abs(family.persistence(p, None))))
    if isinstance(family, LongMemory):
        # Its running sums never forget a perturbation that no past shocks could have made.
        state, weights = (jnp.ones(family.reach),), family.weights(p)

    def advance(z: jax.Array, state: State) -> State:
        if isinstance(family, LongMemory):
            return (jnp.append(z * z * (weights * state[0]).sum(), state[0][:-1]),)
        following = family.step(p, state, shock_of(jnp.sqrt(family.variance(p, state)) * z))
        return tuple(x + 0 * z for x in following)

    def stretch(direction: State, z: jax.Array) -> tuple[State, jax.Array]:
        moved = jax.jvp(partial(advance, z), (state,), (direction,))[1]
        size = sum(jnp.abs(x).sum() for x in moved)
        return tuple(jnp.where(size > 0, x / size, 1.0) for x in moved), jnp.log(size)

    return jax.vmap(lambda z: lax.scan(stretch, state, z)[1][len(z) // 10 :].mean())(noise)


def density_kernel(model: Model, layout: Layout, params: jax.Array, z: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: jnp.exp(model.dist.log_density(z, by_name(model, x))))(params)


def cdf_kernel(
    model: Model, layout: Layout, items: tuple[jax.Array, jax.Array], _: None
) -> jax.Array:
    """Each value's probability under its own row of parameters."""
    return jax.vmap(lambda x, z: model.dist.cdf(z, by_name(model, x)))(*items)


def _standing_at(family: Variance, p: Params, variance: Scalar) -> State:
    """A state with this variance, after a past that was like it."""
    if isinstance(family, Component):
        return variance, 0.0
    state = family.start(p, Presample("number", variance))
    if isinstance(family, Lagged):
        return family.to_level(p, variance), *state[1:]
    return (variance, *state[1:]) if isinstance(family, LongMemory) else state


def impact_kernel(
    model: Model, layout: Layout, shocks: jax.Array, shared: tuple[jax.Array, Scalar, Params]
) -> jax.Array:
    """The variance after each shock, from a point, the variance before it and the regressors."""
    (params, variance, usual), family = shared, model.variance
    p = prepared(model, by_name(model, params))
    state = _standing_at(family, p, variance)
    if isinstance(family, Realized):
        state = state[0], log_measure(p, state[0], shocks / jnp.sqrt(variance), 0.0)
    following = with_regressors(
        model, p, family.step(p, state, shock_of(shocks)), Inputs(0, None, usual)
    )
    return family.variance(p, following) + 0 * shocks
