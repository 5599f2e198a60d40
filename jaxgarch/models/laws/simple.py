"""The laws with no shape parameter."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy import special

from jaxgarch.models.laws.base import Law
from jaxgarch.models.laws.normal_quantile import normal_quantile
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.special import fast_log

_LOG_TWO_PI = math.log(2 * math.pi)
_ROOT_TWO = math.sqrt(2)
_LOGISTIC_RATE = math.pi / math.sqrt(3)


@dataclass(frozen=True)
class Normal(Law):
    label: ClassVar[str] = "normal"

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return -0.5 * (_LOG_TWO_PI + z * z)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        return -0.5 * (_LOG_TWO_PI + jnp.log(variance) + shock * shock / variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        return special.ndtr(z)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        return normal_quantile(u)


@dataclass(frozen=True)
class Laplace(Law):
    label: ClassVar[str] = "laplace"
    kinked: ClassVar[bool] = True

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        return self.log_term(z, 1.0, p)

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        return -_ROOT_TWO * jnp.abs(shock) / jnp.sqrt(variance) - 0.5 * jnp.log(2 * variance)

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        tail = 0.5 * jnp.exp(-_ROOT_TWO * jnp.abs(z))
        return jnp.where(z < 0, tail, 1 - tail)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        return jnp.where(u < 0.5, 1, -1) * fast_log(2 * jnp.minimum(u, 1 - u)) / _ROOT_TWO


@dataclass(frozen=True)
class Logistic(Law):
    label: ClassVar[str] = "logistic"

    def log_density(self, z: Scalar, p: Params) -> Scalar:
        # Not abs, which the solver would take for a kink.
        x = _LOGISTIC_RATE * jnp.where(z < 0, z, -z)
        return math.log(_LOGISTIC_RATE) + x - 2 * jnp.log(1 + jnp.exp(x))

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        return special.expit(_LOGISTIC_RATE * z)

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        return fast_log(u / (1 - u)) / _LOGISTIC_RATE
