"""The solver's view of a model: free parameters on rescaled data, with their limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.autodiff.jets import Jet, chain
from jaxgarch.kernels.likelihood import parameter_jet
from jaxgarch.kernels.loops import choose
from jaxgarch.kernels.recursion import SeriesMoments
from jaxgarch.kernels.solver.newton import Geometry, SearchLimits
from jaxgarch.kernels.solver.quadratic import constraint_values
from jaxgarch.kernels.solver.targeting import with_remainder
from jaxgarch.models.model import AtPersistence, Model, constraints_of, given_range, parameters_of
from jaxgarch.models.parameter import Constraint, Parameter, Params, Scalar, total
from jaxgarch.models.scale import keeps_units, rescale
from jaxgarch.models.structure import hints_of, remainder_name, variance_names
from jaxgarch.models.walls import needs_invertibility, walls_of


class Scaling(NamedTuple):
    """A series as the solver sees it: divided by `scale`, which leaves it with these `moments`."""

    scale: jax.Array
    moments: SeriesMoments
    length: jax.Array


def free_parameters(model: Model) -> list[Parameter]:
    return [item for item in parameters_of(model) if item.name in model.free_names]


def binding_constraints(model: Model) -> list[Constraint]:
    """The constraints that involve a free parameter, with the fixed ones moved into their ends."""
    found, fixed = [], dict(model.fixed)
    for rule in constraints_of(model):
        if any(name not in fixed for name in rule.weights):
            known = sum(weight * fixed.get(name, 0.0) for name, weight in rule.weights.items())
            found.append(rule._replace(lower=rule.lower - known, upper=rule.upper - known))
    return found


def limit_names(model: Model) -> list[str]:
    """What each entry of a solution's `side` refers to."""
    return [*model.free_names, *(rule.label for rule in binding_constraints(model))]


def geometry_of(model: Model) -> Geometry:
    names = model.free_names
    rows = [[rule.weights.get(name, 0.0) for name in names] for rule in binding_constraints(model)]
    lagged = [item.name for item in model.mean.parameters if item.search] if model.mean.ma else []
    lagged += [item.name for item in model.variance.parameters if item.name.startswith("beta")]
    shapes = [item.name for item in model.variance.parameters[1:] if item.search is None] + lagged
    watched = tuple(
        i for i, name in enumerate(names) if name in (hints_of(model).watched or shapes)
    )
    news = tuple(i for i in watched if names[i].startswith(("alpha", "gamma")))
    steep = [i for i, item in enumerate(free_parameters(model)) if item.strict]
    steep += [
        len(names) + k for k, rule in enumerate(binding_constraints(model)) if rule.stationarity
    ]
    sizes = [*(wall.size for wall in walls_of(model)), *[1] * needs_invertibility(model)]
    walls = tuple(k for k, size in enumerate(sizes) for _ in range(size))
    matrix = np.array(rows, float).reshape(len(rows), len(names))
    return Geometry(matrix, watched, news, tuple(steep), walls)


def _deviation(model: Model, moments: SeriesMoments) -> jax.Array:
    spread = moments.variance + (0.0 if model.mean.constant else moments.mean**2)
    return jnp.sqrt(jnp.where(spread > 0, spread, 1.0))


def scaling_of(model: Model, moments: SeriesMoments, length: jax.Array) -> Scaling:
    scale = _deviation(model, moments)
    if keeps_units(model):
        scale = jnp.ones_like(scale)
    scaled = moments._replace(
        mean=moments.mean / scale,
        variance=moments.variance / scale**2,
        presample=moments.presample / scale**2,
    )
    return Scaling(scale, scaled, length)


def coordinate(item: Parameter, value: Scalar) -> Scalar:
    """Between a parameter and its coordinate, in either direction."""
    return 1 / value if item.reciprocal else value


def _scaled(item: Parameter, value: Scalar, scaling: Scaling) -> Scalar:
    return value / scaling.scale**item.units if item.units else value


def working_params(model: Model, x: Scalar, scaling: Scaling) -> dict[str, Scalar]:
    fixed = dict(model.fixed)
    p = {
        i.name: _scaled(i, fixed[i.name], scaling) for i in parameters_of(model) if i.name in fixed
    }
    free = {item.name: coordinate(item, x[k]) for k, item in enumerate(free_parameters(model))}
    return {**p, **free}


def working_jets(model: Model, x: jax.Array, scaling: Scaling) -> Params:
    p = working_params(model, x, scaling)
    for k, item in enumerate(free_parameters(model)):
        value, own = p[item.name], parameter_jet(model, x[k], k)
        inverted = Jet(value, {0: -(value**2)}, {(0, 0): 2 * value**3})
        p[item.name] = chain(inverted, (own,), 2) if item.reciprocal else own
    return p


def caller_params(model: Model, x: jax.Array, scaling: Scaling) -> jax.Array:
    """Coordinates (free, lanes) as parameters (lanes, all) in the caller's units."""
    p, fixed = working_params(model, x, scaling), dict(model.fixed)
    if isinstance(model, AtPersistence):
        p = dict(with_remainder(model, p))
        del fixed[str(remainder_name(model))]
    p = {**rescale(model, p, scaling.scale), **fixed}
    return jnp.stack([p[name] + jnp.zeros_like(scaling.scale) for name in model.names], axis=-1)


def size_of(model: Model, scaling: Scaling) -> jax.Array:
    """The scaled returns' deviation, which is 1 unless they had to keep their units."""
    return _deviation(model, scaling.moments)


def limits_of(model: Model, scaling: Scaling) -> SearchLimits:
    free, zero, size = (
        free_parameters(model),
        0 * scaling.scale,
        size_of(model, scaling),
    )
    ends = []
    for item in free:
        pair = [
            default * size**item.units if given is None else _scaled(item, given, scaling)
            for default, given in zip(item.box, given_range(model, item), strict=True)
        ]
        # A caller's bound wins over a default on the other side of it.
        if given_range(model, item)[0] is not None:
            pair[1] = jnp.maximum(*pair)
        pair[0] = jnp.minimum(*pair)
        if model.variance_targeting and item.name == "omega":
            pair = [1.0, 1.0]
        ends.append([1 / pair[1], 1 / pair[0]] if item.reciprocal else pair)
    ends += [[rule.lower, rule.upper] for rule in binding_constraints(model)]
    return SearchLimits(*(jnp.stack([pair[k] + zero for pair in ends]) for k in (0, 1)))


def relabelled(
    model: Model, x: jax.Array, side: jax.Array, scaling: Scaling
) -> tuple[jax.Array, jax.Array]:
    """With the family's usual labels, unless the caller's own limits tell its parts apart."""
    if {name for name, _ in model.fixed + model.bounds} & set(variance_names(model)):
        return x, side
    p = working_params(model, x, scaling)
    if (usual := model.variance._relabelled(p, size_of(model, scaling) ** 2)) is None:
        return x, side
    pairs = zip(free_parameters(model), x, strict=True)
    new = jnp.stack([coordinate(i, usual[i.name]) if i.name in usual else old for i, old in pairs])
    at, limits = constraint_values(geometry_of(model).matrix, new), limits_of(model, scaling)
    rounding = 100 * float(jnp.finfo(x.dtype).eps)
    reached = (limits.upper - at < rounding).astype(side.dtype) - (at - limits.lower < rounding)
    return choose(jnp.abs(new - x).max(axis=0) > rounding, (new, reached), (x, side))


def made_feasible(x: Scalar, matrix: np.ndarray, limits: SearchLimits) -> Scalar:
    """Alternate projections onto the box and onto each constraint."""
    size, (lower, upper) = len(x), limits

    def project(_: int, x: Scalar) -> Scalar:
        for k, weights in enumerate(matrix.astype(x.dtype)[..., None]):
            at = total(weights * x)
            excess = at - jnp.clip(at, lower[size + k], upper[size + k])
            movable = jnp.where(weights * excess > 0, x > lower[:size], x < upper[:size]) * weights
            share = movable / jnp.maximum(total(movable**2), 1e-9)
            x = jnp.clip(x - share * excess, lower[:size], upper[:size])
        return x

    x = jnp.clip(x, lower[:size], upper[:size])
    return lax.fori_loop(0, size, project, x) if len(matrix) else x
