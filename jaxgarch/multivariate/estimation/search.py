"""A bounded quasi-Newton ascent of many small problems in step, and its coordinates.

An evaluation is a pass over a whole panel, so the few small matrices stay on the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.solver.newton import CONVERGED, ITERATION_LIMIT, NOT_FINITE, STALLED
from jaxgarch.multivariate.spec import DCCSpec

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps the problems' numbers and a point for each to their values and gradients."""

_MOST_ROUNDS, _NUDGE = 200, 1e-4
# A search ends when a Newton step promises less than this much log-likelihood.
_NEGLIGIBLE = 1e-7
_SUFFICIENT, _RETREAT, _SHORTEST = 1e-4, 0.3, 1e-7


class Bounds(NamedTuple):
    """The coordinates' bounds. `reach` gives each one's longest step from a point."""

    lower: np.ndarray
    upper: np.ndarray
    reach: Callable[[np.ndarray], np.ndarray]


class LocalMaximum(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    status: np.ndarray


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1)


def _measured_curvature(
    objective: Objective, box: Bounds, rows: np.ndarray, x: np.ndarray, slope: np.ndarray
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


def _direction(box: Bounds, x: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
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


def _along(box: Bounds, x: np.ndarray, direction: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A `share` of the longest step that is trusted. One that meets a bound ends just on it."""
    edge = np.where(direction > 0, box.upper, box.lower)
    room = np.where(direction == 0, np.inf, (edge - x) / direction)
    trusted = np.minimum((box.reach(x) / np.abs(direction)).min(axis=1), 1.0)
    length = (share * np.minimum(trusted, room.min(axis=1)))[:, None]
    return np.where(room <= length, edge, x + length * direction)


@np.errstate(all="ignore")
def ascend(objective: Objective, box: Bounds, rows: np.ndarray, start: np.ndarray) -> LocalMaximum:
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
    return LocalMaximum(x, value, status)


NU_RANGE = (2.05, 500.0)
# Each of a, g and b leaves at least this share of the room below 1.
_LEAST_ROOM = 1e-5
_IN_TURN = ("a", "g", "b", "nu")


class BoxCoordinates:
    """The free ones of a, kappa g and b take in turn the share 1 - exp(-x) of what is left of 1.

    The last coordinate is 1 / nu, if that is free. `kappa` has a row for each problem.
    """

    def __init__(self, spec: DCCSpec, kappa: np.ndarray) -> None:
        self.names = [name for name in _IN_TURN if name in spec.free_names]
        self.shared = [NAMES.index(name) for name in self.names if name != "nu"]
        self.has_nu = "nu" in spec.free_names
        self.base = np.array([dict(spec.fixed).get(name, 0.0) for name in NAMES])
        self.weights = np.where(np.array(NAMES) == "g", kappa[:, None], [1.0, 1.0, 1.0, 0.0])
        self.room = 1 - self.weights @ self.base
        ends = [(0.0, -np.log(_LEAST_ROOM))] * len(self.shared)
        ends += [(1 / NU_RANGE[1], 1 / NU_RANGE[0])] * self.has_nu
        lower, upper = np.reshape(ends, (-1, 2)).T
        self.box = Bounds(lower, upper, self._reach)

    def _reach(self, x: np.ndarray) -> np.ndarray:
        found = np.maximum(x, 0.005)
        for name, reach in (("b", 1.0), ("nu", 0.05)):
            found[:, np.array(self.names) == name] = reach
        return found

    def _left(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The room before each share is taken, and after the last."""
        taken = np.c_[np.zeros(len(x)), x[:, : len(self.shared)]].cumsum(axis=1)
        return self.room[rows, None] * np.exp(-taken)

    def points(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = np.tile(self.base, (len(x), 1))
        shares = -np.expm1(-x[:, : len(self.shared)])
        found[:, self.shared] = (
            self._left(rows, x)[:, :-1] * shares / self.weights[rows][:, self.shared]
        )
        if self.has_nu:
            found[:, -1] = 1 / x[:, -1]
        return found

    def slopes(self, rows: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient in x, from that in the parameters."""
        left, own = (
            self._left(rows, x),
            gradient[:, self.shared] / self.weights[rows][:, self.shared],
        )
        # A larger share leaves less to each later one.
        held = -own * np.diff(left, axis=1)
        found = own * left[:, 1:] - (held.sum(axis=1, keepdims=True) - held.cumsum(axis=1))
        return np.c_[found, -gradient[:, -1] / x[:, -1] ** 2] if self.has_nu else found

    def moved(self, x: np.ndarray, news: float, gap: float) -> np.ndarray:
        """`x` with a + kappa g about `news`, and the persistence about `gap` below 1."""
        each, found = news / max(1, len({"a", "g"} & {*self.names})), x.copy()
        for k, name in enumerate(self.names[: len(self.shared)]):
            found[:, k] = -np.log(gap) if name == "b" else each
        return found
