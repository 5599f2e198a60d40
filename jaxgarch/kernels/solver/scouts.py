"""Scouts: cheap descents that only find out whether a start leads to a higher maximum.

A scout takes scoring steps in float32, and ends as soon as its goal is plain. A series' best scout
then starts a full descent, so no estimate depends on float32 for its digits.
"""

import jax
import jax.numpy as jnp

from jaxgarch.kernels.solver.newton import CONVERGED, NewtonState, Objective, may_accept
from jaxgarch.kernels.solver.quadratic import total

SHORTEST, LONGEST = 300, 2**14
"""The lengths between which series get scouts. Below, a pass is cheap and maxima lie close
together. Above, a float32 sum is too coarse."""

_MOST_ROUNDS, _ARRIVED = 32, 4e-3
# A scout is given up if this many times the gain that it expects would not beat its rival.
_OPTIMISM, _LEAST_GAIN = 8.0, 0.02
# Or if, this near in value, its step leaves only this share of the way to the rival's point.
_NEAR, _SHARE_LEFT = 10.0, 0.4
# One that ends this far short of its rival is still worth a full descent.
_WORTH_FOLLOWING = 0.5


def judged(
    before: NewtonState, after: NewtonState, objective: Objective, rival_point: jax.Array, margin: float
) -> NewtonState:
    """`after`, for a scout. One that is given up has an infinite value."""
    now, rounds = after.now, before.rounds + 1
    moved = jnp.isfinite(objective.value) & may_accept(before, objective.value)
    excess, gain = now.rough - after.rival, -after.slope / 2

    def squared_errors(gap: jax.Array) -> jax.Array:
        return jnp.abs(total(gap * total(objective.hessian * gap[:, None])))

    gap = now.x - rival_point
    homing = squared_errors(gap + after.direction) < _SHARE_LEFT**2 * squared_errors(gap)
    homing &= moved & (excess < _NEAR) & (excess > -_LEAST_GAIN)
    homing |= moved & (jnp.abs(excess) + gain < _LEAST_GAIN)
    hopeless = moved & (rounds > 1) & (excess - _OPTIMISM * gain > margin - _LEAST_GAIN)
    ended = after.finished | (after.rounds == 0) | (rounds >= _MOST_ROUNDS) | (gain < _ARRIVED)
    lost = homing | hopeless | ~(excess - jnp.minimum(gain, 1.0) < margin + 0.05)
    now = now._replace(
        value=jnp.where(lost, jnp.inf, now.rough),
        rough=jnp.where(homing, after.rival, now.rough),
        status=jnp.full_like(now.status, CONVERGED),
    )
    finished = ended | homing | hopeless
    now = now._replace(value=jnp.where(finished, now.value, after.now.value))
    return after._replace(now=now, finished=finished)
