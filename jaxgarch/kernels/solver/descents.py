"""Runs a set of descents, each from one start on one series, and keeps each series' best."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import SeriesLanes, empty_lanes, load_lanes
from jaxgarch.kernels.loops import Index, Tree, choose, row, set_row, take
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.barrier import (
    parameter_slacks,
    with_barriers,
)
from jaxgarch.kernels.solver.newton import (
    CONVERGED,
    NewtonState,
    SearchLimits,
    Slack,
    Solution,
    advance,
    begin,
    has_collapsed,
    trial,
)
from jaxgarch.kernels.solver.objective import exact_lanes, objective_at
from jaxgarch.kernels.solver.scouts import judged, on_its_face
from jaxgarch.kernels.solver.space import Scaling, geometry_of, limits_of, size_of, working_params
from jaxgarch.kernels.solver.starts import limits_for_start, start_coordinates, start_table
from jaxgarch.kernels.solver.targeting import needs_quadrature
from jaxgarch.models.model import Model
from jaxgarch.models.walls import walls_of

# A failed descent must beat a converged one by the first figure, and a later start an earlier one
# by the second, so that rounding does not choose among equal maxima.
_FAILURE_COST, _LATENESS_COST = 0.01, 1e-6
# A collapsed regime can make the likelihood as high as it likes, so any other maximum comes first.
_COLLAPSE_COST = 1e9


class Problems(NamedTuple):
    """The series, a row each. `given` holds the caller's start values, or NaN."""

    inputs: Inputs
    scaling: Scaling
    given: jax.Array
    longest: Index


class BestFits(NamedTuple):
    """Each series' best solution, series last. `runner_up` is the best other maximum."""

    best: Solution
    merit: jax.Array
    evaluations: jax.Array
    runner_up: jax.Array


class Jobs(NamedTuple):
    """The rows `first` to `stop` of the `StartTable`, on each series that is `needed`.

    `rival` is the rough value of the series' best maximum so far, which lies at `rival_point`.
    `scouting` is None in a kernel that has no scouts.
    """

    needed: jax.Array
    first: jax.Array
    stop: jax.Array
    scouting: jax.Array | None
    rival: jax.Array
    rival_point: jax.Array

    @property
    def are_scouts(self) -> jax.Array:
        return jnp.asarray(False if self.scouting is None else self.scouting)


def _blank(model: Model, like: jax.Array) -> NewtonState:
    x = jnp.zeros((len(model.free_names), len(like)), like.dtype)
    return begin(x, like + jnp.inf, geometry_of(model))._replace(finished=jnp.ones(len(like), bool))


def no_fits(model: Model, like: jax.Array) -> BestFits:
    blank = _blank(model, like)
    return BestFits(blank.now, blank.rival, blank.evaluations, blank.rival)


def _begin(
    model: Model,
    planned: jax.Array,
    given: jax.Array,
    scaling: Scaling,
    rival: jax.Array,
    confined: jax.Array,
) -> tuple[NewtonState, SearchLimits]:
    point = jnp.where(jnp.isnan(given), planned, given)
    limits = limits_for_start(model, limits_of(model, scaling), point)
    x = start_coordinates(model, planned, given, scaling, limits)
    return begin(x, rival, geometry_of(model)), choose(confined, on_its_face(x, limits), limits)


def _started(
    model: Model,
    layout: Layout,
    number: jax.Array,
    given: jax.Array,
    scaling: Scaling,
    jobs: Jobs,
) -> tuple[NewtonState, SearchLimits]:
    planned = take(jnp.asarray(start_table(model).table, given.dtype), number)
    given = jnp.where(number[:, None] == 0, given, jnp.nan)
    return fuse(
        layout,
        partial(_begin, model),
        planned,
        given,
        scaling,
        jobs.rival,
        jobs.are_scouts & (number > 0),
    )


def _pass(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    lanes: SeriesLanes,
    scaling: Scaling,
    slacks: list[Slack],
    scouting: jax.Array | None,
    rival_point: jax.Array,
) -> NewtonState:
    objective, kinked = objective_at(model, layout, state, limits, lanes, scaling, scouting)
    objective = objective._replace(slacks=[*slacks, *objective.slacks])
    point = working_params(model, trial(state, limits), scaling)
    if (
        collapsed := model.variance._has_collapsed(point, size_of(model, scaling) ** 2)
    ) is not None:
        objective = objective._replace(worst=jnp.where(collapsed, jnp.inf, objective.worst))
    objective = with_barriers(objective, state.smoothing, scaling.length)
    following = advance(
        layout, state, limits, objective, geometry=geometry_of(model), kinked=kinked
    )
    if scouting is not None:
        as_scout = judged(state, following, limits, objective, rival_point, kinked)
        following = choose(scouting, as_scout, following)
    return choose(state.finished, state, following)


def _round(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    inputs: Inputs,
    scaling: Scaling,
    longest: Index,
    jobs: Jobs,
) -> NewtonState:
    """The `jobs` have a row for each lane."""
    # These may hold long sums, which a fused call cannot.
    slacks = parameter_slacks(model, trial(state, limits), scaling) if walls_of(model) else []
    if layout.one_launch:
        longest = jnp.where(state.finished, 0, scaling.length)
    lanes = SeriesLanes(inputs, scaling.moments, scaling.length, longest)
    layout = layout._replace(fused=layout.fused and not needs_quadrature(model))
    scouts = (jobs.scouting, jobs.rival_point.T)
    return fuse(
        layout, partial(_pass, model, layout), state, limits, lanes, scaling, slacks, *scouts
    )


def _recorded(best_fits: BestFits, state: NewtonState, number: jax.Array) -> BestFits:
    """Each series' best_fits once its descent from start `number` has ended in `state`."""
    now = state.now
    merit = now.value + _FAILURE_COST * (now.status != CONVERGED) + _LATENESS_COST * number
    merit = (merit + _COLLAPSE_COST * has_collapsed(now)).astype(best_fits.merit.dtype)
    wins = (merit < best_fits.merit) | ((number == 0) & (merit == best_fits.merit))
    distinct = (jnp.abs(now.rough - state.rival) > 0.01) & (state.rival < jnp.inf)
    return BestFits(
        choose(wins, now, best_fits.best),
        jnp.where(wins, merit, best_fits.merit),
        best_fits.evaluations + state.evaluations,
        jnp.minimum(best_fits.runner_up, jnp.where(distinct, now.rough, jnp.inf)),
    )


def descend_together(
    model: Model, layout: Layout, problems: Problems, jobs: Jobs, best_fits: BestFits
) -> BestFits:
    """A lane for each series and one start at a time, until the slowest lane has finished."""
    scaling, longest, slots = problems.scaling, problems.longest, len(jobs.needed)
    inputs = jax.tree.map(jnp.transpose, problems.inputs)
    inputs = inputs._replace(returns=inputs.returns * (1 / scaling.scale))

    def from_start(k: jax.Array, best_fits: BestFits) -> BestFits:
        number = jnp.full(slots, k)
        state, limits = _started(model, layout, number, problems.given, scaling, jobs)
        state = lax.while_loop(
            lambda now: ~now.finished.all(),
            lambda now: _round(model, layout, now, limits, inputs, scaling, longest, jobs),
            state._replace(finished=_repeats(model, jobs, number, problems.given)),
        )
        return choose(jobs.needed, _recorded(best_fits, state, number), best_fits)

    return lax.fori_loop(jobs.first, jobs.stop, from_start, best_fits)


def _repeats(model: Model, jobs: Jobs, number: jax.Array, given: jax.Array) -> jax.Array:
    """The series on which this start has run already, in the same kind of descent."""
    table = start_table(model)
    again = (number == table.full[1, 0]) & (~jobs.are_scouts | table.scouted[0].any())
    return ~jobs.needed | (again & jnp.isnan(given).all(axis=1))


class _Refilling(NamedTuple):
    """`job` is the one in each lane, and `waiting` the first that no lane has taken.

    `table` has a row for each series' best_fits.
    """

    state: NewtonState
    limits: SearchLimits
    job: jax.Array
    waiting: jax.Array
    inputs: Inputs
    table: jax.Array


def _as_rows(tree: Tree, like: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """Arrays with lanes last as one table with a row for each lane, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    columns = [x.reshape(-1, x.shape[-1]).astype(like.dtype) for x in leaves]
    edges = np.cumsum([len(x) for x in columns])[:-1]

    def restored(table: jax.Array) -> Tree:
        pairs = zip(jnp.split(table.T, edges), leaves, strict=True)
        found = [part.reshape(*x.shape[:-1], -1).astype(x.dtype) for part, x in pairs]
        return jax.tree.unflatten(structure, found)

    return jnp.concatenate(columns).T, restored


def descend_refilling(
    model: Model, layout: Layout, problems: Problems, jobs: Jobs, best_fits: BestFits
) -> BestFits:
    """A lane that finishes takes the next job at once, so a slow one holds up no other."""
    slots, chosen = len(jobs.needed), jobs.needed.sum(dtype=jnp.int32)
    queue = jnp.nonzero(jobs.needed, size=slots)[0].astype(jnp.int32)
    first = jobs.first + _repeats(model, jobs, jobs.first, problems.given).all()
    count = chosen * (jobs.stop - first)
    usable = jobs.are_scouts | (np.arange(layout.lanes) < exact_lanes(model, layout))
    table, standing_of = _as_rows(best_fits, best_fits.merit)

    def record(table: jax.Array, done: jax.Array, series: jax.Array, ends: Any) -> jax.Array:
        """One finished lane at a time. A scatter would loop over every lane for every field."""
        rows, end_of = _as_rows(ends, table)
        ranks = jnp.cumsum(done, dtype=jnp.int32)

        def merged(own: jax.Array, end: jax.Array) -> jax.Array:
            return _as_rows(_recorded(standing_of(own[None]), *end_of(end[None])), own)[0][0]

        def one(k: jax.Array, table: jax.Array) -> jax.Array:
            lane = (ranks <= k).sum(dtype=jnp.int32)
            at = row(series, lane)
            return set_row(table, at, fuse(layout, merged, row(table, at), row(rows, lane)))

        return lax.fori_loop(jnp.int32(0), ranks[-1], one, table)

    def one_round(carry: _Refilling) -> _Refilling:
        state, limits, job, waiting, inputs, table = carry
        free = state.finished & usable
        job = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, job)
        series, number = take(queue, job % chosen), first + job // chosen
        idle = (job >= count) | ~usable
        scaling, given, rival, rival_point = take(
            (problems.scaling, problems.given, jobs.rival, jobs.rival_point), series
        )
        length = jnp.where(idle, 0, scaling.length)
        inputs = load_lanes(inputs, problems.inputs, series, length * free, 1 / scaling.scale)
        own = jobs._replace(rival=rival, rival_point=rival_point)
        fresh = _started(model, layout, number, given, scaling, own)
        state, limits = choose(free & ~idle, fresh, (state, limits))
        state = _round(model, layout, state, limits, inputs, scaling, length.max(), own)
        table = record(table, state.finished & ~idle, series, (state, number))
        return _Refilling(state, limits, job, waiting + free.sum(dtype=jnp.int32), inputs, table)

    job = jnp.zeros(layout.lanes, jnp.int32)
    scaling = take(problems.scaling, job)
    start = _Refilling(
        _blank(model, scaling.scale),
        limits_of(model, scaling),
        job,
        jnp.int32(0),
        empty_lanes(problems.inputs, layout.lanes),
        table,
    )
    unfinished = lambda c: (c.waiting < count) | ~c.state.finished.all()  # noqa: E731
    return standing_of(lax.while_loop(unfinished, one_round, start).table)


def _recorded_at_once(
    model: Model, best_fits: BestFits, state: NewtonState, series: jax.Array, number: jax.Array
) -> BestFits:
    """`_recorded` for lanes that may share a series. A `series` out of range is skipped."""
    own, lanes = _recorded(no_fits(model, state.rival), state, number), len(series)

    def least(start: jax.Array, values: jax.Array) -> jax.Array:
        return start.at[series].min(values, mode="drop")

    merit = least(jnp.full_like(best_fits.merit, jnp.inf), own.merit)
    leading = jnp.where(own.merit == take(merit, series), jnp.arange(lanes, dtype=jnp.int32), lanes)
    leader = least(jnp.full(len(merit), lanes, jnp.int32), leading)
    ends = jax.tree.map(lambda x: jnp.take(x, leader, axis=-1, mode="clip"), (state, number))
    return choose(leader < lanes, _recorded(best_fits, *ends), best_fits)._replace(
        evaluations=best_fits.evaluations.at[series].add(own.evaluations, mode="drop"),
        runner_up=least(best_fits.runner_up, own.runner_up),
    )


class _SideBySide(NamedTuple):
    """`job` and `waiting` are as in `_Refilling`."""

    state: NewtonState
    limits: SearchLimits
    job: jax.Array
    waiting: jax.Array
    best_fits: BestFits


def descend_side_by_side(
    model: Model, layout: Layout, problems: Problems, jobs: Jobs, best_fits: BestFits
) -> BestFits:
    """A GPU's lane for each series and start. Lanes take new jobs together, once half are free."""
    slots, first = len(jobs.needed), jobs.first
    needed = ~_repeats(model, jobs, first, problems.given)
    # The jobs are the first start of the series that have not had it, and then all later starts.
    queues = [jnp.nonzero(x, size=slots)[0].astype(jnp.int32) for x in (needed, jobs.needed)]
    early, chosen = (x.sum(dtype=jnp.int32) for x in (needed, jobs.needed))
    count = early + chosen * (jobs.stop - first - 1)

    def refilled(carry: _SideBySide) -> _SideBySide:
        state, limits, job, waiting, best_fits = carry
        free = state.finished
        job = jnp.where(free, waiting + jnp.cumsum(free, dtype=jnp.int32) - 1, job)
        waiting, (later, place) = waiting + free.sum(dtype=jnp.int32), divmod(job - early, chosen)
        series = jnp.where(job < early, take(queues[0], job), take(queues[1], place))
        number = jnp.where(job < early, first, first + 1 + later)
        scaling, given, rival, rival_point, rows = take(
            (problems.scaling, problems.given, jobs.rival, jobs.rival_point, problems.inputs),
            series,
        )
        inputs = jax.tree.map(jnp.transpose, rows)
        inputs = inputs._replace(returns=inputs.returns * (1 / scaling.scale))
        own = jobs._replace(rival=rival, rival_point=rival_point)
        fresh = _started(model, layout, number, given, scaling, own)
        state, limits = choose(free & (job < count), fresh, (state, limits))
        fewest_busy = jnp.where(waiting < count, layout.lanes // 2, 0)
        with jax.named_scope("rounds"):
            state = lax.while_loop(
                lambda now: (~now.finished).sum(dtype=jnp.int32) > fewest_busy,
                lambda now: _round(
                    model, layout, now, limits, inputs, scaling, problems.longest, own
                ),
                state,
            )
        ended = jnp.where(state.finished & (job < count), series, slots)
        best_fits = _recorded_at_once(model, best_fits, state, ended, number)
        return _SideBySide(state, limits, job, waiting, best_fits)

    job = jnp.zeros(layout.lanes, jnp.int32)
    scaling = take(problems.scaling, job)
    idle = (_blank(model, scaling.scale), limits_of(model, scaling))
    unfinished = lambda c: (c.waiting < count) | ~c.state.finished.all()  # noqa: E731
    return lax.while_loop(
        unfinished, refilled, _SideBySide(*idle, job, jnp.int32(0), best_fits)
    ).best_fits
