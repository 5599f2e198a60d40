"""Sparse forward-mode derivatives, to second order, of scalar JAX functions.

A `Jet` holds a value and only those derivatives that are not structurally zero, each as its own
array over the lanes of a batch. A recursion that carries jets gets its gradient and Hessian in
one pass with no stored history, which nested `jax.jvp` calls achieve only with much repeated work.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.backend import Layout, varying_like
from jaxgarch.kernels.loops import Index, Tree
from jaxgarch.kernels.sharing import sharing_work
from jaxgarch.kernels.tiles import over_periods
from jaxgarch.models.parameter import Scalar

Pair = tuple[int, int]
Key = TypeVar("Key", int, Pair)

# With many parameters, an array for each derivative takes minutes to compile. They are then
# stacked along leading axes, under this one index.
_STACKED, _MOST_SEPARATE = -1, 7


class Jet(NamedTuple):
    """`second[i, j]` is kept for i <= j only."""

    value: Scalar
    first: Mapping[int, Scalar]
    second: Mapping[Pair, Scalar]


def constant(value: Scalar) -> Jet:
    return value if isinstance(value, Jet) else Jet(value, {}, {})


def variable(value: Scalar, index: int) -> Jet:
    return Jet(value, {index: 1.0}, {})


def parameter(value: jax.Array, index: int, count: int, cheap: int = 0) -> Jet:
    """Variable `index` of the `count` that a Hessian is taken in. `cheap` more may be separate."""
    if count <= _MOST_SEPARATE + cheap:
        return variable(value, index)
    return Jet(value, {_STACKED: np.eye(count, dtype=value.dtype)[:, index, None]}, {})


def separate_count(tree: object) -> int | None:
    """How many variables the jets in `tree` have, or None if their derivatives are stacked."""
    indices = {i for jet in jax.tree.leaves(tree, is_jet) if is_jet(jet) for i in jet.first}
    return None if _STACKED in indices else max(indices, default=-1) + 1


def detached(tree: Tree, count: int) -> tuple[Tree, list[Jet]]:
    """`tree` with its moving jets as variables after the first `count`, and what each means."""
    inner = [variable(0.0, i) for i in range(count)]

    def renamed(jet: Jet) -> Jet:
        if not is_jet(jet) or not jet.first:
            return jet
        inner.append(jet)
        return variable(jet.value, len(inner) - 1)

    return jax.tree.map(renamed, tree, is_leaf=is_jet), inner


def attached(tree: Tree, inner: Sequence[Jet]) -> Tree:
    """The way back from `detached`, by the chain rule."""
    return jax.tree.map(lambda x: chain(x, inner, 2) if is_jet(x) else x, tree, is_leaf=is_jet)


def is_jet(item: object) -> bool:
    return isinstance(item, Jet)


def times(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, float) and a == 1.0:
        return b
    return a if isinstance(b, float) and b == 1.0 else a * b


def _accumulate(sums: dict[Key, Scalar], key: Key, term: Scalar) -> None:
    sums[key] = sums[key] + term if key in sums else term


def chain(outer: Jet, inner: Sequence[Jet], order: int) -> Jet:
    """The chain rule. `outer` is differentiated with respect to the entries of `inner`."""
    first: dict[int, Scalar] = {}
    second: dict[Pair, Scalar] = {}
    for a, slope in outer.first.items():
        for i, entry in inner[a].first.items():
            _accumulate(first, i, times(slope, entry))
        for pair, entry in inner[a].second.items():
            _accumulate(second, pair, times(slope, entry))
    for a, left in enumerate(inner if order == 2 else ()):
        mixed: dict[int, Scalar] = {}
        for b, right in enumerate(inner):
            curvature = outer.second.get((min(a, b), max(a, b)))
            for j, entry in right.first.items() if curvature is not None and left.first else ():
                _accumulate(mixed, j, times(curvature, entry))
        for i, entry in left.first.items():
            for j in (j for j in mixed if j >= i):
                column = entry[:, None] if i == _STACKED else entry
                _accumulate(second, (i, j), times(column, mixed[j]))
    return Jet(outer.value, first, second)


def is_stacked(jet: Jet) -> bool:
    return _STACKED in jet.first


def chain_stacked(
    values: jax.Array, slopes: jax.Array, curvatures: jax.Array, inner: Sequence[Jet], order: int
) -> list[Jet]:
    """`chain` for stacked jets, by products of matrices.

    The outer derivatives are (lanes, results, inner) and (lanes, results, inner, inner).
    """
    shape, pair = (len(inner[0].first[_STACKED]), len(values)), (_STACKED, _STACKED)
    moves = jnp.stack([jnp.broadcast_to(x.first[_STACKED], shape) for x in inner])
    first = jnp.einsum("lra,ail->ril", slopes, moves)
    if order < 2:
        return [Jet(x, {_STACKED: d}, {}) for x, d in zip(values.T, first, strict=True)]
    second = jnp.einsum("lrab,ail,bjl->rijl", curvatures, moves, moves)
    for k, jet in enumerate(inner):
        if jet.second:
            second = second + slopes[..., k].T[:, None, None] * jet.second[pair]
    parts = zip(values.T, first, second, strict=True)
    return [Jet(x, {_STACKED: d}, {pair: dd}) for x, d, dd in parts]


def add(a: Jet, b: Jet) -> Jet:
    return chain(Jet(a.value + b.value, {0: 1.0, 1: 1.0}, {}), (a, b), 1)


def scaled(jet: Jet, factor: Scalar) -> Jet:
    return jax.tree.map(lambda entry: times(entry, factor), jet)


def dense(jet: Jet, size: int, like: jax.Array, zero: Scalar = None) -> tuple[jax.Array, jax.Array]:
    """The gradient (size, lanes) and the Hessian (size, size, lanes).

    A caller's sharded batch needs a `zero` that comes from its data, as JAX cannot stack a constant
    beside its rows.
    """
    zero = jnp.zeros_like(like) if zero is None else zero

    if _STACKED in {*jet.first, *(i for i, _ in jet.second)}:
        none = jnp.zeros((size, size, *like.shape), like.dtype)
        return jet.first.get(_STACKED, 0.0) + none[0], jet.second.get((_STACKED,) * 2, 0.0) + none

    def stacked(entries: list[Scalar]) -> jax.Array:
        return jnp.stack([entry + zero for entry in entries])

    pairs = [(min(i, j), max(i, j)) for i in range(size) for j in range(size)]
    hessian = stacked([jet.second.get(pair, 0.0) for pair in pairs])
    gradient = stacked([jet.first.get(i, 0.0) for i in range(size)])
    return gradient, hessian.reshape(size, size, *like.shape)


def widen(tree: Tree, pattern: Tree, like: jax.Array) -> Tree:
    """Give each jet in `tree` the derivatives that `pattern` has too, and make all lane arrays."""

    def spread(entry: Scalar, model: Scalar = 0.0) -> jax.Array:
        shape = np.broadcast_shapes(like.shape, *(getattr(x, "shape", ()) for x in (entry, model)))
        return varying_like(like, jnp.broadcast_to(jnp.asarray(entry, like.dtype), shape))

    def merged(own: Mapping[Key, Scalar], model: Mapping[Key, Scalar]) -> dict[Key, jax.Array]:
        return {key: spread(own.get(key, 0.0), model.get(key, 0.0)) for key in {**model, **own}}

    def one(item: Jet | jax.Array, model: Jet) -> Jet | jax.Array:
        if not isinstance(item, Jet):
            return spread(item)
        return Jet(
            spread(item.value), merged(item.first, model.first), merged(item.second, model.second)
        )

    return jax.tree.map(one, tree, pattern, is_leaf=is_jet)


def settle(step: Callable[[Tree], Tree], carry: Tree, like: jax.Array) -> Tree:
    """Widen a loop's carry until `step` makes no derivative that it lacks."""
    carry = widen(carry, carry, like)
    while True:
        wider = widen(carry, jax.eval_shape(step, carry), like)
        if len(jax.tree.leaves(wider)) == len(jax.tree.leaves(carry)):
            return carry
        carry = wider


def values_of(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: constant(x).value, tree, is_leaf=is_jet)


def loop(
    layout: Layout,
    body: Callable[[jax.Array, Tree], Tree],
    carry: Tree,
    stop: Index,
    width: int,
    like: jax.Array,
) -> Tree:
    """`over_periods` for a carry of jets, whose derivatives fill in as the recursion runs."""
    carry = settle(partial(body, jnp.int32(0)), carry, like)

    def step(t: jax.Array, now: Tree) -> Tree:
        return widen(body(t, now), now, like)

    shares = layout.fused and len(like) > 1
    return over_periods(layout, partial(sharing_work, step) if shares else step, carry, stop, width)
