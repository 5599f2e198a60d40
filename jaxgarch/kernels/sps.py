"""The kernel of Sign-Perturbed Sums, as section 5 of Csáji's ScoPe paper states it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.ranking import outranks
from jaxgarch.models.linear_system import LinearSystem
from jaxgarch.models.parameter import Scalar


class SignedData(NamedTuple):
    """The data, and the signs (m, n) with ones in row 0. A regression's inputs are its matrix."""

    outputs: Scalar
    inputs: Scalar
    signs: Scalar
    wins_ties: Scalar


def _through(numerator: jax.Array, denominator: jax.Array, x: jax.Array) -> jax.Array:
    """x filtered by a ratio of polynomials in the lag operator, starting at rest."""
    moved = sum(weight * jnp.pad(x, (lag, 0))[: len(x)] for lag, weight in enumerate(numerator))
    if len(denominator) == 1:
        return jnp.asarray(moved)

    def body(past: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = value - jnp.sum(denominator[1:] * past)
        return jnp.concatenate([value[None], past[:-1]]), value

    return lax.scan(body, jnp.zeros(len(denominator) - 1, x.dtype), jnp.asarray(moved))[1]


def _polynomials(system: LinearSystem, theta: jax.Array) -> list[jax.Array]:
    found, used = [], 0
    for stem in "abcdf":
        coefficients = theta[used : (used := used + getattr(system, stem))]
        found.append(jnp.concatenate([jnp.full(1, float(stem != "b")), coefficients]))
    return found


def prediction_errors(
    system: LinearSystem | None, theta: jax.Array, outputs: jax.Array, inputs: jax.Array
) -> jax.Array:
    if system is None:
        return outputs - inputs @ theta
    a, b, c, d, f = _polynomials(system, theta)
    return _through(d, c, _through(a, jnp.ones(1), outputs) - _through(b, f, inputs))


def _outputs(
    system: LinearSystem | None, theta: jax.Array, noise: jax.Array, inputs: jax.Array
) -> jax.Array:
    if system is None:
        return inputs @ theta + noise
    a, b, c, d, f = _polynomials(system, theta)
    return _through(jnp.ones(1), a, _through(b, f, inputs) + _through(c, d, noise))


def errors_kernel(
    system: LinearSystem | None, layout: Layout, table: jax.Array, data: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The prediction errors at each point, and their Jacobian."""

    def errors(theta: jax.Array) -> jax.Array:
        return prediction_errors(system, theta, *data)

    return jax.vmap(errors)(table), jax.vmap(jax.jacfwd(errors))(table)


def sps_kernel(
    system: LinearSystem | None, layout: Layout, table: jax.Array, data: SignedData
) -> jax.Array:
    """Each point's rank. As in ScoPe, a perturbed trajectory is data when it is differentiated."""

    def rank(theta: jax.Array) -> jax.Array:
        errors = prediction_errors(system, theta, data.outputs, data.inputs)

        def statistic(signs: jax.Array) -> jax.Array:
            perturbed = _outputs(system, theta, signs * errors, data.inputs)
            slopes = jax.jacfwd(prediction_errors, 1)(system, theta, perturbed, data.inputs)
            shape, total = slopes.T @ slopes, slopes.T @ (signs * errors)
            ridge = jnp.diag(1e-12 * jnp.diag(shape) + 1e-300)
            return total @ _solve_definite(shape + ridge, total)

        found = jax.vmap(statistic)(data.signs)
        count = outranks(found[0], found[1:], data.wins_ties[1:]).sum()
        return jnp.where(jnp.isfinite(found[0]), 1 + count, len(found))

    return jax.vmap(rank)(table)


def _solve_definite(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Elimination in array operations, which batches far better than LAPACK on tiny systems."""
    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    for j in range(len(vector)):
        line = table[j] / table[j, j]
        table = (table - table[:, j : j + 1] * line).at[j].set(line)
    return table[:, -1]
