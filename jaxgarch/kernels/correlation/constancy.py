"""The statistic of the test of constant correlation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.models.parameter import Scalar

_MEMORIES = np.array([0.7, 0.95, 0.99])[:, None, None]


def persistence_kernel(_: None, layout: Layout, orders: Scalar, marks: Scalar) -> jax.Array:
    """For each order of the periods and each memory, the marks times their own fading past.

    `marks` is (periods, pairs). Padding must point at a row of zeros.
    """

    def period(carry: Scalar, rows: jax.Array) -> tuple[Scalar, None]:
        (past, total), now = carry, marks[rows]
        return (_MEMORIES * past + now, total + past * now), None

    zeros = jnp.zeros((len(_MEMORIES), len(orders), marks.shape[1]), marks.dtype)
    return lax.scan(period, (zeros, zeros), orders.T)[0][1].sum(axis=2).T
