"""Diagnostics, order selection, the profile likelihood, stationarity and SPS."""

import numpy as np
import pytest
from reference import B_PARAMS, ZERO_MEAN, assert_rate
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

import jaxgarch as jg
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
