"""Loops over time and rows of arrays, for trees of arrays with time first."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout

_Rows = TypeVar("_Rows")
Tree = TypeVar("Tree")
"""A nest of tuples and mappings with arrays at its leaves."""

Index = int | np.integer | jax.Array
"""A position or a count, which may be traced."""


def over_time(
    body: Callable[[jax.Array, Tree], Tree], carry: Tree, start: Index, stop: Index, unroll: int = 1
) -> Tree:
    """Loop `carry = body(t, carry)` over bounds that may be traced, so lengths share one kernel."""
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


def rows_of(tree: Tree, rows: int | slice | tuple[slice, ...] | np.ndarray) -> Tree:
    """`x[rows]` for every array, on the host or with rows known when tracing."""
    return jax.tree.map(lambda x: x[rows], tree)


def choose(condition: jax.Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
