import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from reference import B_PARAMS
from scipy.signal import lfilter

import jaxgarch as jg
from jaxgarch.models.mean import ar_weights

MODEL = jg.Model(
    mean=jg.ARMA(1, 1, regressors=["x"], in_mean="volatility"), variance_regressors=["v"], init=1.0
)
TRUTH = {
    "mu": 0.1,
    "ar1": 0.6,
    "ma1": -0.2,
    "in_mean": 0.3,
    "mean_x": 0.5,
    **B_PARAMS,
    "variance_v": 0.1,
}
DATES = pd.date_range("2010", periods=4000)
COLUMNS = pd.DataFrame(
    {
        "x": np.random.default_rng(0).normal(size=4000),
        "v": np.random.default_rng(1).exponential(size=4000),
    },
    DATES,
)


@pytest.fixture(scope="module")
def returns():
    return pd.Series(jg.simulate(MODEL, TRUTH, 4000, regressors=COLUMNS)[:, 0], DATES)


def test_the_filter_and_forecast_match_a_plain_loop(returns):
    y, (x, v) = returns.to_numpy()[:200], COLUMNS.to_numpy().T
    last, shock, square, variance, residuals = y.mean(), 0.0, 1.0, 1.0, []
    for t in range(201):
        variance = 0.05 + 0.1 * square + 0.85 * variance + 0.1 * v[t]
        mean = 0.1 + 0.6 * last - 0.2 * shock + 0.3 * variance**0.5 + 0.5 * x[t]
        if t < 200:
            last, shock = y[t], y[t] - mean
            square = shock**2
            residuals.append(shock / variance**0.5)
    fit = jg.evaluate(returns[:200], MODEL, TRUTH, regressors=COLUMNS)
    np.testing.assert_allclose(fit.residuals, residuals, rtol=1e-10)
    ahead = jg.forecast(fit, 1, regressors=COLUMNS[200:201])
    assert (ahead.mean[1], ahead.variance[1]) == pytest.approx((mean, variance))
    with pytest.raises(jg.InputError, match="absent for the forecast horizon"):
        jg.forecast(fit, 3)


@pytest.mark.slow
def test_everything_is_estimated_jointly(returns):
    fit = jg.fit(returns, MODEL, regressors=COLUMNS)
    assert fit.converged
    assert (abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.std_errors()).all()
    region = jg.scope(
        returns[:900], MODEL, regressors=COLUMNS, resolution=256, m=20, statistic="robust"
    )
    assert region.intervals().lower["beta1"] < 0.85 < region.intervals().upper["beta1"]


def test_an_ar_mean_forecast_decays_to_its_level(b):
    fit = jg.evaluate(b, jg.Model(mean=jg.ARMA(1)), {"mu": 0.1, "ar1": 0.5, **B_PARAMS})
    np.testing.assert_allclose(
        jg.forecast(fit, 3).mean, 0.2 + (b[-1] - 0.2) * 0.5 ** np.arange(1, 4)
    )


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        (None, "needs the regressors x, v"),
        (COLUMNS[["x"]], "no column v"),
        (COLUMNS[1:], "misaligned with the returns: it has no row for 2010-01-01"),
        (COLUMNS.to_numpy()[1:], "misaligned: it has 3999"),
        (
            COLUMNS.assign(x=COLUMNS.x.where(DATES != "2011-02-03")),
            "missing or infinite at 2011-02-03",
        ),
        (COLUMNS.assign(x=3.0), "x is collinear"),
        (COLUMNS.assign(v=-COLUMNS.v), "negative values"),
        (COLUMNS.x.to_numpy(), "a column for each"),
    ],
)
def test_bad_regressors_are_named(returns, regressors, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(returns, MODEL, regressors=regressors)


def test_a_flat_regressor_is_used_or_refused(b):
    with pytest.raises(jg.InputError, match="the model names none"):
        jg.fit(b, regressors=np.arange(2000.0))
    model, trend = jg.Model(mean=jg.ARMA(regressors="x", constant=False)), np.linspace(0, 1, 2000)
    shifted = jg.evaluate(b + trend, model, {"mean_x": 1, **B_PARAMS}, regressors=trend)
    assert shifted.loglik == pytest.approx(jg.evaluate(b, jg.Model(mean="zero"), B_PARAMS).loglik)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "theirs"),
    [
        (jg.HAR(), {"mean": "HAR", "lags": [1, 5, 22]}),
        (jg.ARMA([22, 2]), {"mean": "AR", "lags": [2, 22]}),
    ],
)
def test_chosen_lags_give_the_least_squares_of_arch(b, mean, theirs):
    series = lfilter([1], [1, -0.3, -0.2, -0.2], b[:800])
    fit = jg.fit(series, jg.Model(jg.GARCH(0, 0), mean=mean, hold_back=22))
    peer = arch_model(series, vol="Constant", **theirs).fit(disp="off")
    np.testing.assert_allclose(fit.params, peer.params, atol=1e-6)
    ahead, expected = jg.forecast(fit, 30), peer.forecast(horizon=30)
    np.testing.assert_allclose(ahead.mean, expected.mean.iloc[-1], atol=1e-5)
    np.testing.assert_allclose(ahead.return_variance, expected.variance.iloc[-1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These look like prices")
def test_chosen_lags_stay_stable_and_make_no_false_first_shock(b):
    model = jg.Model(jg.GARCH(0, 0), mean=jg.HAR(), hold_back=22)
    fit = jg.fit(lfilter([1], [1, -1.01], b[:800]), model)
    assert "AR roots" in fit.at_bound
    assert np.abs(np.roots([1, *(-x for x in ar_weights(model.mean, fit.params))])).max() < 1
    assert abs(fit.shocks.iloc[0]) < 3 * fit.shocks.std()


def test_lags_are_checked():
    assert jg.ARMA([2, 1]) == jg.ARMA(2)
    for lags in ([], [1, 1], [0], [1.5], [67], "15"):
        with pytest.raises(jg.InputError, match="lags"):
            jg.HAR(lags)
    with pytest.raises(jg.InputError, match="20 returns, too few.*a lag of 22"):
        jg.fit(np.sin(np.arange(20.0) ** 2), jg.Model(mean=jg.HAR()))
