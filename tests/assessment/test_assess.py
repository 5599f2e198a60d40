import json

import numpy as np
import pandas as pd
import pytest
from commands import HOSTILE, call
from reference import ZERO_MEAN

import jaxgarch as jg

NUMBERS = ["estimate", "lower", "upper"]
ONE_DAY = {"tails": 0.05, "horizons": 1}


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture(scope="module")
def returns():
    return 100 * jg.example_returns().iloc[-620:]


@pytest.fixture(scope="module")
def assessment(returns):
    return jg.assess(returns.iloc[:600])


def test_the_figures_are_those_of_the_other_calls(assessment):
    table, fit = assessment.to_frame(), assessment.fit
    assert table.columns.tolist() == ["measure", "tail", "horizon", *NUMBERS, "status"]
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    assert (fit.model, assessment.method) == (jg.Model(jg.GJR(), dist="skewt"), "pareto")
    assert str(fit.model) in repr(assessment) and "Pareto" in repr(assessment)
    rows = jg.intervals(fit, method="pareto", quantities=["volatility", "var", "es"]).to_frame()
    np.testing.assert_allclose(table[NUMBERS][:3], rows[NUMBERS], rtol=1e-5)
    risk = jg.value_at_risk(fit, tail=0.025, horizon=10, method="pareto")
    assert table.estimate[-2:].tolist() == pytest.approx([risk.var, risk.es])
    assert table.estimate[5] == pytest.approx(jg.forecast(fit, 10).variance.sum() ** 0.5)


def test_the_half_life_follows_the_persistence_under_a_skewed_law(assessment):
    lower = jg.intervals(assessment.fit, quantities=["persistence", "half_life"]).to_frame().lower
    assert lower["persistence"] ** lower["half_life"] == pytest.approx(0.5)


def test_the_history_is_the_same_recipe_out_of_sample(returns, assessment):
    longer = assessment.update(returns.iloc[600:])
    pd.testing.assert_series_equal(longer.returns, returns, check_freq=False)
    assert longer.fit.nobs == 620
    for horizon, rows in ((1, slice(3)), (10, slice(5, 8))):
        past = longer.history(600, horizon=horizon).forecasts
        first = past[["volatility", "var", "es"]].iloc[0]
        np.testing.assert_allclose(first, assessment.to_frame().estimate[rows], rtol=1e-6)


def test_the_backtests_count_the_historys_violations(assessment):
    table = assessment.backtests().set_index(["horizon", "tail"])
    tests = jg.backtest(assessment.history(300, 5, 0.025, expanding=True))
    row = table.loc[1, 0.025]
    assert (row.forecasts, row.violations) == (300, tests.violations.sum())
    assert row.acerbi_szekely == tests.tests.p_value["acerbi_szekely"]
    assert table.forecasts[10].tolist() == [30, 30]


def test_it_is_saved_whole(assessment, tmp_path):
    jg.save(assessment, tmp_path / "risk.jg")
    loaded = jg.load(tmp_path / "risk.jg")
    assert loaded.to_json() == assessment.to_json()
    assert loaded.fit.params.equals(assessment.fit.params)


def test_a_short_series_has_marked_rows(returns):
    result = jg.assess(returns.iloc[:55], horizons=1)
    table = result.to_frame()
    assert table.status.tolist() == ["untested", *["too few returns"] * 2, *["untested"] * 2]
    assert table.estimate.isna().tolist() == [False, True, True, False, False]
    assert {"untested", "few_tail_returns"} <= codes(result)
    assert set(result.backtests().verdict) == {"too few returns"}


@pytest.mark.slow
def test_a_first_choice_without_a_variance_is_left_out():
    returns = np.random.default_rng(0).standard_t(1.2, 420)
    result = jg.assess(returns[:400], **ONE_DAY)
    assert result.model == jg.Model(jg.GJR()) and "part_left_out" in codes(result)
    first = result.update(returns[400:]).history(400, tail=0.05).forecasts.iloc[0]
    estimates = result.to_frame().estimate
    np.testing.assert_allclose(first[["volatility", "var", "es"]].astype(float), estimates, 1e-6)


def test_a_panel_is_assessed_column_by_column(b, tmp_path):
    panel = pd.DataFrame({"a": b[:310], "flat": 0.5, "b": b[310:620]})
    panel.loc[100, "b"] = np.nan
    with pytest.warns(jg.JaxgarchWarning, match="1 of 3 series have no figures"):
        result = jg.assess(panel[:300], ZERO_MEAN, **ONE_DAY).update(panel[300:])
    table = result.to_frame().set_index("series")
    alone = jg.assess(panel.b.dropna(), ZERO_MEAN, **ONE_DAY).to_frame()
    np.testing.assert_allclose(table.loc["b", NUMBERS], alone[NUMBERS], rtol=1e-3)
    assert result["b"].to_frame().upper.tolist() == table.upper["b"].tolist()
    assert "dropped_missing" in codes(result["b"]) - codes(result["a"])
    assert set(table.status["flat"]) == {"no fit"} and "does not vary" in result.status["flat"]
    assert result.backtests().forecasts.tolist() == [155, 0, 155]
    jg.save(result, tmp_path / "risk.jg")
    assert jg.load(tmp_path / "risk.jg")["b"].to_json() == result["b"].to_json()
    for mistake, message in (
        (result.history, "Choose a series"),
        (lambda: result["flat"], "does not vary"),
        (lambda: result.update(panel[["a"]]), "the panel's 3 columns"),
    ):
        with pytest.raises(jg.InputError, match=message):
            mistake()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tails": []}, "tails is empty"),
        ({"tails": [0.01, 0]}, "tails must"),
        ({"tails": 1e-9}, "too few for a tail"),
        ({"horizons": range(1, 100)}, "99 horizons"),
        ({"horizons": "ten"}, "horizon must"),
        ({"level": 0.951}, "level"),
        ({"model": jg.Model(variance_regressors=["x"])}, "returns alone"),
    ],
)
def test_a_bad_option_is_refused(b, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.assess(b, **options)


def test_the_command_prints_and_exports_the_assessment(prices):
    printed = call("risk prices.csv --tails 0.05 --horizons 1 --csv risk.csv --save risk.jg").stdout
    assert "GJR(1,1)" in printed and "Backtest" in printed
    expected = jg.assess(jg.read_returns("prices.csv"), **ONE_DAY).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("risk.csv"), expected)
    assert jg.load("risk.jg").returns.name == HOSTILE
    document = json.loads(call("risk prices.csv --mean zero --horizon 1 --all --json").stdout)
    assert document["model"] == str(ZERO_MEAN)
    assert [x["series"] for x in document["figures"] + document["backtests"]] == [HOSTILE] * 7
    assert "--tails" in call("risk prices.csv --tails 99", 2).stderr
