"""Where ScoPe looks when it is given no points."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.inference.regions.region import Verdicts
from jaxgarch.inference.regions.search import Survey, pieces_note, spread_points
from jaxgarch.inference.scope.criterion import ScopeRanks
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import PERSISTENCE_CAP
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.series.points import admissible

Placement = Callable[[np.ndarray], np.ndarray]


def sample_variance(fit: Fit) -> float:
    return float(np.mean(fit._paths[0] ** 2))


def can_profile(model: Model) -> bool:
    """Whether the family has a direction that ScoPe cannot see, and no fixed value pins it."""
    p = {item.name: 0.5 for item in model._parameters}
    if model.variance.amplify(p, 2.0) is None:
        return False
    moved = model._amplify(p, 2.0)
    return all(moved[name] == p[name] for name, _ in model.fixed)


def _table(fit: Fit, columns: dict[str, Any], count: int) -> np.ndarray:
    p = {**fit._p, **columns, **dict(fit.model.fixed)}
    return np.stack([np.broadcast_to(p[name], count) for name in fit.model.names], axis=-1)


def _family_placement(fit: Fit) -> tuple[int, Placement]:
    model = fit.model
    size = np.sqrt(sample_variance(fit))
    columns = fit._sample.regressors or {}
    own = model.variance.scan_size

    def place(unit: np.ndarray) -> np.ndarray:
        point = dict(model.variance.scan_point(list(unit.T[:own])))
        for name, u in zip(model.variance_regressors, unit.T[own:], strict=True):
            signed = u if model.variance.parameters[0].lower == 0 else 2 * u - 1
            point[f"variance_{name}"] = signed * np.abs(u) / np.sqrt(np.mean(columns[name] ** 2))
        scaled = model._rescale({**fit._p, **point}, size)
        return _table(fit, {name: scaled[name] for name in point}, len(unit))

    return own + len(model.variance_regressors), place


def targeted(fit: Fit, table: np.ndarray) -> np.ndarray:
    """Set omega so that each point's long-run variance is the sample variance."""
    model = fit.model
    if (
        type(model.variance) is not GARCH
        or model.variance_regressors
        or "omega" in dict(model.fixed)
    ):
        raise InputError(
            "scale='target' is defined for plain GARCH with omega free. Use scale='profile'."
        )
    p = model._named(table)
    omega = (1 - sum(p[name] for name in model._variance_names[1:])) * sample_variance(fit)
    return _table(fit, {**p, "omega": omega}, len(table))


def _triangle_placement(fit: Fit) -> tuple[int, Placement]:
    names = fit.model._variance_names[1:]

    def place(unit: np.ndarray) -> np.ndarray:
        # Beta quantiles break the stick so that even coordinates give an even triangle.
        left, point = PERSISTENCE_CAP, {}
        for k, name in reversed(list(enumerate(names))):
            point[name] = left * (1 - (1 - unit[:, k]) ** (1 / (k + 1)))
            left = left - point[name]
        return targeted(fit, _table(fit, point, len(unit)))

    return len(names), place


def _locate(estimate: np.ndarray, place: Placement, describe: Placement, size: int) -> np.ndarray:
    """The coordinates whose point is most like the estimate, by a shrinking search."""
    best, offsets = np.full(size, 0.5), spread_points(64 * size, size) - 0.5
    typical = np.median(np.abs(describe(place(0.5 + offsets))), axis=0) + 1e-300
    goal = np.arcsinh(describe(estimate[None]) / typical)
    for radius in 0.75 ** np.arange(40):
        tried = np.vstack([best, np.clip(best + radius * offsets, 0, 1)])
        gaps = np.nan_to_num((np.arcsinh(describe(place(tried)) / typical) - goal) ** 2)
        best = tried[np.argmin(gaps.sum(axis=1))]
    return best


def scale_range(fit: Fit, level: float) -> tuple[float, float]:
    """An interval for the true mean square of residuals whose sample mean square is 1."""
    squares = fit._counted_residuals**2
    reach = (
        special.ndtri(1 - (1 - level) / 4) * squares.std() / squares.mean() / np.sqrt(len(squares))
    )
    return float(np.exp(-reach)), float(np.exp(reach))


def scan(
    test: ScopeRanks, fit: Fit, scale: str, level: float, count: int
) -> tuple[ScopeRanks, Verdicts, list[str], dict[str, Any]]:
    """Cover the scanned set, refine on the region, and push its ends until they settle."""
    model = test.model
    size, place = _triangle_placement(fit) if scale == "target" else _family_placement(fit)
    if not size or not set(model._variance_names) & set(model.free_names):
        raise InputError(
            "ScoPe cannot see the variance's scale, and this model has no other free variance "
            "parameter. To test a constant variance, use jg.homoskedasticity_test."
        )
    if scale == "profile" and can_profile(model):
        test = replace(test, profile=True, scale_range=scale_range(fit, level))

    def describe(table: np.ndarray) -> np.ndarray:
        shapes = [model._named(table)[name] for name in model._variance_names[scale == "target" :]]
        return np.stack(list(test.scale_free(table).values()) if test.profile else shapes, axis=-1)

    def track(table: np.ndarray) -> np.ndarray:
        found = np.stack(list(test.quantities(table).values()), axis=-1)
        return np.arcsinh(np.nan_to_num(found))

    def allowed(table: np.ndarray) -> np.ndarray:
        p, valid = model._named(table), admissible(model, table, searched=False)
        for name, (low, high) in model.bounds:
            if test.bounds_exactly(name):
                valid &= (p[name] >= low) & (p[name] <= high)
        return valid

    zeros, ones = np.zeros(size), np.ones(size)
    survey = Survey(zeros, ones, place, test.judge, track, test.seed, allowed)
    coarse = survey.fill(count // 3, zeros, ones)
    faces = spread_points(32 * size, size)
    faces[np.arange(len(faces)), np.arange(len(faces)) % size] = np.arange(len(faces)) // size % 2
    survey.test(faces)
    survey.surround(
        _locate(fit._point, place, describe, size), np.eye(size), count // 12, (1e-3, 0.2)
    )
    survey.push(16, 4, 2e-3)
    area, pieces = survey.measure(count * 2 // 3, coarse)
    settled = survey.push(16 * size, 25, 2e-3)

    coordinates, verdicts = survey.results()
    notes = pieces_note(pieces) + _edge_notes(survey, place, test)
    if not settled:
        notes.append(
            "The intervals' ends were still moving when the search stopped. Raise resolution."
        )
    triangle = "the triangle of stationary models"
    cube = f"the scanned cube, which maps onto {', '.join(test.scale_free(place(ones[None] / 2)))}"
    fields = {"relative_area": area, "relative_to": triangle if scale == "target" else cube}
    return (
        test,
        verdicts,
        notes,
        {**fields, "_searched": True, "_plane": coordinates if size == 2 else None},
    )


def _edge_notes(survey: Survey, place: Placement, test: ScopeRanks) -> list[str]:
    """Name the quantities whose ranges run to the limits of the scan."""
    if not len(survey.members) or not np.any(survey.touching()):
        return []
    size = len(survey.lower)
    corners = test.scale_free(place(np.round(spread_points(256, size))))
    reached = []
    for name, values in test.scale_free(place(survey.members)).items():
        low, high = np.nanmin(corners[name]), np.nanmax(corners[name])
        near = 2e-3 * (np.median(np.abs(values)) if "/" in name else high - low)
        if np.nanmin(values) <= low + near:
            reached.append(f"{name} = {low:.3g}")
        if np.nanmax(values) >= high - near or (
            "/" in name and np.nanmax(values) > 1e3 * np.median(np.abs(values))
        ):
            reached.append(f"{name} unbounded" if "/" in name else f"{name} = {high:.3g}")
    where = f" ({', '.join(reached)})" if reached else ""
    return [f"The region touches the edge of the search{where}."]
