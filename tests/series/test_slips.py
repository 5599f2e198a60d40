import numpy as np
import pytest
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg

PRICES = {
    "one negative": lambda b: np.where(np.arange(2000) == 900, -37, 60 + np.cumsum(b) / 9),
    "pegged": lambda b: 1 + b / 1000,
    "logs below zero": lambda b: -9 + np.cumsum(b) / 100,
    "crossing zero": lambda b: np.cumsum(b) - np.cumsum(b).mean(),
}


@pytest.mark.parametrize("make", PRICES.values(), ids=list(PRICES))
def test_untypical_prices_are_noticed(b, make):
    with pytest.warns(jg.JaxgarchWarning, match="look like prices"):
        jg.fit(make(b))
    with pytest.warns(jg.JaxgarchWarning, match="2 of the series look like prices"):
        jg.fit_many(np.column_stack([b, make(b), np.r_[np.nan, make(b)[1:]]]))


def test_a_confidence_level_given_as_the_tail_is_named(b, b_fit):
    for call in (
        lambda: jg.value_at_risk(b_fit, tail=0.99),
        lambda: jg.rolling(b, ZERO_MEAN, window=1995, tail=0.99),
        lambda: jg.backtest(b, np.full(2000, 2.3), tail=0.99),
    ):
        with pytest.warns(jg.JaxgarchWarning, match="tail=0.01"):
            assert any("tail=0.01" in note for note in call().notes)


def test_percent_given_as_decimal_is_noticed(b):
    def scaled(factor):
        return jg.evaluate(factor * b, ZERO_MEAN, {**B_PARAMS, "omega": 0.05 * factor**2})

    with pytest.warns(jg.JaxgarchWarning, match="divide them by 100"):
        assert jg.value_at_risk(scaled(0.3), simple=True).notes
    assert not jg.value_at_risk(scaled(0.02), simple=True).notes
    with pytest.warns(jg.JaxgarchWarning, match="both are in percent"):
        jg.backtest(b / 100, np.full(2000, 2.3))


def test_limits_apply_before_any_work(b):
    for call in (
        lambda: jg.study(ZERO_MEAN, B_PARAMS, n=20_000, methods={"name": "scope", "m": 100_000}),
        lambda: jg.homoskedasticity_test(np.tile(b, 10), m=100_000),
        lambda: jg.fit_many(np.broadcast_to(np.float32(1), (10**9, 100))),
        lambda: jg.rolling(b, window=100, horizon=1000, paths=10**6),
    ):
        with pytest.raises(jg.InputError, match="past the limit"):
            call()
