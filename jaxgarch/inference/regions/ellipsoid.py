"""The asymptotic confidence ellipsoid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.fitting.covariance import check_kind, usable_covariances
from jaxgarch.fitting.fit_result import Fit, check_fit
from jaxgarch.inference.regions.region import Criterion, Region, Verdicts, region_from
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.limits import check_probability
from jaxgarch.models.model import Model
from jaxgarch.series.points import admissible, grid_points

_POINTS = 4096


def squared_distances(offsets: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Mahalanobis distances of offsets (..., points, size) under covariances (..., size, size)."""
    with np.errstate(all="ignore"):
        unit = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]
        unit = np.where(unit == 0, 1e-150, unit)
        correlation = np.nan_to_num(cov / unit / unit.swapaxes(-1, -2)) + 1e-13 * np.eye(
            cov.shape[-1]
        )
        scaled = offsets / unit
        return np.sum(scaled @ np.linalg.inv(correlation) * scaled, axis=-1)


def matrix_root(cov: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(cov))
    safe = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    return unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def full_covariance(fit: Fit, kind: str = "sandwich") -> tuple[np.ndarray, bool]:
    """The covariance over all parameters, ignoring bounds, and whether another kind stood in."""
    model = fit.model
    full = np.zeros((len(model.names),) * 2)
    if not model.free_names:
        return full, False
    found, replaced = usable_covariances(model, fit._information, kind)
    free = np.isin(model.names, model.free_names)
    full[np.ix_(free, free)] = found[0]
    return full, bool(replaced[0])


@dataclass(frozen=True, eq=False)
class Ellipse(Criterion):
    """Points within a squared distance `radius` of `centre`. A zero variance holds a parameter."""

    labels: tuple[str, ...]
    centre: np.ndarray
    cov: np.ndarray
    radius: float
    model: Model | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def judge(self, table: np.ndarray) -> Verdicts:
        distance = squared_distances(table - self.centre, self.cov)
        return {"params": table, "inside": distance <= self.radius, "distance": distance}

    def reference(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.centre, self.cov


def elliptical_region(test: Ellipse, points: Any, notes: list[str], **fields: Any) -> Region:
    if points is not None:
        return region_from(test, test.judge(test.checked(points)), notes, **fields)
    moving = np.diag(test.cov) > 0
    size, reach = int(moving.sum()), np.sqrt(test.radius) * (1 - 1e-9)
    root = np.zeros((len(moving), size))
    root[moving] = matrix_root(test.cov[np.ix_(moving, moving)])
    # The surface, a shell outside it, the interior, and the extreme point of each parameter.
    directions = special.ndtri(spread_points(_POINTS, size + 1))
    radii = np.where(
        directions[:, -1:] > 0, 1.0, 1.25 * np.linspace(0, 1, _POINTS)[:, None] ** (1 / size)
    )
    sums = [
        root[np.isin(test.names, group)].sum(axis=0) for group in _persistence_terms(test.model)
    ]
    axes = np.vstack([root[moving], *sums])
    directions = np.vstack([directions[:, :-1], axes, -axes])
    radii = np.vstack([radii, np.ones((2 * len(axes), 1))])
    steps = (
        reach
        * radii
        * directions
        / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    )
    table = np.vstack([test.centre, test.centre + steps @ root.T])
    if test.model is not None:
        valid = admissible(test.model, table, searched=False)
        if not valid[test.judge(table)["inside"]].all():
            notes = [
                *notes,
                "The ellipsoid crosses the edge of the parameter space and is cut there, a sign "
                "that the normal approximation is poor.",
            ]
        table = table[valid]
    ball = np.pi ** (size / 2) / special.gamma(size / 2 + 1) / 2**size
    area = ball * abs(np.linalg.det(root[moving] / np.sqrt(np.diag(test.cov))[moving, None]))
    return region_from(
        test,
        test.judge(table),
        notes,
        relative_area=float(area),
        relative_to="the box that encloses it",
        _searched=True,
        **fields,
    )


def _persistence_terms(model: Model | None) -> list[list[str]]:
    return [] if model is None else [list(rule.weights) for rule in model.variance.constraints()]


def ellipsoid(
    fit: Fit, *, level: float = 0.9, points: Any = None, grid: Any = None, kind: str = "sandwich"
) -> Region:
    """The asymptotic confidence ellipsoid for all the free parameters.

    Args:
        points, grid: Where to evaluate it, as in `scope`. By default it chooses its own points.
        kind: The covariance, as in `Fit.cov`.
    """
    fit, level = check_fit(fit), check_probability("level", level)
    check_kind(fit.model, kind)
    cov, replaced = full_covariance(fit, kind)
    if not np.isfinite(cov).all() or not cov.any():
        raise InputError(
            "This fit has no covariance matrix, so it has no ellipsoid. "
            "jg.scope and jg.lr_region need none."
        )
    notes = (
        ["The estimate is on a bound, where the ellipsoid's theory does not apply."]
        if fit.at_bound
        else []
    )
    if replaced:
        notes.append(
            f"The {kind} covariance does not exist here, so an outer-product form stands in for it."
        )
    radius = float(special.chdtri(len(fit.model.free_names), 1 - level))
    points = points if grid is None else grid_points(fit.model.names, grid, fit._point)
    with running():
        return elliptical_region(
            Ellipse(fit.model.names, fit._point, cov, radius, fit.model),
            points,
            notes,
            method="asymptotic ellipsoid",
            level=level,
            guarantee="approximate",
            assumption=(
                "in large samples, for a true value off the bounds and scores with finite variance."
            ),
        )
