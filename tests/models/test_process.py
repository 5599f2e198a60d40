"""The private base carries recursions that are not the law times a volatility of past shocks."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgarch as jg
from jaxgarch.models.process import Process, ScaledLaw

RETURNS = 100 * jg.example_returns().to_numpy()[:300]
SLOW = np.repeat(np.random.default_rng(0).normal(size=15), 20)
OMEGA = jg.Parameter("omega", 0.05, lower=0, strict=True, units=2)


@dataclass(frozen=True)
class FollowsScore(Process):
    parameters = (OMEGA, jg.Parameter("alpha1", 0.05, lower=0, upper=0.4))

    def start(self, p, presample):
        return (presample.variance,)

    def _update_state(self, p, state, seen, law):
        score = jax.grad(lambda h: law.log_term(seen.shock.value, h, p))(state[0])
        return (p["omega"] + state[0] * (0.95 + 2 * p["alpha1"] * state[0] * score),)

    @staticmethod
    def by_loop(p):
        h, nu = np.mean(RETURNS**2), p["nu"]
        for y in RETURNS:
            yield stats.t.logpdf(y, nu, scale=np.sqrt(h * (nu - 2) / nu))
            h = p["omega"] + h * (
                0.95 + p["alpha1"] * ((nu + 1) * y * y / ((nu - 2) * h + y * y) - 1)
            )


class Mixture(NamedTuple):
    variance: float
    calm: float
    share: float

    def parts(self, p, law, shock):
        calm, wild = (jnp.exp(law.log_term(shock, x * self.calm, p)) for x in (1, 6))
        return self.share * calm, (1 - self.share) * wild

    def log_density(self, p, law, shock):
        return jnp.log(sum(self.parts(p, law, shock)))


@dataclass(frozen=True)
class TwoRegimes(Process):
    parameters = (OMEGA, jg.Parameter("stay", 0.9, lower=0.5, upper=0.999))
    state_size = 2

    def variance(self, p, state):
        return state[0] * (6 - 5 * state[1])

    def start(self, p, presample):
        return p["omega"], 0.5

    def _predict_period(self, p, state):
        return Mixture(self.variance(p, state), *state)

    def _update_state(self, p, state, seen, law):
        calm, wild = self._predict_period(p, state).parts(p, law, seen.shock.value)
        return p["omega"], (p["stay"] * calm + (1 - p["stay"]) * wild) / (calm + wild)

    @staticmethod
    def by_loop(p):
        shares, moves = np.full(2, 0.5), np.where(np.eye(2), p["stay"], 1 - p["stay"])
        for y in RETURNS:
            joint = shares * stats.norm.pdf(y, scale=np.sqrt(p["omega"] * np.array([1, 6])))
            yield np.log(joint.sum())
            shares = moves @ joint / joint.sum()


@dataclass(frozen=True)
class SlowFactor(Process):
    parameters = (OMEGA, jg.Parameter("theta", 0.0))
    state_size = 2
    _given_columns = ("slow",)

    def variance(self, p, state):
        return state[0] * state[1]

    def start(self, p, presample):
        return presample.variance, 1.0

    def _with_given(self, p, state, columns):
        return state[0], jnp.exp(p["theta"] * columns["slow"])

    def _update_state(self, p, state, seen, law):
        return p["omega"] + 0.1 * seen.shock.square / state[1] + 0.8 * state[0], state[1]

    @staticmethod
    def by_loop(p):
        short = np.mean(RETURNS**2)
        for y, factor in zip(RETURNS, np.exp(p["theta"] * SLOW), strict=True):
            yield stats.norm.logpdf(y, scale=np.sqrt(short * factor))
            short = p["omega"] + 0.1 * y * y / factor + 0.8 * short


@pytest.mark.slow
@pytest.mark.parametrize("kind", [FollowsScore, TwoRegimes, SlowFactor])
def test_the_fit_is_a_maximum_of_a_plain_loops_likelihood(kind):
    model = jg.Model(kind(), mean="zero", dist="t" if kind is FollowsScore else "normal")
    fit = jg.fit(RETURNS, model, regressors={"slow": SLOW} if kind is SlowFactor else None)
    assert fit.converged and not fit.at_bound
    assert fit.loglik == pytest.approx(sum(kind.by_loop(fit.params)), rel=1e-10)
    for name, value in fit.params.items():
        for factor in (0.998, 1.002):
            assert sum(kind.by_loop({**fit.params, name: factor * value})) < fit.loglik


def test_a_scaled_law_undoes_its_own_shock():
    conditional, law = ScaledLaw(4.0), jg.Model().dist
    shock = conditional.shock({}, law, (-1.5, 2.25, 1.0))
    assert shock == (-3.0, 9.0, 1.0)
    assert conditional.innovation({}, law, shock.value) == -1.5
