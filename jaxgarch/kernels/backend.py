"""The shape that a kernel takes on a back end, and the one place that tags fused loops."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata


class Layout(NamedTuple):
    """How a kernel arranges its work. No result depends on it beyond rounding.

    Attributes:
        lanes: How many series or points advance together.
        unroll: Time steps in one pass of a loop's body.
        fused: Compile loops as single functions. CPUs only.
        wide: Run all permutations at once, as a GPU prefers.
    """

    lanes: int = 1
    unroll: int = 1
    fused: bool = False
    wide: bool = False


def fuse(layout: Layout, function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, as one compiled function if the layout asks for it.

    Every traced value that it reads must be among `args`.

    XLA's CPU runtime otherwise dispatches each operation of a loop's body separately. The
    attribute is undocumented and fails on long reductions, so tagged bodies stay elementwise and
    the engine falls back to an untagged layout when compilation fails.
    """
    if not layout.fused:
        return function(*args)

    @jax.jit
    def fused(*args: Any) -> tuple[Any, list[jax.Array]]:
        # XLA aborts on a tagged call with an unused argument, so each one leaves a trace.
        return function(*args), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args)]

    tagged = set_xla_metadata(fused(*args), xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(tagged)[0]


def holds_fused_loop(lowered: Any) -> bool:
    return "xla_cpu_small_call" in lowered.as_text()


def stored(x: Any) -> Any:
    """`x`, which XLA then computes once, and not again for each output that reads it.

    XLA repeats cheap operations but never a division. This one is by a 1 that XLA cannot
    recognise and LLVM can, so it is gone from the machine code.
    """
    if jax.typeof(x).weak_type:
        return x
    one = np.ones((), x.dtype).view(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, one.dtype)
    return x / lax.bitcast_convert_type((bits | one) & one, x.dtype)


def over_time(
    body: Callable[[Any, Any], Any], carry: Any, start: Any, stop: Any, unroll: int
) -> Any:
    """Loop `carry = body(t, carry)` over bounds that may be traced, so lengths share one kernel."""
    start = jnp.asarray(start, jnp.int32)
    stop = jnp.asarray(stop, jnp.int32)
    if unroll > 1:
        blocks = lax.div(stop - start, jnp.int32(unroll))

        def block(k: Any, carry: Any) -> Any:
            for offset in range(unroll):
                carry = body(start + k * unroll + offset, carry)
            return carry

        carry = lax.fori_loop(jnp.int32(0), blocks, block, carry)
        return lax.fori_loop(start + blocks * unroll, stop, body, carry)
    return lax.fori_loop(start, stop, body, carry)


def row(tree: Any, t: Any) -> Any:
    """Row t of every array. t is known to be in range, so no index is wrapped."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, t, keepdims=False, allow_negative_indices=False), tree
    )


def set_row(tree: Any, t: Any, values: Any) -> Any:
    return jax.tree.map(
        lambda x, v: lax.dynamic_update_index_in_dim(x, v, t, 0, allow_negative_indices=False),
        tree,
        values,
    )
