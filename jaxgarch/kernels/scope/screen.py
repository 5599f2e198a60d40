"""ScoPe's comparisons in float32, counting only those that rounding cannot have decided."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxgarch.kernels.backend import Layout, fuse, row
from jaxgarch.kernels.batch import Block, Points, Pool, per_block
from jaxgarch.kernels.scope.alternatives import Score
from jaxgarch.kernels.scope.trajectory import (
    Orders,
    Precision,
    Setup,
    count_comparisons,
    statistic_of,
)
from jaxgarch.models.variance import GARCH, GJR

# The factor makes a derivative overflow, which shows, long before 1 / variance underflows.
SINGLE = Precision(jnp.float32, 2.0**40)
_LEAST_OMEGA, _LEAST_MARGIN, _LONGEST = 1e-15, 1e-15, 10_000
# A period rounds each positive quantity about this often, and at worst the errors all add up.
_ROUNDINGS = 8


def can_screen(setup: Setup, length: int) -> bool:
    """The margin needs a recursion that only adds positive terms, and grows with the length."""
    model = setup.model
    positive = type(model.variance) in (GARCH, GJR) and not model.variance_regressors
    return positive and type(setup.statistic) is Score and length <= _LONGEST


def margin_of(statistic_under: Any, orders: Orders, length: Any) -> jax.Array:
    """How far apart two scores' norms must be, from the summed sizes of the identity's terms."""
    sizes = statistic_under(row(orders.rows, 0), jnp.negative)
    return (
        _ROUNDINGS * (length + 20) * float(jnp.finfo(jnp.float32).eps) * jnp.sqrt(sizes)
        + _LEAST_MARGIN
    )


def _clear_counts(
    setup: Setup, layout: Layout, params: jax.Array, block: Block, orders: Orders
) -> Any:
    statistic_under, sound = statistic_of(setup, layout, params, block, orders.hold, SINGLE)
    trusted = sound & (setup.model._named(params)["omega"] > _LEAST_OMEGA)
    margin = jnp.where(trusted, margin_of(statistic_under, orders, block.longest), jnp.inf)

    def compare(reference: jax.Array, other: jax.Array, _: Any) -> Any:
        lead = jnp.sqrt(reference) - jnp.sqrt(other)
        clear = jnp.isfinite(lead) & (jnp.abs(lead) > margin)
        return clear & (lead > 0), clear & (lead < 0)

    return count_comparisons(layout, statistic_under, orders, compare, margin)[1]


def screen_kernel(setup: Setup, layout: Layout, points: Points, shared: tuple[Pool, Orders]) -> Any:
    """For each point, how many chosen permutations are clearly below the identity, and above it."""

    def of_block(params: jax.Array, block: Block) -> Any:
        return fuse(layout, partial(_clear_counts, setup, layout), params, block, shared[1])

    return per_block(of_block, layout, points, shared[0])
