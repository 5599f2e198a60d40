"""Barndorff-Nielsen's normal inverse Gaussian law.

With z = location + scale sinh(w), the density of w is smooth and falls doubly exponentially. The
cdf and the quantile work in w.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import Parameter, Params, Scalar
from jaxgarch.models.special import as_one_operation, chebyshev_sum, fast_log

_LEAST_SHAPE, _DEGREE = 0.01, 22
_WIDEST = 1 / (1 + math.sqrt(_LEAST_SHAPE))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# The quantile is tabled against asinh(logit(u) / _KNEE), out to a logit of _DEEPEST.
_TERMS, _KNEE, _DEEPEST = 128, 2.0, 100.0
_SPAN = math.asinh(_DEEPEST / _KNEE)
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_TO_CHEBYSHEV = np.cos(np.outer(np.arange(_TERMS), _ANGLES)) * 2 / _TERMS
_LOGITS = _KNEE * np.sinh(_SPAN * np.cos(_ANGLES))


@cache
def _bessel_polynomial() -> list[float]:
    """x exp(x) K1(x) / (1 + sqrt(x)) against 1 / (1 + sqrt(x)), which is mapped onto [-1, 1]."""
    from scipy.special import k1e

    def smooth(place: Scalar) -> Scalar:
        t = (place + 1) / 2 * _WIDEST
        x = (1 / t - 1) ** 2
        return k1e(x) * x * t

    series = np.polynomial.chebyshev.chebinterpolate(smooth, _DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist()


def _scaled_bessel(x: Scalar) -> Scalar:
    """exp(x) K1(x), to 11 digits for x >= 0.01."""
    above = 1 + jnp.sqrt(x)
    place = 2 / _WIDEST / above - 1
    total: Scalar = 0.0
    for coefficient in _bessel_polynomial():
        total = total * place + coefficient
    return total * above / x


@as_one_operation
def _log_kernel(x: Scalar) -> tuple[Scalar]:
    return (fast_log(_scaled_bessel(x) / x) - x,)


class _Form(NamedTuple):
    """`steepness` is SciPy's `a`, and `tilt` the w at which the exponent peaks."""

    shape: Scalar
    steepness: Scalar
    scale: Scalar
    location: Scalar
    tilt: Scalar


def _form(p: Params) -> _Form:
    shape, skew = p["shape"], p["skew"]
    root, even = jnp.sqrt(shape), jnp.sqrt(1 - skew * skew)
    return _Form(shape, shape / even, root * even, -skew * root, jnp.log((1 + skew) / even))


def _log_mass(form: _Form, w: Scalar) -> tuple[Scalar, Scalar]:
    """The density of w, as a factor and the log of the rest."""
    grown, own = jnp.exp(w), jnp.exp(w - form.tilt)
    factor = form.steepness / math.pi * _scaled_bessel(form.steepness * (grown + 1 / grown) / 2)
    return factor, form.shape * (1 - (own + 1 / own) / 2)


def _logit(form: _Form, w: Scalar) -> tuple[Scalar, Scalar]:
    """The logit of the cdf at w, and its slope, by Gauss-Legendre quadrature over the far side."""
    w = jnp.asarray(w)
    near_mode = form.tilt * form.shape / (form.shape + 0.5)
    side = jnp.where(w < near_mode, -1.0, 1.0).astype(w.dtype)
    start = side * (w - form.tilt)
    half = (jnp.arccosh(jnp.cosh(jnp.maximum(start, 0)) + 36 / form.shape) - start) / 2
    ahead = (side * half)[..., None] * jnp.asarray(_NODES + 1, w.dtype)
    (here, depth), (factors, depths) = _log_mass(form, w), _log_mass(form, w[..., None] + ahead)
    scaled = factors * jnp.exp(depths - depth[..., None]) * jnp.asarray(_WEIGHTS, w.dtype)
    scaled = half * scaled.sum(axis=-1)
    log_tail = jnp.log(scaled) + depth
    rest = -jnp.expm1(log_tail)
    return side * (jnp.log(rest) - log_tail), here / (scaled * rest)


def _quantile_table(form: _Form) -> jax.Array:
    """Chebyshev coefficients of w. Newton's method starts from a grid of known logits."""

    def improved(form: _Form, w: jax.Array) -> jax.Array:
        logit, slope = _logit(form, w)
        return w + (wanted - logit) / slope

    held = lax.stop_gradient(form)
    grid = held.tilt + jnp.arccosh(1 + 1.1 * _DEEPEST / held.shape) * jnp.linspace(-1, 1, _TERMS)
    wanted = jnp.asarray(_LOGITS, grid.dtype)
    first = jnp.interp(wanted, _logit(held, grid)[0], grid)
    # The last step carries the derivatives, by the implicit function theorem.
    w = improved(form, lax.fori_loop(0, 2, lambda _, w: improved(held, w), first))
    return jnp.sum(jnp.asarray(_TO_CHEBYSHEV, w.dtype) * w, axis=1)


@dataclass(frozen=True)
class NIG(Law):
    """A negative `skew` lengthens the left tail, and a smaller `shape` both."""

    label: ClassVar[str] = "nig"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter(
                "shape", 2.0, lower=_LEAST_SHAPE, search=(_LEAST_SHAPE, 25.0), reciprocal=True
            ),
            Parameter("skew", 0.0, lower=-1, upper=1, strict=True, search=(-0.99, 0.99)),
        )

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return self.log_term(z, 1.0, p)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        form = _form(p)
        rate = form.steepness / form.scale
        off = rate * (shock * lax.rsqrt(variance)) - rate * form.location
        (kernel,) = _log_kernel(jnp.sqrt(form.steepness**2 + off * off))
        log_norm = jnp.log(form.steepness * rate / math.pi) + form.shape
        return kernel + p["skew"] * off - 0.5 * jnp.log(variance) + log_norm

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        form = _form(p)
        # Beyond this the tail is zero in floating point, and the quadrature has no width.
        reach = jnp.arccosh(1 + 800 / form.shape)
        w = jnp.arcsinh((z - form.location) / form.scale)
        return jax.nn.sigmoid(_logit(form, jnp.clip(w, form.tilt - reach, form.tilt + reach))[0])

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        form = _form(p)
        logit = fast_log(u) - fast_log(1 - u)
        tabled = jnp.clip(logit, -_DEEPEST, _DEEPEST)
        size = jnp.abs(tabled) / _KNEE
        place = jnp.sign(tabled) * fast_log(size + jnp.sqrt(1 + size * size)) / _SPAN
        grown = jnp.exp(chebyshev_sum(_quantile_table(form), place))
        # Further out the tails are exponential.
        beyond = (logit - tabled) / (form.steepness * (1 - jnp.sign(logit) * p["skew"]))
        return form.location + form.scale * ((grown - 1 / grown) / 2 + beyond)


def nig_tail_rates(p: Params) -> tuple[Scalar, Scalar]:
    """The rates at which the left and the right tail fall."""
    rate = p["shape"] ** 0.5 / (1 - p["skew"] ** 2)
    return rate * (1 + p["skew"]), rate * (1 - p["skew"])
