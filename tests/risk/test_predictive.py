"""One path from a fit to its risk: a portfolio and a series take the same calls."""

import numpy as np
import pandas as pd
import pytest
from dcc_reference import PANEL, WEIGHTS, W, asymmetric_fit, fitted, loop_states

import jaxgarch as jg

RETURNS = jg.example_returns().iloc[:600]
BANK_ONLY = [1, 0, 0, 0, 0]
PATHS = 2048


@pytest.mark.slow
def test_a_fit_stands_for_its_returns_and_model():
    fit = jg.fit(RETURNS, jg.Model(mean="zero"))
    calls = [
        lambda *x: jg.fit(*x).params,
        lambda *x: jg.rolling(*x, window=560, step=20).forecasts["var"],
        lambda *x: jg.scope(*x, points=fit.params).ranks,
        lambda *x: jg.select(*x, arch=1, garch=1).table.loglik,
        lambda *x: jg.lr_region(*x, points=fit.params, method="asymptotic").inside,
    ]
    for call in calls:
        np.testing.assert_array_equal(call(fit), call(RETURNS, fit.model))
    assert jg.lr_test(fit, fit.params).p_value == 1
    assert jg.evaluate(fit, params=fit.params).loglik == pytest.approx(fit.loglik)
    assert (
        jg.homoskedasticity_test(fit, m=20).statistic
        == jg.homoskedasticity_test(RETURNS, m=20).statistic
    )
    other = jg.fit(fit, jg.Model())
    assert (other.model, other.returns.index[-1]) == (jg.Model(), RETURNS.index[-1])
    with pytest.raises(jg.InputError, match="weights is for a portfolio only"):
        jg.value_at_risk(fit, weights=[1.0])


@pytest.mark.slow
def test_a_fit_brings_its_regressors():
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=600)}, RETURNS.index)
    model = jg.Model(mean=jg.ARMA(constant=False, regressors=["x"]))
    fit = jg.fit(RETURNS, model, regressors=x)
    assert jg.fit(fit).params.equals(fit.params)
    assert jg.fit(fit, jg.Model()).params.equals(jg.fit(RETURNS).params)
    fits = jg.fit_many(pd.concat([RETURNS, -RETURNS], axis=1, keys=["a", "b"]), model, regressors=x)
    assert jg.fit_many(fits).params.equals(fits.params)


@pytest.mark.slow
def test_a_panels_fit_stands_for_its_panel():
    assert jg.fit_many(fitted().margins).params.equals(fitted().margins.params)
    assert jg.fit_dcc(fitted()).params.equals(fitted().params)


def test_released_programs_may_name_the_fit():
    fit = fitted()
    expected = jg.simulate(fit, 8, paths=PATHS)
    for name in ("fit", "model"):
        np.testing.assert_array_equal(jg.simulate(**{name: fit}, n=8, paths=PATHS), expected)
    with pytest.raises(jg.InputError, match="at least 35"):
        jg.rolling(fit=fit, window=20)


def test_a_series_simulates_onward_too():
    fit = jg.fit(RETURNS)
    expected = jg.simulate_ahead(fit, 5, paths=200).returns
    np.testing.assert_array_equal(jg.simulate(fit, 5, paths=200), expected)
    moved = jg.simulate(fit, {"mu": 1.0}, 5, paths=200)
    assert moved[0].mean() == pytest.approx(1.0, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["simulation", "historical"])
def test_scenarios_are_the_paths_behind_the_risk(method, tmp_path):
    fit, how = asymmetric_fit(), {"weights": WEIGHTS, "paths": PATHS, "method": method}
    ahead = jg.simulate_ahead(fit, 8, **how)
    np.testing.assert_allclose(ahead.returns, ahead.asset_returns @ W)
    worst = np.sort(ahead.returns.sum(axis=0))[:21]
    risk = jg.value_at_risk(fit, horizon=8, **how)
    assert (risk.var, risk.es) == pytest.approx((-worst[-1], -worst.mean()))

    revalued = np.sort(np.expm1(ahead.asset_returns.sum(axis=0)) @ W)[:21]
    simple = jg.value_at_risk(fit, horizon=8, simple=True, **how)
    assert (simple.var, simple.es) == pytest.approx((-revalued[-1], -revalued.mean()))

    # One path's conditional variances, by the papers' recursions.
    mu, omega, alpha, beta = fit.margins.params.to_numpy().T
    variance, z = np.diag(fit.covariance()), fit.residuals.to_numpy()
    a, b, g, _ = fit.params
    q, down = loop_states(z, **fit.params)[-1], np.minimum(z, 0)
    level = (1 - a - b) * fit.target.to_numpy() - g * down.T @ down / len(z)
    for shock, given in zip(ahead.asset_returns[:, 3] - mu, ahead.variance[:, 3], strict=True):
        exposure, now = W * np.sqrt(variance / q.diagonal()), shock / np.sqrt(variance)
        assert given == pytest.approx(exposure @ q @ exposure)
        q = level + a * np.outer(now, now) + g * np.outer(*[np.minimum(now, 0)] * 2) + b * q
        variance = omega + alpha * shock**2 + beta * variance

    jg.save(ahead, tmp_path / "paths.jg")
    assert jg.load(tmp_path / "paths.jg").to_dict() == ahead.to_dict()


@pytest.mark.slow
def test_scenarios_start_from_their_origin():
    fit = fitted()
    ahead = jg.simulate_ahead(fit, 8, weights=WEIGHTS, paths=PATHS, origin=PANEL.index[899])
    assert ahead.variance[0] == pytest.approx(W @ fit.covariance(PANEL.index[900]) @ W)
    assert "look_ahead" in [note.code for note in ahead.notes]


@pytest.mark.parametrize("method", ["analytic", "historical"])
def test_simple_losses_of_one_asset_are_its_own(method):
    own = jg.value_at_risk(fitted().margins["bank"], simple=True, method=method)
    held = jg.value_at_risk(fitted(), weights=BANK_ONLY, simple=True, method=method)
    assert (held.var, held.es) == pytest.approx((own.var, own.es), rel=1e-4)


@pytest.mark.slow
def test_simple_losses_of_a_hedged_book_match_revalued_draws():
    fit, weights = jg.fit_dcc(5 * PANEL), np.array([1.0, 0.5, 0.0, -1.2, 0.0])
    mean = fit.margins.params.mu
    draws = np.random.default_rng(0).multivariate_normal(mean, fit.covariance(), 2_000_000)
    # The same draws give both, so their difference has little error.
    simple, plain = (np.sort(x @ weights)[:20_000] for x in (np.expm1(draws), draws))
    found, base = (jg.value_at_risk(fit, weights=weights, simple=x) for x in (True, False))
    assert found.var / base.var == pytest.approx(simple[-1] / plain[-1], abs=0.01)
    assert found.es / base.es == pytest.approx(simple.mean() / plain.mean(), abs=0.01)
    assert abs(found.var / base.var - 1) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "historical"])
def test_a_rolling_horizon_is_each_windows_own_risk(method):
    how = {"weights": WEIGHTS, "horizon": 8, "paths": PATHS}
    found = jg.rolling(fitted(), window=1480, step=8, method=method, **how)
    own = jg.value_at_risk(
        jg.fit_dcc(PANEL.iloc[8:1488]), method=method.replace("analytic", "simulation"), **how
    )
    row = found.forecasts.iloc[8]
    assert list(row[["volatility", "var", "es"]]) == pytest.approx(
        [own.volatility, own.var, own.es], rel=1e-4
    )
    assert (row.origin, row.name) == (PANEL.index[1487], PANEL.index[1495])
    assert row["return"] == pytest.approx(PANEL.iloc[1488:1496].sum() @ W)
    assert found.variance.shape == (13, 8)

    shocked = PANEL.copy()
    shocked.iloc[1484:] *= 3
    later = jg.rolling(jg.fit_dcc(shocked), window=1480, step=8, method=method, **how)
    same = np.isclose(later.forecasts["var"], found.forecasts["var"], rtol=1e-9)
    assert same.tolist() == [True] * 5 + [False] * 8


@pytest.mark.slow
def test_intervals_over_several_periods():
    fit, how = fitted(), {"weights": WEIGHTS, "tail": 0.05, "paths": PATHS, "level": 0.9}
    refits = jg.bootstrap(fit, replicates=39)
    one, several = (jg.value_at_risk(fit, horizon=h, uncertainty=refits, **how) for h in (1, 8))
    widths = [np.ptp(x.var_interval) / x.var for x in (one, several)]
    assert several.var_interval[0] < several.var < several.var_interval[1]
    assert (several.guarantee, several.method) == ("approximate", "historical")
    assert widths[0] < widths[1] < 3 * widths[0]
    simple = jg.value_at_risk(fit, uncertainty=refits, simple=True, **how)
    assert simple.var_interval == pytest.approx(one.var_interval, rel=0.03)


@pytest.mark.slow
def test_portfolios_are_compared_by_their_rolling_forecasts(tmp_path):
    fits, how = [fitted("ccc"), fitted()], {"weights": WEIGHTS, "window": 750, "step": 32}
    found = jg.compare(PANEL, fits, replicates=199, **how)
    assert list(found.rolling) == ["CCC", "DCC"]
    assert found.rolling["DCC"].forecasts.equals(jg.rolling(fitted(), **how).forecasts)
    assert jg.compare(fitted(), fits, replicates=199, **how).table.equals(found.table)
    margins = jg.compare(fitted(), [jg.Model(), jg.Model(mean="zero")], replicates=199, **how)
    first, second = margins.rolling.values()
    assert first.forecasts.equals(found.rolling["DCC"].forecasts)
    assert not second.forecasts["mean"].any()
    jg.save(found, tmp_path / "models.jg")
    assert str(jg.load(tmp_path / "models.jg")) == str(found)
