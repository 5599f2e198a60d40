"""GARCH-MIDAS against plain loops, and the rules for a series on its own dates."""

import numpy as np
import pandas as pd
import pytest
from commands import call
from scipy import stats

import jaxgarch as jg
from jaxgarch import core
from jaxgarch.fitting.select import _member

RETURNS = 100 * jg.example_returns().iloc[:600]
MONTHS = pd.date_range("2008-06-30", "2011-12-31", freq="ME")
SLOW = pd.Series(np.sin(np.arange(len(MONTHS)) / 3), MONTHS, name="x")
MODEL = jg.Model(jg.MIDAS("x", lags=4), mean="zero")
POINT = [0.04, 0.06, 0.88, 1.5, 0.4, 2.5]


def evaluated(series=SLOW, returns=RETURNS):
    return jg.evaluate(returns, MODEL, POINT, regressors={"x": series})


def by_loop(returns, long_run, alpha, gamma, beta):
    short, total = 1.0, 0.0
    for y, tau in zip(returns, long_run, strict=True):
        total += stats.norm.logpdf(y, scale=np.sqrt(short * tau))
        news = (alpha + gamma * (y < 0)) * y * y / tau
        short = 1 - alpha - gamma / 2 - beta + news + beta * short
    return total


def weights(lags, w2):
    raw = (1 - np.arange(1, lags + 1) / (lags + 1)) ** (w2 - 1)
    return raw / raw.sum()


def test_the_likelihood_is_a_plain_loops():
    lags = np.array([SLOW[SLOW.index < day].iloc[::-1][:4] for day in RETURNS.index])
    tau, fit = np.exp(1.5 + 0.4 * lags @ weights(4, 2.5)), evaluated()
    assert fit.loglik == pytest.approx(by_loop(RETURNS, tau, *POINT[:3]), rel=1e-11)
    np.testing.assert_allclose(fit.long_run_component, tau)
    np.testing.assert_array_equal(jg.midas_lags(SLOW, RETURNS.index, 4), lags)
    traced = core.loglik(MODEL, np.array(POINT), RETURNS.to_numpy(), regressors={"x": lags})
    assert float(traced) == pytest.approx(fit.loglik, rel=1e-5)
    assert len(fit.plot().axes[0].lines) == 5


def test_the_returns_own_realized_variance_is_a_plain_loops():
    squares = RETURNS.to_numpy() ** 2
    past = np.r_[[squares.mean()] * 3, squares.reshape(-1, 20).mean(axis=1)]
    tau = 2 + 0.5 * np.convolve(past, weights(3, 2.5), "valid")[:-1].repeat(20)
    model = jg.Model(jg.MIDAS(lags=3, period=20), mean="zero")
    fit = jg.evaluate(RETURNS, model, [*POINT[:3], 2, 0.5, 2.5])
    assert fit.loglik == pytest.approx(by_loop(RETURNS, tau, *POINT[:3]), rel=1e-11)


def test_the_component_model_gives_its_slow_level():
    model, level, excess = jg.Model(jg.Component(), mean="zero", init="zero"), 0.1, 0.0
    fit = jg.evaluate(RETURNS[:20], model, [0.1, 0.1, 0.6, 0.98, 0.05])
    for y, ours in zip(RETURNS, fit.long_run_component, strict=False):
        assert ours == pytest.approx(level)
        above = y * y - level
        level, excess = 0.1 + 0.98 * level + 0.05 * (above - excess), 0.1 * above + 0.6 * excess


@pytest.mark.parametrize(
    "labelled",
    [
        lambda x: x,
        lambda x: x.to_period("M"),
        lambda x: x.set_axis(x.index.strftime("%Y-%m-%d")),
        lambda x: x.tz_localize("Asia/Tokyo"),
        lambda x: x.asfreq("D"),
    ],
)
def test_no_value_is_used_on_or_before_its_date(labelled):
    changed = SLOW.where(SLOW.index != "2010-03-31", 5.0)
    moved = evaluated(labelled(changed)).variance != evaluated().variance
    assert moved.idxmax() == pd.Timestamp("2010-04-01")


def test_early_returns_without_every_lag_are_dropped_with_a_note():
    with pytest.warns(jg.JaxgarchWarning, match="sample begins at 2009-05-01"):
        fit = evaluated(SLOW["2009":])
    assert fit.nobs == len(RETURNS["2009-05":])


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (SLOW.drop(MONTHS[20]), "no value between 2010-01-31 and 2010-03-31"),
        (SLOW.where(SLOW.index != MONTHS[20]), "no value between"),
        (SLOW.set_axis(MONTHS - pd.offsets.MonthBegin()), "sees the future"),
    ],
)
def test_a_doubtful_series_gets_a_warning(series, message):
    with pytest.warns(jg.JaxgarchWarning, match=message):
        evaluated(series)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (SLOW[:3], "too few for 4 lags"),
        (SLOW["2011-04":], "too short"),
        (SLOW[:"2010-06"], "no value between 2010-06-30"),
        (SLOW.drop(MONTHS[15:22]), "a gap of 8"),
        (SLOW[::-1], "not in increasing order"),
        (pd.concat([SLOW[:9], SLOW[8:]]), "repeat"),
        (SLOW.asfreq("D").ffill(), "repeats its values"),
        (SLOW.replace(SLOW.iloc[9], np.inf), "infinite at 2009-03-31"),
        (SLOW.to_numpy(), "Series on its own dates"),
        (SLOW.reset_index(drop=True), "both have dates"),
    ],
)
def test_a_bad_series_is_refused(series, message):
    with pytest.raises(jg.InputError, match=message):
        evaluated(series)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jg.MIDAS(SLOW), "name of a series"),
        (lambda: jg.MIDAS("x", lags=1), "lags"),
        (lambda: jg.MIDAS(short=jg.EGARCH()), "must be GARCH"),
        (lambda: jg.MIDAS(short=jg.NAGARCH()), "must be GARCH"),
        (lambda: jg.MIDAS("x", period=5), "only without a column"),
        (lambda: jg.Model(jg.MIDAS(), stationary=False), "no positive variance"),
        (lambda: jg.fit(RETURNS, MODEL), "needs the series x"),
        (lambda: jg.fit(RETURNS, MODEL, regressors=0 * SLOW), "does not vary"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jg.InputError, match=message):
        build()


def test_a_forecast_holds_the_series_unless_it_is_given_later_values():
    fit = evaluated(returns=RETURNS[:"2010-03-24"])
    held, given = (jg.forecast(fit, 10, regressors=x) for x in (None, SLOW))
    assert "No new value of x" in " ".join(held.notes)
    tau, ahead = fit.long_run_component.iloc[-1], evaluated().long_run_component["2010-04-01"]
    short = 1 + (held.variance[1] / tau - 1) * 0.95 ** np.arange(10)
    np.testing.assert_allclose(held.variance, tau * short, rtol=1e-6)
    np.testing.assert_allclose(given.variance, np.repeat([tau, ahead], 5) * short, rtol=1e-6)


def test_a_selection_gives_these_families_no_orders():
    built = [_member(x, 2, 1, jg.GARCH()) for x in (jg.MIDAS, jg.Switching, jg.ScoreDriven)]
    assert built == [jg.MIDAS(), jg.Switching(), jg.ScoreDriven()]


@pytest.mark.slow
def test_rolling_forecasts_use_no_value_from_after_their_origin():
    def forecasts(series):
        options = {"window": 295, "step": 30, "horizon": 5, "paths": 500, "regressors": series}
        return jg.rolling(RETURNS[:325], MODEL, **options).forecasts.set_index("origin").volatility

    moved = forecasts(SLOW) != forecasts(SLOW.where(SLOW.index != "2010-03-31", 2.0))
    assert moved.idxmax() == pd.Timestamp("2010-03-31")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgarch.errors.JaxgarchWarning")
def test_fits_agree_alone_in_a_batch_in_other_units_and_from_the_command_line(tmp_path):
    fit = jg.fit(RETURNS, MODEL, regressors=SLOW)
    fits = jg.fit_many(pd.DataFrame({"a": RETURNS / 100}), MODEL, regressors=1e4 * SLOW + 5e4)
    np.testing.assert_allclose(100 * fits["a"].volatility, fit.volatility, rtol=1e-3)
    RETURNS.to_csv(tmp_path / "r.csv"), SLOW.rename_axis("date").to_csv(tmp_path / "x.csv")
    line = f"--family midas --driver x --lags 4 --regressors {tmp_path}/x.csv --mean zero"
    assert f"{fit.loglik:.3f}" in call(f"fit {tmp_path}/r.csv --kind returns {line}").stdout
    with pytest.raises(jg.InputError, match="every lag only from 2009-05-01"):
        jg.select(RETURNS, [jg.Model(), MODEL], regressors=SLOW["2009":])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_takes_the_series_with_the_truth():
    table = jg.study({"a": (MODEL, POINT, {"x": SLOW})}, n=600, trials=100)
    bias = table.set_index(["metric", "parameter"]).loc["bias", "theta"]
    assert abs(bias.value) < 4 * bias.std_error < 0.3
    with pytest.raises(jg.InputError, match="needs its series"):
        jg.study(MODEL, POINT, n=600)
