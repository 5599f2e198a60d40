"""Aims: cheap, smooth stand-ins for the reported quantities, with their gradients.

The region of any aim is valid. An aim that rises and falls with its quantity makes it tight.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.recursion import Inputs, with_regressors
from jaxgarch.models.laws.base import LawExpectation
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import by_name, free_variance_names, prepared

_STRIDE = 6

STANDARD_AIMS = ("persistence", "long run", "next variance", "next spread")
"""They follow the free variance parameters. A spread is a variance in the residuals' own scale."""


class FilteredPoint(NamedTuple):
    """A point for returns divided by `scale`, and where the series leaves it.

    `state` is as in `Trajectory`. `level` holds the log of the residuals' scale, 0 near the
    estimate, and then its gradient. `usual` and `coming` are the variance regressors' means, past
    and future.
    """

    params: Scalar
    scale: Scalar
    state: Scalar
    level: Scalar
    usual: Params
    coming: Params


_Aims = Callable[[Params, State, Scalar, FilteredPoint], jax.Array]


def _with_gradients(
    model: Model, aims: _Aims, points: FilteredPoint
) -> tuple[jax.Array, jax.Array]:
    names = free_variance_names(model)

    def moved(move: jax.Array, point: FilteredPoint) -> tuple[jax.Array, jax.Array]:
        p = by_name(model, point.params)
        p.update({name: p[name] + move[k] for k, name in enumerate(names)})
        linear = jnp.append(1.0, move)
        state = tuple((point.state * linear).sum(axis=-1))
        return (found := aims(p, state, (point.level * linear).sum(), point)), found

    slopes = partial(jax.jacfwd(moved, has_aux=True), jnp.zeros(len(names)))
    return jax.vmap(slopes)(points)[::-1]


def _standard(
    model: Model, p: Params, state: State, level: Scalar, point: FilteredPoint
) -> jax.Array:
    family, own, p = model.variance, rescale(model, p, point.scale), prepared(model, p)
    expect = LawExpectation(model.dist, p, _STRIDE)
    persistence = family.persistence(p, expect)
    added = sum(p[f"variance_{name}"] * point.usual[name] for name in model.variance_regressors)
    long_run = family._long_run_angle(family._at_means(p, point.usual) or p, added, expect)
    state = with_regressors(model, p, state, Inputs(0, None, point.coming))
    variance = jnp.log(family.variance(p, state))
    params = [own[name] for name in free_variance_names(model)]
    return jnp.array([*params, persistence, long_run, variance, variance + level])


def standard_aims_kernel(
    model: Model, layout: Layout, points: FilteredPoint, _: None
) -> tuple[jax.Array, jax.Array]:
    return _with_gradients(model, partial(_standard, model), points)


class Ahead(NamedTuple):
    """The log variance at each of the ascending `steps`, or `summed` up to it.

    `spread` has an entry for each set of these aims, which says if they are the variance's spread.
    """

    steps: Scalar
    summed: Scalar
    spread: Scalar


def forecast_aims_kernel(
    model: Model, layout: Layout, points: FilteredPoint, ahead: Ahead
) -> tuple[jax.Array, jax.Array]:
    steps, summed, spreads = ahead

    def aims(p: Params, state: State, level: Scalar, point: FilteredPoint) -> jax.Array:
        return jax.vmap(partial(one_set, p, state, level, point))(spreads).ravel()

    def one_set(
        p: Params, state: State, level: Scalar, point: FilteredPoint, spread: Scalar
    ) -> jax.Array:
        square, p = jnp.where(spread, jnp.exp(level), 1.0), prepared(model, p)

        def period(_: int, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
            now = with_regressors(model, p, carry[0], Inputs(0, None, point.coming))
            variance = square * model.variance.variance(p, now)
            expected = model.variance._expected_state(p, now, variance, model.dist)
            following = tuple(x + 0 * variance for x in expected)
            return following, jnp.where(summed, carry[1], 0.0) + variance

        def stretch(carry: State, count: jax.Array) -> tuple[State, Scalar]:
            return (carry := lax.fori_loop(0, count, period, carry)), carry[1]

        return jnp.log(lax.scan(stretch, (state, 0 * level), jnp.diff(steps, prepend=0))[1])

    return _with_gradients(model, aims, points)
