"""The past squared shocks that a family with long memory reads, in a ring for each of its delays.

Slot t mod k of a ring of k holds the square from k periods before t. A period writes one slot and
then reads the next, in that order, so that XLA changes the ring in place.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.loops import Index, row, set_row
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar, State

Rings = tuple[Any, ...]


def _repeated(value: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), value)


def first_rings(model: Model, state: State) -> Rings:
    """Rings filled with the presample, which a first state holds in its last entries."""
    delays = model.variance._square_delays
    return tuple(map(_repeated, state[len(state) - len(delays) :], delays))


def _slot(ring: Any, t: Index) -> jax.Array:
    return jnp.asarray(t, jnp.int32) % len(jax.tree.leaves(ring)[0])


def recorded(rings: Rings, t: Index, squares: State) -> Rings:
    return tuple(set_row(x, _slot(x, t), new) for x, new in zip(rings, squares, strict=True))


def recalling(state: State, rings: Rings, t: Index) -> State:
    """`state` with the squares that period t's step reads."""
    return *state[: len(state) - len(rings)], *(row(x, _slot(x, t)) for x in rings)


def recorded_jet(rings: Rings, t: Index, square: Jet, like: jax.Array) -> Rings:
    """`recorded`, where the rings and the square may each have derivatives that the other lacks."""
    square = jets.widen(square, square, like)
    rings = tuple(jets.widen(x, _repeated(square, len(x.value)), like) for x in rings)
    return recorded(rings, t, tuple(jets.widen(square, row(x, 0), like) for x in rings))


def rings_after(rings: Rings, squares: jax.Array, length: Scalar) -> Rings:
    """The first rings once `length` of the `squares` have passed, with time counted anew."""
    return tuple(
        lax.dynamic_slice_in_dim(jnp.concatenate([x, squares]), length, len(x)) for x in rings
    )
