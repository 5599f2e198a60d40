"""Nelson's exponential GARCH."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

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
from jaxgarch.models.variance.base import DATA_RULES, Presample, Shock
from jaxgarch.models.variance.lagged import Lagged, break_stick

_NORMAL_SIZE = math.sqrt(2 / math.pi)
_LONG_RUN_STEPS = 4000


@dataclass(frozen=True)
class EGARCH(Lagged):
    """log variance[t] = omega + sum alpha_k (|z| - sqrt(2 / pi)) + gamma_k z + beta_k log variance.

    z is the standardised shock k periods back. The constant is the same under every law.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", "truncated")

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("omega", 0.0),
            *self.coefficients("alpha", self.arch, 0.15),
            *self.coefficients("gamma", self.arch, 0.0),
            *self.coefficients("beta", self.garch, 0.95, lower=0),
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

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """The level is linear in independent shocks, so E exp(level) is a product over them."""
        centring = [-p[f"alpha{lag}"] * _NORMAL_SIZE for lag in self.lags]

        def path(p: Params, first: State, news: list[Scalar]) -> Scalar:
            return lax.scan(lambda s, _: (self.shift(p, s, news), s[0]), first, length=horizon)[1]

        def response(stem: str) -> Scalar:
            quiet, zero = {**p, "omega": 0.0}, jnp.zeros_like(state[0])
            impulse = [p[name] for name in numbered(stem, self.arch)]
            return path(quiet, self.shift(quiet, (zero,) * len(state), impulse), [])[:-1]

        def log_moment(size: Scalar, sign: Scalar) -> Scalar:
            # The cap only stops overflow at far nodes, whose weight is zero.
            return jnp.log(expect(lambda z: jnp.exp(jnp.minimum(size * abs(z) + sign * z, 700))))

        spread = jnp.cumsum(jax.vmap(log_moment)(response("alpha"), response("gamma")))
        return jnp.exp(path(p, state, centring) + jnp.concatenate([jnp.zeros(1), spread]))

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        state = tuple(map(jnp.asarray, self.resting_state(p)))
        far: Scalar = self.expected_variances(p, state, _LONG_RUN_STEPS, expect)
        return jnp.where(self.persistence(p, expect) ** _LONG_RUN_STEPS < 1e-4, far[-1], jnp.nan)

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
