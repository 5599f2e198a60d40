"""Harvey and Sucarrat's score-driven log variance, for any law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.models.laws import LAWS
from jaxgarch.models.laws.base import Law, LawExpectation
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
)
from jaxgarch.models.process import DATA_RULES, Hints, Presample, Process, Shock, shock_of
from jaxgarch.models.special import concretely

_LONG_RUN_STEPS = 2000
# alpha1 and beta1. The last is a constant variance, so that no fit is worse than it.
_STARTS = ((0.07, 0.96), (0.02, 0.995), (0.15, 0.6), (0.15, 0.0), (0.0, 0.0))
# Residuals far enough out to show how a tail falls.
_FAR = np.array([[-200.0, 200.0], [-100.0, 100.0]])


@dataclass(frozen=True)
class ScoreDriven(Process):
    """log h[t] = omega + alpha u + gamma sign(-z) (u + 1) + beta log h[t - 1].

    z is the last standardised shock, and u = -1 - z f'(z) / f(z) is the score of the model's
    distribution f in the log volatility. Under the t, u is bounded, so one outlier moves the
    variance little. That model is Beta-t-EGARCH, as in Harvey and Sucarrat, "EGARCH models with fat
    tails, skewness and leverage".

    The score comes from automatic differentiation, so any smooth `dist` serves. As for EGARCH, a
    fit stays where the recursion is invertible. Permutation tests keep the distribution's shape at
    its estimate, so they are approximate here.

    Args:
        leverage: Whether the term in `gamma1` is included.
    """

    leverage: bool = True

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional")

    def __post_init__(self) -> None:
        if self.leverage not in (True, False):
            raise InputError(f"leverage must be True or False, not {self.leverage!r}.")

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("omega", 0.0),
            Parameter("alpha1", _STARTS[0][0]),
            *([Parameter("gamma1", 0.0)] if self.leverage else []),
            Parameter("beta1", _STARTS[0][1], search=(0, math.inf)),
        )

    @property
    def label(self) -> str:
        return "Score-driven" if self.leverage else "Score-driven without leverage"

    def variance(self, p: Params, state: State) -> Scalar:
        return jnp.exp(state[0])

    def start(self, p: Params, presample: Presample) -> State:
        if presample.rule == "unconditional":
            return (p["omega"] / (1 - p["beta1"]),)
        return (p["omega"] + p["beta1"] * jnp.log(presample.variance),)

    def resting_state(self, p: Params) -> State:
        return (p["omega"] / jnp.where(p["beta1"] < 1, 1 - p["beta1"], 1.0),)

    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        return (p["omega"] + self._news(p, law, shock, jnp.exp(state[0])) + p["beta1"] * state[0],)

    def _news(self, p: Params, law: Law, shock: Shock, variance: Scalar) -> Scalar:
        score = _score(p, law, shock.value, variance)
        if not self.leverage:
            return p["alpha1"] * score
        sign = 2 * shock.negative - 1
        if law.kinked or "skew" in p:
            # The product has a kink at zero, which the solver can smooth only in an abs.
            sign = -shock.value / (jnp.abs(shock.value) + 1e-18 * jnp.sqrt(variance))
        return (p["alpha1"] + p["gamma1"] * sign) * (score + 1) - p["alpha1"]

    def starts(self) -> Sequence[Params]:
        return [{"alpha1": alpha, "beta1": beta} for alpha, beta in _STARTS]

    def constraints(self) -> Sequence[Constraint]:
        return (Constraint("persistence", {"beta1": 1.0}, -math.inf, PERSISTENCE_CAP, True),)

    def rescale(self, p: Params, factor: Scalar) -> Params:
        return {**p, "omega": p["omega"] + 2 * jnp.log(factor) * (1 - p["beta1"])}

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        return p["beta1"]

    def _news_moments(
        self, p: Params, steps: int, expect: Expectation
    ) -> tuple[jax.Array, jax.Array]:
        """The news' mean, and log E exp of what the rest adds 1 to `steps` periods later."""
        assert isinstance(expect, LawExpectation)

        def news(z: Scalar) -> Scalar:
            return self._news(p, expect.law, shock_of(z), jnp.ones_like(z))

        def log_moment(weight: Scalar) -> Scalar:
            # The cap only stops overflow at far nodes, whose weight is zero.
            return jnp.log1p(
                expect(lambda z: jnp.expm1(jnp.minimum(weight * (news(z) - mean), 700)))
            )

        mean, weights = expect(news), jnp.append(1.0, jnp.full(steps - 1, p["beta1"])).cumprod()
        return mean, jax.vmap(log_moment)(weights)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """The log variance is linear in independent news, so E exp of it is a product."""
        mean, terms = self._news_moments(p, horizon, expect)
        drift = (p["omega"] + mean).astype(jnp.result_type(state[0]))
        levels = lax.scan(lambda x, _: (drift + p["beta1"] * x, x), state[0], length=horizon)[1]
        return jnp.exp(levels + jnp.append(0.0, jnp.cumsum(terms[:-1])))

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        rate, (mean, terms) = p["beta1"], self._news_moments(p, _LONG_RUN_STEPS, expect)
        # The later terms shrink with the square of the rate.
        spread = terms.sum() + terms[-1] * rate**2 / (1 - rate**2)
        return jnp.where(abs(rate) < 1, jnp.exp((p["omega"] + mean) / (1 - rate) + spread), jnp.inf)

    def moment_order(self, p: Params) -> float:
        return math.inf

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        level, news, *tilt, memory = unit
        beta = PERSISTENCE_CAP * (1 - (1 - memory) ** 3)
        point = {"omega": (1 - beta) * (4 * level - 2), "alpha1": 0.4 * news**2 - 0.02}
        return {**point, **({"gamma1": 0.3 * tilt[0] - 0.15} if tilt else {}), "beta1": beta}

    @property
    def _solver_hints(self) -> Hints:
        return Hints(may_not_forget=True)

    def _scouted_starts(self) -> list[Params]:
        return [{"alpha1": 0.015, "beta1": 0.99}]

    def _constant_variances(self) -> list[Params]:
        still = {item.name: 0.0 for item in self.parameters}
        return [{**still, "beta1": beta} for beta in (0.0, 0.5, 0.9, 0.99)]

    def _check_law(self, law: Law) -> None:
        """A score has a mean of 0, unless the density has a jump or no derivative."""
        if law in LAWS.values():
            return
        p, fault = {item.name: item.start for item in law.parameters}, ""
        with concretely():
            try:
                mean = float(law.expect(lambda z: _score(p, law, z, jnp.ones_like(z)), p))
                fault = "" if abs(mean) < 0.01 else f"its score has a mean of {mean:.2g}, not 0"
            except (TypeError, ValueError, NotImplementedError) as error:
                fault = f"JAX cannot differentiate its log_density ({type(error).__name__})"
        if fault:
            raise InputError(
                f"The distribution {law.label} has no score to drive the variance: {fault}. "
                "ScoreDriven needs a continuous density that is written with jax.numpy."
            )

    def _lacks_moment(self, p: Params, law: Law) -> Scalar:
        """Whether exp of the news grows, in either tail, as fast as the density falls."""
        with concretely():
            far = jnp.asarray(_FAR, jnp.result_type(p["alpha1"]))
            growth = self._news(p, law, shock_of(far), jnp.ones_like(far)) + law.log_density(far, p)
            return (growth[0] >= growth[1]).any()

    def _state_at(self, p: Params, variance: Scalar) -> State:
        return (jnp.log(variance),)

    def _expected_state(self, p: Params, state: State, square: Scalar, law: Law) -> State:
        return (p["omega"] + p["beta1"] * state[0],)

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        return jnp.arctan2(p["omega"] + added, 1 - p["beta1"])


def _score(p: Params, law: Law, shock: Scalar, variance: Scalar) -> Scalar:
    """The log-likelihood's derivative in the log volatility."""
    variance = variance + jnp.zeros_like(shock)
    return jax.jvp(lambda h: law.log_term(shock, h, p), (variance,), (2 * variance,))[1]
