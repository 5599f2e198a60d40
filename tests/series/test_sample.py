import numpy as np
import pandas as pd
import pytest
from reference import ZERO_MEAN

import jaxgarch as jg


@pytest.mark.parametrize(
    ("returns", "model", "message"),
    [
        (np.zeros(500), None, "does not vary"),
        (np.ones(500), None, "does not vary"),
        ([0.1, -0.2, np.inf] * 9, None, "inf at position 2"),
        (
            pd.Series([0.1, -0.2, np.nan, 0.3] * 9, pd.date_range("2020", periods=36)),
            None,
            "nan at 2020-01-03",
        ),
        (
            np.sin(np.arange(10)),
            jg.Model(jg.GARCH(2, 2), mean=jg.ARMA(2, 2)),
            "10 returns, too few for a model with 10",
        ),
        (np.ones((50, 2)), None, "fit_many"),
        (["a", "b"], None, "real numbers"),
        ("prices.csv", None, "read_returns"),
        (np.broadcast_to(0.1, 10**8), None, "past the limit"),
    ],
)
def test_bad_returns_are_named(returns, model, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(returns, model)


def test_doubtful_returns_get_a_warning_or_a_note(b, b_fit):
    with pytest.warns(jg.JaxgarchWarning, match="look like prices"):
        jg.fit(100 * np.exp(np.cumsum(b) / 100), ZERO_MEAN)
    with pytest.warns(jg.JaxgarchWarning, match="60% of the returns are exactly zero"):
        fit = jg.fit(np.where(np.arange(2000) < 800, b, 0), ZERO_MEAN)
    assert "collapsed" in " ".join(fit.notes)
    fit = jg.fit(pd.Series(np.r_[np.nan, b], pd.date_range("2000", periods=2001)), ZERO_MEAN)
    assert fit.loglik == b_fit.loglik
    assert fit.volatility.index[0] == pd.Timestamp("2000-01-02")
    assert "Dropped 1 missing value" in fit.notes[0]
