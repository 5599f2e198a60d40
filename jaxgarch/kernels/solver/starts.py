"""Where descents begin, in stages. Each is for the series that earlier ones left in doubt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.solver.newton import SearchLimits
from jaxgarch.kernels.solver.space import (
    Scaling,
    coordinate,
    free_parameters,
    geometry_of,
    made_feasible,
    size_of,
)
from jaxgarch.models.far_starts import cancelling_starts, shifted_starts
from jaxgarch.models.mean import ar_names
from jaxgarch.models.model import Model, given_range
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import by_name, hints_of, start_values


class Plan(NamedTuple):
    """`table` has a row of parameters for each start, for returns with unit variance.

    Stage k holds the rows from `ends[k - 1]` to `ends[k]`. Rows 0 and 1 are the usual start, and
    the caller's values replace those of row 0.
    """

    table: np.ndarray
    ends: tuple[int, ...]


def soft_floor(model: Model) -> str | None:
    """The family's soft floor, unless the caller has set that parameter's lower limit."""
    items = [x for x in free_parameters(model) if x.name == hints_of(model).soft_floor]
    return items[0].name if items and given_range(model, items[0])[0] is None else None


def _negative_starts(model: Model) -> list[Params]:
    bounded_below_zero = dict(model.bounds).get("beta1", (0,))[0] < 0
    name = soft_floor(model) or ("beta1" if bounded_below_zero else None)
    return [{name: -0.3}, {name: -0.8}] if name else []


@cached_by_revision
def plan_of(model: Model) -> Plan:
    usual, *others = model.variance.starts()
    stages = [
        [usual],
        [usual, *others],
        model.variance._spread_starts(),
        shifted_starts(model),
        _negative_starts(model),
        cancelling_starts(model),
    ]
    points = [{**start_values(model), **usual, **own} for stage in stages for own in stage]
    table = np.array([[point[name] for name in model.names] for point in points], float)
    return Plan(table, tuple(np.cumsum([len(stage) for stage in stages]).tolist()))


def limits_for_start(model: Model, limits: SearchLimits, point: jax.Array) -> SearchLimits:
    """A start below the soft floor lifts it. `point` is (lanes, all)."""
    if (name := soft_floor(model)) is None:
        return limits
    below, k = by_name(model, point)[name] < 0, model.free_names.index(name)
    lower = list(limits.lower)
    lower[k] = jnp.where(below, -(model.max_persistence or PERSISTENCE_CAP), lower[k])
    return limits._replace(lower=jnp.stack(lower))


def start_coordinates(
    model: Model, row: jax.Array, given: jax.Array, scaling: Scaling, limits: SearchLimits
) -> jax.Array:
    """A `row` of the plan for each lane, with the caller's `given` values where not NaN."""
    zero = jnp.zeros_like(scaling.scale)
    planned = rescale(model, by_name(model, row), size_of(model, scaling))
    if measure := model.variance._explained:
        planned = measure.rescale(planned, scaling.moments.log_measure)
    if model.mean.constant:
        gap = 1 - sum(planned[name] for name in ar_names(model.mean))
        planned["mu"] = planned["mu"] + gap * scaling.moments.mean
    own = rescale(model, by_name(model, given), 1 / scaling.scale)
    x = [
        coordinate(item, jnp.where(jnp.isnan(own[item.name]), planned[item.name], own[item.name]))
        for item in free_parameters(model)
    ]
    return made_feasible(
        jnp.stack([entry + zero for entry in x]), geometry_of(model).matrix, limits
    )
