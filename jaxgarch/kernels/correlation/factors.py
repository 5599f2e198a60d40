"""What the likelihood needs of many small positive definite matrices, with lanes last."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.loops import row
from jaxgarch.models.special import fast_log

import os
_MOST_SWEPT = int(os.environ.get("SW", 40))


def _swept(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    index = jnp.arange(len(q))[:, None]

    def sweep(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, log_det = carry
        column, here = row(table, j), index == j
        pivot = row(column, j)
        column = jnp.where(here, -1.0, column)
        column, scaled = lax.optimization_barrier((column, column / pivot))
        rest = jnp.where(here[:, None] | here[None], 0.0, table)
        return rest - column[:, None] * scaled[None], log_det + fast_log(pivot)

    table, log_det = lax.fori_loop(0, len(q), sweep, (q, jnp.zeros_like(q[0, 0])))
    return -table, log_det


def _inverse_and_log_det(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    if len(q) <= _MOST_SWEPT:
        return _swept(q)
    lower = jnp.linalg.cholesky(jnp.moveaxis(q, 2, 0), symmetrize_input=False)
    eye = jnp.broadcast_to(jnp.eye(len(q), dtype=q.dtype), lower.shape)
    root = lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)
    log_det = 2 * fast_log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    return jnp.moveaxis(root.mT @ root, 0, 2), log_det


@jax.custom_jvp
def log_det_and_distance(q: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det Q and x' inverse(Q) x."""
    inverse, log_det = _inverse_and_log_det(q)
    return log_det, (x * (inverse * x[:, None]).sum(axis=0)).sum(axis=0)


@log_det_and_distance.defjvp
def _(primals, tangents):
    (q, x), (dq, dx) = primals, tangents
    inverse, log_det = _inverse_and_log_det(q)
    solved = (inverse * x[:, None]).sum(axis=0)
    moved = (solved * (2 * dx - (dq * solved[:, None]).sum(axis=0))).sum(axis=0)
    return (log_det, (x * solved).sum(axis=0)), ((inverse * dq).sum(axis=(0, 1)), moved)
