"""Whole paths by `lax.scan`: the filter and the simulators. A CPU holds one matrix at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import PLAIN, Layout
from jaxgarch.kernels.correlation.recursion import (
    Coefficients,
    Form,
    Products,
    coefficients,
    correlation_of,
    first_state,
    intercept,
    log_kernel,
    log_normaliser_of,
    news,
    outer_products,
    products,
    step,
)
from jaxgarch.kernels.loops import Tree
from jaxgarch.models.parameter import Scalar

BLOCK = 64
"""A GPU filters this many periods at once."""


class Dynamics(NamedTuple):
    """What decides a correlation path, given the residuals. `point` follows `NAMES`."""

    point: Scalar
    targets: Products
    presample: Scalar


def walk(
    form: Form,
    dynamics: Dynamics,
    z: Scalar,
    read: Callable[[jax.Array, Scalar], Tree],
    rows: Scalar,
    layout: Layout = PLAIN,
) -> Tree:
    """`read(Q, row)` for each period's row, where Q knows only the residuals before that period."""
    c = coefficients(form, dynamics.point)
    level = intercept(c, dynamics.targets)
    first = first_state(c, dynamics.targets, dynamics.presample)
    if layout.wide:
        return _walk_in_blocks(c, level, first, z, read, rows)

    # Reverse mode then keeps Q alone from each period.
    @jax.checkpoint
    def period(q: jax.Array, now: tuple[jax.Array, Scalar]) -> tuple[jax.Array, Tree]:
        return step(c, level, q, outer_products(now[0])), read(q, now[1])

    return lax.scan(period, first, (z, rows))[1]


def _walk_in_blocks(
    c: Coefficients,
    level: Scalar,
    first: Scalar,
    z: Scalar,
    read: Callable[[jax.Array, Scalar], Tree],
    rows: Scalar,
) -> Tree:
    """The recursion is linear, so one matrix product gives every Q of a block of periods."""
    size = math.gcd(len(z), BLOCK)
    ages = np.arange(size + 1, dtype=np.int32)[:, None] - np.arange(size + 1, dtype=np.int32)
    faded = jnp.where(ages >= 0, c.b ** ages.clip(0), 0.0)

    def block(q: jax.Array, now: tuple[jax.Array, Scalar]) -> tuple[jax.Array, Tree]:
        added = level + news(c, jax.vmap(outer_products)(now[0]))
        each = jnp.tensordot(faded, jnp.concatenate([q[None], added]), 1)
        return each[-1], jax.vmap(read)(each[:-1], now[1])

    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (z, rows))
    return jax.tree.map(
        lambda x: x.reshape(len(z), *x.shape[2:]), lax.scan(block, first, blocks)[1]
    )


def _root(q: jax.Array) -> jax.Array:
    """Cholesky's factor of Q. Its rows over their lengths are the correlation's factor."""
    return lax.linalg.cholesky(q, symmetrize_input=False)


def decorrelated(
    form: Form, dynamics: Dynamics, z: Scalar, layout: Layout = PLAIN
) -> tuple[jax.Array, jax.Array]:
    """Each period's uncorrelated residuals, and its log-density."""
    c, size = coefficients(form, dynamics.point), z.shape[1]

    def read(q: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        lower, scale = _root(q), jnp.sqrt(q.diagonal())
        solved = jax.scipy.linalg.solve_triangular(lower, values * scale, lower=True)
        return solved, 2 * jnp.log(lower.diagonal() / scale).sum()

    noise, log_det = walk(form, dynamics, z, read, z, layout)
    terms = log_kernel(c, size, log_det, (noise * noise).sum(axis=1))
    return noise, terms + log_normaliser_of(c, size)


def correlations(form: Form, dynamics: Dynamics, z: Scalar, layout: Layout = PLAIN) -> jax.Array:
    return walk(form, dynamics, z, lambda q, _: correlation_of(q), None, layout)


def decorrelation_kernel(
    form: Form, layout: Layout, items: tuple[Dynamics, Scalar], _: None
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(partial(decorrelated, form, layout=layout))(*items)


def correlation_kernel(
    form: Form, layout: Layout, items: tuple[Dynamics, Scalar], _: None
) -> jax.Array:
    return jax.vmap(partial(correlations, form, layout=layout))(*items)


def _exposed_variance(q: jax.Array, exposure: jax.Array) -> jax.Array:
    scaled = exposure * lax.rsqrt(q.diagonal())
    return scaled @ q @ scaled


def exposure_kernel(
    form: Form, layout: Layout, items: tuple[Dynamics, Scalar, Scalar], _: None
) -> jax.Array:
    """u' R u in each period, from the residuals and the exposures u, both (periods, assets)."""
    return jax.vmap(lambda dynamics, z, u: walk(form, dynamics, z, _exposed_variance, u, layout))(
        *items
    )


def exposure_slope_kernel(
    form: Form, layout: Layout, items: tuple[Dynamics, Scalar, Scalar], _: None
) -> jax.Array:
    """The derivatives of `exposure_kernel` in each period's own exposures."""
    slopes = jax.grad(_exposed_variance, argnums=1)
    return jax.vmap(lambda dynamics, z, u: walk(form, dynamics, z, slopes, u, layout))(*items)


class Origin(NamedTuple):
    """Where a simulation starts: the parameters, the `intercept` and the first Q."""

    point: Scalar
    level: Scalar
    q: Scalar


def correlating_kernel(form: Form, layout: Layout, noise: Scalar, origin: Origin) -> jax.Array:
    """Residuals (paths, periods, assets) from uncorrelated noise of that shape."""
    c = coefficients(form, origin.point)

    def period(q: jax.Array, now: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = _root(q) @ now * lax.rsqrt(q.diagonal())
        return step(c, origin.level, q, outer_products(z)), z

    return jax.vmap(lambda path: lax.scan(period, origin.q, path)[1])(noise)


def path_variance_kernel(
    form: Form, layout: Layout, items: tuple[Scalar, Scalar], origin: Origin
) -> jax.Array:
    """`exposure_kernel` along simulated paths."""
    c = coefficients(form, origin.point)

    def period(q: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return step(c, origin.level, q, outer_products(now[0])), _exposed_variance(q, now[1])

    return jax.vmap(lambda path: lax.scan(period, origin.q, path)[1])(items)


def short_path_kernel(form: Form, layout: Layout, noise: Scalar, origin: Origin) -> jax.Array:
    """Paths of the same law under elliptical noise, with one factorisation for all of them.

    Q is a matrix that all paths share, plus a path's own few products. So a draw is the shared
    factor times noise, plus a random multiple of each earlier z and n. That takes two more columns
    of noise for each period.
    """
    c, size, horizon = coefficients(form, origin.point), len(origin.q), noise.shape[1]
    nothing = Products(0.0, 0.0)

    def period(carry: Scalar, now: tuple[jax.Array, jax.Array]) -> tuple[Scalar, None]:
        (shared, past, faded), (draws, t) = carry, now
        own = draws[:, size:].reshape(-1, 2, horizon) * jnp.sqrt(faded)
        sizes = Coefficients(jnp.sqrt(c.a), None, None if c.g is None else jnp.sqrt(c.g), None)
        echoes = Products(own[:, 0, :, None] * past, own[:, 1, :, None] * jnp.minimum(past, 0))
        x = draws[:, :size] @ _root(shared).T + news(sizes, echoes).sum(axis=1)
        diagonal = shared.diagonal() + (faded[:, None] * news(c, products(past, past))).sum(axis=1)
        z = x * lax.rsqrt(diagonal)
        following = step(c, origin.level, shared, nothing)
        return (following, past.at[:, t].set(z), (c.b * faded).at[t].set(1.0)), None

    start = (origin.q, jnp.zeros((len(noise), horizon, size)), jnp.zeros(horizon))
    return lax.scan(period, start, (noise.swapaxes(0, 1), jnp.arange(horizon)))[0][1]
