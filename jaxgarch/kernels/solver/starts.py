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
from jaxgarch.models.far_starts import cancelling_starts, shifted_starts, spread_starts
from jaxgarch.models.mean import ar_names
from jaxgarch.models.model import Model, given_range, parameters_of
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import by_name, measure_of, start_values
from jaxgarch.models.variance.egarch import EGARCH
from jaxgarch.models.variance.realized import for_measure


class Plan(NamedTuple):
    """`table` has a row of parameters for each start, for returns with unit variance.

    Stage k holds the rows from `ends[k - 1]` to `ends[k]`. Rows 0 and 1 are the usual start, and
    the caller's values replace those of row 0.
    """

    table: np.ndarray
    ends: tuple[int, ...]


def soft_floor(model: Model) -> int | None:
    """The coordinate of EGARCH's one beta, which may turn negative once a fit has stopped at 0."""
    family = model.variance
    if not (isinstance(family, EGARCH) and family.garch == 1 and "beta1" in model.free_names):
        return None
    beta = parameters_of(model)[model.names.index("beta1")]
    return model.free_names.index("beta1") if given_range(model, beta)[0] is None else None


def _negative_starts(model: Model) -> list[Params]:
    return [{"beta1": -0.3}, {"beta1": -0.8}] if _may_turn_negative(model) else []


def _may_turn_negative(model: Model) -> bool:
    return soft_floor(model) is not None or dict(model.bounds).get("beta1", (0,))[0] < 0


@cached_by_revision
def plan_of(model: Model) -> Plan:
    usual, *others = model.variance.starts()
    stages = [
        [usual],
        [usual, *others],
        spread_starts(model),
        shifted_starts(model),
        _negative_starts(model),
        cancelling_starts(model),
    ]
    points = [{**start_values(model), **usual, **own} for stage in stages for own in stage]
    table = np.array([[point[name] for name in model.names] for point in points], float)
    return Plan(table, tuple(np.cumsum([len(stage) for stage in stages]).tolist()))


def limits_for_start(model: Model, limits: SearchLimits, point: jax.Array) -> SearchLimits:
    """A start below the soft floor lifts it. `point` is (lanes, all)."""
    if (k := soft_floor(model)) is None:
        return limits
    below = by_name(model, point)["beta1"] < 0
    lower = list(limits.lower)
    lower[k] = jnp.where(below, -(model.max_persistence or PERSISTENCE_CAP), lower[k])
    return limits._replace(lower=jnp.stack(lower))


def start_coordinates(
    model: Model, row: jax.Array, given: jax.Array, scaling: Scaling, limits: SearchLimits
) -> jax.Array:
    """A `row` of the plan for each lane, with the caller's `given` values where not NaN."""
    zero = jnp.zeros_like(scaling.scale)
    planned = rescale(model, by_name(model, row), size_of(model, scaling))
    if measure_of(model):
        planned = for_measure(planned, scaling.moments.log_measure)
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
