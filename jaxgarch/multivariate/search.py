"""A bounded quasi-Newton ascent of many small problems in step.

An evaluation is a pass over a whole panel, so the few small matrices stay on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgarch.kernels.solver.newton import CONVERGED, ITERATION_LIMIT, NOT_FINITE, STALLED

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps the problems' numbers and a point for each to their values and gradients."""

_MOST_ROUNDS, _NUDGE = 200, 1e-4
# A search ends when a Newton step promises less than this much log-likelihood.
_NEGLIGIBLE = 1e-7
_SUFFICIENT, _RETREAT, _SHORTEST = 1e-4, 0.3, 1e-7


class Box(NamedTuple):
    """The coordinates' bounds. `reach` gives each one's longest step from a point."""

    lower: np.ndarray
    upper: np.ndarray
    reach: Callable[[np.ndarray], np.ndarray]


class Summit(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    status: np.ndarray


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1)


def _measured_curvature(
    objective: Objective, box: Box, rows: np.ndarray, x: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient, with its eigenvalues made positive."""
    reach, columns = box.reach(x), []
    for k, unit in enumerate(np.eye(x.shape[1])):
        nudge = (_NUDGE * reach[:, k])[:, None]
        columns.append((slope - objective(rows, x + nudge * unit)[1]) / nudge)
    scale = reach[:, :, None] * reach[:, None]
    found = np.nan_to_num(np.stack(columns, axis=1) * scale, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((found + found.mT) / 2)
    return (vectors * np.maximum(np.abs(values), 1e-3)[:, None]) @ vectors.mT / scale


def _updated(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the curvature positive definite."""
    expected = _dot(curvature, move[:, None])
    modelled, seen = _dot(move, expected), _dot(move, change)
    share = np.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)[:, None]
    change = share * change + (1 - share) * expected

    def part(v: np.ndarray) -> np.ndarray:
        return v[:, :, None] * v[:, None] / _dot(move, v)[:, None, None]

    found = curvature + part(change) - part(expected)
    return np.where(np.isfinite(found).all(axis=(1, 2), keepdims=True), found, curvature)


def _direction(box: Box, x: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Newton's step, with each coordinate held that would leave the box from its bound."""

    def outwards(v: np.ndarray) -> np.ndarray:
        return ((x <= box.lower) & (v <= 0)) | ((x >= box.upper) & (v >= 0))

    held, eye = outwards(slope), np.eye(x.shape[1])
    for _ in eye:
        system = np.where(held[:, :, None] | held[:, None], eye, curvature)
        system += 1e-12 * eye * system
        found = np.linalg.solve(system, np.where(held, 0.0, slope)[..., None])[..., 0]
        held = held | outwards(found)
    return np.where(held, 0.0, found)


def _along(box: Box, x: np.ndarray, direction: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A `share` of the longest step that is trusted. One that meets a bound ends just on it."""
    edge = np.where(direction > 0, box.upper, box.lower)
    room = np.where(direction == 0, np.inf, (edge - x) / direction)
    trusted = np.minimum((box.reach(x) / np.abs(direction)).min(axis=1), 1.0)
    length = (share * np.minimum(trusted, room.min(axis=1)))[:, None]
    return np.where(room <= length, edge, x + length * direction)


@np.errstate(all="ignore")
def ascend(objective: Objective, box: Box, rows: np.ndarray, start: np.ndarray) -> Summit:
    """Maximise the problems with these numbers, each from its row of `start`."""
    x = start.copy()
    value, slope = objective(rows, x)
    status = np.where(np.isfinite(value + slope.sum(axis=1)), ITERATION_LIMIT, NOT_FINITE)
    slope[status == NOT_FINITE] = 0.0
    curvature, share = _measured_curvature(objective, box, rows, x, slope), np.ones(len(x))
    for _ in range(_MOST_ROUNDS):
        direction = _direction(box, x, slope, curvature)
        status[(status == ITERATION_LIMIT) & (_dot(direction, slope) < _NEGLIGIBLE)] = CONVERGED
        status[(status == ITERATION_LIMIT) & (share < _SHORTEST)] = STALLED
        if not len(busy := np.flatnonzero(status == ITERATION_LIMIT)):
            break
        trial = _along(box, x[busy], direction[busy], share[busy])
        reached, reached_slope = objective(rows[busy], trial)
        move = trial - x[busy]
        curvature[busy] = _updated(curvature[busy], move, slope[busy] - reached_slope)
        # A step cut short by a bound may gain less than rounding loses.
        needed = _SUFFICIENT * _dot(move, slope[busy]) - 1e-14 * np.abs(reached)
        better = (reached - value[busy] >= needed) & np.isfinite(reached_slope).all(axis=1)
        share[busy] = np.where(better, 1.0, _RETREAT * share[busy])
        taken = busy[better]
        x[taken], value[taken], slope[taken] = trial[better], reached[better], reached_slope[better]
    return Summit(x, value, status)
