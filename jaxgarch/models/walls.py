"""Walls: the limits on an estimate that are not linear in the parameters."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.mean import Mean, ar_names, ar_order, ar_weights, chosen_lags
from jaxgarch.models.model import Model, caps_linearly, given_range, parameters_of
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params, Scalar, Wall, numbered
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.structure import expectation_of, hints_of, variance_names

INVERTIBILITY = "invertibility"
# A slack of 1 is where the solver begins to feel a wall.
_ROOT_REACH, _PERSISTENCE_REACH = 0.1, 0.02


def _root_slacks(names: Sequence[str], sign: float, p: Params) -> list[Scalar]:
    """Jury's test that x[t] = sum c_k x[t - k] is stable, with c = `sign` times the parameters.

    The polynomial must be positive at 1 and -1, and the partial autocorrelations from lag 2 on
    must lie in (-1, 1). At order 2 that is a triangle.
    """
    left = [sign * p[name] for name in names]
    found = [1 - sum(c * root**lag for lag, c in enumerate(left, 1)) for root in (1, -1)]
    weight = 1.0
    while len(left) > 1:
        *left, last = left
        room = 1 - last * last
        found.append(room * weight)
        # Past the wall the divisor is 1, so that the way back stays finite.
        room = room * (room > 1e-9) + (room <= 1e-9)
        left = [(a + last * b) / room for a, b in zip(left, left[::-1], strict=True)]
        weight = weight * room
    return [(x - (1 - PERSISTENCE_CAP)) / _ROOT_REACH for x in found]


def _chosen_lag_slacks(mean: Mean, p: Params) -> list[Scalar]:
    """`_root_slacks` for a long polynomial, as a loop, with the least of the later slacks alone."""

    def slacks(*values: Scalar) -> jax.Array:
        weights = jnp.stack(ar_weights(mean, dict(zip(names, values, strict=True))))
        lags = np.arange(len(weights))

        def lowered(left: jax.Array, order: Scalar) -> tuple[jax.Array, jax.Array]:
            room = 1 - left[order] ** 2
            mirrored = left[jnp.maximum(order - 1 - lags, 0)]
            return (left + left[order] * mirrored) / jnp.where(room > 1e-9, room, 1.0), room

        rooms = lax.scan(lowered, weights, lags[:0:-1])[1]
        signs = jnp.asarray((-1.0) ** lags, weights.dtype)
        return jnp.stack([1 - weights.sum(), 1 + (weights * signs).sum(), rooms.min(initial=1.0)])

    names = ar_names(mean)
    found = jnp.vectorize(slacks, signature=",".join(["()"] * len(names)) + "->(k)")(
        *(p[name] for name in names)
    )
    return [(found[..., k] - (1 - PERSISTENCE_CAP)) / _ROOT_REACH for k in range(3)]


def persistence_wall(model: Model) -> float | None:
    """The cap on persistence, if it is no linear constraint."""
    if model.max_persistence is not None:
        return None if caps_linearly(model) else model.max_persistence
    curved = hints_of(model).walled_persistence and not caps_linearly(model)
    return PERSISTENCE_CAP if curved and model.stationary else None


def _persistence_slacks(model: Model, cap: float, p: Params) -> list[Scalar]:
    def slack(*values: Scalar) -> Scalar:
        point = dict(zip(p, values, strict=True))
        return cap - model.variance.persistence(point, expectation_of(model, point))

    return [jnp.vectorize(slack)(*p.values()) / _PERSISTENCE_REACH]


def _leaves_a_stable_point(model: Model, names: Sequence[str], sign: float) -> bool:
    """False where the caller's own values and bounds ask for a unit or explosive root."""
    items = [item for item in parameters_of(model) if item.name in names]
    given = np.array([given_range(model, item) for item in items], float)
    if np.isnan(given).all():
        return True
    low, high = np.where(np.isnan(given), [item.box for item in items], given).T
    random = np.random.default_rng(0)
    tried = random.standard_normal((4096, len(items))) * random.uniform(size=(4096, 1)) ** 2
    slacks = _root_slacks(names, sign, dict(zip(names, np.clip(tried, low, high).T, strict=True)))
    return bool((np.min(slacks, axis=0) > 0).any())


@cached_by_revision
def walls_of(model: Model) -> tuple[Wall, ...]:
    """The walls that depend on the parameters alone. At order 1 a box does their job."""
    polynomials = [
        ("AR roots", numbered("ar", ar_order(model.mean)), 1.0),
        ("MA roots", numbered("ma", model.mean.ma), -1.0),
    ]
    hints, rule = hints_of(model), "the {} must lie outside the unit circle".format
    lowest = (dict(model.bounds).get(name, (0,))[0] for name in hints.stable_lags)
    if model.stationary and any(-np.inf < end < 0 for end in lowest):
        polynomials.append(("beta roots", hints.stable_lags, 1.0))
    found = [
        Wall(label, names, partial(_root_slacks, names, sign), len(names) + 1, rule(label))
        for label, names, sign in polynomials
        if len(names) > 1 and _leaves_a_stable_point(model, names, sign)
    ]
    if chosen_lags(model.mean):
        slacks = partial(_chosen_lag_slacks, model.mean)
        found.append(Wall("AR roots", ar_names(model.mean), slacks, 3, rule("AR roots")))
    found += hints.walls
    if (cap := persistence_wall(model)) is not None:
        names = hints.curved_persistence or tuple(x.name for x in model.variance.parameters[1:])
        text = "persistence must be " + (f"at most {cap:g}" if model.max_persistence else "below 1")
        found.append(Wall("persistence", names, partial(_persistence_slacks, model, cap), 1, text))
    return tuple(wall for wall in found if set(wall.names) & set(model.free_names))


def needs_invertibility(model: Model) -> bool:
    """Whether the filter can fail to forget its start, which depends on the data too."""
    shocks = {name for name in model.free_names if name.startswith(("alpha", "gamma"))}
    return hints_of(model).may_not_forget and bool(shocks)


def wall_parameters(model: Model) -> dict[str, tuple[str, ...]]:
    """Every wall's label, with the parameters that it involves."""
    found = {wall.label: wall.names for wall in walls_of(model)}
    return found | ({INVERTIBILITY: variance_names(model)} if needs_invertibility(model) else {})
