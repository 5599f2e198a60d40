from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, KNOWN_START, ZERO_MEAN, central_differences
from scipy import stats

import jaxgarch as jg

STUDENT = jg.Model(mean="zero", dist="t")


def test_forecasts_decay_to_the_long_run_variance():
    # One return of zero after this presample leaves a next variance of exactly 0.5.
    model = jg.Model(mean="zero", init=(0.45 / 0.85 - 0.05) / 0.95)
    variance = jg.forecast(jg.evaluate([0.0], model, B_PARAMS), 400).variance
    np.testing.assert_allclose(variance[[1, 2, 3, 400]], [0.5, 0.525, 0.54875, 1], rtol=1e-8)


@pytest.mark.slow
def test_egarch_forecasts_take_the_expectation_of_the_exponential():
    returns, point = [np.sqrt(2 / np.pi)], [0, 0.3, 0, 0.9]
    fit = jg.evaluate(returns, jg.Model(jg.EGARCH(), mean="zero", init=1.0), point)
    exact = np.exp(-0.3 * np.sqrt(2 / np.pi) + 0.045) * 2 * stats.norm.cdf(0.3)
    np.testing.assert_allclose(jg.forecast(fit, 2).variance, [1, exact], rtol=1e-9)
    heavy = jg.evaluate(
        returns, jg.Model(jg.EGARCH(), mean="zero", init=1.0, dist="t"), [*point, 6]
    )
    with pytest.warns(jg.JaxgarchWarning, match="infinite"):
        assert jg.forecast(heavy, 2).variance[2] == np.inf


@pytest.mark.slow
def test_var_and_shortfall_of_a_unit_variance_t(b):
    risk = jg.value_at_risk(jg.evaluate(b, STUDENT, [1, 0, 0, 5]))
    law = stats.t(5, scale=np.sqrt(0.6))
    assert risk.var == pytest.approx(2.606, abs=5e-4)
    assert risk.es == pytest.approx(-law.expect(ub=law.ppf(0.01), conditional=True), rel=1e-7)


def test_multi_day_var_matches_a_closed_form_and_a_plain_simulation(b, b_fit):
    flat = jg.value_at_risk(
        jg.evaluate(b, ZERO_MEAN, [1, 0, 0]), tail=0.05, horizon=4, paths=100_000
    )
    assert (flat.var, flat.es) == pytest.approx((2 * 1.6449, 2 * 2.0627), abs=0.05)
    (omega, alpha, beta), variance, total = b_fit.params, jg.forecast(b_fit).variance[1], 0.0
    for z in np.random.default_rng(0).standard_normal((4, 400_000)):
        total, variance = total + np.sqrt(variance) * z, omega + (alpha * z * z + beta) * variance
    for method, tolerance in (("simulation", 0.02), ("historical", 0.06)):
        risk = jg.value_at_risk(b_fit, tail=0.05, horizon=4, paths=100_000, method=method)
        assert risk.var == pytest.approx(-np.quantile(total, 0.05), rel=tolerance)


def test_historical_and_simple_var(b, b_fit):
    volatility = jg.forecast(b_fit).volatility[1]
    risk = jg.value_at_risk(b_fit, method="historical")
    worst = np.sort(b_fit.residuals)[:21]
    assert (risk.var, risk.es) == pytest.approx(
        (-volatility * worst[19:] @ [0.99, 0.01], -volatility * worst[:20].mean())
    )
    decimal = jg.evaluate(b / 100, ZERO_MEAN, b_fit.params * [1e-4, 1, 1])
    assert jg.value_at_risk(decimal, simple=True).var == pytest.approx(
        1 - np.exp(-2.326348 * volatility / 100)
    )


def test_a_shock_moves_only_the_next_days_var(b):
    days = pd.bdate_range("2020", periods=460)
    calm = pd.Series(b[:460], days)
    shocked = pd.Series(np.where(np.arange(460) == 450, -10, b[:460]), days)
    before, after = (jg.rolling(y, ZERO_MEAN, window=400).forecasts for y in (calm, shocked))
    assert after["var"][days[450]] == before["var"][days[450]]
    assert after["var"][days[451]] > 1.5 * before["var"][days[451]]
    assert after.origin[days[451]] == days[450]


@pytest.mark.slow
def test_the_delta_method_matches_finite_differences_and_the_bootstrap(b, b_fit):
    refits = jg.bootstrap(b_fit, replicates=199)
    slopes = central_differences(
        lambda p: jg.forecast(jg.evaluate(b, ZERO_MEAN, p), 4).volatility[4],
        b_fit.params.to_numpy(),
    )
    delta = jg.forecast(b_fit, 4, uncertainty="delta")
    assert (delta.upper - delta.lower)[4] == pytest.approx(
        2 * 1.959964 * np.sqrt(slopes @ b_fit.cov().to_numpy() @ slopes), rel=1e-5
    )
    assert delta.plot().axes[0].collections
    for horizon in (1, 4):
        by_delta, by_refits = (
            jg.value_at_risk(b_fit, horizon=horizon, uncertainty=x, paths=4000)
            for x in ("delta", refits)
        )
        assert np.ptp(by_delta.var_interval) == pytest.approx(
            np.ptp(by_refits.var_interval), rel=0.3
        )
        assert by_delta.es_interval[0] < by_delta.es < by_delta.es_interval[1]


def test_bands_are_the_projection_of_the_region(b, b_fit):
    region = jg.ellipsoid(
        b_fit,
        points=b_fit.params.to_numpy() * np.random.default_rng(0).uniform(0.97, 1.03, (12, 3)),
    )
    expected = region.project(lambda p: jg.forecast(jg.evaluate(b, ZERO_MEAN, p), 4).volatility)
    ahead = jg.forecast(b_fit, 4, uncertainty=region)
    np.testing.assert_allclose([ahead.lower, ahead.upper], list(expected))


@pytest.mark.slow
def test_the_distribution_free_var_interval_covers_under_a_wrong_law():
    model, point, covered = jg.Model(mean="zero", dist="t", init=1.0), [*B_PARAMS.values(), 3], 0
    for seed, y in enumerate(jg.simulate(model, point, 500, paths=8, burn=0).T):
        region = jg.scope(y, KNOWN_START, statistic="robust", m=20, resolution=256, seed=seed)
        risk = jg.value_at_risk(
            jg.evaluate(y, KNOWN_START, B_PARAMS),
            tail=0.05,
            method="historical",
            uncertainty=region,
        )
        covered += (
            risk.var_interval[0]
            < jg.value_at_risk(jg.evaluate(y, model, point), tail=0.05).var
            < risk.var_interval[1]
        )
    assert (risk.level, risk.guarantee) == (0.85, "conservative")
    assert covered >= 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tail": 5}, "between 0 and 1"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 5, "method": "analytic"}, "one-period distribution"),
        ({"horizon": 5, "paths": 50}, "50 paths are too few"),
        ({"method": "historical", "tail": 1e-4}, "2000 residuals are too few"),
        ({"uncertainty": "wide"}, "a Region, a Bootstrap or 'delta'"),
        ({"simple": True}, "decimal log returns"),
    ],
)
def test_bad_requests_are_named(b_fit, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.value_at_risk(b_fit, **options)


def test_uncertainty_must_come_from_the_same_data(b, b_fit):
    with pytest.raises(jg.InputError, match="other returns"):
        jg.forecast(
            jg.evaluate(b[::-1], ZERO_MEAN, B_PARAMS), uncertainty=jg.bootstrap(b_fit, replicates=2)
        )


def test_the_fan_chart_says_when_a_band_is_cut_off(b_fit):
    narrow = jg.forecast(b_fit, 5, uncertainty="delta")
    wide = replace(narrow, upper=narrow.upper * 0 + 123)
    labels = [x.plot().axes[0].collections[0].get_label() for x in (narrow, wide)]
    assert labels == ["95% band (approximate)", "95% band (approximate), off the chart up to 123"]
