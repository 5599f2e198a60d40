"""ScoPe's ranks for a batch of points."""

from functools import partial

import jax

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Points, SeriesBatch, SeriesLanes, map_lanes
from jaxgarch.kernels.recursion import for_shocks
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.method import outranked
from jaxgarch.kernels.scope.statistic import ScopeSpec


def rank_kernel(
    spec: ScopeSpec, layout: Layout, points: Points, shared: tuple[SeriesBatch, Permutations]
) -> jax.Array:
    """`outranked` for each point. The batch's series have one length."""
    layout = layout._replace(fused=layout.fused and spec.statistic.elementwise)
    layout = for_shocks(spec.model, layout)

    def of_lanes(params: jax.Array, lanes: SeriesLanes) -> jax.Array:
        return fuse(layout, partial(outranked, spec, layout), params, lanes, shared[1])

    return map_lanes(of_lanes, layout, points, shared[0])
