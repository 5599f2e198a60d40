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
from jaxgarch.models.special import log_gamma, power, usual_promotion

# Enough for twelve digits down to nu = 0.05.
_TERMS = 56


def log_width(nu: Scalar) -> Scalar:
    return 0.5 * (log_gamma(1 / nu) - log_gamma(3 / nu))


def _newton_step(a: Scalar, tail: Scalar, log_x: Scalar) -> Scalar:
    """Towards Q(a, x) = tail, on log Q against log x, which is concave.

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
    slope = jnp.exp(a * log_x - x - log_gamma(a))
    direct = slope * jnp.where(low, series / a, 1 / (above + 1 - a - fraction))
    # Near the centre the lower tail is the one that is close to linear.
    central = tail > 0.5
    mass = jnp.where(low == central, direct, 1 - direct)
    return jnp.log(jnp.where(central, (1 - tail) / mass, mass / tail)) * mass / slope


@jax.custom_jvp
def _log_gamma_quantile(a: Scalar, tail: Scalar) -> Scalar:
    """The log of the x at which the upper incomplete gamma function Q(a, x) equals `tail`."""
    central = (jnp.log(1 - tail) + log_gamma(a) + jnp.log(a)) / a
    depth = -jnp.log(tail) - log_gamma(a)
    far = jnp.log(jnp.maximum(depth + (a - 1) * jnp.log(jnp.maximum(depth, 1.0) + a), a / 2))
    first = jnp.where(tail > 0.5, central, jnp.maximum(far, central))
    return lax.fori_loop(0, 7, lambda _, log_x: log_x + _newton_step(a, tail, log_x), first)


@_log_gamma_quantile.defjvp
def _implicit_derivative(
    primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
) -> tuple[Scalar, Scalar]:
    """The root moves as Newton's step does. Slopes come first, so that no loop is reversed."""
    (a, tail), root = primals, _log_gamma_quantile(*primals)
    with usual_promotion():
        _, by_a = jax.jvp(lambda a: _newton_step(a, tail, root), (a,), (jnp.ones_like(a),))
        _, by_tail = jax.jvp(lambda x: _newton_step(a, x, root), (tail,), (jnp.ones_like(tail),))
        return root, by_a * tangents[0] + by_tail * tangents[1]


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
        log_x = _log_gamma_quantile(1 / nu, jnp.where((tail > 0) & (tail < 1), tail, 0.5))
        size = jnp.where(tail > 0, jnp.exp(log_width(nu) + log_x / nu), jnp.inf)
        return jnp.sign(u - 0.5) * size

    def tail_order(self, p: Params) -> Scalar:
        # Below nu = 1 every moment is finite but no exponential moment is.
        where = jnp.where if isinstance(p["nu"], jax.Array) else np.where
        return where(p["nu"] >= 1, math.inf, EVERY_MOMENT)[()]
