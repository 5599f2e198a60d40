"""Loops over time in the GPU's shape.

A GPU queues a loop's passes only if their number is static, and otherwise waits for the host after
each. So time runs in static tiles, and only the count of tiles is traced. A body must mask the
periods past the end, by a mask that has lanes: one that is the same in all gets its own launch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.loops import Index, Tree, row, scan, set_row
from jaxgarch.kernels.one_launch.loop import time_loop

_TILE = 1024
_Body = Callable[[jax.Array, Tree], tuple[Tree, Any]]


def for_values(layout: Layout) -> Layout:
    """Without derivatives, one launch holds twice as many periods."""
    return layout._replace(unroll=2 * layout.unroll)


def tiled_width(length: int) -> int:
    """The least padded length that these loops take: a part of one tile, or whole tiles."""
    return next((x for x in (_TILE // 4, _TILE // 2) if length <= x), -(-length // _TILE) * _TILE)


def idle_periods(stop: Index, width: int) -> jax.Array:
    """How far past `stop` the last tile runs."""
    return -jnp.asarray(stop, jnp.int32) % min(width, _TILE)


def over_tiles(
    one_tile: Callable[[jax.Array, int, Tree], Tree], carry: Tree, stop: Index, width: int
) -> Tree:
    """Loop `carry = one_tile(first period, periods, carry)` until `stop` is passed."""
    if width <= _TILE:
        return one_tile(jnp.int32(0), width, carry)
    count = lax.div(jnp.asarray(stop, jnp.int32) + (_TILE - 1), jnp.int32(_TILE))
    return lax.fori_loop(jnp.int32(0), count, lambda k, now: one_tile(k * _TILE, _TILE, now), carry)


def over_blocks(
    body: Callable[[jax.Array, Tree], Tree], carry: Tree, periods: int, size: int
) -> Tree:
    """Loop `carry = body(offset, carry)`, with as few launches as may be spent on the loop itself.

    `fori_loop` would keep two counters. With two blocks to a pass, the second writes the carry
    back where the first read it, and nothing is copied.
    """
    traced_once = jax.jit(body)

    def pair(now: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        halfway = lax.optimization_barrier(traced_once(*now))
        return now[0] + 2 * size, traced_once(now[0] + size, halfway)

    return lax.while_loop(lambda now: now[0] < periods, pair, (jnp.int32(0), carry))[1]


def block(layout: Layout, body: _Body, carry: Tree, first: jax.Array) -> tuple[Tree, Any]:
    """`layout.unroll` periods of `carry, row = body(t, carry)`, as straight code."""

    def counting(now: tuple[jax.Array, Tree], _: object) -> tuple[tuple[jax.Array, Tree], Any]:
        following, found = body(*now)
        return (now[0] + 1, following), found

    (_, carry), rows = scan(layout, counting, (first, carry), np.empty((layout.unroll, 0)))
    return carry, rows


def _packed(tree: Tree) -> tuple[list[jax.Array], Callable[[list[jax.Array]], Tree]]:
    """The leaves joined into one array for each type, lanes last, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = list(dict.fromkeys(x.dtype for x in leaves))
    joined = [
        jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves if x.dtype == kind])
        for kind in kinds
    ]

    def unpack(joined: list[jax.Array]) -> Tree:
        found, used = [], dict.fromkeys(kinds, 0)
        for x in leaves:
            first, used[x.dtype] = used[x.dtype], used[x.dtype] + x.size // x.shape[-1]
            found.append(joined[kinds.index(x.dtype)][first : used[x.dtype]].reshape(x.shape))
        return jax.tree.unflatten(structure, found)

    return joined, unpack


def in_tiles(
    layout: Layout, body: _Body, carry: Tree, stop: Index, width: int, blank: Any = None
) -> tuple[Tree, Any]:
    """Loop `carry, row = body(t, carry)` past `stop`, and write the rows over `blank`."""
    # With one output, XLA makes a block one or two launches. With many, it makes dozens.
    joined, unpack = _packed(carry)

    def one_block(first: jax.Array, offset: jax.Array, done: Any) -> Any:
        def place(table: jax.Array, rows: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(
                table, rows, first + offset, 0, allow_negative_indices=False
            )

        carry, rows = block(layout, body, unpack(done[0]), first + offset)
        return _packed(carry)[0], jax.tree.map(place, done[1], rows)

    def one_tile(first: jax.Array, periods: int, done: Any) -> Any:
        return over_blocks(partial(one_block, first), done, periods, layout.unroll)

    joined, rows = over_tiles(one_tile, (joined, blank), stop, width)
    return unpack(joined), rows


def over_periods(
    layout: Layout, body: Callable[[jax.Array, Tree], Tree], carry: Tree, stop: Index, width: int
) -> Tree:
    """Loop `carry = body(t, carry)` from 0 to `stop`, in the shape that suits the layout."""
    if layout.tiled:
        return in_tiles(layout, lambda t, now: (body(t, now), None), carry, stop, width)[0]
    return time_loop(layout)(body, carry, 0, stop, layout.unroll)


def scan_periods(
    layout: Layout, body: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: Any
) -> tuple[Tree, Any]:
    """`lax.scan` over time, in the shape that suits the layout."""
    if not layout.one_launch:
        return scan(layout, body, carry, rows)
    length, rows = len(jax.tree.leaves(rows)[0]), jax.tree.map(jnp.asarray, rows)
    shapes = jax.eval_shape(body, carry, row(rows, 0))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)

    def writing(t: jax.Array, done: tuple[Tree, Any]) -> tuple[Tree, Any]:
        following, written = body(done[0], row(rows, t))
        return following, set_row(done[1], t, written)

    return time_loop(layout)(writing, (carry, blank), 0, length)
