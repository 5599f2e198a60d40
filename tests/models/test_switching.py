"""The switching family and its mixtures, against Hamilton's filter as a loop, and SciPy."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import exhaustive
from scipy import integrate, optimize, stats

import jaxgarch as jg
from jaxgarch import core
from jaxgarch.models.laws import LAWS
from jaxgarch.models.process import shock_of

RETURNS = 100 * jg.example_returns().iloc[:600]
MODEL = jg.Model(jg.Switching(), mean="zero", init="unconditional")
POINT = [0.1, 0.04, 0.9, 1.5, 0.12, 0.8, 0.97, 0.93]
THREE = jg.Model(jg.Switching(regimes=3), mean="zero", init="unconditional")
MOVES = np.array([[0.9, 0.06, 0.04], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]])
REGIMES = np.array([[0.1, 0.04, 0.9], [0.8, 0.1, 0.7], [3.0, 0.2, 0.6]])
THREE_POINT = [*REGIMES.ravel(), 0.9, 0.06, 0.2, 0.7, 0.05, 0.8]


def hamilton(returns, regimes, moves):
    """Each period's probabilities before its return, variances and densities."""
    (omega, alpha, beta), shares = np.transpose(regimes), np.linalg.matrix_power(moves, 4096)[0]
    h, rows = omega / (1 - alpha - beta), []
    for y in returns:
        rows.append((shares, h, density := stats.norm.pdf(y, scale=h**0.5)))
        shares, h = shares * density / (shares @ density) @ moves, omega + alpha * y * y + beta * h
    return np.transpose(rows, (1, 0, 2))


def two_regimes(returns, point):
    first, second = point[6:]
    moves = np.array([[first, 1 - first], [1 - second, second]])
    return hamilton(returns, np.reshape(point[:6], (2, 3)), moves)


def test_three_regimes_follow_hamiltons_filter_and_the_sum_over_all_paths():
    returns = RETURNS.to_numpy()[:6]
    fit = jg.evaluate(returns, THREE, THREE_POINT)
    shares, h, density = hamilton(returns, REGIMES, MOVES)
    assert fit.loglik == pytest.approx(np.log((shares * density).sum(axis=1)).sum(), rel=1e-11)
    np.testing.assert_allclose(fit.variance, (shares * h).sum(axis=1))
    regimes, smoothed = fit.regimes, np.zeros((6, 3))
    for path in map(np.array, product(range(3), repeat=6)):
        chance = shares[0, path[0]] * MOVES[path[:-1], path[1:]].prod()
        smoothed[range(6), path] += chance * density[range(6), path].prod()
    np.testing.assert_allclose(regimes.smoothed, smoothed / smoothed[0].sum())
    np.testing.assert_allclose(regimes.predicted.iloc[1:], (regimes.filtered @ MOVES).iloc[:-1])
    np.testing.assert_allclose(regimes.durations, [10, 10 / 3, 5])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1e-4, 1 - 1e-4), st.floats(1.0, 1e3), st.floats(-12, 12))
def test_a_mixtures_shock_has_its_draws_probability(share, ratio, z):
    with jax.enable_x64(True):
        shock, back = _there_and_back(share, ratio, z)
    sign, scales = -1 if z < 0 else 1, np.sqrt([1.0, ratio])
    beyond = np.dot([share, 1 - share], stats.norm.sf(sign * float(shock) / scales))
    assert beyond == pytest.approx(stats.norm.sf(sign * z), rel=1e-6)
    assert float(back) == pytest.approx(z, abs=1e-7)


@jax.jit
def _there_and_back(share, ratio, z):
    mixture, law = jg.Mixture((share, 1 - share), (1.0, ratio)), LAWS["normal"]
    shock = mixture.shock({}, law, shock_of(z)).value
    return shock, mixture.innovation({}, law, shock)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sstd", *map(exhaustive, sorted(set(LAWS) - {"sstd"}))])
def test_every_law_gives_the_mixtures_quantile(name):
    law, mixture = LAWS[name], jg.Mixture((0.8, 0.2), (0.5, 9.0))
    p = {x.name: 0.9 * x.start - 0.2 * (x.name == "skew") for x in law.parameters}
    with jax.enable_x64(True):
        z = jax.numpy.array([-5.0, -0.4, 0.0, 1e-9, 0.3, 4.0])
        shocks = jax.jit(lambda: mixture.shock(p, law, shock_of(z)).value)()
        below = 0.8 * law.cdf(shocks / 0.5**0.5, p) + 0.2 * law.cdf(shocks / 3, p)
        np.testing.assert_allclose(below, law.cdf(z, p), rtol=1e-7)


@pytest.mark.slow
def test_residuals_and_losses_are_the_mixtures():
    fit = jg.evaluate(RETURNS, MODEL, POINT)
    shares, h, _ = two_regimes([*RETURNS, 0.0], POINT)
    below = (shares[:-1] * stats.norm.cdf(RETURNS.to_numpy()[:, None] / h[:-1] ** 0.5)).sum(axis=1)
    np.testing.assert_allclose(fit.residuals, stats.norm.ppf(below), atol=1e-7)
    weights, scales = shares[-1], h[-1] ** 0.5
    quantile = optimize.brentq(lambda x: weights @ stats.norm.cdf(x / scales) - 0.01, -50, 0)
    mean = integrate.quad(lambda x: x * weights @ stats.norm.pdf(x, 0, scales), -200, quantile)[0]
    risk = jg.value_at_risk(fit)
    assert (risk.var, risk.es) == pytest.approx((-quantile, -mean / 0.01), rel=1e-6)
    with jax.enable_x64(True):
        traced = core.value_at_risk(MODEL, np.array(POINT), RETURNS.to_numpy())
        assert float(traced.es) == pytest.approx(risk.es, rel=1e-8)


@pytest.mark.slow
def test_a_simulation_has_the_moments_of_a_simulated_chain():
    random, paths = np.random.default_rng(0), 20_000
    omega, alpha, beta = np.reshape(POINT[:6], (2, 3)).T
    h, regime = np.tile(omega / (1 - alpha - beta), (paths, 1)), random.uniform(size=paths) < 0.3
    sizes = []
    for _ in range(12):
        y = np.sqrt(h[range(paths), 1 * regime]) * random.standard_normal(paths)
        h = omega + alpha * y[:, None] ** 2 + beta * h
        regime ^= random.uniform(size=paths) > np.where(regime, 0.93, 0.97)
        sizes.append(np.abs(y))
    ours = np.abs(jg.simulate(MODEL, POINT, 12, paths=paths, burn=0))
    for figure in (lambda x: x[-1], lambda x: x[-1] * x[-2], lambda x: x[0] > 6):
        a, b = figure(ours), figure(sizes)
        assert abs(a.mean() - b.mean()) < 4 * np.sqrt((a.var() + b.var()) / paths)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [jg.Switching(jg.GJR()), exhaustive(jg.Switching(jg.EGARCH(), 3))], ids=str
)
def test_the_closed_forms_agree_with_simulation(family):
    assert jg.check_family(family)["step"] == "ok"


def test_relabelling_orders_the_regimes_and_keeps_the_process():
    order, family = [2, 0, 1], THREE.variance
    points = [dict(zip(("omega", "alpha1", "beta1"), x, strict=True)) for x in REGIMES[order]]
    shuffled = family._joined(points, MOVES[np.ix_(order, order)])
    with jax.enable_x64(True):
        usual = family._relabelled(shuffled, np.float64(4.0))
    np.testing.assert_allclose([usual[x] for x in THREE.names], THREE_POINT)


@pytest.fixture(scope="module")
def fit():
    return jg.fit(jg.simulate(MODEL, POINT, 1000, seed=3)[:, 0], MODEL)


@pytest.mark.slow
def test_a_fit_is_a_maximum_with_the_calm_regime_first_from_any_start(fit):
    def loglik(point):
        shares, _, density = two_regimes(fit.returns, point)
        return np.log((shares * density).sum(axis=1)).sum()

    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), rel=1e-10)
    assert fit.converged and fit.loglik > loglik(POINT)
    swapped = jg.fit(fit, start=fit.params.to_numpy()[[3, 4, 5, 0, 1, 2, 7, 6]])
    np.testing.assert_allclose(swapped.params, fit.params, rtol=1e-3)
    assert swapped.at_bound == fit.at_bound
    assert fit.regimes.to_frame().volatility.is_monotonic_increasing


@pytest.mark.slow
def test_a_fit_prints_draws_and_saves_its_regimes(fit, tmp_path):
    assert "duration" in fit.summary() and "regimes" in fit.to_dict()
    assert len(fit.plot().axes) == 2
    jg.save(fit.regimes, tmp_path / "regimes.jg")
    loaded = jg.load(tmp_path / "regimes.jg")
    pd.testing.assert_frame_equal(loaded.smoothed, fit.regimes.smoothed)
    assert loaded.model == MODEL


@pytest.mark.slow
def test_a_regime_that_the_data_do_not_bear_is_noted():
    plain = jg.simulate(jg.Model(mean="zero"), [0.05, 0.1, 0.85], 1000, paths=4)
    for own in (jg.fit(returns, MODEL) for returns in plain.T):
        assert {"spare_regime", "degenerate_regime"} & {note.code for note in own.notes}
    apart = jg.simulate(MODEL, [0.1, 0.01, 0.7, 3.0, 0.1, 0.6, 0.98, 0.97], 1000)[:, 0]
    assert not jg.fit(apart, MODEL).regimes.notes


@pytest.mark.slow
@pytest.mark.parametrize(("method", "later"), [("analytic", 3), ("pareto", 0)])
def test_rolling_losses_are_those_of_each_windows_fit(fit, method, later):
    first = jg.rolling(fit, window=990, step=10, method=method).forecasts.iloc[later]
    own = jg.fit(fit.returns[:990], MODEL)
    own = own.update(fit.returns[990 : 990 + later]) if later else own
    risk = jg.value_at_risk(own, method=method)
    assert (first["var"], first.es) == pytest.approx((risk.var, risk.es), rel=1e-4)


@pytest.mark.slow
def test_no_guarantee_is_claimed_beyond_the_law(fit):
    intervals = jg.intervals(fit)
    table = intervals.to_frame()
    assert set(table.guarantee) == {"approximate"}
    assert intervals.methods["p11"] == "residual bootstrap"
    risk = table.loc[["volatility", "var"]]
    assert (risk.upper / risk.lower).between(1.05, 3).all()
    region = jg.scope(fit, points=POINT, m=20)
    assert "only if each regime's shocks follow the normal distribution" in region.assumption


def faults(fit):
    return " ".join(x for x in fit.regimes.notes if x.code == "degenerate_regime")


def test_collapsed_empty_and_equal_regimes_are_noted():
    tied = RETURNS.where(np.arange(600) % 20 > 0, 0.0)
    assert "Regime 1 has collapsed" in faults(
        jg.evaluate(tied, MODEL, [1e-6, 0, 0, 0.1, 0.08, 0.9, 0.05, 0.95])
    )
    assert "Regime 2 is nearly empty" in faults(
        jg.evaluate(RETURNS, MODEL, [0.1, 0.08, 0.9, 900, 0, 0, 0.9999, 0.01])
    )
    assert "nearly the same" in faults(jg.evaluate(RETURNS, MODEL, [*POINT[:3] * 2, 0.9, 0.9]))
    assert not faults(jg.evaluate(RETURNS, MODEL, POINT))
    short = jg.evaluate(RETURNS[:200], THREE, THREE_POINT).regimes.notes
    assert "short_series" in [note.code for note in short]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jg.Switching(regimes=5), "regimes"),
        (lambda: jg.Switching(regimes=1), "regimes"),
        (lambda: jg.Switching(jg.GARCH(2, 1)), "of order"),
        (lambda: jg.Switching(jg.NAGARCH()), "must be GARCH"),
        (lambda: jg.Switching(jg.IGARCH()), "must be GARCH"),
        (lambda: jg.Switching("garch"), "must be GARCH"),
        (lambda: jg.Model(jg.Switching(), variance_regressors=["x"]), "no one intercept"),
        (lambda: jg.evaluate(RETURNS, THREE, [*THREE_POINT[:-1], 0.99]), r"p31 \+ p33"),
        (lambda: jg.evaluate(RETURNS, jg.Model(), [0, 1, 0.1, 0.8]).regimes, "has no regimes"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jg.InputError, match=message):
        build()
