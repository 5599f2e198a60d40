"""Fernández and Steel's skewing of the t and of the GED, with mean 0 and variance 1.

The right half of a symmetric law is stretched by `skew` and the left shrunk by it. A `skew` of 1
leaves the law as it is, and a smaller one lengthens the left tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxgarch.models.laws.ged import GED, log_width
from jaxgarch.models.laws.student import SkewT
from jaxgarch.models.parameter import Parameter, Params, Scalar
from jaxgarch.models.special import log_gamma, power

_SKEW = Parameter("skew", 1.0, lower=0, strict=True, search=(0.01, 30.0))


def _as_hansen(p: Params) -> Params:
    square = p["skew"] ** 2
    return {"nu": p["nu"], "skew": (square - 1) / (square + 1)}


@dataclass(frozen=True)
class SteelT(SkewT):
    """The same laws as Hansen's skewed t, whose own skew is (skew^2 - 1) / (skew^2 + 1)."""

    label: ClassVar[str] = "sstd"

    @property
    def parameters(self) -> Sequence[Parameter]:
        nu = Parameter("nu", 7.0, lower=2, strict=True, search=(2.01, 60.0), reciprocal=True)
        return nu, _SKEW

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        return super().log_term(shock, variance, _as_hansen(p))

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        return super().cdf(z, _as_hansen(p))

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        return super().quantile(u, _as_hansen(p))


def _moments(p: Params) -> tuple[Scalar, Scalar]:
    """The mean and the deviation of the skewed GED before it is standardised."""
    nu, skew = p["nu"], p["skew"]
    size = jnp.exp(log_width(nu) + log_gamma(2 / nu) - log_gamma(1 / nu))
    mean = size * (skew - 1 / skew)
    return mean, jnp.sqrt(skew**2 + skew**-2 - 1 - mean**2)


@dataclass(frozen=True)
class SteelGED(GED):
    label: ClassVar[str] = "sged"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return Parameter("nu", 1.5, lower=0, strict=True, search=(0.1, 60.0)), _SKEW

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        nu, skew, (mean, deviation) = p["nu"], p["skew"], _moments(p)
        middle, width = (skew + 1 / skew) / 2, log_width(nu)
        log_norm = jnp.log(nu / 2 * deviation / middle) - width - log_gamma(1 / nu)
        # One abs, in the shock's units, is the kink that the solver knows how to smooth.
        volatility, unit = jnp.sqrt(variance), deviation * jnp.exp(-width)
        off = shock + mean / deviation * volatility
        distance = (unit * middle * jnp.abs(off) - unit * (skew - middle) * off) / volatility
        return log_norm - power(distance, nu) - 0.5 * jnp.log(variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        skew, (mean, deviation) = p["skew"], _moments(p)
        off = mean + deviation * z
        side = jnp.where(off < 0, 1 / skew, skew)
        tail = 2 * side / (skew + 1 / skew) * super().cdf(-jnp.abs(off) / side, p)
        return jnp.where(off < 0, tail, 1 - tail)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        skew, (mean, deviation) = p["skew"], _moments(p)
        left = u < 1 / (1 + skew**2)
        side = jnp.where(left, 1 / skew, skew)
        tail = jnp.where(left, u, 1 - u) * (skew + 1 / skew) / (2 * side)
        return (jnp.where(left, side, -side) * super().quantile(tail, p) - mean) / deviation
