from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dcc_reference import PANEL, WEIGHTS, drawn, fitted
from reference import assert_rate

import jaxgarch as jg
from jaxgarch.diagnostics.constant_correlation import _marks
from jaxgarch.engine.context import running
from jaxgarch.inference.bootstrap import of_panel
from jaxgarch.inference.bootstrap.of_panel import parameter_ends
from jaxgarch.multivariate.result import filter_of
from jaxgarch.multivariate.simulation import PathSampler, residual_pool
from jaxgarch.risk.contributions import bias_notes


@pytest.mark.slow
def test_a_replicate_is_the_fit_of_a_panel_rebuilt_from_whole_rows():
    fit = fitted()
    work = filter_of(fit)
    with running():
        plan = PathSampler(work, 0, 1500, None, residual_pool(work, 1500), 0)
        panel = plan.paths(plan.noise([7]), 32)[0][0].T
    # Under the fit's own parameters and start, each day's noise is one row of the pool.
    mu, omega, alpha, beta = fit.margins.params.to_numpy().T
    (a, b), target = fit.params, fit.target.to_numpy()
    q, variance = target, fit.volatility.to_numpy()[0] ** 2
    for shock in panel[:50] - mu:
        z = shock / np.sqrt(variance)
        noise = np.linalg.solve(np.linalg.cholesky(q), z * np.sqrt(q.diagonal()))
        assert np.abs(plan.pool.returns - noise).max(axis=1).min() < 1e-8
        variance = omega + alpha * shock**2 + beta * variance
        q = (1 - a - b) * target + a * np.outer(z, z) + b * q
    np.testing.assert_allclose(
        jg.bootstrap(fit, replicates=39).params.iloc[7], jg.fit_dcc(panel).params, atol=1e-5
    )


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_spread_is_that_of_fresh_panels():
    fresh = pd.DataFrame(
        [jg.fit_dcc(drawn(0.025, 0.955, nu=7, seed=s).returns).params for s in range(40)]
    )
    ratios = jg.bootstrap(fitted(), replicates=39).std_errors() / fresh.std()
    # Each of the two deviations has an error of about 12%.
    assert ((ratios > 0.55) & (ratios < 1.6)).all()


@pytest.mark.slow
def test_every_way_to_an_interval_agrees(tmp_path, monkeypatch):
    fit, how = fitted(), {"replicates": 39, "seed": 3}
    table = jg.intervals(fit, weights=WEIGHTS, level=0.9, **how).to_frame()
    assert list(table.index) == ["a", "b", "volatility", "var", "es"]
    assert set(table.guarantee) == {"approximate"}
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    with ThreadPoolExecutor(2) as pool:
        refits = jg.bootstrap(
            fit, **how, executor=pool, chunk_size=20, checkpoint=tmp_path / "kept"
        )
    ends = table[["lower", "upper"]]
    np.testing.assert_allclose(refits.intervals(0.9)[["lower", "upper"]], ends[:2], rtol=1e-6)

    monkeypatch.setattr(of_panel, "refit", None)
    resumed = jg.bootstrap(fit, **how, checkpoint=tmp_path / "kept")
    jg.save(fit, tmp_path / "fit")
    jg.save(resumed, tmp_path / "refits")
    risk = jg.value_at_risk(
        jg.load(tmp_path / "fit"),
        weights=WEIGHTS,
        uncertainty=jg.load(tmp_path / "refits"),
        level=0.9,
    )
    np.testing.assert_allclose([risk.var_interval, risk.es_interval], ends[3:], rtol=1e-6)
    with pytest.raises(jg.InputError, match="another fit"):
        jg.value_at_risk(fitted("ccc"), uncertainty=refits)


def test_constant_correlations_still_get_their_risk_intervals():
    assert list(jg.intervals(fitted("ccc"), replicates=39).to_frame().index) == [
        "volatility",
        "var",
        "es",
    ]
    assert "39 replicates, 0 failed" in repr(jg.bootstrap(fitted("ccc"), replicates=39))


@pytest.mark.slow
def test_a_biased_estimator_is_covered_where_percentiles_miss():
    random, truth, hits = np.random.default_rng(0), 0.96, []
    for _ in range(400):
        estimate = -np.log1p(-truth) - 0.4 + 0.1 * random.normal()
        draws = estimate - 0.4 + 0.1 * random.normal(size=199)
        b, draws = -np.expm1(-estimate), pd.DataFrame({"b": -np.expm1(-draws)})
        lower, upper, _ = parameter_ends(pd.Series({"b": b}), draws, 0.9).loc["b"]
        hits.append(lower <= truth <= upper)
        assert draws.b.quantile(0.95) < truth
    # The lower end is moved to the estimate, so only the upper one misses.
    assert_rate(np.mean(hits), 0.95, 400)


def test_an_interval_that_ends_at_its_estimate_says_why():
    estimate, spread = pd.Series({"a": 0.02, "b": 0.96}), np.linspace(-0.002, 0.002, 99)
    draws = pd.DataFrame({"a": 0.02 + spread, "b": 0.95 + spread})
    (note,) = bias_notes(parameter_ends(estimate, draws, 0.9).assign(estimate=estimate))
    assert "put b too low" in note


def test_b_is_unbounded_if_a_may_be_zero():
    draws = pd.DataFrame({"a": np.r_[np.zeros(20), np.full(79, 0.004)], "b": 0.8})
    table = parameter_ends(pd.Series({"a": 0.01, "b": 0.8}), draws, 0.9)
    assert table.lower.tolist() == [0, 0]
    assert table.upper["b"] == 1


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (jg.intervals, {"replicates": 20}, "at least replicates=39"),
        (jg.intervals, {"level": 95}, "Write 95% as 0.95"),
        (jg.value_at_risk, {"uncertainty": "delta"}, "must be 'bootstrap'"),
        (jg.forecast, {"uncertainty": "delta"}, "uncertainty is for one series only"),
        (jg.intervals, {"m": 100}, "m is for one series only"),
        (jg.bootstrap, {"method": "weighted"}, "method is for one series only"),
        (jg.simulate, {"n": 3, "burn": 0}, "burn is for a Model only"),
        (jg.rolling, {"window": 750, "regressors": {}}, "holds its own"),
        (jg.rolling, {"window": 750, "model": jg.Model(jg.Realized("rv"))}, "no column rv"),
        (
            jg.simulate_ahead,
            {"horizon": 2, "origin": "2019-01-29", "method": "historical"},
            "later one",
        ),
        (jg.value_at_risk, {"horizon": 3, "paths": "a"}, "whole number"),
        (jg.scope, {}, "fit.margins"),
        (jg.fit_many, {}, "margins"),
        (jg.bootstrap, {"replicates": 10**8}, "past the limit"),
        (jg.constant_correlation_test, {"m": 10**6}, "past the limit"),
        (jg.diagnose, {}, "fit.margins"),
    ],
)
def test_bad_requests(call, options, message):
    with pytest.raises(jg.InputError, match=message):
        call(fitted(), **options)


def p_values(count, a, b):
    fits = (jg.fit_dcc(drawn(a, b, nu=5, seed=s).returns, correlation="ccc") for s in range(count))
    return np.array(
        [jg.constant_correlation_test(x, m=20, seed=s).p_value for s, x in enumerate(fits)]
    )


@pytest.mark.slow
def test_the_test_of_constant_correlation_has_its_size_and_power():
    null = p_values(60, 0, 0)
    for size in (0.1, 0.25):
        assert_rate(np.mean(null <= size), size, 60)
    assert (p_values(5, 0.015, 0.96) == 0.05).all()


def test_shuffling_rows_only_shuffles_the_marks():
    """This is what makes the orders exchangeable."""
    z, order = (
        np.random.default_rng(0).standard_t(4, (300, 30)),
        np.random.default_rng(1).permutation(300),
    )
    np.testing.assert_allclose(_marks(z[order]), _marks(z)[order], atol=1e-12)
    assert jg.constant_correlation_test(jg.fit_dcc(PANEL, correlation="ccc"), m=100).p_value == 0.01
