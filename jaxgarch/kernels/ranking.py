"""Random orderings and the rank with its tie-break, shared by ScoPe and SPS."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.models.parameter import Scalar


def sort_keys(key: jax.Array, index: Scalar, size: int) -> jax.Array:
    """Replicate `index`'s random 64-bit keys, as (size, 2) words, most significant last.

    A shorter draw is a prefix of a longer one, so padding changes no ordering.
    """
    with jax.threefry_partitionable(True):
        return jax.random.bits(jax.random.fold_in(key, index), (size, 2), jnp.uint32)


def orderings(keys: jax.Array) -> jax.Array:
    """The indices that sort each row of `sort_keys`. It needs 64-bit integers.

    XLA sorts one array five times as fast as several, so each index rides in its key's last bits.
    """
    words, size = keys.astype(jnp.uint64), keys.shape[-2]
    whole, spare = words[..., 1] << 32 | words[..., 0], size.bit_length()
    packed = jnp.sort(whole >> spare << spare | jnp.arange(size, dtype=jnp.uint64), stable=False)
    tied = (jnp.diff(packed >> spare) == 0).any()
    return lax.cond(
        tied,
        lambda: jnp.argsort(whole).astype(jnp.int32),
        lambda: (packed & (2**spare - 1)).astype(jnp.int32),
    )


def outranks(reference: Scalar, other: Scalar, wins_ties: Scalar) -> Scalar:
    """Csáji's strict total order. NaN counts as infinite, so the order is always defined."""
    reference, other = (jnp.where(jnp.isnan(x), jnp.inf, x) for x in (reference, other))
    return (reference > other) | ((reference == other) & wins_ties)
