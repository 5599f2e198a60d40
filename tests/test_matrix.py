"""Every method on every family and law beyond the classical ones.

Compiling takes nearly all the time, so each family is paired with one law.
"""

import html
import json
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from commands import call
from reference import exhaustive
from scipy import stats

import jaxgarch as jg
from jaxgarch import core
from jaxgarch.report.page import _in_words

N = 600


class Case(NamedTuple):
    model: jg.Model
    truth: list[float]
    flags: str


CASES = {
    "figarch-sstd": Case(
        jg.Model(jg.FIGARCH(30), mean="zero", dist="sstd"),
        [0.1, 0.15, 0.5, 0.4, 8, 0.9],
        "--family figarch --truncation 30 --dist sstd",
    ),
    "component-jsu": Case(
        jg.Model(jg.Component(), mean="zero", dist="jsu"),
        [0.04, 0.2, 0.4, 0.96, 0.08, 2.2, -0.3],
        "--family component --dist jsu",
    ),
    "nagarch-sged": Case(
        jg.Model(jg.NAGARCH(), mean="zero", dist="sged"),
        [0.1, 0.15, 0.7, 0.65, 1.6, 0.9],
        "--family nagarch --dist sged",
    ),
    "harch-nig": Case(
        jg.Model(jg.HARCH((1, 8)), mean="zero", dist="nig"),
        [0.3, 0.2, 0.5, 3, -0.2],
        "--family harch --lags 1,8 --dist nig",
    ),
    "realized-normal": Case(
        jg.Model(jg.Realized("rv"), mean="zero"),
        [0.06, 0.4, 0.5, -0.2, 1.0, -0.06, 0.07, 0.4],
        "--family realized --measure rv",
    ),
}
pytestmark = pytest.mark.slow
# Each method compiles the model anew. A realized measure changes it the most.
each_case = pytest.mark.parametrize(
    "name", [x if x == "realized-normal" else exhaustive(x) for x in CASES]
)


def has_measure(name):
    return name.startswith("realized")


@cache
def drawn(name):
    """Three simulated series, and their measures or None."""
    model, truth, _ = CASES[name]
    found = jg.simulate(model, truth, N, paths=3, seed=5, with_measure=has_measure(name))
    return tuple(found) if has_measure(name) else (found, None)


def problem(name, rows=slice(None)):
    returns, measures = drawn(name)
    columns = None if measures is None else {"rv": measures[rows, 0]}
    return returns[rows, 0], CASES[name].model, {"regressors": columns}


@cache
def fitted(name):
    returns, model, outside = problem(name)
    return jg.fit(returns, model, **outside)


@each_case
def test_fit(name):
    (returns, model, outside), fit, truth = problem(name), fitted(name), CASES[name].truth
    ratio = 2 * (fit.loglik - jg.evaluate(returns, model, truth, **outside).loglik)
    assert fit.converged
    assert 0 < ratio < 3 * len(truth)
    assert "could not be printed" not in repr(fit)


@each_case
def test_fit_many(name):
    returns, measures = drawn(name)
    columns = None if measures is None else {"rv": measures}
    fits = jg.fit_many(returns, CASES[name].model, regressors=columns)
    assert fits.converged.all()
    assert fits.loglik.nunique() == 3
    assert fits.loglik[0] == pytest.approx(fitted(name).loglik, abs=1e-5)
    np.testing.assert_allclose(fits[0].variance, fitted(name).variance, rtol=1e-3)


@each_case
def test_forecasts_and_value_at_risk(name):
    fit, paths = fitted(name), 20_000
    ahead = jg.simulate_ahead(fit, 10, paths=paths)
    returns, variances = np.asarray(ahead.returns), np.asarray(ahead.variance)
    errors = variances.std(axis=1) / np.sqrt(paths)
    assert (abs(jg.forecast(fit, 10).variance - variances.mean(axis=1)) < 4 * errors + 1e-12).all()
    risk = jg.value_at_risk(fit, tail=0.05)
    beyond = -returns[0, returns[0] < -risk.var]
    assert abs(len(beyond) - 0.05 * paths) < 4 * np.sqrt(0.05 * paths)
    assert abs(beyond.mean() - risk.es) < 4 * beyond.std() / np.sqrt(len(beyond))


@each_case
def test_rolling(name):
    returns, model, outside = problem(name)
    first = jg.rolling(returns, model, window=500, step=50, **outside).forecasts.iloc[0]
    returns, model, outside = problem(name, slice(500))
    risk = jg.value_at_risk(jg.fit(returns, model, **outside))
    assert (first["var"], first["es"]) == pytest.approx((risk.var, risk.es), rel=1e-3)


@each_case
@pytest.mark.parametrize("method", ["residual", "parametric"])
def test_bootstrap(name, method):
    fit = fitted(name)
    refits = jg.bootstrap(fit, method=method, replicates=39)
    assert refits.failed <= 1
    low, high = refits.params.quantile([0.02, 0.98]).to_numpy()
    assert ((low <= fit.params + 1e-4) & (fit.params - 1e-4 <= high) & (low < high)).all()


def wrong_point(name):
    """The truth with the variance's memory taken away."""
    model, truth, _ = CASES[name]
    slowed = {"d": 0.02, "beta1": 0.1, "alpha1": 0.01, "alpha2": 0.01, "phi1": 0.1, "rho": 0.2}
    slowed |= {"phi": 0.0} if name.startswith("component") else {}
    return [slowed.get(x, value) for x, value in zip(model.names, truth, strict=True)]


@each_case
def test_lr_test(name):
    returns, model, outside = problem(name)
    near, far = (fitted(name).params, wrong_point(name))
    assert jg.lr_test(returns, model, near, replicates=19, **outside).p_value == 1
    assert jg.lr_test(returns, model, far, replicates=19, **outside).p_value == 1 / 20


@each_case
def test_scope(name):
    returns, model, outside = problem(name)
    points = [CASES[name].truth, wrong_point(name)]
    region = jg.scope(returns, model, points=points, level=0.99, statistic="robust", **outside)
    assert list(region.inside) == [True, False]
    assert region.guarantee == ("approximate" if has_measure(name) else "exact")


@each_case
def test_intervals(name):
    model, truth, _ = CASES[name]
    table = jg.intervals(fitted(name), m=100).to_frame()
    assert table[["lower", "upper"]].notna().all(axis=None)
    rows = table.loc[list(model.names)]
    assert ((rows.lower <= truth) & (truth <= rows.upper)).sum() >= len(truth) - 1
    lower, estimate, upper = table.loc["volatility", ["lower", "estimate", "upper"]]
    assert estimate / 2 < lower < estimate < upper < 2 * estimate


@each_case
@pytest.mark.usefixtures("x64")
def test_core(name):
    (returns, model, outside), fit = problem(name), fitted(name)
    point = fit.params.to_numpy()

    @jax.jit
    def program(returns):
        value, slopes = jax.value_and_grad(core.loglik, 1)(model, point, returns, **outside)
        ahead = core.forecast_variance(model, point, returns, 10, **outside)
        return core.fit(model, returns, **outside).loglik, value, slopes, ahead

    best, value, slopes, ahead = program(returns)
    np.testing.assert_allclose([best, value], fit.loglik, atol=1e-5)
    np.testing.assert_allclose(ahead, jg.forecast(fit, 10).variance)
    assert fit.at_bound or np.abs(slopes).max() < 0.01
    key = jax.random.fold_in(jax.random.key(5), 0)
    np.testing.assert_allclose(core.simulate(model, CASES[name].truth, key, N), returns, atol=1e-9)


@each_case
def test_storage(name, tmp_path):
    jg.save(fit := fitted(name), tmp_path / "fit.jg")
    loaded = jg.load(tmp_path / "fit.jg")
    assert loaded.model == fit.model
    assert loaded.to_dict() == fit.to_dict()


@pytest.mark.parametrize("name", [x if x == "realized-normal" else exhaustive(x) for x in CASES])
def test_the_command_line_and_the_report(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns, model, outside = problem(name)
    table = pd.DataFrame({"r": returns, **(outside["regressors"] or {})})
    table.set_axis(pd.bdate_range("2020", periods=N, name="date")).to_csv("series.csv")
    given = f"series.csv --column r --kind returns --mean zero {CASES[name].flags}"
    document = json.loads(call(f"fit {given} --json").stdout)
    assert document["params"] == pytest.approx(fitted(name).params.to_dict(), rel=1e-4, abs=1e-6)
    call(f"report {given} --m 100 --horizon 1")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert _in_words(model) in html.unescape(page)
    assert "is left out" not in page


@pytest.mark.exhaustive
def test_a_realized_models_lr_search_is_bounded():
    region = jg.lr_region(fitted("realized-normal"), resolution=64)
    tested = region.to_frame()
    assert tested.inside.any()
    assert tested.lr[tested.refits > 0].max() < 3 * stats.chi2.ppf(0.95, 8)
    # The budget is checked between rounds, and the last fill comes after it.
    assert 0 < tested.refits.sum() < 100 * 64
