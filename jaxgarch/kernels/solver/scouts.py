"""Scouts: cheap descents that only find out whether a start leads to a higher maximum.

A scout takes scoring steps in float32, and ends as soon as its goal is plain. A series' best scout
then starts a full descent, so no estimate depends on float32 for its digits.

Scouts run on a CPU, for series of 501 to 16,384 returns. On shorter ones they missed too many
maxima.
"""

import jax
import jax.numpy as jnp

from jaxgarch.kernels.loops import choose
from jaxgarch.kernels.solver.newton import (
    CONVERGED,
    NewtonState,
    Objective,
    SearchLimits,
    has_collapsed,
    may_accept,
)
from jaxgarch.kernels.solver.quadratic import largest
from jaxgarch.models.parameter import total

SHORTEST, LONGEST = 500, 2**14
"""The lengths between which series get scouts. Below, a pass is cheap and maxima lie close
together. Above, a float32 sum is too coarse."""

_MOST_ROUNDS, _ARRIVED = 32, 1e-3
# A scout goes on while this many times the gain that it expects would bring it within the margin
# of its rival. Smoothing can move a value by the second margin.
_OPTIMISM, _MARGIN, _KINKED_MARGIN = 8.0, 0.3, 1.0
# It is bound for its rival's maximum if, this near in value, its step leaves only this share of the
# way there. So it is if it has all but reached the same value.
_NEAR, _SHARE_LEFT, _SAME_VALUE = 10.0, 0.4, 0.02


def on_its_face(x: jax.Array, limits: SearchLimits) -> SearchLimits:
    """Limits that hold a scout on the bounds where it starts, lest it skip a maximum there."""
    held = (x <= limits.lower[: len(x)]) | (x >= limits.upper[: len(x)])
    return SearchLimits(
        *(jnp.concatenate([jnp.where(held, x, ends[: len(x)]), ends[len(x) :]]) for ends in limits)
    )


def judged(
    before: NewtonState,
    after: NewtonState,
    limits: SearchLimits,
    objective: Objective,
    rival_point: jax.Array,
    kinked: bool,
) -> NewtonState:
    """`after`, for a scout. One that is not worth following ends with an infinite value."""
    now, margin = after.now, _KINKED_MARGIN if kinked else _MARGIN
    moved = jnp.isfinite(objective.value) & may_accept(before, objective.value)
    excess, gain, gap = now.rough - after.rival, -after.slope / 2, now.x - rival_point

    def squared_errors(gap: jax.Array) -> jax.Array:
        return jnp.abs(total(gap * total(objective.hessian * gap[:, None])))

    held_apart = largest((limits.lower == limits.upper)[: len(gap)] & (jnp.abs(gap) > 1e-9))
    homing = squared_errors(gap + after.direction) < _SHARE_LEFT**2 * squared_errors(gap)
    homing &= ~held_apart & (excess < _NEAR) & (excess > -_SAME_VALUE)
    homing = moved & (homing | (jnp.abs(excess) + gain < _SAME_VALUE))
    hopeless = moved & (before.rounds > 0) & (excess - _OPTIMISM * gain > margin)
    # The rounds begin again where a full descent would go on with less smoothing.
    arrived = after.finished | (after.rounds == 0) | (gain < _ARRIVED)
    finished = arrived | homing | hopeless | has_collapsed(now) | (after.rounds >= _MOST_ROUNDS)
    lost = homing | has_collapsed(now) | ~(excess - jnp.minimum(gain, 1.0) < margin)
    ended = now._replace(
        value=jnp.where(lost, jnp.inf, now.rough),
        rough=jnp.where(homing, after.rival, now.rough),
        status=jnp.full_like(now.status, CONVERGED),
    )
    return after._replace(now=choose(finished, ended, now), finished=finished)
