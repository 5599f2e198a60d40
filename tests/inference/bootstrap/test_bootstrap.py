import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ZERO_MEAN
from scipy import stats

import jaxgarch as jg
from benchmarks.varga import LIMIT, MODEL, TRUTH
from jaxgarch.inference.bootstrap import resampling

N = 4000


@pytest.fixture(scope="module")
def fits():
    return jg.fit_many(jg.simulate(MODEL, TRUTH, N, paths=2000), MODEL)


@pytest.mark.slow
def test_simulation_gives_the_limit_matrix(fits):
    # A variance from 2,000 draws has a relative error of 3.2%, and the covariance of 5%.
    np.testing.assert_allclose(N * fits.params.cov(), LIMIT, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "residual"},
        {"method": "residual", "subsample": 1500},
        {"method": "parametric"},
        *(
            {"method": "weighted", "weights": name}
            for name in ("multinomial", "exponential", "gamma")
        ),
    ],
    ids=str,
)
def test_each_bootstrap_gives_the_limit_matrix(fits, options):
    results = [jg.bootstrap(fits[k], replicates=128, seed=k, **options) for k in range(12)]
    assert sum(result.failed for result in results) == 0
    np.testing.assert_allclose(
        N * np.mean([result.cov() for result in results], axis=0), LIMIT, rtol=0.2
    )


@pytest.mark.slow
def test_multinomial_replicates_spread_twice_as_far_about_the_truth(fits):
    errors = np.vstack(
        [
            jg.bootstrap(fits[k], method="weighted", replicates=4, seed=k).params - TRUTH
            for k in range(200)
        ]
    )
    np.testing.assert_allclose(N * np.mean(errors**2, axis=0) / np.diag(LIMIT), 2, rtol=0.22)


@pytest.mark.slow
def test_all_kinds_of_interval_agree_in_a_long_sample(fits):
    fit = fits[0]
    weights = np.random.default_rng(0).uniform(2, 4, (399, N))
    for result in (
        jg.bootstrap(fit, replicates=399),
        jg.bootstrap(fit, method="weighted", weights=weights),
    ):
        for kind in ("basic", "percentile", "normal", "studentized"):
            ends = result.intervals(0.9, kind)
            np.testing.assert_allclose(
                (ends.upper - ends.lower) / fit.std_errors(), 2 * 1.645, rtol=0.2
            )
        np.testing.assert_allclose(
            result.intervals(0.9, "basic").lower, 2 * fit.params - result.intervals(0.9).upper
        )
    result = jg.bootstrap(fit, replicates=399)
    assert result.region(0.9).contains(result.params).mean() == pytest.approx(0.9, abs=0.005)
    assert len(result.plot().axes) == 4


def test_failed_replicates_are_counted_and_left_out(b_fit, monkeypatch):
    real = resampling.fit_batch

    def failing(*args):
        found = real(*args)
        bad = np.arange(len(found.status)) < 3
        return found._replace(
            status=bad.astype(int), params=np.where(bad[:, None], 1e9, found.params)
        )

    monkeypatch.setattr(resampling, "fit_batch", failing)
    result = jg.bootstrap(b_fit, replicates=50)
    assert result.failed == 3
    assert "3 of 50 refits failed" in repr(result)
    assert result.std_errors().max() < 1


@pytest.mark.slow
def test_heavy_tails_are_pointed_out():
    y = jg.simulate(jg.Model(mean="zero", dist="t"), [0.1, 0.1, 0.8, 3], 2000)
    assert "fourth moment" in " ".join(jg.bootstrap(jg.fit(y, ZERO_MEAN), replicates=4).notes)


def test_bad_requests_are_named(b_fit):
    with pytest.raises(jg.InputError, match=r"weights\[0, 0\] is -1"):
        jg.bootstrap(b_fit, method="weighted", weights=-np.ones((5, 2000)))
    with pytest.raises(jg.InputError, match="at least replicates=39"):
        jg.bootstrap(b_fit, replicates=20).intervals(0.95)
    with pytest.raises(jg.InputError, match="method='weighted' only"):
        jg.bootstrap(b_fit, weights="gamma")


def test_the_general_bootstrap_matches_closed_forms():
    sample = np.random.default_rng(0).uniform(size=100)
    mean = jg.bootstrap_statistic(sample, jnp.mean, replicates=4000)
    assert mean.std_errors().item() == pytest.approx(sample.std() / 10, rel=0.04)
    np.testing.assert_allclose(
        jg.bootstrap_statistic(sample, np.mean, replicates=30, jit=False).params, mean.params[:30]
    )
    largest = jg.bootstrap_statistic(
        sample, jnp.max, sampler=lambda key, top, n: top * jax.random.uniform(key, (n,))
    )
    assert (
        stats.kstest(largest.params.iloc[:, 0] / sample.max(), stats.beta(100, 1).cdf).pvalue > 1e-3
    )
    with pytest.raises(jg.InputError, match="jit=False"):
        jg.bootstrap_statistic(sample, stats.iqr)
