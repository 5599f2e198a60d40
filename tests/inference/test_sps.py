import numpy as np
import pytest
from reference import assert_uniform
from scipy import signal, stats

import jaxgarch as jg


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "truth", "respond"),
    [
        (None, [0.7], lambda u, noise: 0.7 * u + noise),
        (
            jg.LinearSystem(a=1, b=1, c=1),
            [-0.6, 1.0, 0.4],
            lambda u, e: (
                signal.lfilter([0, 1], [1, -0.6], u) + signal.lfilter([1, 0.4], [1, -0.6], e)
            ),
        ),
        (
            jg.LinearSystem(b=1, c=1, d=1, f=1),
            [1.0, 0.3, -0.5, 0.2],
            lambda u, e: (
                signal.lfilter([0, 1], [1, 0.2], u) + signal.lfilter([1, 0.3], [1, -0.5], e)
            ),
        ),
    ],
    ids=["regression", "armax", "box-jenkins"],
)
def test_sps_is_exact_under_symmetric_noise_whose_variance_changes(system, truth, respond):
    random, ranks = np.random.default_rng(0), []
    inputs = random.normal(size=25)
    for seed in range(400):
        outputs = respond(inputs, random.standard_t(2, 25) * np.geomspace(0.1, 5, 25))
        ranks.append(
            jg.sps(outputs, inputs, system, points=truth, m=5, level=0.8, seed=seed).ranks[0]
        )
    assert_uniform(ranks, 5)


def test_an_sps_region_surrounds_least_squares():
    random = np.random.default_rng(0)
    design = np.c_[np.ones(100), random.normal(size=100)]
    outputs = design @ [1, 2] + random.normal(size=100)
    region, best = jg.sps(outputs, design), np.linalg.lstsq(design, outputs)[0]
    assert region.contains(best)
    ends = region.intervals()
    np.testing.assert_allclose(
        ends.upper - ends.lower, 0.2 * np.sqrt(stats.chi2.ppf(0.9, 2)), rtol=0.3
    )
    with pytest.raises(jg.InputError, match="collinear"):
        jg.sps(outputs, np.c_[design, design])
