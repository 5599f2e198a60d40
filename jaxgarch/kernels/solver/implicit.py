"""The derivative of a constrained maximum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.solver.space import geometry_of
from jaxgarch.models.model import Model


def params_tangent(
    model: Model,
    loglik: Callable[[jax.Array, Any], jax.Array],
    params: jax.Array,
    side: jax.Array,
    data: Any,
    change: Any,
) -> jax.Array:
    """How the estimate moves when `data` moves by `change`, with the active constraints held."""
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
