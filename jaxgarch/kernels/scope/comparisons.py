"""Comparing the identity with the other permutations, in the shape that suits the back end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.loops import Tree, over_time, row
from jaxgarch.models.parameter import Scalar


class Permutations(NamedTuple):
    """The permutations, with the identity in row 0, and which of them to compare with it.

    Each leaves the first `hold` residuals in place. `wins_ties[i]` says whether the identity
    outranks row i when they tie. Rows `first` to `last` - 1 are compared.
    """

    rows: Scalar
    wins_ties: Scalar
    hold: Scalar
    first: Scalar
    last: Scalar


def count_comparisons(
    layout: Layout,
    statistic_under: Callable[[jax.Array], jax.Array],
    permutations: Permutations,
    compare: Callable[[Scalar, Scalar, Scalar], Tree],
    like: jax.Array,
) -> tuple[jax.Array, Tree]:
    """The identity's statistic, and the counts of each flag of `compare(it, other, wins_tie)`."""
    if layout.wide:
        found = jax.vmap(statistic_under)(permutations.rows)
        index = jnp.arange(len(permutations.rows))
        chosen = ((index >= permutations.first) & (index < permutations.last))[:, None]
        flags = compare(found[0], found, permutations.wins_ties[:, None])
        return found[0], jax.tree.map(lambda x: (x & chosen).sum(axis=0, dtype=jnp.int32), flags)

    # The identity takes the first turn of the same loop, so rounding cannot favour it.
    def turn(i: jax.Array, carry: tuple[jax.Array, Tree]) -> tuple[jax.Array, Tree]:
        (reference, counts), identity = carry, i < permutations.first
        found = statistic_under(row(permutations.rows, jnp.where(identity, 0, i)))
        flags = compare(reference, found, row(permutations.wins_ties, i))
        counts = jax.tree.map(lambda count, flag: count + (flag & ~identity), counts, flags)
        return jnp.where(identity, found, reference), counts

    none = jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.int32), compare(like, like, False))
    return over_time(turn, (jnp.zeros_like(like), none), permutations.first - 1, permutations.last)
