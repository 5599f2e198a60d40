"""The values that betategarch, MSGARCH and mfGARCH gave on their own data."""

import pytest
from reference import exhaustive

import jaxgarch as jg
from benchmarks.richer_families import reference_cases

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxgarch.JaxgarchWarning")]


@pytest.mark.parametrize("name", ["betategarch, t", "MSGARCH, GARCH", "MSGARCH, GJR-t", "mfGARCH"])
def test_the_likelihood_at_the_peers_point(name, data_folder):
    (returns, model, columns), point, loglik, _ = reference_cases()[name]
    ours = jg.evaluate(returns, model, point, regressors=columns).loglik
    assert ours == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "betategarch, t",
        "MSGARCH, GARCH",
        *map(exhaustive, ("betategarch, skewed t", "MSGARCH, GJR-t", "mfGARCH")),
    ],
)
def test_the_fit_reaches_the_peers_maximum(name, data_folder):
    (returns, model, columns), _, loglik, _ = reference_cases()[name]
    fit = jg.fit(returns, model, regressors=columns)
    assert fit.converged and fit.loglik > loglik - 1e-4


def test_the_next_period_of_msgarch(data_folder):
    (returns, model, _), point, *_ = reference_cases()["MSGARCH, GARCH"]
    fit = jg.evaluate(returns, model, point)
    assert list(fit.regimes.next_period) == pytest.approx([0.978583, 0.021417], abs=1e-6)
    assert jg.forecast(fit).volatility[1] == pytest.approx(1.030426, abs=1e-6)
    assert jg.value_at_risk(fit).var == pytest.approx(2.41883, abs=1e-5)
