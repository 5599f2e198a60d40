"""One suite for every family, including one that is defined here as a single step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from reference import assert_rate, assert_uniform, central_differences, exhaustive

import jaxgarch as jg
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.models.scale import rescale


@dataclass(frozen=True)
class Nonlinear(jg.Variance):
    """Engle and Ng's nonlinear asymmetric GARCH."""

    parameters = (
        jg.Parameter("omega", 0.05, lower=0, strict=True, units=2),
        jg.Parameter("alpha1", 0.1, lower=0, upper=1),
        jg.Parameter("shift", 0.0),
        jg.Parameter("beta1", 0.8, lower=0, upper=1),
    )

    def step(self, p, state, shock):
        (variance,) = state
        news = (shock.value - p["shift"] * jnp.sqrt(variance)) ** 2
        return (p["omega"] + p["alpha1"] * news + p["beta1"] * variance,)


FAMILIES = {
    "garch": (jg.GARCH(), [0.05, 0.1, 0.85]),
    "gjr": (jg.GJR(), [0.05, 0.05, 0.1, 0.85]),
    "egarch": (jg.EGARCH(), [0.01, 0.25, -0.1, 0.93]),
    "aparch": (jg.APARCH(), [0.05, 0.12, 0.3, 0.83, 1.5]),
    "igarch": (jg.IGARCH(), [0.03, 0.1]),
    "own": (Nonlinear(), [0.05, 0.1, 0.6, 0.8]),
}


@pytest.fixture(
    params=[x if x in ("egarch", "own") else exhaustive(x) for x in FAMILIES], scope="module"
)
def case(request):
    family, truth = FAMILIES[request.param]
    model = jg.Model(family, mean="zero", init=1.0)
    return model, np.array(truth), jg.simulate(model, truth, 3000, paths=64, burn=0)


@pytest.mark.slow
def test_parameters_are_recovered(case):
    model, truth, panel = case
    fits = jg.fit_many(panel, model)
    assert fits.converged.all()
    assert (abs(fits.params.mean() - truth) < 4 * fits.params.sem() + 0.2 * fits.params.std()).all()


@pytest.mark.slow
def test_derivatives_match_finite_differences(case, x64):
    model, truth, panel = case
    y = panel[:300, 0]
    loglik = jax.jit(lambda p: jg.core.loglik(model, p, y))
    score = jax.jit(jax.grad(loglik))
    np.testing.assert_allclose(
        score(truth), central_differences(loglik, truth, 1e-6), rtol=1e-5, atol=1e-5
    )
    carried = evaluation_of(jg.evaluate(y, model, truth)).information.hessian[0]
    np.testing.assert_allclose(
        carried, central_differences(score, truth, 1e-6), rtol=1e-5, atol=1e-3
    )


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["score", "robust"])
def test_scope_ranks_are_uniform_at_the_truth(case, statistic):
    model, truth, _ = case
    panel = jg.simulate(model, truth, 60, paths=250, burn=0, seed=2)
    ranks = [
        jg.scope(y, model, points=truth, m=5, level=0.8, seed=k, statistic=statistic).ranks[0]
        for k, y in enumerate(panel.T)
    ]
    assert_uniform(ranks, 5)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_default_scan_runs(case):
    model, truth, panel = case
    fit = jg.fit_many(panel[:500, :1], model)[0]
    region = jg.scope(fit, resolution=256, m=20, level=0.95, statistic="robust")
    assert 0 < region.inside.mean() < 1
    assert region.contains(region.points[region.inside].iloc[:3]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgarch.JaxgarchWarning")
def test_the_lr_test_has_its_size(case):
    model, truth, _ = case
    table = jg.study(
        model,
        truth,
        n=80,
        methods={"name": "lr", "test": "bootstrap", "replicates": 4},
        trials=400,
        level=0.8,
        burn=0,
    )
    size, failed = (table[table.metric == name].value.item() for name in ("size", "failed_refits"))
    # Failed refits can only lower the size, and by at most their share.
    assert_rate(min(max(0.2, size), size + failed / 4), 0.2, 400)


@pytest.mark.slow
def test_forecasts_match_a_plain_simulation(case, x64):
    model, truth, panel = case
    fit, p = jg.evaluate(panel[:200, 0], model, truth), dict(zip(model.names, truth, strict=True))
    ahead = jg.forecast(fit, 4, paths=40_000).variance.to_numpy()
    first = jg.evaluate(panel[:201, 0], model, truth).variance.iloc[-1]
    assert ahead[0] == pytest.approx(first, rel=1e-12)
    variance, random = np.full(200_000, first), np.random.default_rng(0)
    for step in range(1, 4):
        variance = next_variance(model.variance, p, variance, random.standard_normal(len(variance)))
        assert ahead[step] == pytest.approx(variance.mean(), abs=4 * variance.std() / 40_000**0.5)


def next_variance(family, p, h, z):
    match type(family):
        case jg.EGARCH:
            return np.exp(
                p["omega"]
                + p["alpha1"] * (abs(z) - np.sqrt(2 / np.pi))
                + p["gamma1"] * z
                + p["beta1"] * np.log(h)
            )
        case jg.APARCH:
            level = h ** (p["delta"] / 2) * (
                p["alpha1"] * (abs(z) - p["gamma1"] * z) ** p["delta"] + p["beta1"]
            )
            return (p["omega"] + level) ** (2 / p["delta"])
    news = (p["alpha1"] + p.get("gamma1", 0) * (z < 0)) * (z - p.get("shift", 0)) ** 2
    return p["omega"] + h * (news + p.get("beta1", 1 - p["alpha1"]))


@pytest.mark.slow
def test_nothing_depends_on_the_units(case):
    model, _, panel = case
    y, small_model = panel[:900, 0], jg.Model(model.variance, mean="zero", init=1e-4)
    fit, small = jg.fit_many(y[:, None], model)[0], jg.fit_many(y[:, None] / 100, small_model)[0]
    np.testing.assert_allclose(small.params[1:], fit.params[1:], rtol=1e-6)
    assert small.loglik == pytest.approx(fit.loglik + 900 * np.log(100), abs=1e-6)
    points = pd.DataFrame(
        fit.params.to_numpy() * np.random.default_rng(0).uniform(0.9, 1, (20, len(fit.params))),
        columns=model.names,
    )
    scaled = pd.DataFrame(rescale(model, {name: x.to_numpy() for name, x in points.items()}, 0.01))
    ranks = jg.scope(y, model, points=points, m=5, level=0.8).ranks
    np.testing.assert_array_equal(
        jg.scope(y / 100, small_model, points=scaled, m=5, level=0.8).ranks, ranks
    )


@pytest.mark.slow
def test_egarch_benchmark(dem2gbp):
    fit = jg.fit(dem2gbp, jg.Model(jg.EGARCH()))
    np.testing.assert_allclose(
        fit.params,
        [-0.01167873487, -0.12633933747, 0.33305592776, -0.03845788444, 0.91265373928],
        rtol=2e-5,
    )
    assert fit.loglik == pytest.approx(-1101.6843841, abs=1e-6)


def test_aparch_benchmark(data_folder):
    fit = jg.fit(pd.read_csv(data_folder / "nikkei_returns.csv").iloc[:, 1], jg.Model(jg.APARCH()))
    np.testing.assert_allclose(
        fit.params, [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403], rtol=1.3e-4
    )
    assert fit.loglik == pytest.approx(-6549.45752, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "spec", "params"),
    [
        (jg.GARCH(2, 1), {"p": 2, "q": 1}, [0.05, 0.06, 0.04, 0.85]),
        (jg.GARCH(1, 3), {"p": 1, "q": 3}, [0.05, 0.1, 0.4, 0.1, 0.3]),
        (jg.GJR(2, 1), {"p": 2, "o": 2, "q": 1}, [0.05, 0.03, 0.02, 0.05, 0.02, 0.85]),
        (jg.EGARCH(1, 2), {"vol": "EGARCH", "o": 1, "q": 2}, [0.01, 0.2, -0.1, 0.6, 0.3]),
        (jg.APARCH(), {"vol": "APARCH", "o": 1}, [0.05, 0.1, 0.3, 0.85, 1.4]),
    ],
)
def test_likelihood_and_forecasts_match_arch(b, family, spec, params):
    point = [0.02, *params, 7.0]
    theirs = arch_model(b, dist="t", **spec).fix(point)
    ours = jg.evaluate(b, jg.Model(family, dist="t", init="backcast"), point)
    assert ours.loglik == pytest.approx(theirs.loglikelihood, abs=1e-8)
    horizon = 1 if "vol" in spec else 6
    np.testing.assert_allclose(
        jg.forecast(ours, horizon).variance,
        theirs.forecast(horizon=horizon).variance.iloc[-1],
        rtol=1e-7,
    )


@pytest.mark.slow
def test_gjr_forecasts_allow_for_skew(b):
    model = jg.Model(jg.GJR(), mean="zero", dist="skewt")
    fit = jg.evaluate(b, model, [0.05, 0.02, 0.2, 0.8, 10, -0.6])
    closed, simulated = (
        jg.forecast(fit, 4, method=x, paths=200_000).variance for x in ("analytic", "simulation")
    )
    np.testing.assert_allclose(closed, simulated, rtol=0.006)
    assert fit.persistence > 0.935


def test_riskmetrics_is_an_ewma_with_nothing_to_fit(b):
    fit = jg.fit(b, jg.Model(jg.EWMA(), mean="zero", init="first", fixed={"alpha1": 0.06}))
    expected = pd.Series(b**2).ewm(alpha=0.06, adjust=False).mean()
    np.testing.assert_allclose(fit.variance[1:], expected[:-1], rtol=1e-12)
    assert "fixed" in fit.summary()
