"""FIGARCH and HARCH, against sums over all their lags."""

import numpy as np
import pytest
from arch import arch_model
from hypothesis import given
from hypothesis import strategies as st
from reference import central_differences
from scipy import special

import jaxgarch as jg
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.fitting.long_run import truncation_notes
from jaxgarch.models.variance.figarch import TOLERANCE, mixture

HARCH = jg.Model(jg.HARCH((1, 8)), mean="zero", init=1.0)
POINT = np.array([0.3, 0.2, 0.5])
UNIT = st.floats(0, 1)


def figarch_weights(p, lags=1000):
    difference = (-1.0) ** np.arange(lags + 1) * special.binom(p["d"], np.arange(lags + 1))
    product = np.convolve(
        np.convolve(difference, [1, -p["phi1"]]), p["beta1"] ** np.arange(lags + 1)
    )
    return -product[1 : lags + 1]


def component(p, noise):
    h = q = np.ones(noise.shape[1])
    for z in noise:
        yield h, None
        level = p["omega"] + p["rho"] * q + p["phi"] * h * (z * z - 1)
        h, q = level + p["alpha1"] * (h * z * z - q) + p["beta1"] * (h - q), level


def harch_weights(point):
    return point[1] * (np.arange(8) < 1) + point[2] / 8


def variances(floor, weights, shocks):
    squares = np.r_[np.ones(len(weights)), shocks[:-1] ** 2]
    return floor + np.convolve(squares, weights, "valid")


@given(d=UNIT, lags=st.sampled_from([2, 3, 30, 1000, 10_000]))
def test_the_mixture_gives_the_fractional_weights(d, lags):
    rates, table, _ = mixture(lags)
    k = np.arange(2, lags + 1)
    found = d * (1 - d) * rates ** (k[:, None] - 2) @ np.polyval(table, 2 * d - 1)
    assert np.abs(found + (-1.0) ** k * special.binom(d, k)).sum() < 1.5 * TOLERANCE


@given(d=UNIT, share=UNIT, inertia=st.floats(0, 0.99), lags=st.sampled_from([2, 30]))
def test_figarch_is_its_convolution(b, d, share, inertia, lags):
    phi = share * (1 - d) / 2
    p = {"omega": 0.1, "phi1": phi, "d": d, "beta1": inertia * (d + phi)}
    fit = jg.evaluate(b[:200], jg.Model(jg.FIGARCH(lags), mean="zero", init=1.0), p)
    weights = figarch_weights(p, lags)
    assert weights.min() > -1e-12
    expected = variances(0.1 / (1 - p["beta1"]), weights, b[:200])
    np.testing.assert_allclose(fit.variance, expected, rtol=1e-7)
    assert fit.persistence == pytest.approx(weights.sum(), abs=1e-7)


@pytest.mark.slow
def test_harch_equals_arch_beyond_its_longest_lag(b):
    peer = arch_model(b, vol="HARCH", p=[1, 5, 22]).fit(disp="off")
    fit = jg.evaluate(b, jg.Model(jg.HARCH(), init="backcast"), peer.params.to_numpy())
    assert fit.loglik == pytest.approx(peer.loglikelihood, abs=1e-6)
    for horizon in (3, 40):
        expected = peer.forecast(horizon=horizon).variance.iloc[-1]
        np.testing.assert_allclose(jg.forecast(fit, horizon).variance, expected)
    gaps = jg.forecast(fit, 400).variance - fit.long_run_variance
    assert gaps[400] / gaps[300] == pytest.approx(0.5 ** (100 / fit.half_life), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "own"), [(jg.HARCH((1, 8)), POINT), (jg.FIGARCH(6), [0.1, 0.15, 0.5, 0.4])]
)
def test_derivatives_pass_through_the_rings(b, family, own):
    """An MA mean gives each past square derivatives of its own."""
    model, point = jg.Model(family, mean=jg.ARMA(0, 1)), np.r_[0.1, 0.3, own]

    def fitted(x):
        return evaluation_of(jg.evaluate(b[:300], model, x))

    def slopes(x):
        return central_differences(lambda y: fitted(y).paths.log_term.sum(), x, 1e-4)

    expected = central_differences(slopes, point, 1e-4)
    np.testing.assert_allclose(fitted(point).sums.hessian[0], expected, rtol=1e-4, atol=1e-3)


def plain_statistic(noise, point):
    squares, score = np.ones(8), 0.0
    for z in noise:
        variance = point[0] + harch_weights(point) @ squares
        score += (1 - z * z) / variance * np.array([1, squares[0], squares.mean()])
        squares = np.r_[variance * z * z, squares[:-1]]
    return score @ score


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["", "wide"])
def test_scope_and_the_fit_agree_with_plain_loops(b, shape, monkeypatch):
    monkeypatch.setenv("JAXGARCH_KERNELS", shape)
    random, series = np.random.default_rng(0), b[:120]
    orders, points = [random.permutation(120) for _ in range(19)], random.dirichlet([3, 1, 2], 12)
    region = jg.scope(series, HARCH, points=points, permutations=orders, standardize=False)
    for point, rank in zip(points, region.ranks, strict=True):
        noise = series / np.sqrt(variances(point[0], harch_weights(point), series))
        own = plain_statistic(noise, point)
        assert rank == 1 + sum(own > plain_statistic(noise[order], point) for order in orders)

    def loglik(x):
        h = variances(x[0], harch_weights(x), b[:250])
        return -np.sum(np.log(2 * np.pi * h) + b[:250] ** 2 / h) / 2

    fit = jg.fit(b[:250], HARCH)
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()))
    assert fit.loglik >= max(map(loglik, points))


def test_the_lyapunov_exponent_is_that_of_the_same_arch_model():
    same = jg.lyapunov(jg.Model(jg.GARCH(3, 0), mean="zero"), [1, 0.4, 0.2, 0.2], steps=64_000)
    found = jg.lyapunov(jg.Model(jg.HARCH((1, 3)), mean="zero"), [1, 0.2, 0.6], steps=64_000)
    assert abs(found.exponent - same.exponent) < same.std_error


@given(unit=st.lists(UNIT, min_size=5, max_size=5))
def test_the_component_models_limits_keep_its_variance_positive(unit):
    """A huge shock and then none is the hardest case."""
    noise = np.r_[300.0, np.zeros(400)][:, None]
    path = component(jg.Component().scan_point(unit), noise)
    assert min(variance.item() for variance, _ in path) > 0


def test_bad_lags_and_parameters_name_their_cause(b):
    with pytest.raises(jg.InputError, match="25 returns, too few.*a lag of 22"):
        jg.fit(b[:25], jg.Model(jg.HARCH()))
    with pytest.raises(jg.InputError, match="past the limit of 10,000"):
        jg.FIGARCH(10**6)
    with pytest.raises(jg.InputError, match="beta1 - phi must.*variance can turn negative"):
        jg.evaluate(b, jg.Model(jg.Component(), mean="zero"), [0.1, 0.1, 0.1, 0.9, 0.5])
    with pytest.raises(jg.InputError, match="d \\+ phi1 - beta1 at -0.2 or less"):
        jg.Model(jg.FIGARCH(), fixed={"phi1": 0.3, "d": 0.2, "beta1": 0.7})
    short = jg.evaluate(b[:20], jg.Model(jg.FIGARCH(30), mean="zero", init=1.0), [0.1, 0, 0.5, 0.4])
    assert "fewer than the 30 lags" in " ".join(truncation_notes(evaluation_of(short)))
