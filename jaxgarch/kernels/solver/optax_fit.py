"""Maximum likelihood with an optax optimiser, which needs gradients only.

Smooth folds (a square, a sine) map free coordinates onto the box and still reach its ends. The
constraints and walls are met by an augmented Lagrangian.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import Index, row, rows_of
from jaxgarch.kernels.paths import filter_from, initial_memory
from jaxgarch.kernels.recursion import log_term, measure_in, without_padded_measure
from jaxgarch.kernels.solver.barrier import slacks_at
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED, ITERATION_LIMIT, NOT_FINITE, TOUCHING_SLACK
from jaxgarch.kernels.solver.space import (
    caller_params,
    geometry_of,
    limits_of,
    made_feasible,
    relabelled,
    scaling_of,
)
from jaxgarch.kernels.solver.starts import limits_for_start, start_coordinates, start_table
from jaxgarch.limits import MAX_STEPS, check_count, refuse_options
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.structure import by_name

if TYPE_CHECKING:
    import optax

_ROUNDS, _STEPS, _PENALTY = 8, 1000, 100.0
_WALL_WEIGHT = 0.03
_GRADIENT_TOLERANCE, _BOUND_TOLERANCE = 1e-7, 1e-7

Optimizer: TypeAlias = "str | optax.GradientTransformation"


class OptaxSearch(NamedTuple):
    """An optimiser, and the most steps that it may take in all."""

    optimizer: Optimizer
    max_steps: int | None


def chosen_search(optimizer: Optimizer, max_steps: int | None) -> OptaxSearch | None:
    """None for Newton's method."""
    if optimizer not in ("newton", "lbfgs") and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must be 'newton', 'lbfgs' or an optax optimiser, not {optimizer!r}."
        )
    if optimizer == "newton":
        refuse_options("needs optimizer='lbfgs' or an optax one.", max_steps=max_steps is not None)
        return None
    if max_steps is not None:
        max_steps = check_count("max_steps", max_steps, 1, MAX_STEPS)
    return OptaxSearch(optimizer, max_steps)


def _fold(u: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    low = jnp.nan_to_num(lower, neginf=0.0)
    high = jnp.nan_to_num(upper, posinf=0.0)
    floored, capped = jnp.isfinite(lower), jnp.isfinite(upper)
    one_sided = jnp.where(floored, low + u * u, jnp.where(capped, high - u * u, u))
    return jnp.where(floored & capped, low + (high - low) * jnp.sin(u) ** 2, one_sided)


def _unfold(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    floored, capped = jnp.isfinite(lower), jnp.isfinite(upper)
    # A start on a bound is moved off it, since the fold has no slope there.
    gap = jnp.sqrt(jnp.maximum(jnp.where(floored, x - lower, upper - x), 1e-3))
    angle = jnp.arcsin(jnp.sqrt(jnp.clip((x - lower) / (upper - lower), 1e-3, 1 - 1e-3)))
    return jnp.where(floored & capped, angle, jnp.where(floored | capped, gap, x))


class _Round(NamedTuple):
    """`shift` holds the constraints' scaled multipliers, and `gap` how far they last moved."""

    u: jax.Array
    shift: jax.Array
    steepness: Scalar
    gap: Scalar
    number: Scalar
    steps: Scalar

    def settled(self, slack: float = 1.0) -> jax.Array:
        flat = self.steepness <= slack**2 * _GRADIENT_TOLERANCE
        return flat & (self.gap <= slack * _BOUND_TOLERANCE)


class _Descent(NamedTuple):
    u: jax.Array
    state: "optax.OptState"
    steepness: Scalar
    steps: Index


def _descend(
    optimizer: "optax.GradientTransformationExtraArgs",
    loss: Callable[[jax.Array], jax.Array],
    u: jax.Array,
    most_steps: Index,
) -> _Descent:
    """From u on. The `steepness` is the largest entry of the gradient."""

    def step(carry: _Descent) -> _Descent:
        u, state, _, count = carry
        value, gradient = jax.value_and_grad(loss)(u)
        change, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=loss
        )
        steepness = jnp.abs(gradient).max()
        following = jnp.where(steepness > _GRADIENT_TOLERANCE, u + change, u)
        return _Descent(following, state, steepness, count + 1)

    def unfinished(carry: _Descent) -> jax.Array:
        return (carry.steepness > _GRADIENT_TOLERANCE) & (carry.steps < most_steps)

    return lax.while_loop(unfinished, step, _Descent(u, optimizer.init(u), jnp.inf, 0))


def optax_kernel(
    static: tuple[Model, OptaxSearch], layout: Layout, items: tuple[SeriesBatch, jax.Array], _: None
) -> Estimates:
    """Fit each series from its first start."""
    fitted = partial(_fitted, *static)
    if len(items[1]) == 1:
        return fitted(*items)
    return rows_of(jax.vmap(fitted)(*rows_of(items, np.s_[:, None])), np.s_[:, 0])


def _fitted(model: Model, search: OptaxSearch, batch: SeriesBatch, start: jax.Array) -> Estimates:
    """For a batch of one series."""
    import optax

    optimizer, max_steps = search.optimizer, search.max_steps or _ROUNDS * _STEPS
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer == "lbfgs" else optimizer)
    scaling, series = scaling_of(model, batch.moments, batch.length), row(batch, 0)
    usual = jnp.asarray(start_table(model).table[:1])
    limits = limits_for_start(model, limits_of(model, scaling), start)
    matrix, walls = geometry_of(model).matrix, np.array(geometry_of(model).walls, int)
    size = len(model.free_names)
    lower, upper = limits.lower[:, 0], limits.upper[:, 0]
    time = jnp.arange(len(series.inputs.returns))
    inputs = without_padded_measure(model, series.inputs, time < series.length)
    series = series._replace(inputs=inputs)

    def loglik(x: jax.Array) -> jax.Array:
        p = by_name(model, caller_params(model, x[:, None], scaling)[0])
        memory = initial_memory(model, p, series.inputs, series.moments, series.length)
        shock, conditional, _ = filter_from(model, p, memory, series.inputs, series.length)
        counted = (time >= model.hold_back) & (time < series.length)
        terms = log_term(model, p, shock, conditional, measure_in(model, series.inputs))
        return jnp.where(counted, terms, 0.0).sum()

    def slacks(x: jax.Array) -> jax.Array:
        p = by_name(model, caller_params(model, x[:, None], scaling)[0])
        return slacks_at(model, p, series)

    def excess(x: jax.Array, shift: jax.Array) -> jax.Array:
        at = matrix @ x + shift[: len(matrix)]
        past = _WALL_WEIGHT * (slacks(x) - TOUCHING_SLACK / 2) + shift[len(matrix) :]
        return jnp.append(at - jnp.clip(at, lower[size:], upper[size:]), jnp.minimum(past, 0.0))

    def boxed(u: jax.Array) -> jax.Array:
        return _fold(u, lower[:size], upper[:size])

    def solve(last: _Round) -> _Round:
        def loss(u: jax.Array) -> jax.Array:
            penalty = _PENALTY / 2 * jnp.sum(excess(boxed(u), last.shift) ** 2)
            return penalty - loglik(boxed(u)) / series.length

        u, _, steepness, steps = _descend(
            optimizer, loss, last.u, jnp.minimum(each_round, max_steps - last.steps)
        )
        shift = excess(boxed(u), last.shift)
        gap = jnp.abs(shift - last.shift).sum()
        return _Round(u, shift, steepness, gap, last.number + 1, last.steps + steps)

    def unfinished(now: _Round) -> jax.Array:
        return ~now.settled() & (now.number < _ROUNDS) & (now.steps < max_steps)

    # Each round starts the optimiser afresh, which only a constraint's multiplier calls for.
    in_rounds = len(matrix) + len(walls) or search.max_steps is None
    each_round = max(_STEPS, -(-max_steps // _ROUNDS)) if in_rounds else max_steps

    u = _unfold(
        start_coordinates(model, usual, start, scaling, limits)[:, 0], lower[:size], upper[:size]
    )
    first = _Round(u, jnp.zeros(len(matrix) + len(walls)), jnp.inf, jnp.inf, 0, 0)
    end = lax.while_loop(unfinished, solve, first)
    x = made_feasible(boxed(end.u)[:, None], matrix, limits)
    at, value = np.vstack([np.eye(size), matrix]) @ x[:, 0], loglik(x[:, 0])
    at_upper, at_lower = upper - at < 10 * _BOUND_TOLERANCE, at - lower < _BOUND_TOLERANCE
    side = (at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8))[:, None]
    x, side = relabelled(model, x, side, scaling)
    status = jnp.where(end.settled(10.0), CONVERGED, ITERATION_LIMIT)
    status = jnp.where(jnp.isfinite(value), status, NOT_FINITE)[None]
    touched = slacks(x[:, 0]) < TOUCHING_SLACK
    walled = [touched[walls == k].any() for k in range(walls.max(initial=0) + 1)]
    params = caller_params(model, x, scaling)
    return Estimates(params, value[None], status, side.T, 0 * status, jnp.stack(walled)[None])
