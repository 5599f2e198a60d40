"""Maximum likelihood for a pool of series: the solver's rounds joined to the likelihood pass."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import dense
from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Block, Pool, empty_lanes, load_lanes, take
from jaxgarch.kernels.likelihood import loglik_jet
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import Limits, Search, Solution, advance, begin, choose, trial
from jaxgarch.kernels.solver.space import (
    Frame,
    caller_params,
    frame_of,
    geometry_of,
    limits_of,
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
    search: Search,
    limits: Limits,
    inputs: Inputs,
    frame: Frame,
    longest: Any,
) -> Search:
    block = Block(inputs, frame.origin, frame.length, longest)
    p = working_jets(model, trial(search, limits), frame)
    smoothing = search.smoothing * jnp.sqrt(frame.origin.spread)
    loglik, kinked = loglik_jet(model, p, block, layout.unroll, smoothing)
    gradient, hessian = dense(loglik, len(search.x), frame.scale)
    following = advance(
        search,
        limits,
        -loglik.value,
        -gradient,
        -hessian,
        geometry=geometry_of(model),
        kinked=kinked,
    )
    return choose(search.finished, search, following)


def _solve_together(
    model: Model, layout: Layout, pool: Pool, frame: Frame, limits: Limits, longest: Any
) -> tuple[Solution, jax.Array]:
    """A lane for each series, until the slowest has finished."""
    inputs = jax.tree.map(jnp.transpose, pool.inputs)
    inputs = inputs._replace(returns=inputs.returns * (1 / frame.scale))
    search = lax.while_loop(
        lambda search: ~search.finished.all(),
        lambda s: fuse(layout, partial(_round, model, layout), s, limits, inputs, frame, longest),
        begin(limits)._replace(finished=pool.length == 0),
    )
    return search.best, search.evaluations


def _solve_refilling(
    model: Model, layout: Layout, pool: Pool, frames: Frame, limits: Limits
) -> tuple[Solution, jax.Array]:
    """A lane that finishes takes the next series at once, so a slow one holds up no other."""
    slots, count = len(pool.length), (pool.length > 0).sum(dtype=jnp.int32)
    by_series = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), limits)

    def limits_for(series: jax.Array) -> Limits:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), take(by_series, series))

    def one_round(carry: Any) -> Any:
        search, series, waiting, inputs, results = carry
        free = search.finished
        series = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, series)
        idle = series >= count
        own = limits_for(series)
        frame = take(frames, series)
        length = jnp.where(idle, 0, frame.length)
        inputs = load_lanes(inputs, pool.inputs, series, length * free, 1 / frame.scale)
        search = choose(free & ~idle, begin(own), search)
        search = fuse(
            layout, partial(_round, model, layout), search, own, inputs, frame, length.max()
        )
        target = jnp.where(search.finished & ~idle, series, slots)
        results = jax.tree.map(
            lambda out, x: out.at[target].set(jnp.moveaxis(x, -1, 0), mode="drop"),
            results,
            (search.best, search.evaluations),
        )
        return search, series, waiting + free.sum(dtype=jnp.int32), inputs, results

    series, blank = jnp.zeros(layout.lanes, jnp.int32), begin(limits)
    search = begin(limits_for(series))._replace(finished=series == 0)
    results = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (blank.best, blank.evaluations))
    start = (search, series, jnp.int32(0), empty_lanes(pool.inputs, layout.lanes), results)
    end = lax.while_loop(lambda c: (c[2] < count) | ~c[0].finished.all(), one_round, start)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), end[4])


def fit_kernel(
    model: Model, layout: Layout, batch: tuple[Pool, jax.Array | None], longest: Any = None
) -> Estimates:
    """Fit each series of the pool. Rows of length zero are padding and come last."""
    pool, start = batch
    frame = frame_of(model, pool.origin, pool.length)
    limits = limits_of(model, frame, start)
    if len(pool.length) > layout.lanes:
        best, evaluations = _solve_refilling(model, layout, pool, frame, limits)
    else:
        longest = pool.length.max() if longest is None else longest
        best, evaluations = _solve_together(model, layout, pool, frame, limits, longest)
    loglik = -best.value - _total_weight(model, pool) * jnp.log(frame.scale)
    side = best.side.T.astype(jnp.int8)
    return Estimates(caller_params(model, best.x, frame), loglik, best.status, side, evaluations)


def _total_weight(model: Model, pool: Pool) -> Scalar:
    if pool.inputs.weights is None:
        return pool.length - model.hold_back
    return pool.inputs.weights[:, model.hold_back :].sum(axis=1)
