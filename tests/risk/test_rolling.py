import numpy as np
import pytest
from reference import ZERO_MEAN, assert_rate
from scipy import stats
from statsmodels.api import OLS

import jaxgarch as jg


def test_each_window_equals_its_own_fit(b):
    result, third = jg.rolling(b[:500], ZERO_MEAN, window=400), jg.fit(b[2:402], ZERO_MEAN)
    np.testing.assert_allclose(result.params.iloc[2], third.params, rtol=1e-6)
    risk, row = jg.value_at_risk(third), result.forecasts.loc[402]
    assert (row["var"], row["es"], row["return"], row["origin"]) == pytest.approx(
        (risk.var, risk.es, b[402], 401)
    )
    assert "violations" in jg.backtest(result).plot().axes[0].get_title()


def test_expanding_windows_filter_between_refits(b):
    result = jg.rolling(
        b[:500], ZERO_MEAN, window=400, step=30, expanding=True, method="historical"
    )
    second = jg.fit(b[:430], ZERO_MEAN)
    assert (len(result.params), len(result.forecasts)) == (4, 100)
    np.testing.assert_allclose(
        result.forecasts.volatility.loc[430:459],
        second.update(b[430:460]).volatility[430:],
        rtol=1e-6,
    )
    assert result.forecasts["var"][430] == pytest.approx(
        jg.value_at_risk(second, method="historical").var
    )
    with pytest.raises(jg.InputError, match="leaves none"):
        jg.rolling(b[:400], window=400)


def test_backtests_match_independent_formulas():
    random = np.random.default_rng(0)
    returns, var = random.standard_normal(1000), random.uniform(1, 2, 1000)
    tests = jg.backtest(returns, var, tail=0.05, lags=2).tests.statistic
    hits = (returns < -var).astype(int)
    counts = np.array([hits.sum(), 1000 - hits.sum()])
    assert tests["kupiec"] == pytest.approx(
        stats.power_divergence(counts, [50, 950], lambda_=0).statistic
    )
    transitions = np.bincount(2 * hits[:-1] + hits[1:]).reshape(2, 2)
    assert tests["christoffersen_independence"] == pytest.approx(
        stats.chi2_contingency(transitions, False, lambda_=0).statistic
    )
    fitted = (
        OLS(hits[2:] - 0.05, np.c_[np.ones(998), hits[1:-1], hits[:-2], var[2:]]).fit().fittedvalues
    )
    assert tests["dynamic_quantile"] == pytest.approx(fitted @ fitted / 0.0475)


@pytest.mark.parametrize("violations", [[], [0], [1, 2, 298, 299], [7, 150]])
@pytest.mark.parametrize("slope", [0, 0.001])
def test_the_dynamic_quantile_regression_may_lack_a_rank(violations, slope):
    hits, var = np.isin(np.arange(300), violations), 1 + slope * np.arange(300)
    test = jg.backtest(np.where(hits, -2.0, 0.5), var, lags=2).tests.loc["dynamic_quantile"]
    design = np.c_[np.ones(298), hits[1:-1], hits[:-2], var[2:]]
    fitted = design @ np.linalg.lstsq(design, hits[2:] - 0.01)[0]
    assert test.statistic == pytest.approx(fitted @ fitted / 0.0099)
    assert test.df == np.linalg.matrix_rank(design)


def test_the_dynamic_quantile_test_does_not_reject_one_close_pair_at_one_percent():
    """About one correct VaR in six has two violations within 4 days of 500."""
    returns, var = np.full(500, 0.5), np.random.default_rng(0).uniform(1, 2, 500)
    returns[[50, 52, 200, 300, 400]] = -3
    test = jg.backtest(returns, var).tests.loc["dynamic_quantile"]
    assert stats.chi2.sf(test.statistic, test.df) < 0.01 < 0.03 < test.p_value < 0.2
    returns[[51, 201, 301]] = -3
    assert jg.backtest(returns, var).tests.p_value["dynamic_quantile"] < 0.01
    assert "not simulated" in jg.backtest(returns, var, lags=100).notes[0]


@pytest.mark.slow
def test_the_dynamic_quantile_test_holds_its_size():
    random = np.random.default_rng(0)
    scale = random.uniform(1, 2, 200)
    p_values = [
        jg.backtest(z * scale, 2.3263 * scale, seed=k).tests.p_value["dynamic_quantile"]
        for k, z in enumerate(random.standard_normal((150, 200)))
    ]
    assert_rate(np.mean(np.array(p_values) <= 0.1), 0.1, 150)


def test_acerbi_and_szekelys_test_has_their_critical_value():
    """For a 2.5% tail over 250 days, they give -0.70 at the 5% level."""
    returns, ones = np.resize([0.5, -0.5], 250), np.ones(250)
    returns[:250:25] = -1.7 * 6.25 * 2.73 / 10
    tests = jg.backtest(returns, 1.99 * ones, es=2.73 * ones, tail=0.025).tests
    assert tests.statistic["acerbi_szekely"] == pytest.approx(-0.7)
    assert_rate(tests.p_value["acerbi_szekely"], 0.055, 1999)


@pytest.mark.parametrize("method", ["analytic", "historical", "pareto"])
def test_berkowitz_tests_only_a_law_that_the_var_uses(b, method):
    tests = jg.backtest(jg.rolling(b[:400], ZERO_MEAN, window=300, step=50, method=method)).tests
    assert ("berkowitz" in tests.index) == (method == "analytic")


@pytest.mark.slow
def test_the_shortfall_test_has_size_and_power():
    noise, ones = np.random.default_rng(0).standard_normal((40, 1500)), np.ones(1500)

    def rejections(es, rows):
        return np.mean(
            [
                jg.backtest(y, 1.645 * ones, es=es * ones, tail=0.05).tests.p_value[
                    "expected_shortfall"
                ]
                < 0.25
                for y in rows
            ]
        )

    assert_rate(rejections(2.0627, noise), 0.25, 40)
    assert rejections(1.85, noise[:5]) == 1
    with pytest.raises(jg.InputError, match="positive numbers"):
        jg.backtest(noise[0], -ones)


@pytest.mark.parametrize(
    ("count", "zone"), [(0, "green"), (4, "green"), (5, "yellow"), (9, "yellow"), (10, "red")]
)
def test_the_traffic_light_has_the_basel_zones(count, zone):
    returns = np.resize([0.5, -0.5], 400)
    returns[:20], returns[400 - count :] = -3, -3
    light = jg.backtest(returns, np.full(400, 2.0)).traffic_light
    assert light.loc["latest", ["periods", "violations", "zone"]].tolist() == [250, count, zone]
    assert light.zone["all"] == "red"


@pytest.mark.slow
def test_berkowitz_tests_a_rolling_law_out_of_sample():
    model = jg.Model(mean="zero", dist="t")
    returns = jg.simulate(model, [0.05, 0.1, 0.85, 4], 2500)[:, 0]
    right, wrong = (
        jg.backtest(jg.rolling(returns, x, window=1000, step=500)).tests.p_value["berkowitz_tail"]
        for x in (model, jg.Model(mean="zero"))
    )
    assert wrong < 1e-4 < 0.01 < right
