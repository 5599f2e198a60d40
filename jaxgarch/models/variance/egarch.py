"""Nelson's exponential GARCH."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.models.laws import tail_rates
from jaxgarch.models.laws.base import Law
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
from jaxgarch.models.process import DATA_RULES, RUGARCH, Hints, Presample, Shock
from jaxgarch.models.variance.lagged import Lagged, Spread, break_stick

_NORMAL_SIZE = math.sqrt(2 / math.pi)
_LONG_RUN_STEPS = 4000


@dataclass(frozen=True)
class EGARCH(Lagged):
    """log variance[t] = omega + sum alpha_k (|z| - sqrt(2 / pi)) + gamma_k z + beta_k log variance.

    z is the standardised shock k periods back. The constant is the same under every distribution.

    A fit stays where the recursion is invertible: under 1% of an error in the first variance may
    last to the sample's end. Short series often end on that edge, and are marked as degenerate. A
    single beta may turn negative, but several need `bounds` for that. Under t tails, the expected
    variance is infinite beyond one step.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", "truncated", RUGARCH)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("omega", 0.0),
            *self.coefficients("alpha", self.arch, 0.15),
            *self.coefficients("gamma", self.arch, 0.0),
            *(
                replace(x, search=(0, math.inf))
                for x in self.coefficients("beta", self.garch, 0.95)
            ),
        )

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        alpha = p[f"alpha{lag}"]
        weighted = alpha * jnp.abs(shock.value) + p[f"gamma{lag}"] * shock.value
        return weighted * jnp.exp(-0.5 * level) - alpha * _NORMAL_SIZE

    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        return 0.0

    def to_level(self, p: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def variance(self, p: Params, state: State) -> Scalar:
        return jnp.exp(state[0])

    def averaged(self, p: Params, shock: Shock) -> State:
        return (shock.value,)

    def presample_news(self, p: Params, presample: Presample, level: Scalar) -> list[Scalar]:
        if presample.rule != "sample":
            return [0.0] * self.arch
        mean = presample.averages[0]
        return [self.news(p, lag, Shock(mean, mean**2, mean < 0), level) for lag in self.lags]

    def start_at(self, alpha: float, beta: float) -> Params:
        return {**super().start_at(min(2 * alpha, 0.5), alpha + beta), "omega": 0.0}

    def constraints(self) -> Sequence[Constraint]:
        weights = dict.fromkeys(numbered("beta", self.garch), 1.0)
        cap = Constraint("persistence", weights, upper=PERSISTENCE_CAP, stationarity=True)
        return (cap,) if weights else ()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        return {**p, "omega": p["omega"] + 2 * jnp.log(factor) * (1 - sum(self.betas(p)))}

    def _path(self, p: Params, first: State, steps: int) -> Scalar:
        return lax.scan(lambda s, _: (self.shift(p, s, []), s[0]), first, length=steps)[1]

    def _log_moments(self, p: Params, steps: int, expect: Expectation, centre: Scalar) -> Scalar:
        """log E exp of what one shock adds to the level 1 to `steps` periods later."""
        quiet, zeros = {**p, "omega": 0.0}, (jnp.zeros_like(p["omega"] * 1.0),) * self.state_size

        def response(stem: str) -> Scalar:
            impulse = [p[name] for name in numbered(stem, self.arch)]
            return self._path(quiet, self.shift(quiet, zeros, impulse), steps)

        def log_moment(size: Scalar, sign: Scalar) -> Scalar:
            def effect(z: Scalar) -> Scalar:
                # The cap only stops overflow at far nodes, whose weight is zero.
                return jnp.expm1(jnp.minimum(size * (abs(z) - centre) + sign * z, 700))

            return jnp.log1p(expect(effect))

        return jax.vmap(log_moment)(response("alpha"), response("gamma"))

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """The level is linear in independent shocks, so E exp(level) is a product over them."""
        spread = jnp.cumsum(self._log_moments(p, horizon, expect, _NORMAL_SIZE)[:-1])
        return jnp.exp(self._path(p, state, horizon) + jnp.append(0.0, spread))

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        size, gap = expect(abs), 1 - sum(self.betas(p))
        drift = (size - _NORMAL_SIZE) * sum(p[name] for name in numbered("alpha", self.arch))
        terms = self._log_moments(p, _LONG_RUN_STEPS, expect, size)
        # The later terms shrink geometrically, two lags at a time if beta is negative.
        last, before = terms[-2:].sum(), terms[-4:-2].sum()
        ratio = last / jnp.where(last > 1e-12, before, jnp.inf)
        level = (p["omega"] + drift) / jnp.maximum(gap, 1e-300)
        log_mean = level + terms.sum() + last * ratio / (1 - ratio)
        return jnp.where((gap > 0) & (ratio < 1), jnp.exp(log_mean), jnp.inf)

    def moment_order(self, p: Params) -> float:
        return math.inf

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        root = jnp.sqrt(factor)
        names = numbered("alpha", self.arch) + numbered("gamma", self.arch)
        recentring = _NORMAL_SIZE * (root - 1) * sum(p[name] for name in names[: self.arch])
        omega = self.rescale(p, root)["omega"] + recentring
        return {**p, **{name: p[name] * root for name in names}, "omega": omega}

    def scale_free(self, p: Params) -> Params:
        ratios = {f"gamma{k}/alpha{k}": p[f"gamma{k}"] / p[f"alpha{k}"] for k in self.lags}
        return {**ratios, **{name: p[name] for name in numbered("beta", self.garch)}}

    @property
    def scan_size(self) -> int:
        return 2 * self.arch + self.garch

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        sizes, signs = unit[: self.arch], unit[self.arch + self.garch :]
        betas = break_stick(unit[self.arch : self.arch + self.garch])
        return {
            "omega": 0.0 * sum(unit),
            **{f"alpha{lag}": 1.25 * u - 0.25 for lag, u in enumerate(sizes, 1)},
            **{f"gamma{lag}": u - 0.5 for lag, u in enumerate(signs, 1)},
            **{f"beta{lag}": beta for lag, beta in enumerate(betas, 1)},
        }

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(
            stable_lags=numbered("beta", self.garch),
            may_not_forget=True,
            soft_floor="beta1" if self.garch == 1 else None,
            scale_free_persistence=True,
            kinked_presample=True,
        )

    def _scouted_starts(self) -> list[Params]:
        # After an outlier, the highest maximum often has a negative alpha.
        tilted = ({"alpha1": -0.02, "gamma1": gamma} for gamma in (-0.04, 0.04))
        persistent = super()._scouted_starts()
        return persistent + [{**self.start_at(0.0, 0.98), **x} for x in tilted if persistent]

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        alpha, gamma = (1.2 * at.level - 0.2) * at.news, 0.6 * at.tilt * at.news
        return {"omega": 0.0, "alpha": alpha, "gamma": gamma, "beta": at.persistence}

    def _lacks_moment(self, p: Params, law: Law) -> Scalar:
        """Under exponential tails, a shock's weight must also be less than their rate."""
        lacking, (left, right) = super()._lacks_moment(p, law), tail_rates(law, p)
        for lag in self.lags:
            size, sign = p[f"alpha{lag}"], p[f"gamma{lag}"]
            lacking = lacking | (size - sign >= left) | (size + sign >= right)
        return lacking
