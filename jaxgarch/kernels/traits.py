"""What a parameter vector implies whatever the data: persistence, the long run and growth."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.recursion import Inputs, drawn, with_regressors
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import shock_of
from jaxgarch.models.structure import by_name, expectation_of, hints_of, prepared


def trait_kernel(
    static: tuple[Model, str], layout: Layout, params: jax.Array, _: None
) -> jax.Array:
    """The family's "persistence", "long_run_variance" or "_decay_weights" at each point."""
    model, trait = static

    def one(params: jax.Array) -> Scalar:
        p = by_name(model, params)
        return getattr(model.variance, trait)(p, expectation_of(model, p)) + 0 * params[0]

    return jax.vmap(one)(params)


def growth_kernel(model: Model, layout: Layout, noise: jax.Array, params: jax.Array) -> jax.Array:
    """The mean log growth of a perturbation of the state, along each row of innovations.

    The first tenth of a row only turns the perturbation towards the fastest direction.
    """
    p, family = by_name(model, params), model.variance
    state: State = (jnp.ones(()),) * family.state_size
    if linear := hints_of(model).linear_in_squares:
        # Running sums never forget a perturbation that no past shocks could have made.
        weights = family._decay_weights(p, expectation_of(model, p))
        state = (jnp.ones_like(weights),)

    def advance(z: jax.Array, state: State) -> State:
        if linear:
            return (jnp.append(z * z * (weights * state[0]).sum(), state[0][:-1]),)
        following = family._update_state(p, state, drawn(model, p, state, z, 0.0), model.dist)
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


def impact_kernel(
    model: Model, layout: Layout, shocks: jax.Array, shared: tuple[jax.Array, Scalar, Params]
) -> jax.Array:
    """The variance after each shock, from a point, the variance before it and the regressors."""
    (params, variance, usual), family = shared, model.variance
    p = by_name(model, params)
    if (centred := family._at_means(p, usual)) is not None:
        p, usual = dict(centred), {**usual, **dict.fromkeys(family._given_columns, 0.0)}
    state = family._state_at(p := dict(prepared(model, p)), variance)

    def after(shock: jax.Array) -> Scalar:
        seen = drawn(model, p, state, shock / jnp.sqrt(variance), 0.0, scaled=True)
        following = family._update_state(p, state, seen._replace(shock=shock_of(shock)), model.dist)
        following = with_regressors(model, p, following, Inputs(0, None, usual))
        return family.variance(p, following) + 0 * shock

    return jax.vmap(after)(shocks)
