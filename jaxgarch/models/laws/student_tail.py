"""Student's tail probability and quantile, differentiable in the degrees of freedom.

Both work in y = sqrt(nu log(1 + t^2 / nu)), in which the density is a smooth multiple of the
normal one for every nu.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.parameter import Scalar
from jaxgarch.models.special import chebyshev_sum, fast_log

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
    return jnp.sum(half * _LEGENDRE_WEIGHTS * integrand, axis=-1)


def student_cdf(t: Scalar, nu: Scalar) -> Scalar:
    size = jnp.clip(jnp.abs(t), 1e-100, 1e150)
    square = nu * jnp.log1p(size * size / nu)
    tail = jnp.exp(log_normaliser(nu) - square / 2) * _scaled_tail(jnp.sqrt(square), nu)
    return jnp.where(t < 0, tail, 1 - tail)


def _chebyshev_table(nu: Scalar) -> Scalar:
    """Coefficients of y^2 (1 + s) / s^2 against log(1 + s), where s = -log(2 P(Y > y))."""
    offset = log_normaliser(nu) + math.log(2)

    def newton(y: Scalar, _: None) -> tuple[Scalar, None]:
        tail = _scaled_tail(y, nu)
        return y + (offset + jnp.log(tail) - y * y / 2 + _DEPTHS) * tail / _correction(y, nu), None

    first = _DEPTHS * np.sqrt(2 / (_DEPTHS + 1.3)) + jnp.zeros_like(offset)
    y = lax.scan(newton, first, length=4)[0]
    return jnp.sum(_TO_CHEBYSHEV * (y * y * (1 + _DEPTHS) / _DEPTHS**2), axis=1)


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
