"""The scale of the variance, which ScoPe cannot see, set from the residuals."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Points, SeriesBatch, SeriesLanes, map_lanes
from jaxgarch.kernels.loops import Index
from jaxgarch.kernels.scope.trajectory import fold_observed
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.models.process import Conditional
from jaxgarch.models.scale import amplify
from jaxgarch.models.structure import by_name

_PROFILE_ROUNDS = 10


def profile_kernel(model: Model, layout: Layout, points: Points, batch: SeriesBatch) -> jax.Array:
    """Move each point along the direction that ScoPe cannot see, to unit mean square residuals."""

    def solve(params: jax.Array, lanes: SeriesLanes) -> jax.Array:
        p, zero = by_name(model, params), jnp.zeros_like(lanes.like)

        def add(t: Index, total: Scalar, shock: Scalar, given: Conditional) -> tuple[Scalar, None]:
            return total + jnp.where(t >= model.hold_back, shock**2 / given.variance, 0.0), None

        def secant(_: int, carry: State) -> State:
            x, last_x, last_gap = carry
            total, _ = fold_observed(model, layout, amplify(model, p, jnp.exp(x)), lanes, add, zero)
            gap = jnp.log(total / (lanes.length - model.hold_back))
            # The slope is -1 but for the presample, which does not scale and so flattens it.
            slope = jnp.where(jnp.abs(x - last_x) > 1e-9, (last_gap - gap) / (x - last_x), 1.0)
            move = jnp.clip(gap / jnp.clip(slope, 0.02, 2.0), -3.0, 12.0)
            return jnp.where(jnp.isfinite(move), x + move, x), x, gap

        return lax.fori_loop(0, _PROFILE_ROUNDS, secant, (zero, zero, zero))[0]

    def of_lanes(params: jax.Array, lanes: SeriesLanes) -> jax.Array:
        found = amplify(model, by_name(model, params), jnp.exp(fuse(layout, solve, params, lanes)))
        return jnp.stack([found[name] for name in model.names], axis=-1)

    return map_lanes(of_lanes, layout, points, batch)
