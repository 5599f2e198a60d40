"""Checking the caller's parameter vectors."""

import math
from collections.abc import Mapping, Sequence, Sized
from operator import length_hint
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_POINTS, check_limit
from jaxgarch.models.model import Model, constraints_of, parameters_of
from jaxgarch.models.parameter import domain_rule, within_domain
from jaxgarch.models.structure import by_name, hints_of
from jaxgarch.models.walls import walls_of
from jaxgarch.series.arrays import as_floats
from jaxgarch.wording import option

PointsLike = ArrayLike | Mapping[str, ArrayLike]
"""One parameter vector or a table of them, by position or by name."""

Grid = Mapping[str, ArrayLike]


def point_table(
    names: Sequence[str], points: PointsLike, what: str, defaults: Mapping[str, float] | None = None
) -> np.ndarray:
    """Points as rows in the order of `names`. Labelled input is matched by name."""
    if isinstance(points, Mapping | pd.Series | pd.DataFrame):
        given = {**(defaults or {}), **dict(points.items())}
        unknown = [str(x) for x in given if x not in names]
        absent = [x for x in names if x not in given]
        if unknown or absent:
            fault = (
                f"has the unknown name {', '.join(unknown)}"
                if unknown
                else f"lacks {', '.join(absent)}"
            )
            raise InputError(f"{what} {fault}. The parameters are {', '.join(names)}.")
        columns = [np.atleast_1d(as_floats(what, given[name])) for name in names]
        if len({len(column) for column in columns} - {1}) > 1:
            raise InputError(f"The entries of {what} differ in length.")
        points = np.stack(np.broadcast_arrays(*columns), axis=-1)
    if isinstance(points, Sized) and not isinstance(points, str):
        check_limit(f"{what} has {len(points):,} rows", len(points), MAX_POINTS)
    table = np.atleast_2d(as_floats(what, points))
    if table.ndim != 2 or table.shape[1] != len(names) or not len(table):
        raise InputError(
            f"{what} has shape {np.shape(points)}, but each point needs the {len(names)} values "
            f"{', '.join(names)}."
        )
    return table


def broken_rules(
    model: Model, table: np.ndarray, *, searched: bool
) -> list[tuple[str, np.ndarray]]:
    """Each rule with the rows that break it. `searched` adds the cap and the caller's limits.

    NaN breaks only the first kind of rule, the parameter's own range.
    """
    p = by_name(model, table)
    rules = [
        (domain_rule(item), ~within_domain(item, p[item.name])) for item in parameters_of(model)
    ]
    rules += model.variance._broken_rules(p)
    for rule in constraints_of(model):
        if searched or not (rule.stationarity or hints_of(model).constraints_limit_search_only):
            value = sum(weight * p[name] for name, weight in rule.weights.items())
            bound = (
                (f"at most {rule.upper:g}" if model.max_persistence else "below 1 for stationarity")
                if rule.stationarity
                else f"in [{rule.lower:g}, {rule.upper:g}]"
            )
            bound += "" if rule.stationarity else model.variance._own_remarks.broken_constraint
            rules.append(
                (
                    f"{rule.label} must be {bound}",
                    (value < rule.lower - 1e-12) | (value > rule.upper + 1e-12),
                )
            )
    for wall in (x for x in walls_of(model) if searched and x.rule):
        # JAX compiles anew for each number of rows, so they are repeated up to a power of two.
        rows = np.atleast_2d(table)
        rows = np.resize(rows, (2 ** (len(rows) - 1).bit_length(), rows.shape[1]))
        with running(), np.errstate(invalid="ignore"):
            slacks = np.broadcast_arrays(*wall.slacks(by_name(model, rows)), rows[:, 0])[:-1]
        slack = np.min(slacks, axis=0)[: table.size // rows.shape[1]].reshape(table.shape[:-1])
        rules.append((wall.rule, slack < -1e-6))
    for name, (low, high) in model.bounds if searched else ():
        rules.append(
            (f"{name} is bounded to [{low:g}, {high:g}]", (p[name] < low) | (p[name] > high))
        )
    for name, value in model.fixed if searched else ():
        rules.append(
            (f"{name} is fixed at {value:g}", np.abs(p[name] - value) > 1e-12 * abs(value))
        )
    return rules


def admissible(model: Model, table: np.ndarray, *, searched: bool) -> np.ndarray:
    return ~np.any([rows for _, rows in broken_rules(model, table, searched=searched)], axis=0)


def as_points(
    model: Model, points: PointsLike, what: str = "points", *, searched: bool = False
) -> np.ndarray:
    table = point_table(model.names, points, what, dict(model.fixed))
    valid = admissible(model, table, searched=searched)
    if not valid.all():
        row = int(np.argmin(valid))
        faults = [rule for rule, rows in broken_rules(model, table[row], searched=searched) if rows]
        shown = ", ".join(
            f"{name}={value:g}" for name, value in zip(model.names, table[row], strict=True)
        )
        where = what if len(table) == 1 else f"Row {row} of {what}"
        raise InputError(f"{where} ({shown}) is outside the parameter space: {'; '.join(faults)}.")
    return table


def as_params(
    model: Model, params: PointsLike, what: str = "params", *, searched: bool = False
) -> np.ndarray:
    table = as_points(model, params, what, searched=searched)
    if len(table) != 1:
        raise InputError(f"{what} must be one point, but has {len(table)} rows.")
    return table[0].copy()


def model_and_params(model: object, params: PointsLike | None) -> tuple[Any, PointsLike]:
    """After a fit, the parameters may stand in the place of the model, which the fit gives."""
    if params is None and not isinstance(model, Model | None):
        return None, cast(PointsLike, model)
    return model, {} if params is None else params


def as_start(model: Model, start: PointsLike | None) -> np.ndarray | None:
    """Start values, with NaN for each that is left to the solver."""
    if start is None:
        return None
    point = point_table(model.names, start, "start", dict.fromkeys(model.names, np.nan))[0]
    rules = broken_rules(model, point, searched=True)
    unset = [*np.isnan(point), *[False] * (len(rules) - len(point))]
    if faults := [
        rule for (rule, broken), skip in zip(rules, unset, strict=True) if broken and not skip
    ]:
        raise InputError(f"The start values are outside the parameter space: {'; '.join(faults)}.")
    return point


def grid_size(grid: object) -> int:
    """How many points a grid seems to have, before it is checked."""
    axes = grid.values() if isinstance(grid, Mapping) else ()
    return math.prod(max(1, length_hint(axis)) for axis in axes)


def grid_points(names: Sequence[str], grid: Grid, centre: np.ndarray) -> np.ndarray:
    """Every combination of the grid's values, with the other parameters at `centre`."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            "grid must map parameter names to values, as in {'beta1': np.linspace(0, 1, 50)}."
        )
    axes = {name: as_floats("grid", values).ravel() for name, values in grid.items()}
    count = math.prod(float(len(axis)) for axis in axes.values())
    check_limit(
        f"The grid has {count:,.0f} points", count, MAX_POINTS, f"Give {option('grid')} fewer."
    )
    mesh = [axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij")]
    return point_table(
        names,
        dict(zip(axes, mesh, strict=True)),
        option("grid"),
        dict(zip(names, centre, strict=True)),
    )
