"""The second stage: the correlation parameters of a batch of panels of residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.kernels.correlation.paths import Dynamics
from jaxgarch.kernels.correlation.recursion import NAMES, Products, presample_under
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.multivariate.likelihoods import PairLikelihood, Residuals, WholeLikelihood
from jaxgarch.multivariate.recipe import Recipe
from jaxgarch.multivariate.search import Summit, ascend
from jaxgarch.multivariate.space import Space
from jaxgarch.multivariate.targets import asymmetry_weight, targets_for

# (a, 1 - a - b). Where correlations move little, each length of memory can have its own maximum.
_STARTS = (
    (0.03, 0.7),
    (0.01, 0.15),
    (0.06, 0.08),
    (0.004, 0.03),
    (0.025, 0.02),
    (0.002, 0.004),
    (0.012, 0.004),
)
_FIRST_NU = 8.0


class Correlations(NamedTuple):
    """A row for each panel. `status` indexes `STATUS_NAMES`."""

    dynamics: Dynamics
    status: np.ndarray


def targets_of_panels(
    recipe: Recipe, residuals: np.ndarray, length: np.ndarray
) -> tuple[Products, np.ndarray]:
    """Each panel's targets, and whether it has any. Those that have none get the identity."""
    first, eye = recipe.model.hold_back, np.eye(residuals.shape[2])
    found = [targets_for(recipe, z[first:n]) for z, n in zip(residuals, length, strict=True)]
    filled = [targets or Products(eye, eye / 2) for targets in found]
    sound = np.array([targets is not None for targets in found])
    return jax.tree.map(lambda *each: np.stack(each), *filled), sound


def dynamics_at(recipe: Recipe, points: np.ndarray, targets: Products) -> Dynamics:
    return Dynamics(points, targets, np.full(len(points), presample_under(recipe.convention)))


def _in_space(
    space: Space, likelihood: Callable[..., np.ndarray], rows: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found = likelihood(rows, space.points(rows, x))
    return found[:, 0], space.slopes(rows, x, found[:, 1:])


def _summits(recipe: Recipe, panels: Residuals, space: Space, rows: np.ndarray) -> Summit:
    """The pairs find the right hill cheaply, even where the full likelihood then climbs it."""
    pairs = partial(_in_space, space, PairLikelihood(recipe, panels))
    starts = np.unique([space.start(*start, _FIRST_NU) for start in _STARTS], axis=0)
    values = np.array([pairs(rows, np.tile(x, (len(rows), 1)))[0] for x in starts])
    found = ascend(pairs, space.box, rows, starts[np.nan_to_num(values, nan=-np.inf).argmax(axis=0)])
    if recipe.method == "composite" or panels.values.shape[2] == 2:
        return found
    whole = partial(_in_space, space, WholeLikelihood(recipe, panels))
    return ascend(whole, space.box, rows, found.x)


@np.errstate(all="ignore")
def estimate(recipe: Recipe, residuals: np.ndarray, length: np.ndarray) -> Correlations:
    """Fit the first `length` periods of each panel of residuals (panels, periods, assets)."""
    targets, sound = targets_of_panels(recipe, residuals, length)
    kappa = [asymmetry_weight(recipe, Products(*own)) for own in zip(*targets, strict=True)]
    space = Space(recipe, np.array(kappa))
    rows = np.flatnonzero(sound & (space.room > 0))
    points, status = np.full((len(length), len(NAMES)), np.nan), np.full(len(length), NOT_FINITE)
    points[rows], status[rows] = space.base, CONVERGED
    if recipe.free_names and len(rows):
        found = _summits(recipe, Residuals(residuals, length, targets), space, rows)
        points[rows], status[rows] = space.points(rows, found.x), found.status
    if "b" in recipe.free_names:
        # With no news to remember, every b gives the same correlations.
        points[(points[:, 0] == 0) & (points[:, 2] == 0), 1] = 0.0
    return Correlations(dynamics_at(recipe, points, targets), status)
