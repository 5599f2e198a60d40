"""Runs a set of descents, each from one start on one series, and keeps each series' best."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import dense
from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import SeriesLanes, empty_lanes, load_lanes
from jaxgarch.kernels.likelihood import totals_over
from jaxgarch.kernels.loops import Index, Tree, choose, take
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.barrier import growth_slack, parameter_slacks, with_barriers
from jaxgarch.kernels.solver.newton import (
    CONVERGED,
    NewtonState,
    Objective,
    SearchLimits,
    Slack,
    Solution,
    advance,
    begin,
    trial,
)
from jaxgarch.kernels.solver.space import Scaling, geometry_of, limits_of, working_jets
from jaxgarch.kernels.solver.starts import limits_for_start, plan_of, start_coordinates
from jaxgarch.models.model import Model
from jaxgarch.models.walls import needs_invertibility, walls_of

# A failed descent must beat a converged one by the first figure, and a later start an earlier one
# by the second, so that rounding does not choose among equal maxima.
_FAILURE_COST, _LATENESS_COST = 0.01, 1e-6


class Problems(NamedTuple):
    """The series, a row each. `given` holds the caller's start values, or NaN."""

    inputs: Inputs
    scaling: Scaling
    given: jax.Array
    longest: Index


class Standing(NamedTuple):
    """Each series' best solution, series first. `runner_up` is the best other maximum."""

    best: Solution
    merit: jax.Array
    evaluations: jax.Array
    runner_up: jax.Array


class Jobs(NamedTuple):
    """The rows `first` to `stop` of the plan, on each series that is `needed`."""

    needed: jax.Array
    first: jax.Array
    stop: jax.Array
    rival: jax.Array


def _series_first(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def _blank(model: Model, like: jax.Array) -> NewtonState:
    x = jnp.zeros((len(model.free_names), len(like)), like.dtype)
    return begin(x, like + jnp.inf, geometry_of(model))._replace(finished=jnp.ones(len(like), bool))


def no_standing(model: Model, like: jax.Array) -> Standing:
    blank = _blank(model, like)
    return Standing(_series_first(blank.now), blank.rival, blank.evaluations, blank.rival)


def _begin(
    model: Model, row: jax.Array, given: jax.Array, scaling: Scaling, rival: jax.Array
) -> tuple[NewtonState, SearchLimits]:
    point = jnp.where(jnp.isnan(given), row, given)
    limits = limits_for_start(model, limits_of(model, scaling), point)
    x = start_coordinates(model, row, given, scaling, limits)
    return begin(x, rival, geometry_of(model)), limits


def _started(
    model: Model,
    layout: Layout,
    number: jax.Array,
    given: jax.Array,
    scaling: Scaling,
    rival: jax.Array,
) -> tuple[NewtonState, SearchLimits]:
    row = take(jnp.asarray(plan_of(model).table, rival.dtype), number)
    given = jnp.where(number[:, None] == 0, given, jnp.nan)
    return fuse(layout, partial(_begin, model), row, given, scaling, rival)


def _pass(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    lanes: SeriesLanes,
    scaling: Scaling,
    slacks: list[Slack],
) -> NewtonState:
    x = trial(state, limits)
    smoothing = state.smoothing * jnp.sqrt(scaling.moments.variance)
    (loglik, lowest, growth), kinked = totals_over(
        model,
        layout,
        working_jets(model, x, scaling),
        lanes,
        smoothing,
        needs_invertibility(model),
    )
    gradient, hessian = dense(loglik, len(x), scaling.scale)
    if growth is not None:
        slacks = [*slacks, growth_slack(growth, len(x), scaling)]
    found = Objective(-loglik.value, -gradient, -hessian, -lowest, slacks)
    found = with_barriers(found, state.smoothing, scaling.length)
    following = advance(layout, state, limits, found, geometry=geometry_of(model), kinked=kinked)
    return choose(state.finished, state, following)


def _round(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    inputs: Inputs,
    scaling: Scaling,
    longest: Index,
) -> NewtonState:
    # These may hold long sums, which a fused call cannot.
    slacks = parameter_slacks(model, trial(state, limits), scaling) if walls_of(model) else []
    lanes = SeriesLanes(inputs, scaling.moments, scaling.length, longest)
    return fuse(layout, partial(_pass, model, layout), state, limits, lanes, scaling, slacks)


def _recorded(
    standing: Standing, state: NewtonState, series: jax.Array, number: jax.Array
) -> Standing:
    """Take in the finished lanes, in any order. `series` is out of range for the others."""
    now = state.now
    merit = now.value + _FAILURE_COST * (now.status != CONVERGED) + _LATENESS_COST * number
    merit = merit.astype(standing.merit.dtype)
    lowest = standing.merit.at[series].min(merit, mode="drop")
    wins = (merit == take(lowest, series)) & ((merit < jnp.inf) | (number == 0))
    target = jnp.where(wins, series, len(lowest))
    best = jax.tree.map(
        lambda out, x: out.at[target].set(x, mode="drop"), standing.best, _series_first(now)
    )
    distinct = (jnp.abs(now.rough - state.rival) > 0.01) & (state.rival < jnp.inf)
    apart = jnp.where(distinct, now.rough, jnp.inf)
    return Standing(
        best,
        lowest,
        standing.evaluations.at[series].add(state.evaluations, mode="drop"),
        standing.runner_up.at[series].min(apart, mode="drop"),
    )


def descend_together(
    model: Model, layout: Layout, problems: Problems, jobs: Jobs, standing: Standing
) -> Standing:
    """A lane for each series and one start at a time, until the slowest lane has finished."""
    scaling, slots = problems.scaling, len(jobs.needed)
    inputs = jax.tree.map(jnp.transpose, problems.inputs)
    inputs = inputs._replace(returns=inputs.returns * (1 / scaling.scale))
    series = jnp.where(jobs.needed, jnp.arange(slots), slots)

    def from_start(k: jax.Array, standing: Standing) -> Standing:
        number = jnp.full(slots, k)
        state, limits = _started(model, layout, number, problems.given, scaling, jobs.rival)
        with jax.named_scope("rounds"):
            state = lax.while_loop(
                lambda now: ~now.finished.all(),
                lambda now: _round(model, layout, now, limits, inputs, scaling, problems.longest),
                state._replace(finished=~jobs.needed | is_repeat(number, problems.given)),
            )
        return _recorded(standing, state, series, number)

    return lax.fori_loop(jobs.first, jobs.stop, from_start, standing)


def is_repeat(number: jax.Array, given: jax.Array) -> jax.Array:
    """Row 1 of the plan is row 0 again, unless the caller changed that."""
    return (number == 1) & jnp.isnan(given).all(axis=1)


class _Refilling(NamedTuple):
    """`job` is the one in each lane, and `waiting` the first that no lane has taken."""

    state: NewtonState
    limits: SearchLimits
    job: jax.Array
    waiting: jax.Array
    inputs: Inputs
    standing: Standing


def descend_refilling(
    model: Model, layout: Layout, problems: Problems, jobs: Jobs, standing: Standing
) -> Standing:
    """A lane that finishes takes the next job at once, so a slow one holds up no other."""
    slots, chosen = len(jobs.needed), jobs.needed.sum(dtype=jnp.int32)
    queue = jnp.nonzero(jobs.needed, size=slots)[0].astype(jnp.int32)
    repeats = is_repeat(jnp.full(slots, jobs.first), problems.given) | ~jobs.needed
    first = jobs.first + repeats.all()
    count = chosen * (jobs.stop - first)

    def one_round(carry: _Refilling) -> _Refilling:
        state, limits, job, waiting, inputs, standing = carry
        free = state.finished
        job = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, job)
        idle, series, number = job >= count, take(queue, job % chosen), first + job // chosen
        scaling, given, rival = take((problems.scaling, problems.given, jobs.rival), series)
        length = jnp.where(idle, 0, scaling.length)
        inputs = load_lanes(inputs, problems.inputs, series, length * free, 1 / scaling.scale)
        fresh = _started(model, layout, number, given, scaling, rival)
        state, limits = choose(free & ~idle, fresh, (state, limits))
        state = _round(model, layout, state, limits, inputs, scaling, length.max())
        done = jnp.where(state.finished & ~idle, series, slots)
        standing = _recorded(standing, state, done, number)
        return _Refilling(state, limits, job, waiting + free.sum(dtype=jnp.int32), inputs, standing)

    job = jnp.zeros(layout.lanes, jnp.int32)
    scaling = take(problems.scaling, job)
    start = _Refilling(
        _blank(model, scaling.scale),
        limits_of(model, scaling),
        job,
        jnp.int32(0),
        empty_lanes(problems.inputs, layout.lanes),
        standing,
    )
    unfinished = lambda c: (c.waiting < count) | ~c.state.finished.all()  # noqa: E731
    return lax.while_loop(unfinished, one_round, start).standing
