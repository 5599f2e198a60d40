import numpy as np
import pytest
from reference import ZERO_MEAN

import jaxgarch as jg
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.risk.spaced import spaced_losses
from jaxgarch.risk.tails import RiskQuery

WITH_X = jg.Model(mean=jg.ARMA(constant=False, regressors=["x"]))


@pytest.mark.slow
@pytest.mark.parametrize("model", [ZERO_MEAN, WITH_X], ids=["plain", "regressor"])
def test_they_are_the_rows_of_rolling_that_do_not_overlap(b, model):
    x = np.random.default_rng(0).normal(size=440)
    returns, outside = b[:440] + 0.5 * x, {"x": x} if model is WITH_X else None
    asked = {"window": 400, "step": 7, "expanding": True, "tail": 0.05, "method": "historical"}
    refits = jg.rolling(returns, model, regressors=outside, **asked)
    every = jg.rolling(returns, model, regressors=outside, horizon=4, paths=500, seed=2, **asked)
    fitted = evaluation_of(jg.fit(returns, model, regressors=outside))
    _, found = spaced_losses(
        fitted.sample, refits, 7, RiskQuery("historical", 4, 500, 2), [0.1, 0.05]
    )
    wanted = every.forecasts[::4]
    assert found.index.tolist() == wanted.index.tolist()
    np.testing.assert_allclose(found, wanted[found.columns], rtol=1e-7)


def test_several_periods_are_unbounded_where_one_is(b):
    risk = jg.value_at_risk(jg.fit(b[:120]), horizon=3, method="historical", uncertainty="delta")
    assert risk.var_interval[1] == risk.es_interval[1] == np.inf
