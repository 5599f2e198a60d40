"""Loops over time and rows of arrays, for trees of arrays with time first."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import ALIGNMENT, Layout

_BLOCK = 64
_Rows = TypeVar("_Rows")
Tree = TypeVar("Tree")
"""A nest of tuples and mappings with arrays at its leaves."""

Index = int | np.integer | jax.Array
"""A position or a count, which may be traced."""


def over_time(
    body: Callable[[jax.Array, Tree], Tree], carry: Tree, start: Index, stop: Index, unroll: int = 1
) -> Tree:
    """Loop `carry = body(t, carry)` over bounds that may be traced, so lengths share one kernel."""
    if isinstance(start, int) and isinstance(stop, int) and unroll == 1:
        # Only a loop with known bounds can be differentiated in reverse.
        return lax.fori_loop(np.int32(start), np.int32(stop), body, carry)
    first, last = jnp.asarray(start, jnp.int32), jnp.asarray(stop, jnp.int32)
    if unroll > 1:
        passes = lax.div(last - first, jnp.int32(unroll))

        def unrolled(k: jax.Array, carry: Tree) -> Tree:
            for offset in range(unroll):
                carry = body(first + k * unroll + offset, carry)
            return carry

        carry = lax.fori_loop(jnp.int32(0), passes, unrolled, carry)
        return lax.fori_loop(first + passes * unroll, last, body, carry)
    return lax.fori_loop(first, last, body, carry)


def reading_ahead(
    squares: jax.Array,
    order: jax.Array,
    body: Callable[[jax.Array, Tree], Tree],
    carry: Tree,
    start: Index,
    stop: Index,
    unroll: int,
) -> Tree:
    """`over_time` for a body that reads `squares[order[t]]`, a table too large for the cache.

    XLA cannot prefetch, so a tight loop first touches a block's rows, and their misses overlap.
    """
    lines = range(0, squares.shape[1], ALIGNMENT // squares.dtype.itemsize)

    def touch(t: jax.Array, total: jax.Array) -> jax.Array:
        entries = row(squares, row(order, t).astype(jnp.uint32))
        return sum((entries[lane] for lane in lines), total)

    def block(k: jax.Array, done: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        first = start + k * _BLOCK
        last = jnp.minimum(first + _BLOCK, stop)
        total = over_time(touch, done[1], first, last)
        return over_time(body, done[0], first, last, unroll), total

    blocks = (stop - start + _BLOCK - 1) // _BLOCK
    carry, total = over_time(block, (carry, jnp.zeros((), squares.dtype)), 0, blocks)
    # No sum of squares is negative, but XLA would drop reads that nothing depends on.
    return jax.tree.map(lambda x: jnp.where(total < 0, 0, x), carry)


def scan(
    layout: Layout, body: Callable[[Tree, Any], tuple[Tree, _Rows]], carry: Tree, rows: object
) -> tuple[Tree, _Rows]:
    """`lax.scan`, unrolled in the wide shape. A CPU would take minutes to compile that."""
    rolled = partial(lax.scan, body)
    if not layout.wide:
        return rolled(carry, rows)
    unrolled = partial(rolled, unroll=layout.unroll)
    return lax.platform_dependent(carry, rows, cpu=rolled, default=unrolled)


def repeat(layout: Layout, count: int, body: Callable[[Any, Tree], Tree], carry: Tree) -> Tree:
    """A short loop, which a GPU runs as straight code."""
    if not layout.wide:
        return lax.fori_loop(0, count, body, carry)
    return scan(layout, lambda now, k: (body(k, now), None), carry, np.arange(count))[0]


def row(tree: Tree, t: Index) -> Tree:
    """Row t of every array. t is known to be in range, so no index is wrapped."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, t, keepdims=False, allow_negative_indices=False), tree
    )


def set_row(tree: Tree, t: Index, values: Tree) -> Tree:
    return jax.tree.map(
        lambda x, v: lax.dynamic_update_index_in_dim(x, v, t, 0, allow_negative_indices=False),
        tree,
        values,
    )


def take(tree: Tree, rows: jax.Array) -> Tree:
    return jax.tree.map(lambda x: x.at[rows].get(mode="clip"), tree)


def rows_of(tree: Tree, rows: int | slice | tuple[slice | int | None, ...] | np.ndarray) -> Tree:
    """`x[rows]` for every array, on the host or with rows known when tracing."""
    return jax.tree.map(lambda x: x[rows], tree)


def choose(condition: jax.Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
