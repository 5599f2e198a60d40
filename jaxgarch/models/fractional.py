"""The weights of 1 - (1 - L)^d, as a sum of a few geometric sequences.

Weight 1 is d, and weight k is weight k - 1 times (k - 1 - d) / k. From lag 2 on they are a mixture
of geometric sequences. Some twenty fixed rates reproduce a thousand of them for every d, so a
filter carries that many sums and no derivative of them in d.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.parameter import Scalar
from jaxgarch.models.special import as_one_operation

TOLERANCE = 3e-10
"""The most by which the weights' errors add up, in absolute value."""

_DEGREE = 22


class Mixture(NamedTuple):
    """Weight k is d (1 - d) sum_j c_j rates[j]^(k - 2).

    Column j of `table` is the polynomial c_j in 2 d - 1, highest power first. `totals` holds each
    geometric sequence's sum over lags 2 to the last.
    """

    rates: np.ndarray
    table: np.ndarray
    totals: np.ndarray


def exact_weights(d: Scalar, lags: int) -> Scalar:
    """Weights 1 to `lags` along a last axis, for NumPy and JAX arrays alike."""
    k, d = np.arange(1, lags + 1), d[..., None]
    return -((k - 1 - d) / k).cumprod(axis=-1)


@cache
def mixture(lags: int) -> Mixture:
    """The fewest rates that meet the tolerance, with coefficients by least squares."""
    nodes = np.cos(np.pi * (np.arange(2 * _DEGREE) + 0.5) / (2 * _DEGREE))
    d, powers = (nodes + 1) / 2, np.vander(nodes, _DEGREE + 1)
    wanted, k = exact_weights(d, lags)[:, 1:], np.arange(lags - 1)[:, None]
    series = np.linalg.lstsq(powers, wanted / (d * (1 - d))[:, None])[0].T
    for count in range(2, 64, 2):
        # Decays that are evenly spaced in the log, but for the slowest, which are all much alike.
        places = (np.arange(count) + 0.5) / count * np.arcsinh(np.sqrt(1.2 * lags))
        rates = np.exp(-5 / lags * np.sinh(places) ** 2)
        design, emphasis = rates**k, (k + 2.0) ** 1.25
        sizes = np.linalg.norm(design * emphasis, axis=0)
        table = np.linalg.lstsq(design * emphasis / sizes, series * emphasis, 1e-15)[0].T / sizes
        errors = (d * (1 - d))[:, None] * (powers @ table @ design.T) - wanted
        if np.abs(errors).sum(axis=1).max() < TOLERANCE:
            return Mixture(rates, table, design.sum(axis=0))
    raise ArithmeticError(f"No mixture reproduces {lags} weights.")


def _total(x: jax.Array) -> jax.Array:
    """The sum along the first axis, by halving, since a fused loop cannot hold a reduction."""
    return x[0] if len(x) == 1 else _total(x[: len(x) // 2]) + _total(x[len(x) // 2 :])


def _coefficients(lags: int, d: Scalar, beta: Scalar) -> tuple[Scalar, ...]:
    d, beta = jnp.broadcast_arrays(d, beta)
    rates, table, totals = (
        jnp.asarray(x, d.dtype).reshape(*x.shape, *[1] * d.ndim) for x in mixture(lags)
    )
    zero = rates * (0 * d)
    shares = d * (1 - d) * lax.scan(lambda c, row: (c * (2 * d - 1) + row, None), zero, table)[0]

    def doubled(carry: Scalar, odd: Scalar) -> tuple[Scalar, None]:
        """From sum_i beta^(n - 1 - i) rate^i, beta^n and rate^n to those at 2 n + odd."""
        mixed, damped, faded = carry
        mixed, damped, faded = mixed * (damped + faded), damped * damped, faded * faded
        further = (beta * mixed + faded, damped * beta, faded * rates)
        pairs = zip(further, (mixed, damped, faded), strict=True)
        return tuple(jnp.where(odd, a, b) for a, b in pairs), None

    bits = np.array([digit == "1" for digit in f"{lags - 1:b}"])
    mixed, damped, _ = lax.scan(doubled, (zero, 1 + 0 * d, zero + 1), bits)[0]
    return *shares, d + _total(shares * totals), (d - beta) * damped + _total(shares * mixed)


def coefficients(lags: int, d: Scalar, beta: Scalar) -> tuple[Scalar, ...]:
    """Each rate's share of weight 2, then the sum of all the weights, then a remainder.

    The remainder is the coefficient of L^lags in -(1 - L)^d / (1 - beta L).
    """
    return _operation(lags)(d, beta)


@cache
def _operation(lags: int) -> Scalar:
    return as_one_operation(partial(_coefficients, lags))
