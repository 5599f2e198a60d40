"""Keeps a descent inside the model's walls, by barriers that vanish away from them."""

import math

import jax
import jax.numpy as jnp

from jaxgarch.kernels.autodiff.jets import Jet, dense
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.paths import filter_growth, initial_memory
from jaxgarch.kernels.solver.newton import Objective, Slack, is_exact
from jaxgarch.kernels.solver.space import Scaling, working_params
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.walls import needs_invertibility, walls_of

_HEIGHT = 3.0
"""A barrier's height over the smoothing."""
_GROWTH_REACH = 6.0
_FORGETTING = 2 * math.log(100)
"""Less than 1% of an error in the first variance may last to the end of the sample."""


def parameter_slacks(model: Model, x: jax.Array, scaling: Scaling) -> list[Slack]:
    """The slacks of the walls that need no data, for each lane's coordinates."""

    def slacks(x: jax.Array, scaling: Scaling) -> list[Scalar]:
        p = working_params(model, x, scaling)
        return [
            (slack + 0 * x[0]).astype(x.dtype)
            for wall in walls_of(model)
            for slack in wall.slacks(p)
        ]

    def derivatives(x: jax.Array, scaling: Scaling) -> list[list[jax.Array]]:
        return [f(x, scaling) for f in (slacks, jax.jacfwd(slacks), jax.jacfwd(jax.jacfwd(slacks)))]

    found = jax.vmap(derivatives, (1, 0), -1)(x, scaling)
    return [Slack(*parts) for parts in zip(*found, strict=True)]


def forgetting_slack(growth: Scalar, length: Scalar) -> Scalar:
    """The room left before the filter stops being invertible. Tiny samples are asked for less."""
    return -(growth + jnp.minimum(_FORGETTING, length.astype(growth.dtype) / 5)) / _GROWTH_REACH


def growth_slack(growth: Jet, size: int, scaling: Scaling) -> Slack:
    derivatives = (x / -_GROWTH_REACH for x in dense(growth, size, scaling.scale))
    return Slack(forgetting_slack(growth.value, scaling.length), *derivatives)


def slacks_at(model: Model, p: Params, series: SeriesBatch) -> jax.Array:
    """Every wall's slacks at one point and on one series, for plain autodiff."""
    found = [slack for wall in walls_of(model) for slack in wall.slacks(p)]
    if needs_invertibility(model):
        memory = initial_memory(model, p, series.inputs, series.moments, series.length)
        growth = filter_growth(model, p, memory, series.inputs, series.length)
        found.append(forgetting_slack(growth, series.length))
    return jnp.array(found, series.inputs.returns.dtype)


def with_barriers(found: Objective, smoothing: jax.Array, length: jax.Array) -> Objective:
    """Add a log barrier for each slack below 1.

    It joins zero smoothly there. Very near the wall it turns into a parabola, so that a point
    beyond the wall, as a start or less smoothing may give, is led back.
    """
    value, gradient, hessian = found[:3]
    height = jnp.maximum(_HEIGHT * smoothing, 1e4 * float(jnp.finfo(value.dtype).eps))
    knee = height / (length.astype(value.dtype) + 100) ** 2
    height = jnp.where(is_exact(smoothing), 0.0, height)
    for slack in found.slacks:
        s = jnp.clip(slack.value, knee, 1.0)
        past = jnp.minimum(slack.value - knee, 0.0)
        slope, curvature = 2 - s - 1 / s, 1 / (s * s) - 1
        level = 2 * s - s * s / 2 - 1.5 - jnp.log(s) + past * (slope + past * curvature / 2)
        slope, felt = slope + past * curvature, ~(slack.value >= 1)
        outer = curvature * slack.gradient * slack.gradient[:, None]
        value = value + jnp.where(felt, height * level, 0.0)
        gradient = gradient + jnp.where(felt, height * slope * slack.gradient, 0.0)
        hessian = hessian + jnp.where(felt, height * (outer + slope * slack.hessian), 0.0)
    return found._replace(value=value, gradient=gradient, hessian=hessian)
