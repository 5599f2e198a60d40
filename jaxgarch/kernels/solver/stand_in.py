"""NAGARCH in coordinates that make its persistence linear.

The solver follows a linear limit in a step or two, and a wall only by many barriers. These
coordinates also straighten the ridge on which alpha falls as the shift grows.
"""

import jax
import jax.numpy as jnp

from jaxgarch.kernels.solver.space import limit_names
from jaxgarch.models.model import Model
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.structure import by_name, with_changes
from jaxgarch.models.variance.nagarch import NAGARCH, ByLoadings
from jaxgarch.models.walls import wall_parameters


@cached_by_revision
def stand_in_for(model: Model) -> Model | None:
    """None where the model needs none, or the caller's limits on an alpha would not carry over."""
    family, limited = model.variance, dict(model.fixed + model.bounds)
    if type(family) is not NAGARCH or any(name.startswith("alpha") for name in limited):
        return None
    return with_changes(model, variance=ByLoadings(family.arch, family.garch))


def with_alphas_scaled(model: Model, table: jax.Array, power: int) -> jax.Array:
    """Each alpha times (1 + gamma^2)^power. A start that leaves gamma open counts it as zero."""
    p = by_name(model, table)
    for name in (name for name in model.names if name.startswith("alpha")):
        p[name] = p[name] * (1 + jnp.nan_to_num(p[name.replace("alpha", "gamma")]) ** 2) ** power
    return jnp.stack(list(p.values()), axis=-1)


def own_limits(
    model: Model, stand_in: Model, side: jax.Array, walled: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The stand-in's `side` and `walled`, as those of the model's own limits and walls."""
    sides = dict(zip(limit_names(stand_in), side.T, strict=True))
    walls = dict(zip(wall_parameters(stand_in), walled.T, strict=False))
    none = jnp.zeros_like(side[:, 0])
    touched = [walls.get(x, sides.get(x, none) != 0) for x in wall_parameters(model)]
    own = [sides.get(name, none) for name in limit_names(model)]
    return jnp.stack(own, axis=-1), jnp.stack(touched or [none != 0], axis=-1)
