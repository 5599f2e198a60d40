"""Random orderings and the rank with its tie-break, shared by ScoPe and SPS."""

import jax
import jax.numpy as jnp

from jaxgarch.models.parameter import Scalar


def sort_keys(key: jax.Array, index: Scalar, size: int) -> jax.Array:
    """Replicate `index`'s random 64-bit keys, as (size, 2) words, most significant last.

    A shorter draw is a prefix of a longer one, so padding changes no ordering.
    """
    with jax.threefry_partitionable(True):
        return jax.random.bits(jax.random.fold_in(key, index), (size, 2), jnp.uint32)


def outranks(reference: Scalar, other: Scalar, wins_ties: Scalar) -> Scalar:
    """Csáji's strict total order. NaN counts as infinite, so the order is always defined."""
    reference, other = (jnp.where(jnp.isnan(x), jnp.inf, x) for x in (reference, other))
    return (reference > other) | ((reference == other) & wins_ties)
