import numpy as np
import pytest
from reference import ZERO_MEAN, assert_rate
from scipy import stats

import jaxgarch as jg
from jaxgarch.risk.tails import combined, empirical_tail, tail_error


@pytest.mark.parametrize("law", [stats.norm(), stats.t(4)], ids=["normal", "t4"])
def test_the_tails_error_covers(law):
    quantile, trials = law.ppf(0.01), 1000
    truth = -np.array([quantile, law.expect(ub=quantile, conditional=True)])
    samples = law.rvs((trials, 1000), random_state=1)
    ends = np.array([combined(-empirical_tail(10, x), tail_error(x, 0.01, 0.9)) for x in samples])
    var, es = ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean(axis=0)
    assert_rate(var, 0.9, trials)
    assert es > 0.87
    assert np.median(np.ptp(ends[..., 1], axis=1)) < 0.6 * truth[1]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_historical_bands_count_the_quantiles_own_error(b_fit, horizon):
    analytic = jg.value_at_risk(b_fit, horizon=horizon, uncertainty="delta", paths=4000)
    for source in ("delta", jg.bootstrap(b_fit, replicates=39)):
        found = jg.value_at_risk(
            b_fit, method="historical", horizon=horizon, uncertainty=source, paths=4000
        )
        assert np.ptp(found.es_interval) > 1.3 * np.ptp(analytic.es_interval)
        assert "residuals' tail" in found.source


@pytest.mark.slow
def test_a_law_that_the_residuals_contradict_is_noted(b_fit):
    def noted(fit, **options):
        return any("contradict" in x for x in jg.value_at_risk(fit, **options).notes)

    student = jg.Model(mean="zero", dist="t")
    y = jg.simulate(student, [0.05, 0.1, 0.85, 4.0], 2000, seed=3)
    assert noted(jg.fit(y, ZERO_MEAN))
    assert not noted(jg.fit(y, ZERO_MEAN), method="historical")
    assert not noted(jg.fit(y, student))
    assert not noted(b_fit)
    assert noted(jg.evaluate(b_fit.returns, student, [0.05, 0.1, 0.85, 3.0]))
