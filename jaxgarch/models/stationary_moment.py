"""A moment of the stationary law of x[t] = 1 + sum_k c_k(z[t - k]) x[t - k], for c_k >= 0.

The first two moments solve linear systems. Any other comes from a seeded simulation, of only the
part that those equations leave open.
"""

from collections.abc import Callable
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.parameter import Expectation, Scalar, State

Weights = Callable[[Scalar], list[Scalar]]

_CELLS, _PATHS, _STEPS, _BURN = 256, 512, 3000, 1000


def _means(weights: Weights, size: int, expect: Expectation) -> jax.Array:
    return jax.vmap(lambda k: expect(lambda z: jnp.stack(weights(z))[k]))(jnp.arange(size))


def _two_moments(weights: Weights, size: int, expect: Expectation) -> tuple[jax.Array, Scalar]:
    """The mean of the state, whose entry k is the known part of x[t + k], and the mean of x^2."""
    shift, first = jnp.eye(size, k=1), jnp.eye(size)[0]
    mean = _means(weights, size, expect)
    pairs = _means(lambda z: [a * b for a, b in product(weights(z), repeat=2)], size**2, expect)
    lead = jnp.outer(mean, first)
    state = jnp.linalg.solve(np.eye(size) - shift - lead, first)
    square = jnp.kron(shift, shift) + jnp.kron(shift, lead) + jnp.kron(lead, shift)
    square += jnp.outer(pairs, jnp.kron(first, first))
    # The input of 1 meets the state once on each side.
    cross = jnp.outer(first, state - first)
    known = (jnp.outer(first, first) + cross + cross.T).ravel()
    second = jnp.linalg.solve(np.eye(size * size) - square, known)[0]
    stable = mean.sum() < 1
    return jnp.where(stable, state, jnp.inf), jnp.where(stable & (second > 0), second, jnp.inf)


def _cells(weights: Weights, size: int, expect: Expectation) -> tuple[jax.Array, jax.Array]:
    """The law on a grid, each point sharing its mass between two nodes, and the weights there."""
    nodes = jnp.sinh(jnp.linspace(-5.0, 5.0, _CELLS))
    mass = jax.vmap(lambda hat: expect(lambda z: jnp.interp(z, nodes, hat)))(jnp.eye(_CELLS))
    mass, table = mass / mass.sum(), jnp.stack(weights(nodes))
    # The grid's error in the mean weights would be magnified by 1 / (1 - persistence).
    means = _means(weights, size, expect)
    return mass, table * (means / jnp.maximum(table @ mass, 1e-300))[:, None]


def stationary_moment(weights: Weights, size: int, order: Scalar, expect: Expectation) -> Scalar:
    """E x^order, or infinity."""
    state, second = _two_moments(weights, size, expect)
    if isinstance(order, float) and order == 2:
        return second
    mass, table = _cells(weights, size, expect)
    start = jnp.where(jnp.isfinite(state), state, 1.0)
    ends, own = jnp.cumsum(mass), expect(lambda z: sum(weights(z)) ** order)

    def step(now: State, key: jax.Array) -> tuple[State, jax.Array]:
        drawn = table[:, jnp.searchsorted(ends[:-1], jax.random.uniform(key, (_PATHS,)))]
        following = [known + c * now[0] for known, c in zip((*now[1:], 0.0), drawn, strict=True)]
        x = following[0] + 1
        # At order 1, E x^s (1 - E c^s) = E[x^s - (x - 1)^s], which has much lighter tails.
        value = x**order - (following[0] ** order if size == 1 else 0.0)
        return (x, *following[1:]), jnp.stack([value, x])

    keys = jax.random.split(jax.random.key(0), _STEPS)
    first = tuple(jnp.full(_PATHS, entry) for entry in start)
    values, levels = lax.scan(step, first, keys)[1][_BURN:].mean(axis=0)
    # The level's mean is known, so its own error corrects the estimate.
    spread = levels - levels.mean()
    slope = spread @ values / jnp.maximum(spread @ spread, 1e-300)
    light = (order > 1) & (size > 1) | jnp.isfinite(second)
    found = values.mean() - jnp.where(light, slope * (levels.mean() - start[0]), 0.0)
    finite = (own < 1) | ((order <= 2) & jnp.isfinite(second))
    return jnp.where(finite, found / (1 - own) if size == 1 else found, jnp.inf)
