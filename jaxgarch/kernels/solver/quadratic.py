"""The Newton step: a small quadratic programme under linear constraints, for each lane.

Arrays have lanes last. The constraints are the k coordinates' own bounds followed by the rows of
a fixed matrix. `side` is -1 or 1 for a constraint held at its lower or upper end, and else 0.
"""

from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import PLAIN, Layout, any_lane
from jaxgarch.kernels.loops import Index, repeat, row
from jaxgarch.models.parameter import total

_STIFFNESS = 1e3
# Larger systems take too long to compile as straight code.
_MOST_BY_ENTRY = 8


class Step(NamedTuple):
    """`exact` says that no curvature was added; `variance` is the inverse Hessian's diagonal."""

    direction: jax.Array
    side: jax.Array
    exact: jax.Array
    variance: jax.Array


class _ActiveSet(NamedTuple):
    direction: jax.Array
    side: jax.Array
    busy: jax.Array
    rounds: Index


def largest(x: Iterable[jax.Array]) -> jax.Array:
    return reduce(jnp.maximum, list(x))


def constraint_values(matrix: np.ndarray, x: jax.Array) -> jax.Array:
    rows = [total([w * x[i] for i, w in enumerate(weights.tolist()) if w]) for weights in matrix]
    return jnp.concatenate([x, jnp.stack(rows)]) if rows else x


def _convexify(layout: Layout, hessian: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A diagonal that makes a unit-diagonal matrix positive definite, and the inverse's diagonal.

    The pivots are those of Gill, Murray and Wright, inside a symmetric sweep.
    """
    size = len(hessian)
    index = jnp.arange(size)[:, None]
    floor = float(jnp.finfo(hessian.dtype).eps) ** 0.7

    def sweep(j: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, added = carry
        column, here = row(table, j), index == j
        own = row(column, j)
        below = largest(jnp.where(index > j, column * column, 0.0))
        pivot = jnp.maximum(jnp.maximum(jnp.abs(own), below), floor)
        column = jnp.where(here, -1.0, column)
        rest = jnp.where(here[:, None] | here[None], 0.0, table)
        return rest - column[:, None] * (column / pivot)[None], jnp.where(here, pivot - own, added)

    table, added = repeat(layout, size, sweep, (hessian, jnp.zeros_like(hessian[0])))
    return added, -jnp.stack([table[j, j] for j in range(size)])


def _eliminate(table: jax.Array, used: jax.Array) -> jax.Array:
    """Gauss-Jordan on the used rows. Gives their solution, and the other rows' residuals."""
    index = jnp.arange(len(table))[:, None, None]

    def pivot_on(j: jax.Array, table: jax.Array) -> jax.Array:
        line = row(table, j)
        pivot = row(line, j)
        usable = row(used, j) & (jnp.abs(pivot) > 1e-30)
        line = line / jnp.where(usable, pivot, 1.0)
        column = lax.dynamic_index_in_dim(table, j, 1, allow_negative_indices=False)
        return jnp.where(usable, jnp.where(index == j, line, table - column * line), table)

    return lax.fori_loop(0, len(table), pivot_on, table)[:, -1]


def _eliminate_by_entry(table: jax.Array, used: jax.Array) -> jax.Array:
    """`_eliminate` as straight code, which a CPU runs faster and a GPU in one launch."""
    lines = [list(line) for line in table]
    for j in range(len(lines)):
        (pivot, *rest), usable = lines[j], used[j] & (jnp.abs(lines[j][0]) > 1e-30)
        scaled = [x / jnp.where(usable, pivot, 1.0) for x in rest]
        lines = [
            [jnp.where(usable, x - own * y, x) for x, y in zip(line, scaled, strict=True)]
            for own, *line in lines
        ]
        lines[j] = scaled
    return jnp.stack([solved for (solved,) in lines])


def newton_step(
    gradient: jax.Array,
    hessian: jax.Array,
    matrix: np.ndarray,
    room: tuple[jax.Array, jax.Array],
    side: jax.Array,
    layout: Layout = PLAIN,
) -> Step:
    """Minimise g'd + d'Hd / 2 with each constraint moving within `room`, by an active-set method.

    `side` is the first guess at the active set, and may hold only constraints with no room.
    """
    size, extra, dtype = len(gradient), len(matrix), gradient.dtype
    eye = np.eye(size, dtype=dtype)[..., None]
    rows = matrix.astype(dtype)[..., None]

    def diagonal(square: jax.Array) -> jax.Array:
        return jnp.abs(jnp.stack([square[j, j] for j in range(size)])) + 1e-6

    # Stiffening the held directions leaves their solution alone, and spares a Hessian that is
    # indefinite only across a bound from being modified.
    own = diagonal(hessian)
    hessian = hessian + eye * jnp.where(side[:size] != 0, _STIFFNESS * own, 0.0)
    for k in range(extra):
        weight = _STIFFNESS / total(rows[k] ** 2 / own)
        hessian = hessian + jnp.where(side[size + k] != 0, weight, 0.0) * rows[k][:, None] * rows[k]
    own = diagonal(hessian)
    unit = 1 / jnp.sqrt(own)
    added, inverse = _convexify(layout, hessian * unit * unit[:, None])
    hessian = hessian + eye * (added * own)

    border = jnp.broadcast_to(rows, (extra, *gradient.shape))
    corner = jnp.zeros((extra, extra + 1, gradient.shape[1]), dtype)
    index = jnp.arange(size + extra, dtype=dtype)[:, None]

    by_entry = layout.lanes > 1 and size + extra <= _MOST_BY_ENTRY
    eliminate = _eliminate_by_entry if by_entry else _eliminate

    def improve(carry: _ActiveSet) -> _ActiveSet:
        direction, side, busy, rounds = carry
        slope = gradient + total(hessian * direction[:, None])
        top = jnp.concatenate([hessian, border.swapaxes(0, 1), -slope[:, None]], axis=1)
        table = jnp.concatenate([top, jnp.concatenate([border, corner], axis=1)])
        solved = eliminate(table, (side == 0) == (index < size))
        move = jnp.where(side[:size] == 0, solved[:size], 0.0)

        rate = constraint_values(matrix, move)
        used = constraint_values(matrix, direction)
        moving = (side == 0) & (jnp.abs(rate) > 1e-14)
        gap = jnp.where(rate > 0, room[1], room[0]) - used
        reach = jnp.where(moving, jnp.maximum(gap / jnp.where(moving, rate, 1.0), 0.0), jnp.inf)
        nearest = -largest(-reach)
        pull = -side * solved
        strongest = largest(pull)
        blocked = nearest < 1
        released = ~blocked & (strongest > 1e-9)
        chosen = jnp.where(blocked, reach == nearest, released & (pull == strongest))
        chosen = index == largest(jnp.where(chosen, index, -1.0))
        side = jnp.where(busy & chosen, jnp.where(blocked, jnp.sign(rate), 0.0), side)
        direction = jnp.where(busy, direction + jnp.minimum(nearest, 1.0) * move, direction)
        return _ActiveSet(direction, side, busy & (blocked | released), rounds + 1)

    def unfinished(carry: _ActiveSet) -> jax.Array:
        return any_lane(carry.busy) & (carry.rounds < 3 * size + 3)

    start = _ActiveSet(jnp.zeros_like(gradient), side, jnp.isfinite(total(gradient + added)), 0)
    # Each test of `unfinished` makes a GPU wait for the host.
    several = partial(lax.fori_loop, 0, 3, lambda _, carry: improve(carry))
    direction, side, _, _ = lax.while_loop(unfinished, several if layout.wide else improve, start)
    return Step(direction, side, largest(added) == 0, inverse / own)
