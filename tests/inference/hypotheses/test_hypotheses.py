import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import call
from reference import B_PARAMS, ZERO_MEAN, assert_rate, exhaustive, garch_variances, metric
from scipy import optimize, stats

import jaxgarch as jg
from jaxgarch.inference.hypotheses.nesting import restriction_of

ARCH = jg.Model(jg.GARCH(1, 0), mean="zero")
POINT = {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}


def terms(y, omega, alpha, beta):
    h = garch_variances(y, omega, [alpha], [beta], *[np.mean(y * y)] * 2)
    return stats.norm.logpdf(y, scale=np.sqrt(h))


def maximum(loglik, start):
    options = {"xatol": 1e-6, "fatol": 1e-8}
    return -optimize.minimize(
        lambda x: -loglik(*np.abs(x)), start, method="Nelder-Mead", options=options
    ).fun


def test_a_point_null_has_the_likelihood_ratio_and_can_be_saved(b, b_fit, tmp_path):
    test = jg.restriction_test(b_fit, B_PARAMS, replicates=19)
    assert test.statistic == pytest.approx(2 * (b_fit.loglik - terms(b, *B_PARAMS.values()).sum()))
    assert test.p_asymptotic == pytest.approx(stats.chi2(3).sf(test.statistic))
    assert jg.restriction_test(b_fit, {**POINT, "beta1": 0.3}, replicates=19).p_value == 0.05
    jg.save(test, tmp_path / "test")
    assert repr(jg.load(tmp_path / "test")) == repr(test) and "chi-square" in repr(test)


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [1, exhaustive(0.6)])
def test_a_fit_at_a_persistence_is_scipys_maximum(b, persistence):
    y = b[:400]
    fit = jg.fit(y, ZERO_MEAN)
    test = jg.restriction_test(fit, {"persistence": persistence}, replicates=19)
    best = maximum(lambda omega, a: terms(y, omega, a, persistence - a).sum(), [0.05, 0.1])
    assert test.statistic == pytest.approx(2 * (fit.loglik - best), abs=2e-3)
    assert test.params.null[["alpha1", "beta1"]].sum() == pytest.approx(persistence, abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        exhaustive(jg.Model(jg.GJR(), dist="skewt")),
        exhaustive(jg.Model(jg.EGARCH(1, 2))),
        exhaustive(jg.Model(jg.NAGARCH())),
        exhaustive(jg.Model(jg.HARCH())),
        exhaustive(jg.Model(jg.Component())),
        exhaustive(jg.Model(variance_targeting=True)),
    ],
    ids=str,
)
def test_every_family_keeps_its_own_persistence_at_no_cost(model):
    fit = jg.fit(jg.example_returns(start="2011", end="2014-06"), model)
    assert jg.restriction_test(fit, {"persistence": fit.persistence}, replicates=1).statistic < 5e-3
    test = jg.restriction_test(fit, {"persistence": 0.7}, replicates=1)
    held = jg.evaluate(fit, test.params.null)
    assert held.persistence == pytest.approx(0.7)
    assert test.statistic == pytest.approx(2 * (fit.loglik - held.loglik), abs=1e-3)


@pytest.mark.parametrize(
    ("model", "null", "expected"),
    [
        (jg.Model(), ZERO_MEAN, "mu = 0"),
        (jg.Model(dist="t"), jg.Model(), "nu = inf"),
        exhaustive(jg.Model(dist="ged"), jg.Model(dist="laplace"), "nu = 1"),
        exhaustive(jg.Model(dist="sstd"), jg.Model(dist="t"), "skew = 1"),
        exhaustive(jg.Model(jg.APARCH()), jg.Model(), "gamma1 = 0, delta = 2"),
        exhaustive(jg.Model(), jg.Model(jg.EWMA()), "omega = 0, persistence = 1"),
        exhaustive(jg.Model(mean=jg.ARMA(1, regressors=["x"])), jg.Model(), "ar1 = 0, mean_x = 0"),
    ],
)
def test_a_nested_model_is_known_by_its_values(model, null, expected):
    assert str(restriction_of(model, null)) == expected


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ({"alpha1": -0.1}, {}, "outside the parameter space: alpha1 must be at least 0"),
        ({"beta1": 1.5}, {}, "outside the parameter space.*persistence"),
        ({"persistence": 1.1}, {}, "outside the parameter space: persistence"),
        ({"gamma1": 0}, {}, "'gamma1', which is no parameter"),
        ({"beta1": "high"}, {}, "not one number"),
        ({}, {}, "restricts nothing"),
        (0.5, {}, "null must map"),
        (jg.Model(), {}, "not nested.*estimates mu"),
        (jg.Model(jg.GARCH(1, 0), mean="zero", init=1.0), {}, "not nested.*init"),
        (jg.Model(jg.GARCH(1, 0), mean="zero", dist="laplace"), {}, "not nested.*no normal"),
        (ARCH, {"method": "wald"}, "method must be one of"),
    ],
)
def test_a_bad_null_is_named(b_fit, null, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.restriction_test(b_fit, null, **options)


@pytest.mark.slow
def test_the_largest_p_values_are_no_smaller_than_those_of_a_grid(b):
    y = b[:500]
    fit, null = jg.fit(y, ZERO_MEAN), {"beta1": 0.6}
    test = jg.restriction_test(fit, null, method="scope", replicates=99)
    grid = {"alpha1": np.geomspace(0.01, 0.39, 200), "beta1": [0.6], "omega": [0.1]}
    ranks = jg.scope(fit, grid=grid, statistic="robust").ranks
    assert test.guarantee == "conservative"
    assert test.p_value == pytest.approx((101 - ranks.min()) / 100, abs=0.03)
    test = jg.restriction_test(fit, null, method="lr", replicates=99)
    at_estimate = jg.lr_test(fit, test.params.null, replicates=99).p_value
    assert at_estimate <= test.p_value <= at_estimate + 0.1
    # Permutations alone would let any persistence pass, by scaling the variance.
    test = jg.restriction_test(
        jg.fit(b, ZERO_MEAN), {"persistence": 0.3}, method="scope", replicates=99
    )
    assert (test.p_value, test.guarantee) == (0.02, "approximate")


@pytest.mark.slow
def test_the_bootstrap_holds_its_size_where_chi_square_fails():
    method = {"name": "restriction_test", "null": POINT, "replicates": 19, "label": "ours"}
    noise = {"dist": "t", "nu": 5}
    table = jg.study(ZERO_MEAN, POINT, noise=noise, n=300, trials=300, level=0.95, methods=method)
    assert_rate(metric(table, "rejection", "ours"), 0.05, 300)
    assert metric(table, "rejection", "ours chi-square") > 0.2


@pytest.mark.slow
def test_a_break_is_found_with_scipys_statistic(b, tmp_path):
    y = pd.Series(np.r_[b[:250], 3 * b[250:400]], pd.bdate_range("2020", periods=400))
    fit, monday = jg.fit(y, ZERO_MEAN), y.index[248]
    test = jg.break_test(fit, str((monday - pd.Timedelta(days=1)).date()), replicates=39)
    sides = [
        maximum(lambda *p, rows=rows: terms(y.to_numpy(), *p)[rows].sum(), test.params[side])
        for side, rows in (("before", slice(248)), ("after", slice(248, None)))
    ]
    assert test.at == monday and test.p_value <= 0.05
    assert test.statistic == pytest.approx(2 * (sum(sides) - fit.loglik), abs=1e-2)
    searched = jg.break_test(fit, replicates=19, checkpoint=tmp_path / "kept")
    assert abs(y.index.get_loc(searched.at) - 250) < 10
    assert jg.break_test(fit, replicates=19, chunk_size=3).to_dict() == searched.to_dict()
    jg.save(searched, tmp_path / "test")
    assert jg.load(tmp_path / "test").at == searched.at


@pytest.mark.parametrize(
    ("at", "message"),
    [(2000, "outside the sample"), ("2020-01-01", "outside the sample"), (5, "leaves 5 returns")],
)
def test_a_bad_date_is_named(b_fit, at, message):
    with pytest.raises(jg.InputError, match=message):
        jg.break_test(b_fit, at)


@pytest.mark.parametrize(("p_value", "verdict"), [(0.05, "is rejected"), (0.06, "is not rejected")])
def test_a_result_leads_with_its_verdict(b_fit, p_value, verdict):
    test = replace(jg.restriction_test(b_fit, {"beta1": 0.8}, replicates=19), p_value=p_value)
    assert repr(test).startswith(f"The hypothesis of beta1 = 0.8 {verdict} at 5%")


def test_the_commands(prices):
    test = json.loads(
        call("restriction prices.csv --nested mean=zero --replicates 19 --json").stdout
    )
    assert (test["null"], test["df"]) == ("mu = 0", 1)
    assert "one of --null and --nested" in call("restriction prices.csv", status=2).stderr
    assert "--at 2030-01-01 is outside" in call("break prices.csv --at 2030-01-01", status=2).stderr


@pytest.mark.slow
def test_an_lr_grid_leaves_out_its_explosive_corner(b_fit):
    grid = {"alpha1": [0.05, 0.15], "beta1": [0.8, 0.9]}
    region = jg.lr_region(b_fit, grid=grid, method="asymptotic")
    assert len(region.points) == 3 and "points_left_out" in [x.code for x in region.notes]
