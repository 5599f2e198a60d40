"""The asymptotic confidence ellipsoid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from jaxgarch.engine.context import running
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError
from jaxgarch.fitting.covariance import check_kind
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.inference.regions.criterion import Criterion, Findings, Promise, Verdicts
from jaxgarch.inference.regions.geometry import matrix_root, squared_distances
from jaxgarch.inference.regions.region import Region, region_from
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.limits import check_probability
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.points import Grid, PointsLike, admissible, grid_points

_POINTS = 4096


@dataclass(frozen=True, eq=False)
class Ellipse(Criterion):
    """Points within a squared distance `radius` of `centre`. A zero variance holds a parameter."""

    labels: tuple[str, ...]
    centre: np.ndarray
    cov: np.ndarray
    radius: float
    model: Model | None

    is_ellipsoid: ClassVar[bool] = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @property
    def tested_model(self) -> Model | None:
        return self.model

    def identity(self) -> Identity:
        fields = {
            "labels": self.labels,
            "centre": self.centre,
            "cov": self.cov,
            "radius": self.radius,
            "model": self.model,
        }
        return identity("Ellipse", fields)

    def judge(self, table: np.ndarray) -> Verdicts:
        distance = squared_distances(table - self.centre, self.cov)
        return {"params": table, "inside": distance <= self.radius, "distance": distance}

    def flat_points(self, names: list[str]) -> np.ndarray:
        flat = np.isin(self.labels, names)
        pull = np.linalg.pinv(self.cov[np.ix_(flat, flat)]) @ self.centre[flat]
        return np.where(flat, 0.0, self.centre - self.cov[:, flat] @ pull)[None]

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        return self.centre, self.cov


def elliptical_region(
    test: Ellipse, points: PointsLike | None, notes: Sequence[Note], promise: Promise
) -> Region:
    if points is not None:
        return region_from(test, Findings(test.judge(test.checked(points)), tuple(notes)), promise)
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
                Note(
                    "ellipsoid_unreliable",
                    "The ellipsoid crosses the edge of the parameter space and is cut there, a "
                    "sign that the normal approximation is poor.",
                ),
            ]
        table = table[valid]
    ball = np.pi ** (size / 2) / special.gamma(size / 2 + 1) / 2**size
    area = ball * abs(np.linalg.det(root[moving] / np.sqrt(np.diag(test.cov))[moving, None]))
    findings = Findings(test.judge(table), tuple(notes), float(area), "the box that encloses it")
    return region_from(test, findings, promise)


def _persistence_terms(model: Model | None) -> list[list[str]]:
    return [] if model is None else [list(rule.weights) for rule in model.variance.constraints()]


def ellipsoid(
    fit: Fit,
    *,
    level: float = 0.9,
    points: PointsLike | None = None,
    grid: Grid | None = None,
    kind: str = "sandwich",
) -> Region:
    """The asymptotic confidence ellipsoid for all the free parameters.

    Args:
        points, grid: Where to evaluate it, as in `scope`. By default it chooses its own points.
        kind: The covariance, as in `Fit.cov`.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> print(jg.ellipsoid(fit).contains(fit.params))
        True
    """
    fit, level = check_fit(fit), check_probability("level", level)
    check_kind(fit.model, kind)
    cov, replaced = evaluation_of(fit).full_covariance(kind)
    if not np.isfinite(cov).all() or not cov.any():
        raise InputError(
            "This fit has no covariance matrix, so it has no ellipsoid. "
            "jg.scope and jg.lr_region need none."
        )
    notes = (
        [
            Note(
                "ellipsoid_unreliable",
                "The estimate is on a bound, where the ellipsoid's theory does not apply.",
            )
        ]
        if fit.at_bound
        else []
    )
    notes += cautions_of(fit)
    if replaced:
        notes.append(
            Note(
                "ellipsoid_unreliable",
                f"The {kind} covariance does not exist here, so an outer-product form stands in "
                "for it.",
            )
        )
    radius = float(special.chdtri(len(fit.model.free_names), 1 - level))
    points = points if grid is None else grid_points(fit.model.names, grid, fit.params.to_numpy())
    assumption = (
        "in large samples, for a true value off the bounds and scores with finite variance."
    )
    promise = Promise("asymptotic ellipsoid", level, "approximate", assumption)
    test = Ellipse(fit.model.names, fit.params.to_numpy(), cov, radius, fit.model)
    with running():
        return elliptical_region(test, points, notes, promise)
