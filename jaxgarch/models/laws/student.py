"""Student's t and Hansen's skewed t, scaled to unit variance.

The tail probability and the quantile are differentiable in the degrees of freedom. Both work in
y = sqrt(nu log(1 + t^2 / nu)), in which the density is a smooth multiple of the normal one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import Parameter, Params, Scalar
from jaxgarch.models.special import chebyshev_sum, fast_log

_NU = Parameter("nu", 7.0, lower=2, strict=True, search=(2.05, 500.0), reciprocal=True)
_SKEW = Parameter("skew", 0.0, lower=-1, upper=1, strict=True, search=(-0.995, 0.995))
# JAX remembers the dtype that it gave an array even if x64 changes, so it gets copies of these.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(32)
_TERMS = 56
_SPAN = math.log1p(745.0)
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_TO_CHEBYSHEV = np.cos(np.outer(np.arange(_TERMS), _ANGLES)) * 2 / _TERMS
_DEPTHS = np.expm1(_SPAN * (np.cos(_ANGLES) + 1) / 2)


def log_normaliser(nu: Scalar) -> Scalar:
    """The log-density at zero of Student's t.

    A difference of log gammas would lose every digit at large nu. This is the asymptotic series of
    that difference at nu / 2 + 8, brought back by Gamma's recurrence.
    """
    r = 2 / nu
    above, below = (math.prod(1 + (k + half) * r for k in range(8)) for half in (0, 0.5))
    s = r / (1 + 8 * r)
    series: Scalar = -5461 / 425984
    for coefficient in (691 / 180224, -31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8):
        series = series * (s * s) + coefficient
    return series * s + 0.5 * jnp.log((1 + 8 * r) * (above / below) ** 2 / (2 * math.pi))


def _correction(y: Scalar, nu: Scalar) -> Scalar:
    ratio = y * y / nu
    return jnp.sqrt(ratio / -jnp.expm1(-ratio))


def _scaled_tail(y: Scalar, nu: Scalar) -> Scalar:
    """P(Y > y) exp(y^2 / 2) over the normaliser, by Gauss-Legendre quadrature."""
    y = jnp.asarray(y)[..., None]
    half = 38 / (jnp.sqrt(y * y + 76) + y)
    ahead = half * (_LEGENDRE_NODES + 1)
    integrand = jnp.exp(-ahead * (y + ahead / 2)) * _correction(y + ahead, nu)
    return jnp.sum(half * _LEGENDRE_WEIGHTS.copy() * integrand, axis=-1)


def student_cdf(t: Scalar, nu: Scalar) -> Scalar:
    size = jnp.clip(jnp.abs(t), 1e-100, 1e150)
    square = nu * jnp.log1p(size * size / nu)
    tail = jnp.exp(log_normaliser(nu) - square / 2) * _scaled_tail(jnp.sqrt(square), nu)
    return jnp.where(t < 0, tail, 1 - tail)


def _chebyshev_table(nu: Scalar) -> Scalar:
    """Coefficients of y^2 (1 + s) / s^2 against log(1 + s), where s = -log(2 P(Y > y))."""
    offset, depths = log_normaliser(nu) + math.log(2), _DEPTHS.copy()

    def newton(y: Scalar, _: None) -> tuple[Scalar, None]:
        tail = _scaled_tail(y, nu)
        return y + (offset + jnp.log(tail) - y * y / 2 + depths) * tail / _correction(y, nu), None

    first = _DEPTHS * np.sqrt(2 / (_DEPTHS + 1.3)) + jnp.zeros_like(offset)
    y = lax.scan(newton, first, length=4)[0]
    return jnp.sum(_TO_CHEBYSHEV.copy() * (y * y * (1 + _DEPTHS) / _DEPTHS**2), axis=1)


def student_quantile(tail: Scalar, nu: Scalar) -> Scalar:
    """The t >= 0 with P(T > t) = tail <= 1/2. One table for a scalar nu serves every element."""
    table = _chebyshev_table(nu)
    depth = -fast_log(2 * jnp.where(tail > 0, tail, 0.25))
    slope = chebyshev_sum(table, 2 * fast_log(1 + depth) / _SPAN - 1) / (1 + depth)
    # t^2 = nu expm1(r), written so that it stays smooth at the centre.
    r = depth * depth * slope / nu
    small = r < 1e-3
    wide = jnp.where(small, 1.0, r)
    growth = jnp.where(small, 1 + r / 2 * (1 + r / 3 * (1 + r / 4)), (jnp.exp(wide) - 1) / wide)
    return jnp.where(tail > 0, depth * jnp.sqrt(slope * growth), jnp.inf)


def _log_peak(nu: Scalar) -> Scalar:
    return log_normaliser(nu) + 0.5 * jnp.log(nu / (nu - 2))


@dataclass(frozen=True)
class StudentT(Law):
    label: ClassVar[str] = "t"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (_NU,)

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return self.log_term(z, 1.0, p)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        nu = p["nu"]
        spread = jnp.log1p(shock * shock / variance * (1 / (nu - 2)))
        return _log_peak(nu) - (nu + 1) / 2 * spread - 0.5 * jnp.log(variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        return student_cdf(z * jnp.sqrt(p["nu"] / (p["nu"] - 2)), p["nu"])

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        size = student_quantile(jnp.minimum(u, 1 - u), p["nu"])
        return jnp.where(u < 0.5, -size, size) * jnp.sqrt((p["nu"] - 2) / p["nu"])

    def tail_order(self, p: Params) -> Scalar:
        return p["nu"]


def _hansen_constants(p: Params) -> tuple[Scalar, Scalar, Scalar]:
    """a, b and log c of Hansen's density."""
    nu, skew, log_c = p["nu"], p["skew"], _log_peak(p["nu"])
    a = 4 * skew * jnp.exp(log_c) * (nu - 2) / (nu - 1)
    return a, jnp.sqrt(1 + 3 * skew * skew - a * a), log_c


@dataclass(frozen=True)
class SkewT(StudentT):
    """Hansen's skewed t. A negative `skew` lengthens the left tail."""

    label: ClassVar[str] = "skewt"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return _NU, _SKEW

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        nu, skew, (a, b, log_c) = p["nu"], p["skew"], _hansen_constants(p)
        centred = b * (shock * lax.rsqrt(variance)) + a
        left, right = (1 / ((nu - 2) * side * side) for side in (1 - skew, 1 + skew))
        spread = jnp.log1p(centred * centred * jnp.where(centred < 0, left, right))
        return jnp.log(b) + log_c - (nu + 1) / 2 * spread - 0.5 * jnp.log(variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        nu, skew, (a, b, _) = p["nu"], p["skew"], _hansen_constants(p)
        centred = b * z + a
        side = jnp.where(centred < 0, 1 - skew, 1 + skew)
        tail = side * student_cdf(-jnp.abs(centred) / side * jnp.sqrt(nu / (nu - 2)), nu)
        return jnp.where(centred < 0, tail, 1 - tail)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        nu, skew, (a, b, _) = p["nu"], p["skew"], _hansen_constants(p)
        left = u < (1 - skew) / 2
        size = student_quantile(jnp.where(left, u / (1 - skew), (1 - u) / (1 + skew)), nu)
        return (jnp.where(left, skew - 1, skew + 1) * jnp.sqrt((nu - 2) / nu) * size - a) / b
