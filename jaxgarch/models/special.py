"""Elementary functions in forms that vectorise on a CPU and stay differentiable at zero."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.models.parameter import Scalar, State

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000


@contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing ranks and types, which a caller may have made strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def concretely() -> Iterator[None]:
    """Compute at once and in float64, even while a kernel is being traced."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), usual_promotion():
        yield


@jax.custom_jvp
def fast_log(x: Scalar) -> Scalar:
    """The natural log, within 2 ulps. XLA's float64 log calls libm once for each element."""
    x = jnp.asarray(x)
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^k m with m in [sqrt(1/2), sqrt(2)); then log m = 2 atanh((m - 1) / (m + 1)).
    shifted = lax.bitcast_convert_type(x, jnp.int64) + ((1023 << 52) - _SQRT_HALF_BITS)
    m = lax.bitcast_convert_type((shifted & (2**52 - 1)) + _SQRT_HALF_BITS, jnp.float64)
    k = lax.bitcast_convert_type((shifted >> 52) | _TWO_TO_52_BITS, jnp.float64) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    square = s * s
    series: Scalar = 2 / 19
    for odd in range(17, 0, -2):
        series = series * square + 2 / odd
    outside = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), k * math.log(2) + s * series, outside)


fast_log.defjvps(lambda tangent, _, x: lax.div(tangent, jnp.asarray(x, tangent.dtype)))


def as_one_operation(function: Callable[..., State]) -> Callable[..., State]:
    """Mark a function from a few scalars to scalars, whose steps need no derivatives of their own.

    The kernels differentiate it in its arguments alone and chain the result. It may use arrays and
    loops inside.
    """

    def one_operation(*values: Scalar) -> State:
        return function(*values)

    return jax.jit(one_operation)


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of scalars, or trees of them, for arrays. It may use its own arrays inside."""

    def mapped(*trees: Any) -> Any:
        leaves, structure = jax.tree.flatten(trees)
        shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))

        def flat(*leaves: Scalar) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        if not shape:
            return flat(*map(jnp.asarray, leaves))
        # What all elements share stays a scalar, so that the work on it alone is done once.
        axes = [0 if jnp.ndim(x) else None for x in leaves]
        rows = [jnp.broadcast_to(x, shape).ravel() if jnp.ndim(x) else x for x in leaves]
        results = jax.vmap(flat, axes)(*rows)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)

    return mapped


def chebyshev_sum(table: Scalar, x: Scalar) -> Scalar:
    """table[0] / 2 + sum of table[k] T_k(x), by Clenshaw's recurrence."""
    later, current, twice = 0.0, table[-1], 2 * x
    for k in range(len(table) - 2, 0, -1):
        later, current = current, table[k] + twice * current - later
    return table[0] / 2 + x * current - later


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """base ** exponent for base >= 0 and exponent > 0, with zero derivatives at base = 0."""
    if isinstance(exponent, int | float) and exponent in (1, 2):
        return base ** int(exponent)
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1.0))), 0.0)


def log_gamma(x: Scalar) -> Scalar:
    """log Gamma(x) for x > 0, by Stirling's series at x + 8.

    Plain arithmetic, so its second derivative compiles far faster than JAX's polygamma.
    """
    u = x * (x + 7)
    rising = u * (u + 6) * (u + 10) * (u + 12)
    y = x + 8
    r = 1 / y
    series: Scalar = 1 / 156
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * (r * r) + coefficient
    return (y - 0.5) * jnp.log(y) - y + 0.5 * math.log(2 * math.pi) + series * r - jnp.log(rising)
