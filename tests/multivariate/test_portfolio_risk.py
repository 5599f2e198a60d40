import json
import pickle

import numpy as np
import pandas as pd
import pytest
from dcc_reference import PANEL, WEIGHTS, W, asymmetric_fit, drawn, fitted, loop_states
from reference import assert_rate, central_differences
from scipy import stats

import jaxgarch as jg
from benchmarks.panels import with_holidays
from jaxgarch.plots.correlations import cluster_order
from jaxgarch.risk.forecast import CovarianceForecast

PATHS = 20_000


def loop_paths(fit, horizon):
    """Returns, and the last period's correlations, with a factor for each path and period."""
    random, (a, b, g, nu) = np.random.default_rng(1), fit.params
    mu, omega, alpha, beta = fit.margins.params.to_numpy().T
    z = fit.residuals.to_numpy()
    n = np.minimum(z, 0)
    level = (1 - a - b) * np.cov(z.T) - g * n.T @ n / len(n)
    q = np.tile(loop_states(z, a, b, g)[-1], (PATHS, 1, 1))
    variance, returns = fit.covariance().to_numpy().diagonal(), []
    for _ in range(horizon):
        scale = np.sqrt(np.diagonal(q, axis1=1, axis2=2))
        correlation = q / scale[:, :, None] / scale[:, None]
        noise = random.normal(size=(PATHS, 5)) * np.sqrt(
            (nu - 2) / random.chisquare(nu, (PATHS, 1))
        )
        z = (np.linalg.cholesky(correlation) @ noise[..., None])[..., 0]
        returns.append(mu + np.sqrt(variance) * z)
        variance, n = omega + (alpha * z**2 + beta) * variance, np.minimum(z, 0)
        q = level + a * z[:, :, None] * z[:, None] + g * n[:, :, None] * n[:, None] + b * q
    return np.array(returns), correlation


def test_forecasts_join_the_margins_and_the_correlations():
    fit = asymmetric_fit()
    ahead = jg.forecast(fit, 8)
    np.testing.assert_allclose(ahead.variance["bank"], jg.forecast(fit.margins["bank"], 8).variance)
    pd.testing.assert_frame_equal(ahead.covariance(), fit.covariance())
    expected = loop_paths(fit, 8)[1].mean(axis=0)
    # The formula is approximate, but far nearer than either end of its path.
    ends = (ahead.correlation(8), ahead.correlation(1), fit.residuals.corr())
    error, unmoved, settled = (np.linalg.norm(x - expected) for x in ends)
    assert error < min(unmoved / 3, settled)
    with pytest.raises(jg.InputError, match="step"):
        ahead.covariance(9)


@pytest.mark.slow
def test_rmgarchs_fit_and_forecasts(references, data_folder):
    stored = references["multivariate"]["DCC_t_5"]
    returns = 100 * pd.read_csv(data_folder / "dji30ret.csv")[stored["assets"]]
    model = jg.Model(init="rugarch", max_persistence=0.999)
    fit = jg.fit_dcc(returns, model, dist="t", convention="rmgarch")
    np.testing.assert_allclose(fit.params, list(stored["params"].values()), rtol=1e-3)
    assert fit.loglik == pytest.approx(stored["loglik"], abs=0.01)
    ahead = jg.forecast(fit, 10)
    for step in (1, 10):
        np.testing.assert_allclose(
            ahead.covariance(step), stored[f"cov_forecast_{step}"], rtol=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [5, 8], ids=["by the shared factor", "by each path's own"])
def test_simulated_paths_have_the_loops_law(horizon):
    fit = asymmetric_fit()
    ours, theirs = jg.simulate(fit, horizon, paths=PATHS), loop_paths(fit, horizon)[0]
    assert ours.shape == (horizon, PATHS, 5)

    def marks(paths):
        signs = np.sign(paths)
        # Whether co-movement follows earlier joint falls, and earlier joint rises.
        together = signs[-1, :, 0] * signs[-1, :, 1]
        past = [
            (side(paths[:-1, :, 0], 0) * side(paths[:-1, :, 1], 0)).sum(axis=0)
            for side in (np.minimum, np.maximum)
        ]
        return [paths.sum(axis=0) @ W, paths[-1, :, 2], together, *(together * x for x in past)]

    for a, b in zip(marks(ours), marks(theirs), strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3
    np.testing.assert_allclose(
        jg.simulate(fit, n=horizon, paths=PATHS // 2, chunk_size=999),
        ours[:, : PATHS // 2],
        atol=1e-15,
    )


def test_simulating_at_other_parameters():
    paths = jg.simulate(asymmetric_fit(), {"a": 0, "b": 0, "g": 0}, 5, paths=PATHS)
    target = asymmetric_fit().residuals.corr()
    np.testing.assert_allclose(np.corrcoef(paths[0].T), target, atol=0.04)
    with pytest.raises(jg.InputError, match="stationary"):
        jg.simulate(fitted(), {"a": 0.5}, 5)
    with pytest.raises(jg.InputError, match="past the limit"):
        jg.simulate(fitted(), 10**6, paths=1000)


@pytest.mark.parametrize("dist", ["normal", "t"])
def test_analytic_risk_is_the_closed_form_and_its_parts_are_eulers(dist):
    fit = fitted() if dist == "normal" else asymmetric_fit()
    law = stats.norm() if dist == "normal" else stats.t(7, scale=np.sqrt(5 / 7))
    quantile, h = law.ppf(0.025), fit.covariance().to_numpy()
    tails = np.array([quantile, law.expect(ub=quantile, conditional=True)])

    def figures(w):
        return np.r_[np.sqrt(w @ h @ w), -w @ fit.margins.params.mu - np.sqrt(w @ h @ w) * tails]

    risk = jg.value_at_risk(fit, weights=WEIGHTS, tail=0.025)
    np.testing.assert_allclose([risk.volatility, risk.var, risk.es], figures(W))
    parts = W[:, None] * central_differences(figures, W)
    np.testing.assert_allclose(risk.contributions[["volatility", "var", "es"]], parts, rtol=1e-6)


@pytest.mark.parametrize("method", ["historical", "pareto"])
def test_one_asset_has_its_own_historical_risk(method):
    risk = jg.value_at_risk(fitted(), weights=[0, 1, 0, 0, 0], method=method)
    alone = jg.value_at_risk(fitted().margins["miner"], method=method)
    assert (risk.var, risk.es) == pytest.approx((alone.var, alone.es))


def test_a_normal_law_on_heavy_tails_is_contradicted():
    returns = drawn(0.02, 0.95, nu=3.5).returns
    assert (
        "contradict the normal distribution"
        in jg.value_at_risk(jg.fit_dcc(returns), tail=0.002).notes[0]
    )
    assert not jg.value_at_risk(fitted(), tail=0.05).notes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "historical", "pareto"])
def test_risk_over_several_periods(method):
    fit = asymmetric_fit()
    risk = jg.value_at_risk(fit, weights=WEIGHTS, horizon=8, tail=0.05, method=method)
    if method == "pareto":
        paths = jg.simulate_ahead(fit, 8, weights=WEIGHTS, paths=PATHS, method=method).asset_returns
    else:
        paths = jg.simulate(fit, 8, paths=PATHS, method=method)
    parts = paths.sum(axis=0) * W
    worst = np.argsort(parts.sum(axis=1))[:1000]
    assert risk.var == pytest.approx(-parts[worst[-1]].sum())
    np.testing.assert_allclose(risk.contributions.es, -parts[worst].mean(axis=0))
    np.testing.assert_allclose(
        risk.contributions["var"] / risk.var, risk.contributions.es / risk.es, atol=0.04
    )
    if method == "simulation":
        assert_rate(np.mean(loop_paths(fit, 8)[0].sum(axis=0) @ W < -risk.var), 0.05, PATHS / 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "historical", "pareto"])
def test_rolling_equals_fits_of_the_earlier_returns(method):
    result = jg.rolling(fitted(), weights=WEIGHTS, window=750, step=32, method=method)
    assert len(result.forecasts) == 750
    assert result.forecasts.converged.all()
    window = jg.fit_dcc(PANEL[64:814])
    risk, row = jg.value_at_risk(window, weights=WEIGHTS, method=method), result.forecasts.iloc[64]
    assert (row["var"], row["es"]) == pytest.approx((risk.var, risk.es), rel=1e-4)
    assert (row.name, row["return"]) == (PANEL.index[814], pytest.approx(PANEL.iloc[814] @ W))
    np.testing.assert_allclose(result.params.iloc[2], window.params, atol=1e-4)
    tests = jg.backtest(result)
    assert_rate(tests.violations.mean(), 0.01, 750)
    assert ("berkowitz" in tests.tests.index) == (method == "analytic")


def test_rolling_never_looks_ahead():
    changed = PANEL.copy()
    changed.iloc[1200:] = PANEL.iloc[:300, ::-1].to_numpy()
    first, second = (
        jg.rolling(fit, window=750, step=32).forecasts["var"].to_numpy()
        for fit in (fitted(), jg.fit_dcc(changed))
    )
    np.testing.assert_allclose(first[:451], second[:451], rtol=1e-9)
    assert first[451] != pytest.approx(second[451], rel=1e-3)


def test_rolling_refuses_a_window_that_cannot_be_fitted():
    with pytest.raises(jg.InputError, match="at least 35"):
        jg.rolling(fitted(), window=20)
    stale = PANEL.copy()
    stale.iloc[100:200, 2] = 0
    with pytest.raises(jg.InputError, match="bond is constant in the 80 periods up to 2019-09-09"):
        jg.rolling(jg.fit_dcc(stale), window=80)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_realized_measure_and_regressors_reach_every_call():
    model, periods = jg.Model(jg.Realized("rv"), mean=jg.ARMA(regressors=["x"]), hold_back=3), 400
    returns = 100 * PANEL.iloc[:periods, :2]
    x = pd.Series(np.cos(np.arange(periods)), returns.index)
    measure = (returns**2).ewm(span=5).mean() + 0.1
    returns = returns.add(x, axis=0)
    fit = jg.fit_dcc(returns, model, regressors={"rv": measure, "x": x})
    ahead = {"regressors": {"x": [2.0]}}
    risk = jg.value_at_risk(fit, weights=[1, 0], **ahead)
    assert risk.var == pytest.approx(jg.value_at_risk(fit.margins["bank"], **ahead).var)
    paths = jg.simulate(fit, 1, paths=2000, **ahead)[0, :, 0]
    assert_rate(np.mean(paths < -risk.var), 0.01, 2000)
    table = jg.intervals(fit, weights=[1, 0], level=0.8, replicates=19, **ahead).to_frame()
    lower, estimate, upper = table.loc["volatility", ["lower", "estimate", "upper"]]
    assert 0.7 * estimate < lower < estimate < upper < 1.3 * estimate
    with pytest.raises(jg.InputError, match="regressors x are absent"):
        fit.covariance()


@pytest.mark.slow
def test_results_print_export_save_and_load(tmp_path):
    fit = fitted()
    refits = jg.bootstrap(fit, replicates=39)
    results = [
        fit,
        fitted("ccc"),
        refits,
        jg.forecast(fit, 8),
        jg.value_at_risk(fit, weights=WEIGHTS, uncertainty=refits),
        jg.intervals(fit, replicates=39),
        jg.constant_correlation_test(fit, m=100),
        jg.rolling(fit, window=750, step=32),
    ]
    for result in results:
        jg.save(result, tmp_path / "saved")
        result.to_csv(tmp_path / "table.csv")
        for again in (jg.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
            assert type(again) is type(result)
            assert repr(again) == repr(result)
            assert json.loads(again.to_json()) == json.loads(result.to_json())
        assert "could not be printed" not in repr(result)
    assert isinstance(jg.forecast(fit=fit), CovarianceForecast)
    assert pickle.loads(pickle.dumps(jg.forecast)) is jg.forecast


def test_figures():
    fit = fitted()
    lines = fit.plot([("bank", "bond")]).axes[0].lines
    np.testing.assert_array_equal(
        lines[0].get_ydata(), fit.correlations([("bank", "bond")]).squeeze()
    )
    names = [label.get_text() for label in fit.plot_heatmap().axes[0].get_yticklabels()]
    assert abs(names.index("bank") - names.index("insurer")) == 1
    assert abs(names.index("miner") - names.index("driller")) == 1
    sectors = np.random.default_rng(0).integers(4, size=40)
    order = cluster_order(0.2 + 0.5 * (sectors == sectors[:, None]))
    assert np.count_nonzero(np.diff(sectors[order])) == 3


@pytest.mark.parametrize("method", ["historical", "pareto"])
def test_a_hedges_part_of_the_shortfall_is_its_weight_times_the_derivative(method):
    fit, weights = fitted(), np.array([1.0, 0.1, 0.0, -0.8, 0.1])

    def risk(held):
        return jg.value_at_risk(fit, weights=held, method=method, tail=0.025)

    # A Pareto tail's threshold moves from date to date, so its differences need a wide step.
    step, whole = 1e-5 if method == "historical" else 0.15, risk(weights)
    slopes = [
        (risk(weights + x).es - risk(weights - x).es) / (2 * step) for x in step * np.diag(weights)
    ]
    error = 1e-4 if method == "historical" else 0.05
    assert whole.contributions.es.to_numpy() == pytest.approx(slopes, abs=error * whole.es)
    assert whole.contributions.es.sum() == pytest.approx(whole.es)


@pytest.mark.slow
def test_merged_holidays_do_not_lengthen_the_period():
    holidays = with_holidays(PANEL, 0.05, np.random.default_rng(0))
    with pytest.warns(jg.JaxgarchWarning.of("dropped_periods")):
        fit = jg.fit_dcc(holidays)
    first, last = fit.returns.index[[0, -1]]
    assert fit.returns[1:].sum().to_numpy() == pytest.approx(PANEL[first:last][1:].sum())
    kept = PANEL.index.isin(fit.returns.index)
    single = PANEL.index[1:][kept[1:] & kept[:-1]]
    ratios = (fit.volatility / fitted().volatility).loc[single]
    assert ratios.mean(axis=None) == pytest.approx(1, abs=0.03)
    assert (fit.returns / fit.volatility).std().to_numpy() == pytest.approx(1, abs=0.05)
