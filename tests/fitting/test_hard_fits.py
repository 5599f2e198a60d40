"""Fits whose likelihood has several maxima, or none where the model makes sense."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from arch.data import sp500
from reference import B_PARAMS, ZERO_MEAN
from scipy import signal, stats

import jaxgarch as jg
from benchmarks import hard_fits

EGARCH = jg.Model(jg.EGARCH())


def has_note(result, text):
    return any(text in note for note in result.notes)


@pytest.fixture(scope="module")
def example():
    return 100 * jg.example_returns().iloc[:1500]


@pytest.fixture(scope="module")
def calm_year():
    return 100 * np.diff(np.log(sp500.load()["Adj Close"]))[1000:1250]


@pytest.mark.slow
def test_an_outlier_does_not_hide_the_best_maximum():
    random = np.random.default_rng(3)
    rows = hard_fits.outliers(random, 60)
    converged, gaps = hard_fits.shortfalls(jg.Model(), rows, 30, random)
    assert converged.all()
    assert gaps.max() < 0.1


def test_an_extreme_return_is_named(b):
    assert has_note(jg.fit(np.r_[b[:400], -30, b[401:1000]], ZERO_MEAN), "-30 at position 400")
    assert not jg.fit(b, ZERO_MEAN).notes


@pytest.mark.slow
def test_a_start_far_from_the_mean_is_no_shock(b):
    series = signal.lfilter([1], [1, -0.98], np.r_[40, b[1:1000]])
    found = jg.fit(series, jg.Model(mean=jg.ARMA(1))).params
    plain = jg.fit(b[:1000]).params
    np.testing.assert_allclose(found[["alpha1", "beta1"]], plain[["alpha1", "beta1"]], atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_ties_under_the_ged_are_reported_in_all_that_follows():
    random = np.random.default_rng(0)
    series = random.standard_t(5, 1000) * (random.random(1000) > 0.1)
    fit = jg.fit(series, model := jg.Model(dist="ged"))
    for result in (fit, jg.value_at_risk(fit), jg.forecast(fit), jg.simulate_ahead(fit, 1)):
        assert has_note(result, "tied at one value")
    assert jg.rolling(series, model, window=995).forecasts.degenerate.all()


def test_all_that_follows_a_failed_fit_says_so(b_fit):
    failed = replace(b_fit, status="stalled")
    for method in (jg.forecast, jg.value_at_risk, jg.ellipsoid):
        assert has_note(method(failed), "did not converge")
    assert has_note(jg.bootstrap(failed, replicates=5), "did not converge")
    assert "(unreliable)" in failed.summary()
    assert has_note(replace(b_fit, loglik=b_fit.loglik + 5), "fit it again")


@pytest.mark.slow
def test_rolling_egarch_stays_invertible(example):
    history = jg.rolling(example, EGARCH, window=250, step=10)
    assert (history.status == "converged").all()
    deviation = example.rolling(250).std().shift().iloc[250:]
    assert (history.forecasts.volatility / deviation).max() < 6


@pytest.mark.slow
def test_a_fit_at_the_edge_of_invertibility_has_one_likelihood(calm_year):
    fit = jg.fit(calm_year, EGARCH)
    assert fit.converged
    own = stats.norm.logpdf(fit.returns, fit.mean, fit.volatility).sum()
    assert fit.loglik == pytest.approx(own, abs=1e-6)
    assert "invertibility" in fit.at_bound
    assert has_note(jg.value_at_risk(fit), "edge of invertibility")


@pytest.mark.slow
def test_the_derivative_follows_a_wall_that_moves_with_the_data(calm_year, x64):
    direction = np.random.default_rng(0).normal(size=250)
    moved = jax.jit(lambda y: jax.jvp(lambda y: jg.core.fit(EGARCH, y).params, (y,), (direction,)))
    above, below = (moved(calm_year + step * direction)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(moved(calm_year)[1], (above - below) / 2e-3, rtol=0.05, atol=2e-3)


@pytest.mark.slow
def test_arma_is_stable_and_invertible_and_cancelling_roots_are_named(example):
    fit = jg.fit(example, jg.Model(mean=jg.ARMA(2, 2)))
    p = fit.params
    for polynomial in ([1, -p.ar1, -p.ar2], [1, p.ma1, p.ma2]):
        assert np.abs(np.roots(polynomial)).max() < 1
    assert fit.converged
    assert has_note(fit, "nearly cancel")


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, {"beta1": (-0.99, 0.99)}])
def test_egarch_finds_a_negative_beta(bounds):
    truth = {"mu": 0, "omega": 0.1, "alpha1": 0.4, "gamma1": -0.1, "beta1": -0.6}
    fit = jg.fit(jg.simulate(EGARCH, truth, 3000), jg.Model(jg.EGARCH(), bounds=bounds))
    assert abs(fit.params.beta1 + 0.6) < 3 * fit.std_errors().beta1 < 0.2
    assert fit.half_life == pytest.approx(np.log(0.5) / np.log(-fit.params.beta1))


@pytest.mark.slow
def test_a_regressor_identifies_beta_without_alpha():
    x = {"x": np.random.default_rng(0).exponential(size=3000) ** 2}
    model = jg.Model(jg.GARCH(0, 1), mean="zero", variance_regressors=["x"])
    y = jg.simulate(model, {"omega": 0.1, "beta1": 0.6, "variance_x": 0.3}, 3000, regressors=x)
    fit = jg.fit(y, model, regressors=x)
    assert abs(fit.params.beta1 - 0.6) < 3 * fit.std_errors().beta1
    wider = jg.Model(mean="zero", variance_regressors=["x"], fixed={"alpha1": 0})
    errors = jg.fit(y, wider, regressors=x).std_errors()
    np.testing.assert_allclose(errors[list(model.names)], fit.std_errors(), rtol=1e-3)
    assert fit.long_run_variance == pytest.approx(y.var(), rel=0.1)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "optimizer"),
    [(jg.GARCH(), "newton"), (jg.APARCH(power=1), "newton"), (jg.APARCH(power=1), "lbfgs")],
)
def test_persistence_keeps_to_the_users_cap(b, family, optimizer):
    fit = jg.fit(b, jg.Model(family, mean="zero", max_persistence=0.9), optimizer=optimizer)
    assert fit.persistence == pytest.approx(0.9, abs=2e-5)
    assert has_note(fit, "your cap of 0.9")
    if family == jg.GARCH():
        edge = [[w, a, 0.9 - a] for w in np.linspace(0.07, 0.13, 7) for a in (0.1, 0.12, 0.14)]
        assert 0 <= fit.loglik - max(jg.evaluate(b, ZERO_MEAN, p).loglik for p in edge) < 0.5
        with pytest.raises(jg.InputError, match="at most 0.9"):
            jg.fit(b, fit.model, start=B_PARAMS)


@pytest.mark.slow
def test_means_shocks_and_t_ratios(b):
    fit = jg.fit(b, jg.Model(mean=jg.ARMA(1)))
    np.testing.assert_allclose(fit.mean[1:], fit.params.mu + fit.params.ar1 * b[:-1], atol=1e-12)
    np.testing.assert_allclose(fit.shocks, fit.residuals * fit.volatility)
    table = fit.to_frame()
    expected = 2 * stats.norm.sf(np.abs(fit.params / fit.std_errors()))
    np.testing.assert_allclose(table.p_value, expected)
    assert fit.to_dict()["t_ratios"] == table.t_ratio.to_dict()


def test_a_quiet_stretch_at_another_mean_gives_the_higher_maximum(b):
    series = np.r_[b[:450], 1 + b[450:750] / 4]
    start = {"mu": 1.0, "omega": 0.001, "alpha1": 0.1, "beta1": 0.89}
    assert jg.fit(series).loglik == pytest.approx(jg.fit(series, start=start).loglik)
    assert jg.fit(series).params.mu > 0.8
