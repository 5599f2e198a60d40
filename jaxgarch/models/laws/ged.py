"""The generalised error distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from jaxgarch.models.laws.base import EVERY_MOMENT, Law
from jaxgarch.models.parameter import Parameter, Params, Scalar
from jaxgarch.models.special import (
    chebyshev_sum,
    fast_log,
    log_gamma,
    power,
    usual_promotion,
)

# Enough for twelve digits down to nu = 0.05.
_TERMS = 56
# Enough for eleven digits from nu = 0.1 to 60.
_NODES, _BEND, _BEND_WIDTH = 160, 1.0, 6.0
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_CHEBYSHEV = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * 2 / _NODES


def log_width(nu: Scalar) -> Scalar:
    return 0.5 * (log_gamma(1 / nu) - log_gamma(3 / nu))


def _newton_step(a: Scalar, depth: Scalar, log_x: Scalar) -> Scalar:
    """Towards Q(a, x) = exp(-depth), on log Q against log x, which is concave.

    Q comes from a series below a + 2 and from Legendre's continued fraction above. Their lengths
    are fixed, since JAX's `gammaincc` keeps a whole batch waiting for its slowest element.
    """
    x = jnp.exp(log_x)
    low = x < a + 2
    below, above = jnp.where(low, x, a + 2), jnp.where(low, a + 2, x)

    def inwards(k: Scalar, sums: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        n, (series, fraction) = _TERMS - jnp.asarray(k, x.dtype), sums
        return 1 + series * below / (a + n), n * (n - a) / (above + 2 * n + 1 - a - fraction)

    series, fraction = lax.fori_loop(0, _TERMS, inwards, (1 + 0 * x, 0 * x), unroll=8)
    # In logs, since a derivative would square the far tail's tiny masses.
    log_slope = a * log_x - x - log_gamma(a)
    direct = log_slope + jnp.log(jnp.where(low, series / a, 1 / (above + 1 - a - fraction)))
    # Near the centre the lower tail is the one that is close to linear.
    central = depth < math.log(2)
    rest = jnp.log(-jnp.expm1(jnp.where(low == central, -1.0, direct)))
    log_mass = jnp.where(low == central, direct, rest)
    gap = jnp.where(central, jnp.log(-jnp.expm1(-depth)) - log_mass, log_mass + depth)
    return gap * jnp.exp(log_mass - log_slope)


@jax.custom_jvp
def _log_gamma_quantile(a: Scalar, depth: Scalar) -> Scalar:
    """The log of the x at which the upper incomplete gamma function Q(a, x) is exp(-depth)."""
    central = (jnp.log(-jnp.expm1(-depth)) + log_gamma(a) + jnp.log(a)) / a
    rest = depth - log_gamma(a)
    far = jnp.log(jnp.maximum(rest + (a - 1) * jnp.log(jnp.maximum(rest, 1.0) + a), a / 2))
    first = jnp.where(depth < math.log(2), central, jnp.maximum(far, central))
    return lax.fori_loop(0, 7, lambda _, log_x: log_x + _newton_step(a, depth, log_x), first)


@_log_gamma_quantile.defjvp
def _implicit_derivative(
    primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
) -> tuple[Scalar, Scalar]:
    """The root moves as Newton's step does. Slopes come first, so that no loop is reversed."""
    (a, depth), root = primals, _log_gamma_quantile(*primals)
    with usual_promotion():
        _, by_a = jax.jvp(lambda a: _newton_step(a, depth, root), (a,), (jnp.ones_like(a),))
        _, by_depth = jax.jvp(lambda x: _newton_step(a, x, root), (depth,), (jnp.ones_like(depth),))
        return root, by_a * tangents[0] + by_depth * tangents[1]


def _stretched(log_depth: Scalar) -> Scalar:
    """A coordinate that widens the bend between the centre and the tail."""
    offset = log_depth - _BEND
    square = offset * offset + _BEND_WIDTH**2
    return offset * (square**-0.5 if isinstance(square, np.ndarray) else lax.rsqrt(square))


def _interpolated(a: Scalar, tail: Scalar) -> Scalar:
    """`_log_gamma_quantile` at Q = `tail`. One table for a scalar `a` serves every element."""
    limits = jnp.finfo(dtype := jnp.result_type(a, tail))
    low, high = map(float, _stretched(np.log([limits.eps / 4, -0.98 * np.log(limits.tiny)])))
    places = low + (high - low) * (np.cos(_ANGLES) + 1) / 2
    depths = np.exp(_BEND + _BEND_WIDTH * places / np.sqrt(1 - places**2)).astype(dtype)
    # Dividing by this leaves a bounded function.
    growth = lambda place: lax.rsqrt(1 - place * place)  # noqa: E731
    values = _log_gamma_quantile(a, depths) / growth(places.astype(dtype))
    table = jnp.sum(_TO_CHEBYSHEV.astype(dtype) * values, axis=1)
    place = _stretched(fast_log(-fast_log(tail)))
    return chebyshev_sum(table, 2 * (place - low) / (high - low) - 1) * growth(place)


@dataclass(frozen=True)
class GED(Law):
    """Density proportional to exp(-|z / width|^nu): Laplace at nu = 1 and normal at nu = 2."""

    label: ClassVar[str] = "ged"
    kinked: ClassVar[bool] = True

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (Parameter("nu", 1.5, lower=0, strict=True, search=(0.25, 20.0)),)

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return self.log_term(z, 1.0, p)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        nu, width = p["nu"], log_width(p["nu"])
        log_norm = jnp.log(nu / 2) - width - log_gamma(1 / nu)
        distance = jnp.abs(shock) * jnp.exp(-width) / jnp.sqrt(variance)
        return log_norm - power(distance, nu) - 0.5 * jnp.log(variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        distance = jnp.abs(z) * jnp.exp(-log_width(p["nu"]))
        tail = 0.5 * special.gammaincc(1 / p["nu"], power(distance, p["nu"]))
        return jnp.where(z < 0, tail, 1 - tail)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        nu, tail = p["nu"], 2 * jnp.minimum(u, 1 - u)
        log_x = _interpolated(1 / nu, jnp.where((tail > 0) & (tail < 1), tail, 0.5))
        size = jnp.where(tail > 0, jnp.exp(log_width(nu) + log_x / nu), jnp.inf)
        return jnp.sign(u - 0.5) * size

    def tail_order(self, p: Params) -> Scalar:
        # Below nu = 1 every moment is finite but no exponential moment is.
        where = jnp.where if isinstance(p["nu"], jax.Array) else np.where
        return where(p["nu"] >= 1, math.inf, EVERY_MOMENT)[()]
