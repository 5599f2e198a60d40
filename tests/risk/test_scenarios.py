import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg

ARMA = jg.Model(mean=jg.ARMA(1, 1))
ARMA_POINT = {"mu": 0.1, "ar1": 0.6, "ma1": 0.3, **B_PARAMS}


def test_paths_continue_the_recursion_from_their_origin(b):
    series = pd.Series(b, pd.bdate_range("2010-01-04", periods=len(b)))
    fit = jg.evaluate(series, ZERO_MEAN, B_PARAMS)
    paths = jg.simulate_ahead(fit, 5, origin="2012-03-01", paths=7)
    np.testing.assert_allclose(paths.variance[0], fit.variance["2012-03-02"])
    following = 0.05 + 0.1 * paths.returns**2 + 0.85 * paths.variance
    np.testing.assert_allclose(paths.variance[1:], following[:-1])
    assert "after the origin" in paths.notes[0]
    for origin in ("2012-03-03", "2012-03", 5.5):
        with pytest.raises(jg.InputError, match="label of one return"):
            jg.simulate_ahead(fit, 5, origin=origin)


@pytest.mark.slow
def test_the_returns_variance_under_arma_matches_its_paths(b):
    fit = jg.evaluate(b, ARMA, ARMA_POINT)
    ahead, paths = jg.forecast(fit, 6), jg.simulate_ahead(fit, 6, paths=100_000).returns
    squares = (paths - paths.mean(axis=1, keepdims=True)) ** 2
    gaps = np.abs(ahead.to_frame().return_variance - squares.mean(axis=1))
    assert (gaps < 4 * squares.std(axis=1) / np.sqrt(100_000)).all()
    assert ahead.return_variance[6] > 2 * ahead.variance[6]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "historical"])
def test_rolling_over_several_periods_is_a_loop_of_forecasts(b, method):
    history = jg.rolling(b[:560], ARMA, window=500, step=7, horizon=4, method=method, paths=2000)
    assert len(history.forecasts) == 57
    fit = jg.fit(b[7:507], ARMA).update(b[507:509])
    row, how = history.forecasts.loc[512], {"paths": 2000}
    how |= {"method": method} if method == "historical" else {}
    risk, ahead = jg.value_at_risk(fit, horizon=4, **how), jg.forecast(fit, 4, **how)
    expected = [508, risk.var, risk.es, ahead.mean.sum(), b[509:513].sum()]
    found = row[["origin", "var", "es", "mean", "return"]].astype(float)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(history.variance.loc[508], ahead.variance, rtol=1e-4)
    totals = jg.simulate_ahead(fit, 4, **how | {"paths": 50_000}).returns.sum(axis=0)
    assert row.volatility == pytest.approx(totals.std(), rel=0.02)
    assert len(jg.backtest(history).var) == 15
