"""The free variance parameters of series of one length, in units that give each a variance of 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgarch.engine.launch import join
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.kernels.solver.space import binding_constraints
from jaxgarch.models.model import Model, given_range, parameters_of
from jaxgarch.models.parameter import Constraint, Parameter
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.scale import keeps_units, moves_with_scale, rescale
from jaxgarch.models.structure import (
    by_name,
    free_variance_names,
    hints_of,
    stacked,
    variance_columns,
)


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


def _own_range(model: Model, item: Parameter, size: float) -> tuple[float, float]:
    low, high = (
        default * size**item.units if given is None else given
        for default, given in zip(item.box, given_range(model, item), strict=True)
    )
    return min(low, high), max(low, high)


@cached_by_revision
def _implied_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """The range that the linear constraints leave to each parameter that they involve."""
    from scipy.optimize import linprog

    rules = binding_constraints(model)
    items = [x for x in parameters_of(model) if any(x.name in rule.weights for rule in rules)]
    items = [item for item in items if item.name in model.free_names]
    weights = np.array([[rule.weights.get(item.name, 0.0) for item in items] for rule in rules])
    ends = np.array([rule.upper for rule in rules] + [-rule.lower for rule in rules])
    bounds, finite = [_own_range(model, item, 1.0) for item in items], np.isfinite(ends)

    def least(direction: np.ndarray) -> float:
        found = linprog(direction, np.r_[weights, -weights][finite], ends[finite], bounds=bounds)
        return found.fun if found.success else -np.inf

    units = zip(items, np.eye(len(items)), strict=True)
    return {item.name: (least(unit), -least(-unit)) for item, unit in units}


def parameter_ranges(model: Model, size: float) -> dict[str, tuple[float, float]]:
    """Each parameter's least and greatest value in the model, for returns of this deviation."""
    own = {item.name: _own_range(model, item, size) for item in parameters_of(model)}
    return own | _implied_ranges(model)


class Space:
    """Points are arrays (series, count, free variance parameters). The rest stay as estimated."""

    def __init__(self, fits: Sequence[Evaluation]) -> None:
        self.model = model = fits[0].model
        self.names = free_variance_names(model)
        self.columns = [model.names.index(name) for name in self.names]
        self.deviation = np.array([np.sqrt(np.mean(x.paths.shock**2)) for x in fits])
        self.scale = np.ones(len(fits)) if keeps_units(model) else self.deviation
        self._held = self._rescaled(np.array([x.point for x in fits])[:, None], 1 / self.scale)
        self.estimate = self._held[..., self.columns]

        batch = join([x.sample.batch(model) for x in fits])
        moments, scale = batch.moments, self.scale
        self.batch = batch._replace(
            inputs=batch.inputs._replace(returns=batch.inputs.returns / scale[:, None]),
            moments=moments._replace(
                mean=moments.mean / scale,
                variance=moments.variance / scale**2,
                presample=moments.presample / scale**2,
            ),
        )
        columns = batch.inputs.regressors or {}
        self.regressors = {name: columns[name] for name in variance_columns(model)}

        units = np.array([parameters_of(model)[k].units for k in self.columns])
        ranges = [parameter_ranges(model, size) for size in self.deviation]
        ends = np.array([[each[name] for name in self.names] for each in ranges])
        ends = ends[:, None] / (scale[:, None, None] ** units)[..., None]
        self.box = Box(
            np.minimum(ends[..., 0], self.estimate), np.maximum(ends[..., 1], self.estimate)
        )
        self.sizes = (self.deviation / scale)[:, None, None] ** units
        """A large move of each parameter."""
        for name, x in self.regressors.items():
            if (label := f"variance_{name}") in self.names:
                self.sizes[:, 0, self.names.index(label)] /= np.sqrt(np.mean(x * x, axis=1))

    def _rescaled(self, table: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return stacked(self.model, rescale(self.model, by_name(self.model, table), factor[:, None]))

    def whole(self, points: np.ndarray) -> np.ndarray:
        """The points with all of the model's parameters."""
        table = self._held.repeat(points.shape[1], axis=1)
        table[..., self.columns] = points
        return table

    def in_own_units(self, points: np.ndarray) -> np.ndarray:
        return self._rescaled(self.whole(points), self.scale)

    def searchable(self, points: np.ndarray) -> np.ndarray:
        """The nearest points that may be tested.

        They need not be stationary: the test cannot see the scale, which decides that. Only a
        caller's own cap holds, or one that the variance needs.
        """
        capped = self.model.max_persistence is not None or hints_of(self.model).needs_cap
        rules = [x for x in binding_constraints(self.model) if capped or not x.stationarity]
        return self._projected(np.where(np.isfinite(points), points, self.estimate), rules)

    def within_model(self, points: np.ndarray) -> np.ndarray:
        return self._projected(points, binding_constraints(self.model))

    def _projected(self, points: np.ndarray, rules: Sequence[Constraint]) -> np.ndarray:
        points = np.clip(points, *self.box)
        scaled = np.isin(self.names, moves_with_scale(self.model))
        for rule in [*rules] * len(self.names):
            weights = np.array([rule.weights.get(name, 0.0) for name in self.names])
            at = points @ weights
            excess = (at - np.clip(at, rule.lower, rule.upper))[..., None]
            room = np.where(weights * excess > 0, points > self.box.lower, points < self.box.upper)
            # What the test cannot see gives way first.
            give = room * weights * np.where(scaled, 1.0, 1e-9)
            share = give / np.maximum(give @ weights, 1e-300)[..., None]
            points = np.clip(points - share * excess, *self.box)
        return points

    def scan(self, count: int) -> np.ndarray:
        """Points all over the family's scanned set, denser near its edges."""
        family = self.model.variance
        even = spread_points(count, max(family.scan_size, 1))
        spread = family.scan_point(list((np.sin(np.pi / 2 * even) ** 2).T[: family.scan_size]))
        p = {**by_name(self.model, self._held), **spread}
        p = rescale(self.model, p, (self.deviation / self.scale)[:, None])
        table = stacked(self.model, p)[..., self.columns]
        return self.searchable(np.broadcast_to(table, (len(table), count, len(self.names))))
