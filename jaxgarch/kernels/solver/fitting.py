"""Maximum likelihood for a batch of series: the solver's rounds joined to the likelihood pass."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import dense
from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import SeriesBatch, SeriesLanes, empty_lanes, load_lanes
from jaxgarch.kernels.likelihood import loglik_jet
from jaxgarch.kernels.loops import Index, choose, take
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import (
    NewtonState,
    SearchLimits,
    Solution,
    advance,
    begin,
    trial,
)
from jaxgarch.kernels.solver.space import (
    Scaling,
    caller_params,
    geometry_of,
    limits_of,
    scaling_of,
    working_jets,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar


class Estimates(NamedTuple):
    """A row for each series. `side` follows `limit_names`: -1 at a lower limit, 1 at an upper."""

    params: Scalar
    loglik: Scalar
    status: Scalar
    side: Scalar
    evaluations: Scalar


def _round(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    inputs: Inputs,
    scaling: Scaling,
    longest: Index,
) -> NewtonState:
    lanes = SeriesLanes(inputs, scaling.moments, scaling.length, longest)
    p = working_jets(model, trial(state, limits), scaling)
    smoothing = state.smoothing * jnp.sqrt(scaling.moments.variance)
    loglik, kinked = loglik_jet(model, p, lanes, layout.unroll, smoothing)
    gradient, hessian = dense(loglik, len(state.x), scaling.scale)
    following = advance(
        state,
        limits,
        -loglik.value,
        -gradient,
        -hessian,
        geometry=geometry_of(model),
        kinked=kinked,
    )
    return choose(state.finished, state, following)


def _solve_together(
    model: Model,
    layout: Layout,
    batch: SeriesBatch,
    scaling: Scaling,
    limits: SearchLimits,
    longest: Index,
) -> tuple[Solution, jax.Array]:
    """A lane for each series, until the slowest has finished."""
    inputs = jax.tree.map(jnp.transpose, batch.inputs)
    inputs = inputs._replace(returns=inputs.returns * (1 / scaling.scale))
    state = lax.while_loop(
        lambda state: ~state.finished.all(),
        lambda s: fuse(layout, partial(_round, model, layout), s, limits, inputs, scaling, longest),
        begin(limits)._replace(finished=batch.length == 0),
    )
    return state.best, state.evaluations


class _Refilling(NamedTuple):
    """`series` is the one in each lane, and `waiting` the first that no lane has taken."""

    state: NewtonState
    series: jax.Array
    waiting: jax.Array
    inputs: Inputs
    results: tuple[Solution, jax.Array]


def _solve_refilling(
    model: Model, layout: Layout, batch: SeriesBatch, scalings: Scaling, limits: SearchLimits
) -> tuple[Solution, jax.Array]:
    """A lane that finishes takes the next series at once, so a slow one holds up no other."""
    slots, count = len(batch.length), (batch.length > 0).sum(dtype=jnp.int32)
    by_series = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), limits)

    def limits_for(series: jax.Array) -> SearchLimits:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), take(by_series, series))

    def one_round(carry: _Refilling) -> _Refilling:
        state, series, waiting, inputs, results = carry
        free = state.finished
        series = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, series)
        idle = series >= count
        own = limits_for(series)
        scaling = take(scalings, series)
        length = jnp.where(idle, 0, scaling.length)
        inputs = load_lanes(inputs, batch.inputs, series, length * free, 1 / scaling.scale)
        state = choose(free & ~idle, begin(own), state)
        state = fuse(
            layout, partial(_round, model, layout), state, own, inputs, scaling, length.max()
        )
        target = jnp.where(state.finished & ~idle, series, slots)
        results = jax.tree.map(
            lambda out, x: out.at[target].set(jnp.moveaxis(x, -1, 0), mode="drop"),
            results,
            (state.best, state.evaluations),
        )
        return _Refilling(state, series, waiting + free.sum(dtype=jnp.int32), inputs, results)

    series, blank = jnp.zeros(layout.lanes, jnp.int32), begin(limits)
    state = begin(limits_for(series))._replace(finished=series == 0)
    results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (blank.best, blank.evaluations))
    start = _Refilling(
        state, series, jnp.int32(0), empty_lanes(batch.inputs, layout.lanes), results
    )
    end = lax.while_loop(lambda c: (c.waiting < count) | ~c.state.finished.all(), one_round, start)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), end.results)


def fit_kernel(
    model: Model,
    layout: Layout,
    items: tuple[SeriesBatch, jax.Array | None],
    longest: Index | None = None,
) -> Estimates:
    """Fit each series of the batch. Rows of length zero are padding and come last."""
    batch, start = items
    scaling = scaling_of(model, batch.moments, batch.length)
    limits = limits_of(model, scaling, start)
    if len(batch.length) > layout.lanes:
        best, evaluations = _solve_refilling(model, layout, batch, scaling, limits)
    else:
        longest = batch.length.max() if longest is None else longest
        best, evaluations = _solve_together(model, layout, batch, scaling, limits, longest)
    loglik = -best.value - _total_weight(model, batch) * jnp.log(scaling.scale)
    side = best.side.T.astype(jnp.int8)
    return Estimates(caller_params(model, best.x, scaling), loglik, best.status, side, evaluations)


def _total_weight(model: Model, batch: SeriesBatch) -> Scalar:
    if batch.inputs.weights is None:
        return batch.length - model.hold_back
    return batch.inputs.weights[:, model.hold_back :].sum(axis=1)
