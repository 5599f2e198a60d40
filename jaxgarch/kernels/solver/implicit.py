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
from jaxgarch.kernels.solver.fitting import Estimates, fit_kernel
from jaxgarch.kernels.solver.space import geometry_of
from jaxgarch.models.model import Model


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
    moved = _params_tangent(model, found.params, found.side, *primals, *tangents)
    return (found.params, status), (moved, jnp.zeros_like(status))


def _params_tangent(
    model: Model, params: jax.Array, side: jax.Array, data: Inputs, change: Inputs
) -> jax.Array:
    """How the estimate moves when `data` moves by `change`, with the active constraints held."""
    loglik = partial(series_loglik, model)
    free = np.array([model.names.index(name) for name in model.free_names])
    pulled = jax.jvp(lambda data: jax.grad(loglik)(params, data), (data,), (change,))[1]
    pulled = jnp.stack([pulled[k] for k in free])
    curvature = -jax.hessian(loglik)(params, data)[np.ix_(free, free)]

    unit = 1 / jnp.sqrt(jnp.abs(jnp.diag(curvature)) + jnp.finfo(params.dtype).tiny)
    normals = np.vstack([np.eye(len(free)), geometry_of(model).matrix]).astype(params.dtype) * unit
    normals = normals / jnp.linalg.norm(normals, axis=1, keepdims=True) * (side != 0)[:, None]
    along = jnp.eye(len(free), dtype=params.dtype) - jnp.linalg.pinv(normals) @ normals
    reduced = along @ (curvature * unit * unit[:, None]) @ along
    # A pseudo-inverse, so that a direction with no curvature, such as beta at alpha = 0, stays put.
    cutoff = float(jnp.finfo(params.dtype).eps) ** 0.75
    move = unit * (
        along @ (jnp.linalg.pinv(reduced, rtol=cutoff, hermitian=True) @ (unit * pulled))
    )
    return (
        jnp.zeros_like(params)
        .at[free]
        .set(jnp.where(side[: len(free)] != 0, 0.0, move), unique_indices=True)
    )
