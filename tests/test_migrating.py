"""What the manual says of rugarch, against values that rugarch 1.5-6 gave on DEM/GBP."""

import math

import numpy as np
import pandas as pd
import pytest
from reference import exhaustive
from scipy import stats

import jaxgarch as jg

pytestmark = pytest.mark.slow

MODELS = {
    "sGARCH_norm": jg.Model(),
    "sGARCH_std": jg.Model(dist="t"),
    "gjrGARCH": jg.Model(jg.GJR()),
    "eGARCH": jg.Model(jg.EGARCH()),
    "eGARCH_std": jg.Model(jg.EGARCH(), dist="t"),
    "apARCH": jg.Model(jg.APARCH()),
    "TGARCH": jg.Model(jg.APARCH(power=1)),
}


@pytest.fixture(scope="module")
def rugarch(references):
    return references["univariate"]


def converted(key, theirs):
    p = {{"shape": "nu", "eta11": "gamma1"}.get(name, name): x for name, x in theirs.items()}
    if key.startswith("eGARCH"):
        p["alpha1"], p["gamma1"] = p["gamma1"], p["alpha1"]
    if key == "eGARCH_std":
        mean_size = stats.t(p["nu"]).expect(abs) * math.sqrt(1 - 2 / p["nu"])
        p["omega"] += p["alpha1"] * (math.sqrt(2 / math.pi) - mean_size)
    return p


@pytest.mark.filterwarnings("ignore:Under t innovations")
@pytest.mark.parametrize("key", MODELS)
def test_converted_parameters_give_its_volatility(rugarch, dem2gbp, key):
    theirs = rugarch[key]
    fit = jg.evaluate(dem2gbp, MODELS[key], converted(key, theirs["params"]))
    # rugarch rounds off TGARCH's kink.
    tolerance = 1e-4 if key == "TGARCH" else 1e-7
    np.testing.assert_allclose(fit.volatility[-3:], theirs["sigma_last3"], rtol=tolerance)
    ratios = jg.forecast(fit, 10).volatility.to_numpy() / theirs["sigma_forecast"]
    assert ratios[0] == pytest.approx(1, abs=tolerance)
    if key.startswith(("sGARCH", "gjr")):
        np.testing.assert_allclose(ratios, 1, rtol=1e-7)
    else:
        assert ratios[-1] > 1.005


def test_its_presample_and_its_cap_explain_the_rest(rugarch, dem2gbp):
    normal, t = rugarch["sGARCH_norm"], rugarch["sGARCH_std"]
    for key in MODELS.keys() - {"TGARCH"}:
        model = jg.Model(MODELS[key].variance, dist=MODELS[key].dist, init="rugarch")
        found = jg.evaluate(dem2gbp, model, converted(key, rugarch[key]["params"]))
        assert found.loglik == pytest.approx(rugarch[key]["loglik"], abs=1e-6), key
    capped = jg.fit(dem2gbp, jg.Model(dist="t", max_persistence=0.999))
    assert dict(capped.params) == pytest.approx(converted("", t["params"]), rel=0.01, abs=1e-4)
    np.testing.assert_allclose(
        jg.fit(dem2gbp).std_errors("hessian"), normal["se_hessian"], rtol=0.01
    )


def with_law(law):
    return jg.Model(dist=law, init="rugarch", max_persistence=0.999)


FURTHER = {
    "arch_FIGARCH": (jg.Model(jg.FIGARCH(), init="backcast"), {"phi": "phi1", "beta": "beta1"}),
    "csGARCH": (jg.Model(jg.Component(), init="rugarch"), {"eta11": "rho", "eta21": "phi"}),
    "NAGARCH": (jg.Model(jg.NAGARCH(), init="rugarch"), {"eta21": "gamma1"}),
    "realGARCH": (
        jg.Model(jg.Realized("SPY_RK"), mean="zero", init="rugarch"),
        {"eta11": "tau1", "eta21": "tau2", "delta": "phi", "lambda": "sigma_u"},
    ),
    **{f"sGARCH_{law}": (with_law(law), {"shape": "nu"}) for law in ("sstd", "sged")},
    **{f"sGARCH_{law}": (with_law(law), {}) for law in ("jsu", "nig")},
}


@pytest.mark.parametrize("key", [exhaustive(x) if x.startswith("sGARCH") else x for x in FURTHER])
def test_the_further_models_give_its_likelihood_and_fit_as_well(rugarch, dem2gbp, data_folder, key):
    (model, names), theirs = FURTHER[key], rugarch[key]
    returns, columns = dem2gbp, None
    if key == "realGARCH":
        columns = 100 * pd.read_csv(data_folder / "spyreal.csv", index_col=0, parse_dates=True)
        returns = columns.SPY_OC
    point = {names.get(name, name): x for name, x in theirs["params"].items()}
    given = jg.evaluate(returns, model, point, regressors=columns)
    assert given.loglik == pytest.approx(theirs["loglik"], abs=1e-6)
    # Its own forecasts are wrong for the component model and for Realized GARCH.
    right = theirs["check"].get("sigma_forecast_correct") or theirs["check"].get(
        "sigma_forecast_rms"
    )
    ahead = jg.forecast(given, 10).volatility
    np.testing.assert_allclose(ahead, right or theirs["sigma_forecast"], rtol=1e-6)
    fit = jg.fit(returns, model, regressors=columns)
    assert fit.converged
    assert 0 <= fit.loglik - theirs["loglik"] + 1e-7 < 1e-3


@pytest.mark.exhaustive
def test_figarch_takes_any_point_with_no_negative_weight(rugarch, dem2gbp):
    model, names = FURTHER["arch_FIGARCH"]
    best = rugarch["arch_FIGARCH"]["check"]["best_with_only_nonnegative_weights"]
    point = {names.get(name, name): x for name, x in best["params"].items()}
    assert jg.evaluate(dem2gbp, model, point).loglik == pytest.approx(best["loglik"], abs=1e-6)
    wide = jg.fit(dem2gbp, jg.Model(jg.FIGARCH(limits="weights"), init="backcast"))
    assert wide.loglik == pytest.approx(best["loglik"], abs=1e-5)
    with pytest.raises(jg.InputError, match="negative weight, so the variance can turn negative"):
        jg.evaluate(dem2gbp, model, {**point, "beta1": 0.5})


def test_its_diagnostics(rugarch, references, dem2gbp):
    theirs = references["tests"]
    fit = jg.evaluate(dem2gbp, jg.Model(init="rugarch"), rugarch["sGARCH_norm"]["params"])
    tests = jg.diagnose(fit, replicates=0).tests
    signs = tests.loc["sign_bias":"joint_sign_bias"]
    np.testing.assert_allclose(signs.statistic, theirs["signbias"]["statistic"], rtol=1e-9)
    np.testing.assert_allclose(signs.p_value, theirs["signbias"]["pvalue"], rtol=1e-9)
    nyblom = [theirs["nyblom"]["joint"], *theirs["nyblom"]["individual"]]
    np.testing.assert_allclose(tests.statistic["nyblom":], nyblom, atol=1e-7)
    second = jg.diagnose(fit, replicates=0, berkowitz_lags=2).tests.loc["berkowitz"]
    rows = (tests.loc["berkowitz"], second, tests.loc["berkowitz_tail"])
    for row, key in zip(rows, ("lags1", "lags2", "tail_5pct"), strict=True):
        expected = [theirs[f"berkowitz_{key}"][name] for name in ("LR", "LRp")]
        np.testing.assert_allclose(row[["statistic", "p_value"]], expected, atol=1e-6)
