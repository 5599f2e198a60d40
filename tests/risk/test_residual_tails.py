"""The historical rank, and the Pareto tail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import B_PARAMS, ZERO_MEAN, assert_rate
from scipy import stats

import jaxgarch as jg
from jaxgarch.engine.context import running
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.tails import RiskQuery, sample_tail, tail_error


def plain_pareto(z, tail):
    losses, k = np.sort(-z)[::-1], len(z) // 10
    x = losses[:k] - losses[k]
    a0, a1 = x.mean(), np.mean(x * np.arange(k) / (k - 1))
    shape = np.clip(2 - a0 / (a0 - 2 * a1), 0, 0.5)
    law = stats.genpareto(shape, losses[k], a0 * (1 - shape))
    quantile = law.isf(tail * len(z) / k)
    return np.array([quantile, law.expect(lb=quantile, conditional=True)])


@pytest.fixture(scope="module")
def heavy(b):
    sizes = np.random.default_rng(2).chisquare(4, 600) ** -0.5
    return jg.evaluate(b[:600] * sizes, ZERO_MEAN, B_PARAMS)


@pytest.mark.parametrize("size", [110, 199, 250])
def test_a_historical_var_is_passed_as_often_as_its_tail_says(size):
    uniforms = np.random.default_rng(0).random((4000, size))
    assert sample_tail(uniforms, 0.01, "historical").quantile.mean() == pytest.approx(
        0.01, rel=0.05
    )


@given(st.integers(50, 400), st.floats(0.02, 0.99), st.sampled_from(["historical", "pareto"]))
def test_the_tail_is_ordered_and_moves_with_the_outcomes(size, tail, method):
    z = np.random.default_rng(size).standard_t(3, size).round(1)
    quantile, mean = figures = sample_tail(z, tail, method).figures()
    assert mean <= quantile + 1e-12
    np.testing.assert_allclose(
        sample_tail(3 * z + 1, tail, method).figures(), 3 * figures + 1, 0, 1e-9
    )
    if method == "historical":
        assert quantile == pytest.approx(np.quantile(z, tail, method="weibull"))


@pytest.mark.parametrize("tail", [0.025, 0.0005])
def test_the_pareto_losses_are_scipys(b_fit, heavy, tail):
    for fit in (b_fit, heavy):
        risk = jg.value_at_risk(fit, tail=tail, method="pareto")
        expected = jg.forecast(fit).volatility[1] * plain_pareto(fit.residuals.to_numpy(), tail)
        np.testing.assert_allclose([risk.var, risk.es], expected, rtol=1e-6)


def test_a_tail_beyond_the_threshold_is_the_historical_one(heavy):
    pareto, historical = (
        jg.value_at_risk(heavy, tail=0.2, method=x) for x in ("pareto", "historical")
    )
    assert (pareto.var, pareto.es) == (historical.var, historical.es)


def test_equal_losses_give_a_finite_tail():
    assert sample_tail(np.r_[-np.ones(30), np.ones(70)], 0.01, "pareto").figures() == pytest.approx(
        -1
    )


def test_paths_draw_from_the_pareto_tail_and_keep_the_other_residuals(heavy):
    pareto, historical = (
        jg.simulate_ahead(heavy, 10, paths=20_000, method=x).returns[0]
        for x in ("pareto", "historical")
    )
    assert_rate(np.mean(~np.isclose(pareto, historical)), 0.1, 20_000)
    assert pareto.min() < historical.min()
    for tail in (0.05, 0.002):
        var = jg.value_at_risk(heavy, tail=tail, method="pareto").var
        assert_rate(np.mean(pareto < -var), tail, 20_000)


def test_rolling_gives_each_windows_own_pareto_losses(b):
    row = jg.rolling(b[:320], ZERO_MEAN, window=300, step=10, method="pareto").forecasts.iloc[10]
    risk = jg.value_at_risk(jg.fit(b[10:310], ZERO_MEAN), method="pareto")
    assert [row["var"], row["es"]] == pytest.approx([risk.var, risk.es], rel=1e-5)


def test_the_table_takes_the_pareto_tail_and_bounds_a_short_series(b):
    fit = jg.fit(b[:150], ZERO_MEAN)
    rows = jg.intervals(fit, method="pareto", quantities=["var", "es"]).to_frame()
    risk = jg.value_at_risk(fit, method="pareto", uncertainty="intervals")
    np.testing.assert_allclose(rows[["estimate", "lower", "upper"]], risk.to_frame())
    assert (rows.lower < rows.estimate).all() and (rows.upper < 5 * rows.estimate).all()


def test_the_delta_band_has_the_pareto_figures_own_slopes(heavy):
    with running():
        losses = Losses(fitted := evaluation_of(heavy), RiskQuery("pareto", tail=0.01))
        moved = [losses.read(losses.output(fitted.point + x)) for x in 1e-7 * np.eye(4, 3)]
        np.testing.assert_allclose(losses.slopes.T, (moved[:3] - moved[3]) / 1e-7, rtol=1e-3)


@pytest.mark.parametrize("nu", [4, 30])
def test_a_short_samples_pareto_interval_covers(nu):
    law, count = stats.t(nu), 150
    truth = np.array([law.isf(0.01), law.expect(lb=law.isf(0.01), conditional=True)])
    covered = []
    for z in law.rvs((count, 250), random_state=1):
        below, above = tail_error(z, 0.01, 0.9, "pareto")
        errors = truth + sample_tail(z, 0.01, "pareto").figures()
        covered.append((-below <= errors) & (errors <= above))
    for rate in np.mean(covered, axis=0):
        assert_rate(rate, 0.9, count)


def test_too_few_residuals_for_a_pareto_tail_are_refused(b):
    fit = jg.evaluate(b[:49], ZERO_MEAN, B_PARAMS)
    for call in (jg.value_at_risk, jg.forecast, jg.simulate_ahead):
        with pytest.raises(jg.InputError, match="49 residuals are too few for a Pareto tail"):
            call(fit, horizon=2, method="pareto")
