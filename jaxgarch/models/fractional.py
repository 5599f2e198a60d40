"""The weights of 1 - (1 - L)^d, as a sum of a few geometric sequences.

Weight 1 is d, and weight k is weight k - 1 times (k - 1 - d) / k. From lag 2 on they are a mixture
of geometric sequences. Some twenty fixed rates reproduce a thousand of them for every d, so a
filter carries that many sums and no derivative of them in d.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.models.parameter import Scalar, State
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


def _columns(table: np.ndarray, d: jax.Array) -> jax.Array:
    """d (1 - d) times each column's polynomial, along a first axis."""
    rows = jnp.asarray(table, d.dtype).reshape(*table.shape, *[1] * d.ndim)
    place, zero = 2 * d - 1, rows[0] * (0 * d)
    return d * (1 - d) * lax.scan(lambda c, row: (c * place + row, None), zero, rows)[0]


def _shares(lags: int, d: Scalar) -> State:
    _, table, totals = mixture(lags)
    *shares, later = _columns(np.c_[table, table @ totals], jnp.asarray(d))
    return *shares, d + later


def _remainder(lags: int, d: Scalar, beta: Scalar) -> State:
    d, beta = jnp.broadcast_arrays(d, beta)
    rates, table, _ = mixture(lags)
    spare = 2 ** (len(rates) - 1).bit_length() - len(rates)
    shares = _columns(np.pad(table, ((0, 0), (0, spare))), d)
    rate = jnp.asarray(np.pad(rates, (0, spare)), d.dtype).reshape(-1, *[1] * d.ndim)

    def doubled(carry: Scalar, odd: Scalar) -> tuple[Scalar, None]:
        """From sum_i beta^(n - 1 - i) rate^i, beta^n and rate^n to those at 2 n + odd."""
        mixed, damped, faded = carry
        mixed, damped, faded = mixed * (damped + faded), damped * damped, faded * faded
        further = (beta * mixed + faded, damped * beta, faded * rate)
        pairs = zip(further, (mixed, damped, faded), strict=True)
        return tuple(jnp.where(odd, a, b) for a, b in pairs), None

    bits = np.array([digit == "1" for digit in f"{lags - 1:b}"])
    first = (jnp.zeros_like(shares), jnp.ones_like(d), jnp.ones_like(rate))
    mixed, damped, _ = lax.scan(doubled, first, bits)[0]
    terms = shares * mixed
    # A fused loop cannot hold a reduction.
    while (half := len(terms) // 2) > 0:
        terms = terms[:half] + terms[half:]
    return ((d - beta) * damped + terms[0],)


@cache
def _operations(lags: int) -> list[Callable[..., State]]:
    return [as_one_operation(partial(function, lags)) for function in (_shares, _remainder)]


def coefficients(lags: int, d: Scalar, beta: Scalar) -> State:
    """Each rate's share of weight 2, then the sum of all the weights, then a remainder.

    The remainder is the coefficient of L^lags in -(1 - L)^d / (1 - beta L).
    """
    shares, remainder = _operations(lags)
    return *shares(d), *remainder(d, beta)
