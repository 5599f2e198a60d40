import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ZERO_MEAN, exhaustive
from releases.program import Shifted
from scipy import stats

import jaxgarch as jg
from benchmarks.truths import Setting, simulate

DERIVED = ["persistence", "half_life", "long_run_volatility", "volatility", "var", "es"]
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def fit(b):
    return jg.fit(b[:1000])


@pytest.fixture(scope="module")
def table(fit):
    return jg.intervals(fit, level=0.9)


def assert_holds_estimates(frame):
    known = frame[frame.guarantee != "none"]
    assert ((known.lower <= known.estimate) & (known.estimate <= known.upper)).all()


def test_the_table_has_the_fits_own_figures_and_usual_intervals(fit, table):
    frame, risk = table.to_frame(), jg.value_at_risk(fit, method="historical")
    assert list(frame) == ["estimate", *ENDS, "guarantee", "asymptotic_lower", "asymptotic_upper"]
    assert list(frame.index) == [*fit.params.index, *DERIVED]
    ahead = jg.forecast(fit, uncertainty="delta", level=0.9)
    figures = [fit.persistence, fit.half_life, fit.long_run_variance**0.5, ahead.volatility[1]]
    np.testing.assert_allclose(frame.estimate, [*fit.params, *figures, risk.var, risk.es])
    usual = fit.params + stats.norm.ppf(0.95) * fit.std_errors()
    np.testing.assert_allclose(frame.asymptotic_upper[:4], usual)
    assert frame.asymptotic_lower["volatility"] == pytest.approx(ahead.lower[1])
    assert list(frame.index[frame.guarantee == "conservative"]) == ["beta1"]
    assert "standard errors" in table.methods["mu"]
    assert "for one quantity alone" in repr(table)
    small_print = repr(table).partition("\nNote: ")[0].splitlines()[2 + len(table.methods) :]
    assert 0 < len(small_print) <= 3
    assert_holds_estimates(frame)


@pytest.mark.slow
def test_coverage_and_width_under_heavy_tails():
    trials, setting = 96, Setting(800, 0.12, 0.84, 4.5)
    panel, truth = simulate(setting, trials, seed=11)
    frame = jg.intervals(jg.fit_many(panel), level=0.9, m=50).to_frame()
    lower, upper, estimate = (frame[x].unstack()[truth.columns] for x in (*ENDS, "estimate"))
    covered = ((lower <= truth) & (truth <= upper)).mean()
    assert covered.min() >= 0.9 - 3 * math.sqrt(0.09 / trials)
    spread = (estimate - truth).quantile(0.95) - (estimate - truth).quantile(0.05)
    assert ((upper - lower).median() / spread)[["alpha1", "beta1", "persistence"]].max() < 1.5


@pytest.mark.slow
def test_dem2gbp_is_tight_and_steady(dem2gbp):
    fit = jg.fit(dem2gbp)
    tables = [jg.intervals(fit, level=0.9, seed=k) for k in (0, 1)]
    first, second = (table.to_frame() for table in tables)
    assert first.lower["beta1"] > 0.75 and first.upper["beta1"] < 0.96
    assert "misspecified" in [note.code for note in tables[0].notes]
    assert first.lower["volatility"] > 0.27 and first.upper["volatility"] < 0.45
    assert first.lower["omega"] > 0 and first.upper["persistence"] < 1
    assert first.upper["half_life"] == np.inf
    assert "after the last return" in repr(tables[0])
    left, right = tables[0].plot().axes[5].get_xlim()
    assert left < first.asymptotic_lower["half_life"] < first.asymptotic_upper["half_life"] < right
    finite = np.isfinite(first.upper)
    moves = (first[ENDS] - second[ENDS]).abs().max(axis=1) / (first.upper - first.lower)
    assert 0 < moves[finite].max() < 0.25


@pytest.mark.slow
def test_a_half_life_that_is_nearly_unbounded_is_noted():
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    nearly, wholly = (
        jg.intervals(jg.fit(returns[x:y])) for x, y in [("1999", "2001"), ("2007", "2009")]
    )
    assert np.isfinite(nearly.to_frame().upper["half_life"])
    assert any("nearly reaches 1" in note for note in nearly.notes)
    assert wholly.to_frame().upper["half_life"] == np.inf
    assert not any("nearly reaches 1" in note for note in wholly.notes)


@pytest.mark.slow
@settings(max_examples=3)
@given(st.floats(-3, 3))
def test_units_change_nothing(fit, table, exponent):
    c = 10.0**exponent
    params = fit.params * [c, c * c, 1, 1]
    scaled = jg.intervals(jg.evaluate(c * fit.returns, fit.model, params), level=0.9).to_frame()
    units = c ** np.array([1, 2, 0, 0, 0, 0, 1, 1, 1, 1])
    np.testing.assert_allclose(scaled[ENDS].div(units, axis=0), table.to_frame()[ENDS], rtol=0.02)


def test_a_higher_level_is_wider(fit, table):
    narrow, wide = table.to_frame(), jg.intervals(fit, level=0.99).to_frame()
    assert (wide.lower < narrow.lower).all() and (wide.upper >= narrow.upper).all()


@pytest.mark.slow
def test_rows_by_name_and_any_function(fit, table):
    def branching(p):
        return math.log(p.beta1) if p.beta1 > 0 else -math.inf

    own = {
        "sum": lambda p: p["alpha1"] + p["beta1"],
        "log": branching,
        "twice": lambda p: 2 * p["mu"],
    }
    own["broken"] = lambda p: np.log(p["alpha1"] - 1)
    found = jg.intervals(fit, level=0.9, quantities=["var", own])
    frame, whole = found.to_frame(), table.to_frame()
    pd.testing.assert_series_equal(frame.loc["var"], whole.loc["var"])
    ends = frame[ENDS].to_numpy()
    np.testing.assert_allclose(ends[1], whole[ENDS].loc["persistence"], atol=0.005)
    np.testing.assert_allclose(np.exp(ends[2]), whole[ENDS].loc["beta1"], atol=0.01)
    np.testing.assert_allclose(ends[3], 2 * whole[ENDS].loc["mu"])
    assert list(frame.guarantee[1:]) == ["approximate", "conservative", "approximate", "none"]
    assert any("broken is not finite" in note for note in found.notes)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "conservative"),
    [
        (jg.Model(jg.EGARCH(), dist="t"), ["beta1", "persistence", "half_life"]),
        exhaustive(jg.Model(jg.GJR(1, 2), mean=jg.ARMA(1)), ["beta1", "beta2"]),
        (jg.Model(jg.IGARCH(), mean="zero"), []),
        (jg.Model(jg.EWMA(), fixed={"alpha1": 0.06}), []),
        exhaustive(jg.Model(Shifted(0.2), mean="zero"), []),
    ],
    ids=str,
)
def test_other_models(b, model, conservative):
    found = jg.intervals(jg.fit(b[:900], model), level=0.9, m=20)
    frame = found.to_frame()
    assert_holds_estimates(frame)
    assert list(frame.index[frame.guarantee == "conservative"]) == conservative
    assert (frame.lower < frame.upper)[[*model.free_names, "volatility", "var", "es"]].all()
    assert 1.001 < frame.upper["volatility"] / frame.lower["volatility"] < 1.6
    assert frame.estimate.notna().all() or any("does not define" in x for x in found.notes)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_family_of_ones_own_gives_the_built_in_intervals(b):
    own, built_in = (
        jg.intervals(jg.fit(b, model), quantities=["alpha1", "volatility", "var"]).to_frame()
        for model in (jg.Model(Shifted(0.0), mean="zero"), ZERO_MEAN)
    )
    np.testing.assert_allclose(own[ENDS], built_in[ENDS], rtol=0.03)


@pytest.mark.slow
def test_regressors_need_their_next_values(b):
    model = jg.Model(mean="zero", variance_regressors=["x"], bounds={"beta1": (0.8, 0.86)})
    fit = jg.fit(b[:600], model, regressors={"x": np.abs(b[1000:1600])})
    without, complete = (jg.intervals(fit, m=20, regressors=x) for x in (None, {"x": [1.0]}))
    assert list(without.to_frame().guarantee[-3:]) == ["none"] * 3
    assert any("regressors=" in note for note in without.notes)
    frame = complete.to_frame()
    assert frame.estimate["volatility"] == jg.forecast(fit, regressors={"x": [1.0]}).volatility[1]
    assert 0.8 <= frame.lower["beta1"] < frame.upper["beta1"] <= 0.86


@pytest.mark.slow
def test_a_panel_gives_each_series_its_own_table_and_a_bad_one_fails_alone(b, tmp_path):
    panel = pd.DataFrame({"a": b[:700], "flat": 1.0, "=b": b[700:1400], "late": b[1300:]})
    panel.loc[:199, "late"] = np.nan
    with pytest.warns(jg.JaxgarchWarning):
        fits = jg.fit_many(panel)
    with pytest.warns(jg.JaxgarchWarning, match="1 of 4 series have no intervals"):
        found, again = (jg.intervals(fits, m=40, checkpoint=tmp_path / "c") for _ in range(2))
    frame = found.to_frame()
    pd.testing.assert_frame_equal(frame, again.to_frame())
    assert (frame.loc["flat"].guarantee == "none").all()
    assert "does not vary" in found.status["flat"]
    for name in ("=b", "late"):
        pd.testing.assert_frame_equal(frame.loc[name], jg.intervals(fits[name], m=40).to_frame())
    assert found.to_dict()["intervals"]["a"]["beta1"]["lower"] == frame.lower["a", "beta1"]
    jg.save(found, tmp_path / "panel.jg")
    pd.testing.assert_frame_equal(jg.load(tmp_path / "panel.jg").to_frame(), frame)
    found.to_csv(tmp_path / "panel.csv")
    assert "'=b,beta1" in (tmp_path / "panel.csv").read_text()
    assert len(found.plot().axes) == len(found.plot("a").axes)


def test_it_saves_exports_and_plots(table, tmp_path):
    jg.save(table, tmp_path / "table.jg")
    for copy in (jg.load(tmp_path / "table.jg"), pickle.loads(pickle.dumps(table))):
        assert repr(copy) == repr(table)
    document = json.loads(table.to_json())
    assert document["intervals"]["beta1"]["guarantee"] == "conservative"
    drawn = table.plot().axes[3].collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(drawn, table.to_frame()[ENDS].loc["beta1"])


@pytest.mark.slow
def test_short_series_get_open_ends_and_marked_rows(b):
    year, quarter = (jg.intervals(jg.fit(b[:n]), m=40) for n in (250, 60))
    assert np.isfinite(year.to_frame().upper["var"]) and year.to_frame().upper["es"] == np.inf
    assert any("too short to bound es" in note for note in year.notes)
    assert list(quarter.to_frame().guarantee[-2:]) == ["none", "none"]
    assert any("at least 100" in note for note in quarter.notes)
    assert_holds_estimates(quarter.to_frame())


@pytest.mark.slow
def test_a_model_that_the_data_reject_is_noted_and_not_called_conservative(b):
    found = jg.intervals(jg.fit(b, jg.Model(mean="zero", fixed={"beta1": 0.0})), m=40)
    assert any("rejects every parameter value" in note for note in found.notes)
    assert (found.to_frame().lower < found.to_frame().upper).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.9999}, r"The nearest is level=0.995\.$"),
        ({"level": 0.937}, "m=200 cannot give level 0.937.*m=1000"),
        ({"level": 95}, "between 0 and 1"),
        ({"m": 10**6}, "past the limit"),
        ({"quantities": ["vol"]}, "'vol' is not a row. The rows are mu, omega"),
        ({"quantities": []}, "empty"),
        ({"quantities": [len]}, "a name"),
        ({"quantities": {"x": lambda p: p["gamma1"]}}, "by name: mu, omega"),
        ({"quantities": {"x": lambda p: p}}, "one number"),
    ],
)
def test_bad_input(fit, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.intervals(fit, **options)


def test_only_a_sound_fit_is_taken(b):
    with pytest.raises(jg.InputError, match="Expected a Fit"):
        jg.intervals(b)
    many = jg.Model(jg.GARCH(10, 10), mean="zero")
    with pytest.raises(jg.InputError, match="21 free variance parameters"):
        jg.intervals(
            jg.Fit(many, pd.Series(0.04, many.names), 0.0, "evaluated", (), jg.fit(b)._sample)
        )


@pytest.mark.slow
def test_forecasts_and_losses_take_their_bands_from_it(fit, table):
    frame = table.to_frame()
    ahead = jg.forecast(fit, 30, uncertainty=table)
    np.testing.assert_allclose([ahead.lower[1], ahead.upper[1]], frame[ENDS].loc["volatility"])
    assert ((ahead.lower < ahead.volatility) & (ahead.volatility < ahead.upper)).all()
    usual = jg.forecast(fit, 30, uncertainty="delta", level=0.9)
    assert ((ahead.upper - ahead.lower) / (usual.upper - usual.lower)).between(0.8, 1.8).all()
    one, ten = (
        jg.value_at_risk(fit, horizon=h, uncertainty="intervals", level=0.9, paths=4000)
        for h in (1, 10)
    )
    np.testing.assert_allclose([one.var_interval, one.es_interval], frame[ENDS][-2:])
    assert ten.method == "historical"
    assert 0.7 * ten.var < ten.var_interval[0] < ten.var < ten.var_interval[1] < 1.6 * ten.var
    with pytest.raises(jg.InputError, match="level 0.9"):
        jg.forecast(fit, uncertainty=table, level=0.95)


@pytest.mark.slow
def test_a_series_that_cannot_be_tested_gets_no_interval_of_width_zero():
    with pytest.warns(jg.JaxgarchWarning, match="exactly zero"):
        fit = jg.evaluate(np.r_[1.0, -1.0, np.zeros(300)], ZERO_MEAN, [0.1, 0.1, 0.8])
    found = jg.intervals(fit, m=20)
    assert (found.to_frame().guarantee == "none").all()
    assert "cannot be computed" in found.notes[0]
    with pytest.raises(jg.InputError, match="cannot be computed"):
        jg.forecast(fit, uncertainty=found)
