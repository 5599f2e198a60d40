"""The fractionally integrated GARCH of Baillie, Bollerslev and Mikkelsen.

In 1 - (1 - L)^d, weight 1 is d, and weight k is weight k - 1 times (k - 1 - d) / k. From lag 2 on
they are a mixture of geometric sequences. Some twenty fixed rates reproduce a thousand of them for
every d, so a filter carries that many sums and no derivative of them in d.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.limits import MAX_VARIANCE_LAG, check_choice, check_count
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    Wall,
)
from jaxgarch.models.process import Hints, Remarks, Shock
from jaxgarch.models.special import as_one_operation
from jaxgarch.models.variance.garch import OMEGA
from jaxgarch.models.variance.long_memory import LongMemory
from jaxgarch.notes import Note
from jaxgarch.wording import option

# phi1, d and beta1. The maxima tend to lie at a moderate d, near IGARCH, and near ARCH(1).
_STARTS = ((0.2, 0.4, 0.45), (0.02, 0.95, 0.9), (0.1, 0.15, 0.05), (0.4, 0.1, 0.45), (0, 0, 0))
_WIDE_STARTS = ((0.98, 0.2, 0.96), (0.7, 0.3, 0.8), (0.95, 0.02, 0.85))
_NO_WEIGHT = 1e-12
# The solver begins to feel its wall at this least weight.
_WEIGHT_REACH = 0.002
_ARCH_LIMIT = "2 phi1 + d"
TOLERANCE = 3e-10
"""The most by which the weights' errors add up, in absolute value."""
_DEGREE = 22


@dataclass(frozen=True)
class FIGARCH(LongMemory):
    """variance = omega / (1 - beta) + (1 - (1 - phi L) (1 - L)^d / (1 - beta L)) shock^2.

    L is the lag operator, and the filter is cut after `truncation` lags, as in `arch`.

    The persistence is the sum of the lags' weights, so it depends on the cut. The weights are
    computed as a mixture of geometric sequences, whose errors add up to about 3e-10 at most.

    Args:
        limits: Where a fit looks. "arch" keeps phi <= (1 - d) / 2, which is enough for a positive
            variance. "weights" asks only that no lag has a negative weight. It is slower, and
            often finds a higher maximum.
    """

    truncation: int = 1000
    limits: str = field(default="arch", kw_only=True)

    def __post_init__(self) -> None:
        check_choice("limits", self.limits, ("arch", "weights"))
        lags = check_count("truncation", self.truncation, 2, MAX_VARIANCE_LAG)
        object.__setattr__(self, "truncation", lags)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            OMEGA,
            Parameter("phi1", 0.2, lower=-1, upper=1, search=(0.0, PERSISTENCE_CAP)),
            Parameter("d", 0.4, lower=0, upper=1),
            Parameter("beta1", 0.45, lower=-1, upper=1, strict=True, search=(0.0, PERSISTENCE_CAP)),
        )

    @property
    def label(self) -> str:
        cut = f" cut at {self.truncation}" * (self.truncation != 1000)
        return f"FIGARCH(1,d,1){cut}" + " in wide limits" * (self.limits == "weights")

    @property
    def delays(self) -> tuple[int, ...]:
        return (self.truncation,)

    @property
    def reach(self) -> int:
        return self.truncation

    @property
    def state_size(self) -> int:
        return len(mixture(self.truncation).rates) + 4

    def prepared(self, p: Params) -> Params:
        if "fractional" in p:
            return p
        return {**p, "fractional": coefficients(self.truncation, p["d"], p["beta1"])}

    def step(self, p: Params, state: State, shock: Shock) -> State:
        """The state holds the variance, (1 - (1 - L)^d) shock^2, its sums, and two past squares."""
        variance, earlier, *sums, last, leaving = state
        *shares, _, remainder = self.prepared(p)["fractional"]
        rates, _, totals = (x.tolist() for x in mixture(self.truncation))
        sums = [
            rate * total + (last - rate ** (self.truncation - 1) * leaving)
            for rate, total in zip(rates, sums, strict=True)
        ]
        filtered = sum((a * b for a, b in zip(shares, sums, strict=True)), p["d"] * shock.square)
        news = (p["phi1"] - p["beta1"]) * (shock.square + remainder * leaving)
        variance = p["omega"] + p["beta1"] * variance + news + filtered - p["phi1"] * earlier
        return variance, filtered, *sums, shock.square, sums[0] * (1 / totals[0])

    def after_constant_squares(self, p: Params, square: Scalar) -> State:
        p, totals = self.prepared(p), mixture(self.truncation).totals.tolist()
        variance = self.floor(p) + self.persistence(p, None) * square
        return variance, p["fractional"][-2] * square, *(x * square for x in totals), square, square

    def floor(self, p: Params) -> Scalar:
        return p["omega"] / (1 - p["beta1"])

    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        total, remainder = self.prepared(p)["fractional"][-2:]
        phi, beta = p["phi1"], p["beta1"]
        return ((phi - beta) * (1 + remainder) + (1 - phi) * total) / (1 - beta)

    def weights(self, p: Params) -> jax.Array:
        phi, beta = p["phi1"], p["beta1"]
        own = exact_weights(jnp.asarray(p["d"]), self.truncation)
        inputs = own + jnp.append(phi - beta, -phi * own[:-1])
        return lax.scan(lambda last, x: (beta * last + x,) * 2, 0 * own[0], inputs)[1]

    def has_negative_weight(self, p: Params) -> np.ndarray:
        """For points on the host. The `constraints` are enough to rule that out, and ask more."""
        phi, d, beta = np.broadcast_arrays(p["phi1"], p["d"], p["beta1"])
        negative = np.array((phi > (1 - d) / 2) | (beta > d + phi) | (beta < 0))
        phi, d, beta = phi[negative], d[negative], beta[negative]
        own, weight = d, phi - beta + d
        least = weight
        for k in range(2, self.truncation + 1 if negative.any() else 0):
            ratio = (k - 1 - d) / k
            own, weight = own * ratio, beta * weight + (ratio - phi) * own
            least = np.minimum(least, weight)
        negative[negative] = least < -1e-12
        return negative

    def weight_margin(self, p: Params) -> jax.Array:
        """Near the least weight after the first, as a share of the sums whose difference it is.

        The least one jumps from lag to lag, so positive ones are blended into a smooth figure.
        """
        phi, d, beta = jnp.broadcast_arrays(p["phi1"], p["d"], p["beta1"])

        def later(carry: State, k: Scalar) -> tuple[State, Scalar]:
            own, added, taken = carry
            added, taken = beta * added + own * (k - 1 - d) / k, beta * taken + phi * own
            share = (added - taken + _NO_WEIGHT) / (jnp.abs(added) + taken + _NO_WEIGHT)
            return (own * (k - 1 - d) / k, added, taken), share

        first: State = (d, phi - beta + d, 0 * d)
        shares = lax.scan(later, first, jnp.arange(2, self.truncation + 1, dtype=d.dtype))[1]
        positive = (least := shares.min(axis=0)) > 0
        unit = lax.stop_gradient(jnp.where(positive, least, 1.0))
        ratios = unit / jnp.where(positive, shares, 1.0)
        return jnp.where(positive, unit * (ratios**4).sum(axis=0) ** -0.25, least)

    def constraints(self) -> Sequence[Constraint]:
        first = Constraint("d + phi1 - beta1", {"phi1": 1.0, "d": 1.0, "beta1": -1.0}, lower=0.0)
        later = Constraint(_ARCH_LIMIT, {"phi1": 2.0, "d": 1.0}, upper=1.0)
        return (later, first) if self.limits == "arch" else (first,)

    def starts(self) -> Sequence[Params]:
        points = _STARTS + _WIDE_STARTS * (self.limits == "weights")
        return [self._at(phi, d, beta, 1.0) for phi, d, beta in points]

    def _at(self, phi: Scalar, d: Scalar, beta: Scalar, level: Scalar) -> Params:
        """The point whose long-run variance is about `level`."""
        unweighted = (1 - phi) * (1 - d) * self.truncation**-d + 0.01 * d * (1 - beta)
        return {"omega": 1e-8 + level * unweighted, "phi1": phi, "d": d, "beta1": beta}

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        level, share, d, inertia = unit
        phi = share * ((1 - d) / 2 if self.limits == "arch" else PERSISTENCE_CAP)
        point = self._at(phi, d, inertia * np.minimum(d + phi, 1) * PERSISTENCE_CAP, 1.0)
        # The cube's middle is near a long-run variance of 1, and its end a floor of twice that.
        ceiling = 2 * (1 - point["beta1"])
        growth = (ceiling / point["omega"]) ** (2 * level - 1)
        return {**point, "omega": 1e-8 + point["omega"] * level * growth}

    def _weight_slacks(self, p: Params) -> list[Scalar]:
        return [self.weight_margin(p) / _WEIGHT_REACH]

    @property
    def _solver_hints(self) -> Hints:
        wall = Wall("the least weight", ("phi1", "d", "beta1"), self._weight_slacks, 1)
        return super()._solver_hints._replace(
            narrow_maxima=True,
            walls=(wall,) if self.limits == "weights" else (),
            constraints_limit_search_only=True,
            flat_score=True,
        )

    def _broken_rules(self, p: Params) -> list[tuple[str, np.ndarray]]:
        rule = "a squared shock has a negative weight, so the variance can turn negative"
        return [(rule, self.has_negative_weight(p))]

    @property
    def _own_remarks(self) -> Remarks:
        at_limit = (
            f"{_ARCH_LIMIT} is at its limit of 1, so phi1 and d have no standard errors. A "
            f"positive variance needs less, and {option('limits', 'weights')} may find a higher "
            "maximum."
        )
        at_rest = " Long memory outlasts a burn-in, so the series must also have begun at rest."
        return Remarks(at_bound={_ARCH_LIMIT: at_limit}, simulated_null=at_rest)

    def _length_notes(self, length: int) -> list[Note]:
        texts = [
            "FIGARCH's shocks fade by a power law, which d describes. Its persistence, half-life "
            f"and long-run variance depend on the cut at {self.truncation:,} lags."
        ]
        if length < self.truncation:
            texts.append(
                f"The series has {length:,} returns, fewer than the {self.truncation:,} lags, so "
                f"the presample stands in for the rest. A lower {option('truncation')} avoids that."
            )
        return [Note("truncation", text) for text in texts]


class GeometricSum(NamedTuple):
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
def mixture(lags: int) -> GeometricSum:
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
            return GeometricSum(rates, table, design.sum(axis=0))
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
