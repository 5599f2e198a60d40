"""Maximum likelihood with an optax optimiser, which needs gradients only.

Smooth folds (a square, a sine) map free coordinates onto the box and still reach its ends. The
linear constraints are met by an augmented Lagrangian.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.core._blocks import Pool
from jaxgarch.core._fitting import Estimates
from jaxgarch.core._layout import Layout, row
from jaxgarch.core._newton import CONVERGED, ITERATION_LIMIT, NOT_FINITE
from jaxgarch.core._paths import filter_from, initial_memory
from jaxgarch.core._space import caller_params, frame_of, geometry_of, limits_of, made_feasible
from jaxgarch.models.model import Model

_ROUNDS, _STEPS, _PENALTY = 8, 1000, 100.0
_GRADIENT_TOLERANCE, _BOUND_TOLERANCE = 1e-7, 1e-7


def _fold(u: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    low, high = jnp.nan_to_num(lower, neginf=0.0), jnp.nan_to_num(upper, posinf=0.0)
    floored, capped = jnp.isfinite(lower), jnp.isfinite(upper)
    one_sided = jnp.where(floored, low + u * u, jnp.where(capped, high - u * u, u))
    return jnp.where(floored & capped, low + (high - low) * jnp.sin(u) ** 2, one_sided)


def _unfold(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    floored, capped = jnp.isfinite(lower), jnp.isfinite(upper)
    # A start on a bound is moved off it, since the fold has no slope there.
    gap = jnp.sqrt(jnp.maximum(jnp.where(floored, x - lower, upper - x), 1e-3))
    angle = jnp.arcsin(jnp.sqrt(jnp.clip((x - lower) / (upper - lower), 1e-3, 1 - 1e-3)))
    return jnp.where(floored & capped, angle, jnp.where(floored | capped, gap, x))


def optax_kernel(
    static: tuple[Model, Any], layout: Layout, batch: tuple[Pool, jax.Array], shared: None
) -> Estimates:
    """Fit the pool's one series from its first start."""
    import optax

    (model, optimizer), (pool, start) = static, batch
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer == "lbfgs" else optimizer)
    frame, series = frame_of(model, pool.origin, pool.length), row(pool, 0)
    limits, matrix, size = (
        limits_of(model, frame, start),
        geometry_of(model).matrix,
        len(model.free_names),
    )
    lower, upper = limits.lower[:, 0], limits.upper[:, 0]
    time = jnp.arange(len(series.inputs.returns))

    def loglik(x: jax.Array) -> jax.Array:
        p = model._named(caller_params(model, x[:, None], frame)[0])
        memory = initial_memory(model, p, series.inputs, series.origin, series.length)
        shock, variance, _ = filter_from(model, p, memory, series.inputs, series.length)
        counted = (time >= model.hold_back) & (time < series.length)
        return jnp.where(counted, model.dist.log_term(shock, variance, p), 0.0).sum()

    def excess(x: jax.Array, shift: jax.Array) -> jax.Array:
        at = matrix @ x + shift
        return at - jnp.clip(at, lower[size:], upper[size:])

    def solve(carry: Any) -> Any:
        u, shift, _, _, rounds = carry

        def loss(u: jax.Array) -> jax.Array:
            x = _fold(u, lower[:size], upper[:size])
            return -loglik(x) / series.length + _PENALTY / 2 * jnp.sum(excess(x, shift) ** 2)

        def step(inner: Any) -> Any:
            u, state, _, count = inner
            value, gradient = jax.value_and_grad(loss)(u)
            change, state = optimizer.update(
                gradient, state, u, value=value, grad=gradient, value_fn=loss
            )
            steepness = jnp.abs(gradient).max()
            return (
                jnp.where(steepness > _GRADIENT_TOLERANCE, u + change, u),
                state,
                steepness,
                count + 1,
            )

        first = (u, optimizer.init(u), jnp.inf, 0)
        u, _, steepness, _ = lax.while_loop(
            lambda s: (s[2] > _GRADIENT_TOLERANCE) & (s[3] < _STEPS), step, first
        )
        moved = excess(_fold(u, lower[:size], upper[:size]), shift)
        return u, moved, steepness, jnp.abs(moved - shift).sum(), rounds + 1

    def unsettled(carry: Any) -> Any:
        return ((carry[2] > _GRADIENT_TOLERANCE) | (carry[3] > _BOUND_TOLERANCE)) & (
            carry[4] < _ROUNDS
        )

    u = _unfold(limits.starts[0, :, 0], lower[:size], upper[:size])
    u, _, steepness, gap, _ = lax.while_loop(
        unsettled, solve, (u, jnp.zeros(len(matrix)), jnp.inf, jnp.inf, 0)
    )
    x = made_feasible(
        _fold(u, lower[:size], upper[:size])[None, :, None], matrix, limits.lower, limits.upper
    )[0]
    at, value = np.vstack([np.eye(size), matrix]) @ x[:, 0], loglik(x[:, 0])
    side = (upper - at < 10 * _BOUND_TOLERANCE).astype(jnp.int8) - (
        at - lower < _BOUND_TOLERANCE
    ).astype(jnp.int8)
    settled = (steepness < 100 * _GRADIENT_TOLERANCE) & (gap < 10 * _BOUND_TOLERANCE)
    status = jnp.where(
        jnp.isfinite(value), jnp.where(settled, CONVERGED, ITERATION_LIMIT), NOT_FINITE
    )
    return Estimates(
        caller_params(model, x, frame), value[None], status[None], side[None], 0 * status[None]
    )
