"""A recursion's sums and their derivatives, with many spans of time running side by side.

Only the state's values must be found in order, and they are cheap. Each span then starts from its
own, and is differentiated in the parameters and in that first state. The chain rule joins
neighbouring spans in pairs, and those again, so that a GPU has work for every span of every lane.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet, is_jet
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.loops import Tree, choose, row, rows_of, scan, set_row
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.tiles import block, for_values, over_blocks, over_tiles

# Longer spans take more launches and longer to compile, and shorter ones more memory.
_SPAN = 8

Period = Callable[[jax.Array, Inputs, tuple[Any, Tree]], tuple[Any, Tree]]


class _Span(NamedTuple):
    """Where a span leaves the state, and its totals. One that is not `live` lies in the padding."""

    state: Any
    totals: Any
    live: jax.Array


def _joined(count: int, early: _Span, late: _Span) -> _Span:
    """Totals that are jets add up, and the others keep their minimum."""
    inner = [jets.variable(0.0, i) for i in range(count)] + jax.tree.leaves(early.state, is_jet)

    def total(a: Jet | jax.Array, b: Any) -> Jet | jax.Array:
        return jets.add(a, jets.attached(b, inner)) if isinstance(a, Jet) else jnp.minimum(a, b)

    before = (early.state, early.totals)
    after = (
        jets.attached(late.state, inner),
        jax.tree.map(total, early.totals, late.totals, is_leaf=is_jet),
    )
    like = jnp.zeros(late.live.shape, jax.tree.leaves(early.state)[0].dtype)
    before, after = jets.widen(before, after, like), jets.widen(after, before, like)
    return _Span(*choose(late.live, after, before), early.live)


def in_spans(
    layout: Layout, period: Period, state: Any, zero: Tree, lanes: SeriesLanes, count: int
) -> Tree:
    """The totals of `state, totals = period(t, inputs, (state, totals))`, in `count` variables."""
    like, short = lanes.like, layout._replace(unroll=_SPAN)
    stride = for_values(for_values(layout)).unroll

    def value_step(t: jax.Array, values: Any) -> tuple[Any, None]:
        state = jax.tree.map(jets.constant, values)
        following = jets.values_of(period(t, row(lanes.inputs, t), (state, zero))[0])
        return jets.widen(following, following, like), None

    def one_span(first: jax.Array, inputs: Inputs, values: Any) -> _Span:
        leaves, structure = jax.tree.flatten(values)
        own = [jets.variable(x, count + i) for i, x in enumerate(leaves)]
        start = jax.tree.unflatten(structure, own if count else map(jets.constant, leaves))
        carry = jets.settle(partial(period, first, row(inputs, 0)), (start, zero), like)

        def body(carry: Any, now: tuple[jax.Array, Inputs]) -> tuple[Any, None]:
            return jets.widen(period(*now, carry), carry, like), None

        times = first + jnp.arange(_SPAN, dtype=first.dtype)
        found = scan(short, body, carry, (times, inputs))[0]
        return _Span(*found, first < lanes.length)

    def one_tile(first: jax.Array, periods: int, done: _Span) -> _Span:
        firsts = first + jnp.arange(0, periods, _SPAN, dtype=first.dtype)

        def one_block(offset: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            times = first + offset + jnp.arange(0, stride, _SPAN, dtype=first.dtype)
            values, found = scan(
                layout, lambda now, t: (block(short, value_step, now, t)[0], now), carry[0], times
            )
            return values, set_row(carry[1], lax.div(offset, jnp.int32(stride)), found)

        values = jets.values_of(done.state)
        shape = (periods // stride, stride // _SPAN, *like.shape)
        blank = jax.tree.map(lambda x: jnp.zeros(shape, x.dtype), values)
        starts = over_blocks(one_block, (values, blank), periods, stride)[1]
        starts = jax.tree.map(lambda x: x.reshape(len(firsts), *like.shape), starts)
        tile = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, periods), lanes.inputs)
        tile = jax.tree.map(lambda x: x.reshape(len(firsts), _SPAN, *x.shape[1:]), tile)
        spans = jax.vmap(one_span)(firsts, tile, starts)
        while len(spans.live) > 1:
            halves = (rows_of(spans, slice(k, None, 2)) for k in (0, 1))
            spans = _joined(count, *halves)
        return _joined(count, done, rows_of(spans, 0))

    known = jets.settle(partial(period, jnp.int32(0), row(lanes.inputs, 0)), (state, zero), like)
    start = _Span(*known, jnp.ones(like.shape, bool))
    return over_tiles(one_tile, start, lanes.longest, lanes.width).totals
