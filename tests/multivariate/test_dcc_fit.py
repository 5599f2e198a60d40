from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from dcc_reference import (
    PANEL,
    WEIGHTS,
    W,
    assert_maximum,
    asymmetric_fit,
    drawn,
    fitted,
    loop_correlations,
    loop_loglik,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxgarch as jg
from benchmarks.panels import dcc_panel, factor_correlation
from jaxgarch.multivariate.estimation import search, second_stage
from jaxgarch.multivariate.estimation.search import BoxCoordinates
from jaxgarch.multivariate.estimation.targets import pairs_of, shrunk
from jaxgarch.multivariate.spec import DCCSpec


@pytest.mark.slow
@pytest.mark.parametrize("kind", [("ccc", "normal"), ("dcc", "normal"), ("adcc", "t")])
def test_the_fit_maximises_the_papers_likelihood(kind):
    fit = fitted(*kind)
    z, params = fit.residuals, fit.params.to_dict()
    assert fit.converged
    assert fit.method == "full"
    assert fit.loglik == pytest.approx(
        loop_loglik(z, **params) - np.log(fit.volatility).sum(axis=None), abs=1e-7
    )
    assert_maximum(lambda **p: loop_loglik(z, **p), params)
    np.testing.assert_allclose(z["bond"], jg.fit(PANEL["bond"]).residuals, atol=1e-4)


def test_the_example_is_recovered():
    params = fitted("adcc", "t").params
    assert list(params.index) == ["a", "b", "g", "nu"]
    # About three standard errors.
    assert (abs(params - [0.025, 0.955, 0, 7]) < [0.01, 0.02, 0.012, 1.8]).all()


@pytest.mark.slow
def test_asymmetry_is_found():
    params = jg.fit_dcc(drawn(0.01, 0.9, g=0.08).returns, correlation="adcc", dist="t").params
    assert (abs(params[["a", "b", "g"]] - [0.01, 0.9, 0.08]) < [0.015, 0.04, 0.04]).all()


def test_the_composite_fit_maximises_the_sum_over_pairs():
    fit = jg.fit_dcc(PANEL.iloc[:, :3], method="composite")
    pairs = [fit.residuals[list(pair)] for pair in combinations(fit.assets, 2)]
    assert_maximum(lambda **p: sum(loop_loglik(z, **p) for z in pairs), fit.params.to_dict())


@pytest.mark.slow
def test_a_likelihood_shared_among_threads_is_the_same(monkeypatch):
    whole = fitted()
    monkeypatch.setattr(second_stage, "_FEWEST_IN_PARTS", 3)
    np.testing.assert_allclose(jg.fit_dcc(PANEL, threads=3).params, whole.params, atol=1e-9)


def test_two_assets_and_fixed_values():
    fit = jg.fit_dcc(PANEL[["bank", "insurer"]], fixed={"b": 0.9})
    assert fit.params["b"] == 0.9
    assert_maximum(lambda a: loop_loglik(fit.residuals, a=a, b=0.9), {"a": fit.params["a"]})


def test_weak_dynamics_get_the_best_of_their_maxima():
    """On this panel, the best first start leads to a lower maximum."""
    fit = jg.fit_dcc(dcc_panel(2, 500, 0.02, 0.9, nu=5, seed=70).returns)
    grid = [(a, b) for a in (0.005, 0.015, 0.04, 0.1) for b in (0, 0.5, 0.8, 0.88, 0.95, 0.98)]
    best = max(loop_loglik(fit.residuals, a=a, b=b) for a, b in grid if a + b < 1)
    assert loop_loglik(fit.residuals, **fit.params) >= best


def test_constant_correlations_are_said_to_be():
    fit = jg.fit_dcc(drawn(0, 0).returns)
    assert fit.params.tolist() == [0, 0]
    assert "correlations are constant" in fit.notes[0]


def test_a_search_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROUNDS", 1)
    with pytest.warns(jg.JaxgarchWarning, match="did not converge"):
        fit = jg.fit_dcc(PANEL)
    assert fit.status == "iteration limit"
    assert "did not converge" in jg.value_at_risk(fit).notes[0]


def test_matrices_at_any_date():
    fit = asymmetric_fit()
    expected, date = loop_correlations(fit.residuals, **fit.params), PANEL.index[700]
    for at, row in ((date, 700), (f"{date:%Y-%m-%d}", 700), (0, 0), (-1, -2), (None, -1)):
        np.testing.assert_allclose(fit.correlation(at), expected[row], atol=1e-12)
    scale = fit.volatility.loc[date].to_numpy()
    np.testing.assert_allclose(fit.covariance(date), expected[700] * np.outer(scale, scale))
    assert list(fit.covariance(date).columns) == list(PANEL)
    paths = fit.correlations([("bond", "bank"), ("miner", "driller")])
    np.testing.assert_allclose(paths["bond", "bank"], expected[:-1, 2, 0], atol=1e-12)
    np.testing.assert_allclose(paths["miner", "driller"], expected[:-1, 1, 4], atol=1e-12)
    for wrong in ("2019-01-05", "2020", 1500, "soon"):
        with pytest.raises(jg.InputError, match="no period"):
            fit.correlation(wrong)


def test_betas_and_hedge_ratios():
    fit, date = fitted(), PANEL.index[900]
    h = fit.covariance(date)
    assert fit.hedge_ratio("bank", "insurer")[date] == pytest.approx(
        h.bank.insurer / h.insurer.insurer
    )
    np.testing.assert_allclose(fit.betas("insurer", date), h.insurer / h.insurer.insurer)
    np.testing.assert_allclose(fit.betas(WEIGHTS, date), h @ W / (W @ h @ W))


@pytest.mark.parametrize("long_only", [False, True])
def test_minimum_variance_weights_match_an_optimiser(long_only):
    fit = fitted()
    h = 1e5 * fit.covariance(950).to_numpy()
    best = optimize.minimize(
        lambda w: w @ h @ w,
        np.full(5, 0.2),
        bounds=[(0 if long_only else None, None)] * 5,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    )
    found = fit.min_variance_weights(950, long_only=long_only)
    np.testing.assert_allclose(found, best.x, atol=1e-6)
    assert (found.min() < 0) != long_only


def test_units_and_the_order_of_columns_change_nothing():
    other = jg.fit_dcc(PANEL.iloc[:, ::-1] * [1, 100, 1e4, 1e-3, 10])
    np.testing.assert_allclose(other.params, fitted().params, atol=2e-5)
    pd.testing.assert_frame_equal(
        other.correlation().iloc[::-1, ::-1], fitted().correlation(), atol=1e-4
    )


@pytest.mark.slow
def test_the_dow(data_folder, references):
    returns = pd.read_csv(data_folder / "dji30ret.csv", index_col=0, parse_dates=True)
    fit = jg.fit_dcc(returns)
    assert (fit.method, fit.status, fit.shrunk) == ("full", "converged", False)
    assert fit.params.to_numpy() == pytest.approx([0.0042, 0.9834], abs=1e-4)
    assert "MRK at 2004-09-30" in fit.notes[0]
    assert "switches to the composite" in fit.notes[-1]
    stored = references["multivariate"]["DCC_normal_30"]
    model = jg.Model(init="rugarch", max_persistence=0.999)
    theirs = jg.fit_dcc(100 * returns, model, convention="rmgarch")
    assert theirs.params.to_numpy() == pytest.approx(list(stored["params"].values()), abs=1e-5)
    # rmgarch's own margins move this by 0.02 when it does not rescale them.
    assert theirs.loglik == pytest.approx(stored["loglik"], abs=0.1)


@pytest.mark.slow
def test_two_hundred_assets():
    fit = jg.fit_dcc(dcc_panel(200, 1500, 0.02, 0.96).returns)
    assert (fit.method, fit.status, fit.shrunk) == ("composite", "converged", True)
    assert (abs(fit.params - [0.02, 0.96]) < [0.006, 0.01]).all()
    assert np.linalg.eigvalsh(fit.correlation()).min() > 0


def test_shrinkage_nearly_reaches_the_oracle():
    """The oracle keeps the sample's eigenvectors, and knows the true variance along each."""
    random = np.random.default_rng(0)
    truth = factor_correlation(100, random)
    sample = np.cov(random.multivariate_normal(np.zeros(100), truth, 200).T)
    vectors = np.linalg.eigh(sample)[1]
    oracle = vectors * np.diag(vectors.T @ truth @ vectors) @ vectors.T

    def loss(estimate):
        inverse = np.linalg.inv(estimate)
        return np.trace(inverse @ truth @ inverse) / np.trace(inverse) ** 2

    assert loss(shrunk(sample, 200)) < 1.05 * loss(oracle) < 0.7 * loss(sample)
    np.testing.assert_allclose(shrunk(sample, 200).diagonal(), sample.diagonal())
    np.testing.assert_allclose(shrunk(sample, 10**9), sample, atol=1e-5)


@given(st.integers(2, 40), st.integers(0, 99))
def test_pairs_are_distinct_even_and_blind_to_order(size, seed):
    random = np.random.default_rng(seed)
    target, order = factor_correlation(size, random), random.permutation(size)
    pairs = pairs_of(target)
    distinct = set(map(frozenset, pairs.T.tolist()))
    assert len(distinct) == pairs.shape[1] == min(4 * size, size * (size - 1) // 2)
    assert np.ptp(np.bincount(pairs.ravel())) == 0
    assert set(map(frozenset, order[pairs_of(target[np.ix_(order, order)])].T.tolist())) == distinct


@given(st.integers(0, 999), st.sampled_from([(), (("b", 0.5),), (("a", 0.1), ("nu", 5.0))]))
def test_the_box_holds_only_stationary_points(seed, fixed):
    random, rows = np.random.default_rng(seed), np.zeros(1, int)
    kappa = random.uniform(0.3, 2, 1)
    space = BoxCoordinates(
        DCCSpec(jg.Model(), "adcc", "t", "full", False, "jaxgarch", fixed), kappa
    )
    x, gradient = random.uniform(0.01, 0.45, (1, len(space.names))), random.normal(size=(1, 4))
    a, b, g, nu = space.points(rows, x)[0]
    assert min(a, b, g, nu - 2, 1 - a - b - kappa[0] * g) > 0
    numeric = optimize.approx_fprime(
        x[0], lambda y: space.points(rows, y[None])[0] @ gradient[0], 1e-9
    )
    np.testing.assert_allclose(space.slopes(rows, x, gradient)[0], numeric, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_gpu_shape_gives_the_same_fit(monkeypatch):
    monkeypatch.setenv("JAXGARCH_KERNELS", "wide")
    margins = jg.Model(fixed={"mu": 0, "omega": 1e-6, "alpha1": 0.08, "beta1": 0.9})
    wide = jg.fit_dcc(PANEL, margins).params
    monkeypatch.delenv("JAXGARCH_KERNELS")
    np.testing.assert_allclose(wide, jg.fit_dcc(PANEL, margins).params, atol=1e-9)
