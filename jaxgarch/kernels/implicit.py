"""The maximum for one series, differentiable in the data by the implicit function theorem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.in_programs import estimates_of
from jaxgarch.kernels.paths import filter_series, series_loglik
from jaxgarch.kernels.recursion import Inputs, length_of, mean_of, moments_of
from jaxgarch.kernels.solver.barrier import slacks_at
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.kernels.solver.space import geometry_of
from jaxgarch.kernels.solver.targeting import targeted_omega
from jaxgarch.models.model import Model
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.special import usual_promotion
from jaxgarch.models.structure import by_name, hints_of, observed_columns

# In volatilities. The solver's last smoothing leaves a shock this near a kink that holds it.
# If it stopped sooner, the shock lies within the second figure, and the likelihood presses on it.
_ON_KINK, _NEAR_KINK = 1e-5, 1e-3
_Arguments = tuple[Inputs, jax.Array | None]


class Maximum(NamedTuple):
    """The parts of `Estimates` that a derivative needs, all as floats."""

    params: jax.Array
    status: jax.Array
    side: jax.Array
    walled: jax.Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(model: Model, inputs: Inputs, start: jax.Array | None) -> Maximum:
    with usual_promotion():
        found = estimates_of(model, inputs, start)
    return Maximum(*(getattr(found, x).astype(found.params.dtype) for x in Maximum._fields))


@maximum.defjvp
def _maximum_jvp(
    model: Model, primals: _Arguments, tangents: _Arguments
) -> tuple[Maximum, Maximum]:
    # The rule calls `maximum` itself, so it can be differentiated in its turn, to any order.
    found = maximum(model, *primals)
    with usual_promotion():
        moved = _params_tangent(model, found, primals[0], tangents[0])
    return found, jax.tree.map(jnp.zeros_like, found)._replace(params=moved)


@cached_by_revision
def _kink_count(model: Model) -> int:
    """How many shocks the estimate can hold at zero, where the likelihood takes their size."""
    period = jax.ShapeDtypeStruct((model.hold_back + 2,), jnp.float32)
    inputs = Inputs(period, None, dict.fromkeys(observed_columns(model), period) or None)
    traced = jax.make_jaxpr(partial(series_loglik, model, np.ones(len(model.names))))(inputs)
    movers = sum(item.name in model.free_names for item in model.mean.parameters)
    return movers if " = abs " in str(traced) else 0


def _shocks(model: Model, params: jax.Array, data: Inputs) -> jax.Array:
    shock, conditional, _ = filter_series(model, by_name(model, params), data)
    variance = conditional.variance
    if hints_of(model).kinked_presample and model.init == "sample":
        shock, variance = (jnp.append(x, mean_of(x, data.present)) for x in (shock, variance))
    sizes = shock * lax.rsqrt(lax.stop_gradient(variance))
    if data.present is None:
        return sizes
    return jnp.where(jnp.append(data.present, 1)[: len(sizes)] > 0, sizes, 1.0)


class _Held(NamedTuple):
    """The limits that move with the data: the walls, a variance target, and shocks by a kink."""

    model: Model
    kinks: jax.Array | None

    def room(self, params: jax.Array, data: Inputs) -> jax.Array:
        model = self.model
        series = SeriesBatch(data, moments_of(model, data), jnp.int32(length_of(data)))
        walls = slacks_at(model, p := by_name(model, params), series)
        if model.variance_targeting:
            gap = p["omega"] - targeted_omega(model, p, series)
            walls = jnp.append(walls, gap / lax.stop_gradient(p["omega"]))
        if self.kinks is None:
            return walls
        return jnp.concatenate([walls, (self.kinks * _shocks(model, params, data)).sum(axis=1)])

    def touched(self, found: Maximum, room: jax.Array, reach: float) -> jax.Array:
        walls = geometry_of(self.model).walls
        flags = [(found.walled[wall] > 0) & (room[k] < 0.1) for k, wall in enumerate(walls)]
        flags += [jnp.array(True)] * self.model.variance_targeting
        return jnp.stack([*flags, *(jnp.abs(x) < reach for x in room[len(flags) :])])


def _held_at(model: Model, params: jax.Array, data: Inputs) -> _Held | None:
    if not (count := min(_kink_count(model), len(data.returns))):
        return _Held(model, None) if geometry_of(model).walls or model.variance_targeting else None
    sizes = jnp.abs(_shocks(model, *lax.stop_gradient((params, data))))
    nearest = jnp.argsort(sizes)[:count]
    return _Held(model, jax.nn.one_hot(nearest, len(sizes), dtype=sizes.dtype))


def _params_tangent(model: Model, found: Maximum, data: Inputs, change: Inputs) -> jax.Array:
    """How the estimate moves when `data` moves by `change`, with the active constraints held."""
    params, held = found.params, _held_at(model, found.params, data)
    dtype, size = params.dtype, len(model.free_names)
    free = np.eye(len(params), dtype=dtype)[[model.names.index(x) for x in model.free_names]]
    normals = jnp.asarray(np.vstack([np.eye(size), geometry_of(model).matrix]), dtype)
    normals = normals * (found.side != 0)[:, None]
    value, pull = jax.value_and_grad(series_loglik, 1)(model, params, data)
    pull, pressure = free @ pull, jnp.zeros(0)

    def lagrangian(params: jax.Array, data: Inputs) -> jax.Array:
        loglik = series_loglik(model, params, data)
        return loglik if held is None else loglik + pressure @ held.room(params, data)

    if held is not None:
        room, drift = jax.jvp(partial(held.room, params), (data,), (change,))
        slopes = jax.jacfwd(held.room)(params, data) @ free.T

        def pressing(touched: jax.Array) -> tuple[jax.Array, jax.Array]:
            rows = jnp.vstack([normals, jnp.where(touched[:, None], slopes, 0.0)])
            return rows, -(pull @ jnp.linalg.pinv(rows))[-len(room) :] * touched

        touched = held.touched(found, room, _ON_KINK)
        if held.kinks is not None:
            touched |= pressing(held.touched(found, room, _NEAR_KINK))[1] ** 2 > 1e-6 * len(
                data.returns
            )
        normals, pressure = pressing(touched)
    pulled = free @ jax.jvp(partial(jax.grad(lagrangian), params), (data,), (change,))[1]
    curvature = -free @ jax.hessian(lagrangian)(params, data) @ free.T

    # No answer depends on these scales, so they need no derivative.
    unit = lax.stop_gradient(lax.rsqrt(jnp.abs(jnp.diag(curvature)) + jnp.finfo(dtype).tiny))
    squares = lax.stop_gradient(((normals * unit) ** 2).sum(axis=1))
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    normals = normals * unit / lengths[:, None]
    across = jnp.linalg.pinv(normals)
    along = jnp.eye(size, dtype=dtype) - across @ normals
    curvature = curvature * unit * unit[:, None]
    # A limit that moves with the data carries the estimate with it.
    carried = jnp.zeros_like(unit)
    if held is not None:
        carried = -(across / lengths)[:, -len(room) :] @ jnp.where(touched, drift, 0.0)
    # A pseudo-inverse, so that a direction with no curvature, such as beta at alpha = 0, stays put.
    epsilon = float(jnp.finfo(dtype).eps)
    inverse = jnp.linalg.pinv(along @ curvature @ along, rtol=epsilon**0.75, hermitian=True)
    move = unit * (carried + along @ (inverse @ (unit * pulled - curvature @ carried)))

    # The theorem needs a stationary point. A failed fit, or a kink that is not a shock's, has none.
    left = along @ (unit * pull)
    stationary = left @ inverse @ left < 1e-5 + 3e4 * epsilon * (jnp.abs(value) + 100)
    validity = jnp.where(stationary & (found.status == CONVERGED), 1.0, jnp.nan).astype(dtype)
    return (validity * jnp.where(found.side[:size] != 0, 0.0, move)) @ free
