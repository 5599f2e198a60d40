"""The score-driven family, against loops with hand-derived scores and against betategarch."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import exhaustive
from scipy import stats

import jaxgarch as jg
from jaxgarch.kernels.in_programs import can_fuse
from jaxgarch.models.laws import LAWS

RETURNS = 100 * jg.example_returns().to_numpy()[:300]
MODEL = jg.Model(jg.ScoreDriven(), mean="zero", dist="t", init="unconditional")
POINT = [0.03, 0.08, 0.04, 0.96, 6.0]


def beta_t_egarch(returns, omega, alpha, gamma, beta, nu):
    level, total = omega / (1 - beta), 0.0
    for y in returns:
        total += stats.t.logpdf(y, nu, scale=np.sqrt(np.exp(level) * (nu - 2) / nu))
        square = y * y / np.exp(level)
        u = (nu + 1) * square / (nu - 2 + square) - 1
        level = omega + alpha * u + gamma * np.sign(-y) * (u + 1) + beta * level
    return total


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0, 0.2), st.floats(-0.05, 0.05), st.floats(0, 0.99), st.floats(2.5, 30))
def test_under_the_t_it_is_beta_t_egarch(alpha, gamma, beta, nu):
    point = [2 * (1 - beta), alpha, gamma, beta, nu]
    expected = beta_t_egarch(RETURNS[:80], *point)
    assert jg.evaluate(RETURNS[:80], MODEL, point).loglik == pytest.approx(expected, rel=1e-9)


def test_an_outlier_moves_the_variance_no_further_than_the_scores_bound():
    after = [jg.evaluate([x, 0.1], MODEL, POINT).variance.to_numpy() for x in (-1e3, -1e6)]
    bound = 0.03 + 0.08 * 6 + 0.04 * 7 + 0.96 * np.log(after[0][0])
    np.testing.assert_allclose(np.log([x[1] for x in after]), bound, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["skewt", *map(exhaustive, sorted(set(LAWS) - {"skewt"}))])
def test_the_step_takes_any_laws_score(law):
    model = jg.Model(jg.ScoreDriven(), mean="zero", dist=law, init="unconditional")
    shapes = {x.name: 0.9 * x.start - 0.1 * (x.name == "skew") for x in model.dist.parameters}
    p = {"omega": 0.0, "alpha1": 0.1, "gamma1": 0.03, "beta1": 0.5, **shapes}
    for z in (-1.3, 0.7):
        below, above = model.dist.log_density(jnp.array([z - 1e-2, z + 1e-2]), shapes)
        u = -1 - z * float(above - below) / 2e-2
        level = np.log(jg.evaluate([z, 0.0], model, p).variance.iloc[1])
        assert level == pytest.approx(0.1 * u + 0.03 * np.sign(-z) * (u + 1), abs=1e-4)
    assert can_fuse(model)
    assert jg.fit(RETURNS, jg.Model(jg.ScoreDriven(), dist=law)).converged


@pytest.mark.slow
def test_the_closed_forms_agree_with_simulation_under_skew():
    assert set(jg.check_family(jg.Model(jg.ScoreDriven(), dist="skewt"))) == {"ok", "not defined"}


def test_light_tails_can_leave_the_variance_without_a_mean():
    def is_infinite(dist, alpha, **shapes):
        model = jg.Model(jg.ScoreDriven(leverage=False), dist=dist)
        return bool(model.variance._lacks_moment({"alpha1": alpha, **shapes}, model.dist))

    assert [is_infinite("normal", x) for x in (0.49, 0.51)] == [False, True]
    assert not is_infinite("t", 3.0, nu=4.0)


@dataclass(frozen=True)
class Uniform(jg.Law):
    def log_density(self, z, p):
        return jnp.where(abs(z) < 3**0.5, -np.log(12) / 2, -jnp.inf)


@dataclass(frozen=True)
class InNumpy(jg.Law):
    def log_density(self, z, p):
        return stats.norm.logpdf(np.asarray(z))


@pytest.mark.parametrize("law", [Uniform(), InNumpy()], ids=lambda x: x.label)
def test_a_law_with_no_score_is_refused(law):
    with pytest.raises(jg.InputError, match="has no score"):
        jg.Model(jg.ScoreDriven(), dist=law)
