"""Student's t and Hansen's skewed t, scaled to unit variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxgarch.models.laws.base import Law
from jaxgarch.models.laws.student_tail import log_normaliser, student_cdf, student_quantile
from jaxgarch.models.parameter import Parameter, Params, Scalar

_NU = Parameter("nu", 7.0, lower=2, strict=True, search=(2.05, 500.0), reciprocal=True)
_SKEW = Parameter("skew", 0.0, lower=-1, upper=1, strict=True, search=(-0.995, 0.995))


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
