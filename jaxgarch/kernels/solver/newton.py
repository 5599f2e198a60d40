"""A bounded Newton minimiser as a state machine, so that lanes can be at different stages.

Each round evaluates every lane at its `trial` point, once, and `advance` decides what follows:
a new Newton step, a shorter one, less smoothing, or the end. The smoothing rounds off kinks and
sets the height of the barriers, so a descent that meets neither needs only its first level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.loops import choose
from jaxgarch.kernels.solver.quadratic import constraint_values, largest, newton_step
from jaxgarch.models.parameter import Scalar, total

CONVERGED, ITERATION_LIMIT, STALLED, NOT_FINITE = range(4)
STATUS_NAMES = ("converged", "iteration limit", "stalled", "not finite")

_MAX_EVALUATIONS, _LEAST_SHRINK = 150, 0.35
_FIRST_BOLDNESS, _BOLDNESS_GAIN = 0.65, 0.18
_FIRST_SMOOTHING, _LAST_SMOOTHING, _NO_SMOOTHING = 3e-2, 1e-6, 1e-15
# A step uses up at most the first share of a wall's slack, and one below the second touches it.
_MOST_OF_SLACK, TOUCHING_SLACK = 0.9, 3e-4
# A likelihood may have another maximum if a shape coefficient's standard error is above the first
# figure, or if no shock's coefficient is as many standard errors from zero as the second.
_DOUBTFUL_ERROR, _CLEAR_EFFECT = 0.08, 3.0
# A descent is given up once this close to a minimum that is its rival's, or worse than it by more
# than less smoothing could change.
_NEARLY_THERE, _SAME_MINIMUM, _SMOOTHING_EFFECT = 0.02, 2e-3, 1.0


class SearchLimits(NamedTuple):
    """Each lane's search space, lanes last: the coordinates' bounds and then the matrix's rows'."""

    lower: jax.Array
    upper: jax.Array


class Geometry(NamedTuple):
    """What all lanes share.

    `watched` lists the coordinates whose flatness calls for more starts, and `news` those among
    them that multiply shocks. `steep` lists the limits near which the objective is far from
    quadratic, so that steps approach them by stages. `walls` numbers the wall of each slack.
    """

    matrix: np.ndarray
    watched: tuple[int, ...]
    news: tuple[int, ...]
    steep: tuple[int, ...]
    walls: tuple[int, ...]


class Slack(NamedTuple):
    """The room left before a wall, with its derivatives."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array


class Objective(NamedTuple):
    """What a pass finds at the trial point, barriers included.

    `worst` is the largest term, or infinite where a regime has collapsed.
    """

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    worst: jax.Array
    slacks: list[Slack]


class Solution(NamedTuple):
    """`rough` is the value at the first smoothing, and `flat` says that others may rival it."""

    x: jax.Array
    value: jax.Array
    status: jax.Array
    side: jax.Array
    walled: jax.Array
    rough: jax.Array
    worst: jax.Array
    flat: jax.Array


class NewtonState(NamedTuple):
    """`now` is the last point accepted, and the solution once the lane has `finished`.

    `rounds` is 0 at each new smoothing. `slope` is the derivative along `direction`, `length` the
    share of it to try, and `boldness` the share for a step to a steep limit. `rival` is the rough
    value to beat.
    """

    now: Solution
    direction: jax.Array
    slope: jax.Array
    length: jax.Array
    boldness: jax.Array
    smoothing: jax.Array
    rival: jax.Array
    rounds: jax.Array
    evaluations: jax.Array
    finished: jax.Array


def begin(x: jax.Array, rival: jax.Array, geometry: Geometry) -> NewtonState:
    zero = jnp.zeros_like(rival)
    none, never = zero.astype(jnp.int32), zero + jnp.inf
    side = jnp.zeros((len(x) + len(geometry.matrix), *zero.shape), zero.dtype)
    # A fused call takes no empty array, so there is always a row for one wall.
    walled = jnp.zeros((max(geometry.walls, default=0) + 1, *zero.shape), bool)
    nothing = Solution(x, never, none + NOT_FINITE, side, walled, never, zero, zero == 0)
    blank = NewtonState(nothing, x, zero, zero, zero, zero, rival, none, none, zero > 0)
    return _at_smoothing(blank, _FIRST_SMOOTHING)


def _at_smoothing(state: NewtonState, smoothing: Scalar) -> NewtonState:
    zero = jnp.zeros_like(state.rival)
    return state._replace(
        direction=jnp.zeros_like(state.direction),
        length=zero,
        boldness=zero + _FIRST_BOLDNESS,
        smoothing=zero + smoothing,
        rounds=jnp.zeros_like(state.rounds),
    )


def has_collapsed(solution: Solution) -> jax.Array:
    return solution.worst == jnp.inf


def is_exact(smoothing: jax.Array) -> jax.Array:
    return smoothing < 2 * _NO_SMOOTHING


def trial(state: NewtonState, limits: SearchLimits) -> jax.Array:
    """The point to evaluate next. A full step lands exactly on the bounds that it reaches."""
    size = len(state.direction)
    lower, upper, side = limits.lower[:size], limits.upper[:size], state.now.side[:size]
    point = jnp.clip(state.now.x + state.length * state.direction, lower, upper)
    return jnp.where((state.length == 1) & (side != 0), jnp.where(side > 0, upper, lower), point)


def _rounding(value: jax.Array) -> jax.Array:
    return 30 * float(jnp.finfo(value.dtype).eps) * (jnp.abs(value) + 100)


def may_accept(state: NewtonState, value: jax.Array) -> jax.Array:
    """Whether the trial point's value is low enough, by Armijo's rule."""
    enough = state.now.value + 1e-4 * state.length * state.slope + _rounding(value)
    return (state.rounds == 0) | (value <= enough)


def advance(
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    found: Objective,
    *,
    geometry: Geometry,
    kinked: bool,
) -> NewtonState:
    """Take in the objective and its derivatives at the trial point."""
    point, last = trial(state, limits), state.now
    value, gradient, hessian = found[:3]
    epsilon = float(jnp.finfo(value.dtype).eps)
    rounding = _rounding(value)
    finite = jnp.isfinite(value + total(gradient + total(hessian)))
    accepted = finite & may_accept(state, value)

    at = constraint_values(geometry.matrix, point)
    room = (limits.lower - at, limits.upper - at)
    touching = jnp.abs(jnp.where(last.side > 0, room[1], room[0])) < 100 * epsilon
    held = jnp.where(touching, last.side, 0.0)
    wanted = jnp.where(accepted & ~state.finished, gradient, jnp.nan)
    step = newton_step(wanted, hessian, geometry.matrix, room, held, layout)
    slope = total(gradient * step.direction)

    # The slope is the squared distance to the optimum in standard errors. Once Newton's method
    # converges quadratically its last step needs no check.
    same_set = largest(step.side != held) == 0
    quadratic = step.exact & (-slope < 1e-6) & (largest(jnp.abs(step.direction)) < 1e-3)
    if kinked:
        # A level that others will follow only has to give the next one its start.
        clear = largest([jnp.zeros_like(accepted), *(x.value < 1 for x in found.slacks)]) == 0
        early = clear & (state.smoothing > _FIRST_SMOOTHING / 20)
        quadratic |= (
            early & step.exact & (-slope < 3e-3) & (largest(jnp.abs(step.direction)) < 0.03)
        )
    kept = largest((held != 0) & (step.side != held)) == 0
    converged = accepted & ((same_set & quadratic) | (kept & (-slope < 1e-7 + 2 * rounding)))

    reached = (held == 0) & (step.side != 0)
    steep = largest([jnp.zeros_like(accepted), *(reached[i] for i in geometry.steep)])
    length = jnp.where(steep, jnp.minimum(state.boldness, 1.0), 1.0)
    for slack in found.slacks:
        share = -total(slack.gradient * step.direction) / (_MOST_OF_SLACK * slack.value)
        length = jnp.where((slack.value > 100 * epsilon) & (share * length > 1), 1 / share, length)
    here = last._replace(x=point, value=value, side=step.side, worst=found.worst)
    here = here._replace(flat=_may_have_rivals(here, step.variance, geometry))
    moved = state._replace(
        now=here,
        direction=step.direction,
        slope=slope,
        length=length,
        boldness=state.boldness + _BOLDNESS_GAIN * steep,
    )
    polished = here._replace(x=trial(moved, limits), value=value + slope / 2)
    final = choose(same_set & quadratic, polished, here._replace(side=held))
    moved = moved._replace(now=choose(converged, final, here))

    drop = -state.length * state.slope
    shrink = jnp.where(
        finite, jnp.clip(drop / (2 * (value - last.value + drop)), _LEAST_SHRINK, 0.5), 0.2
    )
    shorter = state._replace(length=state.length * shrink, boldness=0 * shrink + _FIRST_BOLDNESS)
    following = choose(accepted, moved, shorter)
    following = following._replace(rounds=state.rounds + 1, evaluations=state.evaluations + 1)

    hopeless = ~finite & (state.rounds == 0)
    stalled = ~accepted & (following.length < 1e-9)
    converged |= stalled & ~hopeless & (-state.slope < 1e-6 + 1e3 * rounding)
    ended = converged | hopeless | stalled | (following.rounds >= _MAX_EVALUATIONS)
    status = jnp.where(hopeless, NOT_FINITE, jnp.where(stalled, STALLED, ITERATION_LIMIT))
    status = jnp.where(converged, CONVERGED, status).astype(jnp.int32)

    first = state.smoothing > _FIRST_SMOOTHING / 2
    near_wall = largest([jnp.zeros_like(accepted), *(slack.value < 1 for slack in found.slacks)])
    excess = value + slope / 2 - state.rival
    margin = jnp.where(near_wall | kinked, _SMOOTHING_EFFECT, 0.0)
    beaten = first & accepted & (converged | (step.exact & same_set & (-slope < _NEARLY_THERE)))
    beaten &= (jnp.abs(excess) < _SAME_MINIMUM) | (excess > margin)

    now = following.now
    now = now._replace(status=status, rough=jnp.where(first, now.value, now.rough))
    following = following._replace(now=now, finished=ended)
    if kinked or found.slacks:
        goes_on = ended & ~hopeless & (kinked | near_wall | ~first)
        following = choose(goes_on, _sharpened(following, near_wall), following)
        closed = following._replace(
            now=_exactly(last, found, geometry), finished=jnp.ones_like(first)
        )
        following = choose(is_exact(state.smoothing), closed, following)
    lost = beaten | (hopeless & ~is_exact(state.smoothing))
    now = following.now._replace(value=jnp.where(lost, jnp.inf, following.now.value))
    return following._replace(now=now, finished=following.finished | beaten)


def _sharpened(state: NewtonState, near_wall: jax.Array) -> NewtonState:
    """The next level, or the exact one if the last was solved at once or not at all."""
    settled = (state.rounds == 1) & ~near_wall & (state.smoothing < _FIRST_SMOOTHING / 20)
    last = settled | (state.smoothing < _LAST_SMOOTHING) | (state.now.status != CONVERGED)
    following = _at_smoothing(state, jnp.where(last, _NO_SMOOTHING, state.smoothing / 10))
    return following._replace(finished=jnp.zeros_like(last))


def _exactly(last: Solution, found: Objective, geometry: Geometry) -> Solution:
    """The solution with its exact value, which no smoothing or barrier is part of."""
    walled, status = list(last.walled), last.status
    touching = max(TOUCHING_SLACK, 1e5 * float(jnp.finfo(found.value.dtype).eps))
    for wall, slack in zip(geometry.walls, found.slacks, strict=True):
        walled[wall] |= slack.value < touching
        status = jnp.where((slack.value <= 0) & (status == CONVERGED), STALLED, status)
    finite = jnp.isfinite(found.value)
    return last._replace(
        value=jnp.where(finite, found.value, jnp.inf),
        status=jnp.where(finite, status, NOT_FINITE),
        walled=jnp.stack(walled),
    )


def _may_have_rivals(at: Solution, variance: jax.Array, geometry: Geometry) -> jax.Array:
    firm = {*geometry.watched, *range(len(at.x), len(at.side))} - set(geometry.news)
    signs = [at.side[i] != 0 for i in sorted(firm)]
    signs += [variance[i] > _DOUBTFUL_ERROR**2 for i in geometry.watched]
    clear = [at.x[i] ** 2 > _CLEAR_EFFECT**2 * variance[i] for i in geometry.news]
    return largest([~largest(clear) if clear else jnp.zeros_like(at.flat), *signs])
