"""Derived figures against long simulations of their definitions."""

import math

import numpy as np
import pytest
from reference import ZERO_MEAN, exhaustive

import jaxgarch as jg

SHAPES = {"nu": 9.0, "skew": -0.3}
POINTS = {
    "GARCH(1,2)": (jg.GARCH(1, 2), [0.05, 0.15, 0.05, 0.75]),
    "GARCH(2,0)": (jg.GARCH(2, 0), [0.5, 0.1, 0.3]),
    "GJR(2,1)": (jg.GJR(2, 1), [0.05, 0.02, 0.03, 0.05, 0.04, 0.83]),
    "TARCH": (jg.APARCH(power=1), [0.026, 0.085, 0.6, 0.89]),
    "TARCH(1,2)": (jg.APARCH(1, 2, power=1), [0.05, 0.12, 0.4, 0.2, 0.65]),
    "APARCH": (jg.APARCH(), [0.05, 0.1, 0.4, 0.85, 1.4]),
    "APARCH high": (jg.APARCH(), [0.05, 0.04, 0.2, 0.85, 3.0]),
    "APARCH(2,1)": (jg.APARCH(2, 1), [0.05, 0.05, 0.06, 0.4, 0.1, 0.84, 0.8]),
    "EGARCH": (jg.EGARCH(), [0.01, 0.15, -0.08, 0.95]),
    "EGARCH(1,2)": (jg.EGARCH(1, 2), [0.01, 0.2, -0.1, 0.2, 0.7]),
    "EGARCH negative": (jg.EGARCH(), [0.1, 0.3, -0.1, -0.7]),
}
LAWS = ["normal", "skewt", "normal", "t", "laplace", "skewt", "logistic", "normal"]
CASES = list(zip(POINTS, [*LAWS, "logistic", "normal", "ged"], strict=True))
REPEATS = ("GARCH(2,0)", "TARCH(1,2)", "APARCH high", "APARCH(2,1)", "EGARCH")


def at(b, family, values, dist="normal"):
    model = jg.Model(family, mean="zero", dist=dist)
    shapes = [1.4] if dist == "ged" else [SHAPES[x] for x in model.names if x in SHAPES]
    return jg.evaluate(b[:500], model, [*values, *shapes])


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dist"), [exhaustive(*x) if x[0] in REPEATS else x for x in CASES]
)
def test_forecasts_and_the_long_run_variance_match_a_simulation(b, name, dist):
    fit = at(b, *POINTS[name], dist)
    burn = round(12 * fit.half_life)
    paths = jg.simulate_ahead(fit, 3 * burn, paths=2000, seed=1).variance
    late = paths[burn:].mean(axis=0)
    error = late.std() / np.sqrt(late.size)
    assert fit.long_run_variance == pytest.approx(late.mean(), abs=4 * error)
    assert error < 0.01 * late.mean()
    errors = paths[:10].std(axis=1) * np.sqrt(1 / 2000 + 1 / 10_000)
    gaps = np.abs(jg.forecast(fit, 10).variance - paths[:10].mean(axis=1))
    assert (gaps < 4 * errors + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GARCH(1,2)", "GJR(2,1)", "EGARCH(1,2)"])
def test_the_half_life_is_the_rate_at_which_forecasts_settle(b, name):
    fit = at(b, *POINTS[name])
    gaps = jg.forecast(fit, 200).variance - fit.long_run_variance
    assert fit.half_life == pytest.approx(50 * np.log(0.5) / np.log(gaps[200] / gaps[150]), 1e-3)


def test_known_values(b):
    assert at(b, *POINTS["GARCH(1,2)"]).half_life == pytest.approx(24.2, abs=0.05)
    omega, alpha, gamma, beta = 0.026, 0.085, 0.9, 0.91
    mean = beta + alpha * math.sqrt(2 / math.pi)
    square = 2 * beta * mean - beta**2 + alpha**2 * (1 + gamma**2)
    exact = omega**2 * (1 + mean) / (1 - mean) / (1 - square)
    values = [omega, alpha, gamma, beta]
    assert at(b, jg.APARCH(power=1), values).long_run_variance == pytest.approx(exact, 1e-6)
    assert at(b, jg.APARCH(), [*values, 1]).long_run_variance == pytest.approx(exact, 2e-3)
    assert exact == pytest.approx(1.703, abs=1e-3)


def test_egarch_near_its_bound_has_a_long_run(b):
    # With alpha = 0 the log variance is a Gaussian AR(1).
    fit = at(b, jg.EGARCH(), [0, 0, 0.02, 0.9999])
    assert fit.long_run_variance == pytest.approx(np.exp(0.02**2 / (1 - 0.9999**2) / 2), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    "point",
    [
        (jg.IGARCH(), [0.01, 0.1]),
        (jg.APARCH(power=1), [0.02, 0.3, 0.9, 0.75]),
        (jg.APARCH(), [0.02, 0.3, 0.9, 0.75, 1]),
        (jg.EGARCH(), [0, 0.1, 0, 0.9], "t"),
        (jg.EGARCH(), [0, 1.2, 0.3, 0.1], "laplace"),
    ],
)
def test_an_infinite_long_run_is_explained(b, point):
    fit = at(b, *point)
    assert fit.long_run_variance == math.inf
    assert any("long-run variance" in note for note in fit.notes)


def test_a_collapsed_omega_is_marked(b):
    fits = jg.fit_many(b[:1980].reshape(-1, 60).T, ZERO_MEAN)
    fit = fits[fits.at_bound.omega.idxmax()]
    assert "omega" in fit.at_bound
    assert "(unreliable)" in fit.summary()
    assert any("series is short" in note for note in fit.notes)
