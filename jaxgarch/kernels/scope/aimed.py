"""The sums from which every aimed statistic is made, for each point and each ordering.

Nothing here knows the quantity that is aimed at, so one pass over a trajectory serves all rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.backend import Layout, computed_once
from jaxgarch.kernels.batch import SeriesBatch, SeriesLanes, map_groups
from jaxgarch.kernels.loops import Index, over_time, row, set_row
from jaxgarch.kernels.scope.alternatives import Robust, RobustSums
from jaxgarch.kernels.scope.method import permuted, perturbed_period, residuals_at
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec, typical_square
from jaxgarch.kernels.scope.trajectory import FULL_PRECISION, VarianceRecursion
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.models.special import fast_log
from jaxgarch.models.structure import by_name

_ACCUMULATOR = Robust(level="keep")


class Orderings(NamedTuple):
    """Each of `rows` orders the periods from `hold` to `stop` - 1. None is the observed order."""

    rows: Scalar
    hold: Scalar
    stop: Scalar


class Noise(NamedTuple):
    """What a point's residuals e give in any order.

    `size`, `second` and `fourth` are the means of |e|, e^2 and e^4. `slope` is the weight's mean
    derivative in log e^2. `loss` is minus the mean Laplace log-likelihood at its best scale, less a
    constant. `typical` is `typical_square`, or NaN where the variance overflowed.
    """

    size: Scalar
    second: Scalar
    fourth: Scalar
    slope: Scalar
    loss: Scalar
    typical: Scalar


class Trajectory(NamedTuple):
    """With w the weight, and D the gradient of the log variance: the sums of w D, D and D D'.

    `state` is the family's last state, each entry as its value and then its gradient.
    """

    score: Scalar
    totals: Scalar
    outer: Scalar
    clustering: Scalar
    state: Scalar


def _knee(typical: jax.Array, size: jax.Array, square: jax.Array) -> jax.Array:
    """Near that of the Student t score for these tails. The ratio is pi / 2 for normal noise."""
    return typical * (3 + 1.6 / jnp.maximum(square / (size * size) - jnp.pi / 2, 0.03))


def _moments(e: jax.Array) -> State:
    """The last two are log |e| and 1, where e is not 0."""
    size, counted = jnp.abs(e), (e != 0).astype(e.dtype)
    return size, e**2, e**4, fast_log(size + (1 - counted)), counted


def _sums(
    model: Model, layout: Layout, params: jax.Array, lanes: SeriesLanes, orderings: Orderings
) -> tuple[Noise, tuple[State, RobustSums]]:
    p, like = by_name(model, params), lanes.like
    periods = Periods(orderings.hold, orderings.stop, like, layout.wide)
    residuals, sound = residuals_at(model, layout, p, lanes)
    typical = typical_square(residuals, periods)
    size, square, fourth, logs, share = periods.mean(_moments, residuals)
    knee = _knee(typical, size, square)

    def bounded(e: jax.Array) -> jax.Array:
        return e * e / (knee + e * e)

    centre, second = periods.mean(lambda e: (u := bounded(e), u * u), residuals)
    factor = lax.rsqrt(second - centre * centre)
    slope, loss = (centre - second) * factor, share * jnp.log(size) - logs
    noise = Noise(size, square, fourth, slope, loss, jnp.where(sound, typical, jnp.nan))

    def weight(e: Scalar, square: Scalar) -> Scalar:
        return (square / (knee + square) - centre) * factor

    # A GPU would store the quotients of each ordering anew.
    weights = weight(residuals, residuals**2) if layout.wide else None

    spec = ScopeSpec(model, _ACCUMULATOR, False)
    recursion = VarianceRecursion(spec, layout, p, lanes, FULL_PRECISION)
    fold = recursion.folder(
        periods,
        lambda t, state: perturbed_period(recursion, t, state, e := row(residuals, t), e * e)[0],
    )
    no_sums = _ACCUMULATOR.begin(recursion.slope_count, residuals, weight, periods)

    def under(order: jax.Array | None) -> tuple[State, RobustSums]:
        def period(t: Index, state: State) -> tuple[State, Scalar, Jet]:
            tables = (residuals, weights)
            e, mark = row(tables, t) if order is None else permuted(layout, tables, order, t)
            state, variance = perturbed_period(recursion, t, state, e, e * e)
            return state, computed_once(weight(e, e * e)) if mark is None else mark, variance

        return fold(period, _ACCUMULATOR.update, no_sums)

    if (rows := orderings.rows) is None:
        return noise, jax.tree.map(lambda x: x[None], under(None))
    if layout.wide:
        return noise, jax.vmap(under)(rows)
    shapes = jax.eval_shape(under, rows[0])
    blank = jax.tree.map(lambda x: jnp.zeros((len(rows), *x.shape), x.dtype), shapes)
    return noise, over_time(
        lambda i, out: set_row(out, i, under(row(rows, i))), blank, 0, len(rows)
    )


def _gathered(state: State, sums: RobustSums) -> Trajectory:
    """The separate arrays (orderings, lanes), as (lanes, orderings, ...)."""
    size, clustering = range(len(sums.score)), _ACCUMULATOR.clustering_term(sums)

    def stacked(entries: list[jax.Array]) -> jax.Array:
        return jnp.stack(entries, axis=2)

    zero = jnp.zeros_like(clustering)
    found = Trajectory(
        stacked(list(sums.score)),
        stacked(list(sums.totals)),
        stacked([stacked([sums.outer[max(i, j)][min(i, j)] for j in size]) for i in size]),
        clustering,
        stacked([stacked([x.value, *(x.first.get(i, zero) for i in size)]) for x in state]),
    )
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


def aimed_kernel(
    model: Model, layout: Layout, groups: tuple[jax.Array, SeriesBatch], orderings: Orderings
) -> tuple[Noise, Trajectory]:
    """A group is one series and a lane for each of its points."""

    def gather(sums: tuple[Noise, tuple[State, RobustSums]]) -> tuple[Noise, Trajectory]:
        return sums[0], _gathered(*sums[1])

    sums = partial(_sums, model, layout)
    return map_groups(sums, gather, layout, groups, orderings.stop, orderings)
