"""Diagnostics, order selection, the profile likelihood, stationarity and SPS."""

import numpy as np
import pytest
from reference import B_PARAMS, ZERO_MEAN, assert_rate
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxgarch as jg
from jaxgarch.diagnostics.diagnose import bridge_tail
from jaxgarch.fitting.residual_tests import robust_jarque_bera, tail_index


def test_diagnostics_match_statsmodels_and_scipy(b_fit):
    result, z = jg.diagnose(b_fit, lags=7, replicates=19), b_fit.residuals.to_numpy()
    expected = {
        "ljung_box": acorr_ljungbox(z, [7]).iloc[0],
        "ljung_box_squares": acorr_ljungbox(z**2, [7]).iloc[0],
        "engle_lm": het_arch(z, 7)[:2],
        "jarque_bera": stats.jarque_bera(z)[:2],
    }
    for name, pair in expected.items():
        np.testing.assert_allclose(
            result.tests.loc[name, ["statistic", "p_value"]], pair, rtol=1e-8
        )
    assert result.tests.p_value["arch_lr"] == 1 / 20
    assert not result.fourth_moment_in_doubt
    assert len(result.plot().axes) == 4


def test_robust_jarque_bera_and_the_tail_index():
    statistic, _, p_value = robust_jarque_bera(np.repeat([4.0, 6, 8], [8, 5, 9]))
    assert (statistic, p_value) == pytest.approx((1.561010507, 0.458174459), abs=1e-8)
    estimate, error = tail_index(np.random.default_rng(0).standard_t(3, 200_000))
    assert abs(estimate - 3) < 3 * error


@pytest.mark.slow
def test_the_lr_test_for_arch_keeps_its_size_on_the_boundary():
    noise = np.random.default_rng(0).standard_t(4, (200, 80))
    p_values = [
        jg.diagnose(jg.evaluate(y, ZERO_MEAN, B_PARAMS), replicates=4, seed=k).tests.p_value[
            "arch_lr"
        ]
        for k, y in enumerate(noise)
    ]
    assert_rate(np.mean(np.array(p_values) <= 0.2), 0.2, 200)


def test_the_lyapunov_exponent():
    for alpha, beta in ((0.1, 0.85), (3.0, 0.0), (4.0, 0.0)):
        exact = stats.norm.expect(lambda z, a=alpha, b=beta: np.log(a * z * z + b), lb=0) * 2
        found = jg.lyapunov(ZERO_MEAN, [1, alpha, beta], steps=200_000)
        assert abs(found.exponent - exact) < 4 * found.std_error
        assert found.stationary == (exact < 0)
    vector, total, squares = np.ones(3), 0.0, np.random.default_rng(0).standard_normal(40_000) ** 2
    for square in squares:
        vector = np.array(
            [square * (vector @ [0.3, 0.2, 0.4]), vector[0], vector @ [0.3, 0.2, 0.4]]
        )
        total, vector = total + np.log(vector.sum()), vector / vector.sum()
    found = jg.lyapunov(jg.Model(jg.GARCH(2, 1), mean="zero"), [1, 0.3, 0.2, 0.4], steps=200_000)
    assert found.exponent == pytest.approx(total / len(squares), abs=10 * found.std_error)


def test_nybloms_p_values_follow_its_limit():
    """Hansen's 5% points, and draws of the limit as a weighted sum of chi-squares."""
    assert bridge_tail(0.46136, 1) == pytest.approx(0.05, abs=1e-5)
    random, terms = np.random.default_rng(0), np.arange(1, 41)
    for count, statistic in ((4, 1.24), (9, 1.2), (30, 6.0), (30, 1.0)):
        weights = 1 / (np.pi * terms) ** 2
        draws = random.chisquare(count, (50_000, 40)) @ weights + count * (1 / 6 - weights.sum())
        assert bridge_tail(statistic, count) == pytest.approx(np.mean(draws > statistic), abs=0.008)
    assert (bridge_tail(50.0, 3), bridge_tail(1e-4, 3)) == (0, 1)


@pytest.mark.slow
def test_nyblom_finds_a_break_and_little_else():
    panel = jg.simulate(ZERO_MEAN, {"omega": 0.2, "alpha1": 0.2, "beta1": 0.6}, 1500, paths=120)
    panel[750:, 100:] *= 1.6
    fits = jg.fit_many(panel, ZERO_MEAN)
    rejected = [jg.diagnose(fits[k], replicates=0).tests.p_value["nyblom"] < 0.1 for k in fits]
    assert_rate(np.mean(rejected[:100]), 0.1, 100)
    assert np.mean(rejected[100:]) > 0.7


def test_news_impact_curves_follow_their_formulas(b, tmp_path):
    shocks, level = np.array([-2.0, -0.5, 0, 1, 3]), 1.5
    z = shocks / np.sqrt(level)
    cases = {
        jg.GJR(): ([0.1, 0.05, 0.1, 0.8], 0.1 + (0.05 + 0.1 * (z < 0)) * shocks**2 + 0.8 * level),
        jg.NAGARCH(): ([0.1, 0.1, 0.7, 0.8], 0.1 + (0.1 * (z - 0.7) ** 2 + 0.8) * level),
        jg.EGARCH(): (
            [0, 0.2, -0.1, 0.9],
            level**0.9 * np.exp(0.2 * (abs(z) - np.sqrt(2 / np.pi)) - 0.1 * z),
        ),
        jg.HARCH((1, 8)): ([0.3, 0.2, 0.4], 0.3 + 0.25 * shocks**2 + 0.35 * level),
        jg.Component(): ([0.04, 0.2, 0.4, 0.9, 0.1], 0.04 + 0.6 * level + 0.3 * shocks**2),
    }
    fits = [jg.evaluate(b, jg.Model(family, mean="zero"), x[0]) for family, x in cases.items()]
    found = jg.news_impact(fits, shocks, variance=level)
    np.testing.assert_allclose(found.variance.T, [x[1] for x in cases.values()])
    assert len(found.plot().axes[0].get_legend().texts) == len(cases)
    jg.save(usual := jg.news_impact(fits[0]), tmp_path / "curve")
    assert usual.level.item() == pytest.approx(1)
    assert jg.load(tmp_path / "curve").to_dict() == usual.to_dict()
