"""What a parameter vector implies beyond the sample: forecasts, returns and long-run traits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout, row
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.paths import filter_from, generate_from, initial_memory
from jaxgarch.kernels.recursion import Inputs, Memory, shock_of, with_regressors
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar

_TAIL_NODES = 96


class Question(NamedTuple):
    """What to compute. `source` is "analytic", "simulation" or "historical".

    `output` is "moments" (variance and mean by step), "totals" (each simulated path's summed
    return), "tail" or "simple tail" (the next return's quantile and tail mean), or "residuals"
    (the next return under each residual).
    """

    model: Model
    horizon: int
    source: str
    output: str
    differentiate: bool = False


class Setting(NamedTuple):
    """`stop` is the number of observations. `uniforms` is (horizon, paths)."""

    pool: Pool
    stop: Scalar
    future: Any
    uniforms: Scalar
    tail: Scalar


def has_closed_form(model: Model, horizon: int) -> bool:
    if horizon == 1:
        return True
    p = {item.name: item.start for item in model._parameters}
    state = (0.0,) * model.variance.state_size

    def forecast(state: Any) -> Any:
        return model.variance.expected_variances(p, state, 2, model._expectation(p))

    simple = model.mean.in_mean != "volatility" and not model.variance_regressors
    return simple and jax.eval_shape(forecast, state) is not None


def _expected(
    model: Model, p: Params, memory: Memory, horizon: int, future: Any
) -> tuple[Any, Any]:
    state = with_regressors(model, p, memory.variance, Inputs(None, None, row(future, 0)))
    variance: Scalar = model.variance.variance(p, state)[None]
    if horizon > 1:
        variance = model.variance.expected_variances(p, state, horizon, model._expectation(p))

    def ahead(state: Any, now: Any) -> tuple[Any, Scalar]:
        mean = model.mean.predict(p, state, now[0], now[1] or {}) + 0 * now[0]
        return model.mean.step(p, state, mean, 0.0), mean

    finite = jnp.minimum(variance, 1e300)
    return variance, lax.scan(ahead, memory.mean, (finite, future))[1]


def tail_of(
    model: Model, p: Params, tail: Scalar, outcome: Callable[[Scalar], Scalar]
) -> jax.Array:
    """`outcome` at the law's `tail` quantile, and its mean below that by tanh-sinh quadrature."""
    grid = jnp.linspace(-4.0, 3.2, _TAIL_NODES)
    share = jax.nn.sigmoid(jnp.pi * jnp.sinh(grid))
    weights = share * (1 - share) * jnp.cosh(grid)
    values = outcome(model.dist.quantile(tail * jnp.append(share, 1.0), p))
    return jnp.stack([values[-1], (weights * values[:-1]).sum() / weights.sum()])


def _answer(question: Question, params: jax.Array, setting: Setting) -> Any:
    model = question.model
    p = question.model._named(params)
    pool = row(setting.pool, 0)
    memory = initial_memory(model, p, pool.inputs, pool.origin, pool.length)
    shock, variance, memory = filter_from(model, p, memory, pool.inputs, setting.stop)
    time = jnp.arange(len(shock))
    counted = (time >= model.hold_back) & (time < setting.stop)
    residuals = jnp.where(counted, shock / jnp.sqrt(variance), 0.0)

    if question.source == "analytic":
        variance, mean = _expected(model, p, memory, question.horizon, setting.future)
        if question.output == "moments":
            return jnp.stack([variance, mean])

        def outcome(z: Scalar) -> Scalar:
            value = mean[0] + jnp.sqrt(variance[0]) * z
            return jnp.expm1(value) if question.output == "simple tail" else value

        return (
            outcome(residuals)
            if question.output == "residuals"
            else tail_of(model, p, setting.tail, outcome)
        )

    if question.source == "simulation":
        noise = model.dist.quantile(setting.uniforms, p)
    else:
        picked = (setting.uniforms * (setting.stop - model.hold_back)).astype(jnp.int32)
        noise = residuals[model.hold_back + picked]
    values, variances = generate_from(model, p, memory, Inputs(noise, None, setting.future))
    if question.output == "totals":
        return values.sum(axis=0)
    means = values - jnp.sqrt(variances) * noise
    return jnp.stack([variances.mean(axis=1), means.mean(axis=1)])


def outlook_kernel(question: Question, layout: Layout, params: jax.Array, setting: Setting) -> Any:
    """The answer at each point, or its Jacobian with the parameters along a last axis."""

    def answer(params: jax.Array) -> Any:
        return _answer(question, params, setting)

    return jax.vmap(jax.jacfwd(answer) if question.differentiate else answer)(params)


def law_tail_kernel(model: Model, layout: Layout, params: jax.Array, tail: Scalar) -> Any:
    return jax.vmap(lambda x: tail_of(model, model._named(x), tail, lambda z: z))(params)


def trait_kernel(
    static: tuple[Model, str], layout: Layout, params: jax.Array, _: None
) -> jax.Array:
    """The family's "persistence" or "long_run_variance" at each point."""
    model, trait = static

    def one(params: jax.Array) -> Scalar:
        p = model._named(params)
        return getattr(model.variance, trait)(p, model._expectation(p)) + 0 * params[0]

    return jax.vmap(one)(params)


def growth_kernel(model: Model, layout: Layout, noise: jax.Array, params: jax.Array) -> jax.Array:
    """The mean log growth of a perturbation of the state, along each row of innovations.

    The first tenth of a row only turns the perturbation towards the fastest direction.
    """
    p, family = model._named(params), model.variance
    state = (jnp.ones(()),) * family.state_size

    def stretch(direction: Any, z: jax.Array) -> tuple[Any, jax.Array]:
        def advance(state: Any) -> Any:
            following = family.step(p, state, shock_of(jnp.sqrt(family.variance(p, state)) * z))
            return tuple(x + 0 * z for x in following)

        moved = jax.jvp(advance, (state,), (direction,))[1]
        size = sum(map(jnp.abs, moved))
        return tuple(jnp.where(size > 0, x / size, 1.0) for x in moved), jnp.log(size)

    return jax.vmap(lambda z: lax.scan(stretch, state, z)[1][len(z) // 10 :].mean())(noise)
