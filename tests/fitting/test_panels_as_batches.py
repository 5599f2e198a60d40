"""Each call on a panel gives every series its own result, and a bad series fails alone."""

import json

import numpy as np
import pandas as pd
import pytest
from commands import call
from numpy.testing import assert_allclose
from reference import ZERO_MEAN, exhaustive

import jaxgarch as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgarch.JaxgarchWarning")
GOOD = ["whole", "late", "holidays", "brief"]


@pytest.fixture(scope="module")
def panel():
    real = 100 * jg.example_returns()
    table = pd.DataFrame({x: real.to_numpy()[450 * k :][:500] for k, x in enumerate(GOOD)})
    table.index = real.index[:500]
    table.insert(1, "flat", 1.0)
    table.iloc[:120, 2] = table.iloc[[40, 41, 300], 3] = table.iloc[80:, 4] = np.nan
    return table


@pytest.fixture(scope="module")
def fits(panel):
    return jg.fit_many(panel, ZERO_MEAN, skip_missing=True)


def assert_members_match(fits, names, kinds=("sandwich",)):
    for name in names:
        fit = fits[name]
        for member in ("persistence", "half_life", "long_run_variance", "nobs", "aic", "bic"):
            assert getattr(fits, member)[name] == pytest.approx(getattr(fit, member), rel=1e-9)
        for member in ("variance", "volatility", "mean", "shocks", "residuals"):
            own = getattr(fits, member)[name].dropna()
            pd.testing.assert_series_equal(own, getattr(fit, member), check_names=False, rtol=1e-9)
        for kind in kinds:
            assert_allclose(fits.std_errors(kind).loc[name], fit.std_errors(kind), rtol=1e-6)


def test_the_members_are_each_fits_own(fits):
    assert_members_match(fits, GOOD)
    assert fits.variance.flat.isna().all() and fits.std_errors().loc["flat"].isna().all()


def test_forecasts_and_losses_are_each_fits_own(fits, tmp_path):
    ahead, risk = jg.forecast(fits, 10), jg.value_at_risk(fits)
    for name in GOOD:
        pd.testing.assert_frame_equal(ahead[name], jg.forecast(fits[name], 10).to_frame())
        own = jg.value_at_risk(fits[name])
        assert (risk.var[name], risk.es[name]) == pytest.approx((own.var, own.es))
        assert risk.origin[name] == own.origin
        assert {x.code for x in risk.notes if name in x} == {x.code for x in own.notes}
    assert "law_contradicted" in {x.code for x in risk.notes}
    assert ahead.volatility.flat.isna().all() and "does not vary" in ahead.status["flat"]
    jg.save(ahead, tmp_path / "ahead")
    assert jg.load(tmp_path / "ahead").to_dict() == ahead.to_dict()


def test_a_series_too_short_for_its_tail_fails_alone(fits):
    with pytest.warns(jg.JaxgarchWarning, match="2 of 5 series"):
        risk = jg.value_at_risk(fits, method="historical")
    assert risk.es["late"] == pytest.approx(jg.value_at_risk(fits["late"], method="historical").es)
    assert "too few" in risk.status["brief"] and "too few" in repr(risk)
    with pytest.raises(jg.InputError, match="brief has no result"):
        risk["brief"]


@pytest.mark.parametrize(
    "options", [{"step": 400}, exhaustive({"step": 70, "expanding": True, "horizon": 2})]
)
def test_rolling_is_each_series_own(panel, fits, options, tmp_path):
    options = {"window": 200, "method": "historical", "paths": 500, **options}
    result = jg.rolling(fits, **options)
    assert result.status.eq("ok").tolist() == [True, False, True, True, False]
    for name in GOOD[:3]:
        own = jg.rolling(panel[name].dropna(), ZERO_MEAN, **options)
        pd.testing.assert_frame_equal(result[name].forecasts, own.forecasts, rtol=1e-5)
    jg.save(result, tmp_path / "rolled")
    assert jg.load(tmp_path / "rolled")["late"].to_dict() == result["late"].to_dict()
    assert "nan" in jg.rolling(panel, ZERO_MEAN, **options).status["holidays"]
    with pytest.raises(jg.InputError, match="leaves none of the 500"):
        jg.rolling(panel, window=600)


@pytest.mark.slow
def test_selection_and_diagnostics_are_each_series_own(panel, fits, tmp_path):
    ranked = jg.select(fits, [jg.Model(), ZERO_MEAN], criterion="aic")
    options = {"replicates": 19, "checkpoint": tmp_path / "kept"}
    checks = [jg.diagnose(fits, **options), jg.diagnose(fits, **options)]
    for name in GOOD:
        own = jg.select(panel[name].dropna(), [jg.Model(), ZERO_MEAN], criterion="aic")
        pd.testing.assert_frame_equal(ranked.to_frame().loc[name].reset_index(drop=True), own.table)
        assert ranked.best[name] == ranked[name].best.model == own.best.model
        alone = jg.diagnose(fits[name], replicates=19)
        assert [repr(x[name]) for x in checks] == [repr(alone)] * 2
        pd.testing.assert_frame_equal(checks[0].to_frame().loc[name].rename_axis(None), alone.tests)
    assert ranked.best["flat"] is None
    for result in (ranked, checks[0]):
        jg.save(result, tmp_path / "saved")
        assert repr(jg.load(tmp_path / "saved")) == repr(result)
        assert "could not be printed" not in repr(result)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_regressors_bands_and_simulation(panel):
    outside = pd.DataFrame({"x": np.random.default_rng(0).exponential(size=500)}, panel.index)
    model = jg.Model(jg.GJR(), mean=jg.ARMA(1), dist="t", variance_regressors=["x"])
    fits = jg.fit_many(panel[["whole", "flat", "late"]], model, regressors=outside)
    assert_members_match(fits, GOOD[:2], ("opg", "hac"))
    options = {"regressors": {"x": [1.0]}, "uncertainty": "delta"}
    own = jg.value_at_risk(fits["late"], **options)
    assert_allclose(
        jg.value_at_risk(fits, **options)["late"],
        [own.var, *own.var_interval, own.es, *own.es_interval],
    )
    assert_allclose(
        jg.forecast(fits, **options)["late"],
        jg.forecast(fits["late"], **options).to_frame().iloc[:, :5],
    )
    rolled = [jg.rolling(x, window=300, step=50) for x in (fits, fits["late"])]
    assert_allclose(rolled[0]["late"].forecasts["var"], rolled[1].forecasts["var"], rtol=1e-4)
    fits = jg.fit_many(panel, jg.Model(jg.EGARCH(), dist="t"))
    for method in ("simulation", "pareto"):
        own = jg.value_at_risk(fits["late"], horizon=3, method=method)
        assert jg.value_at_risk(fits, horizon=3, method=method).es["late"] == pytest.approx(own.es)
    assert_allclose(jg.forecast(fits, 3).variance["late"], jg.forecast(fits["late"], 3).variance)


@pytest.mark.slow
def test_the_commands_take_all(panel, fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel.to_csv("panel.csv")

    def document(words):
        return json.loads(call(f"{words} panel.csv --all --kind returns --mean zero --json").stdout)

    rows = document("forecast --horizon 1 --csv ahead.csv")["value_at_risk"][0]["rows"]
    assert (
        rows[0]["var_lower"]
        < rows[0]["var"]
        == pytest.approx(jg.value_at_risk(fits).var["whole"], 1e-4)
    )
    assert pd.read_csv("ahead.csv")["var"][0] == pytest.approx(rows[0]["var"])
    assert list(document("rolling --window 200 --step 100")["backtests"]) == GOOD[:3]
    assert {"std_errors", "diagnostics"} <= set(document("fit --diagnose"))
