"""HAC errors, and variance targeting with its errors."""

import jax
import numpy as np
import pytest
from reference import ZERO_MEAN, garch_variances
from scipy import optimize
from scipy.signal import lfilter
from statsmodels.api import OLS

import jaxgarch as jg
from jaxgarch import core

TARGETED = jg.Model(mean="zero", variance_targeting=True)


@pytest.mark.parametrize("lags", [0, 7, None])
def test_hac_errors_equal_newey_and_wests(b, lags):
    series = lfilter([1], [1, -0.5], b[:1001])
    model = jg.Model(jg.GARCH(0, 0))
    fit = jg.evaluate(series, model, [series.mean(), series.var()])
    peer = OLS(series, np.ones(len(series))).fit()
    peer = peer.get_robustcov_results("HAC", maxlags=12 if lags is None else lags)
    assert fit.std_errors("hac", lags=lags)["mu"] == pytest.approx(peer.bse[0], rel=1e-8)


def test_without_lags_hac_is_the_sandwich(b_fit):
    np.testing.assert_allclose(b_fit.cov("hac", lags=0), b_fit.cov(), rtol=1e-7)
    with pytest.raises(jg.InputError, match="kind='hac' only"):
        b_fit.cov(lags=3)


@pytest.mark.slow
def test_targeting_equals_a_plain_search(b):
    series = b[:500]
    target = np.mean(series**2)

    def loss(x):
        h = garch_variances(series, target * (1 - x.sum()), x[:1], x[1:], target, target)
        return np.sum(np.log(2 * np.pi * h) + series**2 / h) / 2 if x.sum() < 1 else np.inf

    best = optimize.minimize(loss, [0.1, 0.8], method="Nelder-Mead", options={"xatol": 1e-7})
    fit = jg.fit(series, TARGETED)
    np.testing.assert_allclose(fit.params.iloc[1:], best.x, atol=1e-5)
    assert (fit.loglik, fit.long_run_variance) == pytest.approx((-best.fun, target))
    assert fit.at_bound == ()
    assert fit.loglik < jg.fit(series, ZERO_MEAN).loglik


@pytest.mark.slow
def test_targeted_errors_follow_francq_horvath_and_zakoian():
    """The long-run variance's error has a closed form, and the others match a simulation."""
    panel = jg.simulate(ZERO_MEAN, [0.3, 0.15, 0.55], 4000, paths=400)
    fits = jg.fit_many(panel, TARGETED)
    errors = np.median([fits[k].std_errors() for k in range(30)], axis=0)
    np.testing.assert_allclose(errors, fits.params.std(), rtol=0.15)
    fit = fits[0]
    omega, alpha, beta = fit.params
    gap = 1 - alpha - beta
    slopes = np.array([1, omega / gap, omega / gap]) / gap
    expected = ((1 - beta) / gap) ** 2 * np.mean((fit.shocks**2 - fit.variance) ** 2) / 4000
    assert slopes @ fit.cov() @ slopes == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_targeting_follows_the_mean_and_a_change_of_coordinates(b):
    model = jg.Model(jg.NAGARCH(), mean=jg.ARMA(1), variance_targeting=True)
    fit = jg.fit(lfilter([1], [1, -0.5], b), model)
    assert fit.converged
    assert fit.long_run_variance == pytest.approx(np.mean(fit.shocks**2))


@pytest.mark.slow
def test_the_cores_derivative_moves_the_target(b, x64):
    series, change = b[:300], np.random.default_rng(0).normal(size=300)
    fit = jax.jit(lambda y: jax.jvp(lambda x: core.fit(TARGETED, x).params, (y,), (change,)))
    above, below = (fit(series + step * change)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(fit(series)[1], (above - below) / 2e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variance": jg.FIGARCH()}, "has none"),
        ({"fixed": {"omega": 0.1}}, "omega to be free"),
        ({"stationary": False}, "a stationary model"),
        ({"variance_regressors": ["x"]}, "no variance regressor"),
    ],
)
def test_targeting_says_what_it_needs(options, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.Model(variance_targeting=True, **options)
