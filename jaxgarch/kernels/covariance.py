"""The estimates' covariance inside a caller's program, where the active limits are traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import PLAIN
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.likelihood import information_in_lanes
from jaxgarch.kernels.recursion import Inputs, length_of, moments_of
from jaxgarch.kernels.solver.space import (
    coordinate,
    free_parameters,
    geometry_of,
    limits_of,
    scaling_of,
)
from jaxgarch.models.model import Model
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import by_name, free_mask, hints_of


def _held_normals(model: Model, params: jax.Array, lanes: SeriesLanes) -> jax.Array:
    """A row for each linear limit, which is zero unless the point sits on it."""
    scaling = scaling_of(model, lanes.moments, lanes.length)
    p = rescale(model, by_name(model, params[None]), 1 / scaling.scale)
    x = jnp.concatenate([coordinate(item, p[item.name]) for item in free_parameters(model)])
    normals = np.vstack([np.eye(len(x)), geometry_of(model).matrix]).astype(x.dtype)
    ends, eps = jnp.hstack(limits_of(model, scaling)), float(jnp.finfo(x.dtype).eps)
    gaps = jnp.abs((normals @ x)[:, None] - ends)
    held = (jnp.isfinite(ends) & (gaps <= max(1e-9, 2 * eps) * jnp.abs(ends) + 1e-12)).any(axis=1)
    # With no effect of a shock, some of the other parameters drop out of the model.
    stems = ("alpha",) if hints_of(model).gammas_need_alphas else ("alpha", "gamma")
    news = [p[name] for name in model.names if name.startswith(stems)]
    if news and not model.variance_regressors:
        loose = model.variance._unidentified_stems(dict.fromkeys(model.names, 0.0), False)
        flags = np.zeros(len(held), bool)
        flags[: len(x)] = [name.startswith(loose) for name in model.free_names]
        held |= flags & ~jnp.stack(news).any()
    return normals * held[:, None]


def covariance_at(model: Model, kind: str, params: jax.Array, inputs: Inputs) -> jax.Array:
    """As `fitting/covariance.py` gives it, from the same sums."""
    moments, length = jax.tree.map(
        lambda x: jnp.asarray(x)[None], (moments_of(model, inputs), jnp.int32(length_of(inputs)))
    )
    # A loop of a static length can be differentiated in reverse.
    lanes = SeriesLanes(inputs._replace(present=None), moments, length, len(inputs.returns))
    sums = information_in_lanes(model, PLAIN, params[None], lanes)
    bread, meat = (sums.score_outer if kind == "opg" else -sums.hessian)[0], sums.score_outer[0]
    normals = _held_normals(model, *lax.stop_gradient((params, lanes._replace(longest=0))))
    unit = lax.stop_gradient(lax.rsqrt(jnp.abs(jnp.diag(bread)) + jnp.finfo(bread.dtype).tiny))
    rows = normals * unit
    rows = rows / jnp.maximum(jnp.abs(rows).max(axis=1, keepdims=True), jnp.finfo(rows.dtype).tiny)
    across = jnp.linalg.pinv(rows) @ rows
    along = jnp.eye(len(unit), dtype=unit.dtype) - across
    # The factor is NaN where the likelihood is not concave along the limits.
    factor = jnp.linalg.cholesky(along @ (bread * unit * unit[:, None]) @ along + across)
    inverse = jax.scipy.linalg.cho_solve((factor, True), along) * unit * unit[:, None]
    free = inverse @ meat @ inverse if kind == "sandwich" else inverse
    placed = np.eye(len(params), dtype=params.dtype)[free_mask(model)]
    known = (normals == 0).all(axis=0) @ placed > 0
    return jnp.where(known & known[:, None], placed.T @ free @ placed, jnp.nan)
