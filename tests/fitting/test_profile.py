import pytest

import jaxgarch as jg


@pytest.mark.parametrize("init", ["truncated", "zero"])
def test_the_profile_is_the_likelihood_at_its_best_omega(b, init):
    model = jg.Model(mean="zero", init=init)
    for row in jg.profile_likelihood(b, eta=[0.5, 2], beta=[0.8], init=init).itertuples():
        at, above, below = (
            jg.evaluate(b, model, [c * row.omega, c * row.alpha1, row.beta1]).loglik
            for c in (1, 1.001, 0.999)
        )
        assert row.loglik == pytest.approx(at)
        assert at > max(above, below)
