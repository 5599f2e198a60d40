"""How batches of series and points are laid out for the kernels.

A pool has a row for each series, padded to a shared capacity so that lengths share a kernel.
A kernel copies the rows it needs into a block, with time first and lanes last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout, row, set_row
from jaxgarch.kernels.recursion import Inputs, Origin
from jaxgarch.models.parameter import Scalar

_COPY_ROWS = 512


class Pool(NamedTuple):
    inputs: Inputs
    origin: Origin
    length: Scalar


class Block(NamedTuple):
    """Series side by side. `longest` bounds the loops; rows past a lane's `length` are padding."""

    inputs: Inputs
    origin: Origin
    length: jax.Array
    longest: Scalar


class Points(NamedTuple):
    """Parameter vectors, each with the row of its series in a pool, counted from 1.

    Zero marks padding, which follows all real points.
    """

    params: Scalar
    series: Scalar


def take(tree: Any, index: Scalar) -> Any:
    return jax.tree.map(lambda x: x.at[index].get(mode="clip"), tree)


def empty_lanes(inputs: Inputs, lanes: int) -> Inputs:
    return jax.tree.map(lambda x: jnp.zeros((x.shape[1], lanes), x.dtype), inputs)


def load_lanes(
    lanes: Inputs, source: Inputs, series: Scalar, length: Scalar, factor: Scalar
) -> Inputs:
    """Copy `length` values of each lane's series into it, with the returns times `factor`.

    This loop is not fused, since a fused call would copy all the lanes in and out.
    """
    size = min(_COPY_ROWS, source.returns.shape[1])
    ends = jnp.cumsum((length + size - 1) // size, dtype=jnp.int32)

    def one_piece(piece: Any, lanes: Inputs) -> Inputs:
        lane = (ends <= piece).sum(dtype=jnp.int32)
        first = (row(ends, lane) - 1 - piece) * size
        at = (row(series, lane).astype(jnp.int32), first)
        part = jax.tree.map(lambda x: lax.dynamic_slice(x, at, (1, size)).T, source)
        part = part._replace(returns=part.returns * row(factor, lane))
        return jax.tree.map(lambda x, v: lax.dynamic_update_slice(x, v, (first, lane)), lanes, part)

    return lax.fori_loop(jnp.int32(0), ends[-1], one_piece, lanes)


def block_of(layout: Layout, pool: Pool, series: jax.Array) -> Block:
    origin, length = take((pool.origin, pool.length), series)
    if len(pool.length) == 1:
        # Every lane reads the one series, so a scalar for each period will do.
        return Block(row(pool.inputs, 0), origin, length, pool.length[0])
    if layout.fused:
        blank = empty_lanes(pool.inputs, len(series))
        ones = jnp.ones_like(origin.level)
        inputs = load_lanes(blank, pool.inputs, series, length, ones)
    else:
        inputs = jax.tree.map(jnp.transpose, take(pool.inputs, series))
    return Block(inputs, origin, length, length.max())


def per_block(
    function: Callable[[jax.Array, Block], Any], layout: Layout, points: Points, pool: Pool
) -> Any:
    """Apply `function(params, block)` to the points, a block of lanes at a time."""

    def one(points: Points) -> Any:
        return function(points.params, block_of(layout, pool, jnp.maximum(points.series - 1, 0)))

    return map_blocks(one, points, (points.series > 0).sum(), layout.lanes)


def map_blocks(function: Callable[[Any], Any], batch: Any, count: Scalar, lanes: int) -> Any:
    """Map over blocks of the leading axis, skipping those past the first `count` items."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= lanes:
        return function(batch)
    blocks = jax.tree.map(lambda x: x.reshape(size // lanes, lanes, *x.shape[1:]), batch)
    traced_once = jax.jit(function)
    shapes = jax.eval_shape(traced_once, row(blocks, 0))
    blank = jax.tree.map(lambda x: jnp.zeros((size // lanes, *x.shape), x.dtype), shapes)
    needed = (count + lanes - 1) // lanes
    found = lax.fori_loop(
        0, needed, lambda k, out: set_row(out, k, traced_once(row(blocks, k))), blank
    )
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), found)
