"""`over_time` as one launch, under any number of `vmap`s.

The kernel's arrays have the axes that `vmap` added, then a thread's own, and then the lanes. An
added axis, or that of the lanes, has length 1 in an array that does not vary along it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout, threads_kernel
from jaxgarch.kernels.loops import Index, Tree, over_time
from jaxgarch.kernels.one_launch.block import THREADS, Block, BlockArray
from jaxgarch.kernels.one_launch.operations import Arithmetic, UnsuitedLoop, has_lanes, thread_shape
from jaxgarch.kernels.one_launch.program import Program, traced_body

# More than this would take minutes to compile, and most of it would not stay in registers.
_MOST_REGISTERS = 1500


def _launch(
    program: Program, lanes: int, interpreted: bool, depth: int, *arrays: jax.Array
) -> list[jax.Array]:
    """`arrays` are the two bounds, the operands and the carry, with `depth` added axes."""
    outer = np.broadcast_shapes(*(x.shape[:depth] for x in arrays))
    width, first = max(x.shape[-1] for x in arrays), len(arrays) - len(program.carry)
    blocks = -(-width // THREADS)

    def as_operand(x: jax.Array, whole: bool) -> jax.Array:
        x = x.astype(jnp.int32) if x.dtype == bool else x
        if x.shape[-1] == 1:
            return jnp.broadcast_to(x, (*x.shape[:-1], blocks * THREADS)) if whole else x
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -width % THREADS)])

    operands = [as_operand(x, k >= first) for k, x in enumerate(arrays)]
    # A block stops with its last lane, so finished ones cost nothing.
    if operands[1].shape[-1] > 1:
        operands[1] = operands[1].reshape(*arrays[1].shape[:-1], blocks, THREADS).max(axis=-1)
    results = [jax.ShapeDtypeStruct(outer + x.shape[depth:], x.dtype) for x in operands[first:]]

    def kernel(number: jax.Array, own_lanes: Callable[..., Any], *refs: Any) -> None:
        # Neighbouring blocks share their lanes, and so find each other's rows in the cache.
        place = []
        for size in outer:
            place.append(lax.rem(number, np.int32(size)))
            number = lax.div(number, np.int32(size))

        def memory(ref: Any, like: jax.Array) -> BlockArray:
            at = tuple(k if size > 1 else 0 for k, size in zip(place, ref.shape, strict=False))
            own = own_lanes(number * THREADS, THREADS) if ref.shape[-1] > 1 else 0
            return BlockArray(ref, at, own, like.dtype)

        parts = list(map(memory, refs, (*arrays, *arrays[first:])))
        stop = parts[1]._replace(lanes=number if refs[1].shape[-1] > 1 else 0)
        given = (parts[2:first], parts[first : len(arrays)], parts[len(arrays) :])
        Block(program, lanes, Arithmetic(interpreted))(parts[0].load(()), stop.load(()), *given)

    ended = threads_kernel(kernel, results, blocks * math.prod(outer), interpreted)(*operands)
    return [x[..., :width].astype(y.dtype) for x, y in zip(ended, arrays[first:], strict=True)]


def _mappable(launch: Callable[..., list[jax.Array]], depth: int) -> Callable[..., Any]:
    """The first axis that `vmap` adds to scalars becomes the lanes. Any other goes in front."""
    mappable = jax.custom_batching.custom_vmap(partial(launch, depth))

    @mappable.def_vmap
    def mapped(size: int, batched: list[bool], *arrays: jax.Array) -> Any:
        pairs = list(zip(arrays, batched, strict=True))
        if all(x.shape[-1] == 1 for x in arrays) and not any(batched[:2]):
            turned = (jnp.moveaxis(x[..., 0], 0, -1) if varies else x for x, varies in pairs)
            ended = [jnp.moveaxis(x, -1, 0)[..., None] for x in mappable(*turned)]
        else:
            ended = _mappable(launch, depth + 1)(*(x if varies else x[None] for x, varies in pairs))
        return ended, [True] * len(ended)

    return mappable


def in_one_launch(
    body: Callable[[jax.Array, Tree], Tree],
    carry: Tree,
    start: Index,
    stop: Index,
    unroll: int = 1,
    *,
    interpreted: bool = False,
) -> Tree:
    """`over_time`, for a body that keeps its lanes apart. Raises `UnsuitedLoop` for any other.

    `stop` may have lanes, and a lane may then run past its own.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, carry))
    if not leaves:
        return carry
    program = traced_body(
        lambda t, x: jax.tree.leaves(body(t, jax.tree.unflatten(structure, x))), leaves
    )
    held = [x.shape for x in program.carry if x not in program.tables]
    rows = [x.shape[1:] for x in program.carry if x in program.tables]
    lanes = max(shape[-1] if shape else 1 for shape in held + rows)
    held += [x.shape for x in program.operands if x not in program.tables]
    if sum(math.prod(thread_shape(shape, lanes)) for shape in held) > _MOST_REGISTERS:
        raise UnsuitedLoop("more values than a thread can hold")
    if lanes > 1 and not all(
        has_lanes(x.shape[x in program.tables :], lanes) for x in program.carry
    ):
        raise UnsuitedLoop("a carry that the lanes share")

    def lanes_last(x: jax.Array, is_table: bool) -> jax.Array:
        return x if has_lanes(x.shape[is_table:], lanes) else x[..., None]

    values = [*(jnp.asarray(x.outside) for x in program.operands), *leaves]
    nodes = (*program.operands, *program.carry)
    arrays = [lanes_last(x, node in program.tables) for x, node in zip(values, nodes, strict=True)]
    bounds = (jnp.asarray(x, jnp.int32).reshape(-1) for x in (start, stop))
    ended = _mappable(partial(_launch, program, lanes, interpreted), 0)(*bounds, *arrays)
    return jax.tree.unflatten(
        structure, [x.reshape(y.shape) for x, y in zip(ended, leaves, strict=True)]
    )


def time_loop(layout: Layout) -> Callable[..., Any]:
    """`over_time`, or the one launch that takes its place."""
    if not layout.one_launch:
        return over_time
    return partial(in_one_launch, interpreted=layout.interpreted)
