"""Johnson's SU law: a shifted and scaled sinh of a normal variable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from jaxgarch.models.laws.base import EVERY_MOMENT, Law
from jaxgarch.models.laws.normal_quantile import normal_quantile
from jaxgarch.models.parameter import Parameter, Params, Scalar


def _moments(p: Params) -> tuple[Scalar, Scalar]:
    """The mean and the deviation of sinh((N + skew) / shape)."""
    spread, tilt = jnp.exp(p["shape"] ** -2), jnp.exp(p["skew"] / p["shape"])
    variance = (spread - 1) * (spread * (tilt**2 + tilt**-2) / 2 + 1) / 2
    return jnp.sqrt(spread) * (tilt - 1 / tilt) / 2, jnp.sqrt(variance)


def _normal_score(z: Scalar, p: Params) -> tuple[Scalar, Scalar]:
    """The N that gives z, and its derivative in z."""
    mean, deviation = _moments(p)
    x = mean + deviation * z
    # Not abs, which the solver would take for a kink.
    sign, root = jnp.where(x < 0, -1.0, 1.0), jnp.sqrt(1 + x * x)
    return p["shape"] * sign * jnp.log(sign * x + root) - p["skew"], p["shape"] * deviation / root


@dataclass(frozen=True)
class JohnsonSU(Law):
    """A negative `skew` lengthens the left tail, and a smaller `shape` both."""

    label: ClassVar[str] = "jsu"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("shape", 1.8, lower=0, strict=True, search=(0.1, 10.0), reciprocal=True),
            Parameter("skew", 0.0, search=(-20.0, 20.0)),
        )

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return self.log_term(z, 1.0, p)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        inverse = lax.rsqrt(variance)
        score, slope = _normal_score(shock * inverse, p)
        return jnp.log(slope * inverse) - 0.5 * (score * score + math.log(2 * math.pi))

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        return special.ndtr(_normal_score(z, p)[0])

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        mean, deviation = _moments(p)
        return (jnp.sinh((normal_quantile(u) + p["skew"]) / p["shape"]) - mean) / deviation

    def tail_order(self, p: Params) -> float:
        return EVERY_MOMENT
