"""ScoPe's ranks for a batch of points, and for one point inside a caller's JAX program."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Points, SeriesBatch, SeriesLanes, map_lanes
from jaxgarch.kernels.recursion import Inputs, moments_of
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.method import draw_permutations, outranked, rank
from jaxgarch.kernels.scope.statistic import ScopeSpec


def rank_kernel(
    spec: ScopeSpec, layout: Layout, points: Points, shared: tuple[SeriesBatch, Permutations]
) -> jax.Array:
    """`outranked` for each point. The batch's series have one length."""
    layout = layout._replace(fused=layout.fused and spec.statistic.elementwise)

    def of_lanes(params: jax.Array, lanes: SeriesLanes) -> jax.Array:
        return fuse(layout, partial(outranked, spec, layout), params, lanes, shared[1])

    return map_lanes(of_lanes, layout, points, shared[0])


@partial(jax.jit, static_argnums=(0, 4, 5))
def rank_of_point(
    spec: ScopeSpec, params: jax.Array, inputs: Inputs, key: jax.Array, m: int, hold: int
) -> jax.Array:
    length = len(inputs.returns)
    permutations = draw_permutations(key, length, m, hold)
    moments = moments_of(spec.model, inputs.returns[None])
    lanes = SeriesLanes(inputs, moments, jnp.full(1, length, jnp.int32), jnp.int32(length))
    return rank(outranked(spec, Layout(wide=True), params[None], lanes, permutations)[0])
