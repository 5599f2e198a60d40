"""The maximum for one series, differentiable in the data by the implicit function theorem."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.paths import series_loglik
from jaxgarch.kernels.recursion import Inputs, moments_of
from jaxgarch.kernels.solver.barrier import slacks_at
from jaxgarch.kernels.solver.fitting import Estimates, fit_kernel
from jaxgarch.kernels.solver.space import geometry_of
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name


def _solve(model: Model, inputs: Inputs) -> Estimates:
    length = len(inputs.returns)
    rows = jax.tree.map(lambda x: x[None], inputs)
    batch = SeriesBatch(rows, moments_of(model, rows.returns), jnp.full(1, length, jnp.int32))
    return rows_of(fit_kernel(model, Layout(), (batch, None), length), 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(model: Model, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    """The estimate, and the solver's status as a float."""
    found = _solve(model, inputs)
    return found.params, found.status.astype(found.params.dtype)


@maximum.defjvp
def _maximum_jvp(
    model: Model, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    found = _solve(model, jax.lax.stop_gradient(primals[0]))
    status = found.status.astype(found.params.dtype)
    moved = _params_tangent(model, found, *primals, *tangents)
    return (found.params, status), (moved, jnp.zeros_like(status))


def _slacks(model: Model, params: jax.Array, data: Inputs) -> jax.Array:
    series = SeriesBatch(data, moments_of(model, data.returns), jnp.int32(len(data.returns)))
    return slacks_at(model, by_name(model, params), series)


def _params_tangent(model: Model, found: Estimates, data: Inputs, change: Inputs) -> jax.Array:
    """How the estimate moves when `data` moves by `change`, with the active constraints held."""
    params, geometry, slacks = found.params, geometry_of(model), partial(_slacks, model)
    free = np.array([model.names.index(name) for name in model.free_names])
    normals = jnp.asarray(np.vstack([np.eye(len(free)), geometry.matrix]), params.dtype)
    normals = normals * (found.side != 0)[:, None]
    pressure = jnp.zeros(len(geometry.walls), params.dtype)

    def lagrangian(params: jax.Array, data: Inputs) -> jax.Array:
        return series_loglik(model, params, data) + pressure @ slacks(params, data)

    if geometry.walls:
        room, drift = jax.jvp(partial(slacks, params), (data,), (change,))
        touched = found.walled[np.array(geometry.walls)] & (room < 0.1)
        slopes = jnp.where(touched[:, None], jax.jacfwd(slacks)(params, data)[:, free], 0.0)
        normals = jnp.vstack([normals, slopes])
        pull = jax.grad(lagrangian)(params, data)[free]
        pressure = -(pull @ jnp.linalg.pinv(normals))[-len(room) :] * touched
    pulled = jax.jvp(lambda data: jax.grad(lagrangian)(params, data), (data,), (change,))[1]
    pulled = jnp.stack([pulled[k] for k in free])
    curvature = -jax.hessian(lagrangian)(params, data)[np.ix_(free, free)]

    unit = 1 / jnp.sqrt(jnp.abs(jnp.diag(curvature)) + jnp.finfo(params.dtype).tiny)
    squares = ((normals * unit) ** 2).sum(axis=1)
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))
    normals = normals * unit / lengths[:, None]
    across = jnp.linalg.pinv(normals)
    along = jnp.eye(len(free), dtype=params.dtype) - across @ normals
    curvature = curvature * unit * unit[:, None]
    # A wall that moves with the data carries the estimate with it.
    carried = jnp.zeros_like(unit)
    if geometry.walls:
        carried = -(across / lengths)[:, -len(room) :] @ jnp.where(touched, drift, 0.0)
    # A pseudo-inverse, so that a direction with no curvature, such as beta at alpha = 0, stays put.
    cutoff = float(jnp.finfo(params.dtype).eps) ** 0.75
    inverse = jnp.linalg.pinv(along @ curvature @ along, rtol=cutoff, hermitian=True)
    move = unit * (carried + along @ (inverse @ (unit * pulled - curvature @ carried)))
    return (
        jnp.zeros_like(params)
        .at[free]
        .set(jnp.where(found.side[: len(free)] != 0, 0.0, move), unique_indices=True)
    )
