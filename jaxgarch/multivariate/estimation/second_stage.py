"""The second stage: the correlation parameters of a batch of panels of residuals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current, using
from jaxgarch.engine.launch import capacity, close_capacity, launch, padded, slots
from jaxgarch.kernels.backend import CPU_LANES
from jaxgarch.kernels.correlation.likelihood import SEGMENTS, Trial, pair_kernel, whole_kernel
from jaxgarch.kernels.correlation.paths import Dynamics
from jaxgarch.kernels.correlation.recursion import NAMES, Products, presample_under
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.multivariate.estimation.search import BoxCoordinates, LocalMaximum, Objective, ascend
from jaxgarch.multivariate.estimation.targets import asymmetry_weight, pairs_of, targets_for
from jaxgarch.multivariate.spec import DCCSpec

# Each is (a, 1 - a - b). The search sets out from the best of the first.
_STARTS = ((0.03, 0.7), (0.05, 0.1), (0.005, 0.03), (0.02, 0.02), (0.004, 0.004))
# Where correlations barely move, each length of memory can have its own maximum.
_RESTARTS = ((0.03, 0.9), (0.02, 0.2), (0.01, 0.04), (0.004, 0.004))
_CLEAR_GAIN, _FIRST_NU = 15.0, 8.0
# If the pairs gain this much, a pass of the full likelihood need not confirm it.
_PLAIN_GAIN = 100.0
# One large panel's time is cut into parts, for the threads to share.
_PARTS, _FEWEST_IN_PARTS = 4, 16


class Residuals(NamedTuple):
    """Residuals (panels, periods, assets), of which the first `length` are fitted."""

    values: np.ndarray
    length: np.ndarray
    targets: Products


def _trial(spec: DCCSpec, targets: Products, length: np.ndarray) -> Trial:
    """All but its points."""
    presample = np.full(length.shape, presample_under(spec.convention, searching=True))
    stop = length.astype(np.int32)
    return Trial(None, targets, presample, np.minimum(stop, spec.model.hold_back), stop)


def at_once(bytes_each: int, count: int) -> int:
    """How many of these large items a kernel takes. A CPU does best with one in its cache."""
    if not current().target.wide:
        return 1
    return min(slots(bytes_each, 1024), 2 ** (count - 1).bit_length())


def _on_threads(task: Callable[[np.ndarray], Outputs], items: np.ndarray, size: int) -> np.ndarray:
    """One pass of a search, which is too brief to send to a cluster or to keep in a checkpoint."""
    with using(replace(current(), executor=None, checkpoint=None, progress=False)):
        return map_chunks(task, items, size=size, unit="passes", least=size)["found"]


class PairLikelihood:
    """The composite likelihood: the mean over the pairs, times half the number of assets.

    It maps the panels' numbers and their points to values, each followed by its gradient.
    """

    def __init__(self, spec: DCCSpec, panels: Residuals) -> None:
        count, periods, assets = panels.values.shape
        pairs = np.concatenate([pairs_of(target) for target in panels.targets.whole], axis=1)
        each = pairs.shape[1] // count
        self.form, self.count, self.weight = spec.form, count, assets / 2 / each
        # The last group is filled up with its last pair.
        self.used = count * each
        lanes = np.minimum(np.arange(self.used + -self.used % CPU_LANES), self.used - 1)
        lanes = lanes.reshape(-1, CPU_LANES)
        self.owner, (i, j) = lanes // each, pairs[:, lanes]
        targets = jax.tree.map(
            lambda x: np.stack([x[self.owner, a, b] for a, b in ((i, i), (j, j), (i, j))], axis=1),
            panels.targets,
        )
        self.trial = _trial(spec, targets, panels.length[self.owner])
        shape = (len(lanes), capacity(periods, 1024), CPU_LANES)
        self.sides = [padded(np.zeros((0, 0, 0)), shape) for _ in range(2)]
        for side, columns in zip(self.sides, (i, j), strict=True):
            for group, owners, chosen in zip(side, self.owner, columns, strict=True):
                group[:periods] = panels.values[owners, :, chosen].T

    def __call__(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.tile(points[0], (self.count, 1))
        table[rows] = points
        items = (self.trial._replace(point=table[self.owner].mT), *self.sides)
        groups = np.flatnonzero(np.isin(self.owner, rows).any(axis=1))
        size = at_once(4 * self.sides[0][0].nbytes, len(self.owner))

        def task(chosen: np.ndarray) -> Outputs:
            # A slice is read in place.
            span = rows_of(items, slice(chosen[0], chosen[-1] + 1))
            found = np.asarray(launch(pair_kernel, self.form, span, size=size))
            return {"found": found[chosen - chosen[0]]}

        found = np.zeros((len(self.owner), CPU_LANES, 1 + len(NAMES)))
        found[groups] = _on_threads(task, groups, size).mT
        by_panel = found.reshape(self.owner.size, -1)[: self.used].reshape(
            self.count, -1, found.shape[2]
        )
        return self.weight * by_panel[rows].sum(axis=1)


class WholeLikelihood:
    """The full likelihood, called as `PairLikelihood` is."""

    def __init__(self, spec: DCCSpec, panels: Residuals) -> None:
        count, periods, assets = panels.values.shape
        self.form, self.trial = spec.form, _trial(spec, panels.targets, panels.length)
        self.residuals = padded(panels.values, (count, close_capacity(periods), assets))
        self.size = at_once(4 * self.residuals[0].nbytes + 256 * SEGMENTS * assets**2, count)
        shared = count == 1 and assets >= _FEWEST_IN_PARTS and not current().target.wide
        self.parts = _PARTS if shared else 1

    def __call__(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        def task(numbers: np.ndarray) -> Outputs:
            chosen, part = np.divmod(numbers, self.parts)
            trial, residuals = rows_of((self.trial, self.residuals), rows[chosen])
            items = (trial._replace(point=points[chosen]), residuals, part)
            static = (self.form, self.parts)
            found = launch(whole_kernel, static, items, size=self.size, serial=True)
            return {"found": np.asarray(found)}

        found = _on_threads(task, np.arange(len(rows) * self.parts), self.size)
        return np.reshape(found, (len(rows), self.parts, -1)).sum(axis=1)


class Correlations(NamedTuple):
    """A row for each panel. `status` indexes `STATUS_NAMES`."""

    dynamics: Dynamics
    status: np.ndarray


def targets_of_panels(
    spec: DCCSpec, residuals: np.ndarray, length: np.ndarray
) -> tuple[Products, np.ndarray]:
    """Each panel's targets, and whether it has any. Those that have none get the identity."""
    first, eye = spec.model.hold_back, np.eye(residuals.shape[2])
    found = [targets_for(spec, z[first:n]) for z, n in zip(residuals, length, strict=True)]
    filled = [targets or Products(eye, eye / 2) for targets in found]
    sound = np.array([targets is not None for targets in found])
    return jax.tree.map(lambda *each: np.stack(each), *filled), sound


def dynamics_at(spec: DCCSpec, points: np.ndarray, targets: Products) -> Dynamics:
    return Dynamics(points, targets, np.full(len(points), presample_under(spec.convention)))


def _in_space(
    space: BoxCoordinates, likelihood: Callable[..., np.ndarray], rows: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found = likelihood(rows, space.points(rows, x))
    return found[:, 0], space.slopes(rows, x, found[:, 1:])


def _gain(
    objective: Objective, space: BoxCoordinates, rows: np.ndarray, found: LocalMaximum
) -> np.ndarray:
    """In log-likelihood, over constant correlations."""
    return found.value - objective(rows, space.moved(found.x, 0.0, 1.0))[0]


def _restarted(
    objective: Objective,
    space: BoxCoordinates,
    rows: np.ndarray,
    found: LocalMaximum,
    gain: np.ndarray,
) -> LocalMaximum:
    """Search again in the panels that gain little."""
    weak = np.flatnonzero((gain < _CLEAR_GAIN) | (found.status != CONVERGED))
    for start in _RESTARTS if len(weak) and "b" in space.names else ():
        other = ascend(objective, space.box, rows[weak], space.moved(found.x[weak], *start))
        margin = np.where(found.status[weak] == CONVERGED, 1e-6, -1e-6)
        better = (other.status == CONVERGED) & ~(other.value < found.value[weak] + margin)
        for kept, new in zip(found, other, strict=True):
            kept[weak[better]] = new[better]
    return found


def local_maxima(
    spec: DCCSpec, panels: Residuals, space: BoxCoordinates, rows: np.ndarray
) -> LocalMaximum:
    """The pairs find the right hill cheaply, even where the full likelihood then climbs it."""
    objective = partial(_in_space, space, PairLikelihood(spec, panels))
    blank = np.full((len(rows), len(space.names)), 1 / _FIRST_NU)
    starts = np.unique([space.moved(blank, *start) for start in _STARTS], axis=0)
    values = np.nan_to_num([objective(rows, x)[0] for x in starts], nan=-np.inf)
    found = ascend(objective, space.box, rows, starts[values.argmax(axis=0), 0])
    gain = _gain(objective, space, rows, found)
    if spec.method == "full" and panels.values.shape[2] > 2:
        objective = partial(_in_space, space, WholeLikelihood(spec, panels))
        found = ascend(objective, space.box, rows, found.x)
        if len(unsure := np.flatnonzero(gain < _PLAIN_GAIN)):
            gain[unsure] = _gain(objective, space, rows[unsure], rows_of(found, unsure))
    return _restarted(objective, space, rows, found, gain)


@np.errstate(all="ignore")
def estimate(spec: DCCSpec, residuals: np.ndarray, length: np.ndarray) -> Correlations:
    """Fit the first `length` periods of each panel of residuals (panels, periods, assets)."""
    targets, sound = targets_of_panels(spec, residuals, length)
    kappa = [asymmetry_weight(spec, Products(*own)) for own in zip(*targets, strict=True)]
    space = BoxCoordinates(spec, np.array(kappa))
    rows = np.flatnonzero(sound & (space.room > 0))
    points, status = np.full((len(length), len(NAMES)), np.nan), np.full(len(length), NOT_FINITE)
    points[rows], status[rows] = space.base, CONVERGED
    if spec.free_names and len(rows):
        found = local_maxima(
            spec, Residuals(residuals[:, : length.max()], length, targets), space, rows
        )
        points[rows], status[rows] = space.points(rows, found.x), found.status
    if "b" in spec.free_names:
        # With no news to remember, every b gives the same correlations.
        points[(points[:, 0] == 0) & (points[:, 2] == 0), 1] = 0.0
    return Correlations(dynamics_at(spec, points, targets), status)
