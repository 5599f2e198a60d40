"""Reversed, shifted, repeated and relabelled inputs give the same answer or an InputError."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg

N = 160
DAYS = pd.date_range("2019-12-20", periods=N + 8)
TIMES = {
    "stamps": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "iso text": DAYS.strftime("%Y-%m-%d"),
    "day-first text": DAYS.strftime("%d/%m/%Y"),
    "month names": DAYS.strftime("%b %d, %Y"),
    "dates": pd.Index(DAYS.date),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "categories": pd.CategoricalIndex(DAYS),
    "intervals": pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta(days=1)),
    "ticker and date": pd.MultiIndex.from_product([["A"], DAYS]),
}
NUMBERS = {"range": pd.RangeIndex(N + 8), "integers": pd.Index(3 * np.arange(N + 8) + 5)}
WITH_X = jg.Model(mean=jg.ARMA(constant=False, regressors=["x"]))
POINT = {**B_PARAMS, "mean_x": 0.8}
RANDOM = np.random.default_rng(0)
X, NOISE, WEIGHTS = RANDOM.normal(size=N + 8), RANDOM.normal(size=N + 8), RANDOM.random((2, N + 8))


def fitted(y, x):
    return jg.evaluate(y[:N], WITH_X, POINT, regressors=x)


# Each call passes one labelled input through `change`.
CALLS = {
    "fit": lambda y, x, change: jg.fit(change(y[:N]), ZERO_MEAN).loglik,
    "evaluate": lambda y, x, change: fitted(y, change(x[:N])).loglik,
    "panel": lambda y, x, change: jg.fit_many(change(y[:N]).to_frame(), ZERO_MEAN).loglik,
    "mapping": lambda y, x, change: jg.fit_many({"a": change(y[:N]), "b": x}, ZERO_MEAN).loglik,
    "rolling": lambda y, x, change: jg.rolling(change(y[:N]), ZERO_MEAN, window=N - 3).loglik,
    "update": lambda y, x, change: fitted(y, x).update(change(y[N:]), regressors=x).variance,
    "future": lambda y, x, change: jg.forecast(fitted(y, x), 8, regressors=change(x[N:])).mean,
    "backtest": lambda y, x, change: jg.backtest(y[:N], change(x[:N].abs())).tests.statistic,
    "tested": lambda y, x, change: jg.backtest(change(y[:N]), x[:N].abs()).tests.statistic,
    "shuffles": lambda y, x, change: jg.homoskedasticity_test(change(y[:N]), m=9).statistic,
    "scope": lambda y, x, change: jg.scope(change(y[:N]), ZERO_MEAN, points=B_PARAMS).to_frame(),
    "weights": lambda y, x, change: (
        jg.bootstrap(
            jg.fit(y[:N], ZERO_MEAN),
            method="weighted",
            weights=change(pd.DataFrame(WEIGHTS.T, y.index)[:N]).T,
        ).params
    ),
}
CHANGES = {
    "reversed": lambda x: x.iloc[::-1],
    "swapped": lambda x: x.iloc[[1, 0, *range(2, len(x))]],
    "repeated": lambda x: x.iloc[[0, *range(len(x) - 1)]],
}


def inputs(index):
    return pd.Series(0.8 * X + NOISE, index), pd.Series(X, index)


def answer(name, index, change=lambda x: x):
    return np.asarray(CALLS[name](*inputs(index), change), float)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=20)
@given(st.sampled_from(list(TIMES)), st.sampled_from(list(CHANGES)))
def test_disorder_is_mended_or_refused(name, kind, change):
    expected = answer(name, DAYS)
    np.testing.assert_allclose(answer(name, TIMES[kind]), expected)
    try:
        found = answer(name, TIMES[kind], CHANGES[change])
    except jg.InputError:
        return
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("index", (TIMES | NUMBERS).values(), ids=list(TIMES | NUMBERS))
def test_regressors_are_matched_by_label(index):
    y, x = inputs(index)
    assert fitted(y, x[::-1]).loglik == fitted(y, X[:N]).loglik
    for returns, shifted in ((y.iloc[1:], x.iloc[:-1]), (y.iloc[:-1], x.iloc[1:])):
        with pytest.raises(jg.InputError, match="misaligned"):
            jg.fit(returns, WITH_X, regressors=shifted)
    with pytest.raises(jg.InputError, match="labels after"):
        jg.forecast(fitted(y, x), 8, regressors=x.iloc[N - 1 : -1])
    with pytest.raises(jg.InputError, match="labels after"):
        fitted(y, x).update(y.iloc[N - 1 :], regressors=x)


def test_dates_match_however_they_are_held():
    y, x = inputs(DAYS)
    for kind in ("iso text", "dates", "periods"):
        assert fitted(y, x.set_axis(TIMES[kind])[::-1]).loglik == fitted(y, x).loglik


@pytest.mark.parametrize("index", NUMBERS.values(), ids=list(NUMBERS))
@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
def test_row_numbers_out_of_order_could_be_meant_and_get_a_warning(index, change):
    with pytest.warns(jg.JaxgarchWarning, match="taken as they stand"):
        fit = jg.fit(change(inputs(index)[0]), ZERO_MEAN)
    assert "taken as they stand" in jg.value_at_risk(fit).notes[0]


def test_stacked_tickers_are_refused_and_hours_within_days_are_not():
    for levels in ([["A", "B"], DAYS[:80]], [DAYS[:80], ["A", "B"]]):
        with pytest.raises(jg.InputError, match="dates of the returns"):
            jg.fit(pd.Series(NOISE[:N], pd.MultiIndex.from_product(levels)))
    assert jg.fit(pd.Series(NOISE[:N], pd.MultiIndex.from_product([DAYS[:80], [9, 15]]))).converged


def test_sps_matches_shuffled_inputs_by_label():
    y, x = inputs(DAYS)
    ranks = [jg.sps(y, u, points=[[0.7], [0.9]]).to_frame() for u in (x, x[::-1])]
    pd.testing.assert_frame_equal(*ranks)
