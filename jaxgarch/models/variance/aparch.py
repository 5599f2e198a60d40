"""The asymmetric power ARCH of Ding, Granger and Engle.

Its long-run variance is a moment of the stationary law of x[t] = 1 + sum_k c_k(z[t - k]) x[t - k],
for c_k >= 0. The first two moments solve linear systems. Any other comes from a seeded simulation,
of only the part that those equations leave open.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product, zip_longest
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.limits import scalar
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    numbered,
)
from jaxgarch.models.process import RUGARCH, Hints, Presample, Remarks, Shock
from jaxgarch.models.special import log_gamma, power
from jaxgarch.models.variance.garch import GARCH, OMEGA
from jaxgarch.models.variance.lagged import Spread

_GAMMA_RANGE = (-0.9997, 0.9997)
Weights = Callable[[Scalar], list[Scalar]]

_CELLS, _PATHS, _STEPS, _BURN = 256, 512, 3000, 1000


@dataclass(frozen=True)
class APARCH(GARCH):
    """sigma[t]^delta = omega + sum alpha_k (|e| - gamma_k e)^delta + beta_k sigma[t - k]^delta.

    e is the shock k periods back. A number for `power` fixes delta; `power=1` is Zakoian's TARCH.

    Only the betas are capped, so `Fit.persistence` can pass 1. Forecasts are simulated unless the
    power is 2, and so is the long-run variance unless it is 1 or 2.
    """

    power: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "power", scalar(self.power))
        if self.power is not None and not (isinstance(self.power, Real) and 0 < self.power <= 10):
            raise InputError(f"power must be None or a number in (0, 10], not {self.power!r}.")

    @property
    def parameters(self) -> Sequence[Parameter]:
        gammas = [
            Parameter(name, 0.0, lower=-1, upper=1, strict=True, search=_GAMMA_RANGE)
            for name in numbered("gamma", self.arch)
        ]
        delta = Parameter("delta", 1.6, lower=0, strict=True, search=(0.3, 4.0))
        return (
            OMEGA,
            *self.coefficients("alpha", self.arch, 0.09, lower=0),
            *gammas,
            *self.coefficients("beta", self.garch, 0.87, lower=0),
            *([delta] if self.power is None else []),
        )

    @property
    def label(self) -> str:
        return super().label + ("" if self.power is None else f" with power {self.power:g}")

    def _delta(self, p: Params) -> Scalar:
        return p["delta"] if self.power is None else self.power

    def _impact(self, p: Params, lag: int, value: Scalar) -> Scalar:
        return power(jnp.abs(value) - p[f"gamma{lag}"] * value, self._delta(p))

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        return p[f"alpha{lag}"] * self._impact(p, lag, shock.value)

    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        if expect is not None:
            return p[f"alpha{lag}"] * expect(lambda z: self._impact(p, lag, z))
        delta, gamma = self._delta(p), p[f"gamma{lag}"]
        normal = jnp.exp(delta / 2 * math.log(2) + log_gamma((delta + 1) / 2)) / math.sqrt(math.pi)
        return p[f"alpha{lag}"] * normal * (power(1 - gamma, delta) + power(1 + gamma, delta)) / 2

    def to_level(self, p: Params, variance: Scalar) -> Scalar:
        return power(variance, self._delta(p) / 2)

    def variance(self, p: Params, state: State) -> Scalar:
        return power(state[0], 2 / self._delta(p))

    def averaged(self, p: Params, shock: Shock) -> State:
        return tuple(self._impact(p, lag, shock.value) for lag in self.lags)

    def presample_news(self, p: Params, presample: Presample, level: Scalar) -> list[Scalar]:
        if presample.rule == "sample":
            return [p[f"alpha{lag}"] * presample.averages[lag - 1] for lag in self.lags]
        if presample.rule == "backcast":
            return [p[f"alpha{lag}"] * level for lag in self.lags]
        return super().presample_news(p, presample, level)

    def constraints(self) -> Sequence[Constraint]:
        # Persistence is not linear in these parameters, so only the betas are capped.
        weights = dict.fromkeys(numbered("beta", self.garch), 1.0)
        cap = Constraint("sum of betas", weights, upper=PERSISTENCE_CAP, stationarity=True)
        return (cap,) if weights else ()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        return {**p, "omega": p["omega"] * factor ** self._delta(p)}

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        """The long-run mean of sigma^2, which is not a power of the mean of sigma^delta."""
        if self.power == 2 or not self.arch:
            return self.variance(p, (super().long_run_variance(p, expect),))

        def weights(z: Scalar) -> list[Scalar]:
            news = [p[f"alpha{lag}"] * self._impact(p, lag, z) for lag in self.lags]
            return [a + b + 0 * z for a, b in zip_longest(news, self.betas(p), fillvalue=0.0)]

        order = 2 / self._delta(p)
        unit = stationary_moment(weights, self.state_size, order, expect)
        return unit * power(self.intercept(p), order)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        return super().expected_variances(p, state, horizon, expect) if self.power == 2 else None

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        return super().amplify(p, factor ** (self._delta(p) / 2))

    @property
    def scan_size(self) -> int:
        return len(self.parameters) - 1

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        rest, (low, high) = unit[self.arch + self.garch :], _GAMMA_RANGE
        gammas = {f"gamma{lag}": low + rest[lag - 1] * (high - low) for lag in self.lags}
        delta = {"delta": 0.3 + 3.7 * rest[-1]} if self.power is None else {}
        return {**super().scan_point(unit), **gammas, **delta}

    def _presample_terms(self, p: Params, shock: Shock, rule: str) -> State:
        # In a power model, rugarch starts from the mean of that power of the shocks.
        return (self.to_level(p, shock.square),) if rule == RUGARCH else self.averaged(p, shock)

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(
            curved_persistence=tuple(x.name for x in self.parameters[1:] if self.arch),
            gammas_need_alphas=True,
            close_maxima=True,
        )

    @property
    def _own_remarks(self) -> Remarks:
        if self.state_size == 1 or self.power in (1, 2):
            return Remarks()
        text = "The long-run variance cannot be shown to be finite, and is given as infinite."
        return Remarks(infinite_long_run=text)

    def _scouted_starts(self) -> list[Params]:
        # The rival maxima of real returns mostly have the power and the asymmetry at their limits.
        corners = (
            (0.0007, 0.016, 0.9997, 0.988, 0.3),
            (0.012, 0.03, 0.9997, 0.967, 0.3),
            (0.01, 0.002, -0.9, 0.96, 4.0),
        )
        names = [item.name for item in self.parameters]
        if names != ["omega", "alpha1", "gamma1", "beta1", "delta"]:
            return super()._scouted_starts()
        return super()._scouted_starts() + [
            dict(zip(names, corner, strict=True)) for corner in corners
        ]

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        return {**super()._spread_totals(at), "gamma": 0.98 * math.sin(math.pi / 2 * at.tilt)}


TARCH = partial(APARCH, power=1)


def _means(weights: Weights, size: int, expect: Expectation) -> jax.Array:
    return jax.vmap(lambda k: expect(lambda z: jnp.stack(weights(z))[k]))(jnp.arange(size))


def _two_moments(weights: Weights, size: int, expect: Expectation) -> tuple[jax.Array, Scalar]:
    """The mean of the state, whose entry k is the known part of x[t + k], and the mean of x^2."""
    shift, first = jnp.eye(size, k=1), jnp.eye(size)[0]
    mean = _means(weights, size, expect)
    pairs = _means(lambda z: [a * b for a, b in product(weights(z), repeat=2)], size**2, expect)
    lead = jnp.outer(mean, first)
    state = jnp.linalg.solve(np.eye(size) - shift - lead, first)
    square = jnp.kron(shift, shift) + jnp.kron(shift, lead) + jnp.kron(lead, shift)
    square += jnp.outer(pairs, jnp.kron(first, first))
    # The input of 1 meets the state once on each side.
    cross = jnp.outer(first, state - first)
    known = (jnp.outer(first, first) + cross + cross.T).ravel()
    second = jnp.linalg.solve(np.eye(size * size) - square, known)[0]
    stable = mean.sum() < 1
    return jnp.where(stable, state, jnp.inf), jnp.where(stable & (second > 0), second, jnp.inf)


def _cells(weights: Weights, size: int, expect: Expectation) -> tuple[jax.Array, jax.Array]:
    """The law on a grid, each point sharing its mass between two nodes, and the weights there."""
    nodes = jnp.sinh(jnp.linspace(-5.0, 5.0, _CELLS))
    mass = jax.vmap(lambda hat: expect(lambda z: jnp.interp(z, nodes, hat)))(jnp.eye(_CELLS))
    mass, table = mass / mass.sum(), jnp.stack(weights(nodes))
    # The grid's error in the mean weights would be magnified by 1 / (1 - persistence).
    means = _means(weights, size, expect)
    return mass, table * (means / jnp.maximum(table @ mass, 1e-300))[:, None]


def stationary_moment(weights: Weights, size: int, order: Scalar, expect: Expectation) -> Scalar:
    """E x^order, or infinity."""
    state, second = _two_moments(weights, size, expect)
    if isinstance(order, float) and order == 2:
        return second
    mass, table = _cells(weights, size, expect)
    start = jnp.where(jnp.isfinite(state), state, 1.0)
    ends, own = jnp.cumsum(mass), expect(lambda z: sum(weights(z)) ** order)

    def step(now: State, key: jax.Array) -> tuple[State, jax.Array]:
        drawn = table[:, jnp.searchsorted(ends[:-1], jax.random.uniform(key, (_PATHS,)))]
        following = [known + c * now[0] for known, c in zip((*now[1:], 0.0), drawn, strict=True)]
        x = following[0] + 1
        # At order 1, E x^s (1 - E c^s) = E[x^s - (x - 1)^s], which has much lighter tails.
        value = x**order - (following[0] ** order if size == 1 else 0.0)
        return (x, *following[1:]), jnp.stack([value, x])

    keys = jax.random.split(jax.random.key(0), _STEPS)
    first = tuple(jnp.full(_PATHS, entry) for entry in start)
    values, levels = lax.scan(step, first, keys)[1][_BURN:].mean(axis=0)
    # The level's mean is known, so its own error corrects the estimate.
    spread = levels - levels.mean()
    slope = spread @ values / jnp.maximum(spread @ spread, 1e-300)
    light = (order > 1) & (size > 1) | jnp.isfinite(second)
    found = values.mean() - jnp.where(light, slope * (levels.mean() - start[0]), 0.0)
    finite = (own < 1) | ((order <= 2) & jnp.isfinite(second))
    return jnp.where(finite, found / (1 - own) if size == 1 else found, jnp.inf)
