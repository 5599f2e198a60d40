"""A null hypothesis as a model that the solver can fit, and its points in the wider model."""

from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import filtered, series_batch, trait_at
from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.limits import scalar
from jaxgarch.models.laws import Law
from jaxgarch.models.model import AtPersistence, Model, can_cap, fields_of, parameters_of
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params, domain_rule, typical_point
from jaxgarch.models.parameter import within_domain as within
from jaxgarch.models.structure import (
    by_name,
    hints_of,
    observed_columns,
    remainder_name,
    stacked,
    with_changes,
)

Null = Mapping[str, float] | Model

# Log-densities this close count as a limit, as those of the normal and a t with 60 degrees do.
_LIMIT_GAP = 0.05
_PROBE_LENGTH = 40


def law_names(model: Model) -> tuple[str, ...]:
    return tuple(item.name for item in model.dist.parameters)


def shapes_in(law: Law, other: Law, shapes: Params) -> tuple[dict[str, float], list[str]] | None:
    """The shapes at which `law` is the `other`, and those of them that only near a limit."""
    if law == other:
        return {item.name: shapes[item.name] for item in law.parameters}, []
    known, z = {item.name for item in other.parameters}, np.linspace(-2, 2, 9)
    choices = [
        [shapes[x.name]] if x.name in known else [x.start, 2.0, 1.0, x.box[1]]
        for x in law.parameters
    ]
    names = [item.name for item in law.parameters]
    points = [dict(zip(names, values, strict=True)) for values in product(*choices)]
    points = [p for p in points if all(within(x, p[x.name]) for x in law.parameters)]
    with running():
        wanted = other.log_density(z, shapes)
        gaps = [np.nan_to_num(np.abs(law.log_density(z, p) - wanted).max(), nan=1) for p in points]
    if not gaps:
        return None
    best = points[int(np.argmin(gaps))]
    limits = [x.name for x in law.parameters if x.name not in known and best[x.name] == x.box[1]]
    return (best, limits) if min(gaps) < (_LIMIT_GAP if limits else 1e-9) else None


def absent_values(model: Model, other: Model) -> dict[str, float]:
    """The values that switch off the terms of the mean and the variance which `other` lacks."""
    absent = [x for x in model.names if x not in (*other.names, *law_names(model))]
    power = getattr(other.variance, "power", None) or 2.0
    return {name: power if name == "delta" else 0.0 for name in absent}


def at_persistence(model: Model, table: np.ndarray, persistence: float) -> np.ndarray:
    """The points, with one coefficient set so that they have this persistence."""
    table, column = table.copy(), model.names.index(str(remainder_name(model)))
    table[:, column] = 0.0
    table[:, column] = np.maximum(persistence - trait_at(model, "persistence", table), 0.0)
    return table


def same_paths(first: tuple[Model, np.ndarray], second: tuple[Model, np.ndarray]) -> np.ndarray:
    """Whether two models at their points give the same shocks, and the same variances too."""
    names = dict.fromkeys((*observed_columns(first[0]), *observed_columns(second[0])))
    returns, *columns = np.random.default_rng(0).normal(size=(1 + len(names), _PROBE_LENGTH))
    given = dict(zip(names, np.exp(columns), strict=True))

    def paths(model: Model, point: np.ndarray) -> np.ndarray:
        inputs = Inputs(returns, None, {x: given[x] for x in observed_columns(model)} or None)
        return np.array(filtered(model, point[None], series_batch(model, inputs))[:2])

    with running():
        agree = np.isclose(paths(*first), paths(*second), 1e-7, 1e-12, True).all(axis=(1, 2))
    return np.logical_and.accumulate(agree)


class Restriction(NamedTuple):
    """`null` is the model to fit under the hypothesis.

    `values` hold for parameters of `model`. Those in `limits` stand for an infinite value.
    """

    model: Model
    null: Model
    values: dict[str, float]
    persistence: float | None = None
    limits: tuple[str, ...] = ()

    @property
    def df(self) -> int:
        return len(self.model.free_names) - len(self.null.free_names)

    @property
    def restricts_law(self) -> bool:
        return bool(set(self.values) & set(law_names(self.model)))

    def __str__(self) -> str:
        shown = {name: np.inf if name in self.limits else x for name, x in self.values.items()}
        shown |= {} if self.persistence is None else {"persistence": self.persistence}
        return ", ".join(f"{name} = {value:.5g}" for name, value in shown.items())

    def embedded(self, table: np.ndarray) -> np.ndarray:
        """The null model's points as the wider model's."""
        p = {**dict.fromkeys(self.model.names, 0.0), **by_name(self.null, table), **self.values}
        table = np.broadcast_to(stacked(self.model, p), (len(table), len(self.model.names)))
        if self.persistence is None:
            return table
        return at_persistence(self.model, table, self.persistence)


def _holding(model: Model, values: Mapping[str, float], **changes: object) -> Model:
    try:
        return with_changes(model, fixed={**dict(model.fixed), **values}, **changes)
    except InputError as error:
        cause = str(error).split(". ")[0].rstrip(".").replace("The fixed values", "its values")
        raise InputError(f"The null is outside the parameter space: {cause}.") from None


def _of_persistence(model: Model, values: dict[str, float], persistence: float) -> Restriction:
    name, highest = remainder_name(model), model.max_persistence or 1
    if name is None or not can_cap(model.variance):
        raise InputError(
            f"The null cannot set the persistence of {model.variance.label}, as no coefficient "
            f"adds to it one for one. Test a parameter: {', '.join(model.free_names)}."
        )
    if name in (*values, *dict(model.fixed + model.bounds)):
        raise InputError(f"A null on the persistence needs {name} to be free and unbounded.")
    if not 0 < persistence <= highest:
        raise InputError(
            "The null is outside the parameter space: persistence must be above 0 and, in a null, "
            f"at most {highest:g}, not {persistence:g}."
        )
    if model.variance_targeting and persistence > PERSISTENCE_CAP:
        raise InputError("An integrated model has no variance to target. Fit without the target.")
    # Fits stop at the cap, so that is where an integrated null is nested.
    persistence, rest = min(persistence, PERSISTENCE_CAP), _holding(model, {**values, name: 0.0})
    points = [typical_point(parameters_of(model)), {x.name: x.start for x in parameters_of(model)}]
    table = np.array([stacked(model, {**p, **dict(rest.fixed)}) for p in points])
    if not np.ptp(others := trait_at(model, "persistence", table)):
        null = _holding(model, {**values, name: persistence - others[0]})
    else:
        capped = _holding(rest, {}, max_persistence=persistence, stationary=True)
        null = AtPersistence(**fields_of(capped))
    return Restriction(model, null, values, persistence)


def _of_values(model: Model, null: Mapping[str, float]) -> Restriction:
    values, items = {}, {item.name: item for item in parameters_of(model)}
    for name, given in null.items():
        if name not in (*model.free_names, "persistence"):
            fault = "is already fixed" if name in items else "is no parameter of the model"
            raise InputError(
                f"The null names {name!r}, which {fault}. It can set persistence, or "
                f"{', '.join(model.free_names)}."
            )
        if not isinstance(value := scalar(given), Real):
            raise InputError(f"The null gives {name} as {given!r}, which is not one number.")
        values[name] = float(value)
        if name in items and not within(items[name], values[name]):
            raise InputError(
                f"The null is outside the parameter space: {domain_rule(items[name])}, not {value}."
            )
    if "persistence" in values and "persistence" not in items:
        persistence = values.pop("persistence")
        return _of_persistence(model, values, persistence)
    return Restriction(model, _holding(model, values), values)


def _of_model(model: Model, null: Model) -> Restriction:
    def refusal(why: str) -> InputError:
        return InputError(f"The null ({null}) is not nested in the fit's model ({model}): {why}.")

    if extra := [name for name in null.free_names if name not in model.free_names]:
        raise refusal(f"it estimates {', '.join(extra)}, and the fit does not")
    for name in ("init", "hold_back", "variance_targeting"):
        if getattr(null, name) != getattr(model, name):
            raise refusal(f"they differ in {name}")
    wider = (null.max_persistence or 2 - null.stationary) > (
        model.max_persistence or 2 - model.stationary
    )
    if wider or any(x[0] in null.free_names and x not in null.bounds for x in model.bounds):
        raise refusal("it lacks the fit's bounds or its cap on persistence")
    p = {**typical_point(parameters_of(null)), **dict(null.fixed)}
    if (shapes := shapes_in(model.dist, null.dist, p)) is None:
        raise refusal(f"no {model.dist.label} distribution is {null.dist.label}")
    values = {**absent_values(model, null), **shapes[0], **dict(null.fixed)}
    values = {x: values[x] for x in model.names if x in values and x not in null.free_names}
    integrated = hints_of(null).integrated and not hints_of(model).integrated
    if integrated and remainder_name(model) is None:
        raise refusal("the fit's persistence cannot be set to 1")
    if integrated:
        values.pop(str(remainder_name(model)), None)
    if differing := [name for name, x in model.fixed if values.pop(name, None) != x]:
        raise refusal(f"the fit fixes {differing[0]} at another value")
    held = Restriction(model, null, values | dict(model.fixed), 1.0 if integrated else None)
    point = stacked(null, p)
    if not same_paths((null, point), (model, held.embedded(point[None])[0])).all():
        raise refusal(
            "switching the further terms off does not give its recursion. If it is a special "
            "case, give the null as values, such as {'delta': 2} or {'d': 0}"
        )
    return held._replace(limits=tuple(shapes[1]))


def restriction_of(model: Model, null: Null) -> Restriction:
    if not isinstance(null, Model | Mapping | pd.Series):
        raise InputError(
            "null must map parameters or 'persistence' to values, as in {'gamma1': 0}, or be a "
            f"nested Model, not {type(null).__name__}."
        )
    with running():
        held = _of_model(model, null) if isinstance(null, Model) else _of_values(model, dict(null))
    if held.df < 1:
        raise InputError("The null restricts nothing: it has all of the fit's free parameters.")
    return held
