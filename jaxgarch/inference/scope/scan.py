"""Where ScoPe looks when it is given no points."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from jaxgarch.errors import InputError
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.regions.criterion import Findings
from jaxgarch.inference.regions.search import (
    RegionSearch,
    pieces_note,
    spread_points,
    unsettled_note,
)
from jaxgarch.inference.scope.criterion import ScopeCriterion
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params
from jaxgarch.models.scale import can_profile, rescale
from jaxgarch.models.structure import by_name, hints_of, variance_names
from jaxgarch.notes import Note
from jaxgarch.series.points import admissible
from jaxgarch.wording import either, option

Placement = Callable[[np.ndarray], np.ndarray]


def _sample_variance(fitted: Evaluation) -> float:
    return float(np.mean(fitted.paths.shock**2))


def _table(fitted: Evaluation, columns: Params, count: int) -> np.ndarray:
    p = {**fitted.named, **columns, **dict(fitted.model.fixed)}
    return np.stack([np.broadcast_to(p[name], count) for name in fitted.model.names], axis=-1)


def _family_placement(fitted: Evaluation) -> tuple[int, Placement]:
    model = fitted.model
    size = np.sqrt(_sample_variance(fitted))
    columns = fitted.sample.regressors or {}
    own = model.variance.scan_size
    soft = hints_of(model).soft_floor
    lowest = min(fitted.named[soft], dict(model.bounds).get(soft, (0,))[0]) if soft else 0

    def place(unit: np.ndarray) -> np.ndarray:
        point = dict(model.variance.scan_point(list(unit.T[:own])))
        if soft and lowest < 0:
            point[soft] = 2 * point[soft] - PERSISTENCE_CAP
        for name, u in zip(model.variance_regressors, unit.T[own:], strict=True):
            signed = u if model.variance.parameters[0].lower == 0 else 2 * u - 1
            point[f"variance_{name}"] = signed * np.abs(u) / np.sqrt(np.mean(columns[name] ** 2))
        scaled = rescale(model, {**fitted.named, **point}, size)
        if measure := model.variance._explained:
            scaled = measure.rescale(scaled, np.log(columns[measure.column]).mean())
        return _table(fitted, {name: scaled[name] for name in point}, len(unit))

    return own + len(model.variance_regressors), place


def targeted(fitted: Evaluation, table: np.ndarray) -> np.ndarray:
    """Set omega so that each point's long-run variance is the sample variance."""
    model = fitted.model
    # With a regressor or an asymmetry, the persistence is not the sum of the other parameters.
    rules = [x.weights for x in model.variance.constraints() if x.label == "persistence"] or [{}]
    summed = rules[0] == dict.fromkeys(variance_names(model)[1:], 1.0)
    if not (summed and hints_of(model).targetable) or "omega" in dict(model.fixed):
        raise InputError(
            f"{option('scale', 'target')} is defined for plain GARCH with omega free. "
            f"Use {option('scale', 'profile')}."
        )
    p = by_name(model, table)
    omega = (1 - sum(p[name] for name in variance_names(model)[1:])) * _sample_variance(fitted)
    return _table(fitted, {**p, "omega": omega}, len(table))


def _triangle_placement(fitted: Evaluation) -> tuple[int, Placement]:
    names = variance_names(fitted.model)[1:]

    def place(unit: np.ndarray) -> np.ndarray:
        # Beta quantiles break the stick so that even coordinates give an even triangle.
        left, point = PERSISTENCE_CAP, {}
        for k, name in reversed(list(enumerate(names))):
            point[name] = left * (1 - (1 - unit[:, k]) ** (1 / (k + 1)))
            left = left - point[name]
        return targeted(fitted, _table(fitted, point, len(unit)))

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


def _scale_range(fitted: Evaluation, level: float) -> tuple[float, float]:
    """An interval for the true mean square of residuals whose sample mean square is 1."""
    squares = fitted.counted_residuals**2
    reach = (
        special.ndtri(1 - (1 - level) / 4) * squares.std() / squares.mean() / np.sqrt(len(squares))
    )
    return float(np.exp(-reach)), float(np.exp(reach))


def with_profile(test: ScopeCriterion, level: float) -> ScopeCriterion:
    """The test in which each point stands for its ray, if the model has such rays."""
    if not can_profile(test.model):
        return test
    return replace(test, profile=True, scale_range=_scale_range(evaluation_of(test.fit), level))


def scan(test: ScopeCriterion, scale: str, count: int) -> Findings:
    """Cover the scanned set, refine on the region, and push its ends until they settle."""
    model, fitted = test.model, evaluation_of(test.fit)
    size, place = _triangle_placement(fitted) if scale == "target" else _family_placement(fitted)
    if not size or not set(variance_names(model)) & set(model.free_names):
        raise InputError(
            "Permutations say nothing of the variance's scale, and this model has no other free "
            "variance parameter. To test a constant variance, use "
            + either("jg.homoskedasticity_test.", "jaxgarch fit --diagnose.")
        )

    def describe(table: np.ndarray) -> np.ndarray:
        shapes = [
            by_name(model, table)[name] for name in variance_names(model)[scale == "target" :]
        ]
        return np.stack(list(test.scale_free(table).values()) if test.profile else shapes, axis=-1)

    def track(table: np.ndarray) -> np.ndarray:
        found = np.stack(list(test.quantities(table).values()), axis=-1)
        return np.arcsinh(np.nan_to_num(found))

    def allowed(table: np.ndarray) -> np.ndarray:
        p, valid = by_name(model, table), admissible(model, table, searched=False)
        for name, (low, high) in model.bounds:
            if test.bounds_exactly(name):
                valid &= (p[name] >= low) & (p[name] <= high)
        return valid

    zeros, ones = np.zeros(size), np.ones(size)
    search = RegionSearch(zeros, ones, place, test.judge, track, test.seed, allowed)
    coarse = search.fill(count // 3, zeros, ones)
    faces = spread_points(32 * size, size)
    faces[np.arange(len(faces)), np.arange(len(faces)) % size] = np.arange(len(faces)) // size % 2
    search.test(faces)
    search.surround(
        _locate(fitted.point, place, describe, size), np.eye(size), count // 12, (1e-3, 0.2)
    )
    search.push(16, 4, 2e-3)
    area, pieces = search.measure(count * 2 // 3, coarse)
    settled = search.push(16 * size, 25, 2e-3)

    coordinates, verdicts = search.results()
    notes = pieces_note(pieces) + _edge_notes(search, place, test)
    if not settled:
        notes.append(unsettled_note())
    triangle = "the triangle of stationary models"
    cube = f"the scanned cube, which maps onto {', '.join(test.scale_free(place(ones[None] / 2)))}"
    whole = triangle if scale == "target" else cube
    return Findings(verdicts, tuple(notes), area, whole, coordinates if size == 2 else None)


def _edge_notes(search: RegionSearch, place: Placement, test: ScopeCriterion) -> list[Note]:
    """Name the quantities whose ranges run to the limits of the scan."""
    if not len(search.members) or not np.any(search.touching()):
        return []
    size = len(search.lower)
    corners = test.scale_free(place(np.round(spread_points(256, size))))
    reached = []
    for name, values in test.scale_free(place(search.members)).items():
        low, high = np.nanmin(corners[name]), np.nanmax(corners[name])
        near = 2e-3 * (np.median(np.abs(values)) if "/" in name else high - low)
        if np.nanmin(values) <= low + near:
            reached.append(f"{name} = {low:.3g}")
        if np.nanmax(values) >= high - near or (
            "/" in name and np.nanmax(values) > 1e3 * np.median(np.abs(values))
        ):
            reached.append(f"{name} unbounded" if "/" in name else f"{name} = {high:.3g}")
    where = f" ({', '.join(reached)})" if reached else ""
    return [Note("edge_of_search", f"The region touches the edge of the search{where}.")]
