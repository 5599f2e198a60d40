"""What the likelihood needs of many small positive definite matrices, with lanes last."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import computed_once
from jaxgarch.kernels.loops import Index, row
from jaxgarch.models.parameter import State
from jaxgarch.models.special import fast_log

_PIVOTS_A_PASS = 3


def _inverse_and_log_det(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The symmetric sweep. With 1 taken from each pivot, all its steps are the same subtraction.

    LAPACK takes one matrix at a time, and is no faster even at 200 assets.
    """
    size, index = len(q), jnp.arange(len(q))[:, None]

    def sweep(first: Index, count: int, carry: State) -> State:
        (table, log_det), columns, det = carry, list[jax.Array](), 1.0
        for j in (first + k for k in range(count)):
            column = row(table, j) - sum(row(earlier, j) * earlier for earlier in columns)
            pivot = row(column, j)
            columns.append(computed_once((column - (index == j)) * lax.rsqrt(pivot)))
            det = det * pivot
        return table - sum(x[:, None] * x[None] for x in columns), log_det + fast_log(det)

    passes, rest = divmod(size, _PIVOTS_A_PASS)
    carry = lax.fori_loop(
        0,
        passes,
        lambda k, carry: sweep(k * _PIVOTS_A_PASS, _PIVOTS_A_PASS, carry),
        (q, jnp.zeros_like(q[0, 0])),
    )
    table, log_det = sweep(size - rest, rest, carry) if rest else carry
    return 2 * jnp.eye(size, dtype=q.dtype)[..., None] - table, log_det


@jax.custom_jvp
def log_det_and_distance(q: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log det Q and x' inverse(Q) x."""
    inverse, log_det = _inverse_and_log_det(q)
    return log_det, (x * (inverse * x[:, None]).sum(axis=0)).sum(axis=0)


@log_det_and_distance.defjvp
def _with_tangents(primals: State, tangents: State) -> tuple[State, State]:
    """One inverse serves every parameter, where JAX would differentiate each step of the sweep."""
    (q, x), (dq, dx) = primals, tangents
    inverse, log_det = _inverse_and_log_det(q)
    solved = (inverse * x[:, None]).sum(axis=0)
    moved = (solved * (2 * dx - (dq * solved[:, None]).sum(axis=0))).sum(axis=0)
    return (log_det, (x * solved).sum(axis=0)), ((inverse * dq).sum(axis=(0, 1)), moved)
