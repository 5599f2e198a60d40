"""A study's cells: each combination of a truth, a noise and a fitted model."""

import math
from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_STUDY_CELLS, check_limit, scalar
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, start_values
from jaxgarch.series.points import Grid, admissible, as_points, grid_points
from jaxgarch.series.sample import check_model
from jaxgarch.studies.noise import StudyNoise, names_a_law, noise_of
from jaxgarch.studies.truths import ModelTruth, Truth, truth_of

FACTORS = ("truth", "noise", "fit_model")
_VANISHING = ("mu", "ar", "har", "ma", "alpha", "beta", "gamma")


class Cell(NamedTuple):
    """`true_point` is in the fitted model, and `stated` holds the caller's pseudo-true values."""

    labels: dict[str, Hashable]
    truth: Truth
    noise: StudyNoise
    model: Model
    true_point: np.ndarray
    stated: dict[str, float]
    nulls: np.ndarray
    points: np.ndarray

    def __str__(self) -> str:
        return ", ".join(f"{factor} {label!r}" for factor, label in self.labels.items())


def point_by_names(truth: Truth, fitted: Model) -> np.ndarray:
    """The truth's parameters of the same names, and zero for absent terms, whatever they mean.

    Checkpoints know a study by this point, and those from before format 3 took it to be true.
    """
    if not isinstance(truth, ModelTruth):
        return np.full(len(fitted.names), np.nan)
    known = {name: 0.0 for name in fitted.names if name.startswith(_VANISHING)}
    known |= {"skew": start_values(fitted).get("skew", 0.0)}
    known |= by_name(truth.model, truth.params) | dict(fitted.fixed)
    return np.array([known.get(name, np.nan) for name in fitted.names], float)


def _levels(given: Any, factor: str) -> list[tuple[dict[str, Hashable], Any, str]]:
    """Each level's label, its value and how messages name it."""
    if not isinstance(given, Mapping) or (factor == "noise" and names_a_law(given)):
        return [({}, given, "the truth" if factor == "truth" else factor)]
    if not given:
        raise InputError(f"The factor {factor} is empty. Map at least one label to a choice.")
    return [({factor: label}, x, f"the {factor} {label!r}") for label, x in given.items()]


def _stated_values(given: Any, labels: list[Hashable], every: set[Hashable]) -> dict[str, float]:
    """Values under a label apply to the cells that have it, and override those above them."""
    if not isinstance(given, Mapping):
        raise InputError("pseudo_true must map parameters to values, or labels to such mappings.")
    values, inner = {}, dict[str, float]()
    for key, x in given.items():
        if isinstance(x, Mapping) and key not in every:
            raise InputError(f"pseudo_true has the label {key!r}, which no factor has.")
        if isinstance(x, Mapping):
            inner |= _stated_values(x, labels, every) if key in labels else {}
        elif isinstance(value := scalar(x), int | float) and math.isfinite(value):
            values[key] = float(value)
        else:
            raise InputError(f"pseudo_true gives {key} as {x!r}, which is not a finite number.")
    return values | inner


def _tables(
    model: Model, centre: np.ndarray, null: Any, points: Any, grid: Grid | None
) -> Iterator[np.ndarray]:
    """The false points, then those for areas. Parameters that they leave out are at `centre`."""
    known = {name: x for name, x in by_name(model, centre).items() if np.isfinite(x)}
    if isinstance(null, Mapping):
        yield as_points(model, {**known, **null}, "null")
    elif isinstance(null, list) and null and all(isinstance(x, Mapping) for x in null):
        yield np.vstack([as_points(model, known | x, f"null[{k}]") for k, x in enumerate(null)])
    else:
        yield centre[None][:0] if null is None else as_points(model, null, "null")
    if grid is None:
        yield centre[None][:0] if points is None else as_points(model, points, "points")
        return
    table = grid_points(model.names, grid, centre)
    if not (kept := admissible(model, table, searched=True)).any():
        raise InputError(
            "No point of the grid is in the parameter space. A parameter with no true value needs "
            "an axis of its own."
        )
    yield table[kept]


def cells_of(
    factors: tuple[Any, Any, Any], sizes: int, pseudo_true: Any, *tested: Any
) -> list[Cell]:
    """`factors` follow `FACTORS`, and `tested` are the study's null, points and grid."""
    levels = [_levels(given, factor) for given, factor in zip(factors, FACTORS, strict=True)]
    count = sizes * math.prod(map(len, levels))
    check_limit(f"The design has {count:,} cells", count, MAX_STUDY_CELLS, "Split it.")
    truths = [(label, truth_of(x, what)) for label, x, what in levels[0]]
    noises = [(label, noise_of(x, what[0].upper() + what[1:])) for label, x, what in levels[1]]
    every = {x for own in levels for label, _, _ in own for x in label.values()}
    cells = []
    for (a, truth), (b, noise), (c, given, _) in product(truths, noises, levels[2]):
        own = truth.model if isinstance(truth, ModelTruth) and given is None else given
        model, noise, labels = check_model(own), noise or truth.noise, {**a, **b, **c}
        stated = _stated_values(pseudo_true or {}, list(labels.values()), every)
        known = truth.values_in(model, noise) | stated | dict(model.fixed)
        point = np.array([known.get(name, np.nan) for name in model.names])
        centre = np.where(np.isnan(point), point_by_names(truth, model), point)
        nulls, points = _tables(model, centre, *tested)
        cells.append(Cell(labels, truth, noise, model, point, stated, nulls, points))
    return cells
