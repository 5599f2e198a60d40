"""What docs/migrating.md says of rugarch, against values that rugarch 1.5-6 gave on DEM/GBP."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import jaxgarch as jg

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
def rugarch(data_folder):
    return json.loads((data_folder / "references.json").read_text())["univariate"]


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
    p = normal["params"]
    first = np.mean((dem2gbp - p["mu"]) ** 2)
    start = jg.Model(init=(first - p["omega"]) / (p["alpha1"] + p["beta1"]))
    assert jg.evaluate(dem2gbp, start, p).loglik == pytest.approx(normal["loglik"], abs=1e-6)
    capped = jg.fit(dem2gbp, jg.Model(dist="t", max_persistence=0.999))
    assert dict(capped.params) == pytest.approx(converted("", t["params"]), rel=0.01, abs=1e-4)
    np.testing.assert_allclose(
        jg.fit(dem2gbp).std_errors("hessian"), normal["se_hessian"], rtol=0.01
    )
