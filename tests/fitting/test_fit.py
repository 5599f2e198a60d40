import numpy as np
import optax
import pandas as pd
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from reference import B_PARAMS, ZERO_MEAN, central_differences, garch_variances

import jaxgarch as jg

BENCHMARK = {
    "sandwich": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
    "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
}


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1, 1e4])
def test_the_dem_gbp_benchmark_at_any_scale(dem2gbp, scale):
    fit, units = jg.fit(scale * dem2gbp), np.array([scale, scale**2, 1, 1])
    assert fit.converged
    np.testing.assert_allclose(
        fit.params / units,
        [-0.0061904083799, 0.0107613978518, 0.15313406182, 0.80597367031],
        rtol=1e-6,
    )
    assert fit.loglik + 1974 * np.log(scale) == pytest.approx(-1106.60788104, abs=1e-6)
    for kind, errors in BENCHMARK.items():
        np.testing.assert_allclose(fit.std_errors(kind) / units, errors, rtol=1e-5)


def test_the_kurtosis_covariance_is_kappa_minus_one_over_j(b, b_fit):
    def log_variances(p):
        return np.log(garch_variances(b, p[0], p[1:2], p[2:], np.mean(b**2), np.mean(b**2)))

    slopes, z = central_differences(log_variances, b_fit.params.to_numpy(), 1e-6), b_fit.residuals
    expected = (np.mean(z**4) / np.mean(z**2) ** 2 - 1) * np.linalg.inv(slopes @ slopes.T)
    np.testing.assert_allclose(b_fit.cov("kurtosis"), expected, rtol=1e-5)


def test_derived_quantities(b):
    fit = jg.evaluate(b, ZERO_MEAN, B_PARAMS)
    assert (fit.persistence, fit.long_run_variance, 0.95**fit.half_life) == pytest.approx(
        (0.95, 1, 0.5)
    )
    assert (fit.aic, fit.bic) == pytest.approx(
        (6 - 2 * fit.loglik, 3 * np.log(2000) - 2 * fit.loglik)
    )


@pytest.mark.parametrize("point", [(1e-8, 0.1, 0.85), (0.05, 0.1, 0.8999)])
def test_no_variance_is_clipped(b, point):
    y = np.where(np.arange(2000) == 700, 50, b)
    expected = garch_variances(y, point[0], point[1:2], point[2:], np.mean(y**2), np.mean(y**2))
    np.testing.assert_allclose(jg.evaluate(y, ZERO_MEAN, point).variance, expected, rtol=1e-12)


def test_a_trend_reaches_the_cap_unless_it_is_lifted(b):
    y = b * np.linspace(1, 10, 2000)
    capped, free = jg.fit(y, ZERO_MEAN), jg.fit(y, jg.Model(mean="zero", stationary=False))
    assert capped.at_bound == ("persistence",)
    assert "(unreliable)" in capped.summary()
    assert free.persistence > 1
    assert free.loglik > capped.loglik
    assert free.long_run_variance == np.inf


def test_beta_is_unidentified_at_alpha_zero():
    fits = jg.fit_many(np.random.default_rng(0).standard_normal((500, 20)))
    assert fits.converged.all()
    fit = fits[int(fits.at_bound.alpha1.argmax())]
    assert fit.params["alpha1"] == 0
    assert fit.std_errors().isna().tolist() == [False, "omega" in fit.at_bound, True, True]
    assert "beta1 is unidentified" in " ".join(fit.notes)


@pytest.mark.slow
def test_an_overfitted_order_gives_estimates(b, b_fit):
    fit = jg.fit(b, jg.Model(jg.GARCH(2, 2), mean="zero"))
    assert fit.converged
    assert fit.loglik >= b_fit.loglik - 1e-8
    assert all(
        any(name in note for note in fit.notes)
        for name in fit.params.index[fit.std_errors().isna()]
    )


@pytest.mark.slow
def test_a_constant_variance_has_its_closed_form(b):
    np.testing.assert_allclose(
        jg.fit(b, jg.Model(jg.GARCH(0, 0))).params, [b.mean(), b.var()], rtol=1e-7
    )


@given(st.integers(0, 10**6), st.integers(30, 300), st.floats(2.2, 30))
def test_a_converged_fit_is_stationary_in_the_free_directions(seed, length, df):
    y = np.random.default_rng(seed).standard_t(df, length)
    fit = jg.fit(y, ZERO_MEAN)
    assert fit.converged
    assert fit.loglik >= -length / 2 * (np.log(2 * np.pi * np.mean(y**2)) + 1) - 1e-7
    for move in 1e-5 * np.vstack([np.eye(3), -np.eye(3), [[0, 1, -1], [0, -1, 1]]]):
        point = fit.params.to_numpy() + move
        if point.min() >= 0 and point[0] > 1e-7 and point[1:].sum() <= 1 - 1e-6 + 1e-15:
            assert jg.evaluate(y, ZERO_MEAN, point).loglik < fit.loglik + 1e-6


@pytest.mark.slow
def test_arch_rarely_finds_a_better_point():
    panel = jg.simulate(jg.Model(dist="t"), {"mu": 0, **B_PARAMS, "nu": 5}, 120, paths=60)
    fits, beaten = jg.fit_many(panel), 0
    for y, loglik in zip(panel.T, fits.loglik, strict=True):
        point = np.maximum(
            arch_model(y, rescale=False).fit(disp="off", show_warning=False).params,
            [-9, 1e-8, 0, 0],
        )
        beaten += (
            point.iloc[2:].sum() < 1 + 1e-6
            and jg.evaluate(y, None, point.to_numpy()).loglik > loglik + 0.01
        )
    assert beaten <= 1


@pytest.mark.slow
def test_fixed_values_and_bounds(b):
    model = jg.Model(mean="zero", dist="t", fixed={"nu": 5}, bounds={"omega": (3e-5, 1)})
    fit = jg.fit(b / 100, model)
    assert fit.params["nu"] == 5
    assert fit.params["omega"] == pytest.approx(3e-5, rel=1e-12)
    assert fit.at_bound == ("omega",)
    assert np.isnan(fit.std_errors()["nu"])
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert fit.loglik == pytest.approx(jg.evaluate(b / 100, model, fit.params).loglik)


def test_start_values_are_matched_by_name_and_checked(b, b_fit):
    fit = jg.fit(b, ZERO_MEAN, start={"beta1": 0.5, "omega": 0.3})
    np.testing.assert_allclose(fit.params, b_fit.params, rtol=1e-5)
    with pytest.raises(jg.InputError, match="omega must be above 0; persistence must be below 1"):
        jg.fit(b, ZERO_MEAN, start={"omega": 0, "alpha1": 0, "beta1": 1})


@pytest.mark.slow
def test_optax_finds_the_same_maxima(b):
    for y in (b[:1000], b[:1000] * np.linspace(1, 10, 1000)):
        newton, lbfgs = (jg.fit(y, ZERO_MEAN, optimizer=name) for name in ("newton", "lbfgs"))
        assert lbfgs.converged
        assert lbfgs.at_bound == newton.at_bound
        assert lbfgs.loglik == pytest.approx(newton.loglik, abs=1e-4)
    with pytest.warns(jg.JaxgarchWarning, match="did not converge"):
        assert jg.fit(b[:200], ZERO_MEAN, optimizer=optax.sgd(1e-7)).status == "iteration limit"


def test_each_column_of_a_panel_equals_its_own_fit(b):
    noise = np.random.default_rng(2).standard_normal(2000)
    panel = pd.DataFrame({"b": b, "small": b / 100, "noise": noise, "zeros": 0.0, "text": "x"})
    panel["short"] = pd.Series(b[300:1500], range(300, 1500))
    with pytest.warns(jg.JaxgarchWarning, match="2 of 6"):
        fits, reordered = jg.fit_many(panel), jg.fit_many(panel.iloc[:, ::-1])
    pd.testing.assert_frame_equal(fits.params, reordered.params.iloc[::-1], check_exact=True)
    assert "does not vary" in fits.status["zeros"]
    assert "real numbers" in fits.status["text"]
    for name in ("b", "small", "noise", "short"):
        alone = jg.fit(panel[name])
        assert fits.loglik[name] == pytest.approx(alone.loglik, abs=1e-6)
        np.testing.assert_allclose(fits[name].volatility, alone.volatility, rtol=1e-4)


def test_updating_equals_one_filter_pass(b):
    first = updated = jg.fit(b[:1500], ZERO_MEAN)
    for value in b[1500:1520]:
        updated = updated.update(value)
    updated, start = updated.update(b[1520:]), np.mean(b[:1500] ** 2)
    omega, alpha, beta = first.params
    np.testing.assert_allclose(
        updated.variance, garch_variances(b, omega, [alpha], [beta], start, start), rtol=1e-11
    )
    np.testing.assert_array_equal(updated.variance[:1500], first.variance)


def test_seeds():
    state = np.random.get_state()[1].copy()
    one, again, other = (
        jg.simulate(ZERO_MEAN, B_PARAMS, 30, paths=2 + k, seed=seed)[:, :2]
        for k, seed in enumerate((1, 1, 2))
    )
    np.testing.assert_array_equal(one, again)
    assert (one != other).all()
    np.testing.assert_array_equal(np.random.get_state()[1], state)
