"""Scouts find the maxima of real windows that the first descent misses."""

import numpy as np
import pandas as pd
import pytest
from reference import exhaustive, garch_variances
from scipy import optimize, stats

import jaxgarch as jg


@pytest.fixture(scope="module")
def windows(data_folder):
    returns = 100 * pd.read_csv(data_folder / "dji30ret.csv", index_col=0).to_numpy()
    return np.hstack([returns[first : first + 1000] for first in range(0, 1500, 47)])


def test_a_batch_and_one_fit_reach_the_higher_of_two_maxima(windows):
    panel = windows[:, [680, 710, 912]]

    def loss(point, returns):
        shocks = returns - point[0]
        square = np.mean(shocks**2)
        variances = garch_variances(shocks, point[1], point[2:3], point[3:], square, square)
        return -stats.norm.logpdf(shocks, scale=np.sqrt(variances)).sum()

    fits, bounds = jg.fit_many(panel), [(-1, 1), (1e-3, 5), (0, 1), (0, 0.999)]
    for returns, loglik in zip(panel.T, fits.loglik, strict=True):
        near = optimize.minimize(loss, [0, 1.2, 0.25, 0.05], (returns,), bounds=bounds)
        assert loglik == pytest.approx(-near.fun, abs=1e-3)
        assert jg.fit(returns).loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "column", "point"),
    [
        (jg.Model(jg.GJR(), dist="t"), 804, [0.044, 0.0787, 0.0386, 0.0782, 0.8306, 5.07]),
        (jg.Model(jg.EGARCH()), 188, [-0.0637, 0.0172, -0.0123, -0.0702, 0.9902]),
        exhaustive(jg.Model(jg.APARCH()), 730, [0.117, 0.0007, 0.0178, 0.9997, 0.9891, 0.3]),
        exhaustive(jg.Model(jg.APARCH()), 554, [-0.0187, 0.1262, 0.0011, -0.9897, 0.9649, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgarch.JaxgarchWarning")
def test_a_fit_is_as_high_as_a_remote_maximum(windows, model, column, point):
    returns = windows[:, column]
    assert jg.fit(returns, model).loglik > jg.evaluate(returns, model, point).loglik - 0.01


@pytest.mark.slow
def test_a_batch_as_wide_as_the_scouts_lanes_fits_each_series(windows):
    model, panel = jg.Model(dist="t"), windows[:, :64]
    # This budget holds 64 series, of which the exact pass takes half at a time.
    fits = jg.fit_many(panel, model, memory=64 * 32 * 4096)
    for column in (0, 40, 63):
        assert fits.loglik[column] == pytest.approx(jg.fit(panel[:, column], model).loglik)
