"""A realized measure that cannot serve, or seems not to belong to its returns."""

import numpy as np
import pandas as pd
import pytest

import jaxgarch as jg

MODEL = jg.Model(jg.Realized("rv"), mean="zero")
TRUTH = [0.06, 0.4, 0.5, -0.2, 1.0, -0.06, 0.15, 0.4]
DATES = pd.bdate_range("2020", periods=900)


@pytest.fixture(scope="module")
def panels():
    both = jg.simulate(MODEL, TRUTH, len(DATES), paths=3, with_measure=True)
    return [pd.DataFrame(x, DATES, list("abc")) for x in both]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: None, "needs the realized measure rv"),
        (lambda x: {"other": x}, "no column rv"),
        (lambda x: x.mask(x.index == DATES[9]), "measure rv is missing.*2020-01-14"),
        (lambda x: x.drop(DATES[9]), "realized measure rv"),
        (lambda x: x.to_numpy()[1:], "misaligned: it has 899 values"),
        (lambda x: x.mask(x.index == DATES[9], 0.0), "is 0 at 2020-01-14.*must be positive"),
        (np.log, "not its log"),
        (lambda x: 0 * x + 1, "does not vary"),
    ],
)
def test_an_unusable_measure_is_refused(panels, spoil, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.fit(panels[0].a, MODEL, regressors=spoil(panels[1].a))


@pytest.mark.parametrize(("shift", "side"), [(1, "previous"), (-1, "next")])
def test_a_shifted_measure_gets_a_note(panels, shift, side):
    with pytest.warns(jg.JaxgarchWarning, match=f"{side} row's return.*misaligned"):
        jg.evaluate(panels[0].a, MODEL, TRUTH, regressors=np.roll(panels[1].a, shift))


@pytest.mark.slow
@pytest.mark.parametrize(("returns_by", "measure_by"), [(0.01, 1), (1, 1e-4), (1, 252)])
def test_other_units_get_a_note_and_the_same_volatility(panels, returns_by, measure_by):
    returns, measure = panels[0].a, panels[1].a
    with pytest.warns(jg.JaxgarchWarning, match="other units"):
        fit = jg.fit(returns_by * returns, MODEL, regressors=measure_by * measure)
    assert any("other units" in note for note in fit.notes)
    usual = jg.fit(returns, MODEL, regressors=measure)
    np.testing.assert_allclose(fit.volatility, returns_by * usual.volatility, rtol=1e-6)


@pytest.mark.slow
def test_in_a_panel_each_series_has_its_measure_and_fails_alone(panels):
    returns, measures = panels[0].copy(), panels[1][["c", "b", "a"]].copy()
    returns.iloc[:50, 0] = measures.iloc[:50, 2] = measures.iloc[70, 1] = np.nan
    with pytest.warns(jg.JaxgarchWarning, match="1 of 3"):
        fits = jg.fit_many(returns, MODEL, regressors={"rv": measures})
    assert "measure rv is missing" in fits.status["b"]
    for name in "ac":
        alone = jg.fit(returns[name], MODEL, regressors=measures[name])
        np.testing.assert_allclose(fits.params.loc[name], alone.params, atol=1e-6)
        np.testing.assert_allclose(fits[name].variance, alone.variance, rtol=1e-5)


def test_what_cannot_take_a_measure_says_why(panels):
    with pytest.raises(jg.InputError, match="AIC and BIC cannot rank"):
        jg.select(panels[0].a, [MODEL, jg.Model()], regressors=panels[1].a)
    with pytest.raises(jg.InputError, match="cannot be a regressor too"):
        jg.Model(jg.Realized("rv"), variance_regressors=["rv"])
    with pytest.raises(jg.InputError, match="with_measure needs a Realized model"):
        jg.simulate(None, [0, 0.1, 0.1, 0.8], 10, with_measure=True)
    with pytest.raises(jg.InputError, match="reads the column 'rv', which the truth lacks"):
        jg.study(None, [0, 0.1, 0.1, 0.8], fit_model=MODEL, n=100)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_study_simulates_the_measure_with_the_returns():
    methods = ["fit", "lr", {"name": "bootstrap", "replicates": 19}]
    table = jg.study(MODEL, TRUTH, n=500, trials=40, methods=methods)
    bias = table[table.metric == "bias"]
    assert len(bias) == len(MODEL.names) and (bias.value.abs() < 4 * bias.std_error).all()
    covered = table[table.metric == "interval_coverage"].value
    assert min(covered.mean(), table[table.metric == "coverage"].value.iloc[0]) > 0.76


@pytest.mark.slow
def test_series_of_unequal_lengths_share_a_batch(panels):
    history = jg.rolling(
        panels[0].a, MODEL, window=200, step=50, expanding=True, regressors=panels[1].a
    )
    assert (history.status == "converged").all()
