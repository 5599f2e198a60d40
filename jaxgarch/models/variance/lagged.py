"""The recursion that the built-in families share.

level[t] = omega + sum_k news_k(shock[t - k]) + sum_k beta_k level[t - k]

The level is the variance, its log or a power of it. Entry k of the state holds the part of
level[t + k] that is already known, so the state has max(arch, garch) entries.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.limits import MAX_ORDER, check_count
from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    numbered,
)
from jaxgarch.models.process import INIT_RULES, RUGARCH, SPREAD_STARTS, Hints, Presample, Shock
from jaxgarch.models.variance.base import Variance

# (sum of alphas, sum of betas). The last is a constant variance, so that no fit is worse than it.
_START_TOTALS = ((0.09, 0.87), (0.0, 0.999), (0.3, 0.0), (0.7, 0.1), (0.0, 0.0))


class Spread(NamedTuple):
    """Where a far start lies. `tilt`, its asymmetry, runs from -1 to 1, and the rest from 0."""

    persistence: float
    news: float
    tilt: float
    level: float
    power: float


@dataclass(frozen=True)
class Lagged(Variance):
    """A family with `arch` lagged shocks and `garch` lagged levels."""

    arch: int = 1
    garch: int = 1

    init_rules: ClassVar[tuple[str, ...]] = INIT_RULES

    def __post_init__(self) -> None:
        check_count("arch", self.arch, 0, MAX_ORDER)
        check_count("garch", self.garch, 0, MAX_ORDER)

    @abstractmethod
    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        """What a shock adds to the level `lag` periods later."""

    @abstractmethod
    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        """Expected news over the level. With no `expect`, the convention for the presample."""

    def to_level(self, p: Params, variance: Scalar) -> Scalar:
        return variance

    def intercept(self, p: Params) -> Scalar:
        return p["omega"]

    def betas(self, p: Params) -> list[Scalar]:
        return [p[name] for name in numbered("beta", self.garch)]

    @property
    def lags(self) -> range:
        return range(1, self.arch + 1)

    @property
    def state_size(self) -> int:
        return max(self.arch, self.garch, 1)

    @property
    def label(self) -> str:
        return f"{type(self).__name__}({self.arch},{self.garch})"

    def step(self, p: Params, state: State, shock: Shock) -> State:
        return self.shift(p, state, [self.news(p, lag, shock, state[0]) for lag in self.lags])

    def shift(self, p: Params, state: State, news: Sequence[Scalar]) -> State:
        """Advance the state by one period, given each lag's news."""
        parts: list[list[Scalar]] = [[known] for known in state[1:]] + [[]]
        parts[0].append(self.intercept(p))
        for part, item in zip(parts, news, strict=False):
            part.append(item)
        for part, beta in zip(parts, self.betas(p), strict=False):
            part.append(beta * state[0])
        return tuple(sum(part[1:], part[0]) for part in parts)

    def start(self, p: Params, presample: Presample) -> State:
        level = self._presample_level(p, presample)
        state = self._state_after(p, level, self.presample_news(p, presample, level))
        return (level, *state[1:]) if presample.rule == RUGARCH else state

    def _presample_level(self, p: Params, presample: Presample) -> Scalar:
        if presample.rule == "omega":
            return self.intercept(p)
        if presample.rule == "zero":
            return 0.0
        if presample.rule == "truncated":
            return self.intercept(p) / (1 - sum(self.betas(p)))
        if presample.rule == "unconditional":
            return self.intercept(p) / (1 - self.persistence(p, None))
        if presample.rule == RUGARCH and presample.averages:
            return presample.averages[0]
        return self.to_level(p, presample.variance)

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        variance = self.variance(p, (self._presample_level(p, presample),))
        return jnp.where(variance > 0, variance, self.variance(p, (self.intercept(p),)))

    def presample_news(self, p: Params, presample: Presample, level: Scalar) -> list[Scalar]:
        if presample.rule == "truncated":
            return [0.0] * self.arch
        return [self.loading(p, lag, None) * level for lag in self.lags]

    def _state_after(self, p: Params, level: Scalar, news: Sequence[Scalar]) -> State:
        carried = [beta * level for beta in self.betas(p)]
        tails = [sum(news[k:]) + sum(carried[k:]) for k in range(self.state_size)]
        return (self.intercept(p) + tails[0], *tails[1:])

    def resting_state(self, p: Params) -> State:
        gap = 1 - self.persistence(p, None)
        level = self.intercept(p) / jnp.where(gap > 0, gap, 1.0)
        return self._state_after(p, level, self.presample_news(p, Presample("number"), level))

    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        return sum(self.loading(p, lag, expect) for lag in self.lags) + sum(self.betas(p))

    def coefficients(
        self, stem: str, count: int, total: float, lower: float = -jnp.inf
    ) -> list[Parameter]:
        """Parameters stem1, stem2, ... whose starts add up to `total`."""
        return [Parameter(name, total / count, lower=lower) for name in numbered(stem, count)]

    def starts(self) -> Sequence[Params]:
        if not self.arch:
            return [
                self.start_at(0.0, beta) for beta in ((0.5, 0.95, 0.0) if self.garch else (0.0,))
            ]
        totals = _START_TOTALS if self.garch else ((0.3, 0.0), (0.8, 0.0), (0.0, 0.0))
        starts = [self.start_at(alpha, beta) for alpha, beta in totals]
        if self.garch > 1:
            # Higher orders often have another maximum with the weight on the last lag.
            *early, last = numbered("beta", self.garch)
            starts.insert(1, {**starts[0], **dict.fromkeys(early, 0.0), last: totals[0][1]})
        return starts

    def start_at(self, alpha: float, beta: float) -> Params:
        """The start with these totals and a long-run variance near 1."""
        point = {item.name: item.start for item in self.parameters}
        point.update(dict.fromkeys(numbered("alpha", self.arch), alpha / max(self.arch, 1)))
        point.update(dict.fromkeys(numbered("beta", self.garch), beta / max(self.garch, 1)))
        return {**point, "omega": 1 - alpha - beta}

    @property
    def _solver_hints(self) -> Hints:
        return Hints(
            ignores_shocks=bool(self.garch and not self.arch),
            decay_lags=self.state_size,
            scale_free_persistence=not self.arch,
        )

    def _spread_starts(self) -> list[Params]:
        names = [item.name for item in self.parameters]
        extra = ("gamma1" in names) + (self.state_size > 1) + 3 * ("delta" in names)
        count = SPREAD_STARTS * (1 + extra) if self.arch + self.garch else 0
        # Steps of the primes' square roots fill the unit cube evenly.
        cube = (np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) + 0.5) % 1
        points: list[Params] = []
        for u in cube:
            point = self._spread_totals(Spread(1 - u[0] ** 2.5, u[1], 2 * u[2] - 1, u[3], u[6]))
            for stem, order, choice in (
                ("alpha", self.arch, u[4]),
                ("gamma", self.arch, u[4]),
                ("beta", self.garch, u[5]),
            ):
                point |= _over_lags(stem, order, point.pop(stem), choice) if stem in point else {}
            points.append({**point, "mu": 0.3 * (u[7] - 0.5)})
        return points

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        """One of the `_spread_starts`, with "alpha", "gamma" and "beta" for sums over the lags."""
        return {
            "omega": (1 - at.persistence) * math.exp(0.5 - 2.5 * at.level),
            "alpha": at.persistence * at.news**2,
            "beta": at.persistence * (1 - at.news**2),
            "delta": 0.3 + 3.7 * at.power**2,
        }

    def _scouted_starts(self) -> list[Params]:
        if not (self.arch and self.garch):
            return []
        first_lag = {**self.start_at(0.09, 0.87), **_over_lags("beta", self.garch, 0.87, 0.0)}
        return [self.start_at(0.01, 0.985), *[first_lag] * (self.garch > 1)]

    def _slow_start(self) -> Params | None:
        return self.start_at(0.1, 0.895)

    def _constant_variances(self) -> list[Params]:
        betas = (0.0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.99)
        return [self.start_at(0.0, beta if self.garch else 0.0) for beta in betas]

    def _decay_weights(self, p: Params, expect: Expectation) -> jax.Array:
        loadings = [self.loading(p, lag, expect) for lag in self.lags]
        return jnp.array([a + b for a, b in zip_longest(loadings, self.betas(p), fillvalue=0.0)])

    def _state_at(self, p: Params, variance: Scalar) -> State:
        return self.to_level(p, variance), *super()._state_at(p, variance)[1:]

    def _expected_state(self, p: Params, state: State, square: Scalar, law: Law) -> State:
        level = self.to_level(p, square)
        return self.shift(p, state, [self.loading(p, lag, None) * level for lag in self.lags])

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        # The angle stays smooth where the long-run level passes through infinity.
        return jnp.arctan2(self.intercept(p) + added, 1 - self.persistence(p, expect))

    def _surprises(self, p: Params, shock: Shock, variance: Scalar, expect: Expectation) -> Scalar:
        news = (
            self.news(p, lag, shock, variance) - self.loading(p, lag, expect) * variance
            for lag in self.lags
        )
        return shock.square - variance + sum(news) / (1 - self.persistence(p, expect))


def _over_lags(stem: str, order: int, total: float, choice: float) -> dict[str, float]:
    """`total` on one lag, or spread over all."""
    chosen = int(choice * (order + 1))
    shares = [1 / order if chosen == order else float(k == chosen) for k in range(order)]
    return {name: total * x for name, x in zip(numbered(stem, order), shares, strict=True)}


def break_stick(units: Sequence[Scalar]) -> list[Scalar]:
    """Map the unit cube onto non-negative pieces whose sum is the first coordinate, below 1."""
    if not len(units):
        return []
    left, pieces = units[0] * PERSISTENCE_CAP, []
    for u in units[1:]:
        pieces.append(left * u)
        left = left * (1 - u)
    return [*pieces, left]
