"""The second stage: the correlation parameters of a batch of panels of residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.kernels.correlation.paths import Dynamics
from jaxgarch.kernels.correlation.recursion import NAMES, Products, presample_under
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.multivariate.estimation.likelihoods import PairLikelihood, Residuals, WholeLikelihood
from jaxgarch.multivariate.estimation.search import BoxCoordinates, LocalMaximum, Objective, ascend
from jaxgarch.multivariate.estimation.targets import asymmetry_weight, targets_for
from jaxgarch.multivariate.spec import DCCSpec

# Each is (a, 1 - a - b). The search sets out from the best of the first.
_STARTS = ((0.03, 0.7), (0.05, 0.1), (0.005, 0.03), (0.02, 0.02), (0.004, 0.004))
# Where correlations barely move, each length of memory can have its own maximum.
_RESTARTS = ((0.03, 0.9), (0.02, 0.2), (0.01, 0.04), (0.004, 0.004))
_CLEAR_GAIN, _FIRST_NU = 15.0, 8.0
# If the pairs gain this much, a pass of the full likelihood need not confirm it.
_PLAIN_GAIN = 100.0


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
        found = local_maxima(spec, Residuals(residuals, length, targets), space, rows)
        points[rows], status[rows] = space.points(rows, found.x), found.status
    if "b" in spec.free_names:
        # With no news to remember, every b gives the same correlations.
        points[(points[:, 0] == 0) & (points[:, 2] == 0), 1] = 0.0
    return Correlations(dynamics_at(spec, points, targets), status)
