"""What an innovation law provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.models.parameter import Parameter, Params, Scalar

# Exp-sinh quadrature on each half-line: it copes with a kink at zero and with power tails.
_GRID = np.arange(-3.6, 4.0, 1 / 64)
_HALF_LINE = np.exp(np.pi / 2 * np.sinh(_GRID))
_NODES = np.concatenate([-_HALF_LINE, _HALF_LINE])
_WEIGHTS = np.tile(_HALF_LINE * np.pi / 2 * np.cosh(_GRID) / 64, 2)

_TAIL_NODES = 96

EVERY_MOMENT = 1e6
"""The `tail_order` of a law with all its moments but no exponential one."""


def open_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Scalar = float) -> jax.Array:
    """Uniform draws that are never 0 or 1, so that no quantile is infinite."""
    draws = jax.random.uniform(key, shape, dtype)
    return draws + jnp.finfo(draws.dtype).eps / 2


@dataclass(frozen=True)
class Law(ABC):
    """A distribution with mean 0 and variance 1. `p` maps the shape parameters' names to scalars.

    A subclass gives `log_density`, which is enough to fit. Simulation and everything built on it
    need `quantile` too.
    """

    kinked: ClassVar[bool] = False
    """Whether the log-density's curvature is concentrated at zero."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        return ()

    @property
    def label(self) -> str:
        return type(self).__name__

    @abstractmethod
    def log_density(self, z: Scalar, p: Params) -> Scalar:
        """The log-density at z."""

    def cdf(self, z: Scalar, p: Params) -> Scalar:
        raise InputError(f"The distribution {self.label} has no cdf. Add a method cdf(self, z, p).")

    def quantile(self, u: Scalar, p: Params) -> Scalar:
        raise InputError(
            f"The distribution {self.label} cannot be simulated. Add a method quantile(self, u, p)."
        )

    def sample(self, key: jax.Array, shape: tuple[int, ...], p: Params) -> jax.Array:
        """Draws by inversion, so that one key couples the draws at all shape parameters."""
        return self.quantile(open_uniform(key, shape), p)

    def expected_shortfall(self, tail: Scalar, p: Params) -> jax.Array:
        """Minus the mean below the `tail` quantile."""
        return -tail_of(self, p, tail, lambda z: z)[1]

    def log_term(self, shock: Scalar, variance: Scalar, p: Params) -> Scalar:
        """One observation's log-likelihood."""
        return self.log_density(shock * lax.rsqrt(variance), p) - 0.5 * jnp.log(variance)

    def tail_order(self, p: Params) -> float:
        """Moments below this order are finite. Inf promises exponential moments too."""
        return math.inf

    def expect(self, function: Callable[[Scalar], Scalar], p: Params) -> Scalar:
        """E function(z), by quadrature."""
        return quadrature(self, function, p)


def quadrature(
    law: Law, function: Callable[[Scalar], Scalar], p: Params, stride: int = 1
) -> Scalar:
    """E function(z) from one node in `stride`."""
    nodes = jnp.asarray(_NODES[::stride])
    # The floor keeps the derivative finite at far nodes, where the density is zero anyway.
    log_density = law.log_density(nodes, p)
    weights = jnp.where(log_density > -700, jnp.exp(jnp.maximum(log_density, -700)), 0.0)
    values = function(jnp.where(weights > 0, nodes, 1.0))
    return jnp.sum(weights * (stride * _WEIGHTS[::stride]) * values)


@dataclass(frozen=True)
class LawExpectation:
    """An `Expectation` that shows its law. A `stride` above 1 makes it a rough one."""

    law: Law
    p: Params
    stride: int = 1

    def __call__(self, function: Callable[[Scalar], Scalar]) -> Scalar:
        if self.stride == 1:
            return self.law.expect(function, self.p)
        return quadrature(self.law, function, self.p, self.stride)


def tail_of(law: Law, p: Params, tail: Scalar, outcome: Callable[[Scalar], Scalar]) -> jax.Array:
    """`outcome` at the law's `tail` quantile, and its mean below that by tanh-sinh quadrature."""
    grid = jnp.linspace(-4.0, 3.2, _TAIL_NODES)
    share = jax.nn.sigmoid(jnp.pi * jnp.sinh(grid))
    weights = share * (1 - share) * jnp.cosh(grid)
    # In float32, the farthest nodes would round to a probability of zero.
    floor = float(jnp.finfo(jnp.result_type(tail, share)).tiny) ** 0.5
    values = outcome(law.quantile(jnp.maximum(tail * jnp.append(share, 1.0), floor), p))
    return jnp.stack([values[-1], (weights * values[:-1]).sum() / weights.sum()])
