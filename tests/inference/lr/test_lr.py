import numpy as np
import pytest
from reference import B_PARAMS, ZERO_MEAN, assert_rate, metric
from scipy import optimize, stats

import jaxgarch as jg
from benchmarks import luger
from jaxgarch.inference.lr import algorithms


def test_the_test_is_algorithm_one_step_by_step(b):
    test = jg.lr_test(b[:200], ZERO_MEAN, B_PARAMS, seed=4)
    samples = [b[:200], *jg.simulate(ZERO_MEAN, B_PARAMS, 200, paths=19, seed=4).T]
    own, *simulated = (
        2 * (jg.fit(y, ZERO_MEAN).loglik - jg.evaluate(y, ZERO_MEAN, B_PARAMS).loglik)
        for y in samples
    )
    np.testing.assert_allclose([test.statistic, *test.simulated], [own, *simulated], atol=1e-5)
    assert test.p_value == (1 + sum(x >= own for x in simulated)) / 20
    assert test.p_asymptotic == pytest.approx(stats.chi2.sf(own, 3), abs=1e-6)
    far = jg.lr_test(b[:200], ZERO_MEAN, [3, 0.1, 0.1])
    assert far.reject_hybrid
    assert not test.reject_hybrid


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(0, 0.01, 0.07, 0.92, 3, -0.8), (0, 0.5, 0, 0.5, 5, 0)])
def test_size_where_the_asymptotic_test_fails(truth):
    table = jg.study(luger.MODEL, truth, n=120, methods=luger.ALL_TESTS, trials=500, level=0.95)
    assert_rate(metric(table, "size", "lr bootstrap"), 0.05, 500)
    assert metric(table, "size", "lr hybrid") <= metric(table, "size", "lr bootstrap")
    assert (metric(table, "size", "lr asymptotic") > 0.2) == (truth[2] > 0)


@pytest.mark.slow
def test_the_daily_sp500_series():
    y = luger.index_returns("daily")
    assert (len(y), y.mean(), stats.skew(y), stats.kurtosis(y) + 3) == pytest.approx(
        (2500, -6.46e-5, -0.1144, 10.941), rel=1e-3
    )
    fit = jg.fit_many(y.to_frame(), luger.MODEL)
    np.testing.assert_allclose(
        fit.params.iloc[0], [3.54e-4, 7.95e-7, 0.0776, 0.9185, 9.42, -0.0929], rtol=0.01
    )
    assert fit.loglik.iloc[0] == pytest.approx(7815.69, abs=0.05)


@pytest.mark.slow
def test_the_search_reaches_the_profile_likelihoods_ends(b, b_fit):
    region = jg.lr_region(b, ZERO_MEAN, method="asymptotic")
    floor = b_fit.loglik - stats.chi2.ppf(0.95, 3) / 2
    inside = {"type": "ineq", "fun": lambda p: jg.evaluate(b, ZERO_MEAN, p).loglik - floor}
    for k, name in enumerate(ZERO_MEAN.names):
        ends = [
            optimize.minimize(
                lambda p, s=sign, k=k: s * p[k],
                b_fit.params,
                constraints=inside,
                bounds=[(1e-3, 0.99)] * 3,
            ).x[k]
            for sign in (1, -1)
        ]
        np.testing.assert_allclose(
            region.intervals().loc[name][:2].astype(float), ends, atol=0.01 * np.ptp(ends)
        )
    assert region.rejects_homoskedasticity()
    boxed = jg.lr_region(
        b, ZERO_MEAN, method="asymptotic", box={"beta1": (0.84, 0.86)}, resolution=128
    )
    assert "edge of the search in beta1" in " ".join(boxed.notes)


@pytest.mark.slow
def test_the_hybrid_set_is_the_union_and_stopping_early_changes_nothing(b):
    y, points = b[:150], np.random.default_rng(0).dirichlet([1, 1, 4], 60)
    points[0] = jg.fit(y, ZERO_MEAN).params
    sets = {
        x: jg.lr_region(y, ZERO_MEAN, points=points, method=x, level=0.9)
        for x in ("asymptotic", "bootstrap", "hybrid")
    }
    np.testing.assert_array_equal(
        sets["hybrid"].inside, sets["asymptotic"].inside | sets["bootstrap"].inside
    )
    tests = [jg.lr_test(y, ZERO_MEAN, point, level=0.9) for point in points]
    assert sets["bootstrap"].inside.tolist() == [not test.reject for test in tests]
    assert 0 < sets["bootstrap"].inside.sum() < 60
    assert sets["bootstrap"].details["refits"].min() < 19


@pytest.mark.slow
def test_noise_is_not_called_heteroskedastic_and_its_bands_hold_the_forecast():
    y = np.random.default_rng(5).standard_normal(150)
    region, fit = jg.lr_region(y, ZERO_MEAN, resolution=64), jg.fit(y, ZERO_MEAN)
    assert not region.rejects_homoskedasticity()
    ahead = jg.forecast(fit, 5, uncertainty=region)
    assert ((ahead.lower < ahead.volatility) & (ahead.volatility < ahead.upper)).all()
    assert ahead.guarantee == "conservative"
    assert "inside" in [line.get_label() for line in region.plot().axes[0].lines]


def test_failed_refits_are_counted_and_never_reject(b, monkeypatch):
    real = algorithms.fit_batch

    def failing(model, batch):
        found = real(model, batch)
        number = np.arange(len(found.status))
        return found._replace(
            status=(number > 14).astype(int), loglik=np.where(number > 16, -np.inf, found.loglik)
        )

    monkeypatch.setattr(algorithms, "fit_batch", failing)
    test = jg.lr_test(b[:200], ZERO_MEAN, [3, 0.1, 0.1])
    assert (test.failed, test.p_value, test.reject) == (4, 3 / 20, False)
    assert "4 failed" in repr(test)


@pytest.mark.parametrize(
    ("model", "point", "options", "message"),
    [
        (ZERO_MEAN, [0.1, 0.3, 0.8], {}, "stationarity"),
        (jg.Model(mean="zero", stationary=False), [0.1, 0.3, 0.8], {}, "must be stationary"),
        (ZERO_MEAN, [-0.1, 0.1, 0.8], {}, "omega must be above 0"),
        (jg.Model(mean="zero", dist="t"), [0.1, 0.1, 0.8, 2], {}, "nu must be above 2"),
        (ZERO_MEAN, B_PARAMS, {"replicates": 10, "level": 0.95}, "use replicates=19"),
    ],
)
def test_a_bad_null_is_named(b, model, point, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.lr_test(b[:100], model, point, **options)
