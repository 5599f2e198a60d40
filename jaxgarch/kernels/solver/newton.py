"""A bounded Newton minimiser as a state machine, so that lanes can be at different stages.

Each round evaluates every lane at its `trial` point, once, and `advance` decides what follows:
a new Newton step, a shorter one, less smoothing, another start, or the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.loops import choose
from jaxgarch.kernels.solver.quadratic import constraint_values, largest, newton_step, total
from jaxgarch.models.parameter import Scalar

CONVERGED, ITERATION_LIMIT, STALLED, NOT_FINITE = range(4)
STATUS_NAMES = ("converged", "iteration limit", "stalled", "not finite")

_MAX_EVALUATIONS, _LEAST_SHRINK = 150, 0.35
_FIRST_BOLDNESS, _BOLDNESS_GAIN = 0.65, 0.18
_FIRST_SMOOTHING, _LAST_SMOOTHING, _NO_SMOOTHING = 3e-2, 1e-6, 1e-15
# A likelihood may have another maximum if a shape coefficient's standard error is above the first
# figure, or if no shock's coefficient is as many standard errors from zero as the second.
_DOUBTFUL_ERROR, _CLEAR_EFFECT = 0.08, 3.0


class SearchLimits(NamedTuple):
    """Each lane's search space, lanes last.

    `lower` and `upper` bound the coordinates and then the matrix's rows. `baseline` is a value that
    a fit must beat to be trusted without further starts.
    """

    starts: jax.Array
    lower: jax.Array
    upper: jax.Array
    baseline: jax.Array


class Geometry(NamedTuple):
    """What all lanes share.

    `watched` lists the coordinates whose flatness calls for more starts, and `news` those among
    them that multiply shocks. `steep` lists the limits near which the objective is far from
    quadratic, so that steps approach them by stages.
    """

    matrix: np.ndarray
    watched: tuple[int, ...]
    news: tuple[int, ...]
    steep: tuple[int, ...]


class Solution(NamedTuple):
    x: jax.Array
    value: jax.Array
    status: jax.Array
    side: jax.Array
    doubtful: jax.Array


class NewtonState(NamedTuple):
    """`rounds` is 0 at a fresh start. `slope` is the derivative along `direction`.

    `length` is the share of `direction` to try, and `boldness` the share for a step to a steep
    limit.
    """

    x: jax.Array
    value: jax.Array
    side: jax.Array
    direction: jax.Array
    slope: jax.Array
    length: jax.Array
    boldness: jax.Array
    smoothing: jax.Array
    rounds: jax.Array
    attempt: jax.Array
    evaluations: jax.Array
    best: Solution
    finished: jax.Array


def begin(limits: SearchLimits) -> NewtonState:
    x, zero = limits.starts[0], jnp.zeros_like(limits.baseline)
    rounds, side = zero.astype(jnp.int32), jnp.zeros_like(limits.lower)
    nothing = Solution(x, zero + jnp.inf, rounds + NOT_FINITE, side, zero == 0)
    blank = NewtonState(
        x, zero, side, x, zero, zero, zero, zero, rounds, rounds, rounds, nothing, zero > 0
    )
    return _restart(blank, x, _FIRST_SMOOTHING)


def trial(state: NewtonState, limits: SearchLimits) -> jax.Array:
    """The point to evaluate next. A full step lands exactly on the bounds that it reaches."""
    size = len(state.x)
    lower = limits.lower[:size]
    upper = limits.upper[:size]
    side = state.side[:size]
    point = jnp.clip(state.x + state.length * state.direction, lower, upper)
    return jnp.where((state.length == 1) & (side != 0), jnp.where(side > 0, upper, lower), point)


def advance(
    state: NewtonState,
    limits: SearchLimits,
    value: jax.Array,
    gradient: jax.Array,
    hessian: jax.Array,
    *,
    geometry: Geometry,
    kinked: bool,
) -> NewtonState:
    """Take in the objective and its derivatives at the trial point."""
    point = trial(state, limits)
    epsilon = float(jnp.finfo(value.dtype).eps)
    rounding = 30 * epsilon * (jnp.abs(value) + 100)
    finite = jnp.isfinite(value + total(gradient + total(hessian)))
    descends = value <= state.value + 1e-4 * state.length * state.slope + rounding
    accepted = finite & ((state.rounds == 0) | descends)

    at = constraint_values(geometry.matrix, point)
    room = (limits.lower - at, limits.upper - at)
    touching = jnp.abs(jnp.where(state.side > 0, room[1], room[0])) < 100 * epsilon
    held = jnp.where(touching, state.side, 0.0)
    step = newton_step(jnp.where(accepted, gradient, jnp.nan), hessian, geometry.matrix, room, held)
    slope = total(gradient * step.direction)

    # The slope is the squared distance to the optimum in standard errors. Once Newton's method
    # converges quadratically its last step needs no check.
    same_set = largest(step.side != held) == 0
    quadratic = step.exact & (-slope < 1e-6) & (largest(jnp.abs(step.direction)) < 1e-3)
    kept = largest((held != 0) & (step.side != held)) == 0
    converged = accepted & ((same_set & quadratic) | (kept & (-slope < 1e-7 + 2 * rounding)))
    reached = (held == 0) & (step.side != 0)
    steep = largest([jnp.zeros_like(accepted), *(reached[i] for i in geometry.steep)])
    moved = state._replace(
        x=point,
        value=value,
        side=step.side,
        direction=step.direction,
        slope=slope,
        length=jnp.where(steep, jnp.minimum(state.boldness, 1.0), 1.0),
        boldness=state.boldness + _BOLDNESS_GAIN * steep,
    )
    polished = (trial(moved, limits), value + slope / 2, step.side)
    final = choose(same_set & quadratic, polished, (point, value, held))
    moved = choose(converged, moved._replace(x=final[0], value=final[1], side=final[2]), moved)

    drop = -state.length * state.slope
    shrink = jnp.where(
        finite, jnp.clip(drop / (2 * (value - state.value + drop)), _LEAST_SHRINK, 0.5), 0.2
    )
    now = choose(
        accepted,
        moved,
        state._replace(length=state.length * shrink, boldness=0 * shrink + _FIRST_BOLDNESS),
    )
    now = now._replace(rounds=state.rounds + 1, evaluations=state.evaluations + 1)

    hopeless = ~finite & (state.rounds == 0)
    stalled = ~accepted & (now.length < 1e-9)
    converged |= stalled & ~hopeless & (-state.slope < 1e-6 + 1e3 * rounding)
    ended = converged | hopeless | stalled | (now.rounds >= _MAX_EVALUATIONS)
    status = jnp.where(hopeless, NOT_FINITE, jnp.where(stalled, STALLED, ITERATION_LIMIT))
    status = jnp.where(converged, CONVERGED, status).astype(jnp.int32)

    if kinked:
        # After the last smoothed problem, one evaluation gives the exact objective at its solution.
        exact = state.smoothing < 2 * _NO_SMOOTHING
        sharper = jnp.where(state.smoothing < _LAST_SMOOTHING, _NO_SMOOTHING, state.smoothing / 10)
        again = _restart(now, now.x, sharper)._replace(side=now.side)
        now = choose(exact, state._replace(value=value), now)
        status = jnp.where(exact, CONVERGED, status)
        now = choose(converged & ~exact, again, now)
        ended = exact | (ended & ~converged)

    doubtful = (status != CONVERGED) | (now.value > limits.baseline)
    doubtful |= _may_have_rivals(now, step.variance, geometry)
    found = Solution(now.x, jnp.where(hopeless, jnp.inf, now.value), status, now.side, doubtful)
    return choose(ended, _conclude(now, limits, found), now)


def _may_have_rivals(state: NewtonState, variance: jax.Array, geometry: Geometry) -> jax.Array:
    firm = {*geometry.watched, *range(len(state.x), len(state.side))} - set(geometry.news)
    signs = [state.side[i] != 0 for i in sorted(firm)]
    signs += [variance[i] > _DOUBTFUL_ERROR**2 for i in geometry.watched]
    clear = [state.x[i] ** 2 > _CLEAR_EFFECT**2 * variance[i] for i in geometry.news]
    return largest([~largest(clear) if clear else state.finished, *signs])


def _restart(state: NewtonState, x: jax.Array, smoothing: Scalar) -> NewtonState:
    zero = jnp.zeros_like(state.value)
    return state._replace(
        x=x,
        side=jnp.zeros_like(state.side),
        direction=jnp.zeros_like(x),
        length=zero,
        boldness=zero + _FIRST_BOLDNESS,
        smoothing=zero + smoothing,
        rounds=jnp.zeros_like(state.rounds),
    )


def _conclude(state: NewtonState, limits: SearchLimits, found: Solution) -> NewtonState:
    """Keep the better solution, and go on to the next start while the best one is in doubt."""

    def merit(solution: Solution) -> jax.Array:
        return solution.value + jnp.where(solution.status == CONVERGED, 0.0, 1e-4)

    best = choose(merit(found) < merit(state.best) - 1e-7, found, state.best)
    attempt, start = state.attempt + 1, limits.starts[-1]
    for k in range(1, len(limits.starts) - 1):
        start = jnp.where(attempt == k, limits.starts[k], start)
    finished = ~best.doubtful | (attempt >= len(limits.starts))
    following = _restart(state, start, _FIRST_SMOOTHING)
    return following._replace(attempt=attempt, best=best, finished=finished)
