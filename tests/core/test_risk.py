"""Each of these functions equals its labelled call, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import ZERO_MEAN, central_differences, exhaustive, garch_variances
from scipy import stats

import jaxgarch as jg
from jaxgarch import core

pytestmark = pytest.mark.usefixtures("x64")
POINT, KEY = np.array([0.05, 0.1, 0.85]), jax.random.key(4)
OTHERS = [
    jg.Model(jg.GJR(), mean=jg.ARMA(1, 1), dist="skewt", hold_back=3),
    jg.Model(jg.EGARCH(), dist="ged"),
    jg.Model(jg.HARCH(), init="backcast", fixed={"mu": 0}),
]


def padded(y, width=700):
    return np.r_[y, np.full(width - len(y), np.nan)]


def test_residuals_and_risk_are_the_labelled_ones_whatever_the_padding(b):
    fit = jg.evaluate(b[:600], ZERO_MEAN, POINT)
    call = (ZERO_MEAN, POINT, padded(b[:600]))
    assert_allclose(core.residuals(*call, length=600), padded(fit.residuals), rtol=1e-12)
    assert core.loglik(*call, length=600) == pytest.approx(fit.loglik, rel=1e-12)
    for method in ("analytic", "historical", "pareto"):
        risk = jg.value_at_risk(fit, method=method, tail=0.02)
        own = core.value_at_risk(*call, length=600, method=method, tail=0.02)
        assert_allclose(own, [risk.var, risk.es], rtol=1e-8)


def test_each_periods_risk_is_the_normal_formula(b):
    h, edge = garch_variances(b[:50], 0.05, [0.1], [0.85], 1.0, 1.0), stats.norm.isf(0.01)
    model, drift = jg.Model(mean="zero", init=1.0), np.linspace(0, 1, 50)
    risk = core.value_at_risk(model, POINT, b[:50] + drift, each_period=True, mean_term=drift)
    assert_allclose(risk.var, edge * h**0.5 - drift, rtol=1e-10)
    assert_allclose(risk.es, stats.norm.pdf(edge) / 0.01 * h**0.5 - drift, rtol=1e-8)


def test_a_state_goes_on_as_a_plain_loop_does(b):
    model, term = jg.Model(mean="zero", init=1.0), np.linspace(0, 0.2, 60)
    h, last, square = [], 1.0, 1.0
    for y, added in zip(b[:60], term, strict=True):
        h.append(last := 0.05 + added + 0.1 * square + 0.85 * last)
        square = y * y
    state = core.filter_state(model, POINT, b[:40], variance_term=term[:40])

    def day(state, now):
        ahead = core.forecast_variance(model, POINT, state=state, future_variance_term=now[1][None])
        return core.update(model, POINT, state, now[0], variance_term=now[1]), ahead[0]

    assert_allclose(jax.lax.scan(day, state, (b[40:60], term[40:]))[1], h[40:], rtol=1e-12)
    noise, terms = b[40:60] / np.sqrt(h[40:]), {"variance_term": term[40:], "mean_term": term[:20]}
    again = core.simulate(model, POINT, noise=noise, state=state, **terms)
    assert_allclose(again, b[40:60] + term[:20], rtol=1e-12)


@given(st.integers(1, 59), st.floats())
def test_a_filter_can_be_cut_anywhere_whatever_follows_the_cut(b, cut, padding):
    model, y = jg.Model(mean="zero", init=1.0), b[:60]
    early, late = np.where(np.arange(60) < cut, y, padding), np.roll(y, -cut)
    state = core.filter_state(model, POINT, early, length=cut)
    rest = core.variance(model, POINT, late, state=state, length=60 - cut)
    assert_allclose(
        np.asarray(rest)[: 60 - cut], garch_variances(y, 0.05, [0.1], [0.85], 1, 1)[cut:]
    )


def test_the_covariance_is_the_labelled_one(b_fit, b):
    assert_allclose(core.covariance(ZERO_MEAN, b_fit.params.to_numpy(), b), b_fit.cov(), rtol=1e-8)


@pytest.mark.slow
def test_gradients_match_differences_through_padding(b):
    y = padded(b[:300], 320)

    @jax.jit
    def figures(params):
        call, counted = (ZERO_MEAN, params, y), {"length": jnp.int32(300)}
        return jnp.stack(
            [
                core.covariance(*call, **counted)[1, 1],
                core.value_at_risk(*call, **counted, method="pareto").es,
                core.value_at_risk(*call, **counted, method="simulation", horizon=2, key=KEY).es,
            ]
        )

    assert_allclose(jax.jacrev(figures)(POINT).T, central_differences(figures, POINT, 1e-7), 1e-3)


@pytest.mark.slow
def test_series_of_unequal_length_share_a_batch(b):
    lengths, model = np.array([200, 700, 450]), ZERO_MEAN
    rows = np.array([padded(b[k:][:n]) for k, n in enumerate(lengths)])

    def work(y, length):
        return (
            core.fit(model, y, length=length, start=POINT).params,
            core.scope_rank(model, POINT, y, KEY, 50, statistic="robust", length=length),
        )

    for y, n, params, rank in zip(rows, lengths, *jax.vmap(work)(rows, lengths), strict=True):
        assert_allclose(params, jg.fit(y[:n], model).params, rtol=1e-4)
        assert (
            rank == jg.scope(y[:n], model, points=POINT, m=50, statistic="robust", seed=4).ranks[0]
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_padding_changes_no_test_and_no_derivative_of_a_fit(b):
    model, y = jg.Model(jg.EGARCH()), b[:400]
    slope = jax.grad(lambda y, **more: core.fit(model, y, **more).params[2])
    assert_allclose(slope(padded(y), length=400), np.r_[slope(y), np.zeros(300)], 1e-3, 1e-7)
    test = core.lr_test(ZERO_MEAN, POINT, padded(y), KEY, length=400)
    assert test.p_value == pytest.approx(jg.lr_test(y, ZERO_MEAN, POINT, seed=4).p_value)


@pytest.mark.slow
@pytest.mark.parametrize("model", list(map(exhaustive, OTHERS)), ids=str)
def test_other_models_equal_their_labelled_calls(model):
    y = 100 * jg.example_returns().to_numpy()[-600:]
    fit = jg.fit(y, model)
    call = (model, fit.params.to_numpy(), padded(y))
    for kind in ("sandwich", "hessian", "opg"):
        assert_allclose(core.covariance(*call, kind=kind, length=600), fit.cov(kind), 1e-5)
    for method in ("simulation", "historical", "pareto"):
        risk = jg.value_at_risk(fit, method=method, horizon=5, seed=4)
        own = core.value_at_risk(*call, length=600, method=method, horizon=5, key=KEY)
        assert_allclose(own, [risk.var, risk.es], rtol=1e-8)
    state = core.filter_state(*call, length=600)
    for value in y[:30]:
        state = core.update(*call[:2], state, value)
    risk = jg.value_at_risk(fit.update(y[:30]))
    assert_allclose(core.value_at_risk(*call[:2], state=state), [risk.var, risk.es], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_parameter_on_a_bound_has_no_covariance_and_float32_stays():
    model, random = jg.Model(jg.GARCH(2, 1)), np.random.default_rng(0)
    series = [random.normal(size=300) for _ in range(4)]
    series += [100 * jg.example_returns().to_numpy()[k:][:300] for k in (0, 300, 1400)]
    fits = [jg.fit(y, model) for y in series]
    assert sum(bool(fit.at_bound) for fit in fits) >= 4
    for y, fit in zip(series, fits, strict=True):
        assert_allclose(core.covariance(model, fit.params.to_numpy(), y), fit.cov(), 1e-5)
    call = (model, fit.params.to_numpy(), y.astype(np.float32))
    assert core.covariance(*call).dtype == core.value_at_risk(*call).es.dtype == np.float32


@pytest.mark.parametrize("dist", ["normal", *map(exhaustive, ("t", "skewt", "ged", "nig"))])
def test_risk_and_its_gradient_are_right_in_float32(b, dist):
    model = jg.Model(mean="zero", dist=dist)
    point = np.r_[
        POINT, {"normal": [], "t": [5], "skewt": [5, -0.2], "ged": [1.3], "nig": [2, 0]}[dist]
    ]
    both = jax.value_and_grad(lambda p: sum(core.value_at_risk(model, p, b[:50].astype(p.dtype))))
    wide = both(point)
    with jax.enable_x64(False):
        assert_allclose(np.hstack(both(point.astype(np.float32))), np.hstack(wide), rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: core.value_at_risk(ZERO_MEAN, POINT, y, horizon=2), "one period"),
        (lambda y: core.value_at_risk(ZERO_MEAN, POINT, y, method="simulation"), "pass a key"),
        (lambda y: core.value_at_risk(ZERO_MEAN, POINT, y, mean_term=y), "future_mean_term"),
        (lambda y: core.value_at_risk(ZERO_MEAN, POINT, y, tail=5), "between 0 and 1"),
        (lambda y: core.forecast_variance(ZERO_MEAN, POINT), "the returns, or the state"),
        (lambda y: core.variance(ZERO_MEAN, POINT, y, length=11), "length is 11"),
        (lambda y: core.variance(ZERO_MEAN, POINT, y, state=y), "core.filter_state"),
        (lambda y: core.simulate(ZERO_MEAN, POINT, noise=y, n=5), r"need \(5,\)"),
        (lambda y: core.simulate(ZERO_MEAN, POINT, KEY, noise=y), "either a key"),
    ],
)
def test_a_mistake_is_named(b, call, message):
    with pytest.raises(jg.InputError, match=message):
        call(b[:10])
