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
from jaxgarch.models.special import log_gamma, power


def log_width(nu: Scalar) -> Scalar:
    return 0.5 * (log_gamma(1 / nu) - log_gamma(3 / nu))


def _gamma_upper_quantile(a: Scalar, tail: Scalar) -> Scalar:
    """Solve Q(a, x) = tail by Newton's method on log Q against log x, which is concave."""
    log_norm = log_gamma(a)

    def improve(_: int, log_x: Scalar, a: Scalar, tail: Scalar, log_norm: Scalar) -> Scalar:
        x = jnp.exp(log_x)
        upper = special.gammaincc(a, x)
        # Near the centre the lower tail is the one that is close to linear.
        mass = jnp.where(tail > 0.5, special.gammainc(a, x), upper)
        gap = jnp.where(tail > 0.5, jnp.log((1 - tail) / mass), jnp.log(mass / tail))
        return log_x + gap * mass / jnp.exp(a * log_x - x - log_norm)

    central = (jnp.log(1 - tail) + log_norm + jnp.log(a)) / a
    depth = -jnp.log(tail) - log_norm
    far = jnp.log(jnp.maximum(depth + (a - 1) * jnp.log(jnp.maximum(depth, 1.0) + a), a / 2))
    held = lax.stop_gradient((a, tail, log_norm))
    first = lax.stop_gradient(jnp.where(tail > 0.5, central, jnp.maximum(far, central)))
    root = lax.fori_loop(0, 6, lambda i, log_x: improve(i, log_x, *held), first)
    # One last step carries the derivatives, by the implicit function theorem.
    return jnp.exp(improve(0, root, a, tail, log_norm))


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
        x = _gamma_upper_quantile(1 / nu, jnp.where((tail > 0) & (tail < 1), tail, 0.5))
        size = jnp.where(tail > 0, jnp.exp(log_width(nu)) * x ** (1 / nu), jnp.inf)
        return jnp.sign(u - 0.5) * size

    def tail_order(self, p: Params) -> Scalar:
        # Below nu = 1 every moment is finite but no exponential moment is.
        where = jnp.where if isinstance(p["nu"], jax.Array) else np.where
        return where(p["nu"] >= 1, math.inf, EVERY_MOMENT)[()]
